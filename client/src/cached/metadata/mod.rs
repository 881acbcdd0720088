//! Cached inodes, names, listings and attributes. No I/O.

mod loans;
mod overlay;
#[cfg(test)]
mod tests;

use std::num::NonZeroUsize;
use std::sync::Arc;

use bytes::Bytes;
use lru::LruCache;
use tokio::time::Instant;
use weft_core::proto::{FileKind, Inode, Leased, MutationReply, Recalls, Xattr};

use self::loans::Loans;
pub use self::loans::{LOAN_SPAN, LOAN_TIME};
use self::overlay::Overlay;

const INODES: usize = 1 << 16;
const NAMES: usize = 1 << 17;
const LISTING_PAGES: usize = 128;
const XATTR_SETS: usize = 1024;
const MAX_XATTR_SET_BYTES: usize = 8 << 10;
const BUCKETS: usize = 4096;
/// After this many lookups that missed, a directory is worth listing.
const MISSES_BEFORE_LISTING: u32 = 8;

fn bucket(inode: u64) -> usize {
    (inode % BUCKETS as u64) as usize
}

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
    /// When it was last delegated, by the cache's clock.
    delegated_at: u64,
    /// For a directory: lookups that went to the leader, and unlinks that could not be deferred.
    misses: u32,
    slow_unlinks: u32,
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
    /// Delegations from before this are void.
    surrendered_at: u64,
    /// What the leader's clock said, and when that was heard.
    leader_time: Option<(u64, Instant)>,
    overlay: Overlay,
    loans: Loans,
    nodes: LruCache<u64, Node>,
    names: LruCache<(u64, Box<[u8]>), Option<u64>>,
    /// The tenures under which `names` has every name that exists.
    complete: LruCache<u64, ()>,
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
            disturbed_at: vec![0; BUCKETS],
            surrendered_at: 0,
            leader_time: None,
            overlay: Overlay::default(),
            loans: Loans::default(),
            complete: lru(INODES),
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

    fn is_trusted(&self) -> bool {
        self.doubts == 0 && self.valid_until.is_some_and(|until| Instant::now() < until)
    }

    fn node(&mut self, number: u64) -> Option<&mut Node> {
        let trusted = self.is_trusted();
        self.nodes.get_mut(&number).filter(|_| trusted)
    }

    pub fn inode(&mut self, number: u64) -> Option<Inode> {
        if let Some(deferred) = self.overlay.file(number) {
            return deferred.clone().filter(|_| self.is_trusted());
        }
        let inode = self.node(number)?.inode.clone();
        Some(self.overlay.with_times(inode))
    }

    /// `Some(None)` if the name is known to be absent.
    pub fn child(&mut self, parent: u64, name: &[u8]) -> Option<Option<Inode>> {
        let tenure = self.node(parent)?.tenure;
        let known = self.overlay.name(parent, name).or_else(|| self.names.get(&(tenure, name.into())).copied());
        match known.or_else(|| self.complete.get(&tenure).map(|()| None))? {
            Some(number) => self.inode(number).map(Some),
            None => Some(None),
        }
    }

    /// Counts a lookup that missed, and says whether to list the directory for the sake of the next ones.
    pub fn note_miss(&mut self, directory: u64) -> bool {
        self.node(directory).is_some_and(|node| {
            node.misses = node.misses.saturating_add(1);
            node.misses == MISSES_BEFORE_LISTING
        })
    }

    pub fn listing(&mut self, directory: u64, after: &[u8]) -> Option<Arc<Listing>> {
        if self.overlay.touches(directory) {
            return None;
        }
        let version = self.node(directory)?.inode.version;
        self.listings.get(&(version, after.into())).cloned()
    }

    pub fn xattrs(&mut self, version: u64) -> Option<Arc<[Xattr]>> {
        self.xattrs.get(&version).cloned()
    }

    /// Keeps an inode if its lease holds, and returns the tenure under which to file its names.
    pub fn keep(&mut self, asked: Moment, inode: &Inode, lease: u64) -> Option<u64> {
        if lease == 0 || lease != self.term || self.disturbed_at[bucket(inode.number)] > asked.0 {
            return None;
        }
        self.clock += 1;
        // The copy keeps the reply's buffer from staying in memory with it.
        let inode = Inode { symlink_target: Bytes::copy_from_slice(&inode.symlink_target), ..inode.clone() };
        let new = || Node { inode: Inode::default(), tenure: self.clock, delegated_at: 0, misses: 0, slow_unlinks: 0 };
        let node = self.nodes.get_or_insert_mut(inode.number, new);
        // Replies can cross while an own mutation is under way.
        (node.inode.version <= inode.version).then(|| {
            node.inode = inode;
            node.tenure
        })
    }

    pub fn keep_leased(&mut self, asked: Moment, leased: &Leased) -> Option<u64> {
        let inode = leased.inode.as_ref()?;
        let tenure = self.keep(asked, inode, leased.lease)?;
        if leased.delegated && self.surrendered_at <= asked.0 {
            self.nodes.peek_mut(&inode.number)?.delegated_at = self.clock;
        }
        Some(tenure)
    }

    pub fn keep_name(&mut self, tenure: u64, name: &[u8], inode: Option<u64>) {
        // What comes back is the same name's old entry, or the one that had to make room.
        if let Some(((other, evicted), Some(_))) = self.names.push((tenure, name.into()), inode)
            && (other, &evicted[..]) != (tenure, name)
        {
            self.complete.pop(&other);
        }
    }

    /// For before all of a directory's names are kept. The mark goes if any of them does.
    pub fn keep_complete(&mut self, tenure: u64) {
        self.complete.put(tenure, ());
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
    pub fn absorb(&mut self, asked: Moment, reply: &MutationReply, names: &[Touched], empty_directory: Option<u64>) {
        self.leader_time = Some((reply.time_ns, Instant::now()));
        let kept: Vec<_> = reply.changed.iter().map(|leased| self.keep_leased(asked, leased)).collect();
        for (leased, tenure) in reply.changed.iter().zip(kept) {
            let number = leased.inode.as_ref().map_or(0, |inode| inode.number);
            let Some(tenure) = tenure else {
                self.forget(number);
                continue;
            };
            self.disturb(number);
            if empty_directory == Some(number) {
                self.keep_complete(tenure);
            }
            for &(_, name, now) in names.iter().filter(|(directory, ..)| *directory == number) {
                match now {
                    Some(inode) => self.keep_name(tenure, name, inode),
                    None => drop((self.names.pop(&(tenure, name.into())), self.complete.pop(&tenure))),
                }
            }
        }
        reply.deleted.iter().for_each(|&number| self.forget(number));
    }

    pub fn obey(&mut self, recalls: &Recalls, valid_until: Instant) {
        if recalls.surrender != 0 {
            self.clock += 1;
            self.surrendered_at = self.clock;
        }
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
        self.disturbed_at[bucket(number)] = self.clock;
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
        self.complete.clear();
    }
}
