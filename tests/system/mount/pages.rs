//! The kernel's page cache: that it is used, and that it stays true.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::os::unix::fs::FileExt;
use std::process::Command;

use super::harness::*;

/// Each request is one read of the device.
fn requests(mount: &Mounted) -> u64 {
    let counts = fs::read_to_string(format!("/proc/{}/io", mount.pid())).unwrap();
    counts.lines().find_map(|line| line.strip_prefix("syscr: ")).unwrap().parse().unwrap()
}

#[test]
fn warm_reads_stay_in_the_kernel_from_one_open_to_the_next() {
    const READS: usize = 20_000;
    on_cluster(Spec::mirror(), |cluster| {
        let (mount, bytes) = (Mounted::new(cluster, &["--cache-size", "0", "--timeout", "3"]), content(0, 100 * READS));
        cluster.put("/file", &bytes);
        mount.assert_holds("file", &bytes);
        ["main-data-0", "main-data-1"].iter().for_each(|server| cluster.dev("kill", server));
        let (before, mut file, mut piece) = (requests(&mount), File::open(mount.path("file")).unwrap(), [0; 100]);
        for expected in bytes.chunks(piece.len()) {
            file.read_exact(&mut piece).unwrap();
            assert_eq!(piece, expected);
        }
        assert!(requests(&mount) - before < READS as u64 / 10);
    });
}

#[test]
fn a_cached_reader_sees_each_write_though_size_and_time_stay_the_same() {
    on_two_mounts(Spec::mirror(), |_, one, other| {
        one.write("file", content(0, 64 * KIB));
        let kept_open = File::open(other.path("file")).unwrap();
        for (round, mount) in (1..9).zip([one, other].into_iter().cycle()) {
            let (writer, bytes) = (open(mount.path("file")), content(round, 64 * KIB));
            writer.write_all_at(&bytes, 0).and_then(|()| writer.set_modified(std::time::UNIX_EPOCH)).unwrap();
            sys::close(writer).unwrap();
            assert!(read_all(&kept_open).unwrap() == bytes, "round {round}");
            one.assert_holds("file", &bytes);
        }
    });
}

#[test]
fn sendfile_reaches_what_another_mount_has_appended() {
    on_two_mounts(Spec::mirror(), |cluster, one, other| {
        let (mut log, sink, mut written) = (open(one.path("log")), open(cluster.path("sink")), Vec::new());
        let sources = [File::open(other.path("log")).unwrap(), open(other.path("log"))];
        for (round, length) in [100, 3996, 1, 300 * KIB, 7].into_iter().enumerate() {
            let (bytes, mut offset) = (content(round as u64, length), written.len() as u64);
            log.write_all(&bytes).and_then(|()| log.sync_data()).unwrap();
            written.extend(bytes);
            while rustix::fs::sendfile(&sink, &sources[round % 2], Some(&mut offset), MIB).unwrap() > 0 {}
            assert!(cluster.read("sink") == written, "round {round}");
        }
    });
}

#[test]
fn a_dirty_page_does_not_undo_what_another_mount_wrote_beside_its_bytes() {
    on_two_mounts(Spec::mirror(), |_, one, other| {
        for (name, is_away) in [("present", false), ("away", true)] {
            // The first page's commit can bring a delegation, under which the last is written back.
            let (mut bytes, stores) = (vec![b'.'; 16 * KIB], [0, 12 * KIB, 12 * KIB + 4]);
            one.write(name, &bytes);
            let (mapped, writer) = (open(one.path(name)), open(other.path(name)));
            sys::with_dirty_pages(&mapped, &stores, b'A', || {
                is_away.then(|| freeze(one.pid()));
                writer.write_all_at(b"B", 12 * KIB as u64 + 2).and_then(|()| writer.sync_all()).unwrap();
                signal(one.pid(), Signal::CONT);
            });
            mapped.sync_all().unwrap();
            stores.into_iter().for_each(|offset| bytes[offset] = b'A');
            bytes[12 * KIB + 2] = b'B';
            [one, other].iter().for_each(|mount| mount.assert_holds(name, &bytes));
        }
    });
}

#[test]
fn a_page_that_was_written_back_but_not_committed_does_not_undo_what_another_mount_wrote_meanwhile() {
    on_two_mounts(Spec::mirror(), |_, one, other| {
        // Its creator has a delegation, under which the bytes between two stores are written too.
        let mapped = open(one.path("file"));
        mapped.write_all_at(b".....", 0).and_then(|()| mapped.sync_all()).unwrap();
        sys::with_dirty_pages(&mapped, &[0, 4], b'A', || {
            // A direct read has the page written back, and commits nothing.
            mapped.read_exact_at(&mut [0], 0).unwrap();
            freeze(one.pid());
            let writer = open(other.path("file"));
            writer.write_all_at(b"B", 2).and_then(|()| writer.sync_all()).unwrap();
            signal(one.pid(), Signal::CONT);
        });
        // On a slow machine, its commit comes before the freeze.
        other.assert_holds("file", if mapped.sync_all().is_ok() { b"A.B.A" } else { b"..B.." });
    });
}

#[test]
fn a_mount_that_is_killed_while_the_kernel_drops_a_page_that_it_is_reading_leaves_nothing_hanging() {
    on_two_mounts(Spec::mirror(), |cluster, _, other| {
        cluster.put("/file", &content(0, MIB));
        let (mut killed, changer) = (Mounted::new(cluster, &["--timeout", "3600"]), open(other.path("file")));
        let children = fs::read_dir(format!("/proc/{}/task", killed.pid())).unwrap().flatten();
        let notifier =
            String::from_iter(children.map(|task| fs::read_to_string(task.path().join("children")).unwrap()));
        let threads = || fs::read_dir(format!("/proc/{}/task", notifier.trim())).into_iter().flatten().flatten();
        let is_stuck =
            |task: fs::DirEntry| fs::read_to_string(task.path().join("stat")).is_ok_and(|it| it.contains(") D "));
        ["main-data-0", "main-data-1"].iter().for_each(|server| freeze(cluster.pid(server) as u32));
        // A change during the open would pass for growth, and the mount would wait for the last byte instead.
        let mut reader = Command::new("cat").stdin(fs::File::open(killed.path("file")).unwrap()).spawn().unwrap();
        wait_until("the notifier to wait for a page", || {
            changer.set_len(MIB as u64).unwrap();
            threads().any(is_stuck)
        });
        killed.kill();
        assert_eq!(exit_code(&mut reader), Some(1));
        wait_until("the notifier to end", || !is_running(notifier.trim().parse().unwrap()));
    });
}

#[test]
fn a_dirty_page_outlasts_an_outage_that_is_longer_than_the_timeout() {
    on_cluster(Spec::mirror(), |cluster| {
        let (mount, leader) = (Mounted::new(cluster, &["--timeout", "1"]), cluster.pid("shared-meta-0") as u32);
        mount.write("file", "..");
        let mapped = open(mount.path("file"));
        sys::with_dirty_pages(&mapped, &[1], b'A', || {
            freeze(leader);
            wait_until("the leases to run out", || mapped.metadata().is_err());
            std::thread::scope(|scope| {
                let synced = scope.spawn(|| mapped.sync_all());
                (0..3).for_each(|_| assert_eq!(errno(mount.path("other").metadata()), Errno::IO));
                signal(leader, Signal::CONT);
                drop(synced.join());
            });
        });
        wait_until("the page to be committed", || mapped.sync_all().is_ok());
        cluster.assert_holds("/file", b".A");
    });
}
