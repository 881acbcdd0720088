//! A pod's fsGroup, and its user namespace.

use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;
use std::process::{Command, Stdio};

use tonic::Code;
use weft_core::csi::{PublishRequest, r#use};

use super::node::*;
use crate::mount::harness::*;

fn with_group(target: &str, group: &str) -> PublishRequest {
    let mut request = publishing(target);
    request.use_as.as_mut().unwrap().kind =
        Some(r#use::Kind::Mount(r#use::Mount { flags: Vec::new(), group: group.into() }));
    request
}

/// The user has a group of its own, and the umask of a container.
fn succeeds(target: &str, user: u32, fs_group: u32, script: &str) -> bool {
    let mut command = Command::new("setpriv");
    command.args([format!("--reuid={user}"), format!("--regid={user}"), format!("--groups={fs_group}")]);
    command.args(["sh", "-ec", &format!("umask 022; {script}")]).current_dir(path(target)).status().unwrap().success()
}

fn ownership(name: &str) -> (u32, u32, u32) {
    fs::metadata(path(name)).map(|file| (file.uid(), file.gid(), file.mode() & 0o7777)).unwrap()
}

#[test]
fn users_with_one_fs_group_share_what_they_do_not_make_private() {
    on_cluster(Spec::mirror(), |cluster| {
        let node = Node::with_pod(cluster);
        for (target, group) in [("one", "2000"), ("two", "2000"), ("other", "3000")] {
            node.publish(with_group(target, group)).unwrap();
        }
        node.publish(PublishRequest { read_only: true, ..with_group("reader", "2000") }).unwrap();
        assert_eq!(node.publish(with_group("bad", "staff")), Err(Code::InvalidArgument));
        assert_eq!(node.fuse_processes().len(), 3);

        let create = "mkdir d; echo 1 >d/file; mkfifo d/pipe; mkdir -m 700 own; umask 077; echo >d/key";
        assert!(succeeds("one", 1001, 2000, create));
        assert!(succeeds("two", 1002, 2000, "echo 2 >>d/file; echo >d/new; rm d/pipe"));
        assert!(!succeeds("two", 1002, 2000, "cat d/key") && !succeeds("reader", 1002, 2000, "echo >>d/file"));
        assert!(succeeds("other", 1003, 3000, "echo >foreign") && !succeeds("other", 1003, 3000, "echo >>d/file"));
        assert_eq!(
            ["pod/d", "pod/d/file", "pod/d/new", "pod/d/key", "pod/own", "pod/foreign"].map(ownership),
            [
                (1001, 2000, 0o775),
                (1001, 2000, 0o664),
                (1002, 2000, 0o664),
                (1001, 2000, 0o600),
                (1001, 2000, 0o700),
                (1003, 3000, 0o664)
            ]
        );
        assert_eq!(["pod", "one", "other"].map(ownership), [(0, 0, 0o755), (0, 2000, 0o775), (0, 3000, 0o775)]);

        node.restart("mounter", Signal::TERM);
        assert!(succeeds("two", 1002, 2000, "echo >later"));
        assert_eq!(ownership("pod/later"), (1002, 2000, 0o664));
        // A root that somebody has set up stays as it is.
        std::os::unix::fs::chown(path("pod"), Some(7), None).unwrap();
        assert_eq!(ownership("one"), (7, 0, 0o755));
    });
}

#[test]
fn a_user_namespace_gets_an_id_mapped_mount_where_the_kernel_has_them() {
    on_cluster(Spec::mirror(), |cluster| {
        let node = Node::with_pod(cluster);
        node.publish(with_group("shared", "2000")).unwrap();
        let mut pod = Command::new("unshare").args(["--user", "cat"]).stdin(Stdio::piped()).spawn().unwrap();
        let own = |name: &str| format!("/proc/{}/{name}", pod.id());
        wait_until("the namespace", || fs::read(own("uid_map")).unwrap().is_empty());
        ["uid_map", "gid_map"].into_iter().for_each(|map| fs::write(own(map), "0 100000 65536").unwrap());
        fs::create_dir(path("mapped")).unwrap();
        let mapped = sys::bind_with_id_map(&path("shared"), &path("mapped"), &File::open(own("ns/user")).unwrap());
        if mapped.is_err() && kernel_is_before([6, 12]) {
            assert_eq!(errno(mapped), Errno::INVAL);
        } else {
            mapped.unwrap();
            assert!(succeeds(
                "mapped",
                101_001,
                102_000,
                "mkdir d; echo >d/file; mv d/file d/moved; chmod 660 d/moved"
            ));
            assert_eq!(
                ["mapped/d/moved", "pod/d/moved"].map(ownership),
                [(101_001, 102_000, 0o660), (1001, 2000, 0o660)]
            );
        }
        drop(pod.stdin.take());
        pod.wait().unwrap();
    });
}
