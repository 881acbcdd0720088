//! The commands that pods run: the two servers, the operator and the S3 gateway.

use std::net::SocketAddr;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;

use anyhow::{Result, bail};
use clap::Args;
use futures::FutureExt;
use weft_access::s3;
use weft_core::config::{ClientConfig, ServerConfig, TlsFiles};
use weft_core::pki::Facts;
use weft_operator::api::Interval;
use weft_operator::controller;
use weft_storage_node::{Exit, data, meta};

use crate::signals::stop_requested;

#[derive(Args)]
pub struct Place {
    /// The pod's namespace. A configuration or certificate that was made for another is refused
    #[arg(long, env = "WEFT_NAMESPACE")]
    namespace: Option<String>,
}

impl Place {
    /// The pods of a copied namespace can start before the operator has seen them. Their files still say where the
    /// original is, and would let them in.
    async fn refuse_copy(self, tls: &TlsFiles, configured: Option<&str>) -> Result<()> {
        let (Some(own), tls) = (self.namespace, tls.clone()) else { return Ok(()) };
        let cert = tokio::task::spawn_blocking(move || tls.read()).await??.cert;
        let certified = Facts::of_pem(&cert).and_then(|facts| facts.membership()).map(|it| it.scope.namespace);
        for (what, namespace) in [("configuration", configured), ("certificate", certified.as_deref())] {
            if let Some(other) = namespace.filter(|namespace| *namespace != own) {
                bail!("the {what} was copied from namespace {other}; the operator has yet to make one for {own}");
            }
        }
        Ok(())
    }
}

#[derive(Args)]
pub struct ServerArguments {
    /// The file that the operator or `weft dev` wrote for this server
    #[arg(long, value_name = "FILE")]
    server_config: PathBuf,
    /// The server's name, which is that of its pod
    #[arg(long)]
    name: String,
    #[command(flatten)]
    place: Place,
}

#[derive(Args)]
pub struct MetaArguments {
    #[command(flatten)]
    server: ServerArguments,
    /// The node that the server runs on, so that status can count the node losses that the quorum survives
    #[arg(long, env = "NODE_NAME")]
    node: Option<String>,
    /// The memory that the server may count on, a quarter of which caches metadata [default: the cgroup's or machine's]
    #[arg(long, env = "WEFT_MEMORY_BYTES", value_name = "BYTES")]
    memory_bytes: Option<u64>,
}

#[derive(Args)]
pub struct DataArguments {
    #[command(flatten)]
    server: ServerArguments,
    /// The host name or address under which others reach this server
    #[arg(long, value_name = "HOST")]
    advertise: String,
    /// The node that the server runs on
    #[arg(long)]
    node: String,
}

#[derive(Args)]
pub struct OperatorArguments {
    /// The image of the server pods
    #[arg(long)]
    image: String,
    /// The pull policy of the server pods
    #[arg(long, value_name = "POLICY", default_value = "IfNotPresent")]
    #[arg(value_parser = ["Always", "IfNotPresent", "Never"])]
    image_pull_policy: String,
    /// The only namespace to serve [default: all]
    #[arg(long, value_name = "NAMESPACE")]
    watch_namespace: Option<String>,
    /// The namespace of the leader election's Lease
    #[arg(long, value_name = "NAMESPACE")]
    lease_namespace: String,
    /// This replica's name in the leader election
    #[arg(long, value_name = "NAME")]
    identity: String,
    /// Where the probes and metrics are served
    #[arg(long, value_name = "ADDRESS", default_value = "[::]:8080")]
    http_listen: SocketAddr,
    /// The DNS suffix of the cluster's Services
    #[arg(long, value_name = "DOMAIN", default_value = "cluster.local")]
    cluster_domain: String,
    /// Make StorageClasses, and volumes for their claims. That takes rights in every namespace
    #[arg(long)]
    serve_claims: bool,
    /// Name no user or group id in the servers' pods, for a platform that assigns them
    #[arg(long)]
    platform_assigns_user: bool,
}

#[derive(Args)]
pub struct GatewayArguments {
    /// Where S3 is served, over TLS
    #[arg(long, value_name = "ADDRESS")]
    listen: SocketAddr,
    /// Where the probes and metrics are served [default: nowhere]
    #[arg(long, value_name = "ADDRESS")]
    http_listen: Option<SocketAddr>,
    /// Remove a multipart upload that has got no part for this long
    #[arg(long, value_name = "TIME", default_value = "168h")]
    upload_expiry: Interval,
    /// A name in the certificate. With both DOMAIN and *.DOMAIN, BUCKET.DOMAIN is the address of a bucket
    #[arg(long = "host", value_name = "NAME")]
    hosts: Vec<String>,
    #[command(flatten)]
    place: Place,
}

async fn load(path: PathBuf, place: Place) -> Result<ServerConfig> {
    let config = tokio::task::spawn_blocking(move || ServerConfig::load(&path)).await??;
    place.refuse_copy(&config.tls, config.namespace.as_deref()).await?;
    Ok(config)
}

pub async fn meta(MetaArguments { server, node, memory_bytes }: MetaArguments) -> Result<Exit> {
    let shutdown = stop_requested()?.map(drop);
    Ok(meta::run(load(server.server_config, server.place).await?, server.name, node, memory_bytes, shutdown).await?)
}

pub async fn data(DataArguments { server, advertise, node }: DataArguments) -> Result<Exit> {
    let shutdown = stop_requested()?.map(drop);
    let options = data::Options { name: server.name, advertise_host: advertise, node };
    Ok(data::run(load(server.server_config, server.place).await?, options, shutdown).await?)
}

pub async fn operator(arguments: OperatorArguments) -> Result<()> {
    let options = controller::Options {
        image: arguments.image,
        image_pull_policy: arguments.image_pull_policy,
        watch_namespace: arguments.watch_namespace,
        lease_namespace: arguments.lease_namespace,
        identity: arguments.identity,
        http_listen: arguments.http_listen,
        cluster_domain: arguments.cluster_domain,
        serve_claims: arguments.serve_claims,
        platform_assigns_user: arguments.platform_assigns_user,
    };
    Ok(controller::run(options).await?)
}

pub async fn gateway(arguments: GatewayArguments, config: ClientConfig) -> Result<()> {
    let GatewayArguments { listen, http_listen, upload_expiry, hosts, place } = arguments;
    place.refuse_copy(&config.tls, None).await?;
    let options = s3::Options { listen, http_listen, upload_expiry: upload_expiry.duration(), hosts };
    Ok(s3::run(&config, options, stop_requested()?.map(drop)).await?)
}

/// A command that runs this very program, even if its file has been replaced or deleted since it started.
pub fn own_program() -> std::process::Command {
    let path = std::env::current_exe().ok().filter(|path| path.exists());
    let mut command = std::process::Command::new(path.unwrap_or_else(|| "/proc/self/exe".into()));
    command.arg0("weft");
    command
}

/// Runs the program again with the same arguments and process id. Returns only if that fails.
pub fn restart() -> std::io::Error {
    own_program().args(std::env::args_os().skip(1)).exec()
}
