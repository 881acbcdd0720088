//! A client's mutation on its way through the leader: recall, commit, and new leases for its author.

use std::sync::Arc;

use weft_core::proto::command::{Kind, Recalled};
use weft_core::proto::{self, Command, Leased, Mutation, MutationReply, PREVIOUS_INODE, Reply, operation};
use weft_core::ticket::Operation;
use weft_core::{Code, Failure, Result};

use super::Context;
use super::leases::Reach;
use super::reading::{Lessor, Visitor};
use crate::meta::caller::Caller;
use crate::meta::probe::Probe;
use crate::meta::state::{self, Txn, View, keys, query};

/// What a mutation would do to the state as it is.
struct Rehearsal {
    volume: u64,
    /// The inodes that it changes and that somebody may have a lease on.
    inodes: Vec<u64>,
    caching: bool,
    delegations: bool,
}

/// The file, if the operations do nothing but write to one. Then nothing else can change.
fn written_file(operations: &[proto::Operation]) -> Option<u64> {
    let target = |operation: &proto::Operation| match &operation.kind {
        Some(operation::Kind::Write(write)) if write.inode != PREVIOUS_INODE => Some(write.inode),
        _ => None,
    };
    target(operations.first()?).filter(|&first| operations.iter().all(|other| target(other) == Some(first)))
}

fn rehearse(view: &Probe, visitor: &Visitor, command: &Command) -> crate::error::Result<Rehearsal> {
    let volume = query::volume(view, &visitor.volume)?;
    let caching = visitor.caller.session(view, visitor.session)?.is_some_and(|session| session.caching);
    let Some(Kind::Mutate(Mutation { operations, .. })) = &command.kind else { return Err(Code::Internal.into()) };
    if !state::are_brief([command]) {
        view.insist_on_blocking()?;
    }
    let mut inodes = match written_file(operations) {
        // It is read all the same, so that a delegation on it is noticed.
        Some(inode) => view.get(&keys::inodes(volume.id).with(inode)).map(|_| vec![inode])?,
        None => state::apply(&mut Txn::new(view), command)?.changed,
    };
    inodes.retain(|&inode| inode <= volume.last_inode);
    Ok(Rehearsal { volume: volume.id, inodes, caching, delegations: false })
}

impl Context {
    /// Must run to its end, as the inodes may not be leased again while the command can still apply.
    pub async fn mutate(&self, caller: Caller, mutation: Mutation) -> Result<MutationReply> {
        let (session, deferred, leases) = (mutation.session, mutation.deferred, &self.leadership.leases);
        let is_lock = |kind: &_| matches!(kind, Some(operation::Kind::SetLock(_) | operation::Kind::CancelLock(_)));
        let has_locks = mutation.operations.iter().any(|operation| is_lock(&operation.kind));
        let (volume, need) = (mutation.volume.clone(), Caller::need_of(&mutation.operations));
        let visitor =
            Visitor { caller, volume, need, session, wants_delegations: mutation.wants_delegations, deferred };
        let mut command = self.node.command(Kind::Mutate(mutation));
        if !state::is_known(&command) {
            return Err(Failure::invalid("unknown operation"));
        }

        // The state machine refuses the real thing if it changes more than the rehearsal did.
        let (moment, rehearsal) = (leases.now(), self.rehearse(visitor, command.clone()).await?);
        let (volume, inodes) = (rehearsal.volume, rehearsal.inodes.clone());
        let change = leases.recall(session, volume, &inodes).await;
        let reach = Reach { session, volume, inodes, deferred };
        if !reach.inodes.is_empty() {
            // One may have been granted between the rehearsal and the recall.
            leases.outlast_delegations(&reach, moment).await;
        }
        command.recalled = Some(Recalled { term: leases.term, inodes: reach.inodes });
        let reply = self.node.commit(command).await?;
        drop(change);
        if has_locks {
            self.leadership.locks_changed.notify_waiters();
        }

        let (changed, deleted) = match rehearsal.caching && !reply.changed.is_empty() {
            true => self.describe(session, rehearsal, reply.clone()).await?,
            false => Default::default(),
        };
        let Reply { inode, queued, reserved_inode, .. } = reply;
        Ok(MutationReply { inode, changed, deleted, queued, reserved_inode, time_ns: weft_core::now_ns() })
    }

    async fn rehearse(&self, visitor: Visitor, command: Command) -> Result<Rehearsal> {
        // Holds and locks change no inode, and a client needs them on its way to a surrender.
        if visitor.need == Operation::Read {
            let unhindered = self.node.probe(move |view| {
                visitor.caller.volume(view, &visitor.volume, visitor.need)?;
                rehearse(view, &visitor, &command)
            });
            return unhindered.await;
        }
        let author = visitor.clone();
        self.visit(visitor, move |view, lessor| {
            Ok(Rehearsal { delegations: lessor.delegations, ..rehearse(view, &author, &command)? })
        })
        .await
    }

    /// The inodes that a mutation changed, as they are now, and those that are gone.
    async fn describe(&self, session: u64, rehearsal: Rehearsal, reply: Reply) -> Result<(Vec<Leased>, Vec<u64>)> {
        let (leadership, Rehearsal { volume, delegations, .. }) = (Arc::clone(&self.leadership), rehearsal);
        let moment = leadership.leases.now();
        let describe = self.node.probe(move |view| {
            let (lessor, mut changed, mut deleted) =
                (Lessor { leadership: &leadership, session, volume, moment, delegations }, Vec::new(), Vec::new());
            for &number in &reply.changed {
                match view.get(&keys::inodes(volume).with(number))? {
                    None => deleted.push(number),
                    // The author knows a directory's names only as its own mutation left them.
                    Some(inode) if inode.version <= reply.number => changed.push(lessor.lease(Some(inode))),
                    inode => changed.push(Leased { inode, ..Leased::default() }),
                }
            }
            Ok((changed, deleted))
        });
        describe.await
    }
}
