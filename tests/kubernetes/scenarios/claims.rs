use std::time::Instant;

use serde_json::json;

use crate::support::{Application, Driver, NODES, SOON, Undo, eventually, is_ready, items, quickstart, require, text};

pub fn a_claim_is_shared_expanded_retained_and_deleted(driver: &'static dyn Driver) {
    let (_turn, file_system) = quickstart(driver);
    let (application, start) = (Application::new(driver), Instant::now());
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
    // Before 1.24, a kubelet that still has a volume staged under one name does not stage it under another.
    for [_, plugin, _] in NODES.metadata("pods", "uid").iter().filter(|[_, name, _]| name.contains("csi-node")) {
        eventually(SOON, "the node has unmounted it", || {
            let mounts = NODES.kubectl(&["exec", plugin, "--", "cat", "/proc/mounts"]);
            require(!mounts.contains(&volume), mounts)
        });
    }
    namespace.kubectl(&["delete", &stored]);
    spec["claimRef"] = json!({"namespace": namespace.0, "name": "files"});
    namespace
        .apply(&json!({"apiVersion": "v1", "kind": "PersistentVolume", "metadata": {"name": "by-hand"}, "spec": spec}))
        .unwrap();
    let _remove = Undo(|| drop(namespace.attempt(&["delete", "pv/by-hand", "--wait=false"], b"")));
    drop(application);
    let application = Application::new(driver);
    assert_eq!(application.volume(), "by-hand");
    application.start_idle("later");
    assert_eq!(application.shell("later", "md5sum </part/file"), Ok(digest));
    drop(application);

    let second = Application::new(driver).volume();
    eventually(SOON, "the volume of a deleted claim is gone", || {
        let volumes = file_system.shell("shared-meta-0", "weft volume list");
        assert!(volumes.contains(&volume), "a retained volume was deleted");
        require(!volumes.contains(&second) && namespace.find(&format!("pv/{second}")).is_err(), volumes)
    });
    assert!(file_system.namespace.find(&format!("secret/weft-{second}")).is_err());
}

pub fn a_mount_outlives_every_pod_of_weft(driver: &'static dyn Driver) {
    let (_turn, file_system) = quickstart(driver);
    let application = Application::new(driver);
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

    let _restart_operator = Undo(|| driver.start_operator());
    driver.stop_operator();
    let addresses = || {
        Vec::from_iter(
            items(&file_system.namespace.get("pods")["items"]).iter().map(|pod| text(&pod["status"]["podIP"])),
        )
    };
    let before = addresses();
    // Without force, an old kubelet can take longer to report that a pod has ended than a mount waits.
    file_system.namespace.kubectl(&["delete", "pods", "--all", "--force", "--grace-period=0"]);
    application.advance();
    assert_ne!(addresses(), before);
    driver.start_operator();
    file_system.await_settled(SOON);
    application.advance();
}
