//! What the kernel's page cache has of each file.
//!
//! Pages are known by the version of the file that they were filled from, and are dropped once there is another. The
//! kernel writes a mapped page back whole, so it is also kept as it was served, and only what differs is committed.

use bytes::Bytes;
use lru::LruCache;
use weft_core::proto::Inode;

use super::Engine;
use super::cache::lru;
use crate::cached::intents::{self, Intent, Receipt};

pub const PAGE_BYTES: usize = 4096;
const CLOSED_FILES: usize = 1 << 17;
const SERVED_PAGES: usize = 8192;
/// Stands for pages of several versions, or of one that is not known. No committed inode has it.
const MIXED: u64 = 0;

#[derive(Default)]
pub struct Pages {
    /// `None` if none have been filled since they were last dropped.
    version: Option<u64>,
    fills: usize,
    drops: usize,
    /// Another client has changed the file since they were filled.
    is_overtaken: bool,
    /// The last version that this mount has read or made.
    known_version: u64,
    /// That version, as a successor will find it.
    logged: (u64, Receipt),
    /// The mount was away, and would not have been told of such a change. Each such time has a number of its own.
    doubt: Option<u64>,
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
        let version = self.closed.pop(&inode);
        Pages { version, known_version: version.unwrap_or(MIXED), epoch: self.last_epoch, ..Pages::default() }
    }

    pub fn close(&mut self, inode: u64, pages: &Pages) {
        pages.version.filter(|_| pages.drops == 0).map(|version| self.closed.put(inode, version));
    }
}

impl Pages {
    pub fn exist(&self) -> bool {
        self.version.is_some() || self.fills > 0 || self.drops > 0
    }

    /// Whether none can be dirty. Those that are being dropped still can.
    fn are_gone(&self) -> bool {
        self.version.is_none() && self.drops == 0
    }

    fn are_stale(&self, version: u64) -> bool {
        self.drops > 0 || self.version.is_some_and(|own| own != version || own == MIXED)
    }

    /// For what an earlier process left in the kernel.
    pub fn inherit(&mut self, is_writable: bool) {
        self.version = Some(MIXED);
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
        let current = self.cache.inode(inode).map_or(MIXED, |inode| inode.version);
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
            pages.is_overtaken &= pages.are_stale(inode.version);
            (has_grown || pages.fills > 0 || pages.are_stale(inode.version), has_grown)
        })
    }

    pub(super) fn note_change_elsewhere(&mut self, inode: u64) {
        self.pages_of(inode).into_iter().for_each(|pages| pages.is_overtaken |= pages.exist());
    }

    pub(super) fn doubt_pages(&mut self) {
        self.pages.last_epoch += 1;
        let files = self.files.values_mut().filter(|file| file.may_have_dirty_pages());
        files.for_each(|file| file.pages.doubt = Some(self.pages.last_epoch));
    }

    pub fn doubt(&self, inode: u64) -> Option<u64> {
        self.files.get(&inode)?.pages.doubt
    }

    pub fn is_unknown_version(&self, inode: &Inode) -> bool {
        self.files.get(&inode.number).is_some_and(|file| inode.version > file.pages.known_version)
    }

    /// Takes what the leader has said of the file since that doubt arose. If that is an unknown version, the mutations
    /// that were under way then must have been answered.
    pub fn settle_doubt(&mut self, doubt: u64, inode: &Inode) {
        if let Some(pages) = self.pages_of(inode.number).filter(|pages| pages.doubt == Some(doubt)) {
            pages.is_overtaken |= inode.version > pages.known_version;
            pages.doubt = None;
        }
    }

    /// For the reply to a mutation. It must not hide a version that another client made before or after it.
    pub(super) fn note_own_version(&mut self, inode: &Inode, other_version: Option<u64>) {
        let is_in_step = |pages: &&mut Pages| pages.are_gone() || other_version <= Some(pages.known_version);
        if let Some(pages) = self.pages_of(inode.number).filter(is_in_step) {
            pages.known_version = pages.known_version.max(inode.version);
            self.log_version(inode.number);
        }
    }

    pub(super) fn log_version(&mut self, inode: u64) {
        if let Some(file) = self.files.get_mut(&inode).filter(|file| file.may_have_dirty_pages())
            && let Pages { known_version: version, is_overtaken: false, .. } = file.pages
            && version != file.pages.logged.0
        {
            file.pages.logged = (version, self.log.record(|| Intent::Pages(intents::Pages { inode, version })));
        }
    }

    pub(super) fn inherit_version(&mut self, intents::Pages { inode, version }: intents::Pages, receipt: Receipt) {
        let pages = &mut self.file(inode).pages;
        if version > pages.known_version {
            (pages.known_version, pages.logged) = (version, (version, receipt));
        }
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
        self.pages_of(inode).into_iter().for_each(|pages| (pages.version, pages.drops) = (None, pages.drops + 1));
    }

    pub fn drop_ended(&mut self, inode: u64) {
        if let Some(pages) = self.pages_of(inode) {
            pages.drops = pages.drops.saturating_sub(1);
            pages.is_overtaken &= pages.drops > 0;
            pages.doubt = pages.doubt.filter(|_| pages.drops > 0);
        }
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
        let pages = &mut file.pages;
        // Otherwise it may be another client's, of which the older pages know nothing.
        if pages.are_gone() || (self.cache.is_valid && pages.doubt.is_none()) {
            pages.known_version = pages.known_version.max(version);
        }
        pages.version = Some(if pages.version.is_none_or(|own| own == version) { version } else { MIXED });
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

    /// Whether the file may differ from what a page was filled with.
    pub fn is_overtaken(&self, inode: u64) -> bool {
        self.files.get(&inode).is_some_and(|file| file.pages.is_overtaken)
    }

    /// For an own truncation, hole or copy, which the kernel applies to its pages by itself.
    pub(super) fn forget_served_pages(&mut self, inode: u64) {
        self.pages.last_epoch += 1;
        self.files.get_mut(&inode).into_iter().for_each(|file| file.pages.epoch = self.pages.last_epoch);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cached::intents::IntentLog;

    #[test]
    fn an_answer_from_before_the_mount_was_last_away_settles_no_doubt() {
        let mut engine = Engine::new(IntentLog::default(), tokio::time::Instant::now());
        let file = |version| Inode { number: 5, version, ..Inode::default() };
        engine.file(5).writers = 1;
        engine.filled(5, 7);
        let [first, second] = [(); 2].map(|()| (engine.doubt_pages(), engine.doubt(5).unwrap()).1);
        engine.settle_doubt(first, &file(7));
        assert_eq!(engine.doubt(5), Some(second));
        engine.settle_doubt(second, &file(8));
        assert_eq!((engine.doubt(5), engine.is_overtaken(5)), (None, true));
    }

    #[test]
    fn neither_a_fill_nor_an_own_commit_hides_what_another_client_changed_while_the_mount_was_away() {
        for (other_version, is_overtaken) in [(None, false), (Some(7), false), (Some(8), true)] {
            let mut engine = Engine::new(IntentLog::default(), tokio::time::Instant::now());
            let file = Inode { number: 5, version: 9, ..Inode::default() };
            engine.file(5).writers = 1;
            engine.filled(5, 7);
            engine.filled(5, 9);
            engine.doubt_pages();
            engine.drop_begun(5);
            engine.note_own_version(&file, other_version);
            engine.settle_doubt(engine.doubt(5).unwrap(), &file);
            assert_eq!(engine.is_overtaken(5), is_overtaken);
        }
    }
}
