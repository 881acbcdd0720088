//! Who on this mount has a lock, or is asking for one. The locks themselves are in the metadata.

use weft_core::proto::lock::Mode;
use weft_core::proto::operation::Kind;
use weft_core::proto::{CancelLock, Lock, MutationReply, SetLock};
use weft_core::{Code, Failure, Result};

use super::Engine;
use super::queue::{Answer, Call};
use crate::cached::intents::{self, Intent, Receipt};

/// An owner, and whether its lock is of the flock(2) kind.
pub type OwnerId = (u64, bool);

#[derive(Default)]
pub struct LockOwner {
    /// Through which it last asked. The locks of flock(2) and of open file descriptions end with that.
    pub handle: u64,
    pub may_hold: bool,
    pub requests: usize,
    /// The leader may still have its cover.
    pub is_uncovering: bool,
    pub intent: Receipt,
}

pub fn fenced() -> Failure {
    Failure::new(Code::SessionExpired, "the mount has lost a lock or was restored while the file was open")
}

impl Engine {
    /// Whether reading through the handle relies on a lock. Fails if that was lost.
    pub fn relies_on_locks(&self, handle: u64) -> Result<bool> {
        let Ok(intents::Handle { inode, lost_locks, .. }) = self.handle(handle) else { return Ok(false) };
        if lost_locks { Err(fenced()) } else { Ok(self.files.get(&inode).is_some_and(|file| file.has_locks())) }
    }

    pub(super) fn has_handle(&self, inode: u64, chosen: impl Fn(&intents::Handle) -> bool) -> bool {
        let mut handles = self.files.get(&inode).into_iter().flat_map(|file| &file.handles);
        handles.any(|number| chosen(&self.handles[number].state))
    }

    /// The kernel writes pages back through any one handle, whichever program has stored into them.
    pub fn check_mappings(&self, inode: u64) -> Result<()> {
        if self.has_handle(inode, |it| it.fenced && it.readable && it.writable) { Err(fenced()) } else { Ok(()) }
    }

    /// Asks for a lock, or gives one up. It must be followed by [`Engine::lock_ended`].
    pub fn lock(&mut self, handle: u64, lock: Lock) -> Result<(u64, Answer)> {
        let intents::Handle { inode, fenced: is_fenced, .. } = self.handle(handle)?;
        let (session, log) = (self.session().filter(|_| !is_fenced).ok_or_else(fenced)?, self.log.clone());
        self.uncover(inode);
        let owner = self.file(inode).locks.entry((lock.owner, lock.flock)).or_default();
        if std::mem::replace(&mut owner.handle, handle) != handle {
            let Lock { owner: id, flock, .. } = lock;
            owner.intent = log.record(|| Intent::Lock(intents::LockOwner { inode, owner: id, flock, handle }));
        }
        owner.requests += 1;
        // The next holder must find all that was written under the lock, in whichever file.
        let gives_up = owner.may_hold && lock.mode() != Mode::Exclusive;
        Ok((session, self.lock_call(inode, Kind::SetLock(SetLock { inode, lock: Some(lock) }), gives_up)?))
    }

    fn lock_call(&mut self, inode: u64, kind: Kind, is_barrier: bool) -> Result<Answer> {
        let (insists, session) = (is_barrier || matches!(kind, Kind::CancelLock(_)), self.session().or(Some(0)));
        let (operations, inodes) = (vec![kind.into()], vec![inode]);
        self.call(0, Call { operations, inodes, is_barrier, insists, session, ..Call::default() })
    }

    pub fn cancel_lock(&mut self, inode: u64, ticket: u64) -> Result<Answer> {
        self.lock_call(inode, Kind::CancelLock(CancelLock { inode, ticket }), false)
    }

    /// Fails if the session has ended since the request, and any lock with it.
    pub fn lock_ended(&mut self, session: u64, inode: u64, lock: &Lock, may_hold: bool) -> Result<()> {
        self.session().filter(|own| *own == session).ok_or(Code::SessionExpired)?;
        self.update_owner(inode, lock, |owner| {
            owner.requests = owner.requests.saturating_sub(1);
            owner.may_hold |= may_hold;
        });
        Ok(())
    }

    pub(super) fn lock_applied(&mut self, set: &SetLock, reply: &MutationReply) {
        let lock = set.lock.unwrap_or_default();
        let has_got = lock.mode() != Mode::Unlocked && !reply.queued;
        if (lock.mode(), lock.first, lock.last) == (Mode::Exclusive, 0, u64::MAX) {
            self.cover_granted(set.inode);
        }
        self.update_owner(set.inode, &lock, |owner| {
            owner.may_hold = (owner.may_hold || has_got) && !reply.owner_is_free;
            owner.is_uncovering = false;
        });
    }

    fn update_owner(&mut self, inode: u64, lock: &Lock, update: impl FnOnce(&mut LockOwner)) {
        let Some(file) = self.files.get_mut(&inode) else { return };
        file.locks.get_mut(&(lock.owner, lock.flock)).map(update);
        let is_covered = file.cover.is_some();
        file.locks.retain(|_, owner| owner.may_hold || owner.requests > 0 || owner.is_uncovering || is_covered);
    }

    /// Ends all locks of the chosen owners.
    pub fn unlock_owners(&mut self, inode: u64, chosen: impl Fn(OwnerId, &LockOwner) -> bool) -> Vec<Answer> {
        let is_covered = self.files.get(&inode).is_some_and(|file| file.cover.is_some());
        let owners = self.files.get(&inode).into_iter().flat_map(|file| &file.locks);
        let owners = Vec::from_iter(owners.filter(|(id, owner)| chosen(**id, owner)).map(|(id, _)| *id));
        let unlock = |(owner, flock)| {
            self.uncover(inode);
            // Then that was all there is to do.
            let is_free = |it: &LockOwner| it.is_uncovering && !it.may_hold && it.requests == 0;
            self.files.get(&inode)?.locks.get(&(owner, flock)).filter(|it| !is_free(it))?;
            let lock = Some(Lock { owner, flock, last: u64::MAX, ..Lock::default() });
            self.lock_call(inode, Kind::SetLock(SetLock { inode, lock }), true).ok()
        };
        let answers = owners.into_iter().filter_map(unlock).collect();
        if is_covered {
            self.schedule();
        }
        answers
    }

    pub fn locked_inodes(&self) -> Vec<u64> {
        self.files.iter().filter(|(_, file)| !file.locks.is_empty()).map(|(inode, _)| *inode).collect()
    }

    /// For the end of a session.
    pub(super) fn lose_locks(&mut self) {
        if self.files.values().any(|file| file.has_locks()) {
            self.fence("the session has expired with its locks");
        }
        self.files.values_mut().for_each(|file| (file.locks, file.cover) = Default::default());
        self.schedule();
    }
}
