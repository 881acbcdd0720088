//! The metadata server: Raft over RocksDB, and on the leader the duties that keep the pools whole.

mod ages;
mod caller;
mod chain;
mod database;
mod frozen;
mod journal;
mod leader;
mod metrics;
mod node;
mod probe;
mod raft;
mod service;
mod state;
mod status;
mod survey;
mod watermark;

use std::sync::Arc;

use tonic::service::Routes;
use weft_core::config::ServerConfig;
use weft_core::net::{self, DataServers, Dialer, Keyring, Listener, http};
use weft_core::proto::admin_server::AdminServer;
use weft_core::proto::meta_server::MetaServer;
use weft_core::proto::raft_server::RaftServer;
use weft_core::proto::registry_server::RegistryServer;
use weft_core::proto::trust_server::TrustServer;
use weft_core::sized;

use self::database::Database;
use self::node::Node;
use self::raft::{Peers, RaftService};
use self::service::{Service, TrustService};
use crate::error::{Error, Exit, blocking};

/// Serves until `shutdown`, or until the disk fails.
pub async fn run(
    config: ServerConfig,
    name: String,
    host_node: Option<String>,
    shutdown: impl Future<Output = ()>,
) -> Result<Exit, Error> {
    let (keyring, directory) = (Keyring::follow(&config.tls).await?, config.data_dir);
    let database = blocking(move || Database::open(&directory)).await?;
    let dialer = Dialer(keyring.clone());
    let peers = Arc::new(Peers::new(dialer.clone(), config.metadata_servers));
    let listener = Listener::bind(config.listen).await?;
    let raft = raft::start(database.id, database.clone(), peers.clone()).await?;
    tracing::info!(name, id = format!("{:016x}", database.id), address = %config.listen, "metadata server started");

    let node = Arc::new(Node {
        name,
        host_node: host_node.unwrap_or_default(),
        capacity_bytes: config.capacity_bytes,
        ticket_seconds: config.ticket_seconds,
        raft: raft.clone(),
        database: database.clone(),
        peers,
        ages: Default::default(),
        data_servers: DataServers::new(dialer),
        leadership: Default::default(),
        left_for_deafness: Default::default(),
    });
    let service = Service { node: node.clone() };
    let routes = Routes::new(sized!(RaftServer::new(RaftService { id: database.id, raft: raft.clone(), database })))
        .add_service(sized!(MetaServer::new(service.clone())))
        .add_service(sized!(AdminServer::new(service.clone())))
        .add_service(TrustServer::new(TrustService { node: node.clone(), keyring: keyring.clone() }))
        .add_service(RegistryServer::new(service));
    let exit = tokio::select! {
        served = net::serve(routes, listener, keyring) => served.map(|()| Exit::Stopped).map_err(Error::from),
        error = http::serve(config.http_listen, node.clone()) => Err(error.into()),
        error = leader::serve_terms(&node) => Err(error),
        error = raft::bound_log(&raft, &node.database) => Err(error),
        never = ages::keep_count(&node) => match never {},
        () = shutdown => Ok(Exit::Stopped),
    };
    if let Err(error) = raft.shutdown().await {
        tracing::warn!(%error, "Raft did not stop cleanly");
    }
    exit
}
