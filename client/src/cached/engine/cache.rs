//! The capabilities that the mount holds, and what it has cached under them.
//!
//! An inode in the cache is under a *lease*: the leader recalls that before another client changes it. A *delegation*
//! is a lease that nobody shares, and that the leader has surrendered before another client even looks.

use std::num::NonZeroUsize;
use std::sync::Arc;

use bytes::Bytes;
use lru::LruCache;
use tokio::time::Instant;
use weft_core::limits::MAX_NEIGHBOURS;
use weft_core::proto::{DirectoryPage, FileKind, FileMap, Inode, Leased, MutationReply, Recalls, Xattr};

use crate::ranges::RangeCache;

const INODES: usize = 1 << 16;
const NAMES: usize = 1 << 17;
const LISTING_PAGES: usize = 128;
const XATTR_SETS: usize = 1024;
const MAX_XATTR_SET_BYTES: usize = 8 << 10;
const MAP_BYTES: usize = 24 << 20;
const MISSED_BLOCKS: usize = 16;
const SMALL_FILE_BYTES: u64 = 128 << 10;
const DEPARTED: usize = 4096;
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
    /// The directory has had the name at every version from this one on.
    pub added: u64,
}

/// A page of a directory, in the order of names.
pub struct Listing {
    pub entries: Vec<Listed>,
    pub more: bool,
    /// The directory's.
    pub version: u64,
}

pub struct MapPage {
    pub map: FileMap,
    pub size: u64,
    pub version: u64,
    pub fetched: Instant,
}

impl MapPage {
    pub fn new(map: FileMap, fetched: Instant) -> Arc<Self> {
        let (size, version) = map.inode.as_ref().map_or((0, 0), |file| (file.size, file.version));
        Arc::new(Self { map, size, version, fetched })
    }
}

/// A directory, a name in it that a mutation may have changed, and what the name leads to now if that is known.
pub type Touched<'a> = (u64, &'a [u8], Option<Option<u64>>);

struct Node {
    inode: Inode,
    /// Names one unbroken lease. A directory's names are filed under it, so they go when it does.
    lease: u64,
    /// When it was last delegated, by the cache's clock.
    delegated_at: u64,
    /// For a directory: lookups that went to the leader, and unlinks that could not be deferred.
    misses: u32,
    slow_unlinks: u32,
}

/// A moment before a request was sent. A reply is kept only if its inode has not been disturbed since.
#[derive(Clone, Copy)]
pub struct Moment(u64);

pub struct Cache {
    /// The leases have not run out.
    pub(super) is_valid: bool,
    /// A lease has been asked about since this was last cleared.
    pub(super) is_wanted: bool,
    term: u64,
    clock: u64,
    disturbed_at: Vec<u64>,
    /// Delegations from before this are void.
    surrendered_at: u64,
    nodes: LruCache<u64, Node>,
    names: LruCache<(u64, Box<[u8]>), Option<u64>>,
    /// The leases under which `names` has every name that exists.
    complete: LruCache<u64, ()>,
    /// Those of them that a listing has shown, and under which no delegations have been asked for since.
    listed: LruCache<u64, ()>,
    /// What was last known of inodes that may be gone.
    departed: LruCache<u64, Inode>,
    /// These three are by the inode's version, and so true forever.
    listings: LruCache<(u64, Box<[u8]>), Arc<Listing>>,
    xattrs: LruCache<u64, Arc<[Xattr]>>,
    maps: RangeCache<u64, Arc<MapPage>>,
    /// By block of inode numbers, the small file whose map was last missed there.
    missed: LruCache<u64, u64>,
}

pub(super) fn lru<K: std::hash::Hash + Eq, V>(capacity: usize) -> LruCache<K, V> {
    // Not `new`, which allocates for the whole capacity at once.
    let mut cache = LruCache::unbounded();
    cache.resize(NonZeroUsize::new(capacity).unwrap_or(NonZeroUsize::MIN));
    cache
}

