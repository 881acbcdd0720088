//! What healing must never do.

use std::fs;
use std::time::{Duration, Instant};

use crate::support::*;

#[test]
fn with_more_servers_down_than_the_level_survives_nothing_is_deleted() {
    let cluster = Cluster::start(Spec { spares: 2, failover: "3s", ..Spec::new("raid5", 3) });
    let ledger = Ledger::store(&cluster, "/file", 6, 2 * MIB);
    let (ids, servers) = (cluster.status().ids(), cluster.fullest());
    let lost = &servers[..2];
    cluster.dev("kill", "planner");
    cluster.dev_each("kill", lost);
    cluster.wait_for_status("both outages to be recorded", |status| {
        lost.iter().all(|server| status.server(&server.name).down_seconds > 0)
    });
    cluster.dev("start", "planner");
    let slots = || Vec::from_iter(lost.iter().map(|server| cluster.slot_files(&server.name)));
    let before = slots();

    let status = cluster.wait_for_status("twice the timeout to pass", |status| {
        lost.iter().all(|server| status.server(&server.name).down_seconds >= 6)
            && status.note("TooManyFailures").is_some()
    });
    assert_eq!((status.health.as_str(), status.ids(), slots()), ("unavailable", ids, before));
    assert_eq!((status.with_role("spare").len(), status.jobs.len()), (2, 0));
    assert_mentions(status.note("TooManyFailures").unwrap(), &[&lost[0].name, &lost[1].name]);
    assert!(cluster.events().iter().any(|event| event.reason == "Unavailable"));
    let refusal = cluster.fails(exit::UNAVAILABLE, &["repair", &lost[0].name, "--timeout", "2s"]);
    assert_mentions(&refusal, &["waiting: ", "not finished after 2s"]);

    // One of them is enough to rebuild the other.
    cluster.dev("start", &lost[1].name);
    assert!(cluster.settle_without(&lost[..1]).notes.is_empty());
    cluster.dev("kill", "planner");
    cluster.dev("kill", &servers[2].name);
    ledger.verify(&cluster);
}

fn put_disk(cluster: &Cluster, server: &str, disk: &std::path::Path) {
    cluster.dev("kill", server);
    fs::remove_dir_all(cluster.disk(server)).unwrap();
    tree::copy(disk, &cluster.disk(server));
    cluster.dev("start", server);
}

/// Runs the planner by hand for twice a failover timeout of 3 s, and until it has nothing left to do.
fn assert_nothing_is_recycled(cluster: &Cluster) {
    let started = Instant::now();
    cluster.dev("kill", "planner");
    wait_until("the planner to rest", || {
        let round: serde_json::Value = cluster.json(&["dev", "step"]);
        assert_eq!(round["recycled"], serde_json::json!([]));
        round["acted"] == false && started.elapsed().as_secs() >= 6
    });
}

#[test]
fn a_replaced_server_that_returns_with_its_old_disk_is_cleaned() {
    let cluster = Cluster::start(Spec { spares: 1, ..Spec::mirror() });
    let ledger = Ledger::store(&cluster, "/file", 4, MIB);
    let old = &cluster.fullest()[..1];
    let name = &old[0].name;
    cluster.dev("kill", name);
    tree::copy(&cluster.disk(name), &cluster.path("old"));
    cluster.ok(&["repair", name]);
    let spare = cluster.settle_without(old).server(name).clone();

    put_disk(&cluster, name, &cluster.path("old"));
    let status = cluster.settle_without(&[old[0].clone(), spare]);
    assert_eq!((status.server(name).role.as_str(), cluster.slot_files(name).len()), ("spare", 0));
    ledger.verify(&cluster);
    cluster.assert_clean();
}

