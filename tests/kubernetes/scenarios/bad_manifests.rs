use serde_json::{Value, json};

use crate::support::{Driver, FileSystem, SOON, Undo, name_of, object, quickstart};

fn pool(name: &str, changes: Value) -> Value {
    let mut spec = json!({"fileSystem": "shared", "raid": "raid5", "servers": 3, "storage": {"size": "1Gi"}});
    spec.as_object_mut().unwrap().extend(changes.as_object().unwrap().clone());
    object("StoragePool", name, spec)
}

/// The API server's refusal, or where it stored the object, the operator's.
fn refusal(file_system: &FileSystem, written: Result<(), String>, object: &str) -> String {
    written.err().unwrap_or_else(|| file_system.await_condition(object, "Ready", "False"))
}

pub fn bad_manifests_are_refused_with_the_field_and_the_fix(driver: &'static dyn Driver) {
    let (_turn, file_system) = quickstart(driver);
    assert_each_is_refused(&file_system);
    file_system.await_settled(SOON);
}

pub fn assert_each_is_refused(file_system: &FileSystem) {
    let FileSystem { driver, namespace } = *file_system;
    let before = namespace.metadata("statefulsets,pods", "uid");
    let even = json!({"metadataServers": {"replicas": 2, "storage": {"size": "1Gi"}}});
    let cases = [
        // First, to show that an object which cannot be decoded does not hide those after it.
        (pool("huge", json!({"storage": {"size": "999Ei"}})), "spec.storage.size", "below 8Ei"),
        (pool("few", json!({"raid": "raid6"})), "spec.servers", "raise servers"),
        (pool("wide", json!({"stripeWidth": 4})), "spec.stripeWidth", "lower stripeWidth"),
        (pool("misspelt", json!({"hotSpare": 1})), "spec.hotSpare", "did you mean hotSpares?"),
        (pool("orphan", json!({"fileSystem": "absent"})), "spec.fileSystem", "create it"),
        (pool("dotted.name", json!({})), "metadata.name", "letters, digits and hyphens"),
        (object("FileSystem", "even", even), "spec.metadataServers.replicas", "1, 3 or 5"),
    ];
    let _cleanup = Undo(|| cases.iter().for_each(|(manifest, ..)| driver.delete(namespace, &name_of(manifest))));
    for (manifest, field, fix) in &cases {
        let name = name_of(manifest);
        let message = refusal(file_system, driver.apply(namespace, std::slice::from_ref(manifest)), &name);
        assert!(message.contains(field) && message.contains(fix), "{name}: {message}");
    }
    assert_eq!(namespace.metadata("statefulsets,pods", "uid"), before);
}

pub fn an_invalid_edit_harms_nothing_that_runs(driver: &'static dyn Driver) {
    let (_turn, file_system) = quickstart(driver);
    let namespace = file_system.namespace;
    let before = namespace.metadata("statefulsets,pods,pvc", "uid");
    let revert = Undo(|| drop(file_system.change_spec("storagepool/main", json!({"raid": "raid5", "hotSpares": 1}))));

    let written = file_system.change_spec("storagepool/main", json!({"raid": "raid6", "hotSpares": 0}));
    let message = refusal(&file_system, written, "storagepool/main");
    assert!(message.contains("spec.raid"), "{message}");
    assert_eq!(namespace.get("statefulset/main-data")["spec"]["replicas"], 5);
    file_system.verify("shared-meta-0", &file_system.store("shared-meta-0", "/during-a-bad-edit", 4));

    drop(revert);
    file_system.await_settled(SOON);
    assert_eq!(namespace.metadata("statefulsets,pods,pvc", "uid"), before);
}
