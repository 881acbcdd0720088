//! One member of the Raft group: openraft over RocksDB and gRPC, and the [`Node`] through which the rest of the server
//! reads the state and proposes commands.

pub mod backup;
mod checkpoints;
mod convert;
pub mod integrity;
mod log;
mod machine;
mod network;
mod node;
mod pacing;
mod recent;
mod retention;
mod service;
mod snapshot;
pub mod survivor;
mod tail;
#[cfg(test)]
mod tests;
mod writer;

use std::sync::Arc;

pub use checkpoints::Checkpoints;
pub use network::Peers;
pub use node::{Node, not_leader};
use openraft::{Config, SnapshotPolicy};
pub use retention::bound_log;
pub use service::RaftService;
use weft_core::proto::{Command, Member, Reply};

use super::store::Database;
use crate::error::{Error, Result};

openraft::declare_raft_types!(pub Types: D = Command, R = Reply, Node = Member);

pub type Raft = openraft::Raft<Types, machine::StateMachine>;

pub const ELECTION_TIMEOUT_MAX_MS: u64 = 1500;

pub async fn start(id: u64, database: Arc<Database>, peers: Arc<Peers>, hashes: Arc<Checkpoints>) -> Result<Raft> {
    let config = Config {
        cluster_name: "weft".into(),
        // openraft's defaults start elections whenever a node is busy.
        heartbeat_interval: 300,
        election_timeout_min: ELECTION_TIMEOUT_MAX_MS * 2 / 3,
        election_timeout_max: ELECTION_TIMEOUT_MAX_MS,
        enable_pre_vote: Some(true),
        // Applied state is not synced, so a restarted leader may be behind what it has acknowledged.
        enable_leader_restore: Some(false),
        snapshot_policy: SnapshotPolicy::LogsSinceLast(5000),
        // `bound_log` cuts the log instead.
        max_in_snapshot_log_to_keep: u64::MAX,
        // A member gets one batch for each round trip, and must gain on the writers over a long link too.
        max_payload_entries: 2048,
        replication_lag_threshold: 6000,
        ..Config::default()
    };
    let config = Arc::new(config.validate().map_err(|error| Error::Raft(error.to_string()))?);
    let log = log::LogStore::new(database.clone()).map_err(|error| Error::Raft(error.to_string()))?;
    let (network, machine) =
        (network::Factory { peers, committed: log.committed.clone() }, machine::StateMachine::new(database, hashes));
    Raft::new(id, config, network, log, machine).await.map_err(|error| Error::Raft(error.to_string()))
}

/// Runs disk work for openraft, which stops on any error. After corruption, the member does not start again.
async fn on_disk<T: Send + 'static>(
    database: &Arc<Database>,
    work: impl FnOnce(&Arc<Database>) -> Result<T> + Send + 'static,
) -> std::io::Result<T> {
    let database = database.clone();
    crate::error::blocking(move || database.quarantine.watch(work(&database))).await.map_err(std::io::Error::other)
}
