//! Properties of every plan of moves.

use std::collections::{BTreeMap, BTreeSet};

use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};
use weft_operator::plan::balance::{Rule, Server, Slot, plan};

/// Each group is three slots: the server that it would like to be on, and a weight.
fn pool(domains: &[(usize, bool, u64)], groups: &[[(usize, u64); 3]]) -> Vec<Server> {
    let server = |&(domain, takes_part, room)| Server { domain, takes_part, room, ..Server::default() };
    let mut servers = Vec::from_iter(domains.iter().map(server));
    for (slots, group) in groups.iter().zip(0..) {
        let mut taken = BTreeSet::new();
        let mut placed = Vec::from_iter(slots.iter().map(|(home, weight)| (home % servers.len(), *weight)));
        placed.retain(|(home, _)| taken.insert(servers[*home].domain));
        for (&(home, weight), nth) in placed.iter().zip(0..) {
            let siblings = placed.iter().map(|(other, _)| *other).filter(|other| *other != home).collect();
            servers[home].weight += weight;
            servers[home].slots.push(Slot { id: 3 * group + nth, group, weight, bytes: 10, home, siblings });
        }
    }
    servers
}

/// As a new survey would find them after the moves.
fn settled(mut servers: Vec<Server>) -> Vec<Server> {
    let places = Vec::from_iter(
        servers.iter().enumerate().flat_map(|(nth, it)| it.slots.iter().map(move |slot| (slot.group, nth))),
    );
    for (home, server) in servers.iter_mut().enumerate() {
        for slot in &mut server.slots {
            slot.home = home;
            slot.siblings =
                places.iter().filter(|(group, at)| *group == slot.group && *at != home).map(|(_, at)| *at).collect();
        }
    }
    servers
}

proptest! {
    #![proptest_config(Config { cases: 400, rng_seed: RngSeed::Fixed(6), failure_persistence: None, ..Config::default() })]

    #[test]
    fn a_plan_lowers_no_guard_and_leaves_nothing_to_do(
        domains in prop::collection::vec((0..8usize, prop::bool::weighted(0.9), 0..200u64), 2..12),
        groups in prop::collection::vec(prop::array::uniform3((prop_oneof![0..3usize, 0..12usize], prop_oneof![0..10u64, 0..1000u64])), 0..40),
        threshold in prop_oneof![Just(0.0), 0.0..0.5],
        floor in 0..500u64,
    ) {
        let (before, rule) = (pool(&domains, &groups), Rule { threshold, floor });
        let mut after = before.clone();
        let moves = plan(&mut after, rule);

        let mut weights = Vec::from_iter(before.iter().map(|server| server.weight as i64));
        let mut rooms = Vec::from_iter(before.iter().map(|server| server.room as i64));
        for planned in &moves {
            let (from, to) = (planned.slot.home, planned.target);
            prop_assert!(from != to && before[from].takes_part && before[to].takes_part);
            weights[from] -= planned.slot.weight as i64;
            weights[to] += planned.slot.weight as i64;
            (rooms[from], rooms[to]) = (rooms[from] + 10, rooms[to] - 10);
        }
        prop_assert_eq!(&weights, &Vec::from_iter(after.iter().map(|server| server.weight as i64)));
        prop_assert!(rooms.iter().all(|room| *room >= 0));
        prop_assert!(after.iter().map(|server| server.weight).max() <= before.iter().map(|server| server.weight).max());
        prop_assert_eq!(BTreeSet::from_iter(moves.iter().map(|planned| planned.slot.id)).len(), moves.len());

        let mut domains_of = BTreeMap::<u64, BTreeSet<usize>>::new();
        for server in &after {
            for slot in &server.slots {
                prop_assert!(domains_of.entry(slot.group).or_default().insert(server.domain));
            }
        }
        prop_assert!(plan(&mut settled(after), rule).is_empty());
    }
}

fn one_busy_server(weights: &[u64]) -> Vec<Server> {
    pool(&[(0, true, 9999), (1, true, 9999)], &Vec::from_iter(weights.iter().map(|weight| [(0, *weight); 3])))
}

#[test]
fn small_slots_are_judged_together() {
    let mut servers = one_busy_server(&[1; 100]);
    plan(&mut servers, Rule { threshold: 0.1, floor: 0 });
    assert!((47..=50).contains(&servers[1].weight), "{}", servers[1].weight);
}

#[test]
fn what_cannot_be_evened_out_is_not_copied() {
    assert!(plan(&mut one_busy_server(&[1000]), Rule { threshold: 0.0, floor: 0 }).is_empty());
    assert!(plan(&mut one_busy_server(&[10, 10]), Rule { threshold: 0.1, floor: 21 }).is_empty());
}
