//! The Controller service on its socket, and the Kubernetes project's own suite against all the services.

use std::process::{Command, Stdio};

use weft_client::ClientConfig;
use weft_core::csi::controller_client::ControllerClient;
use weft_core::csi::identity_client::IdentityClient;
use weft_core::csi::{self, CreateRequest, DeleteRequest, Nothing, PathRequest, PublishRequest};

use super::node::*;
use crate::mount::harness::*;

/// Also writes `any-volume`, a configuration that needs no other file.
fn start_controller(cluster: &Cluster) -> tonic::transport::Channel {
    let config = ClientConfig { tls: (&cluster.config().tls.read().unwrap()).into(), ..cluster.config() };
    cluster.write("any-volume", serde_yaml::to_string(&config).unwrap());
    let mut command = Command::new(cluster.path("weft"));
    command.args(["csi-controller", "--socket", &text("controller.sock"), "--config"]).arg(cluster.path("any-volume"));
    let mut controller = command.stdin(Stdio::null()).spawn().unwrap();
    std::thread::spawn(move || controller.wait());
    channel_to(cluster, "controller.sock")
}

#[test]
fn a_volume_from_the_controllers_socket_can_be_deleted_as_soon_as_it_is_unpublished() {
    on_cluster(Spec::mirror(), |cluster| {
        let (node, channel) = (Node::start(cluster), start_controller(cluster));
        let mut identity = IdentityClient::new(channel.clone());
        assert_eq!(
            wait_for("the controller", || cluster.block_on(identity.get_plugin_info(Nothing {})).ok())
                .into_inner()
                .name,
            csi::DRIVER
        );
        let mut controller = ControllerClient::new(channel);
        let request =
            CreateRequest { name: "brief".into(), uses: Vec::from_iter(publishing("").use_as), ..Default::default() };
        let id = cluster.block_on(controller.create_volume(request)).unwrap().into_inner().volume.unwrap().id;
        node.publish(PublishRequest { id: id.clone(), secrets: node.secret("any-volume"), ..publishing("pod") })
            .unwrap();
        node.call(async |it| it.node_unpublish_volume(PathRequest { id: id.clone(), ..at("pod") }).await).unwrap();
        cluster.block_on(controller.delete_volume(DeleteRequest { id })).unwrap();
        assert!(!cluster.ok(&["volume", "list"]).contains("brief"));
    });
}

#[test]
#[ignore = "needs the csi-sanity program of kubernetes-csi/csi-test, named by WEFT_CSI_SANITY"]
fn csi_sanity_passes() {
    let program = std::env::var_os("WEFT_CSI_SANITY").expect("NOT RUN: WEFT_CSI_SANITY is not set");
    on_cluster(Spec::mirror(), |cluster| {
        let (node, _controller) = (Node::start(cluster), start_controller(cluster));
        for call in ["NodeStageVolumeSecret", "NodePublishVolumeSecret"] {
            cluster.write("secrets.yaml", serde_json::json!({call: node.secret("any-volume")}).to_string());
            let mut command = Command::new(&program);
            command.args(["--ginkgo.no-color", "--csi.secrets"]).arg(cluster.path("secrets.yaml"));
            command.args(["--csi.endpoint", &text("csi.sock"), "--csi.controllerendpoint", &text("controller.sock")]);
            command.args(["--csi.mountdir", &text("sanity-mount"), "--csi.stagingdir", &text("sanity-staging")]);
            assert!(command.status().unwrap().success(), "with a {call}");
        }
    });
}
