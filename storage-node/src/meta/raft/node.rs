//! One metadata member: how its services and duties read and change the state.

use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;
use openraft::async_runtime::WatchReceiver;
use openraft::{RaftMetrics, ReadPolicy};
use weft_core::net::DataServers;
use weft_core::proto::admin_client::AdminClient;
use weft_core::proto::command::Kind;
use weft_core::proto::{Command, Empty, Identity, Member, Reply};
use weft_core::{Code, Failure, Result};

use super::checkpoints::Checkpoints;
use super::{ELECTION_TIMEOUT_MAX_MS, Peers, Raft, Types};
use crate::error::{self, blocking};
use crate::meta::state::query;
use crate::meta::store::{Database, Frozen, Probe};

const IDENTIFY_TIMEOUT: Duration = Duration::from_millis(1500);

pub struct Node {
    pub name: String,
    /// The machine that it runs on. Empty if that is not known.
    pub host_node: String,
    pub capacity_bytes: u64,
    pub ticket_seconds: u64,
    pub raft: Raft,
    pub database: Arc<Database>,
    pub peers: Arc<Peers>,
    pub data_servers: DataServers,
    pub checkpoints: Arc<Checkpoints>,
    pub taking_backup: tokio::sync::Mutex<()>,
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
        Ok(!has_log && self.read_local(query::find_cluster).await?.is_none())
    }

    /// The term and the index of its last entry. Zero without one.
    pub async fn end_of_log(&self) -> Result<(u64, u64)> {
        let last = self.raft.with_raft_state(|state| state.log_ids.last().copied()).await;
        let last = last.map_err(|error| Failure::unavailable(error.to_string()))?;
        Ok(last.map_or((0, 0), |id| (id.leader_id.term, id.index)))
    }

    /// Each member, with its identity if that very member answers promptly.
    pub async fn identify_members(&self) -> Vec<(Member, Option<Identity>)> {
        let identify = async |member: Member| {
            let ask = async { AdminClient::new(self.peers.channel(&member).ok()?).identify(Empty {}).await.ok() };
            let identity = tokio::time::timeout(IDENTIFY_TIMEOUT, ask).await.ok().flatten();
            let identity = identity.map(tonic::Response::into_inner).filter(|identity| identity.id == member.id);
            (member, identity)
        };
        join_all(self.members(&self.metrics()).into_iter().map(identify)).await
    }

    /// Whether a quorum has confirmed this member's lead too lately for there to be another leader.
    pub fn leads(&self, metrics: &RaftMetrics<Types>) -> bool {
        let confirmed = metrics.last_quorum_acked.is_some_and(|acked| {
            openraft::Instant::elapsed(&*acked).as_millis() < (2 * ELECTION_TIMEOUT_MAX_MS).into()
        });
        let alone = metrics.membership_config.voter_ids().eq([metrics.id]);
        metrics.state.is_leader() && (confirmed || alone)
    }

    pub async fn propose(&self, kind: Kind) -> Result<Reply> {
        self.commit(Command { time_ns: weft_core::now_ns(), kind: Some(kind), ..Command::default() }).await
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

    /// Like `confirm_lead`, for a caller that arrived at `since`. Raft's heartbeats may have done it already.
    pub async fn confirm_lead_since(&self, since: tokio::time::Instant) -> Result<()> {
        let acked = self.raft.metrics().borrow_watched().last_quorum_acked;
        let is_confirmed = acked.is_some_and(|acked| since.elapsed() > openraft::Instant::elapsed(&*acked));
        if is_confirmed { Ok(()) } else { self.confirm_lead().await }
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
