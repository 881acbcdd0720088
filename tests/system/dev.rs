//! `weft dev` starts, updates and stops exactly its own processes.

use std::net::TcpListener;
use std::os::unix::fs::PermissionsExt;
use std::process::{Command, Stdio};

use crate::support::*;

fn pids(cluster: &Cluster) -> Vec<i32> {
    cluster.status().servers.iter().map(|server| cluster.pid(&server.name)).collect()
}

#[test]
fn a_bad_manifest_is_refused_by_field_and_starts_nothing() {
    let (sandbox, good) = (Sandbox::new(), Spec::new("raid5", 4));
    let cases: [(String, &[&str]); 10] = [
        (Spec::new("raid6", 3).yaml(), &["spec.servers", "at least 4"]),
        (Spec { width: 5, ..good }.yaml(), &["spec.stripeWidth", "raise servers"]),
        (Spec { metadata_servers: 2, ..good }.yaml(), &["spec.metadataServers.replicas", "1, 3 or 5"]),
        (Spec { size: "10GB", ..good }.yaml(), &["spec.storage.size"]),
        (good.yaml().replace("hotSpares", "hotSpare"), &["spec.hotSpare", "hotSpares"]),
        (good.yaml().replace("fileSystem: shared", "fileSystem: other"), &["spec.fileSystem", "other"]),
        (good.yaml().replace("defaultPool: main", "defaultPool: other"), &["spec.defaultPool", "other"]),
        (
            format!("{}---\n{}", good.yaml(), good.yaml().replace("shared", "b").replace("main", "c")),
            &["one FileSystem"],
        ),
        ("kind: [".to_owned(), &["not valid YAML"]),
        (String::new(), &["no FileSystem"]),
    ];
    for (manifest, words) in cases {
        sandbox.write("bad.yaml", manifest);
        let message = sandbox.fails(exit::USAGE, &["dev", "up", "-f", "bad.yaml"]);
        assert_mentions(&message, &[words, &["bad.yaml"]].concat());
        assert!(!sandbox.path(".weft").exists());
    }
}

#[test]
fn a_forbidden_update_harms_nothing_and_an_allowed_one_applies() {
    let spec = Spec { width: 3, ..Spec::new("raid5", 4) };
    let mut cluster = Cluster::start(spec);
    let (ledger, before) = (Ledger::store(&cluster, "/file", 3, MIB), pids(&cluster));
    let forbidden = [
        (Spec { servers: 2, ..spec }.yaml(), "spec.servers"),
        (Spec { raid: "raid1", ..spec }.yaml(), "spec.raid"),
        (Spec { size: "1Gi", ..spec }.yaml(), "spec.storage.size"),
        (spec.yaml().replace("main", "renamed"), "StoragePool main"),
        (spec.yaml().replace("shared", "renamed"), "FileSystem shared"),
    ];
    for (manifest, words) in forbidden {
        cluster.write("update.yaml", manifest);
        assert_mentions(&cluster.fails(exit::USAGE, &["dev", "up", "-f", "update.yaml"]), &[words]);
    }
    cluster.ok(&["dev", "up"]);
    assert_eq!(pids(&cluster), before);

    let mut load = Load::start(&cluster);
    cluster.update(Spec { servers: 5, spares: 1, metadata_servers: 3, ..spec });
    assert!(cluster.is_settled(&cluster.status()));
    assert!(before.iter().all(|pid| pids(&cluster).contains(pid)), "growing restarts nothing");
    cluster.update(Spec { size: "5Gi", ..cluster.spec });
    assert_mentions(&cluster.ok(&["status"]), &["5.00 GiB"]);
    load.advance();
    cluster.dev("kill", "shared-meta-0");
    ledger.and(load.finish()).verify(&cluster);
}

#[test]
fn manifests_are_read_as_people_save_them_and_may_have_several_pools() {
    let spec = Spec { size: "0.5Gi", metadata_size: "2e9", ..Spec::mirror() };
    let yaml = spec.yaml();
    let second_pool = yaml.split("---").nth(1).unwrap().replace("main", "second");
    let other_kind = "apiVersion: v1\nkind: Namespace\nmetadata: {name: weft}";
    let text =
        format!("\u{feff}# café\n---\n---\n{other_kind}\n---\n{yaml}---{second_pool}---\n").replace('\n', "\r\n");
    let cluster = Cluster::start_from(spec, Vec::from_iter(text.encode_utf16().flat_map(u16::to_le_bytes)));
    let pools = || Vec::from_iter(cluster.status().pools.into_iter().map(|pool| (pool.name, pool.live_bytes)));

    let first = Ledger::store(&cluster, "/first", 1, MIB);
    assert_eq!(pools(), [("main".into(), MIB as u64), ("second".into(), 0)]);
    cluster.expect(0, &["dev", "up", "-f", "-"], text.replace("defaultPool: main", "defaultPool: second").as_bytes());
    first.and(Ledger::store(&cluster, "/second", 2, MIB)).verify(&cluster);
    assert_eq!(pools(), [("main".into(), MIB as u64), ("second".into(), 2 * MIB as u64)]);
}

