use serde_json::{Value, json};

use crate::support::*;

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

#[test]
#[ignore = "needs a cluster: make test-kubernetes"]
fn slow_a_file_system_grows_and_its_data_outlives_its_objects() {
    let _turn = chart();
    let file_system = FileSystem::start(NAMESPACE, &manifests(1, &[("main", 2)]));
    file_system.await_settled(SOON);
    let sample = file_system.store("shared-meta-0", "/kept", 8);

    let grown = manifests(3, &[("main", 3), ("second", 2)]);
    NAMESPACE.apply_all(&grown).unwrap();
    file_system.await_settled(SOON);
    assert_eq!(file_system.servers("filesystem/shared", "follower").len(), 2);
    assert_eq!(file_system.servers("storagepool/second", "active").len(), 2);
    let mut nodes: Vec<_> =
        file_system.servers("storagepool/main", "active").iter().map(|it| file_system.node_of(it)).collect();
    nodes.sort();
    nodes.dedup();
    assert_eq!(nodes.len(), 3, "the default failure domain gives each server a node");
    file_system.await_condition("filesystem/shared", "UpToDate", "True");

    let id = || file_system.object("filesystem/shared")["status"]["fileSystemId"].clone();
    let before = (id(), NAMESPACE.metadata("pvc", "uid"));
    file_system.delete_objects();
    file_system.await_deletion();
    NAMESPACE.apply_all(&grown).unwrap();
    file_system.await_settled(SOON);
    file_system.verify("shared-meta-2", &sample);
    assert_eq!((id(), NAMESPACE.metadata("pvc", "uid")), before);

    restore_by_the_runbook(&file_system);
    file_system.verify("shared-meta-2", &sample);
    assert_eq!(id(), before.0);
    file_system.destroy();
}

/// Under a pod, whose claim grows after the backup.
fn restore_by_the_runbook(file_system: &FileSystem) {
    file_system.change_spec("storagepool/main", json!({"storageClass": {"name": CLASS}})).unwrap();
    let application = Application::new(file_system);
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

    // One member survives this time, and the command runs in its pod.
    let (lost, disks) = (&members[1..], members.map(|member| file_system.disk_of(member).unwrap()));
    NAMESPACE.kubectl(&["delete", "--wait=false", "pvc/data-shared-meta-1", "pvc/data-shared-meta-2"]);
    NAMESPACE.kubectl(&[&["delete", "pods"], lost].concat());
    lost.iter().zip(&disks[1..]).for_each(|(member, disk)| file_system.await_new_disk(SOON, member, disk));
    assert!(reader.follow("operations", "weft recover").unwrap().contains("accepted"));
    file_system.await_settled(SOON);
    assert_eq!(application.shell("user", "cat /data/new").unwrap().trim(), "more");

    let volume = application.volume();
    drop(application);
    eventually(SOON, "the restored volume goes with its claim", || {
        require(NAMESPACE.list("pv").iter().all(|it| it["metadata"]["name"] != *volume), "it is there")
    });
}

#[test]
#[ignore = "needs a cluster: make test-kubernetes"]
fn a_pool_is_up_to_date_only_once_its_disks_have_grown() {
    let (_turn, namespace) = (chart(), Namespace("weft-test-expansion"));
    let class = required_variable("WEFT_TEST_EXPANDING_CLASS", "a StorageClass whose volumes expand online");
    let mut manifests = FileSystem::small_manifests(namespace);
    manifests[1]["spec"]["storage"]["storageClassName"] = class.into();
    let file_system = FileSystem::start(namespace, &manifests);
    file_system.await_settled(SOON);

    file_system.change_spec("storagepool/main", json!({"storage": {"size": "2Gi"}})).unwrap();
    file_system.await_condition("storagepool/main", "UpToDate", "True");
    for server in ["main-data-0", "main-data-1"] {
        assert_eq!(namespace.get(&format!("pvc/data-{server}"))["status"]["capacity"]["storage"], "2Gi");
        let kibibytes: u64 =
            file_system.shell(server, "df -Pk /var/lib/weft | awk 'END {print $2}'").trim().parse().unwrap();
        assert!(kibibytes > 3 << 19, "{server} has {kibibytes} KiB");
    }
    // The default class cannot expand.
    file_system.change_spec("filesystem/shared", json!({"metadataServers": {"storage": {"size": "2Gi"}}})).unwrap();
    file_system.await_condition("filesystem/shared", "UpToDate", "cannot be expanded");
    file_system.destroy();
}
