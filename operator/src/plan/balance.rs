//! Plans moves that even out a weight, which is load or bytes, over the servers of a pool.
//!
//! It takes one slot at a time from the heaviest server to the lightest that can take one. A plan has only moves that
//! can all start now and that each help without the others, since it may be cut short: a group has one move, and no
//! server both gives and takes. Planning further ahead, with slots that are passed on, ends in swaps between busy
//! servers when only a part of the plan is carried out.
//!
//! Loads are estimates, and a moved slot must then stay for the cooldown. So differences that may be noise are left
//! alone, and a server does not give away its own slots to make up for those that it was lately given.

use std::cmp::Reverse;
use std::collections::{BTreeSet, HashSet};

use weft_core::limits::MAX_PLANNED_MOVES;
use weft_core::redundancy::survivable_node_losses;

/// To call for moves, weights must differ even if each is off by this many standard deviations. Every pair of servers
/// is compared again and again, so a smaller margin would often be passed by chance.
const MARGIN: u64 = 2;

/// Servers are named by their places in the list.
#[derive(Clone, Debug, Default)]
pub struct Server {
    pub domain: usize,
    pub node: usize,
    /// One that did not answer, or is not active, neither gives nor takes. It is listed for its domain and node.
    pub takes_part: bool,
    pub weight: u64,
    /// The standard deviation of `weight`, if that is an estimate.
    pub noise: u64,
    /// The part of `weight` that came with moves whose cooldown has not ended. Zero only if there were none.
    pub arrived: u64,
    /// The bytes and the load that it may take.
    pub free_bytes: u64,
    pub free_load: u64,
    /// Those that may move. They need not add up to `weight`.
    pub slots: Vec<Slot>,
}

/// The servers that seem the heaviest and the lightest are partly so by chance. Moving less than their gap suggests
/// is safe, since a later plan can add to it and none can take it back.
impl Server {
    fn low(&self) -> u64 {
        self.weight.saturating_sub(self.noise)
    }

    fn high(&self) -> u64 {
        self.weight.saturating_add(self.noise)
    }
}

#[derive(Clone, Debug)]
pub struct Slot {
    pub id: u64,
    pub group: u64,
    pub weight: u64,
    pub bytes: u64,
    pub load: u64,
    /// Where it is before the plan, and where the other slots of its group are.
    pub home: usize,
    pub siblings: Vec<usize>,
}

#[derive(Clone, Debug)]
pub struct Move {
    pub slot: Slot,
    pub target: usize,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Rule {
    /// The slots that could move between two servers must raise the ratio of their weights, smaller over larger, by
    /// more than this.
    pub threshold: f64,
    /// A server under this gives nothing away.
    pub floor: u64,
    /// The share by which a weight may be off, without that being a reason to move.
    pub tolerance: f64,
    /// That of the pool's stripes.
    pub parity: u32,
}

fn ratio(one: u64, other: u64) -> f64 {
    one.min(other) as f64 / one.max(other) as f64
}

pub fn mean(weights: impl Iterator<Item = u64>) -> f64 {
    let (sum, count) = weights.fold((0.0, 0.0), |(sum, count), weight| (sum + weight as f64, count + 1.0));
    sum / f64::max(count, 1.0)
}

impl Rule {
    /// Whether servers of these weights differ enough, from each other and from the mean, for a move between them.
    pub fn may_relieve(&self, heavy: u64, light: u64, mean: f64) -> bool {
        let stands_out = heavy as f64 > (1.0 + self.tolerance) * mean || (light as f64) < (1.0 - self.tolerance) * mean;
        heavy >= self.floor
            && heavy as f64 > mean
            && heavy > light
            && 1.0 - ratio(heavy, light) > self.threshold.max(self.tolerance)
            && stands_out
    }
}

/// The most urgent moves come first. It leaves the weights and free space of `servers` as they will be afterwards.
pub fn plan(servers: &mut [Server], rule: Rule) -> Vec<Move> {
    servers.iter_mut().for_each(|server| server.slots.sort_by_key(|slot| Reverse(slot.weight)));
    let taking_part = servers.iter().enumerate().filter(|(_, server)| server.takes_part);
    let ranking = BTreeSet::from_iter(taking_part.map(|(nth, server)| (server.weight, nth)));
    let mut projection = Projection {
        mean: mean(ranking.iter().map(|(weight, _)| *weight)),
        before: servers.iter().map(|server| server.weight).collect(),
        moving_groups: HashSet::new(),
        servers,
        rule,
        ranking,
    };
    // Targets only fill up, so a server that cannot be relieved is not tried again.
    let (mut moves, mut stuck) = (Vec::new(), vec![false; projection.servers.len()]);
    while moves.len() < MAX_PLANNED_MOVES
        && let Some(&(_, source)) = projection.ranking.iter().rev().find(|(_, server)| !stuck[*server])
    {
        match projection.relief(source) {
            Some((place, target)) => moves.push(projection.transfer(source, place, target)),
            None => stuck[source] = true,
        }
    }
    moves
}

struct Projection<'a> {
    servers: &'a mut [Server],
    rule: Rule,
    mean: f64,
    /// The weights as they were measured.
    before: Vec<u64>,
    /// The servers that take part, by weight.
    ranking: BTreeSet<(u64, usize)>,
    moving_groups: HashSet<u64>,
}

