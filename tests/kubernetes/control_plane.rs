//! The real operator process and stored objects, on a current control plane: `make test-control-plane`.
//!
//! There are no nodes, so pods are admitted and never start.

use std::{
    process::{Child, Command},
    sync::Once,
};

use serde_json::{Value, json};
use weft_core::pki::Authority;
use weft_operator::controller::FINALIZER;

use crate::{
    custom_resources::ApiServer,
    scenarios::{bad_manifests::assert_each_is_refused, children::assert_writes_end},
    support::{
        FileSystem, NODES, Namespace, Reader, SOON, SYSTEM, eventually, items, object, repository, require, run, text,
    },
};

const SHARED: &str = "filesystem/shared";
const POOL: &str = "storagepool/main";

/// Runs as the chart's ServiceAccount.
struct Operator {
    process: Child,
    _config: tempfile::NamedTempFile,
}

impl Operator {
    fn start() -> Self {
        static CHART: Once = Once::new();
        CHART.call_once(|| {
            SYSTEM.create();
            NODES.create_with("privileged");
            let values = format!("csi.namespace={},networkPolicy.enabled=true", NODES.0);
            run("helm", &["install", "weft", &repository("charts/weft"), "-n", SYSTEM.0, "--set", &values]);
            SYSTEM.kubectl(&["wait", "--for=condition=Established", "crd", "--all"]);
            await_count(SYSTEM, "pods", 2);
        });
        let mut config: Value = serde_json::from_str(&SYSTEM.kubectl(&["config", "view", "--raw", "-o=json"])).unwrap();
        config["users"][0]["user"] = json!({"token": SYSTEM.kubectl(&["create", "token", "weft-operator"]).trim()});
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, config.to_string()).unwrap();
        let mut command = Command::new(env!("CARGO_BIN_EXE_weft"));
        command.args([
            "operator",
            "--image=weft:dev",
            "--identity=test",
            "--http-listen=127.0.0.1:0",
            "--serve-claims",
        ]);
        command.args(["--lease-namespace", SYSTEM.0]).env("KUBECONFIG", file.path()).env("RUST_LOG", "warn");
        Self { process: command.spawn().unwrap(), _config: file }
    }
}

impl Drop for Operator {
    fn drop(&mut self) {
        drop((self.process.kill(), self.process.wait()));
    }
}

#[track_caller]
fn await_count(namespace: Namespace, kinds: &str, count: usize) {
    eventually(SOON, &format!("there are {count} {kinds}"), || {
        let found = namespace.metadata(kinds, "uid");
        require(found.len() == count, format!("{found:?}"))
    });
}

/// The quickstart, in a namespace that admits only `restricted` pods.
fn with_quickstart(name: &'static str, test: impl FnOnce(&FileSystem, Namespace)) {
    let (_operator, namespace) = (Operator::start(), Namespace(name));
    let file_system = FileSystem { driver: &ApiServer, namespace };
    namespace.create();
    namespace.kubectl(&["apply", "-f", &repository("examples/quickstart.yaml")]);
    await_count(namespace, "pods", 8);
    test(&file_system, namespace);
    file_system.driver.delete_all(namespace);
    file_system.await_deletion();
}

