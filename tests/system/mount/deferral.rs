//! Creations and removals that a mount accepts before they are committed.

use std::fs::{self, File};
use std::io::{BufRead, Write};
use std::os::unix::fs::{MetadataExt, PermissionsExt};

use rustix::fs::{Mode, OFlags};
use weft_core::Code;

use super::harness::*;

#[test]
fn they_need_no_server_and_are_stored_as_they_were_shown() {
    on_cluster(Spec::mirror(), |cluster| {
        let (mut mount, leader) = (Mounted::new(cluster, &["--timeout", "5"]), cluster.pid("shared-meta-0") as u32);
        make_delegated(&mount.path("directory"), ["old", "reused"]);
        let describe = |mount: &Mounted| {
            let metadata = ["directory", "directory/reused"].map(|name| mount.path(name).metadata().unwrap());
            metadata.map(|it| (it.ino(), it.mode(), it.nlink(), it.len(), it.modified().unwrap(), it.ctime_nsec()))
        };
        let before = describe(&mount);
        freeze(leader);
        ["old", "reused"].into_iter().for_each(|name| fs::remove_file(mount.path("directory").join(name)).unwrap());
        let file = open(mount.path("directory/reused"));
        assert_eq!(errno(mount.path("directory/old").metadata()), Errno::NOENT);
        let shown = describe(&mount);
        assert!(shown[0].4 > before[0].4 && shown[1].0 != before[1].0);
        signal(leader, Signal::CONT);

        sys::close(file).unwrap();
        mount.stop(Signal::TERM);
        let mount = Mounted::new(cluster, &[]);
        assert_eq!((tree::names(&mount.path("directory")), describe(&mount)), (vec!["reused".into()], shown));
        cluster.assert_clean();
    });
}

#[test]
fn a_new_file_with_its_bytes_and_attributes_needs_no_server_until_its_close() {
    on_two_mounts(Spec::mirror(), |cluster, one, other| {
        make_delegated(&one.path("directory"), ["old"]);
        let leader = cluster.pid("shared-meta-0") as u32;
        let describe =
            |it: fs::Metadata| (it.ino(), it.mode(), it.uid(), it.len(), it.modified().unwrap(), it.ctime_nsec());
        freeze(leader);
        let mut file = File::create_new(one.path("directory/new")).unwrap();
        file.write_all(b"bytes").and_then(|()| file.set_modified(std::time::UNIX_EPOCH)).unwrap();
        std::os::unix::fs::fchown(&file, Some(7), None)
            .and(file.set_permissions(fs::Permissions::from_mode(0o440)))
            .unwrap();
        let shown = describe(file.metadata().unwrap());
        signal(leader, Signal::CONT);
        sys::close(file).unwrap();
        assert_eq!(describe(other.path("directory/new").metadata().unwrap()), shown);
        other.assert_holds("directory/new", "bytes");
    });
}

#[test]
fn an_exclusive_creation_that_comes_too_late_fences_its_mount() {
    on_two_mounts(Spec::mirror(), |cluster, late, other| {
        let (leader, mut guarded) = (cluster.pid("shared-meta-0") as u32, open(late.path("guarded")));
        make_delegated(&late.path("directory"), fillers());
        freeze(leader);
        fillers().for_each(|name| fs::remove_file(late.path("directory").join(name)).unwrap());
        let lock = File::create_new(late.path("directory/lock")).unwrap();
        guarded.write_all(b"under the lock").unwrap();
        freeze(late.pid());
        signal(leader, Signal::CONT);
        drop(File::create_new(other.path("directory/lock")).unwrap());
        signal(late.pid(), Signal::CONT);
        assert_eq!([errno(guarded.sync_all()), errno(guarded.write(b"more")), errno(sys::close(lock))], [Errno::IO; 3]);
        other.assert_holds("guarded", "");
    });
}

#[test]
fn other_clients_see_them_at_once() {
    on_cluster(Spec::mirror(), |cluster| {
        let (client, other) = (cluster.client(), Mounted::new(cluster, &[]));
        let checks: [&dyn Fn(&str); 4] = [
            &|top| {
                assert_eq!(
                    cluster.block_on(client.stat(format!("{top}/old").as_bytes())).unwrap_err().code(),
                    Code::NotFound
                )
            },
            &|top| assert_eq!(tree::names(&other.path(top)), ["new"]),
            &|top| assert_eq!(errno(File::create_new(other.path(top).join("new"))), Errno::EXIST),
            &|top| assert_eq!(errno(fs::rename(other.path(top).join("old"), other.path("away"))), Errno::NOENT),
        ];
        for (round, check) in checks.into_iter().enumerate() {
            // A mount whose delegations were in the way gets none for a while, so each needs a new one.
            let (mut one, top) = (Mounted::new(cluster, &[]), round.to_string());
            make_delegated(&one.path(&top), ["old"]);
            fs::remove_file(one.path(&top).join("old")).unwrap();
            let mut file = open(one.path(&top).join("new"));
            check(&top);

            fs::remove_file(other.path(&top).join("new")).unwrap();
            file.write_all(b"it outlives its name").and_then(|()| file.sync_all()).unwrap();
            assert_eq!(read_all(&file).unwrap(), b"it outlives its name");
            drop(file);
            one.stop(Signal::TERM);
        }
    });
}

