//! The chart and the quickstart, which the first test that needs them installs.

use std::sync::Mutex;

use serde::Deserialize;
use serde_json::Value;

use super::{
    FileSystem, Namespace, Reader, SOON, attempt, eventually, repository, require, required_variable, run,
    turn::{Needs, Turn, lock},
};

const RELEASE: &str = "weft";
pub const SYSTEM: Namespace = Namespace("weft-test-system");
/// Where the privileged pods of each node run.
pub const NODES: Namespace = Namespace("weft-test-nodes");
pub const SERVICE_ACCOUNT: &str = "system:serviceaccount:weft-test-system:weft-operator";
const QUICKSTART: Namespace = Namespace("weft-test");

static HAS_CHART: Mutex<bool> = Mutex::new(false);
static HAS_QUICKSTART: Mutex<bool> = Mutex::new(false);

pub fn image() -> String {
    required_variable("WEFT_TEST_IMAGE", "the NAME:TAG of a Weft image that every node has")
}

pub fn documents(yaml: &str) -> Vec<Value> {
    serde_yaml::Deserializer::from_str(yaml).map(|document| Value::deserialize(document).unwrap()).collect()
}

fn name_and_tag(image: &str) -> (&str, &str) {
    image.rsplit_once(':').expect("an image must be NAME:TAG")
}

fn chart_values(image: &str) -> String {
    let (name, tag) = name_and_tag(image);
    format!("image.repository={name},image.tag={tag},csi.namespace={}", NODES.0)
}

/// Installs or upgrades the release, with further arguments for Helm, and waits for its pods.
pub fn helm_upgrade(chart: &str, image: &str, more: &[&str]) -> Result<String, String> {
    let values = chart_values(image);
    let arguments = ["upgrade", RELEASE, chart, "--install", "-n", SYSTEM.0, "--set", &values];
    attempt("helm", &[&arguments, &["--wait", "--timeout=4m"][..], more].concat(), b"")
}

pub fn install_chart(chart: &str) {
    helm_upgrade(chart, &image(), &[]).unwrap_or_else(|error| panic!("cannot install the chart: {error}"));
}

/// A release that an earlier run left behind is upgraded instead.
fn install_by_the_manual() {
    if attempt("helm", &["status", RELEASE, "-n", SYSTEM.0], b"").is_ok() {
        return install_chart(&repository("charts/weft"));
    }
    let reader = Reader::new(SYSTEM).with_variable("registry", "unused").with_chart_values(&chart_values(&image()));
    reader.follow("install", "helm install").unwrap_or_else(|error| panic!("cannot install the chart: {error}"));
}

pub fn upgrade_by_the_manual(image: &str) -> Result<String, String> {
    let (name, tag) = name_and_tag(image);
    let reader =
        Reader::new(SYSTEM).with_variable("version", tag).with_chart_values(&format!("image.repository={name}"));
    reader.follow("operations", "helm upgrade")
}

pub fn uninstall() {
    *lock(&HAS_CHART) = false;
    run("helm", &["uninstall", RELEASE, "-n", SYSTEM.0, "--wait"]);
}

fn with_chart(needs: Needs) -> Turn {
    let (turn, mut has_chart) = (Turn::take(needs), lock(&HAS_CHART));
    if !*has_chart {
        if let Err(error) = attempt("kubectl", &["get", "nodes", "--request-timeout=20s"], b"") {
            panic!("this test cannot run: KUBECONFIG does not lead to a cluster: {error}");
        }
        SYSTEM.create();
        NODES.create_with("privileged");
        install_by_the_manual();
        *has_chart = true;
    }
    start_operator();
    turn
}

/// The chart, for a test that keeps to namespaces of its own. Other tests run meanwhile.
pub fn chart() -> Turn {
    with_chart(Needs::Capacity)
}

/// Like [`chart`], for a test of two minutes or more.
pub fn chart_for_long() -> Turn {
    with_chart(Needs::CapacityForLong)
}

/// The chart, while no other test runs.
pub fn chart_alone() -> Turn {
    with_chart(Needs::Everything)
}

/// Like [`chart_alone`], for a test that changes the image.
pub fn chart_last() -> Turn {
    with_chart(Needs::EverythingLast)
}

/// The healthy quickstart, whose StorageClass is `weft`. Tests that do not use it run meanwhile.
pub fn quickstart() -> (Turn, FileSystem) {
    (with_chart(Needs::Quickstart), healthy_quickstart())
}

/// The healthy quickstart, while no other test runs.
pub fn quickstart_alone() -> (Turn, FileSystem) {
    (chart_alone(), healthy_quickstart())
}

/// It is made by the manual's commands. A copy that an earlier run left behind is removed first.
fn healthy_quickstart() -> FileSystem {
    let (file_system, mut exists) = (FileSystem { namespace: QUICKSTART }, lock(&HAS_QUICKSTART));
    if !*exists {
        file_system.destroy();
        QUICKSTART.create();
        let printed = Reader::new(QUICKSTART).follow("install", "examples/quickstart.yaml").unwrap();
        *exists = true;
        assert!(printed.contains("raid5 3+1") && printed.contains("ok       versions"), "{printed}");
        let events = QUICKSTART.events();
        let is_false_alarm = |line: &str| ["TooManyFailures", "RolloutStalled"].iter().any(|it| line.starts_with(it));
        assert!(!events.iter().any(|(_, line)| is_false_alarm(line)), "{events:#?}");
    }
    file_system.await_settled(SOON);
    file_system
}

pub fn await_no_operator() {
    eventually(SOON, "the operator's pods are gone", || require(SYSTEM.list("pods").is_empty(), "pods remain"));
}

pub fn stop_operator() {
    SYSTEM.kubectl(&["scale", "deployment/weft-operator", "--replicas=0"]);
    await_no_operator();
}

/// Does nothing if it runs already.
pub fn start_operator() {
    drop(SYSTEM.attempt(&["scale", "deployment/weft-operator", "--current-replicas=0", "--replicas=2"], b""));
}