#[test]
fn a_disk_of_another_file_system_is_refused_and_never_wiped() {
    let spec = Spec { spares: 1, failover: "3s", ..Spec::mirror() };
    let (cluster, other) = (Cluster::start(spec), Cluster::start(Spec::mirror()));
    let (ledger, foreign) = (Ledger::store(&cluster, "/file", 4, MIB), Ledger::store(&other, "/foreign", 4, MIB));
    other.ok(&["dev", "down"]);
    let servers = cluster.fullest();
    let name = &servers[0].name;
    put_disk(&cluster, name, &other.disk("main-data-0"));

    cluster.wait_for_status("the rebuild on the spare", |status| {
        status.health == "healthy" && status.find(name).is_none()
    });
    assert_nothing_is_recycled(&cluster);
    assert!(cluster.story_of(name).contains(&"ForeignDisk".into()));
    assert_mentions(&cluster.log(name), &["another file system"]);
    cluster.dev_each("kill", &servers);
    ledger.verify(&cluster);

    // The disk still works where it belongs.
    put_disk(&other, "main-data-0", &cluster.disk(name));
    other.dev("start", "shared-meta-0");
    foreign.verify(&other);
}

#[test]
fn a_disk_with_the_last_copy_of_damaged_data_survives_its_return() {
    let cluster = Cluster::start(Spec { spares: 1, failover: "3s", ..Spec::new("raid5", 3) });
    cluster.put("/file", &content(1, MIB));
    let old = cluster.status().server("main-data-0").clone();
    cluster.dev("corrupt", "main-data-1");
    cluster.dev("kill", &old.name);
    tree::copy(&cluster.disk(&old.name), &cluster.path("old"));
    cluster.dev("wipe", &old.name);
    wait_until("the rebuild to end", || cluster.story_of(&old.name).contains(&"Repaired".into()));
    cluster.fails(exit::DAMAGED, &["cat", "/file"]);

    // The planner stays out of the moment in which the name has no disk at all.
    cluster.dev("kill", "planner");
    put_disk(&cluster, &old.name, &cluster.path("old"));
    wait_until("the disk to be refused", || cluster.story_of(&old.name).contains(&"ForeignDisk".into()));
    assert_nothing_is_recycled(&cluster);
    tree::assert_same(&cluster.path("old/slots"), &cluster.disk(&old.name).join("slots"));
}

#[test]
fn a_server_whose_data_fits_nowhere_else_is_waited_for() {
    let cluster = Cluster::start(Spec { size: "64Mi", failover: "2s", ..Spec::new("raid5", 3) });
    let (ledger, ids) = (Ledger::store(&cluster, "/file", 1, 75 * MIB), cluster.status().ids());
    cluster.dev("kill", "main-data-0");
    let status = cluster.wait_for_status("the planner to say why", |status| status.note("NoReplacement").is_some());
    assert_mentions(status.note("NoReplacement").unwrap(), &["main-data-0", "lack the free space"]);

    cluster.dev("start", "main-data-0");
    assert_eq!(cluster.settle().ids(), ids);
    ledger.and(Ledger::store(&cluster, "/after", 1, MIB)).verify_without(&cluster, "main-data-1");
}

#[test]
fn after_a_wide_outage_the_last_server_gets_the_whole_timeout_afresh() {
    let cluster = Cluster::start(Spec { spares: 1, failover: "5s", ..Spec::new("raid5", 3) });
    let (ledger, servers) = (Ledger::store(&cluster, "/file", 4, MIB), cluster.fullest());
    cluster.dev("kill", "planner");
    cluster.dev_each("kill", &servers);
    cluster.dev("start", "planner");
    cluster.wait_for_status("the timeout to pass", |status| {
        servers.iter().all(|server| status.server(&server.name).down_seconds > 5)
    });

    cluster.dev("start", &servers[0].name);
    let readable_from = Instant::now();
    cluster.dev("start", &servers[1].name);
    wait_until("the last one to be given up", || cluster.story_of(&servers[2].name).contains(&"DeclaredLost".into()));
    assert!(readable_from.elapsed() >= Duration::from_secs(5), "it had only {:?}", readable_from.elapsed());
    cluster.settle_without(&servers[2..]);
    ledger.verify_without(&cluster, &servers[0].name);
}
