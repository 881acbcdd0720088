//! A client's mutation on its way through the leader: recall, commit, and new leases for its author.
//!
//! Which inodes a mutation changes shows only when it is applied, but their leases must be recalled before that. So the
//! leader first rehearses it on a transaction that it drops, and recalls what that changed. The command lists those
//! inodes, and the state machine refuses it if it turns out to change more.

use std::sync::Arc;

use weft_core::ids::{InodeId, SessionId, VolumeId};
use weft_core::proto::command::{FreeSpace, Kind, Recalled};
use weft_core::proto::{self, Command, Leased, Mutation, MutationReply, PREVIOUS_INODE, Reply, operation};
use weft_core::ticket::Operation;
use weft_core::{Code, Result};

use super::leases::Reach;
use super::{Caller, Leader, Lessor, Visitor};
use crate::error;
use crate::meta::cluster::placement;
use crate::meta::cluster::space::MetadataUse;
use crate::meta::state::{self, Txn, query};
use crate::meta::store::Probe;

/// What a mutation would do to the state as it is.
struct Rehearsal {
    volume: VolumeId,
    metadata: MetadataUse,
    borrowable: u64,
    /// The inodes that it changes and that somebody may have a lease on.
    inodes: Vec<InodeId>,
    caching: bool,
    delegations: bool,
    /// If the mutation asks for a grant: the pool, and what that has for all mounts together.
    grantable: Option<(String, u64)>,
}

/// The file, if the operations do nothing but write to one. Then nothing else can change.
fn written_file(operations: &[proto::Operation]) -> Option<InodeId> {
    let target = |operation: &proto::Operation| match &operation.kind {
        Some(operation::Kind::Write(write)) if write.inode != PREVIOUS_INODE => Some(InodeId(write.inode)),
        _ => None,
    };
    target(operations.first()?).filter(|&first| operations.iter().all(|other| target(other) == Some(first)))
}

impl Leader {
    /// Must run to its end, as the inodes may not be leased again while the command can still apply.
    pub async fn mutate(self: &Arc<Self>, caller: Caller, mutation: Mutation) -> Result<MutationReply> {
        let (session, deferred, leases) = (SessionId(mutation.session), mutation.deferred, &self.leases);
        let is_lock = |kind: &_| matches!(kind, Some(operation::Kind::SetLock(_) | operation::Kind::CancelLock(_)));
        let has_locks = mutation.operations.iter().any(|operation| is_lock(&operation.kind));
        let kinds = || mutation.operations.iter().filter_map(|operation| operation.kind.as_ref());
        let names = Vec::from_iter(kinds().flat_map(operation::Kind::places).cloned());
        let changes_bytes = kinds().any(operation::Kind::changes_bytes);
        let holding = mutation.grant.as_ref().map_or(0, |grant| grant.holding);
        let asks_for_grant = mutation.grant.as_ref().is_some_and(|grant| grant.pool.is_some());
        let need = if asks_for_grant { Operation::Write } else { Caller::need_of(&mutation.operations) };
        let volume = mutation.volume.clone();
        let visitor =
            Visitor { caller, volume, need, session, wants_delegations: mutation.wants_delegations, deferred };
        let command =
            Command { time_ns: weft_core::now_ns(), kind: Some(Kind::Mutate(mutation)), ..Command::default() };

        // The state machine refuses the real thing if it changes more than the rehearsal did.
        let (moment, rehearsal) = (leases.now(), self.rehearse(visitor, command.clone()).await?);
        let (volume, inodes, free_space) =
            (rehearsal.volume, rehearsal.inodes.clone(), rehearsal.metadata.free_space());
        if free_space != FreeSpace::Plenty {
            leases.end_delegations(session);
        }
        let pool = rehearsal.grantable.clone();
        let (grantable, idle) =
            pool.as_ref().map_or((0, None), |(pool, total)| self.grants.share(pool, session, *total));
        idle.into_iter().for_each(|idle| leases.reclaim_grant(idle));
        let change = leases.recall(session, volume, &inodes, &names).await;
        let reach = Reach { session, volume, inodes, deferred };
        if !reach.inodes.is_empty() {
            // One may have been granted between the rehearsal and the recall.
            leases.outlast_delegations(&reach, moment).await;
        }
        let recalled = Some(Recalled { term: leases.term, inodes: reach.inodes.iter().map(|inode| inode.0).collect() });
        let borrowable = rehearsal.borrowable;
        let command = Command { free_space: free_space.into(), recalled, grantable, borrowable, ..command };
        let reply = self.node.commit(command).await.map_err(|failure| {
            if failure.short_of_space {
                leases.reclaim_grants(volume);
            }
            match (failure.code(), free_space, rehearsal.metadata.limit) {
                (Code::NoSpace, FreeSpace::None, limit @ 1..) => {
                    failure.context(format!("the volume may have {} of metadata", weft_core::units::size(limit)))
                }
                _ => failure,
            }
        })?;
        drop(change);
        if has_locks {
            self.locks_changed.notify_waiters();
        }

        if let Some((pool, _)) = pool {
            self.grants.note(pool, session, holding.saturating_add(reply.granted));
        }
        if changes_bytes {
            self.refresh_pinners(session, volume, reply.changed.clone(), deferred).await?;
        }

        if rehearsal.delegations {
            leases.share_alike(volume, &reply.changed);
        }
        let (changed, deleted) = match rehearsal.caching && !reply.changed.is_empty() {
            true => self.describe(session, &rehearsal, reply.clone()).await?,
            false => Default::default(),
        };
        let Reply { inode, queued, reserved_inode, granted, owner_is_free, .. } = reply;
        Ok(MutationReply {
            inode,
            changed,
            deleted,
            queued,
            reserved_inode,
            granted,
            owner_is_free,
            time_ns: weft_core::now_ns(),
        })
    }

