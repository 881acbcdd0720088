//! Who may be caching what. A change waits until every other holder has dropped the inode, or its lease has run
//! out. Reads wait only for delegations: while an inode is changing they are answered without a lease.
//!
//! A mount's kernel has two caches that a recall of the inode does not empty. It keeps a directory's names for a
//! moment, so the holder *lingers* for that long, and is told of each name that changes. And it can fill a page again
//! between the recall and the commit, so those who have a file open *refresh* it after the commit.

mod delegations;
mod refresh;

use std::collections::{BTreeSet, HashMap, HashSet};
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::{Instant, timeout_at};
use weft_core::ids::{InodeId, SessionId, VolumeId};
use weft_core::limits::{KERNEL_SPAN, LEASE_SLACK, LEASE_TIME};
use weft_core::proto::{Place, Recalls, WatchRequest, watch_request};

use self::delegations::Delegations;
pub use self::delegations::{Freshness, Reach};

/// Past this, a session is told to drop everything. It is well above what a client keeps.
const MAX_LEASES: usize = 1 << 18;
const BUCKETS: usize = 4096;
/// No inode has this number.
const ANY_INODE: InodeId = InodeId(0);

type Key = (VolumeId, InodeId);

fn bucket((volume, inode): Key) -> usize {
    (volume.0.wrapping_mul(31).wrapping_add(inode.0) % BUCKETS as u64) as usize
}

/// An order that the holder has not acknowledged.
#[derive(Clone, Copy)]
struct Recall {
    sequence: u64,
    /// Every later renewal carries the order, so after this the holder has obeyed or has no lease.
    moot_at: Instant,
}

struct Holder {
    /// All its leases are in this one.
    volume: VolumeId,
    leases: HashSet<InodeId>,
    recalled: HashMap<InodeId, Recall>,
    /// Until when its kernel may have names from a lease that it has given up.
    lingering: HashMap<InodeId, Instant>,
    names: Vec<(Place, Recall)>,
    to_refresh: HashMap<InodeId, refresh::Orders>,
    to_flush: refresh::Orders,
    /// While this is set, the holder may have anything.
    everything: Option<Recall>,
    sequence: u64,
    expires: Instant,
    news: Arc<Notify>,
}

impl Holder {
    fn new(volume: VolumeId, expires: Instant) -> Self {
        Self {
            volume,
            leases: HashSet::new(),
            recalled: HashMap::new(),
            lingering: HashMap::new(),
            names: Vec::new(),
            to_refresh: HashMap::new(),
            to_flush: Default::default(),
            everything: None,
            sequence: 0,
            expires,
            news: Arc::default(),
        }
    }

    fn order(&mut self) -> Recall {
        self.sequence += 1;
        self.news.notify_waiters();
        Recall { sequence: self.sequence, moot_at: self.expires }
    }

    /// When the last order about the inode that it has not acknowledged stops mattering.
    fn outstanding(&self, inode: InodeId) -> Option<Instant> {
        let names = self.names.iter().filter(|(place, _)| place.parent == inode.0).map(|(_, recall)| recall);
        names.chain(self.recalled.get(&inode)).chain(&self.everything).map(|recall| recall.moot_at).max()
    }

    fn lingers(&self, inode: InodeId) -> bool {
        self.lingering.get(&inode).is_some_and(|until| *until > Instant::now())
    }

    fn is_listed(&self, inode: InodeId) -> bool {
        self.leases.contains(&inode)
            || self.recalled.contains_key(&inode)
            || self.lingering.contains_key(&inode)
            || self.names.iter().any(|(place, _)| place.parent == inode.0)
    }
}

struct Table {
    holders: HashMap<SessionId, Holder>,
    /// Who has a lease or a recall of each inode, so that a change visits no other session. A holder that may have
    /// anything is listed under `ANY_INODE`.
    by_inode: BTreeSet<(Key, SessionId)>,
    /// How many mutations are under way on each inode.
    changing: HashMap<Key, u32>,
    clock: u64,
    /// When a mutation last ended on some inode of each bucket.
    changed_at: Vec<u64>,
    delegations: Delegations,
    /// The term has ended.
    is_closed: bool,
}

impl Table {
    fn listed_under(&self, key: Key) -> impl Iterator<Item = SessionId> {
        self.by_inode.range((key, SessionId(0))..=(key, SessionId(u64::MAX))).map(|(_, session)| *session)
    }

