//! The commands that serve CSI: the controller, and the plugin and the mounter of a node.

use std::net::SocketAddr;
use std::path::PathBuf;

use anyhow::Result;
use clap::Args;
use futures::FutureExt;
use weft_access::csi;
use weft_client::{Admin, ClientConfig};

use crate::serve::own_program;
use crate::signals::stop_requested;

#[derive(Args)]
pub struct ControllerArguments {
    /// The socket to serve CSI on
    #[arg(long, value_name = "PATH")]
    socket: PathBuf,
}

#[derive(Args)]
pub struct MounterArguments {
    /// The socket on which the mounter takes and gives mounts. The plugin's is plugin.sock beside it
    #[arg(long, value_name = "PATH")]
    mounter_socket: PathBuf,
    /// Where the probes and metrics are served [default: nowhere]
    #[arg(long, value_name = "ADDRESS")]
    http_listen: Option<SocketAddr>,
}

#[derive(Args)]
pub struct NodeArguments {
    /// The name of the node
    #[arg(long)]
    node: String,
    /// The socket to serve CSI on, in the kubelet's plugins_registry directory
    #[arg(long, value_name = "PATH")]
    socket: PathBuf,
    /// Report dead mounts as Kubernetes Events, with the service account of this pod
    #[arg(long)]
    raise_events: bool,
    #[command(flatten)]
    shared: MounterArguments,
}

pub async fn controller(ControllerArguments { socket }: ControllerArguments, config: &ClientConfig) -> Result<()> {
    let shutdown = stop_requested()?.map(drop);
    Ok(csi::controller::run(Admin::connect(config).await?, &socket, shutdown).await?)
}

pub async fn node(NodeArguments { node, socket, raise_events, shared }: NodeArguments) -> Result<()> {
    let MounterArguments { mounter_socket, http_listen } = shared;
    let options = csi::plugin::Options { node, socket, mounter_socket, http_listen, raise_events };
    Ok(csi::plugin::run(options, stop_requested()?.map(drop)).await?)
}

pub async fn mounter(MounterArguments { mounter_socket, http_listen }: MounterArguments) -> Result<()> {
    Ok(csi::mounter::run(&mounter_socket, http_listen, own_program, stop_requested()?.map(drop)).await?)
}
