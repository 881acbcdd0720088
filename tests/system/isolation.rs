//! One volume cannot stop the others, whatever it does within its quota.

use std::sync::atomic::{AtomicU64, Ordering};

use weft_client::{Attributes, Client, Code, IfExists, Place};
use weft_core::proto::operation::Kind;
use weft_core::proto::{Create, Extent, ROOT_INODE, SetAttributes, Write};

use crate::support::*;

fn tenant(cluster: &Cluster, quota: &str) -> Client {
    cluster.ok(&["volume", "create", "tenant", "--quota", quota]);
    cluster.block_on(Client::connect(&cluster.credential("tenant.yaml", &["tenant"]))).unwrap()
}

async fn new_file(client: &Client, name: &str) -> weft_core::Result<u64> {
    let place = Place::new(ROOT_INODE, name.as_bytes());
    Ok(client.create_file(&place, &Attributes::default(), IfExists::Fail).await?.number)
}

#[test]
fn a_volume_that_fills_its_share_of_the_metadata_is_the_only_one_refused() {
    let cluster = Cluster::start(Spec { metadata_size: "128Mi", ..Spec::mirror() });
    let client = tenant(&cluster, "1Mi");
    let free_inodes = || cluster.block_on(client.usage(ROOT_INODE)).unwrap().free_inodes;
    assert!((20_000..30_000).contains(&free_inodes()), "{}", free_inodes());
    let fill = async |number: u64| {
        let file = new_file(&client, &number.to_string()).await?;
        client.set_xattr(file, b"user.filler", Some(&content(number, 60 * KIB))).await
    };
    let refusal = (0..100).find_map(|number| cluster.block_on(fill(number)).err()).unwrap();
    assert_eq!((refusal.code(), free_inodes()), (Code::NoSpace, 0), "{refusal}");
    assert_mentions(&refusal.message, &["the volume may have"]);

    Ledger::store(&cluster, "/other", 2, MIB).verify(&cluster);
    assert!(!cluster.settle().metadata_full);
    for name in [b"0", b"1"] {
        cluster.block_on(client.unlink(&Place::new(ROOT_INODE, name))).unwrap();
    }
    cluster.block_on(new_file(&client, "again")).unwrap();
}

#[test]
fn a_volume_that_overwrites_without_end_is_slowed_and_leaves_the_pool_to_the_others() {
    let cluster = Cluster::start(Spec { size: "64Mi", ..Spec::mirror() });
    let client = tenant(&cluster, "1Mi");
    cluster.block_on(new_file(&client, "f")).unwrap();
    let (file, mut expected) = (cluster.block_on(client.stat(b"/f")).unwrap(), vec![0; MIB]);
    let peak = AtomicU64::new(0);
    let other = || {
        cluster.put("/other", &content(0, 100 * KIB));
        peak.fetch_max(cluster.status().server("main-data-0").used_bytes, Ordering::Relaxed);
    };
    // Each write leaves a sliver of the one before alive. Together they are more than the pool holds.
    meanwhile(other, || {
        for round in 0..70 {
            let (offset, bytes) = (round * KIB, content(round as u64, MIB - round * KIB));
            expected[offset..].copy_from_slice(&bytes);
            cluster.block_on(client.write_at(&file, offset as u64, bytes.into())).unwrap();
        }
    });
    assert!(peak.into_inner() < 32 * MIB as u64);
    assert!(cluster.expect(0, &["cat", "/f", "--config=tenant.yaml"], b"").stdout == expected);
}

#[test]
fn what_a_truncation_a_session_and_a_deleted_volume_leave_is_removed_in_the_background() {
    let cluster = Cluster::start(Spec::mirror());
    let metadata_bytes = || cluster.json::<serde_json::Value>(&["status"])["metadataBytes"].as_u64().unwrap();
    let empty = metadata_bytes();
    let await_tidying = |what| wait_until(what, || metadata_bytes() < empty + 10_000);
    let client = tenant(&cluster, "1Gi");
    let repeat = |operation: &dyn Fn(u64) -> Kind| {
        cluster.block_on(client.mutate(&Vec::from_iter((0..3000).map(|nth| operation(nth).into())))).unwrap();
        assert!(metadata_bytes() > empty + 100_000);
    };

    let inode = cluster.block_on(new_file(&client, "sparse")).unwrap();
    repeat(&|nth| Kind::Write(Write { inode, extent: Some(Extent::inline(2 * nth, "x".into())), ..Write::default() }));
    let truncate = SetAttributes { inode, size: Some(3), ..SetAttributes::default() };
    assert_eq!(cluster.block_on(client.set_attributes(truncate)).unwrap().allocated, 2);
    assert_eq!(cluster.ok(&["cat", "/sparse", "--config=tenant.yaml"]), "x\0x");
    await_tidying("the truncated extents to go");

    let create = |name: String| {
        Kind::Create(Create { place: Some(Place::new(ROOT_INODE, name.as_bytes())), ..Create::default() })
    };
    repeat(&|_| create(String::new()));
    cluster.block_on(client.close());
    await_tidying("the session's files to go");

    let client = cluster.client().for_volume("tenant");
    cluster.block_on(client.mutate(&Vec::from_iter((0..3000).map(|nth| create(nth.to_string()).into())))).unwrap();
    cluster.ok(&["volume", "delete", "--force", "tenant"]);
    await_tidying("the volume to go");
    cluster.assert_clean();
}
