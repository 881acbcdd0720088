//! When and how a data server is replaced.

use std::time::{Duration, Instant};

use serde_json::Value;

use crate::support::*;

const WITH_SPARE: Spec = Spec { spares: 1, ..Spec::new("raid5", 3) };

/// Proves that the data no longer depends on `witness`, a server that was never rebuilt.
fn assert_redundant(cluster: &Cluster, ledger: &Ledger, witness: &str) {
    cluster.assert_clean();
    cluster.dev("kill", "planner");
    cluster.dev("kill", witness);
    ledger.verify(cluster);
}

#[test]
fn a_server_that_returns_in_time_only_applies_the_deletions_that_it_missed() {
    let cluster = Cluster::start(WITH_SPARE);
    let kept = Ledger::store(&cluster, "/kept", 8, 4 * MIB);
    cluster.put("/doomed", &content(1, 8 * MIB));
    let (before, server) = (cluster.status(), cluster.fullest().remove(0));
    let (slots, on_disk) =
        (cluster.slot_files(&server.name), || tree::allocated_bytes(&cluster.disk(&server.name).join("slots")));
    let bytes_before = on_disk();

    cluster.dev("kill", &server.name);
    cluster.ok(&["rm", "/doomed"]);
    wait_until("the loss to be logged", || cluster.story_of(&server.name).len() > 1);
    cluster.dev("start", &server.name);
    wait_until("the deletion to reach the server", || on_disk() < bytes_before - 3 * MIB as u64);
    wait_until("the return to be logged", || cluster.story_of(&server.name).len() > 2);

    let after = cluster.settle();
    assert_eq!((after.ids(), after.with_role("spare")[0].used_bytes), (before.ids(), 0));
    assert!(cluster.slot_files(&server.name).iter().all(|slot| slots.contains(slot)), "no data was moved");
    assert_eq!(cluster.story_of(&server.name), ["Joined", "ConnectionLost", "Reconnected"]);
    assert_redundant(&cluster, &kept, &cluster.fullest().into_iter().find(|it| it.id != server.id).unwrap().name);
}

#[test]
fn a_lost_server_is_swapped_and_returns_as_the_spare_with_its_story_told() {
    let cluster = Cluster::start(Spec { failover: "5s", ..WITH_SPARE });
    let ledger = Ledger::store(&cluster, "/file", 6, 3 * MIB);
    let (servers, spare) = (cluster.fullest(), cluster.status().with_role("spare").remove(0));
    let lost = &servers[0];
    let killed = Instant::now();
    cluster.dev("kill", &lost.name);
    cluster.wait_for_status("the swap", |status| status.server(&spare.name).role == "active");
    assert!(killed.elapsed() >= Duration::from_secs(5), "swapped after only {:?}", killed.elapsed());

    let status = cluster.settle_without(&servers[..1]);
    assert_eq!((status.server(&lost.name).role.as_str(), cluster.slot_files(&lost.name).len()), ("spare", 0));
    let story = ["Joined", "ConnectionLost", "DeclaredLost", "Swapped", "Repaired", "Recycling", "Joined"];
    assert_eq!(cluster.story_of(&lost.name), story);
    let logged = |reason: &str| {
        let log = cluster.log("shared-meta-0");
        let mut lines = log.lines().map(|line| serde_json::from_str::<Value>(line).unwrap());
        lines.any(|line| line["event"] == reason && line["server"] == lost.name.as_str())
    };
    wait_until("a log line for each event", || story.into_iter().all(logged));
    assert_mentions(&cluster.ok(&["events"]), &["DeclaredLost", &spare.name]);
    let last = cluster.events().pop().unwrap().sequence;
    assert_eq!(cluster.json::<Vec<Value>>(&["events", "--after", &(last - 1).to_string()])[0]["sequence"], last);
    assert_redundant(&cluster, &ledger, &servers[1].name);
}

#[test]
fn an_empty_or_failed_disk_is_replaced_without_waiting_for_the_timeout() {
    let cluster = Cluster::start(WITH_SPARE);
    let ledger = Ledger::store(&cluster, "/file", 6, 3 * MIB);
    let servers = cluster.fullest();
    cluster.dev("wipe", &servers[0].name);
    cluster.settle_without(&servers[..1]);

    // The volume vanishes under a running server.
    std::fs::rename(cluster.disk(&servers[1].name), cluster.path("unplugged")).unwrap();
    cluster.settle_without(&servers[..2]);
    assert!(cluster.story_of(&servers[1].name).contains(&"DiskFailed".into()));
    assert_redundant(&cluster, &ledger, &servers[2].name);
}

#[test]
fn without_a_spare_the_other_servers_take_the_data() {
    let cluster = Cluster::start(Spec { width: 3, failover: "3s", ..Spec::new("raid5", 4) });
    let ledger = Ledger::store(&cluster, "/file", 6, 3 * MIB);
    let servers = cluster.fullest();
    cluster.dev("kill", &servers[0].name);
    cluster.settle_without(&servers[..1]);
    assert_redundant(&cluster, &ledger, &servers[1].name);
}

#[test]
fn repair_keeps_to_the_rate_limit_and_shows_its_progress() {
    const RATE: u64 = 4 << 20;
    let cluster = Cluster::start(Spec { extra: &["rebuild: {rateLimit: 4Mi, concurrency: 1}"], ..WITH_SPARE });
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
    assert_redundant(&cluster, &ledger, &servers[1].name);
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
    assert_redundant(&cluster, &ledger, &servers[2].name);
}
