//! A volume as a kernel wants it: by inode number, with open files, and cached under leases.
//!
//! Three parts do the work. The `engine` decides everything, without I/O. Its commit queue is the one way in which
//! changes reach the leader. The intent log (`intents`) is what a successor needs to finish that queue. The rest of
//! this module carries out the engine's actions, against [`Servers`] and a [`Kernel`], and waits on its behalf.
//!
//! File data is cached by its place in a segment, which never changes and needs no lease.

mod changes;
mod engine;
mod files;
mod intents;
mod locks;
mod names;
mod pages;
mod read;
mod read_ahead;
mod servers;
mod session;

use std::collections::HashMap;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use engine::{Action, Engine, Scope};
pub use engine::{KERNEL_TIMEOUT, Listed, Listing, WriteOptions};
pub use intents::{Inherited, Medium, Receipt};
pub use pages::{Kernel, Notice};
use parking_lot::Mutex;
pub use servers::Servers;
use tokio::runtime::Handle;
use tokio::sync::Notify;
use tokio::task::AbortHandle;
use tokio::time::{Instant, sleep_until, timeout_at};
use weft_core::{Failure, Result};

use self::intents::{Intent, IntentLog};
use self::read_ahead::ReadAhead;
pub use crate::traffic::TrafficMeter;
pub use crate::window::Window;

struct Inner {
    engine: Mutex<Engine>,
    log: IntentLog,
    servers: Arc<dyn Servers>,
    kernel: Arc<dyn Kernel>,
    runtime: Handle,
    progress: Notify,
    rearm: Notify,
    woken: Notify,
    /// By handle.
    read_ahead: Mutex<HashMap<u64, ReadAhead>>,
    /// By inode, roughly.
    refreshing: [tokio::sync::Mutex<()>; 64],
    upkeep: OnceLock<AbortHandle>,
}

impl Drop for Inner {
    fn drop(&mut self) {
        self.log.seal();
    }
}

/// Clones share the cache. [`Volume::close`] ends its background work.
///
/// A `request` is a number that stays the same if the kernel sends a request again, to this process or to its
/// successor. With it, a change is made once. Zero is none.
#[derive(Clone)]
pub struct Volume {
    inner: Arc<Inner>,
}

async fn sleep_if_before(end: Instant) {
    // Even a timer that is due takes a millisecond.
    if Instant::now() < end {
        sleep_until(end).await;
    }
}

impl Volume {
    /// Carries on from the process that left the log, if there was one. Returns when its queue has been committed.
    pub async fn open(servers: Arc<dyn Servers>, kernel: Arc<dyn Kernel>, inherited: Inherited) -> Result<Self> {
        let inner = Inner {
            log: inherited.log.clone(),
            engine: Mutex::new(Engine::take_over(inherited, Instant::now())),
            servers,
            kernel,
            runtime: Handle::current(),
            progress: Notify::new(),
            rearm: Notify::new(),
            woken: Notify::new(),
            read_ahead: Mutex::default(),
            refreshing: std::array::from_fn(|_| Default::default()),
            upkeep: OnceLock::new(),
        };
        let volume = Self { inner: Arc::new(inner) };
        volume.inner.upkeep.get_or_init(|| tokio::spawn(volume.clone().keep_up()).abort_handle());
        let resumed = async {
            volume.confirmed().await?;
            volume.flush(Scope::All).await?;
            volume.cancel_inherited_waits().await?;
            volume.return_grants().await
        };
        if let Err(failure) = resumed.await {
            volume.stop_upkeep();
            return Err(failure);
        }
        Ok(volume)
    }

    fn stop_upkeep(&self) {
        self.inner.upkeep.get().inspect(|upkeep| upkeep.abort());
    }

    /// Commits all that has been accepted. Fails if anything was lost that no program has been told of.
    pub async fn sync_all(&self) -> Result<()> {
        self.flush(Scope::Accepted).await?;
        match self.engine(|engine| engine.has_unreported_losses()) {
            true => Err(Failure::internal("writes have failed, and their programs may not know")),
            false => Ok(()),
        }
    }

