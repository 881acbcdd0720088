//! Delegations: leases that nobody else shares. Their holder may defer changes, so whoever else looks
//! at a delegated inode first has the holder commit those and surrender.

use std::collections::HashMap;
use std::time::Duration;

use tokio::time::{Instant, timeout_at};
use weft_core::ids::{InodeId, SessionId, VolumeId};
use weft_core::limits::LEASE_TIME;
use weft_core::proto::SurrenderRequest;

use super::{Holder, Key, Leases, Moment, Table, bucket};

/// Past this, a session surrenders and starts again.
const MAX_DELEGATIONS: usize = 1 << 16;
/// What a call looked at while a delegation was in its way is not delegated again for this long.
const SHARED_FOR: Duration = Duration::from_secs(2);
/// Past this many shared inodes, all count as shared.
const MAX_SHARED: usize = 1 << 16;
/// A holder that keeps renewing its leases gets this long, as its commit may have to wait out another's lease.
const SURRENDER_WITHIN: Duration = LEASE_TIME.saturating_mul(2);

#[derive(Default)]
struct Delegate {
    keys: Vec<Key>,
    /// The number of the order to surrender, and when it stops mattering.
    order: Option<(u64, Instant)>,
}

#[derive(Default)]
pub(super) struct Delegations {
    owners: HashMap<Key, SessionId>,
    delegates: HashMap<SessionId, Delegate>,
    /// Sessions that may have any delegation from the last leader, each with its volume.
    inherited: HashMap<SessionId, VolumeId>,
    shared_until: HashMap<Key, Instant>,
    /// When delegations last ended, by the table's clock and the volume's bucket.
    ended_at: HashMap<usize, u64>,
}

impl Delegations {
    pub fn order_for(&self, session: SessionId) -> u64 {
        self.delegates.get(&session).and_then(|delegate| delegate.order).map_or(0, |(sequence, _)| sequence)
    }

    pub fn owner(&self, key: Key) -> Option<SessionId> {
        self.owners.get(&key).copied()
    }

    fn is_shared(&self, key: Key) -> bool {
        self.shared_until.len() >= MAX_SHARED
            || self.shared_until.get(&key).is_some_and(|until| Instant::now() < *until)
    }

    fn share(&mut self, keys: impl Iterator<Item = Key>) {
        let (until, remaining) = (Instant::now() + SHARED_FOR, MAX_SHARED.saturating_sub(self.shared_until.len()));
        self.shared_until.extend(keys.take(remaining).map(|key| (key, until)));
    }

    pub fn forget_sharing(&mut self) {
        let now = Instant::now();
        self.shared_until.retain(|_, until| now < *until);
    }

    pub fn forget(&mut self, session: SessionId) {
        self.delegates.remove(&session);
    }
}

impl Table {
    pub(super) fn inherit_delegations(&mut self, session: SessionId, volume: VolumeId) {
        self.delegations.inherited.insert(session, volume);
        self.order_surrender(session);
    }

    pub(super) fn drop_delegations(&mut self, session: SessionId) {
        let delegate = self.delegations.delegates.entry(session).or_default();
        let keys = std::mem::take(&mut delegate.keys);
        delegate.order = None;
        if let Some(volume) = self.delegations.inherited.remove(&session).or(keys.first().map(|(volume, _)| *volume)) {
            self.clock += 1;
            self.delegations.ended_at.insert(bucket((volume, InodeId(0))), self.clock);
        }
        for key in keys {
            self.delegations.owners.remove(&key);
        }
    }

    pub(super) fn is_delegated_against(&self, session: SessionId, key: Key) -> bool {
        self.delegations
            .owners
            .get(&key)
            .is_some_and(|&owner| owner != session && self.delegations_hold_until(owner).is_some())
    }

    fn order_surrender(&mut self, session: SessionId) {
        let delegate = self.delegations.delegates.entry(session).or_default();
        if let (None, Some(holder)) = (delegate.order, self.holders.get_mut(&session)) {
            delegate.order = Some((holder.order().sequence, Instant::now() + SURRENDER_WITHIN));
        }
    }

    /// `None` if the session's delegations no longer stand in anybody's way.
    fn delegations_hold_until(&self, session: SessionId) -> Option<Instant> {
        let expires = self.holders.get(&session)?.expires;
        let order = self.delegations.delegates.get(&session)?.order;
        Some(order.map_or(expires, |(_, moot_at)| expires.min(moot_at))).filter(|until| *until > Instant::now())
    }

    /// Orders the delegations in the way surrendered, and returns their sessions, even where they have run out.
    fn contest(&mut self, reach: &Reach) -> Vec<SessionId> {
        let owners = reach.inodes.iter().filter_map(|&inode| self.delegations.owner((reach.volume, inode)));
        let mut rivals = Vec::from_iter(owners.filter(|&owner| owner != reach.session));
        rivals.dedup();
        for &rival in &rivals {
            self.order_surrender(rival);
        }
        if !rivals.is_empty() {
            self.delegations.share(reach.inodes.iter().map(|&inode| (reach.volume, inode)));
        }
        let inherited = self.delegations.inherited.iter().filter(|(_, volume)| **volume == reach.volume);
        rivals.extend(inherited.map(|(id, _)| *id).filter(|&session| session != reach.session && !reach.deferred));
        rivals
    }
}

