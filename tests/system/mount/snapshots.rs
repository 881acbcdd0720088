//! Snapshots of volumes that are mounted, and mounts of snapshots.

use std::fs;
use std::io::Write;

use weft_core::proto::action::{Kind, RollBack};

use super::harness::*;
use crate::manual::Reader;

#[test]
fn a_snapshot_has_every_write_that_a_mount_had_accepted() {
    on_two_mounts(Spec::mirror(), |cluster, one, other| {
        let mut files = [open(one.path("one")), open(other.path("other"))];
        let (admin, client) =
            (cluster.block_on(weft_client::Admin::connect(&cluster.config())).unwrap(), cluster.client());
        for round in 1..=5 {
            // Neither is synced or closed.
            files.iter_mut().for_each(|file| file.write_all(&[round; 5000]).unwrap());
            let name = format!("s{round}");
            cluster.block_on(admin.create_snapshot("default", &name, Default::default())).unwrap();
            for file in ["one", "other"] {
                let found = cluster.block_on(client.stat(format!("/.snapshots/{name}/{file}").as_bytes())).unwrap();
                assert_eq!(found.size, u64::from(round) * 5000);
            }
        }
        // A child would wait for the frozen mount as it closes them.
        drop(files);
        freeze(other.pid());
        assert_mentions(
            &cluster.fails(exit::UNAVAILABLE, &[cluster.short_timeout(), "snapshot", "create", "default@late"]),
            &["snapshot"],
        );
        signal(other.pid(), Signal::CONT);
        assert_mentions(&cluster.fails(exit::IN_THE_WAY, &["snapshot", "rollback", "default@s1"]), &["mounted"]);
    });
}

#[test]
fn users_get_their_files_back_from_a_directory_that_listings_leave_out() {
    on_cluster(Spec::mirror(), |cluster| {
        let (mount, bytes) = (Mounted::new(cluster, &[]), content(0, 5 * MIB));
        fs::create_dir(mount.path("directory")).unwrap();
        mount.write("directory/file", &bytes);
        std::os::unix::fs::symlink("directory/file", mount.path("link")).unwrap();
        assert_eq!(tree::names(&mount.root), ["directory", "link"]);
        assert_eq!(errno(fs::metadata(mount.path(".snapshots"))), Errno::NOENT);
        cluster.ok(&["snapshot", "create", "default@old"]);
        mount.write("directory/file", "new");
        assert_eq!(tree::names(&mount.path(".snapshots")), ["old"]);
        cluster.ok(&["snapshot", "create", "default@new"]);

        assert_eq!(tree::names(&mount.root), ["directory", "link"]);
        assert_eq!(
            shell(&mount.path(".snapshots"), "find . -type f -printf '%p %s\\n' | sort", &[]),
            "./new/directory/file 3\n./old/directory/file 5242880\n"
        );
        mount.assert_holds(".snapshots/old/link", &bytes);
        let old = mount.path(".snapshots/old/directory/file");
        assert_eq!(errno(fs::File::options().write(true).open(&old)), Errno::ROFS);
        assert_eq!(
            [errno(fs::remove_file(&old)), errno(fs::create_dir(mount.path(".snapshots/mine")))],
            [Errno::ROFS; 2]
        );
        shell(&mount.root, "cp -a .snapshots/old/directory/file directory/file", &[]);

        let mut frozen = Mounted::new(cluster, &["--volume=default@old"]);
        frozen.assert_holds("link", &bytes);
        assert_eq!(errno(frozen.try_write("other", "")), Errno::ROFS);
        cluster.fails(exit::IN_THE_WAY, &["snapshot", "delete", "default@old"]);
        frozen.stop(Signal::TERM);
        cluster.ok(&["snapshot", "delete", "default@old"]);
        assert_eq!(errno(fs::metadata(&old)), Errno::NOENT);
        mount.assert_holds("directory/file", &bytes);

        let (client, place) = (cluster.client(), weft_client::Place::new(weft_core::proto::ROOT_INODE, b".snapshots"));
        cluster.block_on(client.put(&place, &Default::default(), &b"real"[..])).unwrap();
        mount.assert_holds(".snapshots", "real");
        cluster.assert_clean();
    });
}

#[test]
fn the_manual_takes_a_snapshot_clones_it_and_gets_a_file_back() {
    on_cluster(Spec::mirror(), |cluster| {
        cluster.ok(&["volume", "create", "team"]);
        let points = scratch();
        fs::create_dir(points.join("team")).unwrap();
        let mount = Mounted::at(cluster, points.join("team"), &["--volume=team"]);
        fs::create_dir(mount.path("reports")).unwrap();
        mount.write("reports/q3.ods", "figures");

        let variables = [("mnt", points.to_str().unwrap())];
        let reader = Reader(cluster, &variables);
        reader.follow("snapshots", "snapshot create");
        assert_eq!(cluster.read("reports/q3.ods"), b"figures");
        fs::remove_file(mount.path("reports/q3.ods")).unwrap();
        assert_eq!(cluster.ok(&["cat", "--volume=trial", "/reports/q3.ods"]), "figures");
        assert_eq!(reader.follow("snapshots", "cp -a"), "monday\n");
        mount.assert_holds("reports/q3.ods", "figures");
    });
}

#[test]
#[ignore = "waits for a session to expire: make test-slow"]
fn slow_a_mount_that_was_cut_off_during_a_rollback_writes_nothing_into_the_old_files() {
    on_cluster(Spec::mirror(), |cluster| {
        let (mount, admin) =
            (Mounted::new(cluster, &[]), cluster.block_on(weft_client::Admin::connect(&cluster.config())).unwrap());
        let mut file = open(mount.path("file"));
        file.write_all(b"old").unwrap();
        cluster.ok(&["snapshot", "create", "default@old"]);
        file.write_all(b"new").and_then(|()| file.sync_all()).unwrap();
        // No child is started meanwhile, since it would wait for the frozen mount as it closes the file.
        freeze(mount.pid());
        let order = RollBack { snapshot: "default@old".into(), keep_as: "new".into(), request: 1 };
        wait_until("the rollback", || cluster.block_on(admin.act(Kind::RollBack(order.clone()))).is_ok());
        signal(mount.pid(), Signal::CONT);
        assert_eq!(errno(file.write_all(b"newer").and_then(|()| file.sync_all())), Errno::IO);
        cluster.assert_holds("/file", b"old");
        mount.assert_holds("file", "old");
    });
}
