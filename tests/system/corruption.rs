//! Bad bytes are never served, and are mended where parity allows.

use std::fs::{self, File};
use std::path::Path;
use std::time::Instant;

use serde_json::Value;

use crate::support::*;

const RAID5: Spec = Spec::new("raid5", 3);

fn findings(cluster: &Cluster) -> Vec<Value> {
    cluster.json_with_code(exit::DAMAGED, &["fsck"])
}

#[test]
fn a_read_that_meets_a_bad_shard_returns_the_right_bytes_and_has_it_mended() {
    let cluster = Cluster::start(RAID5);
    let bytes = content(1, 3 * MIB);
    cluster.put("/file", &bytes);
    cluster.put("/other", &bytes);
    let (client, servers) = (cluster.client(), cluster.fullest());
    let map = cluster.block_on(async { client.read_map(client.stat(b"/file").await?.number, 0, 1).await }).unwrap();
    let (segment, _) = map.extents[0].stored().unwrap();
    // A read needs no parity, so the damage must be in a data shard.
    let stripe = weft_core::stripe::Stripe::new(Some(segment), map.groups[0].geometry).unwrap();
    let holder = &map.groups[0].slots[stripe.position_of(0)].name;

    assert_eq!(cluster.json::<Value>(&["dev", "corrupt", holder, "--file", "/file"])["shards"], 1);
    let found = findings(&cluster);
    assert_eq!((found.len(), &found[0]["kind"]), (1, &"damaged".into()));
    assert_mentions(found[0]["message"].as_str().unwrap(), &[holder]);
    assert_eq!(findings(&cluster), found, "fsck changes nothing");

    cluster.assert_holds("/file", &bytes);
    wait_until("the shard to be mended", || cluster.run(&["fsck"], b"").status.success());
    assert_eq!(cluster.settle().pools[0].scrub.pass, 0);
    cluster.dev("kill", &servers.iter().find(|server| server.name != *holder).unwrap().name);
    cluster.assert_holds("/file", &bytes);
}

#[test]
fn scrub_mends_flipped_bits_short_and_missing_files_and_misplaced_records() {
    let cluster = Cluster::start(RAID5);
    let ledger = Ledger::store(&cluster, "/file", 8, MIB);
    let slot = |server: &str| cluster.slot_files(server).remove(0);
    let truncate = |path: &Path| {
        File::options().write(true).open(path).unwrap().set_len(path.metadata().unwrap().len() / 2).unwrap();
    };
    let damages: [(&str, &dyn Fn()); 5] = [
        ("flipped bits", &|| cluster.dev("corrupt", "main-data-0")),
        ("a truncated file", &|| truncate(&slot("main-data-1"))),
        ("a missing file", &|| fs::remove_file(slot("main-data-2")).unwrap()),
        // Each of these records is whole and has good checksums, but is not the one that belongs there.
        ("another server's records", &|| {
            fs::write(slot("main-data-1"), fs::read(slot("main-data-2")).unwrap()).unwrap()
        }),
        ("records in each other's places", &|| {
            let mut bytes = fs::read(slot("main-data-0")).unwrap();
            let record_bytes = bytes.len() / bytes.windows(8).filter(|window| window == b"WEFTSHRD").count();
            bytes.rotate_left(record_bytes);
            fs::write(slot("main-data-0"), bytes).unwrap();
        }),
    ];
    for (what, damage) in damages {
        damage();
        assert!(findings(&cluster).iter().all(|finding| finding["kind"] == "damaged"), "{what}");
        let pass = cluster.json::<Vec<Value>>(&["scrub"]).remove(0);
        assert!(pass["mendedShards"].as_u64() > Some(0) && pass["unmendedShards"] == 0, "{what}: {pass}");
        cluster.assert_clean();
    }
    assert_eq!(cluster.json::<Value>(&["scrub", "main"])[0]["mendedShards"], 0);
    cluster.dev("kill", "main-data-0");
    ledger.verify(&cluster);
    cluster.fails(exit::UNAVAILABLE, &["scrub"]);
    cluster.fails(exit::UNAVAILABLE, &["fsck"]);
}

#[test]
fn scrubs_run_on_their_schedule() {
    let cluster = Cluster::start(Spec { extra: &["scrub: {interval: 2s}"], ..Spec::mirror() });
    let ledger = Ledger::store(&cluster, "/file", 4, MIB);
    cluster.dev("corrupt", "main-data-0");
    let pass = cluster.status().pools[0].scrub.pass;
    cluster.wait_for_status("a whole pass", |status| status.pools[0].scrub.pass > pass + 1);
    cluster.dev("kill", "main-data-1");
    ledger.verify(&cluster);
}

