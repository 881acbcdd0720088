use serde_json::{Value, json};
use weft_operator::{api::StoragePool, controller::Admitted};

use crate::fixtures::{admit, assert_contains, pool};

fn after_edit(before: Value, after: Value) -> Admitted<StoragePool> {
    let mut edited = pool(after);
    edited["status"] = json!({"acceptedSpec": admit::<StoragePool>(pool(before)).accepted_spec()});
    admit(edited)
}

#[test]
fn an_invalid_edit_leaves_the_last_valid_spec_in_force() {
    let running = admit::<StoragePool>(pool(json!({}))).accepted;
    for (edit, field) in [(json!({"servers": 2}), "spec.servers"), (json!({"storage": {"size": "99Ei"}}), "size")] {
        let admitted = after_edit(json!({}), edit);
        assert_contains(admitted.refusal.unwrap(), field);
        assert_eq!(admitted.accepted, running);
    }
}

#[test]
fn a_pool_that_was_never_valid_runs_by_nothing() {
    let admitted = admit::<StoragePool>(pool(json!({"raid": "raid6", "servers": 3, "stripeWidth": null})));
    assert_contains(admitted.refusal.unwrap(), "raid6 needs at least 4 servers");
    assert_eq!(admitted.accepted, None);
}

#[test]
fn a_default_width_is_fixed_by_the_first_spec() {
    let first = json!({"servers": 3, "stripeWidth": null});
    let grown = after_edit(first.clone(), json!({"servers": 8, "stripeWidth": null}));
    assert_eq!((grown.refusal, grown.accepted.unwrap().spec.width()), (None, 3));
    assert_contains(after_edit(first, json!({"stripeWidth": 4})).refusal.unwrap(), "cannot change");
}

#[test]
fn a_field_that_the_api_server_pruned_is_still_reported() {
    let mut stored = pool(json!({"hotSpares": null}));
    let sent = pool(json!({"hotSpares": null, "hotSpare": 1})).to_string();
    stored["metadata"]["annotations"] = json!({"kubectl.kubernetes.io/last-applied-configuration": sent});
    assert_contains(admit::<StoragePool>(stored).refusal.unwrap(), "did you mean hotSpares?");
}

#[test]
fn disks_are_destroyed_only_if_the_spec_in_force_says_so_too() {
    let destroys = |stored: &str, accepted: &str| {
        let mut object = pool(json!({"deletionPolicy": stored}));
        object["status"] = json!({"acceptedSpec": {"deletionPolicy": accepted}});
        weft_operator::controller::destroys_disks(&serde_json::from_value(object).unwrap())
    };
    assert!(destroys("Delete", "Delete"));
    assert!(!destroys("Delete", "Retain") && !destroys("Retain", "Delete"));
}
