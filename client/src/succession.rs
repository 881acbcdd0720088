//! For a process that takes over from one that died: finding out which of its last changes were made.

use std::sync::Arc;

use weft_core::proto::{Mutation, Operation, SessionReport, SurrenderRequest};
use weft_core::{Code, Result};

use crate::Client;

/// Above every sequence number that a client uses itself.
const FIRST_REPLAYED: u64 = 1 << 62;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct MutationId {
    pub session: u64,
    pub sequence: u64,
}

/// What another process needs to carry on in a session.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ResumePoint {
    pub session: u64,
    /// Above every number that the last process used.
    pub sequence: u64,
    pub restored_at: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fate {
    /// It may or may not have been applied.
    Sent(MutationId),
    /// With the inode that it acted on.
    Applied(u64),
    NotApplied,
}

/// Is told of a mutation before it is sent, and of its end while the leader still remembers that.
pub type Witness = Arc<dyn Fn(Fate) + Send + Sync>;

tokio::task_local! {
    pub(crate) static WITNESS: Option<Witness>;
}

pub(crate) fn tell_witness(fate: Fate) {
    let _ = WITNESS.try_with(|witness| witness.iter().for_each(|witness| witness(fate)));
}

impl Client {
    /// If the mutation has not been applied, it never will be. It stays `Sent` if its session has expired.
    pub async fn settle(&self, id: MutationId) -> Result<Fate> {
        // An empty mutation gets the stored reply of its number, or else uses that number up.
        let probe =
            Mutation { session: id.session, sequence: id.sequence, volume: self.volume(), ..Default::default() };
        match self.ask(probe, |mut meta, probe| async move { meta.mutate(probe).await }).await {
            Ok(reply) => {
                Ok(reply.inode.filter(|it| it.number != 0).map_or(Fate::NotApplied, |it| Fate::Applied(it.number)))
            }
            Err(failure) if failure.is_transient() || failure.code() == Code::Denied => Err(failure),
            Err(failure) if matches!(failure.code(), Code::SessionExpired | Code::Conflict | Code::Internal) => {
                Ok(Fate::Sent(id))
            }
            Err(_) => Ok(Fate::NotApplied),
        }
    }

    /// Commits a change that a session deferred, unless that has happened or somebody has changed its file since.
    /// Says whether it did. Changes must come in order, and their session remembers no fate after this.
    pub async fn replay(&self, session: u64, position: u64, operations: Vec<Operation>) -> Result<bool> {
        let sequence = FIRST_REPLAYED + position;
        let (volume, oldest_pending) = (self.volume(), sequence);
        let mutation = Mutation {
            session,
            sequence,
            oldest_pending,
            volume,
            operations,
            wants_delegations: false,
            deferred: true,
        };
        match self.ask(mutation, |mut meta, mutation| async move { meta.mutate(mutation).await }).await {
            Err(failure) if failure.is_transient() => Err(failure),
            reply => Ok(reply.is_ok()),
        }
    }

    /// Gives up the delegations of a session whose process is gone, once all that it deferred has been replayed.
    pub async fn abandon_delegations(&self, session: u64) -> Result<()> {
        let request = SurrenderRequest { session, abandoned: true, ..SurrenderRequest::default() };
        self.ask(request, |mut meta, request| async move { meta.surrender(request).await }).await.map(drop)
    }

    /// Ends a session whose process is gone, so that nobody waits for its leases and locks.
    pub async fn end_session(&self, id: u64) -> Result<()> {
        let report = SessionReport { id, traffic: None };
        self.ask(report, |mut meta, report| async move { meta.close_session(report).await }).await.map(drop)
    }
}
