//! The balancer against a model of a pool under skewed reads, whose loads are as noisy and as late as real ones.

use std::collections::BTreeSet;
use std::ops::Range;

use futures::FutureExt;
use proptest::prelude::*;
use proptest::test_runner::{RngAlgorithm, TestRng};
use weft_core::Result;
use weft_core::proto::hot_slots::Entry;
use weft_core::proto::{
    ClusterStatus, DataServer, FailureDomain, Geometry, Health, LoadRule, PoolConfig, PoolStatus, ServerRole,
    ServerStatus, SlotDetail, Usage,
};
use weft_operator::api::Rebalance;
use weft_operator::rebalance::{Measure, Meter, Survey};

const SEEDS: Range<u8> = 0..25;
const WINDOW_SECONDS: u64 = 20;
/// How long clients go on asking the server that a slot has left.
const STALE_SECONDS: u64 = 3;
const SLOT_BYTES: u64 = 64 << 20;

struct Slot {
    group: usize,
    server: usize,
    /// The reads a second that it really gets on average, and what its server makes of them.
    rate: f64,
    load: f64,
    variance: f64,
    moved_at: Option<u64>,
}

#[derive(Clone, Debug, PartialEq)]
struct Moved {
    at: u64,
    measure: Measure,
    source: usize,
    target: usize,
    /// The reads a second that the two really got before the plan.
    source_rate: f64,
    target_rate: f64,
}

/// Time passes in seconds. Servers and slots have their places in the lists as their ids.
struct Pool {
    config: PoolConfig,
    restarted_at: Vec<Option<u64>>,
    slots: Vec<Slot>,
    random: TestRng,
    now: u64,
    moves: Vec<Moved>,
}

impl Pool {
    /// The groups are on the first `busy` servers, and `reads_per_second` is the mean over all servers. Some groups
    /// are three times as popular as others.
    fn new(seed: u8, ((data, parity), busy, idle, groups): Shape, reads_per_second: f64) -> Self {
        let mut random = TestRng::from_seed(RngAlgorithm::ChaCha, &[seed; 32]);
        let (width, mut slots) = ((data + parity) as usize, Vec::new());
        for group in 0..groups {
            let (first, popularity) = (random.random_range(0..busy), random.random_range(0.5..1.5));
            let rate = popularity * reads_per_second * (busy + idle) as f64 / (groups * width) as f64;
            let slot =
                |nth| Slot { group, server: (first + nth) % busy, rate, load: 0.0, variance: 0.0, moved_at: None };
            slots.extend((0..width).map(slot));
        }
        let config = PoolConfig {
            geometry: Some(Geometry { data, parity }),
            failure_domain: FailureDomain::Node.into(),
            load: Some(LoadRule { window_ms: 1000 * WINDOW_SECONDS, ..LoadRule::default() }),
            rebalance: Some((&Rebalance { min_load: 1.0, ..Rebalance::default() }).into()),
            ..PoolConfig::default()
        };
        Self { config, restarted_at: vec![None; busy + idle], slots, random, now: 0, moves: Vec::new() }
    }

    fn on(&self, server: usize) -> impl Iterator<Item = (u64, &Slot)> {
        (0..).zip(&self.slots).filter(move |(_, slot)| slot.server == server)
    }

    fn rates(&self) -> Vec<f64> {
        (0..self.restarted_at.len()).map(|server| self.on(server).map(|(_, slot)| slot.rate).sum()).collect()
    }

    fn mean(&self) -> f64 {
        self.rates().iter().sum::<f64>() / self.restarted_at.len() as f64
    }

    /// The busiest server's true rate, over the mean.
    fn skew(&self) -> f64 {
        self.rates().into_iter().fold(0.0, f64::max) / self.mean()
    }

    fn age_ms(&self, moment: Option<u64>) -> Option<u64> {
        moment.map(|moment| 1000 * (self.now - moment))
    }

