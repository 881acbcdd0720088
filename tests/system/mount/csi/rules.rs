//! The rules of CSI's Identity and Node services.

use std::fs;

use tonic::Code;
use weft_core::csi::identity_client::IdentityClient;
use weft_core::csi::{self, Nothing, PathRequest, PublishRequest, StageRequest};

use super::node::*;
use crate::mount::harness::*;

#[test]
fn calls_can_be_repeated_and_leave_nothing_behind() {
    on_cluster(Spec::mirror(), |cluster| {
        let node = Node::with_pod(cluster);
        let info = cluster.block_on(IdentityClient::new(node.channel.clone()).get_plugin_info(Nothing {})).unwrap();
        assert_eq!(info.into_inner().name, "csi.weftfs.io");
        assert_eq!(node.call(async |it| it.node_get_info(Nothing {}).await).unwrap().id, "here");
        let read_only = |target| PublishRequest { read_only: true, ..publishing(target) };
        for _ in 0..2 {
            assert_eq!(
                [node.stage(node.staging()), node.publish(publishing("pod")), node.publish(read_only("reader"))],
                [Ok(()); 3]
            );
        }
        assert_eq!(node.publish(read_only("pod")), Err(Code::AlreadyExists));
        let mounts = || fs::read_to_string("/proc/self/mounts").unwrap().matches(&text("")).count();
        assert_eq!((mounts(), node.fuse_processes().len()), (3, 1));

        fs::write(path("pod/file"), content(0, MIB)).unwrap();
        assert!(fs::read(path("reader/file")).unwrap() == content(0, MIB));
        assert_eq!(errno(fs::write(path("reader/file"), "")), Errno::ROFS);
        let statistics = node.call(async |it| it.node_get_volume_stats(at("pod")).await).unwrap();
        assert!(!statistics.condition.unwrap().abnormal);
        let bytes = statistics.entries[0];
        assert_eq!((bytes.unit, bytes.total, bytes.used), (csi::BYTES, 1 << 30, 1 << 20));

        for _ in 0..2 {
            for target in ["pod", "reader"] {
                node.unpublish(target);
                assert!(!path(target).exists());
            }
            node.unstage();
        }
        assert_eq!(mounts(), 0);
        // A volume that is mounted anywhere is not deleted.
        cluster.ok(&["volume", "delete", "--force", VOLUME]);
        wait_until("the FUSE process to end", || node.fuse_processes().is_empty());
    });
}

#[test]
fn what_cannot_be_mounted_is_refused_and_never_falls_back_to_the_local_disk() {
    on_cluster(Spec::mirror(), |cluster| {
        let node = Node::start(cluster);
        let (good, admin) = (node.staging(), String::from_utf8(cluster.read(".weft/client.yaml")).unwrap());
        for (code, request) in [
            (Code::InvalidArgument, StageRequest { id: String::new(), ..good.clone() }),
            (Code::InvalidArgument, StageRequest { staging_path: String::new(), ..good.clone() }),
            (Code::InvalidArgument, StageRequest { use_as: None, ..good.clone() }),
            (Code::InvalidArgument, StageRequest { secrets: [("other".into(), "key".into())].into(), ..good.clone() }),
            (Code::InvalidArgument, StageRequest { secrets: [(csi::CONFIG_KEY.into(), admin)].into(), ..good.clone() }),
            (Code::PermissionDenied, StageRequest { id: "default".into(), ..good.clone() }),
        ] {
            assert_eq!(node.stage(request), Err(code));
        }
        assert_eq!(node.publish(PublishRequest { use_as: None, ..publishing("pod") }), Err(Code::InvalidArgument));
        let nameless = PathRequest { id: String::new(), ..at("pod") };
        assert_eq!(node.call(async |it| it.node_unpublish_volume(nameless).await), Err(Code::InvalidArgument));
        assert_eq!(node.call(async |it| it.node_get_volume_stats(at("pod")).await), Err(Code::NotFound));

        cluster.dev("kill", "shared-meta-0");
        assert_eq!(
            node.publish(PublishRequest { secrets: good.secrets.clone(), ..publishing("pod") }),
            Err(Code::Unavailable)
        );
        assert_eq!(node.stage(good), Err(Code::Unavailable));
        assert_eq!(node.publish(publishing("pod")), Err(Code::FailedPrecondition));
        assert!(!is_mounted(&path("staging")) && !path("pod").exists());
    });
}

#[test]
fn a_mount_that_does_not_answer_is_not_published_by_trying_again() {
    on_cluster(Spec::mirror(), |cluster| {
        let node = Node::with_pod(cluster);
        let process = node.fuse_processes()[0];
        freeze(process);
        for _ in 0..2 {
            assert_eq!(node.publish(publishing("next")), Err(Code::Unavailable));
            assert!(!path("next").exists());
        }
        signal(process, Signal::CONT);
        wait_until("a try that succeeds", || node.publish(publishing("next")).is_ok());
        fs::write(path("next/file"), "").unwrap();
        assert_eq!(tree::names(&path("pod")), ["file"]);
    });
}
