use serde_json::json;

use crate::support::*;

const POOL: &str = "storagepool/main";
const CLIENT: &str = "shared-meta-0";

#[test]
#[ignore = "needs a cluster: make test-kubernetes"]
fn a_pool_scales_out_spreads_its_data_and_scales_in() {
    let (_turn, file_system) = quickstart();
    let application = Application::new(&file_system);
    application.start_writer();
    application.shell("writer", "head -c 20000000 /dev/urandom >/data/ballast").unwrap();
    let (sample, first_event) = (file_system.store(CLIENT, "/before-the-scaling", 24), file_system.last_event());
    let restore = Undo(|| drop(file_system.change_spec(POOL, json!({"servers": 4, "rebalance": null}))));
    Reader::new(file_system.namespace).follow("operations", "kubectl scale").unwrap();
    file_system.change_spec(POOL, json!({"rebalance": {"minSize": "1Mi", "threshold": 0.01}})).unwrap();
    file_system.await_story(first_event, "main-data-5", &["Joined"]);
    file_system.await_story(first_event, "main-data", &["Moved"]);
    application.advance();

    drop(restore);
    eventually(AFTER_FAILOVER, "a server and its claim are gone", || {
        require(file_system.namespace.list("pods,pvc").len() == 16, "they are not")
    });
    file_system.await_settled(SOON);
    assert_eq!(file_system.servers(POOL, "active").len(), 4);
    application.advance();
    file_system.verify(CLIENT, &sample);
    file_system.shell(CLIENT, "weft fsck");
}

#[test]
#[ignore = "needs a cluster: make test-kubernetes"]
fn a_rollout_goes_pod_by_pod_and_one_that_fails_can_be_reverted() {
    let (_turn, file_system) = quickstart();
    let (namespace, application) = (file_system.namespace, Application::new(&file_system));
    let _restore =
        Undo(|| drop(file_system.change_spec(POOL, json!({"failover": {"timeout": "30s"}, "hotSpares": 1}))));
    application.start_writer();
    let ready_since = file_system.ready_since();
    let (pods, disks) = (namespace.metadata("pods", "uid"), namespace.metadata("pvc", "uid"));
    let restarted = || namespace.metadata("pods", "uid").iter().filter(|pod| !pods.contains(pod)).count();

    file_system
        .change_spec(POOL, json!({"failover": {"timeout": "30m"}, "pod": {"nodeSelector": {"no": "where"}}}))
        .unwrap();
    file_system.await_condition(POOL, "UpToDate", "False RolloutStalled");
    application.advance();
    assert_eq!(restarted(), 1);

    // A server that is scaled in before it could start leaves no claim behind.
    for spares in [2, 1] {
        file_system.change_spec(POOL, json!({"hotSpares": spares})).unwrap();
        eventually(SOON, "there is a claim for each wanted server", || {
            require(namespace.list("pvc").len() == 7 + spares, "there is not")
        });
    }

    let marked = json!({"annotations": {"rollout": "second"}, "nodeSelector": null});
    file_system.change_spec(POOL, json!({"pod": marked})).unwrap();
    file_system.change_spec("filesystem/shared", json!({"metadataServers": {"pod": marked}})).unwrap();
    eventually(AFTER_FAILOVER, "every pod has the new setting", || {
        let pods = namespace.list("pods");
        let serving = pods.iter().filter(|pod| is_ready(pod) && pod["metadata"]["deletionTimestamp"].is_null()).count();
        assert!(serving >= 7, "only {serving} of 8 servers are ready");
        require(pods.iter().filter(|pod| pod["metadata"]["annotations"]["rollout"] == "second").count() == 8, "not yet")
    });
    file_system.await_settled(SOON);
    let printed = Reader::new(namespace).follow("operations", "condition=UpToDate").unwrap();
    assert!(printed.contains(env!("CARGO_PKG_VERSION")) && printed.contains("ok       versions"), "{printed}");
    application.advance();
    assert_eq!((restarted(), namespace.metadata("pvc", "uid")), (8, disks));
    assert_eq!(file_system.ready_since(), ready_since);
}

#[test]
#[ignore = "needs a cluster: make test-kubernetes"]
fn a_drain_takes_no_more_than_the_data_survives() {
    let (_turn, file_system) = quickstart_alone();
    let namespace = file_system.namespace;
    let set_timeout = |timeout| file_system.change_spec(POOL, json!({"failover": {"timeout": timeout}}));
    set_timeout("30m").unwrap();
    let _restore_timeout = Undo(|| drop(set_timeout("30s")));
    let servers = file_system.servers(POOL, "active");
    let nodes = [0, 1].map(|nth| file_system.node_of(&servers[nth]));
    let uncordon = |node: &String| drop(namespace.attempt(&["uncordon", node], b""));
    let drain = |nth: usize, timeout| {
        let only = format!("--pod-selector=statefulset.kubernetes.io/pod-name={}", servers[nth]);
        namespace.attempt(&["drain", &nodes[nth], &only, "--delete-emptydir-data", "--timeout", timeout], b"")
    };
    let restore_nodes = Undo(|| nodes.iter().for_each(uncordon));

    // Its volume ties the first pod to its node, so it stays away while that is cordoned.
    let ready_since = file_system.ready_since();
    drain(0, "90s").unwrap();
    file_system.await_condition(POOL, "Degraded", "True");
    assert_eq!(file_system.object(POOL)["status"]["health"], "degraded");
    assert!(drain(1, "3s").unwrap_err().contains("disruption budget"));
    uncordon(&nodes[0]);
    drain(1, "90s").unwrap();
    drop(restore_nodes);
    file_system.await_settled(SOON);
    assert_eq!(file_system.ready_since(), ready_since);
    assert!(
        !namespace
            .events()
            .iter()
            .any(|(_, line)| line.contains("Updated") || line.starts_with("Restored: Restored Pod"))
    );
}
