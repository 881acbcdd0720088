//! The order and pace of a rebuild, and what may happen in the middle of one.

use serde_json::Value;

use crate::support::*;

#[test]
fn repair_keeps_to_the_rate_limit_and_shows_its_progress() {
    const RATE: u64 = 4 << 20;
    let cluster = Cluster::start(Spec {
        extra: &["rebuild: {rateLimit: 4Mi, concurrency: 1}"],
        spares: 1,
        ..Spec::new("raid5", 3)
    });
    let ledger = Ledger::store_in_groups(&cluster, 8, 8 * MIB);
    let servers = cluster.fullest();
    let repair = cluster.spawn(&["repair", &servers[0].name, "-o", "json"]);

    let status = cluster.wait_for_status("progress, and the time left", |status| {
        status.job("rebuild").is_some_and(|job| job["doneBytes"].as_u64() > Some(0) && job["secondsLeft"].is_u64())
    });
    let job = status.job("rebuild").unwrap();
    assert_eq!(
        (&job["server"], &job["totalBytes"]),
        (&servers[0].name.as_str().into(), &servers[0].shard_bytes.into())
    );
    assert_eq!(status.health, "healthy", "a server that is up serves until its data is elsewhere");

    let output = repair.wait_with_output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    let seconds = serde_json::from_slice::<Value>(&output.stdout).unwrap()["seconds"].as_f64().unwrap();
    assert!(seconds >= (servers[0].shard_bytes / RATE / 2) as f64, "{servers:?} was rebuilt in {seconds} s");
    assert!(!cluster.status().ids().contains(&servers[0].id));
    cluster.settle();
    ledger.verify_without(&cluster, &servers[1].name);
}

#[test]
fn the_most_endangered_groups_are_rebuilt_first_and_one_at_a_time() {
    const GROUPS: usize = 6;
    let extra = &["rebuild: {rateLimit: 2Mi, concurrency: 1}"];
    let cluster = Cluster::start(Spec { width: 4, spares: 2, failover: "2s", extra, ..Spec::new("raid6", 5) });
    let (servers, client) = (cluster.fullest(), cluster.client());
    let lost = &servers[..2];
    // The older half of the groups will lose one shard, and the newer half two.
    let ledger = (0..GROUPS).fold(Ledger::default(), |ledger, group| {
        cluster.open_new_group(if group < GROUPS / 2 { &servers[..1] } else { &servers[2..3] });
        ledger.and(Ledger::store(&cluster, &format!("/{group}"), 1, 4 * MIB))
    });
    let missing_shards = |group: usize| {
        let file = cluster.block_on(client.stat(format!("/{group}-0").as_bytes())).unwrap();
        let slots = cluster.block_on(client.read_map(file.number, 0, 1)).unwrap().groups.remove(0).slots;
        slots.iter().filter(|slot| lost.iter().any(|server| server.number() == slot.server)).count()
    };
    assert_eq!(Vec::from_iter((0..GROUPS).map(missing_shards)), [1, 1, 1, 2, 2, 2]);

    let spares = cluster.status().with_role("spare");
    cluster.dev("kill", "planner");
    cluster.dev_each("kill", lost);
    cluster.wait_for_status("the timeout", |status| lost.iter().all(|it| status.server(&it.name).down_seconds > 2));
    cluster.dev("start", "planner");
    wait_until("every group to be out of danger", || {
        // In this order, progress between two readings cannot fail an assertion.
        let begun: usize = spares.iter().map(|spare| cluster.slot_files(&spare.name).len()).sum();
        let missing = Vec::from_iter((0..GROUPS).map(missing_shards));
        let rebuilt = 9 - missing.iter().sum::<usize>();
        assert!(begun <= rebuilt + 1, "{begun} slots were begun when {rebuilt} were finished");
        // One group may start between the two swaps.
        let early = missing[..GROUPS / 2].iter().filter(|missing| **missing == 0).count();
        assert!(early <= 1 || !missing.contains(&2), "{missing:?}");
        !missing.contains(&2)
    });
    cluster.settle_without(lost);
    ledger.verify_without(&cluster, &servers[2].name);
}

#[test]
fn a_rebuild_outlives_its_target_its_leader_and_the_planner() {
    let extra = &["rebuild: {rateLimit: 4Mi, concurrency: 1}"];
    let cluster = Cluster::start(Spec { spares: 2, metadata_servers: 3, extra, ..Spec::new("raid5", 3) });
    let ledger = Ledger::store_in_groups(&cluster, 8, 8 * MIB);
    let servers = cluster.fullest();
    cluster.dev("wipe", &servers[0].name);
    let status = cluster.wait_for_status("the rebuild to be under way", |status| {
        status.job("rebuild").is_some_and(|job| job["doneBytes"].as_u64() > Some(0))
    });

    let target = status.server(status.job("rebuild").unwrap()["successor"].as_str().unwrap()).clone();
    cluster.dev("wipe", &target.name);
    wait_until("the target to be given up", || cluster.story_of(&target.name).contains(&"DeclaredLost".into()));
    let leader = cluster.leader();
    cluster.dev("kill", "planner");
    cluster.dev("kill", &leader.name);
    cluster.dev("start", &leader.name);
    cluster.wait_for_status("the data to be safe, with no planner", |status| status.health == "healthy");

    cluster.dev("start", "planner");
    cluster.settle_without(&[servers[0].clone(), target]);
    ledger.verify_without(&cluster, &servers[1].name);
}
