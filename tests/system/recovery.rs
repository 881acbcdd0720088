//! Losing the metadata quorum does not lose the files.

use std::os::unix::fs::PermissionsExt;

use serde_json::Value;
use weft_client::Admin;
use weft_core::proto::SetAttributes;
use weft_core::proto::action::Kind;

use crate::support::*;

fn lost_paths(cluster: &Cluster) -> Vec<String> {
    let findings: Vec<Value> =
        serde_json::from_slice(&cluster.run(&["fsck", "-o", "json"], b"").stdout).unwrap_or_default();
    findings
        .iter()
        .filter_map(|finding| finding["path"].as_str().filter(|path| !path.is_empty()).map(str::to_owned))
        .collect()
}

const NO_SCHEDULE: &str = "metadataBackup: {interval: 0s}";

/// Two newer backups take the place of those so far, so that what only they name is freed.
fn outdate_backups(cluster: &Cluster) {
    (0..2).for_each(|_| drop(cluster.expect(0, &["backup", "-"], b"")));
    cluster.wait_for_status("retained data to be freed", |status| status.pools[0].retained_bytes == 0);
}

#[test]
fn one_surviving_member_gives_back_all_that_it_had_and_clients_carry_on() {
    let cluster = Cluster::start(Spec { metadata_servers: 3, ..Spec::mirror() });
    let (leader, followers) = (cluster.leader(), cluster.status().with_role("follower"));
    // Every change from here on needs the survivor's log.
    cluster.dev("kill", &followers[0].name);
    let (ledger, client, id) =
        (Ledger::store(&cluster, "/file", 3, MIB), cluster.client(), cluster.status().file_system);
    cluster.block_on(client.open_session()).unwrap();
    cluster.put("/last", b"acknowledged");
    cluster.dev("kill", &leader.name);

    cluster.fails(exit::UNAVAILABLE, &["backup", "saved", cluster.short_timeout()]);
    cluster.ok(&["backup", "saved", "--member", &followers[1].name]);
    assert_eq!(cluster.path("saved").metadata().unwrap().permissions().mode() & 0o777, 0o600);
    cluster.wipe_members();
    cluster.ok(&["restore", "saved"]);
    cluster.ok(&["restore", "--accept"]);
    assert_eq!(cluster.settle().file_system, id);
    cluster.assert_holds("/last", b"acknowledged");
    ledger.verify_with(&client);

    cluster.dev("kill", &cluster.leader().name);
    ledger.and(Ledger::store(&cluster, "/later", 2, MIB)).verify(&cluster);
    cluster.assert_clean();
}

#[test]
fn an_old_backup_finds_moved_data_names_what_is_gone_and_frees_nothing_until_accepted() {
    let cluster = Cluster::start(Spec { spares: 1, extra: &[NO_SCHEDULE], ..Spec::mirror() });
    let old = Ledger::store(&cluster, "/old", 3, MIB);
    cluster.put("/deleted", &content(0, MIB));
    cluster.ok(&["backup", "old"]);
    cluster.ok(&["rm", "/deleted"]);
    outdate_backups(&cluster);
    let newer = Ledger::store(&cluster, "/same-group", 1, 4 * MIB).and(Ledger::store_in_groups(&cluster, 1, 4 * MIB));
    // Neither disk that the old backup knows is left.
    for server in cluster.fullest() {
        cluster.ok(&["repair", &server.name]);
        cluster.settle_without(&[server]);
    }
    cluster.ok(&["backup", "new"]);
    let last_inode = cluster.json::<Value>(&["stat", "/group-0-0"])["inode"].as_u64();

    let restore_old = || {
        cluster.wipe_members();
        cluster.ok(&["restore", "old"]);
        wait_until("the moved slots to be found", || lost_paths(&cluster) == ["/deleted"]);
        old.verify(&cluster);
        cluster.wait_for_status("the planner to hold back", |status| status.note("MetadataRestored").is_some());
    };
    restore_old();
    cluster.ok(&["rm", "/old-0", "/old-1", "/old-2", "/deleted"]);
    cluster.put("/since", &content(1, MIB));
    assert!(cluster.json::<Value>(&["stat", "/since"])["inode"].as_u64() > last_inode);

    cluster.wipe_members();
    cluster.ok(&["restore", "new"]);
    newer.verify(&cluster);

    restore_old();
    cluster.ok(&["rm", "/deleted"]);
    cluster.ok(&["restore", "--accept"]);
    cluster.wait_for_status("the newer data to be freed", |status| {
        cluster.is_settled(status) && status.used_bytes() < 7 * MIB as u64
    });
    old.verify_without(&cluster, &cluster.fullest()[0].name);
}

