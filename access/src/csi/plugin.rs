//! The node plugin's process. One socket serves the kubelet's registration, Identity and Node.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;

use futures::TryStreamExt;
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tokio_util::sync::CancellationToken;
use tonic::{Request, Response};
use weft_core::csi::identity_server::IdentityServer;
use weft_core::csi::kubelet::registration_server::{Registration, RegistrationServer};
use weft_core::csi::node_server::NodeServer;
use weft_core::csi::{self, kubelet};
use weft_core::net::http;

use super::hand_over::{HandOver, Role};
use super::identity::Identity;
use super::mounts::Mounts;
use super::node::Node;
use super::socket::Socket;
use super::{Answer, Error, authority, health};

pub struct Options {
    pub node: String,
    /// The kubelet must know it by the same path.
    pub socket: PathBuf,
    pub mounter_socket: PathBuf,
    pub http_listen: Option<SocketAddr>,
    /// Whether it runs in a pod that may create Events.
    pub raise_events: bool,
}

pub async fn run(options: Options, shutdown: impl Future<Output = ()>) -> Result<(), Error> {
    let Options { node, socket, mounter_socket, http_listen, raise_events } = options;
    let recorder = raise_events.then(|| health::recorder(&node)).transpose()?;
    let (hand_over, stopping) = (HandOver::new(mounter_socket, drop), CancellationToken::new());
    let mounts = Arc::new(Mounts(hand_over.clone()));
    let ((refused, mut refusals), (accepted, connections)) = (mpsc::channel(1), mpsc::channel(1));
    let services = tonic::transport::Server::builder()
        .add_service(RegistrationServer::new(Plugin { socket: socket.display().to_string(), refused }))
        .add_service(IdentityServer::new(Identity))
        .add_service(NodeServer::new(Node::new(node.clone(), mounts.clone())));
    let serve = async {
        let (mut socket, connections) = (Socket::new(&socket), ReceiverStream::new(connections));
        let result = tokio::select! {
            listened = socket.forward(accepted) => listened,
            served = services.serve_with_incoming(connections.map_ok(authority::mend)) => served.map_err(Error::from),
            error = http::serve(http_listen, hand_over.clone()) => Err(error.into()),
            Some(reason) = refusals.recv() => Err(Error::Refused(reason)),
            () = health::watch(&node, &mounts, recorder) => Ok(()),
            _ = stopping.run_until_cancelled(shutdown) => Ok(()),
        };
        stopping.cancel();
        socket.close().await;
        result
    };
    let (served, handed_over) = tokio::join!(serve, hand_over.run(Role::Plugin, &stopping));
    served.and(handed_over)
}

struct Plugin {
    socket: String,
    refused: mpsc::Sender<String>,
}

#[tonic::async_trait]
impl Registration for Plugin {
    async fn get_info(&self, _: Request<kubelet::Nothing>) -> Answer<kubelet::Plugin> {
        let (kind, name, versions) = ("CSIPlugin".into(), csi::DRIVER.into(), vec!["1.0.0".into()]);
        Ok(Response::new(kubelet::Plugin { kind, name, socket: self.socket.clone(), versions }))
    }

    async fn notify_registration_status(&self, request: Request<kubelet::Verdict>) -> Answer<kubelet::Nothing> {
        match request.into_inner() {
            kubelet::Verdict { accepted: true, .. } => tracing::info!("registered with the kubelet"),
            kubelet::Verdict { error, .. } => drop(self.refused.try_send(error)),
        }
        Ok(Response::new(kubelet::Nothing {}))
    }
}
