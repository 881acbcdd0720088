//! Pools and the metadata group shrink with no error, and only when that is safe.

use crate::support::*;

#[test]
fn a_pool_and_the_metadata_group_shrink_under_load_and_grow_again() {
    let large = Spec { width: 3, spares: 1, metadata_servers: 5, ..Spec::new("raid5", 5) };
    let mut cluster = Cluster::start(large);
    let (stored, mut load) = (Ledger::store_in_groups(&cluster, 5, MIB), Load::start(&cluster));
    for (servers, spares, metadata_servers) in [(4, 1, 3), (3, 0, 1), (4, 0, 3)] {
        cluster.update(Spec { servers, spares, metadata_servers, ..large });
        assert_eq!(cluster.settle().servers.len(), servers + spares + metadata_servers);
        assert!(!cluster.disk(&format!("main-data-{}", servers + spares)).join("identity").exists());
        load.advance();
    }
    stored.and(load.finish()).verify_without(&cluster, "main-data-0");
}

#[test]
fn a_shrink_that_would_not_fit_is_refused_and_can_be_taken_back() {
    let spec = Spec { width: 2, size: "100Mi", ..Spec::new("raid1", 4) };
    let mut cluster = Cluster::start(spec);
    let (ledger, ids) = (Ledger::store_in_groups(&cluster, 4, 22 * MIB), cluster.status().ids());
    cluster.write("small.yaml", Spec { servers: 2, ..spec }.yaml());
    assert_mentions(
        &cluster.fails(exit::IN_THE_WAY, &["dev", "up", "-f", "small.yaml"]),
        &["past 80%", "raise servers"],
    );
    cluster.update(spec);
    assert_eq!(cluster.settle().ids(), ids);
    ledger.verify(&cluster);
}

#[test]
fn a_paused_pool_replaces_nothing() {
    let spec = Spec { spares: 1, ..Spec::mirror() };
    let mut cluster = Cluster::start(spec);
    let ledger = Ledger::store(&cluster, "/file", 2, MIB);
    cluster.update(Spec { extra: &["paused: true"], failover: "1s", ..spec });
    let victim = cluster.fullest().remove(0);
    cluster.dev("kill", &victim.name);
    let status =
        cluster.wait_for_status("the timeout to be long past", |status| status.server(&victim.name).down_seconds > 4);
    assert_eq!((status.server(&victim.name).id.as_str(), status.with_role("spare").len()), (victim.id.as_str(), 1));
    assert!(status.note("Paused").is_some(), "{status:#?}");
    ledger.verify(&cluster);
}