/// The inodes that a call has looked at.
pub struct Reach {
    /// Zero if the caller has none.
    pub session: SessionId,
    pub volume: VolumeId,
    pub inodes: Vec<InodeId>,
    /// The call is part of a surrender, so it must not wait for the others that a new leader has ordered.
    pub deferred: bool,
}

/// What the delegations of other sessions make of a read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Freshness {
    Current,
    /// One has run out here, and its holder may have gone on to a later leader.
    CurrentIfLeading,
    Outdated,
}

impl Leases {
    /// Makes a lease that `session` was just granted a delegation, if no other session may have one on the inode.
    ///
    /// A holder that only lingers is not in the way. Its kernel checks the caller's rights to the directory before it
    /// uses a name. That needs attributes, for which the delegate must first commit, and so have those names recalled.
    pub fn delegate(&self, session: SessionId, volume: VolumeId, inode: InodeId) -> bool {
        let (key, table) = ((volume, inode), &mut *self.table.lock());
        if !table.holders.contains_key(&session) || table.delegations.is_shared(key) {
            return false;
        }
        let delegate = table.delegations.delegates.entry(session).or_default();
        if delegate.order.is_some() {
            return false;
        }
        if let Some(&owner) = table.delegations.owners.get(&key) {
            return owner == session;
        }
        if delegate.keys.len() >= MAX_DELEGATIONS {
            table.order_surrender(session);
            return false;
        }
        let may_have = |holder: &Holder| {
            holder.leases.contains(&inode) || holder.outstanding(inode).is_some_and(|moot_at| moot_at > Instant::now())
        };
        let mut having = table.concerned(key).filter(|(_, holder)| may_have(holder)).map(|(other, _)| other).peekable();
        let is_alone = having.peek().is_some() && having.all(|other| other == session);
        drop(having);
        if is_alone && !table.changing.contains_key(&key) {
            table.delegations.delegates.entry(session).or_default().keys.push(key);
            table.delegations.owners.insert(key, session);
            return true;
        }
        false
    }

    /// For the inodes that one mutation has changed. What is made in a shared directory is shared too.
    pub fn share_alike(&self, volume: VolumeId, inodes: &[u64]) {
        let (delegations, keys) = (&mut self.table.lock().delegations, inodes.iter().map(|&it| (volume, InodeId(it))));
        let (shared, others): (Vec<_>, Vec<_>) = keys.partition(|key| delegations.is_shared(*key));
        if !shared.is_empty() {
            delegations.share(others.into_iter());
        }
    }

    /// Recalls the leases that keep these inodes from being delegated to `session`. Says whether there were any.
    pub async fn clear_for(&self, session: SessionId, volume: VolumeId, mut inodes: Vec<InodeId>) -> bool {
        {
            let table = self.table.lock();
            let has_lease = |inode: &InodeId| {
                let mut holders = table.concerned((volume, *inode));
                holders.any(|(other, holder)| other != session && holder.leases.contains(inode))
            };
            let is_shared = inodes.iter().any(|&inode| table.delegations.is_shared((volume, inode)));
            inodes.retain(has_lease);
            if inodes.is_empty() || is_shared {
                return false;
            }
        }
        drop(self.recall(session, volume, &inodes, &[]).await);
        true
    }

    /// Waits until no other session can have deferred changes to these inodes, which were read after `moment`.
    pub async fn outlast_delegations(&self, reach: &Reach, moment: Moment) -> Freshness {
        let mut has_waited = false;
        loop {
            let surrendered = self.acknowledged.notified();
            let until = {
                let mut table = self.table.lock();
                let rivals = table.contest(reach);
                let ended_at = table.delegations.ended_at.get(&bucket((reach.volume, InodeId(0))));
                match rivals.iter().filter_map(|&rival| table.delegations_hold_until(rival)).min() {
                    Some(until) => until,
                    None if has_waited || ended_at.is_some_and(|at| *at > moment.0) => return Freshness::Outdated,
                    None if rivals.is_empty() => return Freshness::Current,
                    None => return Freshness::CurrentIfLeading,
                }
            };
            let _ = timeout_at(until, surrendered).await;
            has_waited = true;
        }
    }

    /// Has the session commit what it has deferred, and defer no more.
    pub fn end_delegations(&self, session: SessionId) {
        let mut table = self.table.lock();
        if table.delegations.delegates.get(&session).is_some_and(|delegate| !delegate.keys.is_empty()) {
            table.order_surrender(session);
        }
    }

