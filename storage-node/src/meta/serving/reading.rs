//! Reads of files on the leader, which must not miss what another client has deferred.

use std::sync::Arc;

use weft_core::proto::{Inode, Leased};
use weft_core::ticket::Operation;
use weft_core::{Code, Failure, Result};

use super::leases::{Moment, Reach};
use super::{Context, Leadership};
use crate::error;
use crate::meta::caller::Caller;
use crate::meta::probe::Probe;

/// Each surrender bars its session from delegations for a while, so more tries than this would take a crowd.
const MAX_TRIES: usize = 16;

/// Who looks at a volume.
#[derive(Clone)]
pub struct Visitor {
    pub caller: Caller,
    pub volume: String,
    pub need: Operation,
    /// Zero if it wants no leases.
    pub session: u64,
    pub wants_delegations: bool,
    pub deferred: bool,
}

/// Grants leases on what was read after a moment.
pub struct Lessor<'a> {
    pub leadership: &'a Leadership,
    pub session: u64,
    pub volume: u64,
    pub moment: Moment,
    pub delegations: bool,
}

impl Lessor<'_> {
    pub fn lease(&self, inode: Option<Inode>) -> Leased {
        let (leases, Some(number)) = (&self.leadership.leases, inode.as_ref().map(|inode| inode.number)) else {
            return Leased::default();
        };
        let lease = leases.grant(self.session, self.volume, number, self.moment);
        Leased {
            inode,
            lease,
            delegated: lease != 0 && self.delegations && leases.delegate(self.session, self.volume, number),
        }
    }
}

impl Context {
    /// Runs `read` until no other session's delegation was in its way. The lead must be confirmed for a true read.
    pub async fn visit<T: Send + 'static>(
        &self,
        visitor: Visitor,
        read: impl Fn(&Probe, &Lessor) -> error::Result<T> + Send + Sync + 'static,
    ) -> Result<T> {
        let (leases, shared) = (&self.leadership.leases, Arc::new((visitor, read, self.leadership.clone())));
        for _ in 0..MAX_TRIES {
            let (moment, shared) = (leases.now(), shared.clone());
            let attempt = self.node.probe(move |view| {
                let (Visitor { caller, volume: name, need, session, wants_delegations, deferred }, read, leadership) =
                    &*shared;
                let volume = caller.volume(view, name, *need)?.id;
                let record = if *session == 0 { None } else { caller.session(view, *session)? };
                // A new leader expects a session's delegations in that session's volume alone.
                let delegations = *wants_delegations
                    && record.is_some_and(|it| it.volume == *name)
                    && leadership.has_room()
                    && caller.volume(view, name, Operation::Write).is_ok();
                let found = read(view, &Lessor { leadership, session: *session, volume, moment, delegations });
                Ok((found, Reach { session: *session, volume, inodes: view.inodes(), deferred: *deferred }))
            });
            let (found, reach) = attempt.await?;
            if leases.outlast_delegations(&reach, moment).await {
                return Ok(found?);
            }
            // The delegate may have committed under another leader.
            self.node.confirm_lead().await?;
            if self.node.metrics().current_term != leases.term {
                return Err(Code::NotLeader.into());
            }
        }
        Err(Failure::unavailable("other clients keep taking delegations on these files"))
    }
}
