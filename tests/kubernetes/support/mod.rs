//! Commands, waiting, and the installation that the tests share.

mod application;
mod file_system;
mod install;
mod manual;
mod namespace;
mod pods;
mod turn;

use std::{
    env,
    io::Write,
    path::PathBuf,
    process::{Command, Stdio},
    thread,
    time::{Duration, Instant},
};

pub use application::Application;
pub use file_system::FileSystem;
pub use install::*;
pub use manual::{Reader, manual_yaml};
pub use namespace::Namespace;
pub use pods::{assert_confined, is_ready};
use serde_json::{Value, json};

/// For what takes seconds on an idle machine.
pub const SOON: Duration = Duration::from_secs(150);
/// For what waits out a failover timeout and Kubernetes' own verdict on a node.
pub const AFTER_FAILOVER: Duration = Duration::from_secs(300);
const POLL_PERIOD: Duration = Duration::from_secs(1);

pub fn repository(path: &str) -> String {
    PathBuf::from(env!("CARGO_MANIFEST_DIR")).join(path).display().to_string()
}

pub fn required_variable(name: &str, meaning: &str) -> String {
    env::var(name).unwrap_or_else(|_| panic!("this test cannot run: set {name} to {meaning}"))
}

/// The standard output of a command that succeeds, or all the output of one that fails.
pub fn attempt(program: &str, arguments: &[&str], input: &[u8]) -> Result<String, String> {
    let mut child = (Command::new(program).args(arguments))
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap_or_else(|error| panic!("this test cannot run: {program}: {error}"));
    let mut stdin = child.stdin.take().unwrap();
    let output = thread::scope(|scope| {
        // A command that fails early closes its input, and its own message says more than the broken pipe.
        scope.spawn(move || drop(stdin.write_all(input)));
        child.wait_with_output().unwrap()
    });
    let [stdout, stderr] = [output.stdout, output.stderr].map(|bytes| String::from_utf8_lossy(&bytes).into_owned());
    if output.status.success() { Ok(stdout) } else { Err(format!("{stdout}{stderr}")) }
}

#[track_caller]
pub fn run(program: &str, arguments: &[&str]) -> String {
    match attempt(program, arguments, b"") {
        Ok(output) => output,
        Err(output) => panic!("{program} {} failed:\n{output}", arguments.join(" ")),
    }
}

/// Polls until `probe` gives a value. Its last error says what was seen instead.
#[track_caller]
pub fn eventually<T>(limit: Duration, what: &str, mut probe: impl FnMut() -> Result<T, String>) -> T {
    let start = Instant::now();
    loop {
        match probe() {
            Ok(value) => return value,
            Err(seen) if start.elapsed() > limit => panic!("not within {limit:?}: {what}\nlast seen: {seen}"),
            Err(_) => thread::sleep(POLL_PERIOD),
        }
    }
}

pub fn require(holds: bool, seen: impl ToString) -> Result<(), String> {
    if holds { Ok(()) } else { Err(seen.to_string()) }
}

pub fn items(list: &Value) -> &[Value] {
    list.as_array().map_or(&[], Vec::as_slice)
}

pub fn text(value: &Value) -> String {
    value.as_str().unwrap_or_default().to_owned()
}

/// As `kind/name`.
pub fn name_of(object: &Value) -> String {
    format!("{}/{}", text(&object["kind"]).to_lowercase(), text(&object["metadata"]["name"]))
}

pub fn object(kind: &str, name: &str, spec: Value) -> Value {
    json!({"apiVersion": "weftfs.io/v1alpha1", "kind": kind, "metadata": {"name": name}, "spec": spec})
}

/// A condition of an object's current generation, as `Status Reason: message`.
pub fn condition(object: &Value, kind: &str) -> String {
    let current = object["status"]["observedGeneration"] == object["metadata"]["generation"];
    let found = items(&object["status"]["conditions"]).iter().find(|it| current && it["type"] == kind);
    found.map_or(String::new(), |it| {
        format!("{} {}: {}", text(&it["status"]), text(&it["reason"]), text(&it["message"]))
    })
}

/// Undoes a change to the cluster when the test ends, however it ends.
pub struct Undo<F: FnMut()>(pub F);

impl<F: FnMut()> Drop for Undo<F> {
    fn drop(&mut self) {
        (self.0)();
    }
}
