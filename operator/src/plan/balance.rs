//! Plans moves that even out a weight, which is load or bytes, over the servers of a pool.
//!
//! Weights are whole numbers, and each accepted move lowers the sum of their squares, so planning ends.

use std::cmp::Reverse;
use std::collections::{BTreeSet, HashMap};

/// Servers are named by their places in the list.
#[derive(Clone, Debug, Default)]
pub struct Server {
    pub domain: usize,
    /// One that did not answer, or is not active, neither gives nor takes. It is listed for its domain.
    pub takes_part: bool,
    pub weight: u64,
    pub room: u64,
    /// Those that may move. They need not add up to `weight`.
    pub slots: Vec<Slot>,
}

#[derive(Clone, Debug)]
pub struct Slot {
    pub id: u64,
    pub group: u64,
    pub weight: u64,
    pub bytes: u64,
    /// Where it is before the plan, and where the other slots of its group are.
    pub home: usize,
    pub siblings: Vec<usize>,
}

#[derive(Clone, Debug)]
pub struct Move {
    pub slot: Slot,
    pub target: usize,
}

#[derive(Clone, Copy, Debug)]
pub struct Rule {
    /// A move must raise the ratio of the two weights, smaller over larger, by more than this.
    pub threshold: f64,
    /// A server under this gives nothing away.
    pub floor: u64,
}

fn ratio(one: u64, other: u64) -> f64 {
    one.min(other) as f64 / one.max(other) as f64
}

impl Rule {
    /// Whether any move between two servers of these weights could be accepted.
    pub fn may_relieve(&self, heavy: u64, light: u64) -> bool {
        heavy >= self.floor && heavy > light && 1.0 - ratio(heavy, light) > self.threshold
    }
}

/// Leaves `servers` as they will be afterwards. A slot that is passed on has one move, and one that returns has none.
/// The heaviest slots come first.
pub fn plan(servers: &mut [Server], rule: Rule) -> Vec<Move> {
    servers.iter_mut().for_each(|server| server.slots.sort_by_key(|slot| Reverse(slot.weight)));
    let taking_part = servers.iter().enumerate().filter(|(_, server)| server.takes_part);
    let ranking = taking_part.map(|(nth, server)| (server.weight, nth)).collect();
    let mut projection = Projection { servers, rule, ranking, moved: HashMap::new() };
    while projection.pass() {}
    let arrivals = servers.iter().enumerate().flat_map(|(target, server)| {
        server.slots.iter().filter(move |slot| slot.home != target).map(move |slot| Move { slot: slot.clone(), target })
    });
    let mut moves = Vec::from_iter(arrivals);
    moves.sort_by_key(|planned| Reverse(planned.slot.weight));
    moves
}

struct Projection<'a> {
    servers: &'a mut [Server],
    rule: Rule,
    /// The servers that take part, by weight.
    ranking: BTreeSet<(u64, usize)>,
    /// Where slots have gone, by their group and their home.
    moved: HashMap<(u64, usize), usize>,
}

impl Projection<'_> {
    /// Relieves the heaviest server again and again. One that cannot be is left to the next pass, since trying it
    /// after every move would take too long. Says whether anything moved.
    fn pass(&mut self) -> bool {
        let (mut stuck, mut progressed) = (vec![false; self.servers.len()], false);
        while let Some(&(_, source)) = self.ranking.iter().rev().find(|(_, server)| !stuck[*server]) {
            match self.relief(source) {
                Some((target, slots)) => {
                    self.transfer(source, target, &slots);
                    progressed = true;
                }
                None => stuck[source] = true,
            }
        }
        progressed
    }

    /// The lightest server that can take something from `source`, and the places of the slots that it takes.
    fn relief(&self, source: usize) -> Option<(usize, Vec<usize>)> {
        let Server { weight, slots, .. } = &self.servers[source];
        let mut targets =
            self.ranking.iter().take_while(|(light, _)| self.rule.may_relieve(*weight, *light)).peekable();
        targets.peek()?;
        let mut from_here_on = vec![0u64; slots.len() + 1];
        for (nth, slot) in slots.iter().enumerate().rev() {
            from_here_on[nth] = from_here_on[nth + 1].saturating_add(slot.weight);
        }
        targets.find_map(|&(_, target)| Some((target, self.batch(source, target, &from_here_on)?)))
    }

    /// The heaviest slot that is worth moving, or else lighter ones that are worth it together.
    fn batch(&self, source: usize, target: usize, from_here_on: &[u64]) -> Option<Vec<usize>> {
        let (Server { weight: heavy, slots, .. }, light) = (&self.servers[source], self.servers[target].weight);
        let is_worth = |total| ratio(heavy - total, light + total) - ratio(*heavy, light) > self.rule.threshold;
        let gap = heavy - light;
        let first = slots.partition_point(|slot| slot.weight >= gap);
        if !is_worth(from_here_on[first].min(gap / 2)) {
            return None;
        }
        let (mut batch, mut taken, mut room) = (Vec::new(), 0, self.servers[target].room);
        for (nth, slot) in slots.iter().enumerate().skip(first).take_while(|(_, slot)| slot.weight > 0) {
            let total = taken + slot.weight;
            if total >= gap || slot.bytes > room || !self.keeps_domains(slot, target) {
                continue;
            }
            if is_worth(total) {
                batch.push(nth);
                return Some(batch);
            }
            if total <= gap / 2 {
                batch.push(nth);
                (taken, room) = (total, room - slot.bytes);
            }
        }
        None
    }

    fn keeps_domains(&self, slot: &Slot, target: usize) -> bool {
        let place = |home: &usize| *self.moved.get(&(slot.group, *home)).unwrap_or(home);
        slot.siblings.iter().all(|home| self.servers[place(home)].domain != self.servers[target].domain)
    }

    fn transfer(&mut self, source: usize, target: usize, places: &[usize]) {
        for server in [source, target] {
            self.ranking.remove(&(self.servers[server].weight, server));
        }
        for &nth in places.iter().rev() {
            let giver = &mut self.servers[source];
            let slot = giver.slots.remove(nth);
            (giver.weight, giver.room) = (giver.weight - slot.weight, giver.room.saturating_add(slot.bytes));
            let taker = &mut self.servers[target];
            (taker.weight, taker.room) = (taker.weight + slot.weight, taker.room - slot.bytes);
            self.moved.insert((slot.group, slot.home), target);
            taker.slots.insert(taker.slots.partition_point(|other| other.weight >= slot.weight), slot);
        }
        self.ranking.extend([source, target].map(|server| (self.servers[server].weight, server)));
    }
}