    /// The sessions that may be caching the inode. One can come twice.
    fn concerned(&self, key: Key) -> impl Iterator<Item = (SessionId, &Holder)> {
        let sessions = self.listed_under(key).chain(self.listed_under((key.0, ANY_INODE)));
        sessions.filter_map(|session| Some((session, self.holders.get(&session)?)))
    }

    /// Orders every lease on the inode dropped, but that of `author`.
    fn recall(&mut self, author: SessionId, key: Key) {
        for session in Vec::from_iter(self.listed_under(key).filter(|session| *session != author)) {
            if let Some(holder) = self.holders.get_mut(&session)
                && holder.leases.remove(&key.1)
            {
                let recall = holder.order();
                holder.recalled.insert(key.1, recall);
            }
        }
    }

    /// For after the recall of the name's directory.
    fn recall_name(&mut self, author: SessionId, volume: VolumeId, place: &Place) {
        let directory = InodeId(place.parent);
        for session in Vec::from_iter(self.listed_under((volume, directory)).filter(|session| *session != author)) {
            if let Some(holder) = self.holders.get_mut(&session).filter(|holder| holder.expires > Instant::now())
                && (holder.recalled.contains_key(&directory) || holder.lingers(directory))
            {
                let mut recall = holder.order();
                // A deferred change can wait for this, so it must end whatever the holder is waiting for.
                if let Some(&until) =
                    holder.lingering.get(&directory).filter(|_| !holder.recalled.contains_key(&directory))
                {
                    recall.moot_at = until;
                }
                // A copy, so that the mutation's buffer can go.
                holder.names.push((Place::new(place.parent, &place.name), recall));
            }
        }
    }

    fn recall_everything(&mut self, session: SessionId) {
        let Some(holder) = self.holders.get_mut(&session) else { return };
        for inode in std::mem::take(&mut holder.leases) {
            self.by_inode.remove(&((holder.volume, inode), session));
        }
        holder.everything = Some(holder.order());
        self.by_inode.insert(((holder.volume, ANY_INODE), session));
    }

    /// The holder has obeyed the orders up to this one.
    fn acknowledge(&mut self, session: SessionId, sequence: u64, settled: &[u64]) {
        let Some(holder) = self.holders.get_mut(&session) else { return };
        if holder.everything.take_if(|recall| recall.sequence <= sequence).is_some() {
            self.by_inode.remove(&((holder.volume, ANY_INODE), session));
        }
        let (now, is_obeyed) = (Instant::now(), |recall: &Recall| recall.sequence <= sequence);
        let given_up = holder.recalled.extract_if(|_, recall| is_obeyed(recall)).map(|(inode, _)| inode);
        let (settled, unsettled): (Vec<_>, Vec<_>) = given_up.partition(|it| settled.binary_search(&it.0).is_ok());
        holder.lingering.extend(unsettled.into_iter().map(|inode| (inode, now + KERNEL_SPAN)));
        let names =
            holder.names.extract_if(.., |(_, recall)| is_obeyed(recall)).map(|(place, _)| InodeId(place.parent));
        let lingered = holder.lingering.extract_if(|_, until| *until <= now).map(|(inode, _)| inode);
        for inode in
            Vec::from_iter(names.chain(lingered).chain(settled)).into_iter().filter(|inode| !holder.is_listed(*inode))
        {
            self.by_inode.remove(&((holder.volume, inode), session));
        }
    }

