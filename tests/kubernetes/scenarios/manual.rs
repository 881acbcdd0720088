use crate::support::{Driver, Reader, Undo, quickstart, repository, text};

pub fn the_manual_stores_a_tree_and_hands_out_a_credential(driver: &'static dyn Driver) {
    let (_turn, file_system) = quickstart(driver);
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
    reader.follow("operations", "create secret").unwrap();
    let encoded = text(&namespace.get("secret/team")["data"]["client.yaml"]);
    let list = format!("echo {encoded} | base64 -d >/tmp/team.yaml; weft --config /tmp/team.yaml ls /");
    assert!(file_system.shell("main-data-0", &list).contains("inside"));
}