#[test]
fn a_scrub_keeps_to_its_rate_and_resumes_under_a_new_leader() {
    const RATE: u64 = 16 << 20;
    let cluster = Cluster::start(Spec { metadata_servers: 3, extra: &["scrub: {rateLimit: 16Mi}"], ..Spec::mirror() });
    let stored = 2 * Ledger::store_in_groups(&cluster, 8, 12 * MIB).bytes();
    let (leader, started) = (cluster.leader(), Instant::now());
    let scrub = cluster.spawn(&["scrub"]);
    let under_way = cluster.wait_for_status("the scrub to advance", |status| status.pools[0].scrub.checked_bytes > 0);
    assert!(under_way.pools[0].scrub.running && under_way.job("scrub").is_some(), "{under_way:#?}");

    cluster.dev("kill", &leader.name);
    let ended = cluster.wait_for_status("the scrub to end", |status| {
        let led = status.health != "unavailable";
        assert!(
            !led || status.pools[0].scrub.checked_bytes >= under_way.pools[0].scrub.checked_bytes,
            "it started over"
        );
        led && !status.pools[0].scrub.running
    });
    let pass = &ended.pools[0].scrub;
    assert_eq!((pass.pass, pass.checked_bytes, pass.mended_shards, pass.unmended_shards), (1, stored, 0, 0));
    assert!(started.elapsed().as_secs() >= stored / RATE / 2, "{stored} bytes took {:?}", started.elapsed());
    assert!(scrub.wait_with_output().unwrap().status.success());
}

#[test]
fn a_scrub_of_several_groups_at_once_counts_each_once() {
    let cluster = Cluster::start(Spec { extra: &["scrub: {rateLimit: 1Gi}"], ..Spec::mirror() });
    let stored = 2 * Ledger::store_in_groups(&cluster, 3, 100 * KIB).bytes();
    cluster.ok(&["scrub"]);
    let status = cluster.status();
    let pass = &status.pools[0].scrub;
    assert_eq!((pass.pass, pass.running, pass.checked_bytes, pass.unmended_shards), (1, false, stored, 0));
}

#[test]
fn past_parity_only_the_damaged_range_is_lost_and_fsck_names_the_file() {
    let cluster = Cluster::start(RAID5);
    let (head, tail) = (content(1, 2 * MIB), content(2, 5 * MIB));
    let others = Ledger::store(&cluster, "/other", 3, MIB);
    cluster.ok(&["mkdir", "/directory"]);
    cluster.put("/directory/file", &head);
    for server in ["main-data-0", "main-data-1", "main-data-2"] {
        cluster.ok(&["dev", "corrupt", server, "--file", "/directory/file"]);
    }
    cluster.expect(0, &["append", "/directory/file"], &tail);
    cluster.put("/directory/sibling", b"fine");
    let live_bytes = cluster.status().pools[0].live_bytes;

    let read = cluster.expect(exit::DAMAGED, &["cat", "/directory/file"], b"");
    assert!(read.stdout.is_empty(), "neither wrong bytes nor zeros");
    assert!(cluster.expect(0, &["cat", "/directory/file", "--offset", &head.len().to_string()], b"").stdout == tail);
    let between = cluster.expect(0, &["cat", "/directory/file", "--offset=4096", "--length=500000"], b"");
    assert!(between.stdout == head[4096..504_096], "good cells of the damaged stripe can be read");
    assert_mentions(&cluster.fails(exit::DAMAGED, &["get", "-r", "/directory", "copy"]), &["/directory/file"]);
    assert_eq!(tree::names(&cluster.path("copy")), ["sibling"]);
    others.verify(&cluster);

    assert_mentions(&cluster.fails(exit::DAMAGED, &["scrub"]), &["weft fsck"]);
    let lost = Vec::from_iter(findings(&cluster).into_iter().filter(|finding| finding["kind"] == "lost"));
    assert!(!lost.is_empty());
    for finding in lost {
        assert_eq!(finding["path"], "/directory/file");
        assert!(finding["offset"].as_u64().unwrap() + finding["length"].as_u64().unwrap() <= head.len() as u64);
    }
    let status = cluster.status();
    assert_eq!((status.pools[0].live_bytes, status.pools[0].damaged_segments), (live_bytes, 1), "nothing is deleted");
    assert_eq!(status.pools[0].lost_segments, 1);
    assert_ne!(status.health, "healthy");

    cluster.ok(&["rm", "/directory/file"]);
    cluster.settle();
    cluster.assert_clean();
}
