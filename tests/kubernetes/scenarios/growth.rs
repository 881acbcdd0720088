use serde_json::{Value, json};

use crate::support::{Driver, FileSystem, Namespace, SOON, Undo, chart, eventually, object, require};

const NAMESPACE: Namespace = Namespace("weft-test-growth");

fn manifests(members: u32, pools: &[(&'static str, u32)]) -> Vec<Value> {
    let storage = json!({"size": "1Gi"});
    let file_system = json!({"metadataServers": {"replicas": members, "storage": storage}, "defaultPool": "main"});
    let pool = |(name, servers): &(&'static str, u32)| {
        object(
            "StoragePool",
            name,
            json!({"fileSystem": "shared", "raid": "raid1", "servers": servers, "storage": storage}),
        )
    };
    pools.iter().map(pool).chain([object("FileSystem", "shared", file_system)]).collect()
}

pub fn a_file_system_grows_and_its_data_outlives_its_objects(driver: &'static dyn Driver) {
    let _turn = chart();
    driver.start_operator();
    let _cleanup = Undo(|| {
        driver.delete_all(NAMESPACE);
        drop(NAMESPACE.attempt(&["delete", "namespace", NAMESPACE.0, "--wait=false"], b""));
    });
    let file_system = FileSystem { driver, namespace: NAMESPACE };
    file_system.destroy();
    NAMESPACE.create();
    driver.apply(NAMESPACE, &manifests(1, &[("main", 2)])).unwrap();
    file_system.await_settled(SOON);
    let sample = file_system.store("shared-meta-0", "/kept", 8);

    let grown = manifests(3, &[("main", 3), ("second", 2)]);
    driver.apply(NAMESPACE, &grown).unwrap();
    file_system.await_settled(SOON);
    assert_eq!(file_system.servers("filesystem/shared", "follower").len(), 2);
    assert_eq!(file_system.servers("storagepool/second", "active").len(), 2);
    let mut nodes: Vec<_> =
        file_system.servers("storagepool/main", "active").iter().map(|it| file_system.node_of(it)).collect();
    nodes.sort();
    nodes.dedup();
    assert_eq!(nodes.len(), 3, "the default failure domain gives each server a node");
    file_system.await_condition("filesystem/shared", "UpToDate", "True");

    file_system.change_spec("storagepool/second", json!({"resources": {"requests": {"cpu": "10m"}}})).unwrap();
    file_system.await_condition("storagepool/second", "UpToDate", "False PodsOutdated");

    let id = || file_system.object("filesystem/shared")["status"]["fileSystemId"].clone();
    let before = (id(), NAMESPACE.metadata("pvc", "uid"));
    driver.delete_all(NAMESPACE);
    eventually(SOON, "the pods are gone", || require(NAMESPACE.list("pods").is_empty(), "pods remain"));
    driver.apply(NAMESPACE, &grown).unwrap();
    file_system.await_settled(SOON);
    file_system.verify("shared-meta-2", &sample);
    assert_eq!((id(), NAMESPACE.metadata("pvc", "uid")), before);
}
