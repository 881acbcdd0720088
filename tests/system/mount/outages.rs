//! A mount while too many servers are away.

use std::fs;
use std::io::Write;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::process::{Command, Stdio};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use super::harness::*;

const TIMEOUT: Duration = Duration::from_secs(3);

#[track_caller]
fn assert_waits_then_fails<T>(call: impl FnOnce() -> std::io::Result<T>) {
    let started = Instant::now();
    assert_eq!(errno(call()), Errno::IO);
    assert!((TIMEOUT / 2..10 * TIMEOUT).contains(&started.elapsed()), "it failed after {:?}", started.elapsed());
}

#[test]
fn calls_wait_then_fail_and_work_again_without_a_remount() {
    on_cluster(Spec::new("raid5", 3), |cluster| {
        let (mount, bytes) =
            (Mounted::new(cluster, &["--timeout", &TIMEOUT.as_secs().to_string()]), content(0, 5 * MIB));
        for (round, servers) in [&["main-data-0", "main-data-1"][..], &["shared-meta-0"]].into_iter().enumerate() {
            let name = format!("file-{round}");
            cluster.put(&name, &bytes);
            servers.iter().for_each(|server| cluster.dev("kill", server));
            assert_waits_then_fails(|| fs::read(mount.path(&name)));
            assert_waits_then_fails(|| mount.try_write("new", &bytes[..MIB]));

            servers.iter().for_each(|server| cluster.dev("start", server));
            cluster.settle();
            mount.assert_holds(&name, &bytes);
            mount.write("new", &bytes);
            cluster.assert_holds("/new", &bytes);
        }
    });
}

#[test]
fn an_accepted_write_outlasts_an_outage_that_its_sync_does_not() {
    on_cluster(Spec::mirror(), |cluster| {
        let (mount, bytes) = (Mounted::new(cluster, &["--timeout", &TIMEOUT.as_secs().to_string()]), content(0, MIB));
        let (mut log, servers) = (fs::File::create_new(mount.path("log")).unwrap(), ["main-data-0", "main-data-1"]);
        let pids = servers.map(|server| cluster.pid(server) as u32);
        pids.into_iter().for_each(|pid| signal(pid, Signal::KILL));
        log.write_all(&bytes).unwrap();
        assert_waits_then_fails(|| log.sync_data());
        fs::create_dir(mount.path("unrelated")).unwrap();
        let mut found = vec![0; MIB];
        assert!(log.read_exact_at(&mut found, 0).is_ok() && found == bytes);

        servers.iter().for_each(|server| cluster.dev("start", server));
        wait_until("the write to be stored", || log.sync_data().is_ok());
        cluster.assert_holds("/log", &bytes);
    });
}

#[test]
fn a_signal_that_is_handled_does_not_fail_a_change() {
    on_two_mounts(Spec::mirror(), |_, frozen, other| {
        assert!(tree::names(&frozen.root).is_empty());
        freeze(frozen.pid());
        // The creation waits out the frozen mount's lease, and the signal comes meanwhile.
        let script = "trap 'echo signal' USR1; (sleep 0.2; kill -USR1 $$) & set -C; echo mine >lock; cat lock";
        assert_eq!(shell(&other.root, script, &[]), "signal\nmine\n");
    });
}

#[test]
fn a_waiting_call_can_be_interrupted_or_outlast_the_outage() {
    on_cluster(Spec::mirror(), |cluster| {
        let (mount, bytes) = (Mounted::new(cluster, &["--timeout", "3600"]), content(0, MIB));
        for (round, servers) in [&["main-data-0", "main-data-1"][..], &["shared-meta-0"]].into_iter().enumerate() {
            let name = format!("file-{round}");
            cluster.put(&name, &bytes);
            servers.iter().for_each(|server| cluster.dev("freeze", server));
            let mut waiting_process =
                Command::new("cp").arg(mount.path(&name)).arg(cluster.path("copy")).spawn().unwrap();
            let state = || fs::read_to_string(format!("/proc/{}/stat", waiting_process.id())).unwrap();
            wait_until("a wait for the first page", || round > 0 || state().contains("(cp) D"));
            let mut hasty = Command::new("timeout");
            hasty.args(["--signal=TERM", "1", "cat"]).arg(mount.path(&name)).stdout(Stdio::null());
            assert_eq!(exit_code(&mut hasty.spawn().unwrap()), Some(124));

            assert_eq!(waiting_process.try_wait().unwrap(), None);
            servers.iter().for_each(|server| cluster.dev("thaw", server));
            assert_eq!(exit_code(&mut waiting_process), Some(0));
            assert!(cluster.read("copy") == bytes);
        }
    });
}

