//! The node plugin's process. One socket serves the kubelet's registration, Identity and Node.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use futures::TryStreamExt;
use tokio::sync::mpsc;
use tokio_stream::wrappers::UnixListenerStream;
use tonic::{Request, Response};
use weft_core::csi::identity_server::{Identity, IdentityServer};
use weft_core::csi::kubelet::registration_server::{Registration, RegistrationServer};
use weft_core::csi::node_server::NodeServer;
use weft_core::csi::plugin_capabilities::{Entry, entry::Kind};
use weft_core::csi::{self, Nothing, kubelet};
use weft_core::net::http;

use super::mounts::Mounts;
use super::node::{Answer, Node};
use super::{Error, authority, listen};

/// A new mounter gets its mounts within this time.
const SYNCHRONIZE_EVERY: Duration = Duration::from_millis(500);

pub struct Options {
    pub node: String,
    /// The kubelet must know it by the same path.
    pub socket: PathBuf,
    pub mounter_socket: PathBuf,
    pub http_listen: Option<SocketAddr>,
}

pub async fn run(options: Options, shutdown: impl Future<Output = ()>) -> Result<(), Error> {
    let Options { node, socket, mounter_socket, http_listen } = options;
    let mounts = Arc::new(Mounts { custody: Default::default(), mounter_socket });
    let (refused, mut refusals) = mpsc::channel(1);
    let plugin = Plugin { socket: socket.display().to_string(), refused };
    let connections = UnixListenerStream::new(listen(&socket).await?).map_ok(authority::mend);
    let services = tonic::transport::Server::builder()
        .add_service(RegistrationServer::new(plugin.clone()))
        .add_service(IdentityServer::new(plugin))
        .add_service(NodeServer::new(Node::new(node, mounts.clone())));

    // It is ready while the mounter has a copy of every mount, and so may be replaced.
    let ready = Arc::new(AtomicBool::new(false));
    let probed = ready.clone();
    let synchronize = async {
        loop {
            let mounts = mounts.clone();
            let result = tokio::task::spawn_blocking(move || mounts.synchronize()).await;
            if ready.swap(matches!(result, Ok(Ok(()))), Ordering::Relaxed)
                && let Ok(Err(status)) = result
            {
                tracing::warn!("{}", status.message());
            }
            tokio::time::sleep(SYNCHRONIZE_EVERY).await;
        }
    };
    let result = tokio::select! {
        served = services.serve_with_incoming(connections) => served.map_err(Error::from),
        error = http::serve(http_listen, Arc::new(move || probed.load(Ordering::Relaxed))) => Err(error.into()),
        Some(reason) = refusals.recv() => Err(Error::Refused(reason)),
        () = synchronize => Ok(()),
        () = shutdown => Ok(()),
    };
    let _ = tokio::fs::remove_file(&socket).await;
    result
}

#[derive(Clone)]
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

#[tonic::async_trait]
impl Identity for Plugin {
    async fn get_plugin_info(&self, _: Request<Nothing>) -> Answer<csi::PluginInfo> {
        Ok(Response::new(csi::PluginInfo { name: csi::DRIVER.into(), version: env!("CARGO_PKG_VERSION").into() }))
    }

    /// They are those of the driver as a whole, whose controller is in the operator.
    async fn get_plugin_capabilities(&self, _: Request<Nothing>) -> Answer<csi::PluginCapabilities> {
        let kinds = [Kind::Service(csi::HAS_CONTROLLER), Kind::Expansion(csi::EXPANDS_ONLINE)];
        Ok(Response::new(csi::PluginCapabilities { entries: kinds.map(|kind| Entry { kind: Some(kind) }).into() }))
    }

    async fn probe(&self, _: Request<Nothing>) -> Answer<Nothing> {
        Ok(Response::new(Nothing {}))
    }
}
