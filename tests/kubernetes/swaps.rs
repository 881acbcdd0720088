use serde_json::json;

use crate::support::*;

const CLIENT: &str = "shared-meta-0";

fn ask_for_replacement(file_system: &FileSystem, server: &str) -> String {
    let disk = file_system.disk_of(server).unwrap();
    Reader::new(file_system.namespace)
        .with_variable("server", server)
        .follow("operations", "weftfs.io/replace")
        .unwrap();
    disk
}

#[test]
#[ignore = "needs a cluster: make test-kubernetes"]
fn an_annotation_replaces_the_first_metadata_server() {
    let (_turn, file_system) = quickstart();
    let id = || file_system.object("filesystem/shared")["status"]["fileSystemId"].clone();
    let (original_id, sample) = (id(), file_system.store(CLIENT, "/before-the-member-left", 4));

    let disk = ask_for_replacement(&file_system, "shared-meta-0");
    file_system.await_new_disk(SOON, "shared-meta-0", &disk);
    file_system.await_settled(SOON);
    file_system.verify(CLIENT, &sample);
    assert_eq!(id(), original_id);
}

#[test]
#[ignore = "needs a cluster: make test-kubernetes"]
fn slow_an_annotated_data_server_is_swapped_although_the_operator_dies() {
    let (_turn, file_system) = quickstart_alone();
    let namespace = file_system.namespace;
    let sample = file_system.store(CLIENT, "/before-the-swap", 96);
    let first_event = file_system.last_event();
    let server = &file_system.servers("storagepool/main", "active")[0];
    let limit_rate = |rate| file_system.change_spec("storagepool/main", json!({"rebuild": {"rateLimit": rate}}));
    let _lift_limit = Undo(|| drop(limit_rate("200Mi")));
    limit_rate("2Mi").unwrap();
    file_system.await_settled(SOON);
    let _restart_operator = Undo(start_operator);

    // The first death comes in the middle of the rebuild.
    let disk = ask_for_replacement(&file_system, server);
    file_system.await_condition("storagepool/main", "Progressing", &format!("Rebuilding {server}"));
    stop_operator();
    assert_eq!(file_system.disk_of(server).as_ref(), Ok(&disk));
    file_system.verify(CLIENT, &file_system.store(CLIENT, "/without-the-operator", 4));
    file_system.verify(CLIENT, &sample);

    // The second comes once the claim is deleted. A finalizer holds the swap there until the operator is gone.
    let claim = format!("pvc/data-{server}");
    let finalizers = |list| namespace.patch(&claim, json!({"metadata": {"finalizers": list}}));
    let release_claim = Undo(|| drop(finalizers(json!(null))));
    let present = namespace.get(&claim)["metadata"]["finalizers"].take();
    finalizers([items(&present), &[json!("weftfs.io/test")]].concat().into()).unwrap();
    limit_rate("200Mi").unwrap();
    start_operator();
    eventually(SOON, "the claim is deleted, and no pod uses it", || {
        let held_by = namespace.find(&claim)?["metadata"]["finalizers"].take();
        require(held_by == json!(["weftfs.io/test"]), held_by)
    });
    stop_operator();
    drop(release_claim);
    start_operator();

    file_system.await_new_disk(SOON, server, &disk);
    file_system.await_settled(SOON);
    assert_eq!(file_system.servers("storagepool/main", "spare"), [server.as_str()]);
    file_system.verify(CLIENT, &sample);
    file_system.await_story(first_event, server, &["Swapped"]);
}
