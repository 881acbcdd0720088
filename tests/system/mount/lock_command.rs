//! `weft lock`.

use std::io::{BufRead, BufReader};
use std::process::Child;

use super::harness::*;

/// Starts a script under the lock, and returns once the script has printed its first line, with that line.
fn holder(cluster: &Cluster, options: &[&str], script: &str) -> (Child, String) {
    let mut child = cluster.spawn(&[&["lock"], options, &["--", "sh", "-c", script]].concat());
    let mut line = String::new();
    assert_ne!(BufReader::new(child.stdout.as_mut().unwrap()).read_line(&mut line).unwrap(), 0, "it never ran");
    (child, line.trim().to_owned())
}

fn is_alive(pid: &str) -> bool {
    std::fs::read(format!("/proc/{pid}/cmdline")).is_ok_and(|line| !line.is_empty())
}

#[test]
fn the_command_has_the_streams_and_the_last_word() {
    let cluster = Cluster::start(Spec::mirror());
    assert_eq!(cluster.expect(0, &["lock", "/new", "--", "cat"], b"through").stdout, b"through");
    cluster.assert_holds("/new", b"");
    cluster.put("/kept", b"kept");
    assert_eq!(cluster.fails(42, &["lock", "-n", "/kept", "--", "sh", "-c", "exit 42"]), "");
    cluster.fails(128 + 9, &["lock", "-n", "/kept", "--", "sh", "-c", "kill -KILL $$"]);
    assert_mentions(&cluster.fails(127, &["lock", "-n", "/kept", "--", "./absent"]), &["./absent"]);
    cluster.fails(126, &["lock", "-n", "/kept", "--", "./.weft"]);
    cluster.assert_holds("/kept", b"kept");
    cluster.fails(exit::NOT_FOUND, &["lock", "/no/directory", "--", "true"]);
    cluster.fails(exit::IN_THE_WAY, &["lock", "/", "--", "true"]);
    cluster.fails(exit::USAGE, &["lock", "/kept"]);
}

#[test]
fn signals_reach_the_command_or_end_the_wait() {
    let cluster = Cluster::start(Spec::mirror());
    let (mut first, _) = holder(&cluster, &["/file"], "trap 'exit 9' TERM; echo; read -r _");
    let mut waiter = cluster.spawn(&["lock", "/file", "--", "touch", "ran"]);
    wait_for_queue(&cluster, "/file", 1);
    signal(waiter.id(), Signal::INT);
    assert_eq!(exit_code(&mut waiter), Some(exit::INTERRUPTED));
    signal(first.id(), Signal::TERM);
    assert_eq!(exit_code(&mut first), Some(9));
    assert!(!cluster.path("ran").exists());

    let (mut killed, command) = holder(&cluster, &["--nonblock", "/file"], "echo $$; exec sleep 600");
    killed.kill().unwrap();
    killed.wait().unwrap();
    wait_until("the command to end with its lock's owner", || !is_alive(&command));
}

#[test]
fn scripts_and_mounts_share_the_same_locks() {
    on_cluster(Spec::mirror(), |cluster| {
        let mount = Mounted::new(cluster, &[]);
        let (mut reader, _) = holder(cluster, &["--shared", "/file"], "echo; cat");
        cluster.ok(&["lock", "--shared", "--nonblock", "/file", "--", "true"]);
        assert_mentions(&cluster.fails(LOCKED, &["lock", "--nonblock", "/file", "--", "true"]), &["/file", "locked"]);
        let file = open(mount.path("file"));
        assert!(matches!(file.try_lock(), Err(std::fs::TryLockError::WouldBlock)));
        assert!(reader.wait().unwrap().success());

        file.try_lock().unwrap();
        let mut waiter = cluster.spawn(&["lock", "--shared", "/file", "--", "true"]);
        wait_for_queue(cluster, "/file", 1);
        file.unlock().unwrap();
        assert_eq!(exit_code(&mut waiter), Some(0));
    });
}

#[test]
fn a_command_whose_lock_was_lost_is_stopped() {
    isolated(|| {
        let cluster = Cluster::start(Spec::mirror());
        let (mut owner, command) = holder(&cluster, &["/file"], "trap '' TERM; echo $$; exec sleep 600");
        freeze(owner.id());
        cluster.ok(&["lock", "/file", "--", "true"]);
        signal(owner.id(), Signal::CONT);
        assert_eq!(exit_code(&mut owner), Some(exit::UNAVAILABLE));
        assert!(!is_alive(&command));
        assert_mentions(&std::io::read_to_string(owner.stderr.take().unwrap()).unwrap(), &["the lock was lost"]);
    });
}

#[test]
fn a_command_that_is_cut_off_is_stopped() {
    isolated(|| {
        let cluster = Cluster::start(Spec::mirror());
        let (mut owner, command) = holder(&cluster, &["/file"], "echo $$; exec sleep 600");
        // To the owner this looks the same as a partition, behind which the lock goes to somebody else.
        cluster.dev("freeze", "shared-meta-0");
        assert_eq!(exit_code(&mut owner), Some(exit::UNAVAILABLE));
        assert!(!is_alive(&command));
    });
}