    /// A surrender also returns the session's grant.
    pub fn reclaim_grant(&self, session: SessionId) {
        let mut table = self.table.lock();
        if table.holders.contains_key(&session) {
            table.order_surrender(session);
        }
    }

    pub fn reclaim_grants(&self, volume: VolumeId) {
        let mut table = self.table.lock();
        let mounts = Vec::from_iter(table.holders.iter().filter(|(_, it)| it.volume == volume).map(|(id, _)| *id));
        for session in mounts {
            table.order_surrender(session);
        }
    }

    pub fn surrender(&self, request: SurrenderRequest) {
        let (session, mut table) = (SessionId(request.session), self.table.lock());
        let is_answer = request.term == self.term && table.delegations.order_for(session) == request.sequence;
        if table.holders.contains_key(&session) && is_answer && request.sequence != 0 {
            table.drop_delegations(session);
            self.acknowledged.notify_waiters();
        }
    }
}

#[cfg(test)]
mod tests {
    use futures::FutureExt;

    use super::super::tests::{TERM, VOLUME, poll, with_holder};
    use super::Freshness::{Current, CurrentIfLeading, Outdated};
    use super::*;

    fn reach(session: u64, inode: u64) -> Reach {
        Reach { session: SessionId(session), volume: VOLUME, inodes: vec![InodeId(inode)], deferred: false }
    }

    fn surrender(leases: &Leases, term: u64, sequence: u64) {
        leases.surrender(SurrenderRequest { session: 1, term, sequence });
    }

    #[tokio::test]
    async fn only_the_sole_holder_of_a_lease_gets_a_delegation_and_then_nobody_else_gets_a_lease() {
        let leases = with_holder().await;
        poll(&leases, 2, 0, 0).await;
        let grant = |session, inode| leases.grant(SessionId(session), VOLUME, InodeId(inode), leases.now());
        assert_eq!([grant(1, 6), grant(2, 6)], [TERM; 2]);
        assert_eq!([5, 6, 7].map(|inode| leases.delegate(SessionId(1), VOLUME, InodeId(inode))), [true, false, false]);
        assert_eq!([grant(1, 5), grant(2, 5)], [TERM, 0]);
    }

    #[tokio::test]
    async fn others_wait_for_the_surrender_and_then_read_again() {
        let leases = with_holder().await;
        assert!(leases.delegate(SessionId(1), VOLUME, InodeId(5)));
        let (before, foreign) = (leases.now(), reach(0, 5));
        assert_eq!(leases.outlast_delegations(&reach(1, 5), before).now_or_never(), Some(Current));
        assert_eq!(leases.outlast_delegations(&reach(0, 6), before).now_or_never(), Some(Current));
        let mut read = Box::pin(leases.outlast_delegations(&foreign, before));
        assert_eq!((&mut read).now_or_never(), None);
        let order = poll(&leases, 1, TERM, 0).await.surrender;
        surrender(&leases, TERM - 1, order);
        surrender(&leases, TERM, order + 1);
        assert_eq!((&mut read).now_or_never(), None);
        surrender(&leases, TERM, order);
        assert_eq!(read.now_or_never(), Some(Outdated));
        assert_eq!(leases.outlast_delegations(&foreign, before).now_or_never(), Some(Outdated));
        assert_eq!(leases.outlast_delegations(&foreign, leases.now()).now_or_never(), Some(Current));
        assert!(!leases.delegate(SessionId(1), VOLUME, InodeId(5)), "it was in somebody's way a moment ago");
    }

    #[tokio::test(start_paused = true)]
    async fn a_delegation_that_ran_out_holds_nobody_up_and_still_counts_as_a_rival() {
        let (granted, inherited) = (with_holder().await, Leases::new(TERM, [(SessionId(1), VOLUME)].into_iter()));
        assert!(granted.delegate(SessionId(1), VOLUME, InodeId(5)));
        tokio::time::advance(LEASE_TIME * 2).await;
        for leases in [&granted, &inherited] {
            let freshness = |session| leases.outlast_delegations(&reach(session, 5), leases.now()).now_or_never();
            assert_eq!([2, 1].map(freshness), [Some(CurrentIfLeading), Some(Current)]);
        }
        assert_eq!(granted.outlast_delegations(&reach(2, 6), granted.now()).await, Current);
    }

    #[tokio::test]
    async fn a_new_leader_holds_all_but_deferred_calls_until_old_delegations_are_surrendered() {
        let leases = Leases::new(TERM, [(SessionId(1), VOLUME)].into_iter());
        let passes = |reach: Reach| leases.outlast_delegations(&reach, leases.now()).now_or_never().is_some();
        assert!(!passes(reach(2, 9)));
        assert!(
            passes(Reach { deferred: true, ..reach(2, 9) }) && passes(Reach { volume: VolumeId(2), ..reach(2, 9) })
        );
        surrender(&leases, TERM, poll(&leases, 1, TERM - 1, 0).await.surrender);
        assert!(passes(reach(2, 9)));
    }
}