#[test]
fn concurrent_ups_start_each_server_once_with_private_keys() {
    let sandbox = Sandbox::new();
    sandbox.write("mirror.yaml", Spec::mirror().yaml());
    for up in [(); 3].map(|()| sandbox.spawn(&["dev", "up", "-f", "mirror.yaml"])) {
        let output = up.wait_with_output().unwrap();
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        assert_mentions(&String::from_utf8_lossy(&output.stdout), &["export WEFT_CONFIG=", ".weft/client.yaml"]);
    }
    let log = String::from_utf8(sandbox.read(".weft/logs/main-data-0.log")).unwrap();
    assert_eq!(log.matches("data server started").count(), 1, "{log}");
    for key in ["ca", "meta", "data", "admin"] {
        let mode = sandbox.path(format!(".weft/state/tls/{key}.key")).metadata().unwrap().permissions().mode();
        assert_eq!(mode & 0o777, 0o600, "{key}.key");
    }
}

#[test]
fn ports_are_kept_unless_they_were_taken() {
    let cluster = Cluster::start(Spec { metadata_servers: 3, ..Spec::mirror() });
    let (ledger, before) = (Ledger::store(&cluster, "/file", 2, MIB), cluster.status());
    let take = |name: &str| TcpListener::bind(&before.server(name).address).unwrap();
    cluster.ok(&["dev", "down"]);
    let _taken = ["shared-meta-0", "shared-meta-1", "main-data-0"].map(take);
    cluster.ok(&["dev", "up"]);
    assert_ne!(cluster.status().server("main-data-0").address, before.server("main-data-0").address);
    assert_eq!(cluster.config().metadata_servers[2].address, before.server("shared-meta-2").address);

    // The servers that are running must learn the new address too.
    cluster.dev("kill", "shared-meta-2");
    let _taken_later = take("shared-meta-2");
    cluster.dev("start", "shared-meta-2");
    assert_eq!(cluster.settle().ids(), before.ids());
    ledger.verify(&cluster);
}

#[test]
fn only_its_own_processes_are_signalled_and_servers_outlive_the_planner() {
    let cluster = Cluster::start(Spec { spares: 1, ..Spec::mirror() });
    cluster.dev("kill", "planner");
    cluster.dev("kill", "main-data-0");
    let mut bystander = Command::new("cat").stdin(Stdio::piped()).spawn().unwrap();
    let recycle_pid = || cluster.write(".weft/main-data-0.pid", format!("{}\n", bystander.id()));
    recycle_pid();
    assert_mentions(&cluster.fails(exit::FAILED, &["dev", "freeze", "main-data-0"]), &["not running"]);
    cluster.dev("kill", "main-data-0");

    cluster.dev("start", "planner");
    Ledger::store(&cluster, "/file", 2, MIB).verify(&cluster);
    assert!(!cluster.status().server("main-data-0").up, "a killed server stays down");

    recycle_pid();
    cluster.dev("freeze", "main-data-1");
    let stopped: serde_json::Value = cluster.json(&["dev", "down"]);
    assert_eq!(stopped["stopped"], serde_json::json!(["planner", "main-data-1", "main-data-2", "shared-meta-0"]));
    assert!(bystander.wait().unwrap().success(), "the bystander ends only with its input");
}

#[test]
fn up_says_why_a_server_cannot_start() {
    let cluster = Cluster::start(Spec::mirror());
    cluster.ok(&["dev", "down"]);
    let identity = String::from_utf8(cluster.read(".weft/main-data-1/identity")).unwrap();
    cluster.write(".weft/main-data-1/identity", identity.replace("format 1", "format 99"));
    let message = cluster.fails(exit::FAILED, &["dev", "up"]);
    assert_mentions(&message, &["main-data-1 has stopped", "logs/main-data-1.log", "format 99"]);
}

#[test]
fn deleting_the_directory_leaves_no_process_behind() {
    let cluster = Cluster::start(Spec::mirror());
    let pids = [pids(&cluster), vec![cluster.pid("planner")]].concat();
    assert!(pids.iter().copied().all(is_running));
    wait_until("the directory to be gone", || std::fs::remove_dir_all(cluster.path(".weft")).is_ok());
    wait_until("the processes to end", || !pids.iter().copied().any(is_running));
}
