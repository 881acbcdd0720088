//! One metadata member: how its services and duties read and change the state.

use std::sync::Arc;

use openraft::async_runtime::WatchReceiver;
use openraft::{RaftMetrics, ReadPolicy};
use parking_lot::Mutex;
use weft_core::net::DataServers;
use weft_core::proto::command::{Kind, Room};
use weft_core::proto::{Command, Member, Reply};
use weft_core::{Code, Failure, Result};

use super::ages::Ages;
use super::database::Database;
use super::frozen::Frozen;
use super::leader::Leadership;
use super::probe::Probe;
use super::raft::{ELECTION_TIMEOUT_MAX_MS, Peers, Raft, Types};
use super::state::{View, keys};
use crate::error::{self, blocking};

pub struct Node {
    pub name: String,
    /// The machine that it runs on. Empty if that is not known.
    pub host_node: String,
    pub capacity_bytes: u64,
    pub ticket_seconds: u64,
    pub raft: Raft,
    pub database: Arc<Database>,
    pub peers: Arc<Peers>,
    pub ages: Arc<Ages>,
    pub data_servers: DataServers,
    /// Set while this member leads and has caught up.
    pub leadership: Mutex<Option<Arc<Leadership>>>,
    pub left_for_deafness: Mutex<Option<tokio::time::Instant>>,
}

/// Whatever kept Raft from answering, the caller's remedy is to find the leader again.
pub fn not_leader(error: impl std::fmt::Display) -> Failure {
    tracing::debug!(%error, "Raft refused a request");
    Code::NotLeader.into()
}

impl Node {
    pub fn metrics(&self) -> RaftMetrics<Types> {
        self.raft.metrics().borrow_watched().clone()
    }

    /// The members, with their ids and their current addresses.
    pub fn members(&self, metrics: &RaftMetrics<Types>) -> Vec<Member> {
        let member =
            |(&id, known): (_, &Member)| Member { id, address: self.peers.address(known).into(), ..known.clone() };
        metrics.membership_config.nodes().map(member).collect()
    }

    /// Whether it has never been part of a Raft group.
    pub async fn is_blank(&self) -> Result<bool> {
        // Asked of Raft itself, since its metrics are empty for a moment after a start.
        let has_log = self.raft.with_raft_state(|state| state.membership_state.effective().log_id().is_some());
        let has_log = has_log.await.map_err(|error| Failure::unavailable(error.to_string()))?;
        Ok(!has_log && self.read_local(|view| view.get(&keys::cluster())).await?.is_none())
    }

    pub fn leadership(&self) -> Result<Arc<Leadership>> {
        self.leadership.lock().clone().ok_or_else(|| Code::NotLeader.into())
    }

    /// Whether a quorum has confirmed this member's lead too lately for there to be another leader.
    pub fn leads(&self, metrics: &RaftMetrics<Types>) -> bool {
        let confirmed = metrics.last_quorum_acked.is_some_and(|acked| {
            openraft::Instant::elapsed(&*acked).as_millis() < (2 * ELECTION_TIMEOUT_MAX_MS).into()
        });
        let alone = metrics.membership_config.voter_ids().eq([metrics.id]);
        metrics.state.is_leader() && (confirmed || alone) && self.leadership.lock().is_some()
    }

    /// The most that the state machine may hold. RocksDB needs the rest for the log, old versions and compaction.
    pub fn metadata_limit(&self) -> u64 {
        self.capacity_bytes / 4
    }

    pub fn command(&self, kind: Kind) -> Command {
        let room = self.leadership().map_or(Room::Plenty, |leadership| leadership.room());
        Command { time_ns: weft_core::now_ns(), room: room.into(), recalled: None, kind: Some(kind) }
    }

    pub async fn propose(&self, kind: Kind) -> Result<Reply> {
        self.commit(self.command(kind)).await
    }

    /// Commits and applies a command. A refusal by the state machine is the error.
    pub async fn commit(&self, command: Command) -> Result<Reply> {
        let started = std::time::Instant::now();
        let mut reply = self.raft.client_write(command).await.map_err(not_leader)?.data;
        weft_core::metrics::COMMIT_DURATION.observe([], started);
        reply.failure.take().map_or(Ok(reply), Err)
    }

    /// A linearizable read.
    pub async fn read<T: Send + 'static>(
        &self,
        read: impl FnOnce(&Frozen) -> error::Result<T> + Send + 'static,
    ) -> Result<T> {
        self.confirm_lead().await?;
        self.read_local(read).await
    }

    /// Local reads after this see every change that was acknowledged before it.
    pub async fn confirm_lead(&self) -> Result<()> {
        self.raft.ensure_linearizable(ReadPolicy::ReadIndex).await.map(drop).map_err(not_leader)
    }

    /// Like `read_local`, but first tries in memory, which saves waking two threads. So `read` may run twice.
    pub async fn probe<T: Send + 'static>(
        &self,
        read: impl Fn(&Probe) -> error::Result<T> + Send + 'static,
    ) -> Result<T> {
        {
            let view = self.database.freeze();
            let probe = Probe::in_memory(&view);
            let result = read(&probe);
            if !probe.gave_up() {
                return Ok(result?);
            }
        }
        self.read_local(move |view| read(&Probe::blocking(view))).await
    }

    /// A read of committed state that may be out of date.
    pub async fn read_local<T: Send + 'static>(
        &self,
        read: impl FnOnce(&Frozen) -> error::Result<T> + Send + 'static,
    ) -> Result<T> {
        let database = self.database.clone();
        Ok(blocking(move || read(&database.freeze())).await?)
    }
}
