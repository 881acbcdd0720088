//! The locks of open files.

use std::collections::HashMap;
use std::sync::Arc;

use weft_core::proto::lock::Mode;

use weft_core::proto::{Lock, SetLock, TestLockRequest};
use weft_core::{Code, Failure, Result};

use super::LockOwner;
use super::file::{FileHandle, OpenFile};
use crate::session::Session;

/// An owner, and whether its lock is of the flock(2) kind.
type Owner = (u64, bool);

#[derive(Default)]
pub struct Locks {
    session: Option<Arc<Session>>,
    /// Those who may have a lock, with the handle through which each last asked.
    owners: HashMap<Owner, u64>,
    losses: u64,
}

impl Locks {
    /// How often a session has ended with locks on this file.
    pub fn losses(&mut self) -> u64 {
        if self.session.take_if(|session| session.has_ended()).is_some() && !self.owners.is_empty() {
            self.owners.clear();
            self.losses += 1;
        }
        self.losses
    }
}

impl OpenFile {
    /// Each with the handle through which it last asked.
    pub(super) fn lock_owners(&self) -> Vec<(LockOwner, u64)> {
        let mut locks = self.locks.lock();
        locks.losses();
        locks.owners.iter().map(|(&(owner, flock), &id)| (LockOwner { inode: self.inode, owner, flock }, id)).collect()
    }
}

impl FileHandle {
    /// Those whose locks end with this handle.
    pub fn lock_owners(&self) -> Vec<LockOwner> {
        self.file.lock_owners().into_iter().filter(|(_, id)| *id == self.id).map(|(owner, _)| owner).collect()
    }

    pub(super) fn add_lock_owner(&self, session: Arc<Session>, owner: &LockOwner) {
        let mut locks = self.file.locks.lock();
        locks.session = Some(session);
        locks.owners.insert((owner.owner, owner.flock), self.id);
    }

    /// Whether the file's locks have been lost since this was opened.
    pub fn has_lost_locks(&self) -> bool {
        self.file.locks.lock().losses() != self.lock_losses
    }

    /// Fails for good once the file's locks were lost: the program believes that it still has them.
    pub(super) async fn check_locks(&self) -> Result<()> {
        if !self.file.locks.lock().owners.is_empty() {
            self.file.volume.confirmed_session().await?;
        }
        match self.file.locks.lock().losses() == self.lock_losses {
            true => Ok(()),
            false => Err(Failure::new(Code::SessionExpired, "the session expired, and the file's locks with it")),
        }
    }

    /// Whether the program may believe that it has a lock on the file.
    pub fn relies_on_locks(&self) -> bool {
        let mut locks = self.file.locks.lock();
        locks.losses() != self.lock_losses || !locks.owners.is_empty()
    }

    /// A lock that stands in the way of `lock`. Its `pid` is zero if it is on another client.
    pub async fn test_lock(&self, lock: Lock) -> Result<Option<Lock>> {
        let (client, session) = (self.file.volume.client(), self.file.volume.confirmed_session().await?.id);
        let request =
            TestLockRequest { volume: client.volume(), inode: self.inode(), lock: Some(Lock { session, ..lock }) };
        let found =
            client.ask(request, |mut meta, request| async move { meta.test_lock(request).await }).await?.held.pop();
        Ok(found.map(|found| Lock { pid: if found.session == session { found.pid } else { 0 }, ..found }))
    }

    /// Takes, changes or releases a lock. With `interrupted`, it waits its turn until that ends.
    pub async fn set_lock(&self, lock: Lock, interrupted: Option<impl Future<Output = ()>>) -> Result<()> {
        let (file, owner) = (&self.file, (lock.owner, lock.flock));
        let unlocks = lock.mode() == Mode::Unlocked;
        if unlocks && lock.first == 0 && lock.last >= i64::MAX as u64 {
            self.check_locks().await?;
            return self.release_owners(move |other, _| other == owner).await;
        }
        // The next holder must find what was written under the lock.
        let _ = file.flush().await;
        file.volume.drain().await?;
        file.hold().await?;
        let turn = file.lock_turn.lock().await;
        let session = file.volume.confirmed_session().await?;
        self.check_locks().await?;
        let was_owner = unlocks || {
            let mut locks = file.locks.lock();
            locks.session = Some(session.clone());
            locks.owners.insert(owner, self.id).is_some()
        };
        let requested = file.volume.client().request_lock(session, file.inode, lock, interrupted.is_some()).await;
        if !was_owner && requested.as_ref().is_err_and(|failure| failure.code() == Code::Locked) {
            file.locks.lock().owners.remove(&owner);
        }
        drop(turn);
        let queued = requested?;
        if let Some(interrupted) = interrupted {
            queued.wait(interrupted).await?;
            // Another thread of the owner may have unlocked everything during the wait.
            file.locks.lock().owners.entry(owner).or_insert(self.id);
        }
        Ok(())
    }

    /// For close(2), which ends all of the process's fcntl(2) locks on the file.
    pub async fn release_process_locks(&self, owner: u64) -> Result<()> {
        self.release_owners(move |other, _| other == (owner, false)).await
    }

    /// For the last close of the handle, which ends the locks that belong to it.
    pub async fn release(&self) -> Result<()> {
        let _ = self.file.flush().await;
        let id = self.id;
        self.release_owners(move |_, handle| handle == id).await
    }

    /// Goes on in the background if this is dropped or times out, for as long as the session lasts.
    async fn release_owners(&self, chosen: impl Fn(Owner, u64) -> bool + Send + Sync + 'static) -> Result<()> {
        let file = self.file.clone();
        let owners = move |locks: &Locks| {
            Vec::from_iter(locks.owners.iter().filter(|(owner, id)| chosen(**owner, **id)).map(|(owner, _)| *owner))
        };
        if owners(&file.locks.lock()).is_empty() {
            return Ok(());
        }
        let release = tokio::spawn(async move {
            let _turn = file.lock_turn.lock().await;
            let _ = file.flush().await;
            file.volume.inner.backlog.drained().await;
            let Some(session) = file.locks.lock().session.clone() else { return Ok(()) };
            // Chosen again, since the kernel may have given a closed handle's owner to a new one that has locked.
            let owners = owners(&file.locks.lock());
            for (owner, flock) in owners {
                let lock = Some(Lock { owner, flock, last: u64::MAX, ..Lock::default() });
                file.volume.client().unlock(&session, SetLock { inode: file.inode, lock }).await?;
                file.locks.lock().owners.remove(&(owner, flock));
            }
            Ok(())
        });
        let released = tokio::time::timeout(self.file.volume.client().shared.patience, release).await;
        released.map_err(|_| Failure::unavailable("the lock is released once the metadata servers answer"))??
    }
}
