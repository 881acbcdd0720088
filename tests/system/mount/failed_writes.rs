//! Who learns of a write that fails after it was accepted. A quota makes it fail.

use std::fs::File;
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;

use super::harness::*;

fn mount_small_volume(cluster: &Cluster) -> Mounted {
    cluster.ok(&["volume", "create", "small", "--quota", "64Ki"]);
    Mounted::new(cluster, &["--volume", "small"])
}

fn lose_a_write(mut file: &File) {
    file.write_all(&content(0, 256 * KIB)).unwrap();
    // A read waits until the write has ended.
    assert_eq!(rustix::io::pread(file, &mut [0; 1], 0), Ok(0));
}

#[test]
fn a_failure_that_a_write_reported_still_fails_the_sync_and_the_close() {
    on_cluster(Spec::mirror(), |cluster| {
        let mount = mount_small_volume(cluster);
        let with_lost_write = |name| {
            let mut file = File::create_new(mount.path(name)).unwrap();
            lose_a_write(&file);
            assert_eq!(errno(file.write_all(b"refused")), Errno::DQUOT);
            file.write_all(b"after a hole").unwrap();
            file
        };
        assert_eq!(errno(sys::close(with_lost_write("closed"))), Errno::DQUOT);
        let file = with_lost_write("synced");
        assert_eq!(errno(file.sync_all()), Errno::DQUOT);
        file.sync_all().and(sys::close(file)).unwrap();
    });
}

#[test]
fn a_failure_behind_a_short_count_fails_the_sync() {
    on_cluster(Spec::mirror(), |cluster| {
        // This is more than a mount buffers, so its start has failed before its end is accepted.
        let (mount, bytes) = (mount_small_volume(cluster), vec![1; 96 * MIB]);
        let mut file = File::create_new(mount.path("large")).unwrap();
        assert!(file.write(&bytes).unwrap() < bytes.len());
        assert_eq!(errno(file.sync_all()), Errno::DQUOT);
    });
}

#[test]
fn a_synced_append_that_was_refused_lands_once_when_it_is_tried_again() {
    on_cluster(Spec::mirror(), |cluster| {
        let mount = mount_small_volume(cluster);
        let careless = File::create_new(mount.path("log")).unwrap();
        let mut log = File::options().append(true).custom_flags(libc::O_SYNC).open(mount.path("log")).unwrap();
        lose_a_write(&careless);
        assert_eq!(errno(log.write_all(b"record")), Errno::DQUOT);
        log.write_all(b"record").unwrap();
        mount.assert_holds("log", b"record");
        assert_eq!(errno(log.sync_all()), Errno::DQUOT);
    });
}