    fn status(&self) -> ClusterStatus {
        let server = |nth: usize| ServerStatus {
            server: Some(DataServer {
                id: nth as u64,
                name: nth.to_string(),
                node: nth.to_string(),
                role: ServerRole::Active.into(),
                ..DataServer::default()
            }),
            up: true,
            usage: Some(Usage {
                load: self.on(nth).map(|(_, slot)| slot.load).sum(),
                writable_bytes: 1 << 40,
                restarted_ms: self.age_ms(self.restarted_at[nth]),
                ..Usage::default()
            }),
            shard_bytes: SLOT_BYTES * self.on(nth).count() as u64,
            ..ServerStatus::default()
        };
        let pool = PoolStatus {
            config: Some(self.config.clone()),
            health: Health::Healthy.into(),
            rested_ms: self.age_ms(self.slots.iter().filter_map(|slot| slot.moved_at).max()),
            ..PoolStatus::default()
        };
        let servers = (0..self.restarted_at.len()).map(server).collect();
        ClusterStatus { servers, pools: vec![pool], ..ClusterStatus::default() }
    }

    /// Reads arrive at random, and count as they do on a data server.
    fn read_for(&mut self, seconds: u64) {
        let kept = (-3.0 / WINDOW_SECONDS as f64).exp();
        for now in self.now..self.now + seconds {
            for slot in self.slots.iter_mut().filter(|slot| slot.moved_at.is_none_or(|at| now >= at + STALE_SECONDS)) {
                let mut time = 0.0;
                let arrivals = std::iter::from_fn(|| {
                    time -= self.random.random::<f64>().ln() / slot.rate;
                    (time < 1.0).then_some(())
                });
                let (reads, share) = (arrivals.count() as f64, 1.0 - kept);
                slot.load = kept * slot.load + reads * share;
                slot.variance = kept * kept * slot.variance + reads * share * share;
            }
        }
        self.now += seconds;
    }

    /// Carries out at most `limit` moves of a plan, and says how many.
    fn rebalance(&mut self, limit: usize) -> usize {
        let status = self.status();
        let survey = Survey::of_each_pool(&status).next().unwrap();
        let proposal = survey.propose(self).now_or_never().unwrap().unwrap();
        let rates = self.rates();
        for proposed in proposal.moves.iter().take(limit) {
            let (slot, target) = (&mut self.slots[proposed.planned.slot as usize], proposed.planned.target as usize);
            let (source, source_rate, target_rate) = (slot.server, rates[slot.server], rates[target]);
            self.moves.push(Moved {
                at: self.now,
                measure: proposal.measure,
                source,
                target,
                source_rate,
                target_rate,
            });
            *slot = Slot { server: target, load: 0.0, variance: 0.0, moved_at: Some(self.now), ..*slot };
        }
        proposal.moves.len().min(limit)
    }

    /// As the operator does.
    fn run(&mut self, windows: u64, moves_per_plan: usize) {
        for _ in 0..windows * WINDOW_SECONDS / 2 {
            self.read_for(2);
            if Survey::of_each_pool(&self.status()).all(|survey| survey.is_due()) {
                self.rebalance(moves_per_plan);
            }
        }
    }

    /// Whether following the moves from some server leads back to it.
    fn has_circle(&self) -> bool {
        let mut edges = Vec::from_iter(self.moves.iter().map(|moved| (moved.source, moved.target)));
        loop {
            let (targets, count) = (BTreeSet::from_iter(edges.iter().map(|(_, target)| *target)), edges.len());
            edges.retain(|(source, _)| targets.contains(source));
            if edges.len() == count {
                return count > 0;
            }
        }
    }
}

impl Meter for Pool {
    async fn load(&self, server: &DataServer) -> Option<f64> {
        Some(self.on(server.id as usize).map(|(_, slot)| slot.load).sum())
    }

    async fn hot_slots(&self, server: &DataServer) -> Result<Vec<Entry>> {
        Ok(self
            .on(server.id as usize)
            .filter(|(_, slot)| slot.load > 0.0)
            .map(|(id, slot)| Entry { slot: id, load: slot.load, variance: slot.variance })
            .collect())
    }

    async fn slots(&self, server: &DataServer, wanted: Vec<u64>) -> Result<Vec<SlotDetail>> {
        let describe = |(id, slot): (u64, &Slot)| {
            let siblings = self.slots.iter().filter(|other| other.group == slot.group && other.server != slot.server);
            SlotDetail {
                slot: id,
                group: slot.group as u64,
                bytes: SLOT_BYTES,
                siblings: siblings.map(|other| other.server as u64).collect(),
                rested_ms: self.age_ms(slot.moved_at),
            }
        };
        Ok(self
            .on(server.id as usize)
            .filter(|(id, _)| wanted.is_empty() || wanted.contains(id))
            .map(describe)
            .collect())
    }
}

