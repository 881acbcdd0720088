use jiff::{SignedDuration, Timestamp};
use k8s_openapi::api::core::v1::{Node, PersistentVolumeClaim, Pod};
use serde_json::{Value, json};
use weft_operator::controller::recycle::{RECYCLED_ANNOTATION, Server, Step, next_step};

const NOW: Timestamp = Timestamp::constant(1_800_000_000, 0);

fn claim(marked: bool, deleted: bool) -> Value {
    let annotations = marked.then(|| json!({RECYCLED_ANNOTATION: "true"}));
    json!({"metadata": {"uid": "old", "annotations": annotations, "deletionTimestamp": deleted.then_some(NOW)}})
}

fn pod(node: Option<&str>, overdue_seconds: Option<i64>) -> Value {
    let deadline = overdue_seconds.map(|seconds| NOW - SignedDuration::from_secs(seconds));
    json!({"metadata": {"deletionTimestamp": deadline}, "spec": {"containers": [], "nodeName": node}})
}

fn running() -> Value {
    pod(Some("node1"), None)
}

/// `node_ready` is the status of the node's Ready condition, or `None` when the node was deleted.
fn step(claim: Value, pod: Value, node_ready: Option<&str>, condemned: Option<&str>) -> Option<Step> {
    let node = node_ready.map(|status| json!({"status": {"conditions": [{"type": "Ready", "status": status}]}}));
    let claim: Option<PersistentVolumeClaim> = serde_json::from_value(claim).unwrap();
    let pod: Option<Pod> = serde_json::from_value(pod).unwrap();
    let node: Option<Node> = serde_json::from_value(json!(node)).unwrap();
    next_step(&Server { claim: claim.as_ref(), pod: pod.as_ref(), node: node.as_ref(), condemned }, NOW)
}

#[test]
fn each_step_follows_from_the_objects_alone() {
    let next = |claim, pod, condemned| step(claim, pod, Some("True"), condemned);
    assert_eq!(next(claim(false, false), running(), Some("old")), Some(Step::MarkClaim));
    assert_eq!(next(claim(true, false), running(), Some("old")), Some(Step::DeleteClaim));
    // From here on the planner's word is no longer needed.
    assert_eq!(next(claim(true, true), running(), None), Some(Step::DeletePod));
    assert_eq!(next(claim(true, true), pod(Some("node1"), Some(0)), None), None);
    assert_eq!(next(claim(true, true), Value::Null, None), None);
    assert_eq!(next(claim(true, true), pod(None, None), None), None);
    assert_eq!(next(Value::Null, pod(None, None), None), None);
    assert_eq!(next(Value::Null, Value::Null, None), None);
}

#[test]
fn a_pod_is_forced_when_it_is_stuck_or_its_node_is_gone() {
    let stuck = pod(Some("node1"), Some(60));
    assert_eq!(step(claim(true, true), stuck.clone(), Some("True"), None), Some(Step::ForcePod));
    for node in [Some("Unknown"), Some("False"), None] {
        assert_eq!(step(claim(true, true), running(), node, None), Some(Step::ForcePod));
    }
    let mut forced = stuck;
    forced["metadata"]["deletionGracePeriodSeconds"] = json!(0);
    assert_eq!(step(claim(true, true), forced, None, None), None);
}

#[test]
fn nothing_is_deleted_that_the_planner_did_not_give_up() {
    for condemned in [None, Some("an earlier claim")] {
        for (marked, deleted) in [(false, false), (true, false), (false, true)] {
            for node in [Some("True"), None] {
                assert_eq!(step(claim(marked, deleted), running(), node, condemned), None);
            }
        }
    }
}
