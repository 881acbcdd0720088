//! The reconciler, run inside the test as the chart's ServiceAccount, over objects that are kept in memory.
//!
//! Pods, claims, nodes, Events and RBAC are the cluster's own. What this leaves out, and only `custom_resources` shows:
//! watching the custom resources, writing their status, owner references, and the reconciler running in its pod.
//! The test process must be able to resolve and reach pods.

use std::{
    collections::BTreeMap,
    sync::{Arc, LazyLock, Mutex},
    time::Duration,
};

use futures::{FutureExt, future::BoxFuture};
use serde_json::{Value, json};
use tokio::runtime::Runtime;
use weft_operator::controller::{
    self, Error, Options, Resources,
    kube::{
        Client, Config,
        api::{ApiResource, DynamicObject},
    },
};

use crate::{
    scenarios::tests_for,
    support::{Driver, Namespace, SERVICE_ACCOUNT, SYSTEM, attempt, image, items, name_of, text},
};

/// By namespace and `kind/name`.
#[derive(Default)]
struct Objects(Mutex<BTreeMap<(String, String), Value>>);

impl Objects {
    /// Changes an object, and then does the API server's and the garbage collector's part in a deletion.
    fn change(&self, key: (String, String), change: impl FnOnce(&mut Value)) {
        let mut objects = self.0.lock().unwrap();
        let Some(object) = objects.get_mut(&key) else { return };
        change(object);
        if object["metadata"]["deletionTimestamp"].is_null() || !items(&object["metadata"]["finalizers"]).is_empty() {
            return;
        }
        let selector = match key.1.split_once('/') {
            Some(("filesystem", name)) => format!("weftfs.io/file-system={name},!weftfs.io/pool"),
            _ => key.1.replace("storagepool/", "weftfs.io/pool="),
        };
        let children = "statefulsets,deployments,services,configmaps,poddisruptionbudgets";
        drop(attempt("kubectl", &["--namespace", &key.0, "delete", children, "--wait=false", "-l", &selector], b""));
        objects.remove(&key);
    }

    fn of_kind(&self, kind: &str) -> Vec<Arc<DynamicObject>> {
        let objects = self.0.lock().unwrap();
        objects
            .values()
            .filter(|it| it["kind"] == kind)
            .map(|it| Arc::new(serde_json::from_value(it.clone()).unwrap()))
            .collect()
    }
}

fn next_version(object: &mut Value) {
    object["metadata"]["resourceVersion"] = json!(rand::random::<u64>().to_string());
}

fn change_spec(object: &mut Value, spec: Value) {
    if object["spec"] != spec {
        object["spec"] = spec;
        object["metadata"]["generation"] = json!(object["metadata"]["generation"].as_i64().unwrap_or(0) + 1);
        next_version(object);
    }
}

fn merge(target: &mut Value, patch: &Value) {
    match patch.as_object() {
        Some(fields) => {
            fields.iter().for_each(|(name, value)| merge(&mut target[name], value));
            target.as_object_mut().into_iter().for_each(|fields| fields.retain(|_, value| !value.is_null()));
        }
        None => *target = patch.clone(),
    }
}

impl Resources for Objects {
    fn file_systems(&self) -> Vec<Arc<DynamicObject>> {
        self.of_kind("FileSystem")
    }

    fn pools(&self) -> Vec<Arc<DynamicObject>> {
        self.of_kind("StoragePool")
    }

