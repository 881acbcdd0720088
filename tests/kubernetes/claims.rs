use std::time::Instant;

use serde_json::json;

use crate::support::*;

#[test]
#[ignore = "needs a cluster: make test-kubernetes"]
fn a_claim_is_shared_expanded_retained_and_deleted() {
    let (_turn, file_system) = quickstart();
    let (application, start) = (Application::new(&file_system), Instant::now());
    let (namespace, volume) = (application.namespace, application.volume());
    println!("bound after {:.1?}", start.elapsed());
    ["one", "other"].into_iter().for_each(|pod| application.start_idle(pod));
    let digest = application.shell("one", "head -c 3000000 /dev/urandom >/part/file; md5sum </part/file").unwrap();
    assert_eq!(application.shell("other", "md5sum </read-only/part/file").as_ref(), Ok(&digest));
    assert!(application.shell("other", "touch /read-only/new").unwrap_err().contains("Read-only"));

    application.await_size(1, "one");
    application.expand_to(2, "one");

    // A PersistentVolume that somebody writes by hand finds the files of a retained one.
    let stored = format!("pv/{volume}");
    namespace.patch(&stored, json!({"spec": {"persistentVolumeReclaimPolicy": "Retain"}})).unwrap();
    let mut spec = namespace.get(&stored)["spec"].take();
    namespace.kubectl(&["delete", "pods,pvc", "--all"]);
    eventually(SOON, "the volume is released", || {
        require(namespace.find(&stored)?["status"]["phase"] == "Released", "it is not")
    });
    namespace.kubectl(&["delete", &stored]);
    spec["claimRef"] = json!({"namespace": namespace.0, "name": "files"});
    namespace
        .apply(&json!({"apiVersion": "v1", "kind": "PersistentVolume", "metadata": {"name": "by-hand"}, "spec": spec}))
        .unwrap();
    let _remove = Undo(|| drop(namespace.attempt(&["delete", "pv/by-hand", "--wait=false"], b"")));
    drop(application);
    let application = Application::new(&file_system);
    assert_eq!(application.volume(), "by-hand");
    application.start_idle("later");
    assert_eq!(application.shell("later", "md5sum </part/file"), Ok(digest));
    drop(application);

    let second = Application::new(&file_system).volume();
    eventually(SOON, "the volume of a deleted claim is gone", || {
        let volumes = file_system.shell("shared-meta-0", "weft volume list");
        assert!(volumes.contains(&volume), "a retained volume was deleted");
        require(!volumes.contains(&second) && namespace.find(&format!("pv/{second}")).is_err(), volumes)
    });
    assert!(file_system.namespace.find(&format!("secret/weft-{second}")).is_err());
}

#[test]
#[ignore = "needs a cluster: make test-kubernetes"]
fn slow_a_mount_outlives_every_pod_of_weft() {
    let (_turn, file_system) = quickstart_alone();
    let application = Application::new(&file_system);
    application.start_writer();
    let node = application.pod("writer")["spec"]["nodeName"].take();
    let pods_here = || Vec::from_iter(NODES.list("pods").into_iter().filter(|pod| pod["spec"]["nodeName"] == node));
    for component in ["csi-node", "mounter"] {
        let name =
            pods_here().iter().map(|pod| text(&pod["metadata"]["name"])).find(|name| name.contains(component)).unwrap();
        NODES.kubectl(&["delete", "pod", &name]);
        eventually(SOON, "the node has both of its pods", || {
            require(pods_here().iter().filter(|pod| is_ready(pod)).count() == 2, "not yet")
        });
        application.advance();
    }

    let _restart_operator = Undo(start_operator);
    stop_operator();
    let addresses = || {
        Vec::from_iter(
            items(&file_system.namespace.get("pods")["items"]).iter().map(|pod| text(&pod["status"]["podIP"])),
        )
    };
    let before = addresses();
    file_system.namespace.kubectl(&["delete", "pods", "--all"]);
    application.advance();
    assert_ne!(addresses(), before);
    start_operator();
    file_system.await_settled(SOON);
    application.advance();
}

#[test]
#[ignore = "needs a cluster: make test-kubernetes"]
fn a_volume_follows_its_pool_its_modes_and_its_claim_whatever_is_deleted_first() {
    let (_turn, namespace) = (chart(), Namespace("weft-test-volumes"));
    let file_system = FileSystem::small(namespace);
    let volumes = || file_system.shell("shared-meta-0", "weft volume list");
    let modes = json!(["ReadOnlyMany", "ReadWriteMany"]);
    let application = Application::with_claim(&file_system, |claim| claim["accessModes"] = modes.clone());
    let volume = application.volume();
    let (stored, secret) = (format!("pv/{volume}"), format!("secret/weft-{volume}"));

    // The second edit stands for a volume that is static, or older than this operator.
    namespace.kubectl(&["delete", &secret]);
    namespace.patch(&stored, json!({"spec": {"accessModes": modes}})).unwrap();
    eventually(SOON, "the writable mode is first", || {
        require(namespace.find(&stored)?["spec"]["accessModes"][0] == "ReadWriteMany", "it is not")
    });
    application.start_idle("user");
    namespace.remove(&[&stored]);
    application.shell("user", "echo written >/data/file").unwrap();
    assert!(volumes().contains(&volume));
    drop(application);
    namespace.await_gone(&[stored, secret]);
    assert!(!volumes().contains(&volume));

    // The claim goes before the operator can have seen the change.
    let application = Application::new(&file_system);
    let volume = application.volume();
    let stored = format!("pv/{volume}");
    file_system.change_spec("storagepool/main", json!({"storageClass": {"reclaimPolicy": "Retain"}})).unwrap();
    drop(application);
    eventually(SOON, "the volume is retained", || {
        let it = namespace.find(&stored)?;
        require(it["status"]["phase"] == "Released" && it["spec"]["persistentVolumeReclaimPolicy"] == "Retain", it)
    });
    assert!(volumes().contains(&volume));
    Reader::new(namespace).with_variable("volume", &volume).follow("operations", "patch pv").unwrap();
    namespace.await_gone(&[stored]);
    assert!(!volumes().contains(&volume));
    file_system.destroy();
}
