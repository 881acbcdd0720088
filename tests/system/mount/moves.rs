//! Directories that move under a kernel that knows them.

use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;

use super::harness::*;

#[test]
fn a_directory_that_another_mount_moved_can_be_renamed_at_once() {
    on_cluster(Spec::new("raid5", 3), |cluster| {
        let (first, second) = (Mounted::new(cluster, &[]), Mounted::new(cluster, &[]));
        for directory in ["moved/inner", "elsewhere"] {
            fs::create_dir_all(first.path(directory)).unwrap();
        }
        let number = fs::metadata(first.path("moved")).unwrap().ino();
        fs::rename(second.path("moved"), second.path("elsewhere/moved")).unwrap();
        fs::rename(first.path("elsewhere/moved/inner"), first.path("inner")).unwrap();
        fs::rename(second.path("inner"), second.path("elsewhere/inner")).unwrap();
        fs::rename(first.path("elsewhere/inner"), first.path("last")).unwrap();
        assert_eq!(fs::metadata(first.path("elsewhere/moved")).unwrap().ino(), number);
        assert!(second.path("last").is_dir());
    });
}

#[test]
fn an_open_directory_follows_a_rename_on_its_own_mount() {
    on_cluster(Spec::new("raid5", 3), |cluster| {
        let mount = Mounted::new(cluster, &[]);
        for directory in ["moved", "elsewhere"] {
            fs::create_dir(mount.path(directory)).unwrap();
        }
        let (open, target) = (File::open(mount.path("moved")).unwrap(), mount.path("elsewhere/moved"));
        fs::rename(mount.path("moved"), &target).unwrap();
        assert!(target.is_dir());
        let known_as = fs::read_link(format!("/proc/self/fd/{}", open.as_raw_fd())).unwrap();
        assert_eq!(known_as, target.canonicalize().unwrap());
    });
}
