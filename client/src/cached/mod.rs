//! A volume as a kernel wants it: by inode number, with open files, and cached under leases.
//!
//! The leader recalls a lease before anybody else changes its inode, so whatever is served from the cache is
//! current. File data is cached by its place in a segment, which never changes and needs no lease.

mod backlog;
mod cadence;
mod changes;
mod file;
mod leases;
mod locks;
mod metadata;
mod names;
mod ranges;
mod read;
mod read_ahead;
mod resume;
mod write;

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock, Weak};

pub use backlog::Scribe;
use bytes::Bytes;
pub use file::FileHandle;
pub use leases::RecallHook;
pub use metadata::{LOAN_SPAN, LOAN_TIME, Listed, Listing};
use parking_lot::Mutex;
pub use resume::{LockOwner, SuspendedSession};
use tokio::sync::watch;
use tokio::task::AbortHandle;
use weft_core::Result;
use weft_core::proto::Recalls;

use self::backlog::Backlog;
use self::changes::Change;
use self::file::OpenFile;
use self::leases::Standing;
use self::metadata::MetadataCache;
use self::ranges::RangeCache;
use self::read::MapPage;
use crate::Client;

const MAP_CACHE_BYTES: usize = 24 << 20;

struct Inner {
    client: Client,
    standing: watch::Sender<Option<Standing>>,
    metadata: Mutex<MetadataCache>,
    /// By the file's version.
    maps: Mutex<RangeCache<u64, Arc<MapPage>>>,
    /// By group and segment index.
    data: Mutex<RangeCache<(u64, u32), Bytes>>,
    files: Mutex<HashMap<u64, Weak<OpenFile>>>,
    /// Inodes whose names this client is removing right now.
    doomed: Mutex<Vec<u64>>,
    /// Changes whose callers gave up waiting, and which may still apply.
    abandoned: Mutex<Vec<Change>>,
    backlog: Backlog,
    recall_hook: OnceLock<RecallHook>,
    closing: AtomicBool,
    upkeep: Mutex<Option<AbortHandle>>,
}

/// Clones share the cache. [`Volume::close`] ends its background work.
#[derive(Clone)]
pub struct Volume {
    inner: Arc<Inner>,
}

impl Volume {
    /// Takes over the client, whose changes must all go through the volume from now on.
    pub async fn open(client: Client) -> Result<Self> {
        // A session that was resumed is one for caching already.
        if !client.shared.sessions.caching.swap(true, Ordering::Relaxed) {
            client.close().await;
        }
        client.stat(b"/").await?;
        let inner = Inner {
            standing: watch::Sender::new(None),
            metadata: Mutex::default(),
            maps: Mutex::new(RangeCache::new(MAP_CACHE_BYTES)),
            data: Mutex::new(RangeCache::new(client.shared.cache_bytes)),
            files: Mutex::default(),
            doomed: Mutex::default(),
            abandoned: Mutex::default(),
            backlog: Backlog::default(),
            recall_hook: OnceLock::new(),
            closing: AtomicBool::new(false),
            upkeep: Mutex::default(),
            client,
        };
        let volume = Self { inner: Arc::new(inner) };
        *volume.inner.upkeep.lock() = Some(tokio::spawn(volume.clone().keep_up()).abort_handle());
        if let Err(failure) = volume.confirmed_session().await {
            volume.close().await?;
            return Err(failure);
        }
        Ok(volume)
    }

    /// Refuses new writes, commits those that are buffered, and ends the session. Fails if any of them was lost.
    pub async fn close(&self) -> Result<()> {
        self.inner.closing.store(true, Ordering::SeqCst);
        let flushed = futures::future::join_all(self.open_files().iter().map(OpenFile::flush)).await;
        let drained = self.drain().await;
        if let Some(upkeep) = self.inner.upkeep.lock().take() {
            upkeep.abort();
        }
        self.inner.metadata.lock().doubt();
        self.outlast_loans(&Recalls { everything: true, ..Recalls::default() }).await;
        self.inner.client.close().await;
        flushed.into_iter().chain([drained]).collect()
    }

    fn is_closing(&self) -> bool {
        self.inner.closing.load(Ordering::SeqCst)
    }

    /// For what goes around the cache, and so must change nothing.
    pub fn client(&self) -> &Client {
        &self.inner.client
    }

    fn open_file(&self, inode: u64) -> Option<Arc<OpenFile>> {
        self.inner.files.lock().get(&inode)?.upgrade()
    }

    fn open_files(&self) -> Vec<Arc<OpenFile>> {
        self.inner.files.lock().values().filter_map(Weak::upgrade).collect()
    }
}
