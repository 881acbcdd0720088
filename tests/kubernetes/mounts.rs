//! What the two pods of each node promise to the pods that use volumes.

use serde_json::{Value, json};

use crate::support::*;

/// Appends through one descriptor that stays open, and ends at the first error.
const APPEND: &str = r#"
exec 3>>/data/log
round=0
while :; do
  round=$((round + 1))
  echo "$round" >&3
  echo "$round" >/data/last
  test "$(cat /data/last)" = "$round"
  echo "$round"
  sleep 0.1
done"#;
const IDLE: &str = "exec sleep 3600";

/// The claim is at `/data`. The user has a group of its own, and the fsGroup 2000.
fn pod(name: &str, node: &str, claim: &str, user: u32, script: &str) -> Value {
    let container = json!({
        "name": "main",
        "image": image(),
        "command": ["sh", "-ec", script],
        "securityContext": {"allowPrivilegeEscalation": false, "capabilities": {"drop": ["ALL"]}},
        "volumeMounts": [{"name": "files", "mountPath": "/data"}],
    });
    let confined = json!({"type": "RuntimeDefault"});
    let spec = json!({
        "nodeName": node,
        "restartPolicy": "Never",
        "terminationGracePeriodSeconds": 0,
        "securityContext":
            {"runAsNonRoot": true, "runAsUser": user, "runAsGroup": user, "fsGroup": 2000, "seccompProfile": confined},
        "containers": [container],
        "volumes": [{"name": "files", "persistentVolumeClaim": {"claimName": claim}}],
    });
    json!({"apiVersion": "v1", "kind": "Pod", "metadata": {"name": name}, "spec": spec})
}

#[track_caller]
fn start(namespace: Namespace, pods: &[Value]) {
    namespace.apply_all(pods).unwrap();
    for name in pods.iter().map(name_of) {
        eventually(SOON, &format!("{name} runs"), || {
            let pod = namespace.find(&name)?;
            require(is_ready(&pod), &pod["status"])
        });
    }
}

#[track_caller]
fn await_event(namespace: Namespace, pod: &str, reason: &str, words: &str) {
    eventually(SOON, &format!("{pod} has an Event {reason}"), || {
        let selector = format!("--field-selector=involvedObject.name={pod},reason={reason}");
        let events = namespace.attempt(&["get", "events", &selector], b"")?;
        require(events.contains(words), events)
    });
}

fn pods_on(node: &str) -> Vec<Value> {
    NODES.list("pods").into_iter().filter(|pod| pod["spec"]["nodeName"] == node).collect()
}

/// Returns their names.
#[track_caller]
fn await_two_pods(node: &str, none_of: &[String]) -> Vec<String> {
    eventually(SOON, "the node has its two pods", || {
        let (pods, is_new) = (pods_on(node), |pod: &Value| is_ready(pod) && !none_of.contains(&name_of(pod)));
        let names = Vec::from_iter(pods.iter().map(name_of));
        require(pods.len() == 2 && pods.iter().all(is_new), names.join(" ")).map(|()| names)
    })
}

fn delete_pods_on(node: &str, option: &str) {
    NODES.kubectl(&["delete", "pods", &format!("--field-selector=spec.nodeName={node}"), option]);
}

/// The PersistentVolume and the claim of the manual, under another name and with the handle `team`.
fn static_volume(namespace: Namespace, name: &str, secret_field: &str) -> Vec<Value> {
    let mut objects = manual_yaml("claims", "volumeHandle");
    objects.iter_mut().for_each(|object| object["metadata"]["name"] = name.into());
    objects[1]["spec"]["volumeName"] = name.into();
    let (spec, own) = (&mut objects[0]["spec"], json!({"namespace": namespace.0, "name": name}));
    spec["claimRef"] = own.clone();
    let source = spec["csi"].as_object_mut().unwrap();
    source.remove("nodePublishSecretRef").unwrap();
    source.insert(secret_field.into(), own);
    source["volumeAttributes"]["namespace"] = namespace.0.into();
    if name != "team" {
        source["volumeHandle"] = "team".into();
    }
    objects
}

#[test]
#[ignore = "needs a cluster: make test-kubernetes"]
fn each_pod_has_the_rights_of_its_own_secret_and_users_share_by_fs_group() {
    let (_turn, namespace) = (chart(), Namespace("weft-test-static"));
    let file_system = FileSystem::small(namespace);
    let node = file_system.node_of("shared-meta-0");
    file_system.shell("shared-meta-0", "weft volume create team");
    Reader::new(namespace).follow("claims", "create secret generic team").unwrap();
    let remove = Undo(|| {
        let pods = ["team", "staged", "reader", "staged-reader"];
        for kind in ["pods", "pvc", "pv"] {
            drop(
                namespace.attempt(&[&["delete", "--ignore-not-found", "--timeout=2m", kind], &pods[..]].concat(), b""),
            );
        }
    });
    namespace.apply_all(&static_volume(namespace, "team", "nodePublishSecretRef")).unwrap();
    for (name, rights, field) in [
        ("staged", "", "nodeStageSecretRef"),
        ("reader", "--read-only", "nodePublishSecretRef"),
        ("staged-reader", "--read-only", "nodeStageSecretRef"),
    ] {
        let config = file_system.shell("shared-meta-0", &format!("weft volume credentials team {rights}"));
        let create = ["create", "secret", "generic", name, "--from-file=client.yaml=/dev/stdin"];
        namespace.attempt(&create, config.as_bytes()).unwrap();
        namespace.apply_all(&static_volume(namespace, name, field)).unwrap();
    }
    let user_of = |name, user| pod(name, &node, name, user, IDLE);
    start(namespace, &[user_of("team", 1001), user_of("staged", 1002)]);
    start(namespace, &[user_of("reader", 1001)]);
    // It comes last, since the kubelet's pauses after a refusal hold up every pod with this handle.
    namespace.apply(&user_of("staged-reader", 1001)).unwrap();
    await_event(namespace, "staged-reader", "FailedMount", "Name the Secret in nodePublishSecretRef");

    file_system.shell("team", "umask 022; mkdir /data/d; echo one >/data/d/file");
    file_system.shell("staged", "umask 022; echo two >>/data/d/file; echo >/data/d/new");
    let seen = file_system.shell("reader", "cd /data/d; cat file; stat -c '%u %g %a' file new");
    assert_eq!(seen, "one\ntwo\n1001 2000 664\n1002 2000 664\n");
    for change in ["rm /data/d/file", "touch /data/more"] {
        let refusal = namespace.attempt(&["exec", "reader", "--", "sh", "-ec", change], b"").unwrap_err();
        assert!(refusal.contains("Read-only file system"), "{refusal}");
    }
    drop(remove);
    file_system.destroy();
}

