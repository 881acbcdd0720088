use serde_json::json;

use crate::support::{
    Application, Driver, FileSystem, Namespace, SOON, assert_restricted, attempt, chart, eventually, object, require,
};

const NAMESPACE: Namespace = Namespace("weft-test-teardown");
const CLASS: &str = "weft-test-teardown";

pub fn data_and_claims_hold_a_deletion_until_they_are_gone(driver: &'static dyn Driver) {
    let _turn = chart();
    driver.start_operator();
    let file_system = FileSystem { driver, namespace: NAMESPACE };
    file_system.destroy();
    NAMESPACE.create();
    let storage = json!({"size": "1Gi"});
    let pool = |name, class| {
        let spec = json!({"fileSystem": "shared", "raid": "raid1", "servers": 2, "storage": storage, "storageClass": {"name": class}, "deletionPolicy": "Delete"});
        object("StoragePool", name, spec)
    };
    let members = json!({"replicas": 1, "storage": storage});
    let spec =
        json!({"metadataServers": members, "defaultPool": "main", "s3": {"replicas": 1}, "deletionPolicy": "Delete"});
    let foreign =
        NAMESPACE.list("storageclasses").into_iter().find(|class| class["provisioner"] != "csi.weftfs.io").unwrap();
    let objects = [
        object("FileSystem", "shared", spec),
        pool("main", json!(CLASS)),
        pool("second", foreign["metadata"]["name"].clone()),
    ];
    driver.apply(NAMESPACE, &objects).unwrap();
    file_system.await_condition("storagepool/second", "UpToDate", "is not this pool's");
    file_system.change_spec("storagepool/second", json!({"storageClass": null})).unwrap();
    file_system.await_settled(SOON);
    assert!(NAMESPACE.list("storageclasses").contains(&foreign));
    NAMESPACE.list("pods").iter().for_each(assert_restricted);
    eventually(SOON, "the gateway's Service has a pod", || {
        require(NAMESPACE.find("endpoints/shared-s3")?["subsets"][0]["addresses"][0].is_object(), "it has none")
    });

    file_system.shell("shared-meta-0", "head -c 100000 /dev/urandom | weft put --pool second - /file");
    driver.delete(NAMESPACE, "storagepool/second");
    file_system.await_condition("storagepool/second", "Ready", "holds no data");
    file_system.shell("shared-meta-0", "weft cat /file >/dev/null; weft rm /file");
    eventually(SOON, "the empty pool is gone", || require(driver.list(NAMESPACE)?.len() == 2, "it is there"));
    assert!(!file_system.shell("shared-meta-0", "weft status").contains("second"));

    let application = Application::of_class(CLASS);
    application.start_writer();
    let volume = application.volume();
    driver.delete_all(NAMESPACE);
    file_system.await_condition("filesystem/shared", "Ready", &format!("{}/files", application.namespace.0));
    application.advance();
    drop(application);
    file_system.await_deletion();
    eventually(SOON, "the servers' claims, the class and the volume are gone", || {
        require(NAMESPACE.list("pvc").is_empty(), "claims remain")?;
        let left = attempt(
            "kubectl",
            &["get", "--ignore-not-found", &format!("storageclass/{CLASS}"), &format!("pv/{volume}")],
            b"",
        )?;
        require(left.is_empty(), left)
    });
    NAMESPACE.delete();
}