#[test]
fn a_sync_an_unlock_or_any_later_change_makes_them_durable() {
    on_cluster(Spec::mirror(), |cluster| {
        let barriers: [fn(&Mounted, &str, &File); 4] = [
            |mount, top, _| File::open(mount.path(top)).unwrap().sync_all().unwrap(),
            |_, _, file| file.sync_all().unwrap(),
            |_, _, file| file.unlock().unwrap(),
            |_, _, file| file.set_len(1).unwrap(),
        ];
        // All are mounted first, and work apart, so that the dead ones' leases run out together.
        let mounts = [0, 1, 2, 3].map(|round| {
            let mount = Mounted::new(cluster, &[]);
            make_delegated(&mount.path(round.to_string()), ["journal", "locked"]);
            (mount, round.to_string())
        });
        for ((mut mount, top), barrier) in mounts.into_iter().zip(barriers) {
            let file = open(mount.path(&top).join("locked"));
            file.lock().unwrap();
            fs::remove_file(mount.path(&top).join("journal")).unwrap();
            barrier(&mount, &top, &file);
            mount.kill();
        }
        let mount = Mounted::new(cluster, &[]);
        (0..4).for_each(|round| assert_eq!(tree::names(&mount.path(round.to_string())), ["locked"], "round {round}"));
    });
}

#[test]
fn those_that_come_too_late_fail_and_leave_the_work_of_others_alone() {
    on_two_mounts(Spec::mirror(), |cluster, late, other| {
        let leader = cluster.pid("shared-meta-0") as u32;
        let names = || fillers().chain(["rewritten", "opened", "untouched"].map(String::from));
        make_delegated(&late.path("directory"), names());
        let (path, directory) =
            (|name: &str| late.path("directory").join(name), File::open(late.path("directory")).unwrap());
        freeze(leader);
        names().for_each(|name| fs::remove_file(path(&name)).unwrap());
        let mut file = open(path("contested"));
        file.write_all(b"late").unwrap();
        freeze(late.pid());
        signal(leader, Signal::CONT);
        ["directory/rewritten", "directory/contested"].into_iter().for_each(|name| other.write(name, "precious"));
        let mut opened = open(other.path("directory/opened"));
        signal(late.pid(), Signal::CONT);

        assert_eq!([errno(sys::close(file)), errno(directory.sync_all())], [Errno::IO; 2]);
        directory.sync_all().unwrap();
        opened.write_all(b"precious").and(sys::close(opened)).unwrap();
        for mount in [late, other] {
            assert_eq!(tree::names(&mount.path("directory")), ["contested", "opened", "rewritten"]);
            ["directory/rewritten", "directory/contested", "directory/opened"]
                .into_iter()
                .for_each(|name| mount.assert_holds(name, "precious"));
        }
        cluster.assert_clean();
    });
}

#[test]
fn an_append_to_a_new_file_is_kept_though_its_mount_is_away_while_another_appends() {
    on_two_mounts(Spec::mirror(), |_, late, other| {
        let log =
            |mount: &Mounted| File::options().append(true).create(true).open(mount.path("directory/log")).unwrap();
        make_delegated(&late.path("directory"), ["old"]);
        let mut file = log(late);
        file.write_all(b"late\n").unwrap();
        freeze(late.pid());
        log(other).write_all(b"other\n").unwrap();
        signal(late.pid(), Signal::CONT);
        sys::close(file).unwrap();
        let mut lines = Vec::from_iter(other.read("directory/log").lines().map(Result::unwrap));
        lines.sort();
        assert_eq!(lines, ["late", "other"]);
    });
}

#[test]
fn they_survive_the_leader_and_its_successor_shows_nothing_older() {
    on_two_mounts(REDUNDANT, |cluster, one, other| {
        let leader = cluster.pid(&cluster.leader().name) as u32;
        make_delegated(&one.path("directory"), fillers().chain(["last".into()]));
        freeze(leader);
        fillers().chain(["last".into()]).for_each(|name| fs::remove_file(one.path("directory").join(name)).unwrap());
        let file = open(one.path("directory/new"));
        signal(leader, Signal::KILL);
        assert_eq!(tree::names(&other.path("directory")), ["new"]);
        sys::close(file).unwrap();
    });
}

#[test]
fn the_files_of_another_client_are_delegated_once_some_have_been_unlinked() {
    on_cluster(Spec::mirror(), |cluster| {
        let (names, leader) = (Vec::from_iter(fillers().take(10)), cluster.pid("shared-meta-0") as u32);
        cluster.ok(&["mkdir", "/directory"]);
        names.iter().for_each(|name| cluster.put(&format!("/directory/{name}"), b"bytes"));
        let mount = Mounted::new(cluster, &["--timeout", "5"]);
        let unlink = |name: &String| fs::remove_file(mount.path("directory").join(name)).unwrap();
        names[..3].iter().for_each(unlink);
        freeze(leader);
        names[3..].iter().for_each(unlink);
        signal(leader, Signal::CONT);
        fs::remove_dir(mount.path("directory")).unwrap();
        cluster.assert_clean();
    });
}

