//! The quota and pool space that the leader has set aside for this mount's writes.
//!
//! Requests for more ride on the mutations that spend it. Without a grant, a write is committed before it is answered.
//! A dirty page asks for one first, since its commit could wait for another mount's page, and that for this one.

use std::collections::HashMap;
use std::time::Duration;

use tokio::time::Instant;
use weft_core::Result;
use weft_core::proto::{GrantChange, Mutation, MutationReply};

use super::queue::Role;
use super::{Answer, Call, Engine};

/// The leader hears this much later that a pool is full.
const PAUSE_WHEN_FULL: Duration = Duration::from_secs(5);

#[derive(Default)]
struct Grant {
    /// What accepted writes have not taken.
    balance: u64,
    /// What there was after the last request for more.
    share: u64,
    is_asking: bool,
    /// The last request for more got nothing.
    is_refused: bool,
    paused_until: Option<Instant>,
}

#[derive(Default)]
pub struct Grants {
    /// By the pool's name in an inode.
    pools: HashMap<String, Grant>,
    pub to_return: u64,
    /// An earlier process had some of it. So all must go back before more is asked for.
    pub is_unknown: bool,
}

impl Grants {
    pub fn balance(&self, pool: &str) -> u64 {
        self.pools.get(pool).map_or(0, |grant| grant.balance)
    }

    pub fn is_empty(&self) -> bool {
        self.to_return == 0 && self.pools.values().all(|grant| grant.balance == 0)
    }

    pub fn spend(&mut self, pool: &str, bytes: u64) {
        self.pools.get_mut(pool).into_iter().for_each(|grant| grant.balance -= bytes);
    }
}

impl Engine {
    /// Asks in a mutation of its own, which waits for no other mount. Says whether there is an answer to wait for.
    pub(super) fn ask_for_grant(&mut self, pool: &str) -> bool {
        let is_hopeless = |grant: &Grant| grant.is_refused || grant.paused_until > Some(self.now);
        if self.grants.is_unknown || self.grants.pools.get(pool).is_some_and(is_hopeless) {
            return false;
        }
        if !self.queue.entries.iter().any(|entry| matches!(entry.role, Role::Call(Call { grant_in: Some(_), .. }))) {
            let call = Call { grant_in: Some(pool.into()), insists: true, session: self.session(), ..Call::default() };
            let entry = self.push(Role::Call(call), Vec::new(), Vec::new());
            (entry.deferred, entry.alone) = (true, true);
            self.schedule();
        }
        true
    }

    /// For a mutation whose entries have been marked as sent. With `is_urgent`, it asks even if another mutation does.
    pub(super) fn grant_change(&mut self, spent: u64, pool: Option<String>, is_urgent: bool) -> Option<GrantChange> {
        let mut change =
            GrantChange { spent, returned: std::mem::take(&mut self.grants.to_return), pool: None, holding: 0 };
        if let Some(pool) = pool.filter(|_| !self.grants.is_unknown) {
            let waiting = self.queue.entries.iter().filter(|entry| !entry.sent).filter_map(|entry| entry.writes());
            let waiting = waiting.filter(|writes| writes.granted_to == self.terms.id && writes.pool == pool);
            let grant = self.grants.pools.entry(pool.clone()).or_default();
            change.holding = grant.balance + waiting.map(|writes| writes.cost()).sum::<u64>();
            let is_paused = grant.paused_until.is_some_and(|until| self.now < until);
            if is_urgent || (change.holding <= grant.share / 8 * 7 && !is_paused && !grant.is_asking) {
                (grant.is_asking, change.pool) = (true, Some(pool));
            }
        }
        (change.spent > 0 || change.returned > 0 || change.pool.is_some()).then_some(change)
    }

    /// Without a reply, the mutation was refused.
    pub(super) fn grant_changed(&mut self, mutation: &Mutation, reply: Option<&MutationReply>) {
        let (Some(change), grants) = (&mutation.grant, &mut self.grants) else { return };
        match reply {
            Some(_) => grants.is_unknown &= change.returned != u64::MAX,
            None => grants.to_return = grants.to_return.saturating_add(change.returned),
        }
        if let Some(grant) = change.pool.as_ref().and_then(|pool| grants.pools.get_mut(pool)) {
            let granted = reply.map_or(0, |reply| reply.granted);
            (grant.share, grant.is_asking) = (change.holding + granted, false);
            // The refusal of an operation says nothing of the grant.
            grant.is_refused = granted == 0 && (reply.is_some() || mutation.operations.is_empty());
            match grant.paused_until.is_some_and(|until| self.now < until) {
                true => grants.to_return = grants.to_return.saturating_add(granted),
                false => grant.balance += granted,
            }
        }
    }

    /// Accepts no more writes for a pool that has just refused some.
    pub fn pool_is_full(&mut self, pool: &str) {
        let grant = self.grants.pools.entry(pool.into()).or_default();
        grant.paused_until = Some(self.now + PAUSE_WHEN_FULL);
        self.grants.to_return = self.grants.to_return.saturating_add(std::mem::take(&mut grant.balance));
    }

    /// Gives back what accepted writes have not taken.
    pub fn return_grants(&mut self) -> Result<Option<Answer>> {
        let grants = &mut self.grants;
        let balance: u64 = grants.pools.values_mut().map(|grant| std::mem::take(&mut grant.balance)).sum();
        grants.pools.values_mut().for_each(|grant| grant.is_refused = false);
        let is_spending = self.queue.entries.iter().any(|entry| entry.writes().is_some());
        grants.to_return =
            if grants.is_unknown && !is_spending { u64::MAX } else { grants.to_return.saturating_add(balance) };
        let call = Call { insists: true, session: self.session(), ..Call::default() };
        (self.grants.to_return > 0).then(|| self.call(0, call)).transpose()
    }
}