#[test]
fn the_pool_keeps_backups_that_outlive_every_member_and_a_data_server() {
    let spec = Spec { metadata_servers: 3, extra: &["metadataBackup: {interval: 1s}"], ..Spec::new("raid5", 3) };
    let cluster = Cluster::start(spec);
    let latest = |server: &str| cluster.disk(server).join("backups/latest");
    let holds = |server: &str, name: &[u8]| {
        std::fs::read(latest(server)).is_ok_and(|backup| backup.windows(name.len()).any(|part| part == name))
    };
    cluster.dev("kill", &cluster.leader().name);
    let ledger = Ledger::store(&cluster, "/file", 3, MIB);
    cluster.put("/the-last-name", b"inline");
    wait_until("two backups", || ["main-data-0", "main-data-1"].iter().all(|it| holds(it, b"the-last-name")));
    assert_eq!(latest("main-data-1").metadata().unwrap().permissions().mode() & 0o777, 0o600);

    cluster.wipe_members();
    cluster.dev("wipe", "main-data-0");
    cluster.ok(&["restore", latest("main-data-1").to_str().unwrap()]);
    ledger.verify(&cluster);
    cluster.assert_holds("/the-last-name", b"inline");

    // Until a restore is accepted, a newer backup may be wanted, and none may be displaced.
    cluster.put("/after-the-restore", b"inline");
    let held = std::time::Instant::now();
    wait_until("several intervals to pass", || held.elapsed().as_secs() >= 5);
    assert!(!holds("main-data-1", b"after-the-restore"));
    cluster.ok(&["restore", "--accept", "--force"]);
    wait_until("backups to resume", || holds("main-data-1", b"after-the-restore"));
    cluster.settle();
    cluster.assert_clean();
}

#[test]
fn a_restore_needs_a_whole_backup_and_empty_members() {
    let cluster = Cluster::start(Spec::mirror());
    let ledger = Ledger::store(&cluster, "/file", 2, MIB);
    let good = cluster.expect(0, &["backup", "-"], b"").stdout;
    cluster.expect(exit::IN_THE_WAY, &["restore", "-"], &good);
    cluster.wipe_members();
    cluster.fails(exit::IN_THE_WAY, &["backup", "empty", "--member=shared-meta-0"]);
    let mut flipped = good.clone();
    flipped[good.len() / 2] ^= 1;
    for (code, bad) in [
        (exit::DAMAGED, &flipped[..]),
        (exit::DAMAGED, &good[..good.len() - 12]),
        (exit::USAGE, b"text"),
        (exit::USAGE, b""),
    ] {
        cluster.expect(code, &["restore", "-"], bad);
    }
    cluster.expect(0, &["restore", "-"], &good);
    cluster.ok(&["dev", "down"]);
    cluster.ok(&["dev", "up"]);
    ledger.verify(&cluster);
}

#[test]
fn half_a_rebuild_is_finished_after_a_restore_and_an_absent_server_holds_up_the_acceptance() {
    let cluster = Cluster::start(Spec { spares: 1, extra: &["rebuild: {rateLimit: 512Ki}"], ..Spec::mirror() });
    let (ledger, spare) = (Ledger::store(&cluster, "/file", 8, MIB), cluster.status().with_role("spare").remove(0));
    let [lost, survivor] = [0, 1].map(|nth| cluster.status().with_role("active").remove(nth));
    cluster.ok(&["backup", "saved"]);
    cluster.dev("kill", &lost.name);
    let admin = cluster.block_on(Admin::connect(&cluster.config())).unwrap();
    cluster.block_on(admin.act(Kind::RequestReplacement(lost.number()))).unwrap();
    cluster.wait_for_status("the first shard", |status| status.server(&spare.name).used_bytes >= MIB as u64);
    cluster.wipe_members();
    cluster.ok(&["restore", "saved"]);
    cluster.wait_for_status("the slot to be found, and its gaps", |status| {
        status.pools[0].damaged_segments > 0 && !status.server(&lost.name).up
    });

    assert_mentions(&cluster.fails(exit::IN_THE_WAY, &["restore", "--accept"]), &[&lost.name, "--force"]);
    cluster.ok(&["restore", "--accept", "--force"]);
    cluster.dev("wipe", &lost.name);
    cluster.settle_without(&[lost]);
    ledger.verify_without(&cluster, &survivor.name);
}