    fn write_status(&self, _: ApiResource, object: DynamicObject) -> BoxFuture<'_, Result<bool, Error>> {
        let (object, mut objects) = (json!(object), self.0.lock().unwrap());
        let current = (objects.get_mut(&(text(&object["metadata"]["namespace"]), name_of(&object))))
            .filter(|current| current["metadata"]["resourceVersion"] == object["metadata"]["resourceVersion"]);
        let written = current.map(|current| {
            current["status"] = object["status"].clone();
            next_version(current);
        });
        std::future::ready(Ok(written.is_some())).boxed()
    }

    fn write_finalizers(&self, _: ApiResource, object: DynamicObject) -> BoxFuture<'_, Result<(), Error>> {
        let object = json!(object);
        self.change((text(&object["metadata"]["namespace"]), name_of(&object)), |current| {
            if current["metadata"]["resourceVersion"] == object["metadata"]["resourceVersion"] {
                current["metadata"]["finalizers"] = object["metadata"]["finalizers"].clone();
                next_version(current);
            }
        });
        std::future::ready(Ok(())).boxed()
    }

    fn can_own(&self) -> bool {
        false
    }
}

#[derive(Default)]
struct InProcess {
    objects: Arc<Objects>,
    operator: Mutex<Option<Runtime>>,
}

static DRIVER: LazyLock<InProcess> = LazyLock::new(InProcess::default);

impl Driver for InProcess {
    fn home(&self) -> Namespace {
        Namespace("weft-test-in-process")
    }

    fn storage_class(&self) -> &'static str {
        "weft-in-process"
    }

    fn apply(&self, namespace: Namespace, objects: &[Value]) -> Result<(), String> {
        let mut kept = self.objects.0.lock().unwrap();
        for object in objects {
            let metadata = json!({
                "name": object["metadata"]["name"],
                "namespace": namespace.0,
                "uid": format!("{:032x}", rand::random::<u128>()),
                "creationTimestamp": jiff::Timestamp::now(),
            });
            let new = json!({"apiVersion": object["apiVersion"], "kind": object["kind"], "metadata": metadata});
            change_spec(kept.entry((namespace.0.to_owned(), name_of(object))).or_insert(new), object["spec"].clone());
        }
        Ok(())
    }

    fn patch(&self, namespace: Namespace, object: &str, patch: Value) -> Result<(), String> {
        let mut object = self.find(namespace, object)?;
        merge(&mut object, &patch);
        self.apply(namespace, &[object])
    }

    fn list(&self, namespace: Namespace) -> Result<Vec<Value>, String> {
        let objects = self.objects.0.lock().unwrap();
        Ok(objects.iter().filter(|((home, _), _)| home == namespace.0).map(|(_, object)| object.clone()).collect())
    }

    fn delete(&self, namespace: Namespace, object: &str) {
        self.objects.change((namespace.0.to_owned(), object.to_owned()), |object| {
            object["metadata"]["deletionTimestamp"] = json!(jiff::Timestamp::now());
            next_version(object);
        });
    }

    /// Every task is dropped wherever it waits, as if its process were killed.
    fn stop_operator(&self) {
        if let Some(runtime) = self.operator.lock().unwrap().take() {
            runtime.shutdown_timeout(Duration::from_secs(10));
        }
    }

    fn start_operator(&self) {
        self.operator.lock().unwrap().get_or_insert_with(|| {
            // The test harness shows this only with --nocapture or after a failure.
            drop(tracing_subscriber::fmt().with_max_level(tracing::Level::WARN).with_test_writer().try_init());
            let runtime = Runtime::new().unwrap();
            let client = runtime.block_on(async {
                let mut config = Config::infer().await.expect("this test cannot run: there is no KUBECONFIG");
                config.auth_info.impersonate = Some(SERVICE_ACCOUNT.to_owned());
                Client::try_from(config).unwrap()
            });
            runtime.spawn(controller::reconcile(client, options(), self.objects.clone()));
            runtime
        });
    }
}

fn options() -> Options {
    Options {
        image: image(),
        image_pull_policy: "IfNotPresent".to_owned(),
        watch_namespace: None,
        lease_namespace: SYSTEM.0.to_owned(),
        identity: "test".to_owned(),
        http_listen: ([127, 0, 0, 1], 0).into(),
        cluster_domain: "cluster.local".to_owned(),
        serve_claims: true,
    }
}

tests_for!(&*DRIVER);
