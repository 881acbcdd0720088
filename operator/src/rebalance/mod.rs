//! Measures a pool, and turns that into moves. The operator, `weft dev` and `weft rebalance` all use it.

mod scrape;

use std::collections::{BTreeSet, HashMap};

use futures::future::{join_all, try_join_all};
use weft_client::Admin;
use weft_core::Result;
use weft_core::limits::MAX_PLANNED_MOVES;
use weft_core::proto::action::{Kind, Moves};
use weft_core::proto::rebalance::Mode;
use weft_core::proto::{
    ClusterStatus, DataServer, Health, PlannedMove, PoolConfig, PoolStatus, ServerRole, ServerStatus,
};
use weft_core::units::size;

use crate::plan::balance::{self, Rule, Slot};

/// Loads are planned in whole thousandths.
const LOAD_UNITS: f64 = 1000.0;
/// Keeps a move that is refused at once from being asked for in a tight loop.
const LEAST_REST_MS: u64 = 1000;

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
    /// Another slot of its group has to move first, so it is left to a later plan.
    pub waits: bool,
}

impl Proposal {
    /// `None` if there is nothing to ask for.
    pub fn action(&self) -> Option<Kind> {
        let now = self.moves.iter().filter(|proposed| !proposed.waits).take(MAX_PLANNED_MOVES);
        let moves = Vec::from_iter(now.map(|proposed| proposed.planned.clone()));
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
    pub fn obstacle(&self) -> Option<&'static str> {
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
        let floor = if measure == Measure::Load { (settings.min_load * LOAD_UNITS) as u64 } else { settings.min_bytes };
        Rule { threshold: settings.threshold, floor }
    }

    fn is_uneven(&self, measure: Measure, weights: impl Iterator<Item = u64> + Clone) -> bool {
        self.rule(measure).may_relieve(weights.clone().max().unwrap_or(0), weights.min().unwrap_or(0))
    }

    /// Whether to plan with no command typed. It goes by the heartbeats, so that an even pool costs no scrapes.
    pub fn is_due(&self) -> bool {
        let loads = Vec::from_iter(self.active().map(|it| (it.usage.unwrap_or_default().load * LOAD_UNITS) as u64));
        let sizes = Vec::from_iter(self.active().map(|state| state.shard_bytes));
        // The target of a move takes a window to show its new load.
        let is_busy = loads.iter().any(|load| *load >= self.rule(Measure::Load).floor);
        let rest_ms = if is_busy { self.config.load.unwrap_or_default().window_ms } else { LEAST_REST_MS };
        self.config.rebalance.unwrap_or_default().mode() == Mode::Auto
            && self.obstacle().is_none()
            && self.status.rested_ms.is_none_or(|rested| rested >= rest_ms)
            && loads.len() > self.config.geometry.unwrap_or_default().width() as usize
            && (self.is_uneven(Measure::Load, loads.into_iter()) || self.is_uneven(Measure::Space, sizes.into_iter()))
    }

    /// Load comes first. Space is evened out with cold slots only, so that neither undoes the other.
    pub async fn propose(&self, admin: &Admin) -> Result<Proposal> {
        let measured = join_all(self.servers.iter().map(|&(server, state)| self.measure(admin, server, state))).await;
        let by_load = self.plan(admin, Measure::Load, &measured).await?;
        if by_load.action().is_some() {
            return Ok(by_load);
        }
        let by_space = self.plan(admin, Measure::Space, &measured).await?;
        Ok(if by_space.moves.is_empty() { by_load } else { by_space })
    }

    /// `None` for a server that takes no part.
    async fn measure(&self, admin: &Admin, server: &DataServer, state: &ServerStatus) -> Option<Measured> {
        server.domain(self.config.failure_domain()).filter(|_| state.up && server.role() == ServerRole::Active)?;
        let load = (scrape::load(&server.http_address).await? * LOAD_UNITS) as u64;
        let hot = if load >= self.rule(Measure::Load).floor { admin.hot_slots(server).await.ok()? } else { Vec::new() };
        Some(Measured { load, hot: hot.iter().map(|entry| (entry.slot, (entry.load * LOAD_UNITS) as u64)).collect() })
    }