#[test]
fn a_server_that_joined_since_the_backup_is_waited_for_and_what_it_lost_is_rebuilt() {
    let spec = Spec { extra: &["rebalance: {mode: Manual, minSize: 1Mi}", NO_SCHEDULE], ..Spec::mirror() };
    let mut cluster = Cluster::start(spec);
    // Each group also has a file that will be past repair.
    let doomed = ["/doomed-0", "/doomed-1", "/doomed-2"];
    let ledger = doomed.iter().fold(Ledger::default(), |ledger, path| {
        cluster.open_new_group(&[]);
        cluster.put(path, &content(0, 100 * KIB));
        ledger.and(Ledger::store(&cluster, &format!("{path}-neighbour"), 1, 2 * MIB))
    });
    cluster.ok(&["backup", "saved"]);
    let before = cluster.status().used_bytes();
    doomed.iter().for_each(|path| drop(cluster.ok(&["rm", path])));
    outdate_backups(&cluster);
    cluster.wait_for_status("their shards to be freed", |status| status.used_bytes() <= before - 550 * KIB as u64);
    cluster.update(Spec { servers: 3, ..spec });
    wait_until("slots to move, and the old ones to be removed", || {
        cluster.ok(&["rebalance"]);
        ["main-data-0", "main-data-1"].iter().any(|server| cluster.slot_files(server).len() < 3)
    });
    cluster.dev("kill", "main-data-2");
    cluster.wipe_members();
    cluster.ok(&["restore", "saved"]);
    wait_until("the acceptance to wait for the new server", || {
        cluster.fails(exit::IN_THE_WAY, &["restore", "--accept"]).contains("main-data-2")
    });

    cluster.dev("wipe", "main-data-2");
    wait_until("the acceptance", || cluster.run(&["restore", "--accept"], b"").status.success());
    cluster.run(&["scrub"], b"");
    wait_until("the slots to be renewed", || {
        ["main-data-0", "main-data-1"].iter().all(|server| cluster.slot_files(server).len() == 3) && {
            let findings = String::from_utf8_lossy(&cluster.run(&["fsck"], b"").stdout).into_owned();
            findings.contains("a scrub can repair 0") && !findings.contains("a scrub can repair 1")
        }
    });
    assert_eq!(lost_paths(&cluster), doomed);
    doomed.iter().for_each(|path| drop(cluster.ok(&["rm", path])));
    cluster.settle();
    cluster.assert_clean();
    ledger.verify_without(&cluster, "main-data-0");
}

#[test]
fn event_numbers_and_counts_of_rewrites_are_not_given_twice() {
    let cluster = Cluster::start(Spec::mirror());
    cluster.put("/file", b"first");
    cluster.ok(&["backup", "saved"]);
    let overwrite = || {
        let client = cluster.client();
        let inode = cluster.block_on(client.stat(b"/file")).unwrap().number;
        let shorten = SetAttributes { inode, size: Some(1), ..SetAttributes::default() };
        cluster.block_on(client.set_attributes(shorten)).unwrap().rewrites
    };
    let rewrites = overwrite();
    for command in ["create", "delete", "create", "delete"] {
        cluster.ok(&["volume", command, "passing"]);
    }
    let number_of = |reason: &str| {
        let events: Vec<Value> = cluster.json(&["events"]);
        events.iter().rfind(|event| event["reason"] == reason).unwrap()["sequence"].as_u64().unwrap()
    };
    let last_seen = number_of("VolumeDeleted");
    cluster.wipe_members();
    cluster.ok(&["restore", "saved"]);
    assert!(overwrite() > rewrites);
    assert!(number_of("MetadataRestored") > last_seen);
}
