//! A data server whose volume something else has filled to the last block.

use std::fs::{self, File};
use std::io::Write;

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
        let kept = content(0, 100 * KIB);
        cluster.put("/kept", &kept);
        cluster.put("/large", &content(1, 16 * MIB));

        // To open, the index must write what its log holds to a new file.
        cluster.dev("kill", SERVER);
        // It would find room in its old reports, and in what it set aside past the ends of its files.
        for entry in disk.join("index").read_dir().unwrap().map(Result::unwrap) {
            let is_report = entry.file_name().to_string_lossy().starts_with("LOG");
            let length = if is_report { 0 } else { entry.metadata().unwrap().len() };
            File::options().write(true).open(entry.path()).unwrap().set_len(length).unwrap();
        }
        let mut ballast = File::create(disk.join("ballast")).unwrap();
        while ballast.write_all(&[1; 4 * KIB]).is_ok() {}
        cluster.dev("start", SERVER);
        cluster.wait_for_status("the server to start on its full disk", |status| status.server(SERVER).up);
        assert_mentions(&cluster.log(SERVER), &["the shard index takes no changes"]);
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