#[test]
fn a_caller_can_be_killed_behind_more_stalled_writes_than_memory_holds() {
    const WRITERS: usize = 48;
    on_cluster(Spec::mirror(), |cluster| {
        let (mount, bytes) = (Mounted::new(cluster, &["--timeout", "3600"]), content(0, 2 * MIB));
        cluster.put("/cold", &bytes);
        cluster.write("source", &bytes);
        let copy = |prefix: &[&str], from: &Path, to: &Path| {
            let mut command = Command::new("env");
            command.args(prefix).args(["dd", "bs=1M", "status=none"]);
            command.arg(format!("if={}", from.display())).arg(format!("of={}", to.display())).spawn().unwrap()
        };
        let (source, servers) = (cluster.path("source"), ["main-data-0", "main-data-1"]);
        servers.iter().for_each(|server| cluster.dev("freeze", server));
        let mut writers = Vec::from_iter((0..WRITERS).map(|nth| copy(&[], &source, &mount.path(nth.to_string()))));
        wait_until("writes to be set aside", || {
            let files = fs::read_dir(format!("/proc/{}/fd", mount.pid())).unwrap().flatten();
            files.flat_map(|file| file.path().read_link()).any(|it| it.to_string_lossy().ends_with("(deleted)"))
        });
        for (from, to) in [(&mount.path("cold"), &cluster.path("copy")), (&source, &mount.path("hasty"))] {
            assert_eq!(exit_code(&mut copy(&["timeout", "--signal=TERM", "1"], from, to)), Some(124));
        }

        servers.iter().for_each(|server| cluster.dev("thaw", server));
        for (nth, writer) in writers.iter_mut().enumerate() {
            assert_eq!(exit_code(writer), Some(0));
            mount.assert_holds(&nth.to_string(), &bytes);
        }
    });
}

fn peak_memory(pid: u32) -> usize {
    memory_of(pid, "VmHWM").unwrap()
}

#[test]
fn memory_stays_bounded_while_the_servers_stall() {
    assert_memory_stays_bounded("raid5");
}

/// Each copy has a wire buffer of its own, so no level takes more.
#[test]
fn memory_stays_bounded_while_three_mirrors_stall() {
    assert_memory_stays_bounded("raid1");
}

fn assert_memory_stays_bounded(raid: &'static str) {
    const WRITERS: u64 = 48;
    const CACHE_MIB: usize = 32;
    /// Writers that have got nothing through for this long are held back, rather than slow.
    const STANDSTILL: Duration = Duration::from_secs(3);
    on_cluster(Spec::new(raid, 3), |cluster| {
        let mount = Mounted::new(cluster, &["--cache-size", &format!("{CACHE_MIB}Mi"), "--timeout", "600"]);
        let (limit, large) = ((CACHE_MIB + 256) * MIB, content(0, 2 * CACHE_MIB * MIB));
        cluster.put("/large", &large);
        mount.assert_holds("large", &large);
        let servers = [0, 1, 2].map(|ordinal| cluster.pid(&format!("main-data-{ordinal}")) as u32);
        servers.into_iter().for_each(freeze);

        let (accepted, stop) = (AtomicUsize::new(0), AtomicBool::new(false));
        let write = |seed: u64| {
            let (mut file, piece, mut count) = (open(mount.path(seed.to_string())), content(seed, MIB), 0);
            while !stop.load(Relaxed) {
                file.write_all(&piece).unwrap();
                accepted.fetch_add(1, Relaxed);
                count += 1;
            }
            sys::close(file).map(|()| piece.repeat(count)).unwrap()
        };
        thread::scope(|scope| {
            let writers = Vec::from_iter((0..WRITERS).map(|seed| scope.spawn(move || write(seed))));
            (0..4).for_each(|_| drop(scope.spawn(|| mount.assert_holds("large", &large))));
            let mut last = (0, Instant::now());
            wait_until("the writers to be held back", || {
                if accepted.load(Relaxed) != last.0 {
                    last = (accepted.load(Relaxed), Instant::now());
                }
                last.1.elapsed() > STANDSTILL || peak_memory(mount.pid()) > limit
            });
            println!("stalled with {} MiB accepted, in {} MiB", last.0, peak_memory(mount.pid()) / MIB);
            stop.store(true, Relaxed);
            servers.into_iter().for_each(|server| signal(server, Signal::CONT));
            let written = Vec::from_iter(writers.into_iter().map(|writer| writer.join().unwrap()));
            written.iter().enumerate().for_each(|(seed, bytes)| mount.assert_holds(&seed.to_string(), bytes));
        });
        let peak = peak_memory(mount.pid());
        println!("the peak was {} MiB", peak / MIB);
        assert!(peak <= limit);
    });
}

#[test]
fn lost_data_is_an_error_and_never_zeros() {
    on_cluster(Spec::mirror(), |cluster| {
        cluster.put("/file", &content(0, MIB));
        cluster.dev("kill", "planner");
        for server in ["main-data-0", "main-data-1"] {
            cluster.ok(&["dev", "corrupt", server, "--file", "/file"]);
        }
        let mount = Mounted::new(cluster, &["--timeout", "5"]);
        assert_eq!(errno(fs::read(mount.path("file"))), Errno::IO);
    });
}
