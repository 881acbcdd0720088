//! Measures a pool, and turns that into moves. The operator, `weft dev` and `weft rebalance` all use it.
//!
//! The choice of moves is pure, and in `plan::balance`. This module decides whether to plan, and by which measure: load
//! comes first, and then space. After a move or a restart it plans nothing for load until a whole window has been measured,
//! or the servers involved would seem idle.

mod meter;
mod scrape;

use std::collections::HashMap;

use futures::future::{join_all, try_join_all};
use weft_core::Result;
use weft_core::proto::action::{Kind, Moves};
use weft_core::proto::rebalance::Mode;
use weft_core::proto::{
    ClusterStatus, DataServer, FailureDomain, Health, PlannedMove, PoolConfig, PoolStatus, ServerRole, ServerStatus,
};
use weft_core::units::size;

pub use self::meter::Meter;
use crate::plan::balance::{self, Rule, Slot, mean};

/// Loads are planned in whole thousandths.
const LOAD_UNITS: f64 = 1000.0;
/// Leaves room for readers whose pace swings, and still has the busiest server relieved before it reaches 1.25 times the mean.
const LOAD_TOLERANCE: f64 = 0.2;
/// Keeps a move that is refused at once from being asked for in a tight loop.
const LEAST_REST_MS: u64 = 1000;

fn in_units(load: f64) -> u64 {
    (load * LOAD_UNITS) as u64
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Measure {
    Load,
    Space,
}

pub struct Proposal {
    pub pool: String,
    pub measure: Measure,
    /// Those that took part.
    pub servers: Vec<Figures>,
    pub moves: Vec<Proposed>,
    /// Nothing was planned, since the loads do not show the last move or restart yet.
    pub loads_lag: bool,
}

/// A server's load, or its bytes.
pub struct Figures {
    pub name: String,
    pub before: f64,
    pub after: f64,
}

pub struct Proposed {
    pub planned: PlannedMove,
    pub from: String,
    pub to: String,
    pub bytes: u64,
}

impl Proposal {
    /// `None` if there is nothing to ask for.
    pub fn action(&self) -> Option<Kind> {
        let moves = Vec::from_iter(self.moves.iter().map(|proposed| proposed.planned.clone()));
        (!moves.is_empty()).then(|| Kind::MoveSlots(Moves { pool: self.pool.clone(), moves }))
    }
}

/// One pool, as the leader saw it.
pub struct Survey<'a> {
    config: &'a PoolConfig,
    status: &'a PoolStatus,
    servers: Vec<(&'a DataServer, &'a ServerStatus)>,
}

impl<'a> Survey<'a> {
    pub fn of_each_pool(cluster: &'a ClusterStatus) -> impl Iterator<Item = Self> {
        cluster.pools.iter().filter_map(|status| {
            let config = status.config.as_ref()?;
            let servers = cluster.servers.iter().filter_map(|state| Some((state.server.as_ref()?, state)));
            Some(Self { config, status, servers: servers.filter(|(server, _)| server.pool == config.name).collect() })
        })
    }

    pub fn pool(&self) -> &str {
        &self.config.name
    }

    pub fn status(&self) -> &PoolStatus {
        self.status
    }

    fn active(&self) -> impl Iterator<Item = &ServerStatus> {
        self.servers.iter().filter(|(server, _)| server.role() == ServerRole::Active).map(|(_, state)| *state)
    }

