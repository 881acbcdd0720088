//! Open files.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use tokio::time::Instant;
use weft_core::proto::operation::Kind;
use weft_core::{Code, Result};

use super::Volume;
use super::locks::Locks;
use super::read::ReadAhead;
use super::write::Writes;
use crate::session::Held;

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
    /// How many of the file's failed writes this handle has reported, or came after.
    pub(super) failures_seen: AtomicU64,
    /// How often the file had lost its locks when this was opened.
    pub(super) lock_losses: u64,
    pub(super) read_ahead: Mutex<ReadAhead>,
}

impl FileHandle {
    pub fn inode(&self) -> u64 {
        self.file.inode
    }
}

impl Volume {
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
        Ok(FileHandle { id, failures_seen, lock_losses, read_ahead: Mutex::default(), file })
    }
}
