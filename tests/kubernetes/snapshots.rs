//! Claims that start from a snapshot, from another claim, or from a backup. The test plays the snapshot controller.

use serde_json::{Value, json};

use crate::support::*;

const GROUP: &str = "snapshot.storage.k8s.io";

/// Stand-ins without a schema, unless the cluster has the real ones.
fn define_snapshots(namespace: Namespace) {
    for (kind, scope) in [("VolumeSnapshot", "Namespaced"), ("VolumeSnapshotContent", "Cluster")] {
        let plural = format!("{}s", kind.to_lowercase());
        let schema = json!({"openAPIV3Schema": {"type": "object", "x-kubernetes-preserve-unknown-fields": true}});
        let version =
            json!({"name": "v1", "served": true, "storage": true, "schema": schema, "subresources": {"status": {}}});
        let (name, approval) =
            (format!("{plural}.{GROUP}"), json!({"api-approved.kubernetes.io": "unapproved, for tests"}));
        let definition = json!({
            "apiVersion": "apiextensions.k8s.io/v1",
            "kind": "CustomResourceDefinition",
            "metadata": {"name": name, "annotations": approval},
            "spec": {"group": GROUP, "scope": scope, "names": {"kind": kind, "plural": plural}, "versions": [version]},
        });
        if namespace.find(&format!("crd/{name}")).is_err() {
            namespace.apply(&definition).unwrap();
        }
        namespace.kubectl(&["wait", "--for=condition=Established", &format!("crd/{name}")]);
    }
}

fn add_claim(namespace: Namespace, class: Namespace, name: &str, change: impl FnOnce(&mut Value)) {
    let mut claim = documents(include_str!("../../examples/claim.yaml")).remove(0);
    (claim["metadata"]["name"], claim["spec"]["storageClassName"]) = (name.into(), class.0.into());
    change(&mut claim);
    namespace.apply(&claim).unwrap();
}

fn volume_of(namespace: Namespace, claim: &str) -> String {
    eventually(SOON, "the claim is bound", || {
        let claim = namespace.find(&format!("pvc/{claim}"))?;
        require(claim["status"]["phase"] == "Bound", format!("{:?}", namespace.events()))
            .map(|()| text(&claim["spec"]["volumeName"]))
    })
}

fn await_event(namespace: Namespace, words: &str) {
    eventually(SOON, words, || {
        require(format!("{:?}", namespace.events()).contains(words), format!("{:?}", namespace.events()))
    });
}

#[test]
#[ignore = "needs a cluster: make test-kubernetes"]
fn claims_start_from_a_snapshot_or_a_claim_and_a_snapshot_keeps_its_volume() {
    let (_turn, class) = (chart(), Namespace("weft-test-snapshots"));
    let file_system = FileSystem::small(class);
    let weft = |arguments: &str| file_system.shell("shared-meta-0", &format!("weft {arguments}"));
    define_snapshots(class);
    let application = Application::new(&file_system);
    let (namespace, volume) = (application.namespace, application.volume());
    application.start_idle("user");
    application.shell("user", "echo old >/data/file").unwrap();

    let snapshot = |name: &str| {
        let mut snapshot = manual_yaml("snapshots", "VolumeSnapshotClass").remove(1);
        snapshot["metadata"]["name"] = name.into();
        snapshot
    };
    namespace.apply_all(&[snapshot("own"), snapshot("forged")]).unwrap();
    let uid = namespace.get("volumesnapshot/own")["metadata"]["uid"].take();
    let reference = json!({"namespace": namespace.0, "name": "own", "uid": uid});
    let spec = json!({"driver": "csi.weftfs.io", "deletionPolicy": "Delete", "source": {"volumeHandle": volume}, "volumeSnapshotRef": reference});
    let (mut content, stored) = (object("VolumeSnapshotContent", "weft-test", spec), "volumesnapshotcontent/weft-test");
    content["apiVersion"] = format!("{GROUP}/v1").into();
    content["metadata"]["finalizers"] =
        json!(["snapshot.storage.kubernetes.io/volumesnapshotcontent-bound-protection"]);
    namespace.apply(&content).unwrap();
    let bound = json!({"status": {"boundVolumeSnapshotContentName": "weft-test"}}).to_string();
    for name in ["volumesnapshot/own", "volumesnapshot/forged"] {
        namespace.kubectl(&["patch", name, "--subresource=status", "--type=merge", "--patch", &bound]);
    }
    let status = eventually(SOON, "the snapshot is ready", || {
        let status = namespace.find(stored)?["status"].take();
        require(status["readyToUse"] == true, &status).map(|()| status)
    });
    assert_eq!(
        (text(&status["snapshotHandle"]), &status["restoreSize"]),
        (format!("{volume}@snapshot-{}", text(&uid)), &json!(4))
    );
    assert_eq!(application.shell("user", "echo new >/data/file; cat /data/.snapshots/*/file").unwrap(), "old\n");

    let from_snapshot = |name: &str| {
        let mut source = manual_yaml("snapshots", "dataSource").remove(0)["dataSource"].take();
        source["name"] = name.into();
        source
    };
    let from_claim = json!({"kind": "PersistentVolumeClaim", "name": "files"});
    for (name, source) in
        [("restored", from_snapshot("own")), ("cloned", from_claim), ("forged", from_snapshot("forged"))]
    {
        add_claim(namespace, class, name, |claim| claim["spec"]["dataSource"] = source);
    }
    let [restored, cloned] = ["restored", "cloned"].map(|claim| volume_of(namespace, claim));
    assert_eq!([&restored, &cloned].map(|volume| weft(&format!("cat --volume {volume} /file"))), ["old\n", "new\n"]);
    await_event(namespace, "is not a snapshot of Weft's that is ready");

    namespace.kubectl(&["annotate", "pvc/cloned", "weftfs.io/snapshots=weekly=1"]);
    file_system.change_spec("storagepool/main", json!({"storageClass": {"snapshots": {"daily": 1}}})).unwrap();
    eventually(SOON, "each claim has its schedule", || {
        let listed = weft("snapshot list");
        require(listed.contains(&format!("{cloned}@weekly")) && listed.contains(&format!("{restored}@daily")), listed)
    });

    namespace.kubectl(&["delete", "pod/user", "pvc/files"]);
    add_claim(namespace, class, "late", |claim| claim["spec"]["dataSource"] = from_snapshot("own"));
    let late = volume_of(namespace, "late");
    eventually(SOON, "the released volume names its snapshot", || {
        let annotations = namespace.find(&format!("pv/{volume}"))?["metadata"]["annotations"].take();
        require(annotations["weftfs.io/held-by-snapshot"] == status["snapshotHandle"], &annotations)
    });
    namespace.kubectl(&["annotate", stored, "snapshot.storage.kubernetes.io/volumesnapshot-being-deleted=yes"]);
    namespace.remove(&[stored, "volumesnapshot/own", "volumesnapshot/forged"]);
    namespace.await_gone(&[stored, &format!("pv/{volume}")]);
    assert_eq!(weft(&format!("cat --volume {late} /file")), "old\n");
    assert!(!weft("volume list").contains(&volume));
    drop(application);
    file_system.destroy();
}

