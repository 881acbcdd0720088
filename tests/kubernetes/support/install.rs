use std::{
    collections::BTreeMap,
    sync::{Mutex, MutexGuard, PoisonError},
    time::{Duration, Instant},
};

use serde::Deserialize;
use serde_json::Value;

use super::{Driver, FileSystem, Namespace, SOON, attempt, repository, required_variable, run};

const RELEASE: &str = "weft";
pub const SYSTEM: Namespace = Namespace("weft-test-system");
/// Where the privileged pods of each node run.
pub const NODES: Namespace = Namespace("weft-test-nodes");
pub const SERVICE_ACCOUNT: &str = "system:serviceaccount:weft-test-system:weft-operator";

/// What this process has installed. Holding the lock gives a test the cluster to itself.
pub struct Installation {
    chart: bool,
    /// How long each copy of the quickstart took to be Ready, by namespace.
    pub quickstarts: BTreeMap<&'static str, Duration>,
}

static INSTALLATION: Mutex<Installation> = Mutex::new(Installation { chart: false, quickstarts: BTreeMap::new() });

pub type Turn = MutexGuard<'static, Installation>;

pub fn image() -> String {
    required_variable("WEFT_TEST_IMAGE", "the NAME:TAG of a Weft image that every node has")
}

pub fn documents(yaml: &str) -> Vec<Value> {
    serde_yaml::Deserializer::from_str(yaml).map(|document| Value::deserialize(document).unwrap()).collect()
}

pub fn install_chart(chart: &str) {
    let image = image();
    let (name, tag) = image.rsplit_once(':').expect("WEFT_TEST_IMAGE must be NAME:TAG");
    let values = format!("image.repository={name},image.tag={tag},csi.namespace={}", NODES.0);
    run("helm", &["upgrade", RELEASE, chart, "--install", "-n", SYSTEM.0, "--set", &values, "--wait", "--timeout=3m"]);
}

/// The cluster, with the chart installed.
pub fn chart() -> Turn {
    let mut turn = INSTALLATION.lock().unwrap_or_else(PoisonError::into_inner);
    if !turn.chart {
        if let Err(error) = attempt("kubectl", &["get", "nodes", "--request-timeout=20s"], b"") {
            panic!("this test cannot run: KUBECONFIG does not lead to a cluster: {error}");
        }
        SYSTEM.create();
        NODES.create_with("privileged");
        install_chart(&repository("charts/weft"));
        turn.chart = true;
    }
    turn
}

/// The cluster, with the quickstart healthy. A copy that an earlier run left behind is removed first.
pub fn quickstart(driver: &'static dyn Driver) -> (Turn, FileSystem) {
    let mut turn = chart();
    driver.start_operator();
    let namespace = driver.home();
    let file_system = FileSystem { driver, namespace };
    turn.quickstarts.entry(namespace.0).or_insert_with(|| {
        file_system.destroy();
        namespace.create();
        let start = Instant::now();
        let mut objects = documents(include_str!("../../../examples/quickstart.yaml"));
        objects[1]["spec"]["storageClass"]["name"] = driver.storage_class().into();
        driver.apply(namespace, &objects).unwrap();
        for object in ["filesystem/shared", "storagepool/main"] {
            file_system.await_condition(object, "Ready", "True");
        }
        start.elapsed()
    });
    file_system.await_settled(SOON);
    (turn, file_system)
}

pub fn uninstall(turn: &mut Turn) {
    turn.chart = false;
    run("helm", &["uninstall", RELEASE, "-n", SYSTEM.0, "--wait"]);
}