impl Default for Cache {
    fn default() -> Self {
        Self {
            is_valid: false,
            is_wanted: false,
            term: 0,
            clock: 0,
            disturbed_at: vec![0; BUCKETS],
            surrendered_at: 0,
            nodes: lru(INODES),
            names: lru(NAMES),
            complete: lru(INODES),
            listed: lru(LISTING_PAGES),
            departed: lru(DEPARTED),
            listings: lru(LISTING_PAGES),
            xattrs: lru(XATTR_SETS),
            maps: RangeCache::new(MAP_BYTES),
            missed: lru(MISSED_BLOCKS),
        }
    }
}

impl Cache {
    pub fn now(&self) -> Moment {
        Moment(self.clock)
    }

    /// The term of the leases, while they last.
    pub fn leased_in(&self) -> Option<u64> {
        self.is_valid.then_some(self.term)
    }

    fn node(&mut self, number: u64) -> Option<&mut Node> {
        self.is_wanted = true;
        self.nodes.get_mut(&number).filter(|_| self.is_valid)
    }

    /// As it is committed, if it is leased.
    pub fn inode(&mut self, number: u64) -> Option<&Inode> {
        self.node(number).map(|node| &node.inode)
    }

    pub fn is_delegated(&mut self, number: u64) -> bool {
        let surrendered_at = self.surrendered_at;
        self.node(number).is_some_and(|node| node.delegated_at > surrendered_at)
    }

    /// `Some(None)` if the name is known to be absent.
    pub(super) fn name(&mut self, directory: u64, name: &[u8]) -> Option<Option<u64>> {
        let lease = self.node(directory)?.lease;
        self.names.get(&(lease, name.into())).copied().or_else(|| self.complete.get(&lease).map(|()| None))
    }

    pub fn departed(&mut self, number: u64) -> Option<Inode> {
        self.departed.get(&number).cloned()
    }

    /// Counts a lookup that missed, and says whether to list the directory for the sake of the next ones.
    pub fn note_miss(&mut self, directory: u64) -> bool {
        self.node(directory).is_some_and(|node| {
            node.misses = node.misses.saturating_add(1);
            node.misses == MISSES_BEFORE_LISTING
        })
    }

    /// Counts an unlink, and says whether to ask for delegations on the directory's files. That costs a listing, so it
    /// is done at once only in a directory that fits one, and less often each time that it has not helped.
    pub fn note_unlink(&mut self, directory: u64, was_deferred: bool) -> bool {
        let is_delegated = self.is_delegated(directory);
        let Some(node) = self.node(directory) else { return false };
        node.slow_unlinks = if was_deferred { 0 } else { node.slow_unlinks.saturating_add(1) };
        let (count, lease) = (node.slow_unlinks, node.lease);
        count.is_power_of_two() && if count == 1 { self.listed.pop(&lease).is_some() } else { is_delegated }
    }

    pub(super) fn listing(&mut self, directory: u64, after: &[u8]) -> Option<Arc<Listing>> {
        let version = self.inode(directory)?.version;
        self.listings.get(&(version, after.into())).cloned()
    }

    pub fn xattrs(&mut self, version: u64) -> Option<Arc<[Xattr]>> {
        self.xattrs.get(&version).cloned()
    }

    pub fn map(&mut self, version: u64, position: u64) -> Option<Arc<MapPage>> {
        self.maps.get(version, position).map(|(_, page)| page)
    }

    /// Counts a miss of a file's map, and names the leased files whose maps are worth fetching with it.
    pub fn neighbours_to_fetch(&mut self, number: u64) -> Vec<u64> {
        let (block, nodes, maps) = (number / MAX_NEIGHBOURS as u64, &self.nodes, &mut self.maps);
        let mut is_wanted = |number: &u64| {
            nodes.peek(number).is_some_and(|Node { inode, .. }| {
                inode.kind() == FileKind::Regular
                    && (1..=SMALL_FILE_BYTES).contains(&inode.size)
                    && maps.get(inode.version, 0).is_none()
            })
        };
        if !is_wanted(&number) || self.missed.put(block, number).is_none_or(|last| last == number) {
            return Vec::new();
        }
        let numbers = (block * MAX_NEIGHBOURS as u64..).take(MAX_NEIGHBOURS);
        numbers.filter(|other| *other != number).filter(is_wanted).collect()
    }

