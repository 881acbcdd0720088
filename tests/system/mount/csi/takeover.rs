//! Mounts outlive every process of Weft's on their node.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::FileExt;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use super::node::*;
use crate::mount::failed_writes::{log, lose_an_append};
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
fn a_kill_loses_no_write_no_lock_and_no_place_in_a_listing() {
    on_cluster(Spec::mirror(), |cluster| {
        let (node, bytes) = (Node::with_pod(cluster), content(0, 5 * MIB));
        let (mut dirty, locked) = (open(path("pod/dirty")), open(path("pod/locked")));
        locked.lock().unwrap();
        ["a", "b", "c"].into_iter().for_each(|name| fs::create_dir_all(path("pod/listed").join(name)).unwrap());
        let mut listing = rustix::fs::Dir::read_from(File::open(path("pod/listed")).unwrap()).unwrap();
        let first = listing.by_ref().nth(2).unwrap().unwrap();
        fs::remove_dir(path("pod/listed/a")).unwrap();
        let servers = ["main-data-0", "main-data-1"].map(|name| cluster.pid(name) as u32);
        servers.into_iter().for_each(freeze);
        dirty.write_all(&bytes).unwrap();
        node.kill_fuse_process();
        servers.into_iter().for_each(|pid| signal(pid, Signal::CONT));
        dirty.sync_all().and(locked.write_all_at(b"guarded", 0)).unwrap();
        assert!(fs::read(path("pod/dirty")).unwrap() == bytes);
        listing.seek(first.offset()).unwrap();
        assert_eq!(listing.next().unwrap().unwrap().file_name(), c"b");
        assert!(open(path("pod/locked")).try_lock().is_err());
        assert!(!node.log("mounter").contains("resend"));
    });
}

#[test]
fn dirty_pages_outlive_the_process_and_never_undo_what_another_mount_wrote_meanwhile() {
    on_cluster(REDUNDANT, |cluster| {
        let (node, rival) = (Node::with_pod(cluster), Mounted::new(cluster, &["--volume", VOLUME]));
        let names = ["alone", "planned", "killed"];
        names.iter().for_each(|name| rival.write(name, "...."));
        // Looked up now, since a new process would write the pages back as it closed the files that it inherits.
        let (mut leader, mounter) = (Some(cluster.pid(&cluster.leader().name) as u32), || node.pid("mounter"));
        let mut outcome = |name: &str, request: Signal, is_shared: bool| {
            let (mapped, writer) = (open(path("pod").join(name)), open(rival.path(name)));
            let (old, children) = (mounter(), node.fuse_processes());
            node.hold("mounter", true);
            sys::with_dirty_pages(&mapped, &[0], b'A', || {
                signal(old, request);
                children.iter().filter(|_| request == Signal::KILL).for_each(|child| signal(*child, request));
                wait_until("the process to end", || node.fuse_processes().is_empty());
                if is_shared {
                    writer.write_all_at(b"B", 2).and_then(|()| writer.sync_all()).unwrap();
                }
                // The next leader does not know that the mount has missed a change.
                leader.take_if(|_| is_shared && request == Signal::KILL).inspect(|pid| signal(*pid, Signal::KILL));
                node.hold("mounter", false);
            });
            let synced = mapped.sync_all().map_err(|error| errno::<()>(Err(error)));
            node.wait_until_served();
            (synced, String::from_utf8(rival.read(name)).unwrap())
        };
        assert_eq!(outcome("alone", Signal::KILL, false), (Ok(()), "A...".into()));
        assert_eq!(outcome("planned", Signal::TERM, true), (Ok(()), "A.B.".into()));
        assert_eq!(outcome("killed", Signal::KILL, true), (Err(Errno::IO), "..B.".into()));
    });
}

#[test]
fn a_busy_mapping_that_no_other_mount_touches_loses_nothing_in_a_kill() {
    on_cluster(Spec::mirror(), |cluster| {
        let (node, mut bytes) = (Node::with_pod(cluster), vec![0; MIB]);
        fs::write(path("pod/mapped"), &bytes).unwrap();
        let (mapped, stores) = (open(path("pod/mapped")), Vec::from_iter((0..MIB / 2).step_by(4 * KIB)));
        for round in 1..=8 {
            // Its own commits are under way as it dies, and while its successor takes the pages.
            let write = || {
                (0..50).try_for_each(|_| mapped.write_all_at(&[round], MIB as u64 - 1).and(mapped.set_len(MIB as u64)))
            };
            std::thread::scope(|scope| {
                let writer = scope.spawn(write);
                sys::with_dirty_pages(&mapped, &stores, round, || node.kill_fuse_process());
                writer.join().unwrap().and(mapped.sync_all()).unwrap();
            });
            stores.iter().chain([&(MIB - 1)]).for_each(|&offset| bytes[offset] = round);
            assert!(fs::read(path("pod/mapped")).unwrap() == bytes, "round {round}");
        }
    });
}

