//! What the kernel's page cache has of each file.
//!
//! Pages are known by the version of the file that they were filled from, and are dropped once there is another. The
//! kernel writes a mapped page back whole, so it is also kept as it was served, and only what differs is committed.
//! For a page that is no longer kept, the inode says whether another client has written since it was filled.

use bytes::Bytes;
use lru::LruCache;
use weft_core::proto::Inode;

use super::Engine;
use super::cache::lru;
use crate::cached::intents::{self, Intent, Receipt};

pub const PAGE_BYTES: usize = 4096;
const CLOSED_FILES: usize = 1 << 17;
const SERVED_PAGES: usize = 8192;
/// Older than that of any committed inode.
const UNKNOWN_VERSION: u64 = 0;

#[derive(Default)]
pub struct Pages {
    /// The oldest that they were filled from. `None` if none have been filled since they were last dropped.
    version: Option<u64>,
    /// The same for those of the last drop. Their write-back can still be on its way.
    dropped_version: Option<u64>,
    /// The oldest of all, as a successor will find it.
    logged: Option<(u64, Receipt)>,
    fills: usize,
    drops: usize,
    /// The kernel's size is at least this.
    size: u64,
    /// The served pages are filed under it.
    epoch: u64,
}

pub struct PageCaches {
    /// The versions of the pages of closed files. Without one, the kernel drops them as it opens the file.
    closed: LruCache<u64, u64>,
    /// By epoch and offset. Only files that are open for writing can have dirty pages, so only theirs are here.
    served: LruCache<(u64, u64), Bytes>,
    last_epoch: u64,
}

impl Default for PageCaches {
    fn default() -> Self {
        Self { closed: lru(CLOSED_FILES), served: lru(SERVED_PAGES), last_epoch: 0 }
    }
}

impl PageCaches {
    pub fn reopen(&mut self, inode: u64) -> Pages {
        self.last_epoch += 1;
        Pages { version: self.closed.pop(&inode), epoch: self.last_epoch, ..Pages::default() }
    }

    pub fn close(&mut self, inode: u64, pages: &Pages) {
        pages.version.filter(|_| pages.drops == 0).map(|version| self.closed.put(inode, version));
    }
}

impl Pages {
    pub fn exist(&self) -> bool {
        self.version.is_some() || self.fills > 0 || self.drops > 0
    }

    fn oldest_version(&self) -> Option<u64> {
        self.version.into_iter().chain(self.dropped_version.filter(|_| self.drops > 0 || self.version.is_none())).min()
    }

    fn are_stale(&self, version: u64) -> bool {
        self.drops > 0 || self.version.is_some_and(|own| own != version || own == UNKNOWN_VERSION)
    }

    /// For what an earlier process left in the kernel.
    pub fn inherit(&mut self, is_writable: bool) {
        self.version.get_or_insert(UNKNOWN_VERSION);
        // To raise the kernel's size is to store a byte, which must not land in a page that may be dirty.
        self.size = if is_writable { u64::MAX } else { 0 };
    }
}

impl Engine {
    fn pages_of(&mut self, inode: u64) -> Option<&mut Pages> {
        self.files.get_mut(&inode).map(|file| &mut file.pages)
    }

    /// For the end of an open(2): whether the kernel may keep its pages.
    pub fn keeps_pages(&mut self, inode: u64) -> bool {
        let current = self.cache.inode(inode).map_or(UNKNOWN_VERSION, |inode| inode.version);
        let Some(file) = self.files.get_mut(&inode) else { return false };
        // To drop a page that is being filled, the kernel would wait where no signal reaches it.
        let keeps = file.pages.exist() && !file.pages.are_stale(current);
        if !keeps && file.handles.len() == 1 {
            file.pages.version = None;
        }
        keeps
    }

    pub fn has_pages(&self, inode: u64) -> bool {
        self.files.get(&inode).is_some_and(|file| file.pages.exist())
    }

    /// Whether pages must be dropped before the kernel gets these attributes.
    pub fn has_stale_pages(&self, inode: &Inode) -> bool {
        self.files
            .get(&inode.number)
            .is_some_and(|file| !file.handles.is_empty() && file.pages.are_stale(inode.version))
    }

    pub fn is_open_for_reading(&self, inode: u64) -> bool {
        self.files.get(&inode).is_some_and(|file| file.readers > 0)
    }

    /// After a change elsewhere: whether to drop the pages, and whether the kernel's size may be short.
    pub fn refresh(&mut self, inode: &Inode) -> (bool, bool) {
        self.pages_of(inode.number).map_or((false, false), |pages| {
            let has_grown = std::mem::replace(&mut pages.size, inode.size) < inode.size;
            (has_grown || pages.fills > 0 || pages.are_stale(inode.version), has_grown)
        })
    }

