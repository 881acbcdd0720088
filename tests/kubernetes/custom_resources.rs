//! Weft as users run it: the objects are in the API server, and the chart's operator looks after them.

use serde_json::{Value, json};

use crate::{
    scenarios::tests_for,
    support::{Driver, Namespace, SYSTEM, await_no_operator, items, quickstart, repository, uninstall},
};

const KINDS: &str = "filesystems.weftfs.io,storagepools.weftfs.io";

pub struct ApiServer;

impl Driver for ApiServer {
    fn home(&self) -> Namespace {
        Namespace("weft-test")
    }

    fn storage_class(&self) -> &'static str {
        "weft"
    }

    fn apply(&self, namespace: Namespace, objects: &[Value]) -> Result<(), String> {
        namespace.apply(&json!({"apiVersion": "v1", "kind": "List", "items": objects})).map(drop)
    }

    fn patch(&self, namespace: Namespace, object: &str, patch: Value) -> Result<(), String> {
        namespace.patch(object, patch).map(drop)
    }

    fn list(&self, namespace: Namespace) -> Result<Vec<Value>, String> {
        Ok(items(&namespace.find(KINDS)?["items"]).to_vec())
    }

    fn delete(&self, namespace: Namespace, object: &str) {
        drop(namespace.attempt(&["delete", object, "--ignore-not-found", "--wait=false"], b""));
    }

    fn stop_operator(&self) {
        SYSTEM.kubectl(&["scale", "deployment/weft-operator", "--replicas=0"]);
        await_no_operator();
    }

    fn start_operator(&self) {
        drop(SYSTEM.attempt(&["scale", "deployment/weft-operator", "--current-replicas=0", "--replicas=2"], b""));
    }
}

tests_for!(&ApiServer);

#[test]
#[ignore = "needs a cluster: make test-kubernetes"]
fn kubectl_applies_waits_for_lists_and_scales_the_objects() {
    let (_turn, file_system) = quickstart(&ApiServer);
    let namespace = file_system.namespace;
    namespace.kubectl(&["apply", "-f", &repository("examples/quickstart.yaml")]);
    namespace.kubectl(&["wait", "--for=condition=Ready", "filesystem/shared", "storagepool/main", "--timeout=60s"]);
    let table = namespace.kubectl(&["get", "weft"]);
    assert!(["healthy", "3/3", "raid5 3+1", "5/5"].iter().all(|cell| table.contains(cell)), "{table}");
    namespace.kubectl(&["scale", "storagepool/main", "--current-replicas=4", "--replicas=4"]);
    let owner = &namespace.get("statefulset/main-data")["metadata"]["ownerReferences"][0];
    assert_eq!(owner["uid"], file_system.object("storagepool/main")["metadata"]["uid"]);
}

/// This runs last, by its name, and also removes the quickstart.
#[test]
#[ignore = "needs a cluster: make test-kubernetes"]
fn uninstalling_the_chart_keeps_the_objects_and_their_servers() {
    let (mut turn, file_system) = quickstart(&ApiServer);
    let namespace = file_system.namespace;
    let before = namespace.metadata("weft,pods", "uid");

    uninstall(&mut turn);
    await_no_operator();
    assert_eq!(namespace.metadata("weft,pods", "uid"), before);
    file_system.verify("main-data-0", &file_system.store("shared-meta-0", "/without-the-operator", 8));

    turn.quickstarts.remove(namespace.0);
    for object in ["filesystem/shared", "storagepool/main"] {
        namespace.patch(object, json!({"metadata": {"finalizers": null}})).unwrap();
    }
    file_system.destroy();
}
