//! The chart's operator pods, with no file system to look after.

use crate::support::{
    Namespace, SERVICE_ACCOUNT, SOON, SYSTEM, assert_restricted, await_no_operator, chart, eventually, require, text,
    uninstall,
};

#[test]
#[ignore = "needs a cluster: make test-kubernetes"]
fn meets_the_restricted_profile() {
    let _turn = chart();
    let pods = SYSTEM.list("pods");
    assert!(pods.len() >= 2);
    pods.iter().for_each(assert_restricted);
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
        "update leases",
    ] {
        assert!(answer(request).starts_with("no"), "the operator may {request}");
    }
}

fn await_leader_other_than(previous: &str) -> String {
    eventually(SOON, "one replica leads", || {
        let holder = text(&SYSTEM.find("lease/weft-operator")?["spec"]["holderIdentity"]);
        let mut leading = Vec::new();
        for [_, pod, _] in SYSTEM.metadata("pods", "uid") {
            leading.extend(SYSTEM.attempt(&["logs", &pod], b"")?.contains("leading").then_some(pod));
        }
        require(holder != previous && leading == [holder.as_str()], format!("{holder} holds, {leading:?} lead"))?;
        Ok(holder)
    })
}

#[test]
#[ignore = "needs a cluster: make test-kubernetes"]
fn one_replica_leads_and_another_takes_over() {
    let _turn = chart();
    let first = await_leader_other_than("");
    SYSTEM.kubectl(&["delete", "pod", &first, "--wait=false"]);
    let second = await_leader_other_than(&first);

    // A holder that never renews is what a leader on a dead node looks like.
    SYSTEM.patch("lease/weft-operator", serde_json::json!({"spec": {"holderIdentity": "dead"}})).unwrap();
    eventually(SOON, "the deposed leader stops", || {
        let pod = SYSTEM.find(&format!("pod/{second}"))?;
        require(pod["status"]["containerStatuses"][0]["restartCount"] == 1, &pod["status"])
    });
    await_leader_other_than("dead");
}

#[test]
#[ignore = "needs a cluster: make test-kubernetes"]
fn uninstalls_and_leaves_the_crds() {
    let mut turn = chart();
    uninstall(&mut turn);
    await_no_operator();
    for name in ["filesystems", "storagepools"] {
        assert!(SYSTEM.get(&format!("crd/{name}.weftfs.io"))["metadata"]["deletionTimestamp"].is_null());
    }
}