#[test]
fn a_loss_that_no_sync_has_reported_outlives_the_process() {
    on_cluster(Spec::mirror(), |cluster| {
        let node = Node::with_pod(cluster);
        let [untold, told] = ["/untold", "/told"].map(|name| {
            let file = log(path(&format!("pod{name}")));
            lose_an_append(cluster, VOLUME, name, &file);
            file
        });
        assert_eq!(errno(told.sync_all()), Errno::FBIG);
        node.restart("mounter", Signal::TERM);
        assert_eq!(errno(untold.sync_all()), Errno::IO);
        told.sync_all().and(untold.sync_all()).unwrap();
    });
}

#[test]
fn a_plugin_that_waits_for_a_mount_ends_when_every_process_is_killed() {
    on_cluster(Spec::mirror(), |cluster| {
        let node = Node::with_pod(cluster);
        let ([plugin, mounter], process) = (["csi-node", "mounter"].map(|it| node.pid(it)), node.fuse_processes()[0]);
        ["csi-node", "mounter"].into_iter().for_each(|program| node.hold(program, true));
        let root = File::open(path("pod")).unwrap();
        freeze(cluster.pid("shared-meta-0") as u32);
        let threads = |pid| fs::read_dir(format!("/proc/{pid}/task")).into_iter().flatten().flatten();
        let reads = |thread: &fs::DirEntry, file| fs::read_to_string(thread.path().join(file)).unwrap_or_default();
        std::thread::scope(|scope| {
            scope.spawn(|| node.call(async |it| it.node_get_volume_stats(at("pod")).await).unwrap_err());
            let statfs = format!("{} ", libc::SYS_statfs);
            wait_until("the question", || threads(plugin).any(|thread| reads(&thread, "syscall").starts_with(&statfs)));
            // It has been read once a later one is answered.
            root.sync_all().unwrap();
            [mounter, process, plugin].into_iter().for_each(|pid| signal(pid, Signal::KILL));
            wait_until("the plugin to end", || threads(plugin).count() == 0);
        });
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
fn no_change_is_lost_or_applied_twice_while_the_fuse_process_is_killed_again_and_again() {
    on_cluster(Spec::mirror(), |cluster| {
        let (node, rounds) = (Node::with_pod(cluster), AtomicUsize::new(0));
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
            log.write_all(format!("{round}\n").as_bytes()).and(sys::close(log)).unwrap();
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
        assert_eq!(logged, Vec::from_iter(0..rounds.into_inner()));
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

        node.kill_fuse_process();
        assert_eq!(errno(sys::try_lock_range(&foreign_ranges, sys::EXCLUSIVE, 0..100)), Errno::AGAIN);
        sys::close(ranges).unwrap();
        sys::try_lock_range(&foreign_ranges, sys::EXCLUSIVE, 0..100).unwrap();
        cluster.assert_clean();
    });
}

#[test]
fn a_process_that_is_killed_while_the_kernel_drops_a_page_that_it_is_reading_has_a_successor() {
    on_cluster(Spec::mirror(), |cluster| {
        let (node, rival) = (Node::with_pod(cluster), Mounted::new(cluster, &["--volume", VOLUME]));
        rival.write("mapped", [1; 64 * KIB]);
        let (mapped, changer) = (File::open(path("pod/mapped")).unwrap(), open(rival.path("mapped")));
        let servers = ["main-data-0", "main-data-1"].map(|name| cluster.pid(name) as u32);
        sys::with_mapping(&mapped, |first_byte| {
            servers.into_iter().for_each(freeze);
            // The kernel locks the page for a read that cannot end, so the write waits out a lease.
            rustix::fs::fadvise(&mapped, 0, None, rustix::fs::Advice::WillNeed).unwrap();
            changer.write_all_at(&[2], 0).and_then(|()| changer.sync_all()).unwrap();
            node.kill_fuse_process();
            servers.into_iter().for_each(|pid| signal(pid, Signal::CONT));
            wait_until("the new byte", || first_byte() == 2);
        });
    });
}