/// Stripe geometry, busy servers, idle servers, groups.
type Shape = ((u32, u32), usize, usize, usize);

const SHAPES: [Shape; 4] = [((3, 1), 4, 2, 12), ((1, 1), 4, 2, 24), ((1, 1), 2, 6, 32), ((4, 2), 6, 3, 12)];

/// Each shape with each seed, after thirty windows. A repair can cut any plan short, as every other one is here.
fn outcomes(reads_per_second: f64) -> impl Iterator<Item = (String, Pool)> {
    let seeds = SEEDS.zip([usize::MAX, 3].into_iter().cycle());
    seeds.flat_map(move |(seed, moves_per_plan)| {
        SHAPES.into_iter().map(move |shape| {
            let mut pool = Pool::new(seed, shape, reads_per_second);
            pool.read_for(u64::from(seed));
            pool.run(30, moves_per_plan);
            (format!("{shape:?}, seed {seed}: {:.1?} after {:.1?}", pool.rates(), pool.moves), pool)
        })
    })
}

#[test]
fn moves_go_to_idle_servers_until_the_busiest_is_near_the_mean() {
    for (story, pool) in [10.0, 200.0].into_iter().flat_map(outcomes) {
        assert!(pool.skew() <= 1.25 && !pool.has_circle(), "{story}");
        let mut first_plan = pool.moves.iter().take_while(|moved| moved.at == pool.moves[0].at);
        assert!(first_plan.all(|moved| moved.target_rate < pool.mean()), "{story}");
        assert!(
            pool.moves.iter().all(|moved| moved.measure == Measure::Space || moved.target_rate < moved.source_rate),
            "{story}"
        );
    }
}

#[test]
fn loads_that_are_mostly_noise_cause_no_circle() {
    for (story, pool) in outcomes(2.0) {
        assert!(!pool.moves.is_empty() && !pool.has_circle(), "{story}");
    }
}

#[test]
fn a_server_that_seems_idle_after_a_restart_or_a_move_gets_nothing() {
    let mut pool = Pool::new(0, SHAPES[0], 200.0);
    pool.read_for(2 * WINDOW_SECONDS);
    assert!(pool.rebalance(usize::MAX) > 0);
    pool.read_for(STALE_SECONDS + 1);
    assert_eq!(pool.rebalance(usize::MAX), 0);

    pool.run(10, usize::MAX);
    let moves = pool.moves.clone();
    pool.restarted_at[0] = Some(pool.now);
    pool.slots.iter_mut().filter(|slot| slot.server == 0).for_each(|slot| (slot.load, slot.variance) = (0.0, 0.0));
    pool.run(3, usize::MAX);
    assert_eq!(pool.moves, moves);
}

#[test]
fn evening_out_space_makes_no_server_busy() {
    let mut pool = Pool::new(0, ((1, 1), 2, 2, 8), 0.8);
    // Two servers hold little, and are read as much as those that hold a lot.
    let slot = |server| Slot { group: 8, server, rate: 190.0, load: 0.0, variance: 0.0, moved_at: None };
    pool.slots.iter_mut().for_each(|slot| slot.rate = if slot.group < 4 { 47.5 } else { 0.0 });
    pool.slots.extend([slot(2), slot(3)]);
    pool.config.rebalance.as_mut().unwrap().min_load = 210.0;
    pool.read_for(2 * WINDOW_SECONDS);
    pool.run(10, usize::MAX);
    assert!(pool.on(2).count() > 1 && pool.on(3).count() > 1, "{:?}", pool.moves);
    assert_eq!(pool.rates(), [190.0; 4]);
}

#[test]
fn a_server_that_took_a_cold_slot_sends_no_load_back_for_a_mild_skew() {
    let moves = |moved_at| {
        let mut pool = Pool::new(0, ((1, 0), 3, 0, 0), 0.0);
        let slot = |(group, server)| Slot { group, server, rate: 20.0, load: 0.0, variance: 0.0, moved_at: None };
        pool.slots.extend([vec![0; 26], vec![1; 17], vec![2; 17]].concat().into_iter().enumerate().map(slot));
        pool.slots.push(Slot { rate: 0.0, moved_at, ..slot((60, 0)) });
        pool.read_for(2 * WINDOW_SECONDS);
        pool.rebalance(usize::MAX)
    };
    assert!(moves(None) > 0);
    assert_eq!(moves(Some(0)), 0);
}
