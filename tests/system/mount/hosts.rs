//! Partitions, clock jumps and full disks. Like a mount, they need root.

use std::time::Duration;

use weft_client::Admin;
use weft_core::proto::action::Kind;

use super::harness::*;
use crate::chaos::hosts::{HostFault, Hosts};

const SEED_LIMIT: Duration = Duration::from_secs(1800);

fn on_hosts(test: impl FnOnce(&Cluster, &Hosts)) {
    isolated_with_network(4 * WAIT_TIMEOUT, || {
        let cluster = Cluster::start(Spec { width: 3, ..REDUNDANT });
        test(&cluster, &Hosts::under(&cluster));
    });
}

fn wait_for_another_leader(cluster: &Cluster, old: &Server) {
    wait_until("another leader", || cluster.leader().name != old.name);
}

fn set_leaders_clock(cluster: &Cluster, hosts: &Hosts, hours: i32) {
    let client = cluster.client();
    hosts.inject(HostFault::ClockJump(hours * 3600), &cluster.leader().name);
    wait_until("a file to get the leader's time", || {
        cluster.put("/stamp", b"");
        let stamped = cluster.block_on(client.stat(b"/stamp")).unwrap().modified.unwrap().seconds;
        (stamped - jiff::Timestamp::now().as_second() - i64::from(hours) * 3600).abs() < 600
    });
}

#[test]
fn a_clock_that_jumps_neither_stops_nor_hastens_the_count_of_an_outage() {
    on_hosts(|cluster, hosts| {
        let down_for = || cluster.status().server("main-data-0").down_seconds;
        ["planner", "main-data-0"].iter().for_each(|process| cluster.dev("kill", process));
        wait_until("the outage to be recorded", || down_for() > 0);
        for hours in [-10, 10] {
            set_leaders_clock(cluster, hosts, hours);
            let before = down_for();
            assert!((1..3600).contains(&before), "down for {before} s");
            wait_until("the count to go on", || down_for() > before);
        }
    });
}

#[test]
fn a_new_leader_whose_clock_is_ahead_carries_the_count_of_an_outage_on() {
    on_hosts(|cluster, hosts| {
        let down_for = || cluster.status().server("main-data-0").down_seconds;
        for follower in cluster.status().with_role("follower") {
            hosts.inject(HostFault::ClockJump(10 * 3600), &follower.name);
        }
        ["planner", "main-data-0"].iter().for_each(|process| cluster.dev("kill", process));
        wait_until("the outage to last", || down_for() >= 10);
        let leader = cluster.leader();
        cluster.dev("kill", &leader.name);
        wait_for_another_leader(cluster, &leader);
        // A follower hears of the outage a moment after the leader.
        let counted = down_for();
        assert!((5..3600).contains(&counted), "down for {counted} s");
    });
}

#[test]
fn a_write_waits_for_an_absent_server_that_has_space_and_otherwise_ends_in_no_space() {
    on_hosts(|cluster, hosts| {
        hosts.inject(HostFault::FullDisk, "main-data-1");
        ["planner", "main-data-0"].iter().for_each(|process| cluster.dev("kill", process));
        cluster.wait_for_status("one server to be down and the others too full", |status| {
            status.pools[0].full && !status.server("main-data-0").up
        });
        cluster.write("file", content(1, MIB));
        let refusal = cluster.fails(exit::NO_SPACE, &[cluster.short_timeout(), "put", "file", "/file"]);
        assert_mentions(&refusal, &["gave up after 2 s", "servers that are away"]);
        let mut put = cluster.command(&["put", "file", "/file"]).spawn().unwrap();
        let down_for = || cluster.status().server("main-data-0").down_seconds;
        let before = down_for();
        wait_until("the outage to last", || down_for() > before + 2);
        cluster.dev("start", "main-data-0");
        assert_eq!(exit_code(&mut put), Some(0));
        cluster.assert_holds("/file", &content(1, MIB));
    });
}

#[test]
fn a_leader_that_nobody_can_call_hands_over_each_time() {
    on_hosts(|cluster, hosts| {
        let (leader, admin) = (cluster.leader(), cluster.block_on(Admin::connect(&cluster.config())).unwrap());
        let id = u64::from_str_radix(&leader.id, 16).unwrap();
        for round in 0..2 {
            wait_until("it to lead", || {
                cluster.leader().name == leader.name || (cluster.block_on(admin.act(Kind::HandOver(id))), false).1
            });
            hosts.inject(HostFault::InboundBlocked, &leader.name);
            cluster.put("/file", &content(round, MIB));
            assert_ne!(cluster.leader().name, leader.name);
            hosts.heal();
            cluster.settle();
            cluster.assert_holds("/file", &content(round, MIB));
        }
    });
}

#[test]
fn a_leader_that_was_deposed_unawares_serves_no_stale_read() {
    on_hosts(|cluster, hosts| {
        cluster.put("/file", b"old");
        let (leader, loyal) = (cluster.leader(), cluster.client());
        let size = || cluster.block_on(loyal.stat(b"/file")).unwrap().size;
        assert_eq!(size(), 3);
        hosts.inject(HostFault::Apart, &leader.name);
        wait_for_another_leader(cluster, &leader);
        cluster.put("/file", b"newer");
        assert_eq!(size(), 5);
    });
}

#[test]
fn a_full_disk_and_a_clock_that_jumps_cost_no_write() {
    on_hosts(|cluster, hosts| {
        let mut load = Load::start(cluster);
        for hours in [10, -10] {
            set_leaders_clock(cluster, hosts, hours);
            load.advance();
        }
        let full = cluster.fullest().remove(0);
        hosts.inject(HostFault::FullDisk, &full.name);
        load.advance();
        load.finish().verify(cluster);
        let slots = cluster.slot_files(&full.name);
        cluster.open_new_group(&[]);
        Ledger::store(cluster, "/after", 1, MIB).verify(cluster);
        assert!(cluster.slot_files(&full.name).iter().all(|slot| slots.contains(slot)), "the full disk took a slot");
    });
}

#[test]
fn a_leader_whose_volume_fills_up_hands_over_and_no_write_fails() {
    on_hosts(|cluster, hosts| {
        let (leader, mut load) = (cluster.leader(), Load::start(cluster));
        hosts.shrink_disk(&leader.name, 100 * MIB);
        wait_for_another_leader(cluster, &leader);
        load.advance();
        load.finish().verify(cluster);
    });
}

#[test]
#[ignore = "takes a minute or two: make chaos"]
fn a_chosen_seed() {
    let seed = std::env::var("WEFT_CHAOS_SEED").expect("WEFT_CHAOS_SEED").parse().unwrap();
    isolated_with_network(SEED_LIMIT, || crate::chaos::run(seed, true));
}