    async fn plan(&self, admin: &Admin, measure: Measure, measured: &[Option<Measured>]) -> Result<Proposal> {
        let domain_of = |nth: usize| self.servers[nth].0.domain(self.config.failure_domain());
        let describe = |(nth, measured): (usize, &Option<Measured>)| {
            let state = self.servers[nth].1;
            let load = measured.as_ref().map_or(0, |measured| measured.load);
            balance::Server {
                domain: (0..nth).find(|&other| domain_of(other) == domain_of(nth)).unwrap_or(nth),
                takes_part: measured.is_some(),
                weight: if measure == Measure::Load { load } else { state.shard_bytes },
                room: state.usage.unwrap_or_default().writable_bytes,
                slots: Vec::new(),
            }
        };
        let mut servers = Vec::from_iter(measured.iter().enumerate().map(describe));
        let before = servers.clone();
        let lightest = before.iter().filter(|server| server.takes_part).map(|server| server.weight).min().unwrap_or(0);
        let givers = (measured.iter().enumerate())
            .filter_map(|(nth, measured)| Some((nth, measured.as_ref()?)))
            .filter(|(nth, _)| self.rule(measure).may_relieve(before[*nth].weight, lightest));
        for (nth, slots) in try_join_all(givers.map(|(nth, it)| self.movable_slots(admin, measure, nth, it))).await? {
            servers[nth].slots = slots;
        }
        let moves = balance::plan(&mut servers, self.rule(measure));
        Ok(self.proposal(measure, &before, &servers, moves))
    }

    async fn movable_slots(
        &self,
        admin: &Admin,
        measure: Measure,
        home: usize,
        measured: &Measured,
    ) -> Result<(usize, Vec<Slot>)> {
        let wanted = if measure == Measure::Load { measured.hot.keys().copied().collect() } else { Vec::new() };
        let cooldown_ms = self.config.rebalance.unwrap_or_default().cooldown_ms;
        let place = |id: &u64| self.servers.iter().position(|(server, _)| server.id == *id);
        let slots = admin.slots(self.servers[home].0.id, wanted).await?.into_iter().filter_map(|detail| {
            let weight = match (measure, measured.hot.get(&detail.slot)) {
                _ if detail.rested_ms.is_some_and(|rested| rested < cooldown_ms) => return None,
                (Measure::Load, Some(load)) => *load,
                (Measure::Space, None) => detail.bytes,
                _ => return None,
            };
            let siblings = detail.siblings.iter().map(place).collect::<Option<_>>()?;
            Some(Slot { id: detail.slot, group: detail.group, weight, bytes: detail.bytes, home, siblings })
        });
        Ok((home, slots.collect()))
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
        let mut busy_groups = BTreeSet::new();
        let propose = |balance::Move { slot, target }| {
            let reason = match measure {
                Measure::Load => format!("their loads were {:.0} and {:.0}", was(slot.home), was(target)),
                Measure::Space => {
                    format!("they held {} and {}", size(before[slot.home].weight), size(before[target].weight))
                }
            };
            let is_blocked = slot.siblings.iter().any(|sibling| before[*sibling].domain == before[target].domain);
            Proposed {
                planned: PlannedMove { group: slot.group, slot: slot.id, target: self.servers[target].0.id, reason },
                from: name(slot.home),
                to: name(target),
                bytes: slot.bytes,
                waits: is_blocked || !busy_groups.insert(slot.group),
            }
        };
        let figures = |nth| Figures { name: name(nth), before: was(nth), after: after[nth].weight as f64 / unit };
        let servers = (0..before.len()).filter(|nth| before[*nth].takes_part).map(figures).collect();
        Proposal { pool: self.config.name.clone(), measure, servers, moves: moves.into_iter().map(propose).collect() }
    }
}

struct Measured {
    load: u64,
    /// The load of each of its hottest slots, if it is busy.
    hot: HashMap<u64, u64>,
}