    pub(super) fn log_version(&mut self, inode: u64) {
        let Some(file) = self.files.get_mut(&inode) else { return };
        let oldest = file.pages.oldest_version().filter(|_| file.writers > 0);
        if oldest != file.pages.logged.as_ref().map(|(version, _)| *version) {
            let record = |version| (version, self.log.record(|| Intent::Pages(intents::Pages { inode, version })));
            file.pages.logged = oldest.map(record);
        }
    }

    pub(super) fn inherit_version(&mut self, intents::Pages { inode, version }: intents::Pages, receipt: Receipt) {
        let pages = &mut self.file(inode).pages;
        if pages.version.is_none_or(|other| version < other) {
            (pages.version, pages.logged) = (Some(version), Some((version, receipt)));
        }
    }

    /// For when the volume has gone back to older versions.
    pub(super) fn forget_page_versions(&mut self) {
        self.pages.closed.clear();
        self.files.values_mut().flat_map(|file| &mut file.pages.version).for_each(|it| *it = UNKNOWN_VERSION);
    }

    /// The kernel raises its size by itself when such a call returns.
    pub fn note_own_growth(&mut self, inode: u64, size: u64) {
        self.pages_of(inode).into_iter().for_each(|pages| pages.size = pages.size.max(size));
    }

    /// The kernel has just checked its attributes, to open the file.
    pub(super) fn note_opened_size(&mut self, inode: &Inode) {
        if let Some(file) = self.files.get_mut(&inode.number).filter(|file| file.handles.len() == 1) {
            file.pages.size = inode.size;
        }
    }

    pub(super) fn note_size(&mut self, inode: &Inode) {
        self.pages_of(inode.number).into_iter().for_each(|pages| pages.size = pages.size.min(inode.size));
    }

    pub fn drop_begun(&mut self, inode: u64) {
        if let Some(pages) = self.pages_of(inode) {
            (pages.dropped_version, pages.version, pages.drops) = (pages.oldest_version(), None, pages.drops + 1);
        }
    }

    pub fn drop_ended(&mut self, inode: u64) {
        self.pages_of(inode).into_iter().for_each(|pages| pages.drops = pages.drops.saturating_sub(1));
        self.log_version(inode);
    }

    pub fn fill_begun(&mut self, inode: u64) {
        self.pages_of(inode).into_iter().for_each(|pages| pages.fills += 1);
    }

    pub fn fill_ended(&mut self, inode: u64) {
        self.pages_of(inode).into_iter().for_each(|pages| pages.fills = pages.fills.saturating_sub(1));
    }

    /// Says whether what was served should be kept.
    pub fn filled(&mut self, inode: u64, version: u64) -> bool {
        let Some(file) = self.files.get_mut(&inode) else { return false };
        file.pages.version = Some(file.pages.version.map_or(version, |oldest| oldest.min(version)));
        let is_writable = file.writers > 0;
        self.log_version(inode);
        is_writable
    }

    /// The kernel has, or has just written back, these bytes from the start of a page on.
    pub fn keep_served(&mut self, inode: u64, offset: u64, bytes: &[u8]) {
        let Some(epoch) = self.pages_of(inode).map(|pages| pages.epoch) else { return };
        for (offset, page) in (offset..).step_by(PAGE_BYTES).zip(bytes.chunks(PAGE_BYTES)) {
            self.pages.served.put((epoch, offset), Bytes::copy_from_slice(page));
        }
    }

    pub fn served(&mut self, inode: u64, offset: u64) -> Option<Bytes> {
        let epoch = self.pages_of(inode)?.epoch;
        self.pages.served.get(&(epoch, offset)).cloned()
    }

    /// The oldest version that a dirty page can have been filled from.
    pub fn base_of_pages(&self, inode: u64) -> u64 {
        self.files.get(&inode).and_then(|file| file.pages.oldest_version()).unwrap_or(UNKNOWN_VERSION)
    }

    pub fn is_written_elsewhere(&self, file: &Inode, since: u64) -> bool {
        file.is_written_by_another(self.writer, since)
    }

    /// For an own truncation, hole or copy, which the kernel applies to its pages by itself.
    pub(super) fn forget_served_pages(&mut self, inode: u64) {
        self.pages.last_epoch += 1;
        self.files.get_mut(&inode).into_iter().for_each(|file| file.pages.epoch = self.pages.last_epoch);
    }
}
