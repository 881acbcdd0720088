//! A data server whose volume something else has filled to the last block.

use std::fs::{self, File};
use std::io::Write;

use rustix::fs::{FallocateFlags, fallocate};
use rustix::mount::MountFlags;

use super::harness::*;

const SERVER: &str = "main-data-0";

#[test]
fn a_server_whose_index_finds_no_room_serves_frees_and_recovers() {
    on_cluster(Spec::mirror(), |cluster| {
        let (disk, saved) = (cluster.disk(SERVER), cluster.path("saved"));
        cluster.dev("kill", SERVER);
        fs::rename(&disk, &saved).unwrap();
        fs::create_dir(&disk).unwrap();
        rustix::mount::mount("tmpfs", &disk, "tmpfs", MountFlags::empty(), c"size=96m").unwrap();
        tree::copy(&saved.join("."), &disk);
        cluster.dev("start", SERVER);
        let ids = cluster.settle().ids();
        let (kept, names) = (content(0, 100 * KIB), Vec::from_iter((0..64).map(|nth| format!("/small-{nth}"))));
        cluster.put("/kept", &kept);
        let client = cluster.client();
        for (name, length) in names.iter().map(|name| (&name[..], 5 * KIB)).chain([("/large", 16 * MIB)]) {
            let (place, bytes) = (cluster.block_on(client.place(name.as_bytes())).unwrap(), content(1, length));
            cluster.block_on(client.put(&place, &Default::default(), &bytes[..])).unwrap();
        }

        // RocksDB sets megabytes aside past the end of its log. This is the moment when it has used them up.
        for entry in disk.join("index").read_dir().unwrap().map(|entry| entry.unwrap().path()) {
            if entry.extension().is_some_and(|extension| extension == "log") {
                let log = File::options().write(true).open(entry).unwrap();
                let end = log.metadata().unwrap().len().next_multiple_of(4096);
                fallocate(&log, FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE, end, 64 << 20).unwrap();
            }
        }
        let mut ballast = File::create(disk.join("ballast")).unwrap();
        let mut fill = || while ballast.write_all(&[1; 4 * KIB]).is_ok() {};
        let stops = || cluster.log(SERVER).matches("the shard index takes no changes").count();
        // Each deletion is a write to the index, whose log soon needs another block.
        let mut names = names.iter();
        wait_until("the index to stop", || {
            fill();
            names.next().map(|name| cluster.ok(&["rm", name]));
            stops() > 0
        });

        cluster.dev("kill", SERVER);
        fill();
        let before = stops();
        cluster.dev("start", SERVER);
        cluster.wait_for_status("the server to start on its full disk", |status| status.server(SERVER).up);
        assert!(stops() > before);
        cluster.dev("kill", "main-data-1");
        cluster.assert_holds("/kept", &kept);
        cluster.dev("start", "main-data-1");

        cluster.ok(&["rm", "/large"]);
        wait_until("the deletion to make room", || cluster.log(SERVER).contains("the disk has room again"));
        drop(ballast);
        fs::remove_file(disk.join("ballast")).unwrap();
        cluster
            .wait_for_status("writes to be taken", |it| it.health == "healthy" && it.pools[0].write_geometry.is_some());
        Ledger::store(cluster, "/new", 1, MIB).verify(cluster);
        assert_eq!(cluster.settle().ids(), ids);
        assert!(!cluster.story_of(SERVER).contains(&"DiskFailed".to_owned()));
        cluster.assert_clean();
    });
}
