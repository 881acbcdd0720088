//! What a mount keeps between requests, and the steps that several kinds of request share.

use std::collections::HashMap;
use std::io;
use std::num::NonZeroUsize;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::time::Duration;

use fuse_backend_rs::abi::fuse_abi::OpenOptions;
use lru::LruCache;
use parking_lot::Mutex;
use tokio::runtime::Handle;
use weft_client::Fate;
use weft_client::cached::{LOAN_TIME, Volume};
use weft_core::proto::operation::Kind;
use weft_core::proto::{Create, FileKind, Inode, Lock, Remove, SetAttributes};
use weft_core::{Code, Result};

use super::contests::Contests;
use super::convert::{errno, error};
use super::current::{self, interrupted};
use super::directory::Cursor;
use super::handles::{Handles, Opened};
use super::journal::{Journal, Record, Slot, Stakes};
use super::mappings::Mappings;
use super::nodes::{DirectoryNodes, inode_of};
use super::ownership::Ownership;

/// A removal can hit an inode that the kernel never knew, and so never forgets.
const REMEMBERED_REMOVALS: NonZeroUsize = NonZeroUsize::new(4096).unwrap();

/// Few programs expect EINTR from a file, so only a call that is stuck gets it.
const INTERRUPTIBLE_AFTER: Duration = Duration::from_secs(1);
/// An interrupted lock request first has its chance to leave the queue in good order.
const LOCK_INTERRUPTIBLE_AFTER: Duration = Duration::from_secs(2);
const MAX_LOCK_WAITERS: usize = 512;

pub struct WeftFs {
    pub volume: Volume,
    pub runtime: Handle,
    pub ownership: Ownership,
    pub nodes: DirectoryNodes,
    pub files: Handles,
    pub contests: Contests,
    /// What this mount removed and the kernel still knows. A pipe or a directory can be in use without a handle.
    pub removed: Mutex<LruCache<u64, Inode>>,
    /// Made at their first read, also for a directory that an earlier process opened.
    pub cursors: Mutex<HashMap<u64, Arc<Mutex<Cursor>>>>,
    pub journal: Journal,
    pub session_slot: Slot,
    terms_slot: Slot,
    /// What became of the changes of the requests that the kernel sends again.
    pub fates: Mutex<HashMap<u64, (Fate, Slot)>>,
    /// Whether the kernel lets files bypass its page cache and still be mapped.
    direct_io: AtomicBool,
    lock_waiters: AtomicUsize,
    pub mappings: Mappings,
}

impl WeftFs {
    pub fn new(volume: Volume, journal: Journal, ownership: Ownership) -> Self {
        Self {
            volume,
            runtime: Handle::current(),
            ownership,
            nodes: DirectoryNodes::default(),
            files: Handles::default(),
            contests: Contests::default(),
            removed: Mutex::new(LruCache::new(REMEMBERED_REMOVALS)),
            cursors: Mutex::default(),
            session_slot: journal.slot(),
            terms_slot: journal.slot(),
            journal,
            fates: Mutex::default(),
            direct_io: AtomicBool::new(true),
            lock_waiters: AtomicUsize::new(0),
            mappings: Mappings::default(),
        }
    }

    pub fn set_direct_io(&self, allowed: bool) {
        self.direct_io.store(allowed, Ordering::Relaxed);
        self.terms_slot.write(Record::Terms { direct_io: allowed });
    }

    /// Blocks this thread until `call` ends, or has waited long enough to be interrupted.
    pub fn run<T>(&self, call: impl Future<Output = Result<T>>) -> io::Result<T> {
        self.run_until(call, async {
            let stuck_at = tokio::time::Instant::now() + INTERRUPTIBLE_AFTER;
            interrupted().await;
            tokio::time::sleep_until(stuck_at).await;
        })
    }

    pub fn run_until<T>(
        &self,
        call: impl Future<Output = Result<T>>,
        give_up: impl Future<Output = ()>,
    ) -> io::Result<T> {
        self.runtime.block_on(async {
            tokio::select! {
                biased;
                result = call => {
                    if result.as_ref().is_err_and(|failure| failure.code() == Code::Stale) {
                        self.contests.note_loss(inode_of(current::node()));
                    }
                    result.map_err(error)
                }
                () = give_up => Err(errno(libc::EINTR)),
            }
        })
    }

    pub fn set_lock(&self, handle: u64, lock: Lock, wait: bool) -> io::Result<()> {
        let file = self.files.get(handle)?;
        let give_up = async {
            interrupted().await;
            tokio::time::sleep(LOCK_INTERRUPTIBLE_AFTER).await;
        };
        let result = match self.lock_waiters.fetch_add(wait.into(), Ordering::SeqCst) {
            MAX_LOCK_WAITERS.. if wait => Err(errno(libc::ENOLCK)),
            _ => self.run_until(file.handle.set_lock(lock, wait.then(interrupted)), give_up),
        };
        self.lock_waiters.fetch_sub(wait.into(), Ordering::SeqCst);
        if result.is_ok() && file.handle.relies_on_locks() {
            file.enter_risk(Stakes { writes: false, locks: true });
        }
        file.leave_risk_if_safe();
        result.map_err(|error| if error.raw_os_error() == Some(libc::ENOSPC) { errno(libc::ENOLCK) } else { error })
    }

