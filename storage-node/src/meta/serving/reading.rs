//! Reads of files on the leader, which must not miss what another client has deferred.

use std::sync::Arc;

use weft_core::ids::{SessionId, VolumeId};
use weft_core::proto::command::FreeSpace;
use weft_core::proto::{DirectoryPage, Inode, Leased, ReadDirectoryRequest};
use weft_core::ticket::Operation;
use weft_core::{Code, Failure, Result};

use super::leases::{Freshness, Moment, Reach};
use super::{Caller, Leader};
use crate::error;
use crate::meta::state::query;
use crate::meta::store::Probe;

/// What a try has looked at is not delegated again for a while, so more tries than this would take a crowd.
const MAX_TRIES: usize = 16;

/// Who looks at a volume.
#[derive(Clone)]
pub struct Visitor {
    pub caller: Caller,
    pub volume: String,
    pub need: Operation,
    /// Zero if it wants no leases.
    pub session: SessionId,
    pub wants_delegations: bool,
    pub deferred: bool,
}

/// Grants leases on what was read after a moment.
pub struct Lessor<'a> {
    pub leader: &'a Leader,
    pub session: SessionId,
    pub volume: VolumeId,
    pub moment: Moment,
    pub delegations: bool,
}

impl Lessor<'_> {
    pub fn lease(&self, view: &Probe, inode: Option<Inode>) -> error::Result<Leased> {
        let (leases, Some(number)) = (&self.leader.leases, inode.as_ref().map(Inode::id)) else {
            return Ok(Leased::default());
        };
        // No recall follows when a snapshot is made or deleted.
        if number.is_in_snapshots() {
            return Ok(Leased { inode, ..Leased::default() });
        }
        let lease = leases.grant(self.session, self.volume, number, self.moment);
        // The writer of a delegated file does not wait for others to refresh it.
        let delegated = lease != 0
            && self.delegations
            && query::pinners(view, self.volume, number, 2)?.iter().all(|holder| *holder == self.session)
            && leases.delegate(self.session, self.volume, number);
        Ok(Leased { inode, lease, delegated })
    }
}

impl Leader {
    /// A page of a directory, with leases.
    pub async fn list(self: &Arc<Self>, visitor: Visitor, request: ReadDirectoryRequest) -> Result<DirectoryPage> {
        let read = move |view: &Probe, lessor: &Lessor| {
            let (mut page, mut shared) = (query::read_directory(view, &request)?, Vec::new());
            let mut lease = |inode: Option<Inode>| -> error::Result<Leased> {
                let leased = lessor.lease(view, inode)?;
                shared.extend(leased.inode.iter().filter(|_| lessor.delegations && !leased.delegated).map(Inode::id));
                Ok(leased)
            };
            page.directory = page.directory.map(|directory| lease(directory.inode)).transpose()?;
            for entry in &mut page.entries {
                Leased { inode: entry.inode, lease: entry.lease, delegated: entry.delegated } =
                    lease(entry.inode.take())?;
            }
            Ok((page, lessor.volume, shared))
        };
        let (page, volume, shared) = self.visit(visitor.clone(), read.clone()).await?;
        match !shared.is_empty() && self.leases.clear_for(visitor.session, volume, shared).await {
            true => Ok(self.visit(visitor, read).await?.0),
            false => Ok(page),
        }
    }

    /// Runs `read` until no other session's delegation was in its way. The lead must be confirmed for a true read.
    pub async fn visit<T: Send + 'static>(
        self: &Arc<Self>,
        visitor: Visitor,
        read: impl Fn(&Probe, &Lessor) -> error::Result<T> + Send + Sync + 'static,
    ) -> Result<T> {
        let (leases, shared) = (&self.leases, Arc::new((visitor, read, self.clone())));
        for _ in 0..MAX_TRIES {
            let (moment, shared) = (leases.now(), shared.clone());
            let attempt = self.node.probe(move |view| {
                let (Visitor { caller, volume: name, need, session, wants_delegations, deferred }, read, leader) =
                    &*shared;
                let record = caller.volume(view, name, *need)?;
                let own = if session.0 == 0 { None } else { caller.session(view, *session)? };
                // A session's leases are all in its own volume, so that no other volume ever waits for it.
                let (volume, lessee) =
                    (record.id(), if own.is_some_and(|it| it.volume == *name) { *session } else { SessionId(0) });
                // What is deferred must not be refused later.
                let delegations = *wants_delegations
                    && leader.cluster.metadata_use(view, &record)?.free_space() == FreeSpace::Plenty
                    && caller.volume(view, name, Operation::Write).is_ok();
                let found = read(view, &Lessor { leader, session: lessee, volume, moment, delegations });
                Ok((found, Reach { session: *session, volume, inodes: view.inodes(), deferred: *deferred }))
            });
            let (found, reach) = attempt.await?;
            let freshness = leases.outlast_delegations(&reach, moment).await;
            if freshness != Freshness::Current {
                // The delegate may have deferred or committed more under another leader.
                self.node.confirm_lead().await?;
                if self.node.metrics().current_term != leases.term {
                    return Err(Code::NotLeader.into());
                }
            }
            if freshness != Freshness::Outdated {
                return Ok(found?);
            }
        }
        Err(Failure::unavailable("other clients keep taking delegations on these files"))
    }
}
