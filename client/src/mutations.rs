//! Sends mutations under the client's [session](crate::session), and pins inodes in it.

use std::sync::atomic::{AtomicU32, Ordering};
use std::sync::{Arc, Weak};

use weft_core::proto::operation::Kind;
use weft_core::proto::{Inode, Mutation, MutationReply, Operation};
use weft_core::{Code, Result};

use crate::Client;
use crate::session::{Session, Turn};

/// Keeps an inode alive, with or without a name, until this is dropped.
pub(crate) struct Pinned {
    client: Client,
    session: Weak<Session>,
    pub inode: Inode,
}

impl Pinned {
    /// For when a mutation has already released the inode.
    pub fn forget(mut self) {
        self.session = Weak::new();
    }
}

impl Drop for Pinned {
    fn drop(&mut self) {
        if let (Some(session), Ok(runtime)) = (self.session.upgrade(), tokio::runtime::Handle::try_current()) {
            let (client, release) = (self.client.clone(), Kind::Release(self.inode.number));
            runtime.spawn(async move { client.insist(&session, release).await });
        }
    }
}

impl Client {
    /// Applies the operations all together or not at all, and returns the inode that the last one acted on.
    pub async fn mutate(&self, operations: &[Operation]) -> Result<Inode> {
        Ok(self.mutate_in_any_session(operations).await?.1.inode.unwrap_or_default())
    }

    /// Applies an operation that leaves its inode pinned by the session.
    pub(crate) async fn mutate_and_pin(&self, operation: Kind) -> Result<Pinned> {
        let client = self.clone();
        // It runs to its end, so that a pin whose caller has gone is released.
        let pin = async move {
            let (session, reply) = client.mutate_in_any_session(&[operation.into()]).await?;
            Ok(Pinned { client, session: Arc::downgrade(&session), inode: reply.inode.unwrap_or_default() })
        };
        tokio::spawn(pin).await?
    }

    pub(crate) async fn mutate_in_any_session(
        &self,
        operations: &[Operation],
    ) -> Result<(Arc<Session>, MutationReply)> {
        for _ in 0..2 {
            let session = self.session().await?;
            let sends = AtomicU32::new(0);
            let reply = self.send_mutation(&session.take_turn(), operations, &sends).await;
            match reply {
                Err(failure) if failure.code() == Code::SessionExpired => {
                    // An earlier send may have applied, and its reply went with the session.
                    if sends.into_inner() > 1 {
                        return Err(failure.context("the change may or may not have been made"));
                    }
                }
                result => return Ok((session, result?)),
            }
        }
        Err(Code::SessionExpired.into())
    }

    /// Fails rather than move to a new session, for what relies on this one's locks.
    pub(crate) async fn mutate_in(&self, session: &Session, operations: &[Operation]) -> Result<MutationReply> {
        self.send_mutation(&session.take_turn(), operations, &AtomicU32::new(0)).await
    }

    /// For giving something up: tries for as long as the session lasts.
    pub(crate) async fn insist(&self, session: &Session, operation: Kind) -> Result<()> {
        let (turn, operations) = (session.take_turn(), [operation.into()]);
        loop {
            match self.send_mutation(&turn, &operations, &AtomicU32::new(0)).await {
                Err(failure) if failure.is_transient() && !session.has_ended() => {}
                reply => return reply.map(drop),
            }
        }
    }

    async fn send_mutation(
        &self,
        turn: &Turn<'_>,
        operations: &[Operation],
        sends: &AtomicU32,
    ) -> Result<MutationReply> {
        let session = turn.session;
        let mutation = || {
            sends.fetch_add(1, Ordering::Relaxed);
            Mutation {
                session: session.id,
                sequence: turn.sequence,
                oldest_pending: turn.oldest_pending(),
                volume: self.volume(),
                operations: operations.to_vec(),
                ..Mutation::default()
            }
        };
        session.observe(self.shared.link.mutate(self.shared.timeout, mutation).await)
    }
}
