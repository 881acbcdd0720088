//! Who may be caching what. A change waits until every other holder has dropped the inode, or its lease has run
//! out. Reads wait only for delegations: while an inode is changing they are answered without a lease.

mod delegations;

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::{Instant, timeout_at};
use weft_core::limits::LEASE_TIME;
use weft_core::proto::{Recalls, WatchRequest};

use self::delegations::Delegations;
pub use self::delegations::Reach;

/// Past this, a session is told to drop everything. It is well above what a client keeps.
const MAX_LEASES: usize = 1 << 18;
const BUCKETS: usize = 4096;

/// A volume and an inode.
type Key = (u64, u64);

fn bucket((volume, inode): Key) -> usize {
    (volume.wrapping_mul(31).wrapping_add(inode) % BUCKETS as u64) as usize
}

/// An order that the holder has not acknowledged.
#[derive(Clone, Copy)]
struct Recall {
    sequence: u64,
    /// Every later renewal carries the order, so after this the holder has obeyed or has no lease.
    moot_at: Instant,
}

struct Holder {
    leases: HashSet<Key>,
    recalled: HashMap<Key, Recall>,
    /// While this is set, the holder may have anything.
    everything: Option<Recall>,
    sequence: u64,
    expires: Instant,
    news: Arc<Notify>,
}

impl Holder {
    fn new(expires: Instant) -> Self {
        Self {
            leases: HashSet::new(),
            recalled: HashMap::new(),
            everything: None,
            sequence: 0,
            expires,
            news: Arc::default(),
        }
    }

    fn order(&mut self) -> Recall {
        self.sequence += 1;
        self.news.notify_one();
        Recall { sequence: self.sequence, moot_at: self.expires }
    }

    fn recall_everything(&mut self) {
        self.leases = HashSet::new();
        self.everything = Some(self.order());
    }
}

struct Table {
    holders: HashMap<u64, Holder>,
    /// How many mutations are under way on each inode.
    changing: HashMap<Key, u32>,
    clock: u64,
    /// When a mutation last ended on some inode of each bucket.
    changed_at: Vec<u64>,
    delegations: Delegations,
}

impl Table {
    fn remove(&mut self, session: u64) {
        self.drop_delegations(session);
        self.delegations.forget(session);
        self.holders.remove(&session);
    }
}

pub struct Leases {
    pub term: u64,
    table: Mutex<Table>,
    acknowledged: Notify,
}

/// A moment before a read of the state.
#[derive(Clone, Copy)]
pub struct Moment(u64);

/// No lease on these inodes is granted until this is dropped.
pub struct Change<'a> {
    leases: &'a Leases,
    keys: Vec<Key>,
}

impl Leases {
    /// The caching sessions that exist already, each with its volume, may hold anything from the last leader.
    pub fn new(term: u64, inherited: impl Iterator<Item = (u64, u64)>) -> Self {
        let mut table = Table {
            holders: HashMap::new(),
            changing: HashMap::new(),
            clock: 0,
            changed_at: vec![0; BUCKETS],
            delegations: Delegations::default(),
        };
        for (session, volume) in inherited {
            table.holders.entry(session).or_insert(Holder::new(Instant::now() + LEASE_TIME)).recall_everything();
            table.inherit_delegations(session, volume);
        }
        Self { term, table: Mutex::new(table), acknowledged: Notify::new() }
    }

    pub fn now(&self) -> Moment {
        Moment(self.table.lock().clock)
    }

    /// The term if `session` may cache what was read after `moment`, and zero if it may be out of date already.
    pub fn grant(&self, session: u64, volume: u64, inode: u64, moment: Moment) -> u64 {
        let (key, mut table) = ((volume, inode), self.table.lock());
        let is_steady = !table.changing.contains_key(&key)
            && table.changed_at[bucket(key)] <= moment.0
            && !table.is_delegated_against(session, key);
        let Some(holder) = table.holders.get_mut(&session) else { return 0 };
        if holder.everything.is_none() && holder.leases.len() >= MAX_LEASES {
            holder.recall_everything();
        }
        if !is_steady || holder.everything.is_some() || holder.recalled.contains_key(&key) {
            return 0;
        }
        holder.leases.insert(key);
        self.term
    }

