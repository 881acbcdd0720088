//! Cached inodes, names, listings and attributes. No I/O.

use std::num::NonZeroUsize;
use std::sync::Arc;

use bytes::Bytes;
use lru::LruCache;
use tokio::time::Instant;
use weft_core::proto::{FileKind, Inode, Leased, MutationReply, Recalls, Xattr};

const INODES: usize = 1 << 16;
const NAMES: usize = 1 << 17;
const LISTING_PAGES: usize = 128;
const XATTR_SETS: usize = 1024;
const MAX_XATTR_SET_BYTES: usize = 8 << 10;
const BUCKETS: u64 = 4096;

pub struct Listed {
    pub name: Box<[u8]>,
    pub inode: u64,
    pub kind: FileKind,
}

/// A page of a directory, in the order of names.
pub struct Listing {
    pub entries: Vec<Listed>,
    pub more: bool,
}

/// A directory, a name in it that a mutation may have changed, and what the name leads to now if that is known.
pub type Touched<'a> = (u64, &'a [u8], Option<Option<u64>>);

struct Node {
    inode: Inode,
    /// Names one unbroken lease. A directory's names are filed under it, so they go when it does.
    tenure: u64,
}

/// A moment before a request was sent. A reply is kept only if its inode has not been disturbed since.
#[derive(Clone, Copy)]
pub struct Moment(u64);

pub struct MetadataCache {
    term: u64,
    valid_until: Option<Instant>,
    /// Own mutations whose outcome is not known. The leader recalls nothing from their author.
    doubts: u64,
    clock: u64,
    disturbed_at: Vec<u64>,
    nodes: LruCache<u64, Node>,
    names: LruCache<(u64, Box<[u8]>), Option<u64>>,
    /// These two are by the inode's version, and so true forever.
    listings: LruCache<(u64, Box<[u8]>), Arc<Listing>>,
    xattrs: LruCache<u64, Arc<[Xattr]>>,
}

fn lru<K: std::hash::Hash + Eq, V>(capacity: usize) -> LruCache<K, V> {
    // Not `new`, which allocates for the whole capacity at once.
    let mut cache = LruCache::unbounded();
    cache.resize(NonZeroUsize::new(capacity).unwrap_or(NonZeroUsize::MIN));
    cache
}

impl Default for MetadataCache {
    fn default() -> Self {
        Self {
            term: 0,
            valid_until: None,
            doubts: 0,
            clock: 0,
            disturbed_at: vec![0; BUCKETS as usize],
            nodes: lru(INODES),
            names: lru(NAMES),
            listings: lru(LISTING_PAGES),
            xattrs: lru(XATTR_SETS),
        }
    }
}

impl MetadataCache {
    pub fn now(&self) -> Moment {
        Moment(self.clock)
    }

    fn node(&mut self, number: u64) -> Option<&Node> {
        let trusted = self.doubts == 0 && self.valid_until.is_some_and(|until| Instant::now() < until);
        self.nodes.get(&number).filter(|_| trusted)
    }

    pub fn inode(&mut self, number: u64) -> Option<Inode> {
        Some(self.node(number)?.inode.clone())
    }

    /// `Some(None)` if the name is known to be absent.
    pub fn child(&mut self, parent: u64, name: &[u8]) -> Option<Option<Inode>> {
        let tenure = self.node(parent)?.tenure;
        match *self.names.get(&(tenure, name.into()))? {
            Some(number) => self.inode(number).map(Some),
            None => Some(None),
        }
    }

    pub fn listing(&mut self, directory: u64, after: &[u8]) -> Option<Arc<Listing>> {
        let version = self.node(directory)?.inode.version;
        self.listings.get(&(version, after.into())).cloned()
    }

    pub fn xattrs(&mut self, version: u64) -> Option<Arc<[Xattr]>> {
        self.xattrs.get(&version).cloned()
    }

    /// Keeps an inode if its lease holds, and returns the tenure under which to file its names.
    pub fn keep(&mut self, asked: Moment, inode: &Inode, lease: u64) -> Option<u64> {
        if lease == 0 || lease != self.term || self.disturbed_at[(inode.number % BUCKETS) as usize] > asked.0 {
            return None;
        }
        self.clock += 1;
        let known = self.nodes.peek(&inode.number);
        // Replies can cross while an own mutation is under way.
        if known.is_some_and(|node| node.inode.version > inode.version) {
            return None;
        }
        let tenure = known.map_or(self.clock, |node| node.tenure);
        // The copy keeps the reply's buffer from staying in memory with it.
        let inode = Inode { symlink_target: Bytes::copy_from_slice(&inode.symlink_target), ..inode.clone() };
        self.nodes.put(inode.number, Node { inode, tenure });
        Some(tenure)
    }

