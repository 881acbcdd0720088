//! Mounts outlive every process of Weft's on their node.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::FileExt;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use super::node::*;
use crate::mount::harness::*;

#[test]
fn open_files_outlive_the_plugin_the_mounter_and_the_fuse_process() {
    on_cluster(Spec::mirror(), |cluster| {
        let (node, bytes) = (Node::with_pod(cluster), content(0, MIB));
        let [mut named, mut nameless] = ["pod/named", "pod/nameless"].map(|name| open(path(name)));
        for file in [&mut named, &mut nameless] {
            file.write_all(&bytes).and_then(|()| file.sync_all()).unwrap();
        }
        fs::remove_file(path("pod/nameless")).unwrap();
        let faults: [&dyn Fn(); 5] = [
            &|| node.restart("csi-node", Signal::KILL),
            &|| node.kill_fuse_process(),
            &|| node.restart("mounter", Signal::KILL),
            &|| node.restart("csi-node", Signal::TERM),
            &|| node.restart("mounter", Signal::TERM),
        ];
        for fault in faults {
            fault();
            for file in [&named, &nameless] {
                assert!(read_all(file).unwrap() == bytes);
                file.write_all_at(&bytes[..100], 0).and_then(|()| file.sync_all()).unwrap();
            }
            assert_eq!(tree::names(&path("pod")), ["named"]);
        }

        // A mounter that is asked to stop stores what it has, and a new plugin does not touch a lock.
        named.write_all(b"tail").unwrap();
        node.restart("mounter", Signal::TERM);
        named.lock().unwrap();
        node.restart("csi-node", Signal::TERM);
        named.unlock().and(sys::close(named)).unwrap();
        assert!(fs::read(path("pod/named")).unwrap() == [&bytes[..], b"tail"].concat());
    });
}

#[test]
fn a_lost_write_or_lock_is_never_silent() {
    on_cluster(Spec::mirror(), |cluster| {
        let node = Node::with_pod(cluster);
        let (mut dirty, locked) = (open(path("pod/dirty")), open(path("pod/locked")));
        let (sibling, reader) = (open(path("pod/dirty")), File::open(path("pod/dirty")).unwrap());
        locked.lock().unwrap();
        ["a", "b", "c"].into_iter().for_each(|name| fs::create_dir_all(path("pod/listed").join(name)).unwrap());
        let mut listing = rustix::fs::Dir::read_from(File::open(path("pod/listed")).unwrap()).unwrap();
        assert_eq!(listing.by_ref().count(), 5);
        fs::remove_dir(path("pod/listed/a")).unwrap();
        let servers = ["main-data-0", "main-data-1"].map(|name| cluster.pid(name) as u32);
        servers.into_iter().for_each(freeze);
        dirty.write_all(&content(0, 100 * KIB)).unwrap();
        node.kill_fuse_process();
        servers.into_iter().for_each(|pid| signal(pid, Signal::CONT));
        assert_eq!(
            [errno(dirty.sync_all()), errno(sibling.sync_all()), errno(locked.write_at(b"unguarded", 0))],
            [Errno::IO; 3]
        );
        assert_eq!(read_all(&reader).unwrap(), b"");
        listing.seek(3).unwrap();
        assert_eq!(errno(listing.next().unwrap()), Errno::IO, "the listing would skip an entry that stayed");
        open(path("pod/locked")).try_lock().unwrap();
    });
}

#[test]
fn a_failed_write_that_no_sync_has_reported_outlives_a_requested_stop() {
    on_cluster(Spec::mirror(), |cluster| {
        let node = Node::with_pod(cluster);
        let [mut untold, mut told] = ["pod/untold", "pod/told"].map(|name| open(path(name)));
        cluster.ok(&["volume", "resize", VOLUME, "64Ki"]);
        for file in [&mut untold, &mut told] {
            file.write_all(&content(0, 256 * KIB)).unwrap();
            // A read waits until the write has ended.
            assert_eq!(read_all(file).unwrap(), b"");
        }
        assert_eq!(errno(told.sync_all()), Errno::DQUOT);
        node.restart("mounter", Signal::TERM);
        assert_eq!(errno(untold.sync_all()), Errno::IO);
        told.write_all_at(b"fits", 0).and_then(|()| told.sync_all()).unwrap();
    });
}

#[test]
fn a_successor_commits_what_was_deferred() {
    on_cluster(Spec::mirror(), |cluster| {
        let (node, leader) = (Node::with_pod(cluster), cluster.pid("shared-meta-0") as u32);
        let names = || fillers().chain(["gone".into(), "reused".into()]);
        make_delegated(&path("pod/directory"), names());
        freeze(leader);
        names().for_each(|name| fs::remove_file(path("pod/directory").join(name)).unwrap());
        let mut file = open(path("pod/directory/reused"));
        node.kill_fuse_process();
        signal(leader, Signal::CONT);
        file.write_all(b"new").and(sys::close(file)).unwrap();
        assert_eq!(tree::names(&path("pod/directory")), ["reused"]);
        assert_eq!(fs::read(path("pod/directory/reused")).unwrap(), b"new");
        cluster.assert_clean();
    });
}