    /// Returns once no session but `author` can be using a cached copy of these inodes.
    pub async fn recall(&self, author: u64, volume: u64, inodes: &[u64]) -> Change<'_> {
        let change = Change { leases: self, keys: inodes.iter().map(|&inode| (volume, inode)).collect() };
        {
            let mut table = self.table.lock();
            for &key in &change.keys {
                *table.changing.entry(key).or_default() += 1;
                for (_, holder) in table.holders.iter_mut().filter(|(session, _)| **session != author) {
                    if holder.leases.remove(&key) {
                        let recall = holder.order();
                        holder.recalled.insert(key, recall);
                    }
                }
            }
        }
        loop {
            let acknowledged = self.acknowledged.notified();
            match self.last_outstanding(author, &change.keys).filter(|moot_at| *moot_at > Instant::now()) {
                Some(moot_at) => drop(timeout_at(moot_at, acknowledged).await),
                None => return change,
            }
        }
    }

    fn last_outstanding(&self, author: u64, keys: &[Key]) -> Option<Instant> {
        let table = self.table.lock();
        let others = table.holders.iter().filter(|(session, _)| **session != author);
        let recalls = others.flat_map(|(_, holder)| {
            keys.iter().flat_map(|key| holder.recalled.get(key).into_iter().chain(&holder.everything))
        });
        recalls.map(|recall| recall.moot_at).max()
    }

    /// Renews the session's leases, and waits until there is something to recall or `until` has come.
    pub async fn watch(&self, request: WatchRequest, until: Instant) -> Recalls {
        let same_term = request.term == self.term;
        let news = {
            let (mut table, expires) = (self.table.lock(), Instant::now() + LEASE_TIME);
            let holder = table.holders.entry(request.session).or_insert_with(|| Holder::new(expires));
            holder.expires = expires;
            let is_done = |recall: &Recall| same_term && recall.sequence <= request.acknowledged;
            holder.recalled.retain(|_, recall| !is_done(recall));
            holder.everything.take_if(|recall| is_done(recall));
            holder.news.clone()
        };
        self.acknowledged.notify_waiters();
        loop {
            let recalls = self.recalls(request.session, same_term);
            let has_news = recalls.everything || !recalls.inodes.is_empty() || recalls.surrender > request.acknowledged;
            if has_news || Instant::now() >= until {
                return recalls;
            }
            let _ = timeout_at(until, news.notified()).await;
        }
    }

    fn recalls(&self, session: u64, same_term: bool) -> Recalls {
        let table = self.table.lock();
        let Some(holder) = table.holders.get(&session) else {
            return Recalls { everything: true, ..Recalls::default() };
        };
        Recalls {
            term: self.term,
            sequence: holder.sequence,
            inodes: holder.recalled.keys().map(|(_, inode)| *inode).collect(),
            everything: !same_term || holder.everything.is_some(),
            surrender: table.delegations.order_for(session),
        }
    }

    /// For a session that has stopped using its cache.
    pub fn forget(&self, session: u64) {
        self.table.lock().remove(session);
        self.acknowledged.notify_waiters();
    }

    pub fn forget_expired(&self, is_open: impl Fn(u64) -> bool) {
        let mut table = self.table.lock();
        let expired = table.holders.iter().filter(|(id, holder)| !is_open(**id) && holder.expires <= Instant::now());
        for session in Vec::from_iter(expired.map(|(id, _)| *id)) {
            table.remove(session);
        }
    }
}

impl Drop for Change<'_> {
    fn drop(&mut self) {
        let table = &mut *self.leases.table.lock();
        table.clock += 1;
        for key in &self.keys {
            table.changed_at[bucket(*key)] = table.clock;
            match table.changing.get_mut(key) {
                Some(count @ 2..) => *count -= 1,
                _ => drop(table.changing.remove(key)),
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use futures::FutureExt;

    use super::*;

    pub const TERM: u64 = 7;

    pub async fn poll(leases: &Leases, session: u64, term: u64, acknowledged: u64) -> Recalls {
        leases.watch(WatchRequest { session, term, acknowledged }, Instant::now()).await
    }

    pub async fn with_holder() -> Leases {
        let leases = Leases::new(TERM, [].into_iter());
        poll(&leases, 1, 0, 0).await;
        assert_eq!(leases.grant(1, 1, 5, leases.now()), TERM);
        leases
    }

    #[tokio::test]
    async fn every_change_waits_for_the_holder_to_acknowledge_but_its_own_does_not() {
        let leases = with_holder().await;
        assert!(leases.recall(1, 1, &[5]).now_or_never().is_some());
        assert!(leases.recall(2, 1, &[6]).now_or_never().is_some());
        let mut changes = [Box::pin(leases.recall(2, 1, &[5])), Box::pin(leases.recall(3, 1, &[5]))];
        assert!(changes.iter_mut().all(|change| change.now_or_never().is_none()));
        let recalls = poll(&leases, 1, TERM, 0).await;
        assert_eq!(recalls.inodes, [5]);
        assert!(changes.iter_mut().all(|change| change.now_or_never().is_none()));
        poll(&leases, 1, TERM, recalls.sequence).await;
        assert!(changes.iter_mut().all(|change| change.now_or_never().is_some()));
    }

    #[tokio::test]
    async fn a_read_that_overlaps_a_change_gets_no_lease() {
        let leases = with_holder().await;
        let before = leases.now();
        let change = leases.recall(2, 1, &[6]).await;
        assert_eq!(leases.grant(1, 1, 6, leases.now()), 0);
        drop(change);
        assert_eq!((leases.grant(1, 1, 6, before), leases.grant(1, 1, 6, leases.now())), (0, TERM));
    }

    #[tokio::test]
    async fn a_new_leader_holds_changes_until_old_caches_are_dropped() {
        let leases = Leases::new(TERM, [(1, 1)].into_iter());
        let mut change = Box::pin(leases.recall(2, 1, &[9]));
        // An acknowledgement meant for the last leader counts for nothing.
        let recalls = poll(&leases, 1, TERM - 1, 100).await;
        assert!(recalls.everything && (&mut change).now_or_never().is_none());
        poll(&leases, 1, TERM, recalls.sequence).await;
        assert!(change.now_or_never().is_some());
    }
}