    fn remove(&mut self, session: SessionId) {
        self.drop_delegations(session);
        self.delegations.forget(session);
        let Some(holder) = self.holders.remove(&session) else { return };
        for inode in holder
            .leases
            .into_iter()
            .chain(holder.recalled.into_keys())
            .chain(holder.lingering.into_keys())
            .chain(holder.names.iter().map(|(place, _)| InodeId(place.parent)))
            .chain([ANY_INODE])
        {
            self.by_inode.remove(&((holder.volume, inode), session));
        }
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
    pub fn new(term: u64, inherited: impl Iterator<Item = (SessionId, VolumeId)>) -> Self {
        let mut table = Table {
            holders: HashMap::new(),
            by_inode: BTreeSet::new(),
            changing: HashMap::new(),
            clock: 0,
            changed_at: vec![0; BUCKETS],
            delegations: Delegations::default(),
            is_closed: false,
        };
        for (session, volume) in inherited {
            table.holders.insert(session, Holder::new(volume, Instant::now() + LEASE_TIME + LEASE_SLACK));
            table.recall_everything(session);
            table.inherit_delegations(session, volume);
        }
        Self { term, table: Mutex::new(table), acknowledged: Notify::new() }
    }

    pub fn now(&self) -> Moment {
        Moment(self.table.lock().clock)
    }

    /// The term if `session` may cache what was read after `moment`, and zero if it may be out of date already.
    pub fn grant(&self, session: SessionId, volume: VolumeId, inode: InodeId, moment: Moment) -> u64 {
        let (key, table) = ((volume, inode), &mut *self.table.lock());
        let is_steady = !table.changing.contains_key(&key)
            && table.changed_at[bucket(key)] <= moment.0
            && !table.is_delegated_against(session, key);
        let Some(holder) = table.holders.get_mut(&session).filter(|holder| holder.volume == volume) else { return 0 };
        if holder.everything.is_none() && holder.leases.len() >= MAX_LEASES {
            table.recall_everything(session);
            return 0;
        }
        if !is_steady || holder.everything.is_some() || holder.recalled.contains_key(&inode) {
            return 0;
        }
        holder.leases.insert(inode);
        table.by_inode.insert((key, session));
        self.term
    }

    /// Returns once no session but `author` can be using a cached copy of these inodes, or of these names in them.
    pub async fn recall(&self, author: SessionId, volume: VolumeId, inodes: &[InodeId], names: &[Place]) -> Change<'_> {
        let change = Change { leases: self, keys: inodes.iter().map(|&inode| (volume, inode)).collect() };
        {
            let mut table = self.table.lock();
            for &key in &change.keys {
                *table.changing.entry(key).or_default() += 1;
                table.recall(author, key);
            }
            for place in names.iter().filter(|place| inodes.binary_search(&InodeId(place.parent)).is_ok()) {
                table.recall_name(author, volume, place);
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

    /// Has an inode read again soon, after a change that nobody need wait for. A delegate is left alone.
    pub fn invalidate(&self, volume: VolumeId, inode: InodeId) {
        let mut table = self.table.lock();
        let delegate = table.delegations.owner((volume, inode)).unwrap_or_default();
        table.recall(delegate, (volume, inode));
    }

    fn last_outstanding(&self, author: SessionId, keys: &[Key]) -> Option<Instant> {
        let table = self.table.lock();
        let outstanding = |key: &Key| {
            let others = table.concerned(*key).filter(|(session, _)| *session != author);
            others.filter_map(|(_, holder)| holder.outstanding(key.1)).max()
        };
        keys.iter().filter_map(outstanding).max()
    }

    /// Renews the session's leases unless it only listens, and waits until there is something to recall or `until` has come.
    pub async fn watch(&self, request: &WatchRequest, volume: VolumeId, until: Instant) -> Recalls {
        let (session, same_term) = (SessionId(request.session), request.term == self.term);
        let acknowledged = if same_term { request.acknowledged } else { 0 };
        let news = {
            let (mut table, now) = (self.table.lock(), Instant::now());
            table.acknowledge(session, acknowledged, &request.settled);
            let holder = table.holders.entry(session).or_insert_with(|| Holder::new(volume, now));
            if request.kind() != watch_request::Kind::Listen {
                holder.expires = now + LEASE_TIME;
            }
            holder.news.clone()
        };
        self.acknowledged.notify_waiters();
        loop {
            let (more, recalls) = (news.notified(), self.recalls(session, same_term, acknowledged));
            let has_news = recalls.everything || recalls.sequence > acknowledged;
            if has_news || Instant::now() >= until || self.table.lock().is_closed {
                return recalls;
            }
            let _ = timeout_at(until, more).await;
        }
    }

    fn recalls(&self, session: SessionId, same_term: bool, acknowledged: u64) -> Recalls {
        let table = self.table.lock();
        let Some(holder) = table.holders.get(&session) else {
            return Recalls { everything: true, ..Recalls::default() };
        };
        Recalls {
            term: self.term,
            sequence: holder.sequence,
            inodes: holder.recalled.keys().map(|inode| inode.0).collect(),
            everything: !same_term || holder.everything.is_some(),
            surrender: table.delegations.order_for(session),
            names: holder.names.iter().map(|(place, _)| place.clone()).collect(),
            flush: holder.to_flush.last > acknowledged,
            refresh: holder
                .to_refresh
                .iter()
                .filter(|(_, it)| it.last > acknowledged)
                .map(|(inode, _)| inode.0)
                .collect(),
        }
    }

    /// Ends every watch, so that its client looks for the next leader.
    pub fn close(&self) {
        let mut table = self.table.lock();
        table.is_closed = true;
        table.holders.values().for_each(|holder| holder.news.notify_waiters());
    }

    /// For a session that has stopped using its cache.
    pub fn forget(&self, session: SessionId) {
        self.table.lock().remove(session);
        self.acknowledged.notify_waiters();
    }

    pub fn forget_expired(&self, is_open: impl Fn(SessionId) -> bool) {
        let mut table = self.table.lock();
        table.delegations.forget_sharing();
        let expired = table.holders.iter().filter(|(id, holder)| !is_open(**id) && holder.expires <= Instant::now());
        for session in Vec::from_iter(expired.map(|(id, _)| *id)) {
            table.remove(session);
            self.acknowledged.notify_waiters();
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
    pub const VOLUME: VolumeId = VolumeId(1);

    pub async fn poll(leases: &Leases, session: u64, term: u64, acknowledged: u64) -> Recalls {
        leases.watch(&WatchRequest { session, term, acknowledged, ..Default::default() }, VOLUME, Instant::now()).await
    }

    pub async fn with_holder() -> Leases {
        let leases = Leases::new(TERM, [].into_iter());
        poll(&leases, 1, 0, 0).await;
        assert_eq!(leases.grant(SessionId(1), VOLUME, InodeId(5), leases.now()), TERM);
        leases
    }

    #[tokio::test]
    async fn every_change_waits_for_the_holder_to_acknowledge_but_its_own_does_not() {
        let leases = with_holder().await;
        assert!(leases.recall(SessionId(1), VOLUME, &[InodeId(5)], &[]).now_or_never().is_some());
        assert!(leases.recall(SessionId(2), VOLUME, &[InodeId(6)], &[]).now_or_never().is_some());
        let mut changes = [
            Box::pin(leases.recall(SessionId(2), VOLUME, &[InodeId(5)], &[])),
            Box::pin(leases.recall(SessionId(3), VOLUME, &[InodeId(5)], &[])),
        ];
        assert!(changes.iter_mut().all(|change| change.now_or_never().is_none()));
        let recalls = poll(&leases, 1, TERM, 0).await;
        assert_eq!(recalls.inodes, [5]);
        assert!(changes.iter_mut().all(|change| change.now_or_never().is_none()));
        poll(&leases, 1, TERM, recalls.sequence).await;
        assert!(changes.iter_mut().all(|change| change.now_or_never().is_some()));
    }

    #[tokio::test(start_paused = true)]
    async fn a_holder_that_only_listens_holds_up_no_change_and_hears_of_it_and_of_the_end_of_the_term() {
        let leases = with_holder().await;
        let listen = |acknowledged| {
            let (leases, kind) = (&leases, watch_request::Kind::Listen.into());
            let request = WatchRequest { session: 1, term: TERM, acknowledged, kind, settled: Vec::new() };
            Box::pin(async move { leases.watch(&request, VOLUME, Instant::now() + 2 * LEASE_TIME).await })
        };
        tokio::time::advance(LEASE_TIME).await;
        let mut first = listen(0);
        assert!((&mut first).now_or_never().is_none());
        assert!(leases.recall(SessionId(2), VOLUME, &[InodeId(5)], &[]).now_or_never().is_some());
        let recalls = first.now_or_never().unwrap();
        let mut second = listen(recalls.sequence);
        assert!(recalls.inodes == [5] && (&mut second).now_or_never().is_none());
        leases.close();
        assert!(second.now_or_never().is_some());
    }

    #[tokio::test]
    async fn a_read_that_overlaps_a_change_gets_no_lease() {
        let leases = with_holder().await;
        let before = leases.now();
        let change = leases.recall(SessionId(2), VOLUME, &[InodeId(6)], &[]).await;
        assert_eq!(leases.grant(SessionId(1), VOLUME, InodeId(6), leases.now()), 0);
        drop(change);
        assert_eq!(
            (
                leases.grant(SessionId(1), VOLUME, InodeId(6), before),
                leases.grant(SessionId(1), VOLUME, InodeId(6), leases.now())
            ),
            (0, TERM)
        );
    }

    #[tokio::test]
    async fn a_new_leader_holds_changes_until_old_caches_are_dropped() {
        let leases = Leases::new(TERM, [(SessionId(1), VOLUME)].into_iter());
        let mut change = Box::pin(leases.recall(SessionId(2), VOLUME, &[InodeId(9)], &[]));
        // An acknowledgement meant for the last leader counts for nothing.
        let recalls = poll(&leases, 1, TERM - 1, 100).await;
        assert!(recalls.everything && (&mut change).now_or_never().is_none());
        poll(&leases, 1, TERM, recalls.sequence).await;
        assert!(change.now_or_never().is_some());
    }

    #[tokio::test(start_paused = true)]
    async fn a_holder_is_told_of_changing_names_for_as_long_as_its_kernel_may_have_them() {
        let (leases, names) = (with_holder().await, [Place::new(5, b"name")]);
        let change = || Box::pin(leases.recall(SessionId(2), VOLUME, &[InodeId(5)], &names));
        for inodes in [vec![5], vec![]] {
            let mut change = change();
            assert!((&mut change).now_or_never().is_none());
            let recalls = poll(&leases, 1, TERM, 0).await;
            assert_eq!((recalls.inodes, &recalls.names[..]), (inodes, &names[..]));
            poll(&leases, 1, TERM, recalls.sequence).await;
            assert!(change.now_or_never().is_some());
            tokio::time::advance(KERNEL_SPAN / 2).await;
        }
        assert!(change().now_or_never().is_some());
    }

    #[tokio::test(start_paused = true)]
    async fn a_directory_is_delegated_while_a_holder_lingers_and_a_commit_waits_for_that_no_longer_than_its_kernel() {
        let (leases, names) = (with_holder().await, [Place::new(5, b"name")]);
        poll(&leases, 2, 0, 0).await;
        assert_eq!(leases.grant(SessionId(2), VOLUME, InodeId(5), leases.now()), TERM);
        assert!(leases.recall(SessionId(2), VOLUME, &[InodeId(5)], &[]).now_or_never().is_none());
        assert!(!leases.delegate(SessionId(2), VOLUME, InodeId(5)));
        poll(&leases, 1, TERM, poll(&leases, 1, TERM, 0).await.sequence).await;
        assert!(leases.delegate(SessionId(2), VOLUME, InodeId(5)));
        let started = Instant::now();
        leases.recall(SessionId(2), VOLUME, &[InodeId(5)], &names).await;
        assert_eq!((started.elapsed(), &poll(&leases, 1, TERM, 0).await.names[..]), (KERNEL_SPAN, &names[..]));
    }

    #[tokio::test(start_paused = true)]
    async fn a_change_concerns_only_the_holders_of_its_inodes_and_the_index_forgets_what_they_drop() {
        let leases = Leases::new(TERM, (2..1000).map(|session| (SessionId(session), VolumeId(2))));
        poll(&leases, 1, 0, 0).await;
        for inode in [5, 6] {
            assert_eq!(leases.grant(SessionId(1), VOLUME, InodeId(inode), leases.now()), TERM);
        }
        let concerned = |inode| leases.table.lock().concerned((VOLUME, InodeId(inode))).count();
        assert_eq!([concerned(5), concerned(7)], [1, 0]);
        assert!(
            leases.recall(SessionId(0), VOLUME, &[InodeId(7)], &[]).now_or_never().is_some(),
            "another volume's mounts"
        );

        leases.invalidate(VOLUME, InodeId(5));
        poll(&leases, 1, TERM, poll(&leases, 1, TERM, 0).await.sequence).await;
        tokio::time::advance(KERNEL_SPAN).await;
        poll(&leases, 1, TERM, 0).await;
        assert_eq!([concerned(5), concerned(6)], [0, 1]);
        (1..1000).for_each(|session| leases.forget(SessionId(session)));
        assert!(leases.table.lock().by_inode.is_empty());
    }
}