    pub async fn find(&self, parent: u64, name: &[u8]) -> Result<Inode> {
        if !self.contests.is_contested(parent, name) {
            return self.volume.lookup(parent, name).await;
        }
        let (inode, file) = self.volume.lookup_and_open(parent, name).await?;
        file.into_iter().for_each(|file| self.contests.keep(file));
        Ok(inode)
    }

    pub async fn attributes(&self, inode: u64) -> Result<Inode> {
        self.volume.stat(inode).await.or_else(|failure| {
            self.removed.lock().get(&inode).filter(|_| failure.code() == Code::Stale).cloned().ok_or(failure)
        })
    }

    pub async fn remove(&self, remove: Remove) -> Result<()> {
        let inode = self.change_once(Kind::Remove(remove)).await?;
        if inode.kind() != FileKind::Regular && inode.links == 0 {
            self.removed.lock().put(inode.number, inode);
        }
        Ok(())
    }

    pub async fn open_file(&self, inode: u64, flags: u32) -> Result<(Option<u64>, OpenOptions)> {
        let (handle, flags) = (self.volume.open_handle(inode).await?, flags as i32);
        let writable = flags & libc::O_ACCMODE != libc::O_RDONLY;
        self.files.insert(Opened::new(current::unique(), handle, writable, false, self.journal.slot()));
        // The page cache would split an appended record, and put it where the file used to end.
        let direct = self.direct_io.load(Ordering::Relaxed) || flags & libc::O_APPEND != 0;
        Ok((Some(current::unique()), if direct { OpenOptions::DIRECT_IO } else { OpenOptions::empty() }))
    }

    /// open(2) with O_CREAT, after the kernel found no such name.
    pub async fn create_file(&self, create: Create, flags: i32) -> Result<Inode> {
        let place = create.place.clone().unwrap_or_default();
        // Programs use O_EXCL as a lock, and only a descriptor for writing has a close that can report a failure.
        if flags & libc::O_EXCL == 0
            && flags & libc::O_ACCMODE != libc::O_RDONLY
            && let Some(file) = self.create_soon(&create).await
        {
            return Ok(file);
        }
        loop {
            match self.change_once(Kind::Create(create.clone())).await {
                Err(failure) if failure.code() == Code::Exists && flags & libc::O_EXCL == 0 => {}
                created => return created,
            }
            // Another mount made it first, and the kernel has not checked the caller's rights to that file.
            let file = match self.volume.lookup(place.parent, &place.name).await {
                Err(failure) if failure.code() == Code::NotFound => continue,
                file => file?,
            };
            let is_own = create.uid == 0 || (file.uid == create.uid && file.mode & 0o7600 == 0o600);
            if file.kind() != FileKind::Regular || !is_own {
                // This makes the kernel walk the path again, and check.
                return Err(Code::Stale.into());
            }
            if flags & libc::O_TRUNC == 0 {
                return Ok(file);
            }
            let truncate = SetAttributes { inode: file.number, size: Some(0), ..SetAttributes::default() };
            return self.change_once(Kind::SetAttributes(truncate)).await;
        }
    }

    /// For a write by somebody who may not keep a file's set-id bits.
    pub async fn drop_privileges(&self, inode: u64) -> Result<()> {
        let old = self.volume.committed(inode).await?.mode;
        let mode = old & !libc::S_ISUID & if old & libc::S_IXGRP != 0 { !libc::S_ISGID } else { !0 };
        if mode != old {
            self.volume
                .change(Kind::SetAttributes(SetAttributes { inode, mode: Some(mode), ..Default::default() }))
                .await?;
        }
        Ok(())
    }

    pub async fn changed_mappings(&self) -> Vec<u64> {
        self.mappings.changed(&self.volume, || self.files.all().iter().map(|file| file.handle.inode()).collect()).await
    }

    /// How long the kernel may keep an inode's attributes, and its name if one is given.
    pub fn loan(&self, inode: &Inode, name: Option<(u64, &[u8])>) -> Duration {
        // The kernel would not learn that a write dropped these bits, or of a change through a directory's other id.
        let changes_unseen = match inode.is_directory() {
            true => self.nodes.has_aliases(inode.number),
            false => inode.mode & (libc::S_ISUID | libc::S_ISGID) != 0,
        };
        if !changes_unseen && self.volume.lend(inode, name) { LOAN_TIME } else { Duration::ZERO }
    }

    pub fn written_inodes(&self) -> Vec<u64> {
        self.files.all().iter().filter(|file| file.writable).map(|file| file.handle.inode()).collect()
    }
}
