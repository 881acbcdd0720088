//! The metadata server's gRPC services and its metrics. A call is authorised and checked here, and done further down.

mod admin;
mod files;
mod metrics;
mod recovery;
mod registry;
mod requests;
mod slots;
mod trust;
mod usage;

use std::sync::Arc;

use tonic::service::Routes;
use weft_core::net::Keyring;
use weft_core::proto::admin_server::AdminServer;
use weft_core::proto::meta_server::MetaServer;
use weft_core::proto::raft_server::RaftServer;
use weft_core::proto::recovery_server::RecoveryServer;
use weft_core::proto::registry_server::RegistryServer;
use weft_core::proto::trust_server::TrustServer;
use weft_core::sized;

use self::recovery::RecoveryService;
use self::trust::TrustService;
use super::raft::{Node, RaftService};
use super::serving::Server;

#[derive(Clone)]
struct Service {
    node: Arc<Node>,
    server: Arc<Server>,
}

type Answer<T> = Result<tonic::Response<T>, tonic::Status>;

fn answer<T>(result: weft_core::Result<T>) -> Answer<T> {
    Ok(tonic::Response::new(result?))
}

pub fn routes(server: &Arc<Server>, keyring: &Keyring) -> Routes {
    let (node, service) = (&server.node, Service { node: server.node.clone(), server: server.clone() });
    let raft = RaftService { id: node.database.id, raft: node.raft.clone(), database: node.database.clone() };
    Routes::new(sized!(RaftServer::new(raft)))
        .add_service(sized!(MetaServer::new(service.clone())))
        .add_service(sized!(AdminServer::new(service.clone())))
        .add_service(RecoveryServer::new(RecoveryService::new(server.clone())))
        .add_service(TrustServer::new(TrustService { node: node.clone(), keyring: keyring.clone() }))
        .add_service(RegistryServer::new(service))
}
