//! What the mount tests share.

mod isolation;
mod mounted;
pub mod sys;

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::process::{Child, Command};

pub use isolation::{isolated, isolated_for, isolated_with_network, scratch};
pub use mounted::{Mounted, is_mounted};
use rustix::fs::{CWD, FileType, Mode, mknodat};
pub use rustix::io::Errno;
pub use rustix::process::Signal;
use rustix::process::{Pid, kill_process};
use weft_core::net::{Dialer, MetaLink};
use weft_core::proto::meta_client::MetaClient;
use weft_core::proto::{Lock, TestLockRequest};

pub use crate::support::*;

/// The exit code for a lock that somebody else has.
pub const LOCKED: i32 = 8;
/// Survives the loss of the leader and of a data server.
pub const REDUNDANT: Spec = Spec { metadata_servers: 3, ..Spec::new("raid5", 4) };

pub fn on_cluster(spec: Spec, test: impl FnOnce(&Cluster)) {
    isolated(|| test(&Cluster::start(spec)));
}

pub fn on_two_mounts(spec: Spec, test: impl FnOnce(&Cluster, &Mounted, &Mounted)) {
    on_cluster(spec, |cluster| test(cluster, &Mounted::new(cluster, &[]), &Mounted::new(cluster, &[])));
}

/// With the parity pool `main`, which is the default, and the mirrored pool `mirror`.
pub fn on_two_pools(test: impl FnOnce(&Cluster)) {
    let spec = Spec::new("raid5", 3);
    isolated(|| test(&Cluster::start_from(spec, spec.yaml() + MIRROR_POOL)));
}

pub fn kernel_is_before(version: [u32; 2]) -> bool {
    let release = std::fs::read_to_string("/proc/sys/kernel/osrelease").unwrap();
    release.split('.').take(2).map(|number| number.parse::<u32>().unwrap()).lt(version)
}

#[track_caller]
pub fn errno<T>(result: Result<T, impl Into<std::io::Error>>) -> Errno {
    let Err(error) = result else { panic!("the call succeeded") };
    Errno::from_io_error(&error.into()).expect("an error of the system's")
}

/// For reading and writing. It is created if there is none.
#[track_caller]
pub fn open(path: impl AsRef<Path>) -> File {
    File::options().read(true).write(true).create(true).truncate(false).open(path).unwrap()
}

/// Makes a directory of empty files, all of which its mount then has delegations on. None of them is ever open.
pub fn make_delegated(directory: &Path, names: impl IntoIterator<Item = impl AsRef<Path>>) {
    std::fs::create_dir(directory).unwrap();
    for name in names {
        mknodat(CWD, directory.join(name), FileType::RegularFile, Mode::from_raw_mode(0o644), 0).unwrap();
    }
}

/// As many names as one commit of deferred changes takes. While the leader is frozen, any change after their
/// unlinks stays in its mount.
pub fn fillers() -> impl Iterator<Item = String> {
    (0..128).map(|number| format!("filler-{number}"))
}

/// Reads to the end without asking for the size, so that a stale size cannot hide behind a fresh `stat`.
pub fn read_all(file: &File) -> std::io::Result<Vec<u8>> {
    let (mut bytes, mut buffer) = (Vec::new(), vec![0; 256 * KIB]);
    loop {
        match file.read_at(&mut buffer, bytes.len() as u64)? {
            0 => return Ok(bytes),
            count => bytes.extend_from_slice(&buffer[..count]),
        }
    }
}

/// Runs a script that must succeed, and returns its standard output.
#[track_caller]
pub fn shell(directory: &Path, script: &str, arguments: &[&Path]) -> String {
    let mut command = Command::new("bash");
    command.args(["-euo", "pipefail", "-c", script, "script"]).args(arguments).current_dir(directory);
    let output = command.output().unwrap();
    let (stdout, stderr) = (String::from_utf8_lossy(&output.stdout), String::from_utf8_lossy(&output.stderr));
    assert!(output.status.success(), "{script}\n{stdout}{stderr}");
    stdout.into_owned()
}

/// Starts no process, unlike `weft dev`: a child closes the files that it inherits, which waits for their mount.
pub fn signal(pid: u32, signal: Signal) {
    kill_process(Pid::from_raw(pid as i32).unwrap(), signal).unwrap();
}

/// Returns once every thread has stopped.
pub fn freeze(pid: u32) {
    signal(pid, Signal::STOP);
    wait_until("the process to stop", || {
        let mut threads = std::fs::read_dir(format!("/proc/{pid}/task")).unwrap().flatten();
        threads.all(|thread| std::fs::read_to_string(thread.path().join("stat")).is_ok_and(|it| it.contains(") T ")))
    });
}

/// `None` if a signal ended it.
#[track_caller]
pub fn exit_code(child: &mut Child) -> Option<i32> {
    wait_for("a process to end", || child.try_wait().unwrap()).code()
}

/// Waits until the leader has exactly this many requests in the queue for the locks of a file.
#[track_caller]
pub fn wait_for_queue(cluster: &Cluster, path: &str, length: usize) {
    wait_for_queue_in(cluster, &cluster.config().volume, path, length);
}

#[track_caller]
pub fn wait_for_queue_in(cluster: &Cluster, volume: &str, path: &str, length: usize) {
    let (config, client) = (cluster.config(), cluster.client().for_volume(volume));
    let inode = cluster.block_on(client.stat(path.as_bytes())).unwrap().number;
    let dialer = Dialer::new(&config.tls.read().unwrap()).unwrap();
    let link = cluster.block_on(async { MetaLink::new(dialer, &config.metadata_servers) }).unwrap();
    let request = TestLockRequest { volume: volume.into(), inode, lock: Some(Lock::default()) };
    let ask = |channel| async { MetaClient::new(channel).test_lock(request.clone()).await };
    wait_until(&format!("{length} waiters"), || {
        cluster.block_on(link.call(WAIT_TIMEOUT, ask)).unwrap().waiting.len() == length
    });
}