    /// Refuses new writes, does what [`Volume::sync_all`] does, and ends the session.
    pub async fn close(&self, is_mounted: bool) -> Result<()> {
        self.engine(Engine::close);
        let synced = self.sync_all().await;
        if is_mounted {
            // The leases end with the session.
            sleep_if_before(self.engine(|engine| engine.timeouts_end())).await;
        }
        self.stop_upkeep();
        if let Some(session) = self.engine(|engine| engine.session()) {
            self.inner.servers.close_session(session).await;
        }
        synced
    }

    /// How long a call waits for servers that are away.
    pub fn timeout(&self) -> Duration {
        self.inner.servers.timeout()
    }

    /// For after the kernel has the answer to a request.
    pub fn answered(&self, request: u64) {
        if self.inner.log.is_kept() {
            self.inner.engine.lock().answered(request);
        }
    }

    /// For when the kernel has sent these requests again, and will send no other.
    pub fn end_of_resent(&self, resent: &[u64]) {
        self.engine(|engine| engine.forget_outcomes_but(resent));
    }

    /// Leaves bytes for a successor, until the receipt is dropped.
    pub fn note(&self, bytes: impl FnOnce() -> Vec<u8>) -> Receipt {
        let log = Some(&self.inner.log).filter(|log| log.is_kept());
        log.map(|log| log.record_with(|| Intent::Note(true), &bytes())).unwrap_or_default()
    }

    /// Gives the engine an event, and starts what comes of it.
    fn engine<T>(&self, event: impl FnOnce(&mut Engine) -> T) -> T {
        let (result, actions) = {
            let engine = &mut *self.inner.engine.lock();
            engine.advance(Instant::now());
            (event(engine), engine.finish())
        };
        let has_progress = actions.iter().any(|action| matches!(action, Action::Progress));
        for action in actions {
            match action {
                Action::Upload(upload) => drop(self.inner.runtime.spawn(self.clone().upload(upload))),
                Action::Send(mutation) => drop(self.inner.runtime.spawn(self.clone().send(mutation))),
                Action::Rearm => self.inner.rearm.notify_one(),
                Action::Wake => self.inner.woken.notify_waiters(),
                Action::Progress => {}
            }
        }
        if has_progress {
            self.inner.progress.notify_waiters();
        }
        result
    }

    /// Asks the engine again whenever something has happened. It gives up once no upload has ended for too long.
    async fn until<T>(&self, mut ask: impl FnMut(&mut Engine) -> Result<Option<T>>) -> Result<T> {
        let mut waiting: Option<(u64, Instant)> = None;
        loop {
            let progress = self.inner.progress.notified();
            let (found, uploads, is_confirmed) = self.engine(|it| (ask(it), it.uploads(), it.is_confirmed()));
            if let Some(found) = found? {
                return Ok(found);
            }
            is_confirmed?;
            self.engine(Engine::keep_awake);
            waiting.take_if(|(seen, _)| *seen != uploads);
            let (_, deadline) = *waiting.get_or_insert_with(|| (uploads, Instant::now() + self.timeout()));
            timeout_at(deadline, progress).await.map_err(|_| self.no_answer())?;
        }
    }

    fn no_answer(&self) -> Failure {
        Failure::unavailable("the servers have not answered").outlasted(self.timeout())
    }

    async fn confirmed(&self) -> Result<()> {
        self.until(|engine| Ok(engine.is_confirmed()?.then_some(()))).await
    }

    /// Returns once these entries have been committed, or have failed for good.
    async fn flush(&self, scope: Scope) -> Result<()> {
        let Some(through) = self.engine(|engine| engine.flush(scope)) else { return Ok(()) };
        self.until(|engine| Ok(engine.has_flushed(scope, through).then_some(()))).await
    }
}
