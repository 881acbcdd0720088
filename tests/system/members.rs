//! Metadata members are replaced without losing the quorum, and never found a second file system.

use serde_json::Value;

use crate::support::*;

#[test]
#[ignore = "slow: make test-slow"]
fn slow_wiped_and_lost_members_are_replaced_under_load() {
    let cluster = Cluster::start(Spec { metadata_servers: 3, failover: "5s", ..Spec::mirror() });
    let (stored, mut load) = (Ledger::store(&cluster, "/file", 4, MIB), Load::start(&cluster));
    let before = cluster.status();
    for (fault, name) in [("wipe", "shared-meta-0"), ("kill", "shared-meta-1"), ("freeze", "shared-meta-2")] {
        cluster.dev(fault, name);
        load.advance();
        let status = cluster.settle_without(&[before.server(name).clone()]);
        assert_eq!(status.file_system, before.file_system);
    }
    // No disk of the first three is left, and any two of the new ones suffice.
    cluster.dev("kill", &cluster.leader().name);
    load.advance();
    stored.and(load.finish()).verify(&cluster);
    cluster.assert_clean();
}

#[test]
fn five_members_replace_two_at_once() {
    let cluster = Cluster::start(Spec { metadata_servers: 5, failover: "5s", ..Spec::mirror() });
    let mut load = Load::start(&cluster);
    let (leader, followers) = (cluster.leader(), cluster.status().with_role("follower"));
    cluster.dev("kill", &followers[0].name);
    cluster.dev("wipe", &leader.name);
    load.advance();
    cluster.settle_without(&[leader, followers[0].clone()]);

    cluster.dev("kill", "planner");
    cluster.dev_each("kill", &followers[1..3]);
    load.advance();
    load.finish().verify(&cluster);
}

/// Changes rows of a member's state behind its back, with valid checksums.
fn assert_an_altered_member_is_replaced(role: &str, rows: &[(&[u8], &[u8])], finding: &str) {
    let cluster = Cluster::start(Spec { metadata_servers: 3, failover: "5s", ..Spec::mirror() });
    let (ledger, altered) = (Ledger::store(&cluster, "/file", 3, 100), cluster.status().with_role(role).remove(0));
    cluster.dev("kill", "planner");
    cluster.dev("kill", &altered.name);
    let database = rocksdb::DB::open_cf(&Default::default(), cluster.disk(&altered.name).join("db"), ["log"]).unwrap();
    rows.iter().for_each(|(key, value)| database.put(key, value).unwrap());
    drop(database);

    // It may have stopped again by the time that the command looks.
    cluster.run(&["dev", "start", &altered.name], b"");
    wait_until("it to find the damage and stop", || {
        cluster.log(&altered.name).contains(finding) && !is_running(cluster.pid(&altered.name))
    });
    assert_mentions(&cluster.fails(exit::FAILED, &["dev", "start", &altered.name]), &["corrupt", "stays down"]);
    cluster.dev("start", "planner");
    cluster.settle_without(&[altered]);
    ledger.verify(&cluster);
    cluster.assert_clean();
}

/// An empty extended attribute of the default volume's root.
const STRAY_ROW: (&[u8], &[u8]) = (b"\0\0\0\0\0\0\0\x01x\0\0\0\0\0\0\0\x01user.stray", &[1]);

#[test]
fn a_member_whose_rows_changed_on_its_disk_finds_that_and_is_replaced() {
    assert_an_altered_member_is_replaced("follower", &[STRAY_ROW], "not those that were written");
}

#[test]
fn a_member_that_agrees_with_itself_and_not_with_the_others_is_replaced() {
    // Without a summary, it takes the rows that it has for the true ones.
    let no_summary: (&[u8], &[u8]) = (b"\0\0\0\0\0\0\0\0B", &[1]);
    assert_an_altered_member_is_replaced("leader", &[STRAY_ROW, no_summary], "most members have another state");
}

/// Flips a bit in the first record of the leader's write-ahead log, which has been synced and has others after it.
#[test]
fn a_member_whose_synced_log_has_rotted_refuses_to_start_and_is_replaced() {
    let cluster = Cluster::start(Spec { metadata_servers: 3, failover: "5s", ..Spec::mirror() });
    let ledger = Ledger::store(&cluster, "/file", 20, 100);
    let rotten = cluster.leader();
    cluster.dev("kill", "planner");
    cluster.dev("kill", &rotten.name);
    let files = cluster.disk(&rotten.name).join("db").read_dir().unwrap().map(|entry| entry.unwrap().path());
    let log = files.filter(|path| path.extension().is_some_and(|extension| extension == "log")).max().unwrap();
    let mut bytes = std::fs::read(&log).unwrap();
    bytes[20] ^= 1;
    std::fs::write(log, bytes).unwrap();

    assert_mentions(&cluster.fails(exit::FAILED, &["dev", "start", &rotten.name]), &["has stopped", "damaged"]);
    cluster.dev("start", "planner");
    cluster.settle_without(&[rotten]);
    ledger.verify(&cluster);
    cluster.assert_clean();
}

/// Runs the planner by hand until it has explained itself, and checks that it does nothing else.
fn assert_planner_waits(cluster: &Cluster) {
    for _ in 0..3 {
        let round: Value = cluster.json(&["dev", "step"]);
        assert_eq!((&round["acted"], &round["recycled"]), (&false.into(), &serde_json::json!([])));
        assert!(round["notes"][0].is_string(), "{round}");
    }
    cluster.fails(exit::UNAVAILABLE, &[cluster.short_timeout(), "ls"]);
}

#[test]
fn a_wiped_first_member_waits_for_the_others_even_if_the_driver_forgot_the_file_system() {
    let cluster = Cluster::start(Spec { metadata_servers: 3, ..Spec::mirror() });
    let (ledger, before) = (Ledger::store(&cluster, "/file", 2, MIB), cluster.status());
    cluster.ok(&["dev", "down"]);
    cluster.dev("wipe", "shared-meta-0");
    std::fs::remove_file(cluster.path(".weft/state/file-system")).unwrap();
    assert_planner_waits(&cluster);

    cluster.ok(&["dev", "up"]);
    assert_eq!(cluster.settle_without(&before.servers[..1]).file_system, before.file_system);
    ledger.verify(&cluster);
}

#[test]
fn losing_every_member_founds_nothing_and_erases_nothing() {
    let cluster = Cluster::start(Spec::mirror());
    let ledger = Ledger::store(&cluster, "/file", 2, MIB);
    cluster.dev("kill", "planner");
    cluster.dev("kill", "shared-meta-0");
    tree::copy(&cluster.disk("shared-meta-0"), &cluster.path("saved"));
    cluster.dev("wipe", "shared-meta-0");
    assert_planner_waits(&cluster);
    assert_mentions(
        &cluster.fails(exit::UNAVAILABLE, &["dev", "up", "--timeout", "2s"]),
        &["not ready", "planner.log"],
    );

    cluster.dev("kill", "shared-meta-0");
    std::fs::remove_dir_all(cluster.disk("shared-meta-0")).unwrap();
    tree::copy(&cluster.path("saved"), &cluster.disk("shared-meta-0"));
    cluster.ok(&["dev", "up"]);
    ledger.verify(&cluster);
}
