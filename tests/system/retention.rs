//! Data stays for as long as a kept backup of the metadata names it, and no longer than there is space for it.

use crate::support::*;

fn retained_bytes(status: &Status) -> u64 {
    status.pools[0].retained_bytes
}

#[test]
fn a_restore_has_every_file_of_its_backup_whether_deleted_compacted_or_rebuilt_since() {
    let cluster = Cluster::start(Spec { spares: 1, ..Spec::mirror() });
    std::fs::create_dir(cluster.path("tiny")).unwrap();
    (0..20).for_each(|seed| cluster.write(&format!("tiny/{seed}"), content(seed, 5000)));
    cluster.ok(&["put", "-r", "tiny", "/untouched"]);
    let deleted = Ledger::store(&cluster, "/deleted", 1, 20 * KIB);
    cluster.ok(&["backup", "saved"]);
    cluster.ok(&["rm", "/deleted-0"]);
    // A new leader knows nothing of the pool's free space at first, and must not take that for a shortage.
    cluster.dev("kill", "shared-meta-0");
    cluster.dev("start", "shared-meta-0");
    cluster.settle();
    // The rebuild seals the group, whose segments are so small that they are then rewritten.
    let replaced = cluster.fullest().remove(0);
    cluster.ok(&["repair", &replaced.name]);
    cluster.settle_without(&[replaced]);
    cluster.wait_for_status("the group to be compacted", |status| retained_bytes(status) >= 100_000 + 20 * KIB as u64);

    cluster.wipe_members();
    cluster.ok(&["restore", "saved"]);
    wait_until("the acceptance", || cluster.run(&["restore", "--accept"], b"").status.success());
    cluster.ok(&["get", "-r", "/untouched", "copy"]);
    tree::assert_same(&cluster.path("tiny"), &cluster.path("copy"));
    deleted.verify(&cluster);
    cluster.settle();
    cluster.assert_clean();
}

#[test]
fn dead_data_is_freed_once_both_backups_on_every_server_are_newer() {
    let cluster = Cluster::start(Spec { extra: &["metadataBackup: {interval: 1s}"], ..Spec::mirror() });
    cluster.put("/the-file", &content(0, 2 * MIB));
    let is_named = |server| {
        let backup = std::fs::read(cluster.disk(server).join("backups/latest")).unwrap_or_default();
        backup.windows(8).any(|part| part == b"the-file")
    };
    wait_until("the file to be backed up", || is_named("main-data-0") && is_named("main-data-1"));
    cluster.dev("kill", "main-data-1");
    cluster.ok(&["rm", "/the-file"]);
    for _ in 0..3 {
        let latest = || std::fs::read(cluster.disk("main-data-0").join("backups/latest")).unwrap();
        let before = latest();
        wait_until("another backup", || latest() != before);
    }
    assert_eq!(retained_bytes(&cluster.status()), 2 * MIB as u64, "the server that is away has a backup that names it");

    cluster.dev("start", "main-data-1");
    cluster.wait_for_status("the space", |status| retained_bytes(status) == 0 && status.used_bytes() < MIB as u64);
    assert!(!is_named("main-data-1"));
}

#[test]
fn a_writer_that_needs_the_space_gets_it_without_waiting_for_the_schedule() {
    let cluster = Cluster::start(Spec { size: "32Mi", ..Spec::mirror() });
    let mut old = Ledger::store(&cluster, "/old", 12, 2 * MIB);
    cluster.ok(&["backup", "saved"]);
    old.thin_out(&cluster, |_| false);
    Ledger::store(&cluster, "/new", 12, 2 * MIB).verify(&cluster);
    cluster.assert_clean();
}
