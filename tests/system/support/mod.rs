//! What the system tests and the benchmark share.

mod bucket;
mod cluster;
mod content;
mod gateway;
mod load;
mod manifest;
mod sandbox;
mod status;
pub mod tree;

use std::path::PathBuf;
use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

pub use bucket::{Bucket, KEYS};
pub use cluster::Cluster;
#[allow(unused_imports)]
pub use cluster::RUNTIME;
pub use content::{KIB, MIB, content};
pub use gateway::Gateway;
pub use load::{Ledger, Load};
pub use manifest::{MIRROR_POOL, Spec};
pub use sandbox::{Sandbox, exit};
pub use status::{Server, Status};

/// Only a failing test waits this long, so it is generous enough for a busy machine.
pub const WAIT_TIMEOUT: Duration = Duration::from_secs(120);

/// Polls until `probe` has a value.
#[track_caller]
pub fn wait_for<T>(what: &str, mut probe: impl FnMut() -> Option<T>) -> T {
    let started = Instant::now();
    loop {
        if let Some(value) = probe() {
            return value;
        }
        assert!(started.elapsed() < WAIT_TIMEOUT, "timed out waiting for {what}");
        std::thread::sleep((started.elapsed() / 10).clamp(Duration::from_millis(10), Duration::from_millis(250)));
    }
}

#[track_caller]
pub fn wait_until(what: &str, mut condition: impl FnMut() -> bool) {
    wait_for(what, || condition().then_some(()));
}

#[track_caller]
pub fn assert_mentions(text: &str, words: &[&str]) {
    assert!(words.iter().all(|word| text.contains(word)), "expected {words:?} in: {text}");
}

/// Whether `weft dev` has a live process with this id.
pub fn is_running(pid: i32) -> bool {
    std::fs::read(format!("/proc/{pid}/cmdline")).is_ok_and(|line| line.starts_with(b"weft"))
}

/// In bytes, from a line of the process status such as `VmHWM`. `None` once the process has ended.
pub fn memory_of(pid: impl std::fmt::Display, field: &str) -> Option<usize> {
    let status = std::fs::read_to_string(format!("/proc/{pid}/status")).ok()?;
    let value = status.lines().find_map(|line| line.strip_prefix(field)?.strip_prefix(':')?.strip_suffix("kB"))?;
    Some(value.trim().parse::<usize>().unwrap() * KIB)
}

pub fn repository(path: &str) -> PathBuf {
    PathBuf::from(env!("CARGO_MANIFEST_DIR")).join(path)
}

/// The standard output of a command that must succeed.
#[track_caller]
pub fn output_of(command: &mut Command) -> String {
    let output = command.output().unwrap_or_else(|error| panic!("NOT RUN: {:?}: {error}", command.get_program()));
    let (stdout, stderr) = (String::from_utf8_lossy(&output.stdout), String::from_utf8_lossy(&output.stderr));
    assert!(output.status.success(), "{:?} failed:\n{stdout}{stderr}", command.get_program());
    stdout.into_owned()
}

/// Repeats `chore` on another thread for as long as `test` runs.
pub fn meanwhile<T>(mut chore: impl FnMut() + Send, test: impl FnOnce() -> T) -> T {
    struct Running<'a>(&'a AtomicBool);

    impl Drop for Running<'_> {
        fn drop(&mut self) {
            self.0.store(false, Ordering::Relaxed);
        }
    }

    let is_running = AtomicBool::new(true);
    std::thread::scope(|scope| {
        let _running = Running(&is_running);
        scope.spawn(|| {
            while is_running.load(Ordering::Relaxed) {
                chore();
            }
        });
        test()
    })
}