    async fn refresh_pinners(
        &self,
        author: SessionId,
        volume: VolumeId,
        inodes: Vec<u64>,
        deferred: bool,
    ) -> Result<()> {
        let pinners = self.node.probe(move |view| {
            let mut files = Vec::new();
            for inode in inodes.iter().copied().map(InodeId) {
                let others = query::pinners(view, volume, inode, usize::MAX)?.into_iter().filter(|it| *it != author);
                files.extend(others.map(|pinner| (pinner, inode)));
            }
            Ok(files)
        });
        let pinners = pinners.await?;
        let refreshed = self.leases.refresh(&pinners);
        // A pinner reads the file as it refreshes, which would wait for the surrender that this mutation is part of.
        if !deferred {
            refreshed.await;
        }
        Ok(())
    }

    async fn rehearse(self: &Arc<Self>, visitor: Visitor, command: Command) -> Result<Rehearsal> {
        // Pins and locks change no inode, and a client needs them on its way to a surrender.
        if visitor.need == Operation::Read {
            let leader = self.clone();
            let unhindered = self.node.probe(move |view| {
                visitor.caller.volume(view, &visitor.volume, visitor.need)?;
                leader.rehearse_on(view, &visitor, &command)
            });
            return unhindered.await;
        }
        let author = visitor.clone();
        self.visit(visitor, move |view, lessor| {
            Ok(Rehearsal { delegations: lessor.delegations, ..lessor.leader.rehearse_on(view, &author, &command)? })
        })
        .await
    }

    fn rehearse_on(&self, view: &Probe, visitor: &Visitor, command: &Command) -> error::Result<Rehearsal> {
        let volume = query::volume(view, &visitor.volume)?;
        let (session, metadata) =
            (visitor.caller.session(view, visitor.session)?, self.cluster.metadata_use(view, &volume)?);
        let caching = session.is_some_and(|session| session.caching && session.volume == volume.name);
        let Some(Kind::Mutate(Mutation { operations, grant, .. })) = &command.kind else {
            return Err(Code::Internal.into());
        };
        if !state::are_brief([command]) {
            view.insist_on_blocking()?;
        }
        let mut inodes = match written_file(operations) {
            // It is read all the same, so that a delegation on it is noticed.
            Some(inode) => query::find_inode(view, volume.id(), inode).map(|_| vec![inode])?,
            // With all the space there is, since that changes the most.
            None => state::apply(&mut Txn::new(view), command)?.changed.into_iter().map(InodeId).collect(),
        };
        inodes.retain(|inode| inode.0 <= volume.last_inode);
        let mut grantable = None;
        if let Some(pool) = grant.as_ref().and_then(|grant| grant.pool.as_ref())
            && let Ok(pool) = query::pool_or_default(view, pool)
        {
            let total = placement::grantable_bytes(&self.cluster, &pool, &query::servers(view)?);
            grantable = Some((pool.name, total));
        }
        let borrowable =
            if metadata.free_space() == FreeSpace::None { self.cluster.borrowable_bytes(view)? } else { 0 };
        Ok(Rehearsal { volume: volume.id(), metadata, borrowable, inodes, caching, delegations: false, grantable })
    }

    /// The inodes that a mutation changed, as they are now, and those that are gone.
    async fn describe(
        self: &Arc<Self>,
        session: SessionId,
        rehearsal: &Rehearsal,
        reply: Reply,
    ) -> Result<(Vec<Leased>, Vec<u64>)> {
        let (leader, moment, &Rehearsal { volume, delegations, .. }) = (self.clone(), self.leases.now(), rehearsal);
        let describe = self.node.probe(move |view| {
            let (lessor, mut changed, mut deleted) =
                (Lessor { leader: &leader, session, volume, moment, delegations }, Vec::new(), Vec::new());
            for &number in &reply.changed {
                match query::find_inode(view, volume, InodeId(number))? {
                    None => deleted.push(number),
                    // The author knows a directory's names only as its own mutation left them.
                    Some(inode) if inode.version <= reply.number => changed.push(lessor.lease(view, Some(inode))?),
                    inode => changed.push(Leased { inode, ..Leased::default() }),
                }
            }
            Ok((changed, deleted))
        });
        describe.await
    }
}