#[test]
fn no_change_is_applied_twice_while_the_fuse_process_is_killed_again_and_again() {
    on_cluster(Spec::mirror(), |cluster| {
        let (node, rounds, mut acknowledged) = (Node::with_pod(cluster), AtomicUsize::new(0), Vec::new());
        fs::write(path("pod/log"), "").unwrap();
        let change = || {
            let round = rounds.load(Relaxed);
            let [first, second] = ["first", "second"].map(|name| path(&format!("pod/{name}-{round}")));
            fs::create_dir(&first).unwrap();
            fs::rename(&first, &second).unwrap();
            fs::remove_dir(&second).unwrap();
            drop(File::create_new(&first).unwrap());
            fs::remove_file(&first).unwrap();
            drop(File::create(&second).unwrap());
            fs::remove_file(&second).unwrap();
            let mut log = File::options().append(true).open(path("pod/log")).unwrap();
            match log.write_all(format!("{round}\n").as_bytes()).and(sys::close(log)) {
                Ok(()) => acknowledged.push(round),
                failed => assert_eq!(errno(failed), Errno::IO),
            }
            rounds.fetch_add(1, Relaxed);
        };
        meanwhile(change, || {
            for _ in 0..15 {
                let before = rounds.load(Relaxed);
                wait_until("the changes to go on", || rounds.load(Relaxed) > before + 1);
                node.kill_fuse_process();
            }
        });
        let log = fs::read_to_string(path("pod/log")).unwrap();
        let logged = Vec::from_iter(log.lines().map(|line| line.parse::<usize>().unwrap()));
        assert!(logged.is_sorted_by(|one, next| one < next), "{logged:?}");
        assert!(
            acknowledged.len() > 15 && acknowledged.iter().all(|round| logged.contains(round)),
            "{acknowledged:?} {logged:?}"
        );
        assert_eq!(tree::names(&path("pod")), ["log"]);
        cluster.assert_clean();
    });
}

#[test]
fn locks_and_their_waiters_outlive_a_requested_stop_and_then_end_as_ever() {
    on_cluster(Spec::mirror(), |cluster| {
        let (node, rival) = (Node::with_pod(cluster), Mounted::new(cluster, &["--volume", VOLUME]));
        let [whole, ranges, nameless] = ["pod/whole", "pod/ranges", "pod/nameless"].map(|name| open(path(name)));
        whole.lock().and(sys::try_lock_range(&ranges, sys::EXCLUSIVE, 10..20)).unwrap();
        nameless.write_all_at(&content(0, MIB), 0).and_then(|()| nameless.sync_all()).unwrap();
        fs::remove_file(path("pod/nameless")).unwrap();
        let (foreign, neighbour) = (open(rival.path("whole")), open(path("pod/whole")));
        let foreign_ranges = open(rival.path("ranges"));
        std::thread::scope(|scope| {
            let waiters =
                [&foreign, &neighbour].map(|file| scope.spawn(move || file.lock().and_then(|()| file.unlock())));
            wait_for_queue_in(cluster, VOLUME, "/whole", 2);
            for round in [b"1", b"2"] {
                node.restart("mounter", Signal::TERM);
                for file in [&whole, &ranges] {
                    file.write_all_at(round, 0).and_then(|()| file.sync_all()).unwrap();
                }
                assert_eq!(sys::conflict(&foreign_ranges, sys::SHARED, 0..100), Some((sys::EXCLUSIVE, 10..20)));
                wait_for_queue_in(cluster, VOLUME, "/whole", 2);
            }
            assert!(!waiters.iter().any(|waiter| waiter.is_finished()));
            sys::close(whole).unwrap();
            waiters.into_iter().for_each(|waiter| waiter.join().unwrap().unwrap());
        });
        assert!(read_all(&nameless).unwrap() == content(0, MIB));
        sys::close(nameless).unwrap();
        cluster.wait_for_status("the space of the file without a name", |status| status.pools[0].live_bytes == 0);

        // A kill of the process that carried on is like any other.
        node.kill_fuse_process();
        assert_eq!(errno(ranges.write_at(b"unguarded", 0)), Errno::IO);
        sys::try_lock_range(&foreign_ranges, sys::EXCLUSIVE, 0..100).unwrap();
        cluster.assert_clean();
    });
}

#[test]
fn a_recall_of_a_mapped_file_does_not_keep_a_stopping_process_alive() {
    on_cluster(Spec::mirror(), |cluster| {
        let (node, rival) = (Node::with_pod(cluster), Mounted::new(cluster, &["--volume", VOLUME]));
        fs::write(rival.path("mapped"), "1").unwrap();
        let (mapped, changer) = (open(path("pod/mapped")), open(rival.path("mapped")));
        let (holder, waiter) = (open(rival.path("locked")), open(path("pod/locked")));
        holder.lock().unwrap();
        let (mounter, process) = (node.pid("mounter"), node.fuse_processes()[0]);
        let readers = || {
            let threads = fs::read_dir(format!("/proc/{process}/task")).into_iter().flatten().flatten();
            threads.filter(|it| fs::read_to_string(it.path().join("comm")).is_ok_and(|name| name == "fuse\n")).count()
        };
        sys::with_mapping(&mapped, |first_byte| {
            assert_eq!(first_byte(), b'1');
            std::thread::scope(|scope| {
                // This request keeps the process for a while after its other threads have stopped reading.
                scope.spawn(|| waiter.lock().unwrap());
                wait_for_queue_in(cluster, VOLUME, "/locked", 1);
                signal(mounter, Signal::TERM);
                wait_until("the readers to stop", || readers() <= 1);
                // The kernel locks the page for a read that only the successor will take.
                rustix::fs::fadvise(&mapped, 0, None, rustix::fs::Advice::WillNeed).unwrap();
                changer.write_all_at(b"2", 0).and_then(|()| changer.sync_all()).unwrap();
                wait_until("the next mounter", || node.pid("mounter") != mounter);
                holder.unlock().unwrap();
            });
            wait_until("the new byte", || first_byte() == b'2');
        });
    });
}
