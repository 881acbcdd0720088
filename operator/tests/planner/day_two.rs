//! Scaling in, rollouts and the pause.

use weft_core::proto::Health;

use super::*;

impl World {
    /// With every pod ready, and `fs-meta-0` in the lead.
    fn outdated() -> Self {
        let mut world = Self::healthy();
        world.environment.hosts.values_mut().for_each(|host| (host.outdated, host.ready) = (true, true));
        world.status().set_health(Health::Healthy);
        world.status().members[0].leader = true;
        world
    }
}

#[test]
fn a_rollout_restarts_data_servers_then_followers_and_hands_over_before_the_leader() {
    let (mut world, mut order) = (World::outdated(), Vec::new());
    while let Some(server) = world.plan().restart {
        *world.host(&server) = Host { outdated: false, ready: false, ..world.host(&server).clone() };
        assert_eq!(world.plan(), Plan::default(), "the next one waits until {server} is ready");
        world.host(&server).ready = true;
        order.push(server);
    }
    assert_eq!(order.join(" "), "main-data-0 main-data-1 main-data-2 main-data-3 main-data-4 fs-meta-1 fs-meta-2");
    assert_eq!(world.actions(), [Kind::HandOver(2)]);
    (world.status().members[0].leader, world.status().members[1].leader) = (false, true);
    assert_eq!(world.plan().restart.as_deref(), Some("fs-meta-0"));
}

#[test]
fn a_rollout_waits_for_health_but_a_revert_reaches_the_broken_pod() {
    let mut world = World::outdated();
    world.status().set_health(Health::Degraded);
    assert_eq!(world.plan().restart, None);
    (world.status().servers[2].up, world.host("main-data-2").ready) = (false, false);
    assert_eq!(world.plan().restart.as_deref(), Some("main-data-2"));
}

#[test]
fn a_paused_file_system_is_left_alone() {
    let mut world = World::outdated();
    (world.desired.paused, world.desired.pools[0].config.paused) = (true, true);
    world.status().pools[0].config = Some(world.desired.pools[0].config.clone());
    world.host("main-data-0").replace_requested = true;
    world.host("fs-meta-1").replace_requested = true;
    world.assert_waits(&["Paused", "Paused"]);
    assert_eq!(world.plan().restart, None);
}

#[test]
fn a_shrink_drains_the_highest_ordinal_if_the_rest_is_up_and_has_space() {
    let mut world = World::healthy();
    world.status().servers[4] = server(14, "main-data-4", true);
    world.desired.pools[0].hot_spares = 0;
    assert!(matches!(&world.actions()[..], [Kind::Replace(replace)] if (replace.server, replace.spare) == (14, 0)));

    world.status().servers.iter_mut().for_each(|server| server.shard_bytes = 641);
    world.assert_waits(&["ShrinkRefused"]);
    world.status().servers[0].up = false;
    world.assert_waits(&["ShrinkWaits"]);
}

#[test]
fn the_disk_of_a_server_that_was_scaled_in_before_it_joined_goes_unless_it_may_hold_data() {
    for name in ["main-data-5", "fs-meta-3"] {
        let mut world = World::healthy();
        world.environment.hosts.values_mut().for_each(|host| host.disk_is_unused = true);
        world.environment.hosts.insert(name.into(), Host { disk: Some(disk_of(name).disk), ..Host::default() });
        world.assert_waits(&[]);
        world.host(name).disk_is_unused = true;
        assert_eq!(world.actions(), [Kind::BeginRecycle(disk_of(name))]);
        world.status().foreign_disks.push(name.into());
        world.assert_waits(&[]);
        world.status().foreign_disks.clear();
        world.status().recycles.push(disk_of(name));
        assert_eq!((world.actions(), world.plan().recycle), (vec![], vec![disk_of(name)]));
    }
}

#[test]
fn members_leave_one_at_a_time_and_a_leader_hands_over_first() {
    let mut world = World::healthy();
    world.desired.metadata_servers = 1;
    world.status().expected_members.truncate(1);
    world.status().members[2].leader = true;
    assert_eq!(world.actions(), [Kind::HandOver(1)]);
    world.status().members[2].leader = false;
    assert_eq!(world.actions(), [Kind::BeginRecycle(disk_of("fs-meta-2"))]);
    world.status().recycles.push(disk_of("fs-meta-2"));
    assert!(matches!(&world.actions()[..], [Kind::SetVoters(voters)] if voters.ids == [1, 2]));
    assert_eq!(world.plan().recycle, [], "its disk stays while it is a member");
}

#[test]
fn the_default_scrub_rate_grows_with_the_pool_and_a_given_one_does_not() {
    const WEEK: u64 = 168 * 3600;
    let rate = |grows: bool, stored: u64| {
        let mut world = World::healthy();
        let pool = &mut world.desired.pools[0];
        (pool.scrub_rate_grows, pool.config.scrub_rate, pool.config.scrub_interval_seconds) = (grows, 50 << 20, WEEK);
        world.status().servers[..4].iter_mut().for_each(|server| server.shard_bytes = stored / 4);
        let [Kind::ConfigurePool(config)] = &world.actions()[..] else { panic!("{:?}", world.actions()) };
        world.status().pools[0].config = Some(config.clone());
        assert_eq!(world.actions(), []);
        config.scrub_rate
    };
    assert_eq!([rate(true, 0), rate(true, 14 << 40), rate(false, 1 << 50)], [50 << 20; 3]);
    for stored in [15 << 40, 29 << 40, 300 << 40, 5 << 50] {
        assert!((WEEK / 4..=WEEK / 2).contains(&(stored / rate(true, stored))), "{stored} bytes");
    }
}