    pub fn keep_leased(&mut self, asked: Moment, leased: &Leased) -> Option<u64> {
        self.keep(asked, leased.inode.as_ref()?, leased.lease)
    }

    pub fn keep_name(&mut self, tenure: u64, name: &[u8], inode: Option<u64>) {
        self.names.put((tenure, name.into()), inode);
    }

    pub fn keep_listing(&mut self, version: u64, after: &[u8], listing: Arc<Listing>) {
        self.listings.put((version, after.into()), listing);
    }

    pub fn keep_xattrs(&mut self, version: u64, xattrs: Arc<[Xattr]>) {
        if xattrs.iter().map(|xattr| xattr.name.len() + xattr.value.len() + 64).sum::<usize>() <= MAX_XATTR_SET_BYTES {
            self.xattrs.put(version, xattrs);
        }
    }

    /// Takes in the result of an own mutation.
    pub fn absorb(&mut self, asked: Moment, reply: &MutationReply, names: &[Touched]) {
        let kept: Vec<_> = reply.changed.iter().map(|leased| self.keep_leased(asked, leased)).collect();
        for (leased, tenure) in reply.changed.iter().zip(kept) {
            let number = leased.inode.as_ref().map_or(0, |inode| inode.number);
            let Some(tenure) = tenure else {
                self.forget(number);
                continue;
            };
            self.disturb(number);
            for &(_, name, now) in names.iter().filter(|(directory, ..)| *directory == number) {
                match now {
                    Some(inode) => self.keep_name(tenure, name, inode),
                    None => drop(self.names.pop(&(tenure, name.into()))),
                }
            }
        }
        reply.deleted.iter().for_each(|&number| self.forget(number));
    }

    pub fn obey(&mut self, recalls: &Recalls, valid_until: Instant) {
        if recalls.everything {
            self.forget_everything();
        }
        recalls.inodes.iter().for_each(|&number| self.forget(number));
        (self.term, self.valid_until) = (recalls.term, Some(valid_until));
    }

    pub fn doubt(&mut self) {
        self.doubts += 1;
    }

    pub fn doubts(&self) -> u64 {
        self.doubts
    }

    /// For when that many doubted mutations can no longer apply.
    pub fn resolve(&mut self, doubts: u64) {
        self.doubts -= doubts;
        self.forget_everything();
    }

    fn disturb(&mut self, number: u64) {
        self.clock += 1;
        self.disturbed_at[(number % BUCKETS) as usize] = self.clock;
    }

    fn forget(&mut self, number: u64) {
        self.disturb(number);
        self.nodes.pop(&number);
    }

    fn forget_everything(&mut self) {
        self.clock += 1;
        self.disturbed_at.fill(self.clock);
        self.nodes.clear();
        self.names.clear();
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    const TERM: u64 = 3;

    fn recall(cache: &mut MetadataCache, inodes: &[u64]) {
        let recalls = Recalls { term: TERM, inodes: inodes.into(), ..Recalls::default() };
        cache.obey(&recalls, Instant::now() + Duration::from_secs(3600));
    }

    fn inode(number: u64) -> Inode {
        Inode { number, ..Inode::default() }
    }

    #[test]
    fn a_reply_that_was_overtaken_by_its_recall_or_is_from_another_term_is_not_kept() {
        let mut cache = MetadataCache::default();
        let asked = cache.now();
        recall(&mut cache, &[5]);
        for (number, lease) in [(5, TERM), (6, TERM - 1), (7, 0), (8, TERM)] {
            cache.keep(asked, &inode(number), lease);
        }
        assert_eq!([5, 6, 7, 8].map(|number| cache.inode(number).is_some()), [false, false, false, true]);
    }

    #[test]
    fn names_do_not_survive_a_break_in_the_lease_of_their_directory() {
        let mut cache = MetadataCache::default();
        recall(&mut cache, &[]);
        let tenure = cache.keep(cache.now(), &inode(1), TERM).unwrap();
        cache.keep_name(tenure, b"absent", None);
        assert_eq!(cache.child(1, b"absent"), Some(None));
        recall(&mut cache, &[1]);
        cache.keep(cache.now(), &inode(1), TERM).unwrap();
        assert_eq!(cache.child(1, b"absent"), None);
    }

    #[test]
    fn nothing_is_served_after_the_lease_or_while_an_own_change_is_in_doubt() {
        let mut cache = MetadataCache::default();
        recall(&mut cache, &[]);
        cache.keep(cache.now(), &inode(1), TERM);
        cache.obey(&Recalls { term: TERM, ..Recalls::default() }, Instant::now());
        assert_eq!(cache.inode(1), None);
        recall(&mut cache, &[]);
        assert_eq!(cache.inode(1), Some(inode(1)));
        cache.doubt();
        assert_eq!(cache.inode(1), None);
        cache.resolve(1);
        assert_eq!(cache.inode(1), None);
    }
}
