use std::{process::Command, time::Instant};

use serde_json::json;

use crate::support::*;

const TREE: &str = "/usr/include";

/// A script that lists every directory, every link with its target and every file with its digest.
fn inventory_of(directory: &str) -> String {
    let links = r#"find . -type l | while read -r link; do echo "$link -> $(readlink "$link")"; done"#;
    format!("cd {directory}; {{ find . -type d; {links}; find . -type f -exec md5sum {{}} +; }} | LC_ALL=C sort")
}

#[test]
#[ignore = "needs a cluster: make test-kubernetes"]
fn slow_a_tree_and_a_gibibyte_outlive_a_data_pod_and_the_leader() {
    let (_turn, file_system) = quickstart_alone();
    let namespace = file_system.namespace;
    // The pods must stay away for longer than the quickstart's timeout, and come back with their own disks.
    let set_timeout = |timeout| file_system.change_spec("storagepool/main", json!({"failover": {"timeout": timeout}}));
    set_timeout("30m").unwrap();
    let _restore_timeout = Undo(|| drop(set_timeout("30s")));
    let client = &file_system.servers("storagepool/main", "spare")[0];
    let disks = namespace.metadata("pvc", "uid");

    let expected = run("sh", &["-ec", &inventory_of(TREE)]);
    assert!(expected.lines().count() > 1000, "this test cannot run: {TREE} has too few files");
    let archive = Command::new("tar").args(["-C", TREE, "-cf", "-", "."]).output().unwrap().stdout;
    namespace.attempt(&["exec", "-i", client, "--", "sh", "-c", "mkdir tree && tar -C tree -xf -"], &archive).unwrap();
    let start = Instant::now();
    file_system.shell(client, "weft put -r tree /include; rm -r tree");
    println!("stored {} entries in {:.1?}", expected.lines().count(), start.elapsed());
    let large = file_system.store(client, "/large", 1024);
    let verify = || {
        let copy = file_system
            .shell(client, &format!("weft get -r /include copy >&2; ({}); rm -r copy", inventory_of("copy")));
        let difference = copy.lines().zip(expected.lines()).find(|(got, wanted)| got != wanted);
        assert!(copy == expected, "the copy differs: {difference:?}");
        file_system.verify(client, &large);
    };

    // With every node cordoned, the deleted pods cannot come back.
    let nodes = namespace.kubectl(&["get", "nodes", "-o", "name"]);
    let on_nodes = |verb| namespace.attempt(&[verb].into_iter().chain(nodes.lines()).collect::<Vec<_>>(), b"");
    let uncordon = Undo(|| drop(on_nodes("uncordon")));
    on_nodes("cordon").unwrap();
    let leader = &file_system.servers("filesystem/shared", "leader")[0];
    let data = &file_system.servers("storagepool/main", "active")[0];
    namespace.kubectl(&["delete", "pod", leader, data]);
    verify();
    for pod in [leader, data] {
        assert_eq!(namespace.get(&format!("pod/{pod}"))["status"]["phase"], "Pending");
    }
    assert_eq!(file_system.status(client)["health"], "degraded");
    file_system.await_condition("storagepool/main", "Degraded", "its pod cannot be scheduled");

    drop(uncordon);
    file_system.await_settled(SOON);
    verify();
    assert_eq!(namespace.metadata("pvc", "uid"), disks, "a short outage replaced a disk");

    file_system.shell(client, "weft rm -r /include; weft rm /large");
    eventually(SOON, "the space comes back", || {
        let status = file_system.status(client);
        let used =
            status["servers"].as_array().unwrap().iter().find(|it| it["name"] == **data).unwrap()["usedBytes"].as_u64();
        require(used.unwrap() < 128 << 20, status)
    });
}
