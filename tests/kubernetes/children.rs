use std::{collections::BTreeSet, thread, time::Duration};

use serde_json::{Value, json};

use crate::support::*;

const CHILDREN: [&str; 6] = [
    "statefulset/main-data",
    "service/main-data",
    "configmap/main-data",
    "configmap/shared-meta",
    "secret/shared-ca",
    "secret/shared-data-tls",
];

fn contents(namespace: Namespace) -> Result<Vec<Value>, String> {
    let content = |it: Value| json!([it["spec"], it["data"], it["metadata"]["labels"]]);
    CHILDREN.iter().map(|child| namespace.find(child).map(content)).collect()
}

#[test]
#[ignore = "needs a cluster: make test-kubernetes"]
fn children_are_restored_when_deleted_or_edited() {
    let (_turn, file_system) = quickstart();
    let namespace = file_system.namespace;
    let original = contents(namespace).unwrap();
    let await_original = || {
        eventually(SOON, "the children are as they were", || {
            let now = contents(namespace)?;
            let differing: Vec<_> =
                (0..CHILDREN.len()).filter(|at| now[*at] != original[*at]).map(|at| CHILDREN[at]).collect();
            require(differing.is_empty(), format!("{differing:?} differ"))
        })
    };
    let sample = file_system.store("shared-meta-0", "/before-the-edits", 4);

    let edits = [
        json!({"spec": {"template": {"spec": {"nodeSelector": {"no": "where"}, "enableServiceLinks": true}}}}),
        json!({"spec": {"selector": {"added": "label"}}}),
        json!({"data": {"server.yaml": "nonsense", "added": "file"}}),
        json!({"metadata": {"labels": null}}),
        json!({"data": {"tls.key": "bm9uc2Vuc2U="}}),
        json!({"data": {"ca.crt": null}}),
    ];
    for (child, edit) in CHILDREN.into_iter().zip(edits) {
        namespace.patch(child, edit).unwrap();
    }
    await_original();
    namespace.kubectl(&[&["delete", "--wait=false"], &CHILDREN[..]].concat());
    await_original();

    // The pods go with their StatefulSet. A kubelet can take a minute to let go of one, which outlasts a read.
    let set = namespace.get("statefulset/main-data");
    eventually(2 * SOON, "the new StatefulSet has all its pods", || {
        let is_new = |pod: &&Value| pod["metadata"]["ownerReferences"][0]["uid"] == set["metadata"]["uid"];
        let count = namespace.list("pods").iter().filter(is_new).count();
        require(set["spec"]["replicas"] == count, format!("it has {count}"))
    });
    file_system.await_settled(SOON);
    file_system.verify("shared-meta-0", &sample);
    assert!(namespace.events().iter().any(|(_, line)| line == "Restored: Restored Service main-data"));
}

/// The API server's count of write requests for the kinds that the operator writes, whether or not they changed
/// anything. Its Lease is left out, as are the pods and Events that kubelets write too.
fn write_requests(namespace: Namespace) -> Vec<String> {
    let kinds = [
        "filesystems",
        "storagepools",
        "statefulsets",
        "services",
        "configmaps",
        "secrets",
        "persistentvolumeclaims",
        "persistentvolumes",
        "poddisruptionbudgets",
    ];
    let has =
        |line: &str, label: &str, values: &[&str]| values.iter().any(|it| line.contains(&format!("{label}=\"{it}\"")));
    (namespace.kubectl(&["get", "--raw", "/metrics"]).lines())
        .filter(|line| line.starts_with("apiserver_request_total"))
        .filter(|line| {
            has(line, ",resource", &kinds) && has(line, "verb", &["APPLY", "PATCH", "POST", "PUT", "DELETE"])
        })
        .map(str::to_owned)
        .collect()
}

#[test]
#[ignore = "needs a cluster: make test-kubernetes"]
fn a_settled_cluster_sees_no_writes() {
    let (_turn, file_system) = quickstart_alone();
    // Several passes of the operator, and two of its checks of the Secrets.
    const WINDOW: Duration = Duration::from_secs(12);
    let application = Application::new(&file_system);
    application.volume();
    let namespace = file_system.namespace;
    let snapshot = || -> BTreeSet<String> {
        let events = namespace.events().into_iter().map(|(name, line)| format!("{name} {line}"));
        let objects = file_system.objects().unwrap().into_iter().map(|object| object.to_string());
        write_requests(namespace).into_iter().chain(events).chain(objects).collect()
    };
    // The counts are for the whole cluster, whose own controllers may still be clearing up after the test before.
    eventually(SOON, "no namespace is being deleted", || {
        require(namespace.list("namespaces").iter().all(|it| it["status"]["phase"] == "Active"), "one is")
    });
    eventually(SOON, "no volume is being deleted", || {
        let is_leaving =
            |it: &Value| it["status"]["phase"] == "Released" && it["spec"]["persistentVolumeReclaimPolicy"] == "Delete";
        require(!namespace.list("pv").iter().any(is_leaving), "one is")
    });
    let mut before = snapshot();
    eventually(SOON, "two snapshots in a row are the same", || {
        require(std::mem::replace(&mut before, snapshot()) == before, "writes go on")
    });
    assert!(before.iter().any(|line| line.contains("resource=\"statefulsets")), "the metrics show no writes at all");
    thread::sleep(WINDOW);
    let after = snapshot();
    assert!(after == before, "{:#?}", after.symmetric_difference(&before));
}

#[test]
#[ignore = "needs a cluster: make test-kubernetes"]
fn servers_meet_the_restricted_profile() {
    let (_turn, file_system) = quickstart();
    let pods = file_system.namespace.list("pods");
    assert_eq!(pods.len(), 8);
    pods.iter().for_each(assert_confined);
    assert_eq!(file_system.shell("main-data-0", "id -u").trim(), "65532");
}
