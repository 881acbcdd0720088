//! The metadata server. Each folder uses only those below it:
//!
//! | Folder | Job |
//! |---|---|
//! | `rpc` | The gRPC services: authorise, check, call |
//! | `serving` | The leader's request path: mutations, reads, leases, sessions |
//! | `maintenance` | Background duties, and the one runner of them |
//! | `cluster` | Liveness, placement, space, membership, health |
//! | `raft` | One member: the log, the network, snapshots, backups |
//! | `store` | RocksDB, and the checks of it |
//! | `state` | The state machine, without I/O |

mod cluster;
#[doc(hidden)]
pub mod fill;
mod maintenance;
mod raft;
mod rpc;
mod serving;
mod state;
mod store;

use std::sync::Arc;

use weft_core::config::ServerConfig;
use weft_core::net::{self, DataServers, Dialer, Keyring, Listener, http};

use self::raft::{Checkpoints, Node, Peers, integrity, survivor};
use self::serving::Server;
pub(crate) use self::state::describe_backup;
use self::store::Database;
use crate::error::{Error, Exit, blocking};

/// Serves until `shutdown`, or until the disk fails.
pub async fn run(
    config: ServerConfig,
    name: String,
    host_node: Option<String>,
    memory_bytes: Option<u64>,
    shutdown: impl Future<Output = ()>,
) -> Result<Exit, Error> {
    let (keyring, directory) = (Keyring::follow(&config.tls).await?, config.data_dir);
    let database =
        blocking(move || Database::open_with_cache(&directory, weft_core::memory::cache_bytes(memory_bytes))).await?;
    let dialer = Dialer(keyring.clone());
    let peers = Arc::new(Peers::new(dialer.clone(), config.metadata_servers));
    let (listener, checkpoints) = (Listener::bind(config.listen).await?, Arc::new(Checkpoints::default()));
    let raft = raft::start(database.id, database.clone(), peers.clone(), checkpoints.clone()).await?;
    tracing::info!(name, id = format!("{:016x}", database.id), address = %config.listen, "metadata server started");

    let node = Arc::new(Node {
        name,
        host_node: host_node.unwrap_or_default(),
        capacity_bytes: config.capacity_bytes,
        ticket_seconds: config.ticket_seconds,
        raft: raft.clone(),
        database: database.clone(),
        peers,
        data_servers: DataServers::new(dialer),
        checkpoints,
        taking_backup: Default::default(),
    });
    let server = Arc::new(Server::new(node.clone()));
    let exit = tokio::select! {
        error = database.quarantine.entered() => Err(error),
        served = net::serve(rpc::routes(&server, &keyring), listener, keyring) => served.map(|()| Exit::Stopped).map_err(Error::from),
        error = http::serve(config.http_listen, server.clone()) => Err(error.into()),
        error = server.serve_terms() => Err(error),
        error = raft::bound_log(&raft, &node.peers.pins, &database.log_bytes, config.capacity_bytes / 4) => Err(error),
        never = integrity::keep_checking(&node) => match never {},
        never = server.ages.keep_count(&node) => match never {},
        never = survivor::discard_when_accepted(&node) => match never {},
        () = database.set_aside.requested() => Ok(Exit::Restart),
        () = shutdown => Ok(Exit::Stopped),
    };
    if let Err(error) = raft.shutdown().await {
        tracing::warn!(%error, "Raft did not stop cleanly");
    }
    exit
}

#[cfg(test)]
mod tests {
    use std::path::Path;

    const FOLDERS: [&str; 7] = ["state", "store", "raft", "cluster", "maintenance", "serving", "rpc"];

    fn assert_names_none(path: &Path, above: &[&str]) {
        if path.is_dir() {
            path.read_dir().unwrap().for_each(|entry| assert_names_none(&entry.unwrap().path(), above));
        } else if path.extension().is_some_and(|extension| extension == "rs") {
            let code = std::fs::read_to_string(path).unwrap();
            let names = |folder: &&&str| ["meta", "super"].iter().any(|it| code.contains(&format!("{it}::{folder}::")));
            assert_eq!(above.iter().find(names), None, "{} uses a folder above its own", path.display());
        }
    }

    #[test]
    fn each_folder_uses_only_those_below_it() {
        let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("src/meta");
        for (nth, folder) in FOLDERS.iter().enumerate() {
            assert_names_none(&root.join(folder), &FOLDERS[nth + 1..]);
        }
    }
}