#[test]
#[ignore = "needs a cluster: make test-kubernetes"]
fn a_claim_of_a_destroyed_file_system_is_restored_from_the_bucket() {
    let (_turn, site, namespace) = (chart(), Namespace("weft-test-bucket"), Namespace("weft-test-backups"));
    let mut manifests = FileSystem::small_manifests(site);
    manifests[0]["spec"]["s3"] = json!({"replicas": 1});
    let bucket = FileSystem::start(site, &manifests);
    bucket.await_settled(SOON);
    let config = documents(&bucket.shell("shared-meta-0", "weft volume create bucket; weft volume credentials bucket"))
        .remove(0);
    let [access_key, secret_key] = ["accessKeyId", "secretAccessKey"].map(|field| text(&config["s3"][field]));
    let reader =
        Reader::new(namespace).with_variable("access_key", &access_key).with_variable("secret_key", &secret_key);
    reader.follow("backups", "openssl rand").unwrap();
    let endpoint =
        format!("https://shared-s3.{}.svc:{}", site.0, site.get("service/shared-s3")["spec"]["ports"][0]["port"]);
    // Each call destroys the file system of the one before, with its Secret.
    let start_with_backups = || {
        let file_system = FileSystem::start(namespace, &FileSystem::small_manifests(namespace));
        reader.follow("backups", "create secret").unwrap();
        namespace.patch("secret/backup", json!({"stringData": {"WEFT_BACKUP_CA": config["tls"]["ca"]}})).unwrap();
        let mut spec = manual_yaml("backups", "secretName").remove(0);
        for (field, value) in [("endpoint", endpoint.as_str()), ("bucket", "bucket"), ("interval", "5s")] {
            spec["backup"][field] = value.into();
        }
        file_system.change_spec("filesystem/shared", spec).unwrap();
        file_system
    };
    let variables = format!(
        "AWS_ACCESS_KEY_ID='{access_key}' AWS_SECRET_ACCESS_KEY='{secret_key}' WEFT_BACKUP_KEY={} WEFT_BACKUP_CA='{}'",
        reader.read("backup.key").trim(),
        text(&config["tls"]["ca"])
    );

    let file_system = start_with_backups();
    let application = Application::new(&file_system);
    let (team, volume) = (application.namespace, application.volume());
    let digest = file_system.shell("shared-meta-0", &format!("head -c 3000000 /dev/urandom | weft put --volume {volume} - /file; weft cat --volume {volume} /file | md5sum"));
    let backup = eventually(SOON, "the file is backed up", || {
        let list = format!("{variables} weft offsite list {volume} --endpoint {endpoint} --bucket bucket -o json");
        let listed = documents(&bucket.shell("shared-meta-0", &list)).remove(0);
        let whole = items(&listed).last().filter(|it| it["usedBytes"] == 3_000_000);
        whole
            .map(|it| format!("{volume}@{}", text(&it["name"])))
            .ok_or_else(|| format!("{listed} {:?}", namespace.events()))
    });
    drop(application);

    let file_system = start_with_backups();
    let mut annotations = manual_yaml("backups", "restore-from").remove(0)["metadata"]["annotations"].take();
    annotations.as_object_mut().unwrap().values_mut().for_each(|name| *name = backup.as_str().into());
    for place in [team, namespace] {
        add_claim(place, namespace, "files", |claim| claim["metadata"]["annotations"] = annotations.clone());
    }
    let application = Application { namespace: team };
    application.volume();
    application.start_idle("user");
    assert_eq!(application.shell("user", "md5sum </data/file"), Ok(digest));
    await_event(namespace, "not the backup of a claim in this namespace");
    drop(application);
    file_system.destroy();
    bucket.destroy();
}