#[test]
fn a_file_that_was_open_elsewhere_before_is_unlinked_all_the_same() {
    on_two_mounts(Spec::mirror(), |cluster, one, other| {
        make_delegated(&one.path("directory"), ["first", "second", "third", "open"]);
        let file = File::open(other.path("directory/open")).unwrap();
        // This takes the other mount's leases, so that a third can have the files delegated.
        fs::rename(one.path("directory/open"), one.path("directory/renamed")).unwrap();
        fs::set_permissions(one.path("directory/renamed"), fs::Permissions::from_mode(0o600)).unwrap();
        signal(one.pid(), Signal::TERM);
        wait_until("the unmount", || !is_mounted(&one.root));
        let third = Mounted::new(cluster, &["--timeout", "5"]);
        let unlink = |name| fs::remove_file(third.path("directory").join(name)).unwrap();
        ["first", "second", "third"].into_iter().for_each(unlink);
        unlink("renamed");
        assert_eq!(file.metadata().unwrap().nlink(), 0);
        File::open(third.path("directory")).unwrap().sync_all().unwrap();
    });
}

#[test]
fn a_directory_that_was_listed_is_emptied_without_the_leader_though_another_mount_has_it_cached() {
    on_two_mounts(Spec::mirror(), |cluster, one, other| {
        let (names, leader) = (Vec::from_iter(fillers().take(10)), cluster.pid("shared-meta-0") as u32);
        cluster.ok(&["mkdir", "/directory"]);
        names.iter().for_each(|name| cluster.put(&format!("/directory/{name}"), b"bytes"));
        let kept = File::open(other.path("directory").join(&names[9])).unwrap();
        assert_eq!(tree::names(&other.path("directory")).len(), names.len());
        assert_eq!(tree::names(&one.path("directory")).len(), names.len());
        let unlink = |name: &String| fs::remove_file(one.path("directory").join(name)).unwrap();
        unlink(&names[0]);
        freeze(leader);
        names[1..9].iter().for_each(unlink);
        signal(leader, Signal::CONT);
        unlink(&names[9]);
        assert_eq!((tree::names(&other.path("directory")).len(), read_all(&kept).unwrap()), (0, b"bytes".into()));
    });
}

#[test]
fn a_name_that_another_kernel_still_has_is_gone_there_as_soon_as_its_unlink_returns() {
    on_two_mounts(Spec::mirror(), |cluster, one, other| {
        let leader = cluster.pid("shared-meta-0") as u32;
        for round in 0..5 {
            let (top, names) = (round.to_string(), ["first", "second", "third"]);
            cluster.ok(&["mkdir", &format!("/{top}")]);
            names.iter().for_each(|name| cluster.put(&format!("/{top}/{name}"), b"bytes"));
            // These ask for nothing about the file, so only the name in the kernel answers them.
            let directory = File::open(other.path(&top)).unwrap();
            let find = |name| rustix::fs::openat(&directory, name, OFlags::PATH, Mode::empty()).map(drop);
            assert_eq!(tree::names(&one.path(&top)), names);
            assert_eq!([find("third"), find("new")], [Ok(()), Err(Errno::NOENT)]);
            fs::remove_file(one.path(&top).join("first")).unwrap();
            freeze(leader);
            fs::remove_file(one.path(&top).join("third")).unwrap();
            signal(leader, Signal::CONT);
            let file = open(one.path(&top).join("new"));
            assert_eq!([find("third"), find("new")], [Err(Errno::NOENT), Ok(())]);
            sys::close(file).unwrap();
        }
    });
}

#[test]
fn an_emptied_directory_is_removed_without_the_leader_and_one_with_a_name_is_not() {
    on_two_mounts(Spec::mirror(), |cluster, one, other| {
        let leader = cluster.pid("shared-meta-0") as u32;
        fs::create_dir(one.path("top")).unwrap();
        make_delegated(&one.path("top/emptied"), ["a", "b"]);
        make_delegated(&one.path("top/kept"), ["a", "b"]);
        assert_eq!(one.path("top").metadata().unwrap().nlink(), 4);
        freeze(leader);
        ["top/emptied/a", "top/emptied/b", "top/kept/a", "top/kept/b"]
            .into_iter()
            .for_each(|name| fs::remove_file(one.path(name)).unwrap());
        let file = open(one.path("top/kept/new"));
        fs::remove_dir(one.path("top/emptied")).unwrap();
        assert_eq!(one.path("top").metadata().unwrap().nlink(), 3);
        signal(leader, Signal::CONT);
        assert_eq!(errno(fs::remove_dir(one.path("top/kept"))), Errno::NOTEMPTY);
        sys::close(file).unwrap();
        assert_eq!(tree::names(&other.path("top")), ["kept"]);
        File::open(one.path("top")).unwrap().sync_all().unwrap();
        cluster.assert_clean();
    });
}