impl Projection<'_> {
    /// The place of the slot that `source` gives next, and the lightest server that can take one.
    fn relief(&self, source: usize) -> Option<(usize, usize)> {
        let (giver, margin) =
            (&self.servers[source], |server: usize| self.servers[server].noise.saturating_mul(MARGIN));
        let at_least = self.before[source].saturating_sub(margin(source));
        // Only a server that both takes and gives can close a circle, so it must be overloaded beyond doubt.
        let own = at_least.saturating_sub(giver.arrived) as f64;
        let is_own_doing = giver.arrived == 0 || own > (1.0 + 2.0 * self.rule.tolerance) * self.mean;
        let has_taken = giver.weight > self.before[source];
        if has_taken || !is_own_doing || giver.weight < self.rule.floor || giver.low() as f64 <= self.mean {
            return None;
        }
        // Once the measured weights have called for moves, those go on past the tolerance, towards the mean.
        let may_take = |&&(light, target): &&(u64, usize)| {
            let at_most = self.before[target].saturating_add(margin(target));
            light >= self.before[target] && self.rule.may_relieve(at_least, at_most, self.mean)
        };
        let mut targets = self.ranking.iter().take_while(|(light, _)| *light < giver.weight).filter(may_take);
        targets.find_map(|&(_, target)| Some((self.best_slot(source, target)?, target)))
    }

    /// The place of the heaviest slot that is worth moving, alone or together with lighter ones.
    fn best_slot(&self, source: usize, target: usize) -> Option<usize> {
        let (heavy, light) = (self.servers[source].low(), self.servers[target].high());
        let is_worth = |total| ratio(heavy - total, light + total) - ratio(heavy, light) > self.rule.threshold;
        let (slots, gap) = (&self.servers[source].slots, heavy.checked_sub(light)?);
        if !is_worth(gap / 2) {
            return None;
        }
        // A slot that nearly fills the gap only makes the two change places, and with a little noise it seems to help.
        let most = gap - gap.div_ceil(4);
        let (mut first, mut taken) = (None, 0);
        let light_enough = slots.iter().enumerate().skip(slots.partition_point(|slot| slot.weight > most));
        for (place, slot) in light_enough.take_while(|(_, slot)| slot.weight > 0) {
            let total = taken + slot.weight;
            if total > most || !self.may_go(slot, target) {
                continue;
            }
            if is_worth(total) {
                return first.or(Some(place));
            }
            if total <= gap / 2 {
                (first, taken) = (first.or(Some(place)), total);
            }
        }
        None
    }

    fn may_go(&self, slot: &Slot, target: usize) -> bool {
        let (taker, siblings) = (&self.servers[target], slot.siblings.iter().map(|home| &self.servers[*home]));
        let node_losses = |node: usize| {
            let needed = (slot.siblings.len() as u32 + 1).saturating_sub(self.rule.parity);
            survivable_node_losses(siblings.clone().map(|sibling| sibling.node).chain([node]), needed)
        };
        slot.bytes <= taker.free_bytes
            && slot.load <= taker.free_load
            && siblings.clone().all(|sibling| sibling.domain != taker.domain)
            && !self.moving_groups.contains(&slot.group)
            && (siblings.clone().all(|sibling| sibling.node != taker.node)
                || node_losses(taker.node) >= node_losses(self.servers[slot.home].node))
    }

    fn transfer(&mut self, source: usize, place: usize, target: usize) -> Move {
        for server in [source, target] {
            self.ranking.remove(&(self.servers[server].weight, server));
        }
        let slot = self.servers[source].slots.remove(place);
        self.servers[source].weight -= slot.weight;
        let taker = &mut self.servers[target];
        taker.weight += slot.weight;
        taker.free_bytes -= slot.bytes;
        taker.free_load -= slot.load;
        self.moving_groups.insert(slot.group);
        self.ranking.extend([source, target].map(|server| (self.servers[server].weight, server)));
        Move { slot, target }
    }
}
