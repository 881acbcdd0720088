use serde_json::json;

use crate::support::Namespace;

/// Uses nothing of Weft. Where it fails, the cluster is at fault, and the tests of `custom_resources` cannot run.
#[test]
#[ignore = "needs a cluster: make test-kubernetes"]
fn cluster_stores_custom_resources() {
    const CRD: &str = "probes.test.weftfs.io";
    let namespace = Namespace("default");
    let version =
        json!({"name": "v1", "served": true, "storage": true, "schema": {"openAPIV3Schema": {"type": "object"}}});
    let names = json!({"kind": "Probe", "plural": "probes"});
    let definition = json!({
        "apiVersion": "apiextensions.k8s.io/v1",
        "kind": "CustomResourceDefinition",
        "metadata": {"name": CRD},
        "spec": {"group": "test.weftfs.io", "scope": "Namespaced", "names": names, "versions": [version]},
    });
    namespace.apply(&definition).unwrap();
    namespace.kubectl(&["wait", "--for=condition=Established", "crd", CRD]);

    let object = json!({"apiVersion": "test.weftfs.io/v1", "kind": "Probe", "metadata": {"name": "probe"}});
    if let Err(error) = namespace.apply(&object) {
        panic!("this cluster cannot store a custom resource: {error}");
    }
    assert_eq!(namespace.list(CRD).len(), 1);
    namespace.kubectl(&["delete", "crd", CRD]);
}
