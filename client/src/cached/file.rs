//! Open files.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use tokio::time::Instant;
use weft_core::proto::operation::Kind;
use weft_core::proto::{Inode, Place};
use weft_core::{Code, Failure, Result};

use super::Volume;
use super::locks::Locks;
use super::read_ahead::ReadAhead;
use super::write::Writes;
use crate::session::{Held, Session};

/// What all handles of one inode share.
pub struct OpenFile {
    pub volume: Volume,
    pub inode: u64,
    pub opened: Instant,
    held: tokio::sync::Mutex<Option<Held>>,
    pub writes: Mutex<Writes>,
    pub locks: Mutex<Locks>,
    /// Keeps a late unlock from undoing the next lock.
    pub lock_turn: tokio::sync::Mutex<()>,
    handles: AtomicU64,
}

impl OpenFile {
    /// Has the session keep the inode alive. Most files are closed again before they need it.
    pub async fn hold(&self) -> Result<()> {
        if self.volume.inner.metadata.lock().is_deferred(self.inode) {
            self.volume.drain().await?;
        }
        let mut held = self.held.lock().await;
        if !held.as_ref().is_some_and(Held::is_in_force) {
            *held = Some(self.volume.client().mutate_and_hold(Kind::Hold(self.inode)).await?);
        }
        Ok(())
    }

    /// Leaves it to another process to release the inode. False if it is not held.
    pub async fn leave_held(&self) -> bool {
        self.held.lock().await.take().filter(Held::is_in_force).map(Held::forget).is_some()
    }

    pub async fn hold_unless_gone(&self) -> Result<()> {
        self.hold().await.or_else(|failure| if failure.code() == Code::Stale { Ok(()) } else { Err(failure) })
    }
}

impl Drop for OpenFile {
    fn drop(&mut self) {
        let mut files = self.volume.inner.files.lock();
        if files.get(&self.inode).is_some_and(|file| file.strong_count() == 0) {
            files.remove(&self.inode);
        }
    }
}

/// One open(2) of a file. The file outlives its names for as long as this does.
pub struct FileHandle {
    pub(super) file: Arc<OpenFile>,
    pub(super) id: u64,
    /// How many of the file's failed writes this handle has reported from a sync, or came after.
    pub(super) failures_seen: AtomicU64,
    /// How many it has reported from a write.
    pub(super) failures_passed_on: AtomicU64,
    /// How often the file had lost its locks when this was opened.
    pub(super) lock_losses: u64,
    /// Names the last restore before the open(2). After another, the handle neither changes nor syncs the file.
    pub restored_at: u64,
    pub(super) read_ahead: Mutex<ReadAhead>,
}

impl FileHandle {
    pub fn inode(&self) -> u64 {
        self.file.inode
    }

    /// The session under which this handle may change the file's bytes.
    pub(super) async fn session_for_change(&self) -> Result<Arc<Session>> {
        let session = self.file.volume.confirmed_session().await?;
        self.check_nothing_lapsed().await.map(|()| session)
    }

    /// Fails if the file has lost its locks since the open(2), or has been put back to a backup.
    pub(super) async fn check_nothing_lapsed(&self) -> Result<()> {
        self.check_locks().await?;
        if self.file.volume.restored_at() != self.restored_at {
            // What it wrote since the backup is gone, and more would land beyond a hole or among older bytes.
            return Err(Failure::new(Code::SessionExpired, "the metadata was restored while the file was open"));
        }
        Ok(())
    }
}

impl Volume {
    fn restored_at(&self) -> u64 {
        self.client().shared.sessions.restored_at.load(Ordering::SeqCst)
    }

    /// A lookup whose answer stays in existence while the handle does, however fast others replace the name.
    /// A directory gets no handle.
    pub async fn lookup_and_open(&self, parent: u64, name: &[u8]) -> Result<(Inode, Option<FileHandle>)> {
        let found = self.lookup(parent, name).await?;
        if found.is_directory() {
            return Ok((found, None));
        }
        let (handle, _held) = match self.open_handle(found.number).await {
            Err(failure) if failure.code() == Code::Stale => {
                // The name has changed since the lookup made any delegate commit, so what has it now is no older.
                let held = self.client().mutate_and_hold(Kind::HoldNamed(Place::new(parent, name))).await?;
                (self.open_handle(held.inode.number).await?, Some(held))
            }
            handle => (handle?, None),
        };
        let inode = self.stat(handle.inode()).await?;
        let handle = (!inode.is_directory()).then_some(handle);
        Ok((inode, handle))
    }

    pub async fn open_handle(&self, inode: u64) -> Result<FileHandle> {
        let file = {
            let mut files = self.inner.files.lock();
            files.get(&inode).and_then(Weak::upgrade).unwrap_or_else(|| {
                let file = Arc::new(OpenFile {
                    volume: self.clone(),
                    inode,
                    opened: Instant::now(),
                    held: Default::default(),
                    writes: Mutex::default(),
                    locks: Mutex::default(),
                    lock_turn: Default::default(),
                    handles: AtomicU64::new(0),
                });
                files.insert(inode, Arc::downgrade(&file));
                file
            })
        };
        // From here on a recall or an own unlink finds the file and holds it. Under a lease, one of them comes first.
        let is_doomed = self.inner.doomed.lock().contains(&inode);
        if is_doomed || self.inner.metadata.lock().inode(inode).is_none() {
            file.hold().await?;
        }
        let (failures_seen, lock_losses) = (file.writes.lock().failures.into(), file.locks.lock().losses());
        let id = file.handles.fetch_add(1, Ordering::Relaxed);
        let restored_at = self.restored_at();
        Ok(FileHandle {
            id,
            failures_seen,
            failures_passed_on: AtomicU64::new(0),
            lock_losses,
            restored_at,
            read_ahead: Mutex::default(),
            file,
        })
    }
}