    /// Keeps an inode if its lease holds, and returns the lease under which to file its names.
    pub fn keep(&mut self, asked: Moment, leased: &Leased) -> Option<u64> {
        let inode = leased.inode.as_ref()?;
        if leased.lease == 0 || leased.lease != self.term || self.disturbed_at[bucket(inode.number)] > asked.0 {
            return None;
        }
        self.clock += 1;
        let new = || Node { inode: Inode::default(), lease: self.clock, delegated_at: 0, misses: 0, slow_unlinks: 0 };
        let node = self.nodes.get_or_insert_mut(inode.number, new);
        // Replies can cross while an own mutation is under way.
        if node.inode.version > inode.version {
            return None;
        }
        // The copy keeps the reply's buffer from staying in memory with it.
        node.inode = Inode { symlink_target: Bytes::copy_from_slice(&inode.symlink_target), ..inode.clone() };
        if leased.delegated && self.surrendered_at <= asked.0 {
            node.delegated_at = self.clock;
        }
        Some(node.lease)
    }

    pub fn keep_name(&mut self, lease: u64, name: &[u8], inode: Option<u64>) {
        // What comes back is the same name's old entry, or the one that had to make room.
        if let Some(((other, evicted), Some(_))) = self.names.push((lease, name.into()), inode)
            && (other, &evicted[..]) != (lease, name)
        {
            self.complete.pop(&other);
        }
    }

    pub fn keep_listing(
        &mut self,
        asked: Moment,
        after: &[u8],
        page: DirectoryPage,
        to_delegate: bool,
    ) -> Arc<Listing> {
        let (directory, more) = (page.directory.unwrap_or_default(), page.more);
        let lease = self.keep(asked, &directory);
        // Before the names are kept, since the mark goes if any of them does.
        if let Some(lease) = lease.filter(|_| after.is_empty() && !more) {
            self.complete.put(lease, ());
            (!to_delegate).then(|| self.listed.put(lease, ()));
        }
        let entries = page.entries.into_iter().map(|entry| {
            let leased = Leased { inode: entry.inode, lease: entry.lease, delegated: entry.delegated };
            self.keep(asked, &leased);
            let inode = leased.inode.unwrap_or_default();
            lease.inspect(|&lease| self.keep_name(lease, &entry.name, Some(inode.number)));
            Listed { name: entry.name[..].into(), inode: inode.number, kind: inode.kind(), added: entry.added }
        });
        let version = directory.inode.unwrap_or_default().version;
        let listing = Arc::new(Listing { entries: entries.collect(), more, version });
        self.listings.put((version, after.into()), listing.clone());
        listing
    }

    pub fn keep_xattrs(&mut self, version: u64, xattrs: Arc<[Xattr]>) {
        if xattrs.iter().map(|xattr| xattr.name.len() + xattr.value.len() + 64).sum::<usize>() <= MAX_XATTR_SET_BYTES {
            self.xattrs.put(version, xattrs);
        }
    }

    /// `bytes` is the memory that the page keeps.
    pub fn keep_map(&mut self, offset: u64, page: &Arc<MapPage>, bytes: usize) {
        if offset < page.map.end {
            self.maps.insert(page.version, offset..page.map.end, page.clone(), bytes);
        }
    }

    /// Takes in the result of an own mutation.
    pub(super) fn absorb(
        &mut self,
        asked: Moment,
        reply: &MutationReply,
        names: &[Touched],
        new_directory: Option<u64>,
    ) {
        let kept = Vec::from_iter(reply.changed.iter().map(|leased| self.keep(asked, leased)));
        for (leased, lease) in reply.changed.iter().zip(kept) {
            let number = leased.inode.as_ref().map_or(0, |inode| inode.number);
            let Some(lease) = lease else {
                self.forget(number);
                continue;
            };
            self.disturb(number);
            if new_directory == Some(number) {
                self.complete.put(lease, ());
            }
            for &(_, name, now) in names.iter().filter(|(directory, ..)| *directory == number) {
                match now {
                    Some(inode) => self.keep_name(lease, name, inode),
                    None => drop((self.names.pop(&(lease, name.into())), self.complete.pop(&lease))),
                }
            }
        }
        reply.deleted.iter().for_each(|&number| self.forget(number));
    }