#[test]
#[ignore = "needs a control plane: make test-control-plane"]
fn objects_get_children_a_status_and_a_finalizer_and_can_be_scaled() {
    with_quickstart("lifecycle", |file_system, namespace| {
        for (name, set) in [(SHARED, "shared-meta"), (POOL, "main-data")] {
            file_system.await_condition(name, "Ready", "False Starting");
            let metadata = file_system.object(name)["metadata"].take();
            assert_eq!(metadata["finalizers"], json!([FINALIZER]));
            for kind in ["statefulset", "service", "configmap", "poddisruptionbudget"] {
                let child = namespace.get(&format!("{kind}/{set}"));
                assert_eq!(child["metadata"]["ownerReferences"][0]["uid"], metadata["uid"], "{kind}/{set}");
            }
        }
        assert_eq!(namespace.get("storageclass/weft")["parameters"]["namespace"], namespace.0);
        namespace.kubectl(&["wait", "--for=condition=UpToDate", SHARED, POOL]);
        let table = namespace.kubectl(&["get", "weft"]);
        assert!(["Starting", "unavailable", "raid5 3+1"].iter().all(|cell| table.contains(cell)), "{table}");
        assert!(namespace.events().iter().any(|(_, line)| line == "Created: Created StatefulSet main-data"));
        let reader = Reader::new(namespace);
        assert!(reader.follow("kubernetes", "get events").unwrap().contains("Created StatefulSet main-data"));
        assert!(namespace.kubectl(&["describe", "storagepool", "main"]).contains("Starting"));

        reader.follow("operations", "kubectl scale").unwrap();
        file_system.change_spec(SHARED, json!({"s3": {"replicas": 1}})).unwrap();
        await_count(namespace, "pods", 11);
        namespace.kubectl(&["delete", "service/main-data"]);
        eventually(SOON, "the Service is back", || namespace.find("service/main-data"));
        assert_writes_end(file_system);

        // The garbage collector takes the children, and leaves what the data needs.
        namespace.kubectl(&["delete", "-f", &repository("examples/quickstart.yaml"), "--timeout=90s"]);
        await_count(namespace, "pods,statefulsets,deployments,services,poddisruptionbudgets,storageclasses", 0);
        await_count(namespace, "secrets", 1);
        assert_eq!((namespace.list("pvc").len(), namespace.find("secret/shared-ca").is_ok()), (10, true));
        reader.follow("operations", "delete pvc,secret").unwrap();
        await_count(namespace, "pvc,secrets", 0);
    });
}

#[test]
#[ignore = "needs a control plane: make test-control-plane"]
fn bad_manifests_and_edits_are_refused() {
    with_quickstart("refusals", |file_system, namespace| {
        assert_each_is_refused(file_system);
        let refusal = file_system.change_spec(POOL, json!({"raid": "raid6"})).unwrap_err();
        assert!(refusal.contains("spec.raid"), "{refusal}");
        namespace.attempt(&["scale", POOL, "--replicas=2"], b"").map_or_else(
            |refusal| assert!(refusal.contains("raise servers"), "{refusal}"),
            |_| drop(file_system.await_condition(POOL, "Ready", "raise servers")),
        );
        assert_eq!(namespace.get("statefulset/main-data")["spec"]["replicas"], 5);
    });
}

#[test]
#[ignore = "needs a control plane: make test-control-plane"]
fn certificates_come_from_the_authority_that_the_user_names() {
    let (_operator, namespace) = (Operator::start(), Namespace("authority"));
    let (file_system, authority) = (FileSystem { driver: &ApiServer, namespace }, Authority::generate("own").unwrap());
    namespace.create();
    let spec = json!({"metadataServers": {"storage": {"size": "1Gi"}}, "security": {"caSecretName": "own"}});
    namespace.apply(&object("FileSystem", "shared", spec)).unwrap();
    file_system.await_condition(SHARED, "UpToDate", "there is no Secret own");
    assert!(namespace.list("pods,secrets").is_empty());

    let data = json!({"tls.crt": authority.cert_pem(), "tls.key": authority.key_pem()});
    namespace
        .apply(&json!({"apiVersion": "v1", "kind": "Secret", "metadata": {"name": "own"}, "stringData": data}))
        .unwrap();
    file_system.await_condition(SHARED, "UpToDate", "True");
    let given = text(&namespace.get("secret/own")["data"]["tls.crt"]);
    let issued = namespace.get("secrets")["items"].take();
    let issued = Vec::from_iter(items(&issued).iter().filter(|secret| secret["metadata"]["name"] != "own"));
    assert!(issued.len() == 4 && issued.iter().all(|secret| secret["data"]["ca.crt"] == given));
    file_system.driver.delete_all(namespace);
    file_system.await_deletion();
}
