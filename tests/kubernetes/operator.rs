//! The chart's operator pods, with no file system to look after.

use crate::support::*;

#[test]
#[ignore = "needs a cluster: make test-kubernetes"]
fn meets_the_restricted_profile() {
    let _turn = chart();
    let pods = SYSTEM.list("pods");
    assert!(pods.len() >= 2);
    pods.iter().for_each(assert_confined);
}

#[test]
#[ignore = "needs a cluster: make test-kubernetes"]
fn has_no_more_rights_than_it_uses() {
    let _turn = chart();
    let answer = |request: &str| {
        let arguments: Vec<_> =
            ["auth", "can-i", "--as", SERVICE_ACCOUNT].into_iter().chain(request.split(' ')).collect();
        Namespace("default").attempt(&arguments, b"").unwrap_or_else(|refusal| refusal)
    };
    for kind in ["filesystems.weftfs.io", "storagepools.weftfs.io"] {
        for request in [format!("watch {kind}"), format!("update {kind} --subresource=status")] {
            assert!(answer(&request).starts_with("yes"), "the operator may not {request}");
        }
    }
    for request in [
        "list secrets",
        "create pods",
        "create pods --subresource=exec",
        "update storagepools.weftfs.io",
        "patch nodes",
        "update storageclasses",
        "create daemonsets",
        "create rolebindings",
        "patch leases",
        "patch namespaces",
    ] {
        assert!(answer(request).starts_with("no"), "the operator may {request}");
    }
}

fn await_leader_other_than(previous: &str) -> String {
    eventually(SOON, "one replica leads", || {
        let holder = text(&SYSTEM.find("lease/weft-operator")?["spec"]["holderIdentity"]);
        let mut leading = Vec::new();
        for [_, pod, _] in SYSTEM.metadata("pods", "uid") {
            let log = SYSTEM.attempt(&["logs", &pod], b"")?;
            leading.extend((log.rfind("\"leading\"") > log.rfind("\"standing by\"")).then_some(pod));
        }
        require(holder != previous && leading == [holder.as_str()], format!("{holder} holds, {leading:?} lead"))?;
        Ok(holder)
    })
}

#[test]
#[ignore = "needs a cluster: make test-kubernetes"]
fn one_replica_leads_and_another_takes_over() {
    let _turn = chart_alone();
    let first = await_leader_other_than("");
    SYSTEM.kubectl(&["delete", "pod", &first, "--wait=false"]);
    let second = await_leader_other_than(&first);

    // A holder that never renews is what a leader on a dead node looks like.
    SYSTEM.patch("lease/weft-operator", serde_json::json!({"spec": {"holderIdentity": "dead"}})).unwrap();
    eventually(SOON, "the deposed leader stops", || {
        let log = SYSTEM.attempt(&["logs", &second], b"")?;
        require(log.contains("standing by"), log)
    });
    await_leader_other_than("dead");
}
