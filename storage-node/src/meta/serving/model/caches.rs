//! A kernel's caches for one directory of small files, and what notifications do to them.

use std::collections::BTreeMap;
use std::sync::{Arc, OnceLock, Weak};

use parking_lot::Mutex;
use tokio::sync::RwLock;
use tokio::time::Instant;
use weft_client::cached::Notice;

use super::kernel::Mount;

#[derive(Default)]
pub struct Cached {
    pub size: u64,
    pub valid_until: Option<Instant>,
    /// An answer that was asked for before the last of these is not taken.
    pub invalidations: u64,
    /// It is locked while it is filled or written back.
    pub page: Arc<tokio::sync::Mutex<Page>>,
}

#[derive(Default)]
pub struct Page {
    pub bytes: Option<Vec<u8>>,
    /// The handle of the mapping that has stored into it.
    pub dirty: Option<u64>,
    /// A write-back has failed, and no msync(2) has said so.
    pub has_failed: bool,
}

#[derive(Default)]
pub struct Caches {
    pub inodes: Mutex<BTreeMap<u64, Cached>>,
    pub names: Mutex<BTreeMap<String, (Option<u64>, Instant)>>,
    pub directory_lock: RwLock<()>,
    pub mount: OnceLock<Weak<Mount>>,
}

impl Caches {
    pub fn with<T>(&self, inode: u64, use_it: impl FnOnce(&mut Cached) -> T) -> T {
        use_it(self.inodes.lock().entry(inode).or_default())
    }

    pub fn invalidate(&self, inode: u64) {
        self.with(inode, |it| (it.valid_until, it.invalidations) = (None, it.invalidations + 1));
    }

    pub async fn drop_page(&self, inode: u64) {
        let (page, mount) = (self.with(inode, |it| it.page.clone()), self.mount.get().and_then(Weak::upgrade).unwrap());
        // It runs to its end, whatever becomes of the process that asked for it.
        let dropped = tokio::spawn(async move {
            let page = &mut *page.lock().await;
            mount.write_back(page).await;
            page.bytes = None;
        });
        dropped.await.unwrap();
    }

    pub async fn notify(&self, notices: Vec<Notice>) -> bool {
        let mut knew_all = true;
        for notice in notices {
            match notice {
                Notice::Attributes(inode) if !self.inodes.lock().contains_key(&inode) => knew_all = false,
                Notice::Attributes(inode) => self.invalidate(inode),
                Notice::Pages { inode, .. } => {
                    self.invalidate(inode);
                    self.drop_page(inode).await;
                }
                Notice::LastByte { inode, offset, .. } => self.with(inode, |it| it.size = it.size.max(offset + 1)),
                Notice::Name(place) => {
                    let _directory = self.directory_lock.write().await;
                    self.names.lock().remove(str::from_utf8(&place.name).unwrap());
                }
            }
        }
        knew_all
    }
}
