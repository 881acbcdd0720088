//! A client's mutation on its way through the leader: recall, commit, and new leases for its author.

use weft_core::Result;
use weft_core::proto::command::{Kind, Recalled};
use weft_core::proto::{Leased, Mutation, MutationReply, operation};

use super::Context;
use crate::meta::caller::Caller;
use crate::meta::state::{self, Txn, View, keys};

impl Context {
    /// Must run to its end, as the inodes may not be leased again while the command can still apply.
    pub async fn mutate(&self, caller: Caller, mutation: Mutation) -> Result<MutationReply> {
        let (session, leases) = (mutation.session, &self.leadership.leases);
        let is_lock = |kind: &_| matches!(kind, Some(operation::Kind::SetLock(_) | operation::Kind::CancelLock(_)));
        let has_locks = mutation.operations.iter().any(|operation| is_lock(&operation.kind));
        let (name, need) = (mutation.volume.clone(), Caller::need_of(&mutation.operations));
        let mut command = self.node.command(Kind::Mutate(mutation));

        // A rehearsal finds what would change. The state machine refuses the real thing if it changes more.
        let rehearsed = command.clone();
        let rehearsal = self.node.read_local(move |view| {
            let volume = caller.volume(view, &name, need)?;
            let caching = caller.session(view, session)?.is_some_and(|session| session.caching);
            let mut inodes = state::apply(&mut Txn::new(view), &rehearsed)?.changed;
            inodes.retain(|&inode| inode <= volume.last_inode);
            Ok((volume.id, inodes, caching))
        });
        let (volume, inodes, caching) = rehearsal.await?;
        let change = leases.recall(session, volume, &inodes).await;
        command.recalled = Some(Recalled { term: leases.term, inodes });
        let reply = self.node.commit(command).await?;
        drop(change);
        if has_locks {
            self.leadership.locks_changed.notify_waiters();
        }

        let mut answer = MutationReply { inode: reply.inode, queued: reply.queued, ..MutationReply::default() };
        if !caching || reply.changed.is_empty() {
            return Ok(answer);
        }
        let (leadership, moment) = (self.leadership.clone(), leases.now());
        let describe = self.node.read_local(move |view| {
            for number in reply.changed {
                match view.get(&keys::inodes(volume).with(number))? {
                    None => answer.deleted.push(number),
                    Some(inode) => {
                        // The author knows a directory's names only as its own mutation left them.
                        let is_own = inode.version <= reply.number;
                        let lease = if is_own { leadership.leases.grant(session, volume, number, moment) } else { 0 };
                        answer.changed.push(Leased { inode: Some(inode), lease });
                    }
                }
            }
            Ok(answer)
        });
        describe.await
    }
}