    pub(super) fn obey(&mut self, recalls: &Recalls) {
        if recalls.surrender != 0 {
            self.clock += 1;
            self.surrendered_at = self.clock;
        }
        if recalls.everything {
            self.forget_everything();
        }
        recalls.inodes.iter().for_each(|&number| self.forget(number));
        self.term = recalls.term;
    }

    fn disturb(&mut self, number: u64) {
        self.clock += 1;
        self.disturbed_at[bucket(number)] = self.clock;
    }

    fn forget(&mut self, number: u64) {
        self.disturb(number);
        self.nodes.pop(&number).map(|node| self.departed.put(number, node.inode));
    }

    pub(super) fn forget_everything(&mut self) {
        self.clock += 1;
        self.disturbed_at.fill(self.clock);
        self.nodes.clear();
        self.names.clear();
        self.complete.clear();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const TERM: u64 = 3;

    fn after_recall_of(mut cache: Cache, inodes: &[u64]) -> Cache {
        cache.obey(&Recalls { term: TERM, inodes: inodes.into(), ..Recalls::default() });
        Cache { is_valid: true, ..cache }
    }

    fn leased(number: u64, lease: u64) -> Leased {
        Leased { inode: Some(Inode { number, ..Inode::default() }), lease, delegated: true }
    }

    #[test]
    fn a_reply_that_was_overtaken_by_its_recall_or_is_from_another_term_is_not_kept() {
        let cache = Cache::default();
        let (asked, mut cache) = (cache.now(), after_recall_of(cache, &[5]));
        for (number, lease) in [(5, TERM), (6, TERM - 1), (7, 0), (8, TERM)] {
            cache.keep(asked, &leased(number, lease));
        }
        assert_eq!([5, 6, 7, 8].map(|number| cache.inode(number).is_some()), [false, false, false, true]);
    }

    #[test]
    fn names_do_not_survive_a_break_in_the_lease_of_their_directory() {
        let mut cache = after_recall_of(Cache::default(), &[]);
        let lease = cache.keep(cache.now(), &leased(1, TERM)).unwrap();
        cache.keep_name(lease, b"absent", None);
        assert_eq!(cache.name(1, b"absent"), Some(None));
        let mut cache = after_recall_of(cache, &[1]);
        cache.keep(cache.now(), &leased(1, TERM)).unwrap();
        assert_eq!(cache.name(1, b"absent"), None);
    }

    #[test]
    fn a_name_is_known_to_be_absent_only_while_every_name_is_kept() {
        let mut cache = after_recall_of(Cache::default(), &[]);
        let reply = MutationReply { changed: vec![leased(1, TERM)], ..MutationReply::default() };
        cache.absorb(cache.now(), &reply, &[(1, b"old", Some(Some(2)))], Some(1));
        assert_eq!(cache.name(1, b"other"), Some(None));
        (0..NAMES).for_each(|nth| cache.keep_name(u64::MAX, &nth.to_le_bytes(), None));
        assert_eq!((cache.name(1, b"old"), cache.name(1, b"other")), (None, None));
    }

    #[test]
    fn a_delegation_does_not_outlive_the_order_to_surrender_even_if_it_arrives_later() {
        let mut cache = after_recall_of(Cache::default(), &[]);
        let asked = cache.now();
        cache.obey(&Recalls { term: TERM, surrender: 1, ..Recalls::default() });
        cache.keep(asked, &leased(1, TERM)).unwrap();
        cache.keep(cache.now(), &leased(2, TERM)).unwrap();
        assert_eq!([1, 2].map(|number| cache.is_delegated(number)), [false, true]);
    }
}
