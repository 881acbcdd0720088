//! Passing a session on to the next process of a mount, so that its locks are never free in between.

use std::collections::BTreeSet;

use futures::{StreamExt, TryStreamExt, stream};
use weft_core::proto::operation::Kind;
use weft_core::proto::{CancelLock, Lock, SetLock, TestLockRequest};
use weft_core::{Code, Result};

use super::{FileHandle, Volume};
use crate::ResumePoint;

const RELEASED_AT_ONCE: usize = 64;

/// Somebody who may have a lock on a file, or be waiting for one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct LockOwner {
    pub inode: u64,
    pub owner: u64,
    pub flock: bool,
}

/// A session that no process is using.
#[derive(Clone, Debug)]
pub struct SuspendedSession {
    pub point: ResumePoint,
    /// The inodes that it keeps alive.
    pub held: Vec<u64>,
    pub lock_owners: Vec<LockOwner>,
}

impl Volume {
    /// Stops using the session, for good. `None` if it has no locks, so that a new one would do as well.
    pub async fn suspend(&self) -> Option<SuspendedSession> {
        let (files, mut held, mut lock_owners) = (self.open_files(), Vec::new(), Vec::new());
        for file in &files {
            // No request that is still under way may change the locks after this.
            std::mem::forget(file.lock_turn.lock().await);
            lock_owners.extend(file.lock_owners().into_iter().map(|(owner, _)| owner));
        }
        let session = self.session_in_good_standing().filter(|_| !lock_owners.is_empty())?;
        self.inner.upkeep.lock().take().inspect(|upkeep| upkeep.abort());
        for file in &files {
            held.extend(file.leave_held().await.then_some(file.inode));
        }
        session.settled().await;
        Some(SuspendedSession { point: self.client().resume_point(&session), held, lock_owners })
    }

    /// Finishes a resumption, once the handles that go on are open. Each lock goes to the handle that `keeper`
    /// names, or else is released.
    pub async fn take_up<'a>(
        &self,
        suspended: &SuspendedSession,
        keeper: impl Fn(&LockOwner) -> Option<&'a FileHandle>,
    ) -> Result<()> {
        let (client, session) = (self.client(), self.confirmed_session().await?);
        if session.id != suspended.point.session {
            return Err(Code::SessionExpired.into());
        }
        let locked = BTreeSet::from_iter(suspended.lock_owners.iter().map(|it| it.inode));
        for inode in locked {
            // The kernel sends the requests that were waiting again.
            let request = TestLockRequest { volume: client.volume(), inode, lock: None };
            let locks = client.ask(request, |mut meta, request| async move { meta.test_lock(request).await }).await?;
            for Lock { ticket, .. } in locks.waiting.into_iter().filter(|lock| lock.session == session.id) {
                client.insist(&session, Kind::CancelLock(CancelLock { inode, ticket })).await?;
            }
        }
        for lock_owner @ &LockOwner { inode, owner, flock } in &suspended.lock_owners {
            match keeper(lock_owner) {
                Some(handle) => handle.add_lock_owner(session.clone(), lock_owner),
                None => {
                    let lock = Some(Lock { owner, flock, last: u64::MAX, ..Lock::default() });
                    client.unlock(&session, SetLock { inode, lock }).await?;
                }
            }
        }
        self.hold(self.open_files()).await?;
        let releases = suspended.held.iter().map(|inode| client.insist(&session, Kind::Release(*inode)));
        let releases = stream::iter(Vec::from_iter(releases)).buffer_unordered(RELEASED_AT_ONCE);
        releases.map_ok(drop).try_collect().await
    }
}
