use serde_json::{Value, json};

use crate::support::{
    Application, Driver, FileSystem, Namespace, Reader, SOON, Undo, chart, condition, eventually, object, require,
};

const NAMESPACE: Namespace = Namespace("weft-test-growth");
const CLASS: &str = "weft-test-growth";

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

    file_system.change_spec("storagepool/second", json!({"storage": {"size": "2Gi"}})).unwrap();
    eventually(SOON, "the claims are expanded, or the status says why not", || {
        let size = NAMESPACE.find("pvc/data-second-data-1")?["spec"]["resources"]["requests"]["storage"].take();
        let seen = condition(&file_system.object("storagepool/second"), "UpToDate");
        require(size == "2Gi" || seen.contains("cannot be expanded"), seen)
    });

    let id = || file_system.object("filesystem/shared")["status"]["fileSystemId"].clone();
    let before = (id(), NAMESPACE.metadata("pvc", "uid"));
    driver.delete_all(NAMESPACE);
    file_system.await_deletion();
    driver.apply(NAMESPACE, &grown).unwrap();
    file_system.await_settled(SOON);
    file_system.verify("shared-meta-2", &sample);
    assert_eq!((id(), NAMESPACE.metadata("pvc", "uid")), before);

    restore_by_the_runbook(&file_system);
    file_system.verify("shared-meta-2", &sample);
    assert_eq!(id(), before.0);
}

/// Under a pod, whose claim grows after the backup.
fn restore_by_the_runbook(file_system: &FileSystem) {
    file_system.change_spec("storagepool/main", json!({"storageClass": {"name": CLASS}})).unwrap();
    let application = Application::of_class(CLASS);
    application.start_idle("user");
    let digest = application.shell("user", "head -c 300000 /dev/urandom >/data/file; md5sum </data/file").unwrap();

    // Each way to a backup overwrites the one before.
    let reader = Reader::new(NAMESPACE);
    reader.follow("operations", "shared-meta-0 -- weft backup").unwrap();
    file_system.shell("main-data-0", "test -s /var/lib/weft/server/backups/latest");
    assert!(reader.follow("operations", "backups/latest").unwrap().contains("latest"));
    reader.follow("operations", "--member").unwrap();
    application.expand_to(2, "user");

    let members = ["shared-meta-0", "shared-meta-1", "shared-meta-2"];
    let disks = members.map(|member| file_system.disk_of(member).unwrap());
    reader.follow("operations", "members=").unwrap();
    members.iter().zip(&disks).for_each(|(member, disk)| file_system.await_new_disk(SOON, member, disk));
    eventually(SOON, "the backup is restored", || reader.follow("operations", "weft restore -"));
    eventually(SOON, "all data is found", || NAMESPACE.attempt(&["exec", "main-data-0", "--", "weft", "fsck"], b""));
    application.await_size(2, "user");
    file_system.shell("main-data-0", "weft restore --accept");
    file_system.await_settled(SOON);
    assert_eq!(application.shell("user", "echo more >/data/new; md5sum </data/file"), Ok(digest));

    let volume = application.volume();
    drop(application);
    eventually(SOON, "the restored volume goes with its claim", || {
        require(NAMESPACE.list("pv").iter().all(|it| it["metadata"]["name"] != *volume), "it is there")
    });
}
