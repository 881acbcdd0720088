use kube::core::cel::Validator;
use serde_json::{Value, json};
use weft_operator::api::{FileSystem, Invalid, Kind, StoragePool, check, check_update, decode};

use crate::fixtures::{assert_contains, file_system, pool};

/// The fields that Weft blames. The CRD's rules, run over the untyped object as an API server would, must agree.
fn blamed<K: Kind>(object: &Value, previous: Option<&Value>) -> Vec<String> {
    let typed = decode::<K>(object).unwrap();
    let result = match previous {
        Some(previous) => check_update(&typed, &decode(previous).unwrap()).map(drop),
        None => check(&typed),
    };
    let fields: Vec<String> = result.err().into_iter().flat_map(|it| it.problems).map(|it| it.field).collect();
    let by_server = Validator::new().validate(K::definition().schema(), object, previous).err().into_iter().flatten();
    assert_eq!(by_server.map(|error| error.field_path).collect::<Vec<_>>(), fields, "{object}");
    fields
}

#[test]
fn exactly_the_possible_layouts_are_accepted() {
    for (raid, widths) in [("raid1", 2..=3), ("raid5", 3..=20), ("raid6", 4..=20)] {
        for servers in [0, 1, 2, 3, 4, 5, 20, 22] {
            for width in [None, Some(0), Some(1), Some(2), Some(3), Some(4), Some(5), Some(20), Some(21)] {
                let object = pool(json!({"raid": raid, "servers": servers, "stripeWidth": width}));
                let narrowest = width.unwrap_or(*widths.start());
                let possible = widths.contains(&narrowest) && narrowest <= servers;
                assert_eq!(blamed::<StoragePool>(&object, None).is_empty(), possible, "{object}");
            }
        }
    }
}

#[test]
fn an_impossible_pool_blames_its_field() {
    let cases = [
        (json!({"raid": "raid6", "servers": 3, "stripeWidth": null}), "spec.servers"),
        (json!({"stripeWidth": 5}), "spec.stripeWidth"),
        (json!({"servers": 257}), "spec.servers"),
        (json!({"hotSpares": 33}), "spec.hotSpares"),
        (json!({"rebuild": {"concurrency": 0}}), "spec.rebuild.concurrency"),
        (json!({"fileSystem": "Shared"}), "spec.fileSystem"),
    ];
    for (changes, field) in cases {
        assert_eq!(blamed::<StoragePool>(&pool(changes), None), [field]);
    }
}

#[test]
fn the_metadata_group_has_one_three_or_five_members() {
    let with = |replicas| file_system(json!({"metadataServers": {"replicas": replicas}}));
    for replicas in 0..8 {
        assert_eq!(blamed::<FileSystem>(&with(replicas), None).is_empty(), [1, 3, 5].contains(&replicas));
    }
    assert!(blamed::<FileSystem>(&with(5), Some(&with(3))).is_empty());
    assert!(blamed::<FileSystem>(&with(1), Some(&with(3))).is_empty());
    let reclassed = file_system(json!({"metadataServers": {"storage": {"storageClassName": "fast"}}}));
    assert_eq!(blamed::<FileSystem>(&reclassed, Some(&with(3))), ["spec.metadataServers.storage.storageClassName"]);
}

#[test]
fn a_pool_may_be_scaled_and_keeps_its_layout() {
    let before = pool(json!({"servers": 5}));
    let cases: [(Value, &[&str]); 9] = [
        (json!({"servers": 9, "hotSpares": 2, "failover": {"timeout": "1h"}}), &[]),
        (json!({"servers": 6, "hotSpares": 0}), &[]),
        (json!({"servers": 5, "stripeWidth": null}), &[]),
        (json!({"servers": 4, "hotSpares": 0}), &[]),
        (json!({"servers": 3}), &["spec.stripeWidth"]),
        (json!({"servers": 5, "raid": "raid6"}), &["spec.raid"]),
        (json!({"servers": 5, "stripeWidth": 5}), &["spec.stripeWidth"]),
        (json!({"servers": 5, "fileSystem": "other"}), &["spec.fileSystem"]),
        (json!({"servers": 5, "storage": {"storageClassName": "fast"}}), &["spec.storage.storageClassName"]),
    ];
    for (changes, fields) in cases {
        assert_eq!(blamed::<StoragePool>(&pool(changes), Some(&before)), fields);
    }
}

#[test]
fn a_name_must_fit_in_a_pod_name() {
    let named = |name: &str| {
        let mut object = pool(json!({}));
        object["metadata"]["name"] = json!(name);
        check::<StoragePool>(&decode(&object).unwrap())
    };
    assert_eq!(named(&"a".repeat(40)), Ok(()));
    for name in [&"a".repeat(41), "my.pool", "1st", "Main", "main-", "../x"] {
        assert_contains(named(name).unwrap_err(), "metadata.name: must be at most 40");
    }
}

#[test]
fn amounts_that_cannot_work_are_refused() {
    let update = |changes| -> Result<StoragePool, Invalid> {
        check_update(&decode(&pool(changes))?, &decode(&pool(json!({})))?)
    };
    let cases = [
        (json!({"storage": {"size": 10}}), "spec.storage.size: 10 is less than 1Mi"),
        (json!({"storage": {"size": "10G"}}), "volumes cannot shrink; set size back to 10Gi"),
        (json!({"rebalance": {"threshold": 1.5}}), "spec.rebalance.threshold"),
        (json!({"pod": {"annotations": {"seccomp.security.alpha.kubernetes.io/pod": "unconfined"}}}), "confinement"),
        (json!({"failover": {"timeout": 0}}), "spec.failover.timeout"),
        (json!({"rebuild": {"rateLimit": "200m"}}), "spec.rebuild.rateLimit"),
        (json!({"resources": {"requests": {"cpu": "600m"}, "limits": {"cpu": 0.5}}}), "spec.resources.requests.cpu"),
    ];
    for (changes, expected) in cases {
        assert_contains(update(changes).unwrap_err(), expected);
    }
    update(json!({"storage": {"size": "1Ti"}, "rebuild": {"rateLimit": 0}, "scrub": {"interval": 0}})).unwrap();
}