#[test]
#[ignore = "needs a cluster: make test-kubernetes"]
fn mounts_outlive_upgrades_and_the_deletion_of_both_pods_and_a_kill_is_reported() {
    let (_turn, namespace) = (chart_last(), Namespace("weft-test-mounts"));
    let next = required_variable("WEFT_TEST_NEXT_IMAGE", "another NAME:TAG of the Weft image");
    let (file_system, chart) = (FileSystem::small(namespace), repository("charts/weft"));
    let (application, node) = (Application::new(&file_system), file_system.node_of("shared-meta-0"));
    application.volume();
    start(application.namespace, &[pod("writer", &node, "files", 1001, APPEND)]);
    let restore = Undo(|| {
        NODES.remove(&["resourcequota/no-pods"]);
        drop(helm_upgrade(&chart, &image(), &[]));
    });

    // No node has this image.
    let serving_pods = || {
        let is_serving = |pod: &&Value| is_ready(pod) && pod["metadata"]["deletionTimestamp"].is_null();
        Vec::from_iter(NODES.list("pods").iter().filter(is_serving).map(name_of))
    };
    let (first, before) = (await_two_pods(&node, &[]), serving_pods());
    helm_upgrade(&chart, "weft:absent", &["--wait=hookOnly"]).unwrap();
    eventually(SOON, "the rollout is stuck", || {
        let states = NODES.kubectl(&["get", "pods", "--no-headers"]);
        let is_stuck = |kind| states.lines().any(|line| line.contains(kind) && line.contains("ImagePull"));
        require(is_stuck("csi-node") && is_stuck("mounter"), &states)
    });
    assert_eq!(serving_pods(), before);
    application.advance();

    upgrade_by_the_manual(&next).unwrap();
    let second = await_two_pods(&node, &first);
    assert!(pods_on(&node).iter().all(|pod| pod["spec"]["containers"][0]["image"] == next));
    application.advance();

    delete_pods_on(&node, "--wait=false");
    let third = await_two_pods(&node, &second);
    application.advance();
    start(application.namespace, &[pod("old", &node, "files", 1002, IDLE)]);
    application.shell("old", "awk '$1 != NR {exit 1} END {exit NR < 6}' /data/log").unwrap();

    // While no successor can be made, the end of a short grace period kills both.
    NODES.kubectl(&["create", "quota", "no-pods", "--hard=pods=0"]);
    NODES.kubectl(&["wait", "resourcequota/no-pods", "--for=jsonpath={.status.hard.pods}=0"]);
    delete_pods_on(&node, "--grace-period=1");
    NODES.kubectl(&["delete", "resourcequota/no-pods"]);
    await_two_pods(&node, &third);
    start(application.namespace, &[pod("new", &node, "files", 1002, IDLE)]);
    application.shell("new", "test -s /data/log; echo more >>/data/log").unwrap();
    assert!(application.shell("old", "ls /data").unwrap_err().contains("not connected"));
    await_event(application.namespace, "old", "MountLost", "Delete the pod");

    drop(application);
    file_system.destroy();
    drop(restore);
}

#[test]
#[ignore = "needs a cluster: make test-kubernetes"]
fn the_pods_of_a_node_suit_the_autoscaler_gke_and_openshift() {
    let render = |option: &str, kind: &str| {
        let objects = documents(&run("helm", &["template", "weft", &repository("charts/weft"), option]));
        Vec::from_iter(objects.into_iter().filter(|object| object["kind"] == kind))
    };
    let openshift = "--api-versions=security.openshift.io/v1";
    let bindings = render(openshift, "RoleBinding");
    let privileged = bindings.iter().find(|it| it["roleRef"]["name"] == "system:openshift:scc:privileged").unwrap();
    let pods = Vec::from_iter(render(openshift, "DaemonSet").into_iter().map(|mut it| it["spec"]["template"].take()));
    assert_eq!(pods.len(), 2);
    for pod in pods {
        assert_eq!(pod["metadata"]["annotations"]["cluster-autoscaler.kubernetes.io/enable-ds-eviction"], "false");
        assert!(items(&privileged["subjects"]).iter().any(|it| it["name"] == pod["spec"]["serviceAccountName"]));
    }
    let scope = render("--namespace=storage", "ResourceQuota")[0]["spec"]["scopeSelector"].take();
    assert_eq!(scope["matchExpressions"][0]["values"], json!(["system-node-critical"]));
    assert!(render("--set=csi.priorityClassName=", "ResourceQuota").is_empty());
}
