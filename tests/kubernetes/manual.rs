use serde_json::Value;

use crate::support::*;

#[test]
#[ignore = "needs a cluster: make test-kubernetes"]
fn the_manual_stores_a_tree_and_hands_out_a_credential() {
    let (_turn, file_system) = quickstart_alone();
    let (namespace, reader) = (file_system.namespace, Reader::new(file_system.namespace));
    let _cleanup = Undo(|| {
        let remove = "weft rm -r /docs; weft volume delete team; rm -r /tmp/docs";
        drop(namespace.attempt(&["exec", "shared-meta-0", "--", "sh", "-c", remove], b""));
        drop(namespace.attempt(&["delete", "secret/team"], b""));
    });
    assert!(reader.follow("kubernetes", "kubectl cp").unwrap().contains("healthy"));
    let page = std::fs::read_to_string(repository("docs/cli.md")).unwrap();
    assert!(file_system.shell("main-data-0", "weft cat /docs/cli.md") == page);

    file_system.shell("main-data-0", "weft volume create team; weft mkdir --volume team /inside");
    reader.follow("claims", "create secret generic team").unwrap();
    let encoded = text(&namespace.get("secret/team")["data"]["client.yaml"]);
    let list = format!("echo {encoded} | base64 -d >/tmp/team.yaml; weft --config /tmp/team.yaml ls /");
    assert!(file_system.shell("main-data-0", &list).contains("inside"));
}

#[test]
#[ignore = "needs a cluster: make test-kubernetes"]
fn kubectl_lists_describes_and_scales_the_objects() {
    let (_turn, file_system) = quickstart();
    let namespace = file_system.namespace;
    let table = namespace.kubectl(&["get", "weft"]);
    assert!(["healthy", "3/3", "raid5 3+1", "5/5"].iter().all(|cell| table.contains(cell)), "{table}");
    assert!(
        Reader::new(namespace).follow("kubernetes", "get events").unwrap().contains("Created StatefulSet main-data")
    );
    namespace.kubectl(&["scale", "storagepool/main", "--current-replicas=4", "--replicas=4"]);
}

#[test]
#[ignore = "needs a cluster: make test-kubernetes"]
fn the_manual_gives_a_team_a_claim_and_examines_the_file_system() {
    let (_turn, file_system) = quickstart();
    let application = Application { namespace: Namespace("weft-test-team") };
    application.namespace.create();
    Reader::new(application.namespace).follow("claims", "examples/claim.yaml").unwrap();

    let reader = Reader::new(file_system.namespace);
    let printed = reader.follow("troubleshooting", "kubectl describe").unwrap();
    for words in ["Every stripe has all its shards", "ok       data", "main-data-4"] {
        assert!(printed.contains(words), "{printed}");
    }
    reader.follow("troubleshooting", "--bundle").unwrap();
    let bundle: Value = serde_json::from_str(&reader.read("weft-bundle.json")).unwrap();
    let volume = application.volume();
    assert!(items(&bundle["volumes"]).iter().any(|it| it["name"] == *volume), "{}", bundle["volumes"]);
    assert!(reader.follow("sizing", "metadataBytes").unwrap().trim().parse::<u64>().unwrap() > 0);
}
