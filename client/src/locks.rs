//! Taking locks and waiting for them.

use std::sync::Arc;

use weft_core::Result;
use weft_core::proto::lock::Mode;
use weft_core::proto::operation::Kind;
use weft_core::proto::{AwaitLockRequest, CancelLock, Lock, SetLock};

use crate::Client;
use crate::mutations::Pinned;
use crate::session::Session;

/// A request in a file's queue. Dropping it takes it out.
struct Queued {
    client: Client,
    session: Arc<Session>,
    cancel: Option<CancelLock>,
}

impl Queued {
    async fn wait(mut self) -> Result<()> {
        while let Some(CancelLock { inode, ticket }) = self.cancel {
            let request = AwaitLockRequest { volume: self.client.volume(), inode, session: self.session.id, ticket };
            let asked = self.client.ask(request, |mut meta, request| async move { meta.await_lock(request).await });
            if self.session.observe(asked.await)?.granted {
                self.cancel = None;
            }
        }
        Ok(())
    }
}

impl Drop for Queued {
    fn drop(&mut self) {
        if let (Some(cancel), Ok(runtime)) = (self.cancel.take(), tokio::runtime::Handle::try_current()) {
            let (client, session) = (self.client.clone(), self.session.clone());
            session.withdrawals.send_modify(|count| *count += 1);
            runtime.spawn(async move {
                let _ = client.insist(&session, Kind::CancelLock(cancel)).await;
                session.withdrawals.send_modify(|count| *count -= 1);
            });
        }
    }
}

/// A lock on a whole file, which flock(2) on a mount sees too. It is released when dropped.
pub struct FileLock {
    client: Client,
    session: Arc<Session>,
    unlock: Option<SetLock>,
    _file: Pinned,
}

impl FileLock {
    /// Ends when the lock is lost, or a few seconds before it could be because the servers do not answer.
    pub async fn lost(&self) {
        self.session.endangered().await;
    }

    pub async fn release(mut self) -> Result<()> {
        self.client.mutate_in(&self.session, &[Kind::SetLock(self.unlock.unwrap_or_default()).into()]).await?;
        self.unlock = None;
        Ok(())
    }
}

impl Drop for FileLock {
    fn drop(&mut self) {
        if let (Some(unlock), Ok(runtime)) = (self.unlock, tokio::runtime::Handle::try_current()) {
            let (client, session) = (self.client.clone(), self.session.clone());
            runtime.spawn(async move { client.unlock(&session, unlock).await });
        }
    }
}

impl Client {
    /// Fails with `Locked` if it may not wait and somebody has a conflicting lock.
    pub async fn lock_file(&self, inode: u64, mode: Mode, wait: bool) -> Result<FileLock> {
        let file = self.mutate_and_pin(Kind::Pin(inode)).await?;
        let session = self.session().await?;
        let unlocked =
            Lock { owner: rand::random(), flock: true, last: u64::MAX, pid: std::process::id(), ..Lock::default() };
        let unlock = Some(SetLock { inode, lock: Some(unlocked) });
        let guard = FileLock { client: self.clone(), session: session.clone(), unlock, _file: file };
        let queued = self.request_lock(session, inode, Lock { mode: mode.into(), ..unlocked }, wait).await?;
        queued.wait().await.map(|()| guard)
    }

    async fn request_lock(&self, session: Arc<Session>, inode: u64, lock: Lock, wait: bool) -> Result<Queued> {
        let ticket = if wait { rand::random_range(1..=u64::MAX) } else { 0 };
        // Made first, so that a request whose reply never comes is withdrawn too.
        let mut queued = Queued { client: self.clone(), session, cancel: wait.then_some(CancelLock { inode, ticket }) };
        let request = Kind::SetLock(SetLock { inode, lock: Some(Lock { ticket, ..lock }) });
        if !self.mutate_in(&queued.session, &[request.into()]).await?.queued {
            queued.cancel = None;
        }
        Ok(queued)
    }

    /// Comes after any withdrawal, or a request could be granted once its owner had let go of everything.
    async fn unlock(&self, session: &Session, unlock: SetLock) -> Result<()> {
        let _ = session.withdrawals.subscribe().wait_for(|count| *count == 0).await;
        self.insist(session, Kind::SetLock(unlock)).await
    }
}