    /// Why no move may start now.
    pub fn blocked_reason(&self) -> Option<&'static str> {
        let is_leaving = |(server, _): &(&DataServer, _)| server.role() == ServerRole::Leaving;
        if self.config.rebalance.unwrap_or_default().mode() == Mode::Off {
            Some("its rebalance.mode is Off")
        } else if self.config.paused {
            Some("it is paused")
        } else if self.status.health() != Health::Healthy
            || self.servers.iter().any(is_leaving)
            || self.active().any(|it| !it.up)
        {
            Some("a server is down, or a repair comes first")
        } else {
            (self.status.pending_moves > 0).then_some("it has earlier moves to finish")
        }
    }

    fn rule(&self, measure: Measure) -> Rule {
        let settings = self.config.rebalance.unwrap_or_default();
        let (floor, tolerance) = match measure {
            Measure::Load => (in_units(settings.min_load), LOAD_TOLERANCE),
            Measure::Space => (settings.min_bytes, 0.0),
        };
        Rule {
            threshold: settings.threshold,
            floor,
            tolerance,
            parity: self.config.geometry.unwrap_or_default().parity,
        }
    }

    fn is_uneven(&self, measure: Measure, weights: &[u64]) -> bool {
        let weights = || weights.iter().copied();
        self.rule(measure).may_relieve(weights().max().unwrap_or(0), weights().min().unwrap_or(0), mean(weights()))
    }

    /// Whether loads matter and cannot be trusted. A moved slot and a restarted server count theirs from zero, and
    /// seem idle until a window has passed.
    fn loads_lag(&self, mut loads: impl Iterator<Item = u64>) -> bool {
        let restarts = self.active().filter_map(|state| state.usage?.restarted_ms);
        let mut ages = restarts.chain(self.status.rested_ms);
        loads.any(|load| load >= self.rule(Measure::Load).floor)
            && ages.any(|age| age < self.config.load.unwrap_or_default().window_ms)
    }

    /// Whether to plan with no command typed. It goes by the heartbeats, so that an even pool costs no scrapes.
    pub fn is_due(&self) -> bool {
        let loads = Vec::from_iter(self.active().map(|state| in_units(state.usage.unwrap_or_default().load)));
        let sizes = Vec::from_iter(self.active().map(|state| state.shard_bytes));
        self.config.rebalance.unwrap_or_default().mode() == Mode::Auto
            && self.blocked_reason().is_none()
            && self.status.rested_ms.is_none_or(|rested| rested >= LEAST_REST_MS)
            && !self.loads_lag(loads.iter().copied())
            && loads.len() > self.config.geometry.unwrap_or_default().width() as usize
            && (self.is_uneven(Measure::Load, &loads) || self.is_uneven(Measure::Space, &sizes))
    }

    /// Load comes first. Moves for space make no server busy, so that neither undoes the other.
    pub async fn propose(&self, meter: &impl Meter) -> Result<Proposal> {
        let measured = join_all(self.servers.iter().map(|&(server, state)| self.measure(meter, server, state))).await;
        if self.loads_lag(measured.iter().flatten().map(|measured| measured.load)) {
            let servers = self.describe(Measure::Load, &measured);
            return Ok(Proposal { loads_lag: true, ..self.proposal(Measure::Load, &servers, &servers, Vec::new()) });
        }
        let by_load = self.plan(meter, Measure::Load, &measured).await?;
        if !by_load.moves.is_empty() {
            return Ok(by_load);
        }
        let by_space = self.plan(meter, Measure::Space, &measured).await?;
        Ok(if by_space.moves.is_empty() { by_load } else { by_space })
    }

    /// `None` for a server that takes no part.
    async fn measure(&self, meter: &impl Meter, server: &DataServer, state: &ServerStatus) -> Option<Measured> {
        server.domain(self.config.failure_domain()).filter(|_| state.up && server.role() == ServerRole::Active)?;
        let load = in_units(meter.load(server).await?);
        let hot = if load > 0 { meter.hot_slots(server).await.ok()? } else { Vec::new() };
        let noise = in_units(hot.iter().map(|entry| entry.variance).sum::<f64>().sqrt());
        Some(Measured { load, noise, hot: hot.iter().map(|entry| (entry.slot, in_units(entry.load))).collect() })
    }

    /// The servers, without their slots.
    fn describe(&self, measure: Measure, measured: &[Option<Measured>]) -> Vec<balance::Server> {
        let (floor, usual) = (self.rule(Measure::Load).floor, mean(measured.iter().flatten().map(|it| it.load)));
        let first_like = |nth: usize, kind: FailureDomain| {
            let domain_of = |nth: usize| self.servers[nth].0.domain(kind);
            (0..nth).find(|&other| domain_of(other) == domain_of(nth)).unwrap_or(nth)
        };
        let describe = |(nth, measured): (usize, &Option<Measured>)| {
            let (state, load) = (self.servers[nth].1, measured.as_ref().map_or(0, |measured| measured.load));
            let writable = state.usage.unwrap_or_default().writable_bytes;
            let (weight, free_bytes, free_load) = match measure {
                Measure::Load => (load, writable, u64::MAX),
                // It may have to give load soon, which is held against a server that took a slot.
                Measure::Space if load >= floor && load as f64 > (1.0 + LOAD_TOLERANCE / 2.0) * usual => {
                    (state.shard_bytes, 0, 0)
                }
                Measure::Space => (state.shard_bytes, writable, floor.saturating_sub(load)),
            };
            balance::Server {
                domain: first_like(nth, self.config.failure_domain()),
                node: first_like(nth, FailureDomain::Node),
                takes_part: measured.is_some(),
                weight,
                noise: measured.as_ref().filter(|_| measure == Measure::Load).map_or(0, |measured| measured.noise),
                free_bytes,
                free_load,
                ..balance::Server::default()
            }
        };
        measured.iter().enumerate().map(describe).collect()
    }

    async fn plan(&self, meter: &impl Meter, measure: Measure, measured: &[Option<Measured>]) -> Result<Proposal> {
        let (before, rule) = (self.describe(measure, measured), self.rule(measure));
        let weights = || before.iter().filter(|server| server.takes_part).map(|server| server.weight);
        let (lightest, usual) = (weights().min().unwrap_or(0), mean(weights()));
        let mut servers = before.clone();
        let givers = (servers.iter_mut().zip(measured).enumerate())
            .filter_map(|(home, (server, measured))| Some((home, server, measured.as_ref()?)))
            .filter(|(_, server, _)| rule.may_relieve(server.weight, lightest, usual));
        let mut listings = Vec::new();
        for (home, server, measured) in givers {
            listings.push(self.list_slots(meter, measure, home, server, measured));
        }
        try_join_all(listings).await?;
        let moves = balance::plan(&mut servers, rule);
        Ok(self.proposal(measure, &before, &servers, moves))
    }

    /// Fills in the slots that the server may give, and the weight of those that must stay where they were moved to.
    async fn list_slots(
        &self,
        meter: &impl Meter,
        measure: Measure,
        home: usize,
        server: &mut balance::Server,
        measured: &Measured,
    ) -> Result<()> {
        // The largest are listed for load too, since a cold slot that has arrived could also begin a circle.
        let mut details = meter.slots(self.servers[home].0, Vec::new()).await?;
        if measure == Measure::Load && !measured.hot.is_empty() {
            details.retain(|detail| !measured.hot.contains_key(&detail.slot));
            details.extend(meter.slots(self.servers[home].0, measured.hot.keys().copied().collect()).await?);
        }
        let cooldown_ms = self.config.rebalance.unwrap_or_default().cooldown_ms;
        let place = |id: &u64| self.servers.iter().position(|(server, _)| server.id == *id);
        for detail in details {
            let load = measured.hot.get(&detail.slot).copied().unwrap_or(0);
            let weight = if measure == Measure::Load { load } else { detail.bytes };
            if detail.rested_ms.is_some_and(|rested| rested < cooldown_ms) {
                server.arrived = server.arrived.saturating_add(weight.max(1));
            } else if let Some(siblings) = detail.siblings.iter().map(place).collect() {
                let (id, group, bytes) = (detail.slot, detail.group, detail.bytes);
                server.slots.push(Slot { id, group, weight, bytes, load, home, siblings });
            }
        }
        // Space can wait, and must not send anything back to a server that was just relieved of load.
        if measure == Measure::Space && server.arrived > 0 {
            server.slots.clear();
        }
        Ok(())
    }

    fn proposal(
        &self,
        measure: Measure,
        before: &[balance::Server],
        after: &[balance::Server],
        moves: Vec<balance::Move>,
    ) -> Proposal {
        let unit = if measure == Measure::Load { LOAD_UNITS } else { 1.0 };
        let (name, was) =
            (|nth: usize| self.servers[nth].0.name.clone(), |nth: usize| before[nth].weight as f64 / unit);
        let propose = |balance::Move { slot, target }| {
            let reason = match measure {
                Measure::Load => format!("their loads were {:.0} and {:.0}", was(slot.home), was(target)),
                Measure::Space => {
                    format!("they held {} and {}", size(before[slot.home].weight), size(before[target].weight))
                }
            };
            Proposed {
                planned: PlannedMove { group: slot.group, slot: slot.id, target: self.servers[target].0.id, reason },
                from: name(slot.home),
                to: name(target),
                bytes: slot.bytes,
            }
        };
        let figures = |nth| Figures { name: name(nth), before: was(nth), after: after[nth].weight as f64 / unit };
        let servers = (0..before.len()).filter(|nth| before[*nth].takes_part).map(figures).collect();
        Proposal {
            pool: self.config.name.clone(),
            measure,
            servers,
            moves: moves.into_iter().map(propose).collect(),
            loads_lag: false,
        }
    }
}

struct Measured {
    load: u64,
    /// The standard deviation of the load.
    noise: u64,
    /// The load of each of its hottest slots.
    hot: HashMap<u64, u64>,
}
