//! Whom servers refuse, and how clients get on when one does.

use std::process::Command;

use tonic::transport::Channel;
use weft_client::{Code, Failure};
use weft_core::pki::{self, Role, TlsMaterial};
use weft_core::proto::admin_client::AdminClient;
use weft_core::proto::data_client::DataClient;
use weft_core::proto::{Empty, PingRequest, SweepRequest};
use weft_core::protocol::VERSION;

use crate::support::*;

/// Leaves a server 64 connections, of which holders get 48.
const FEW_FILES: usize = 192;

fn restart_with_limit(cluster: &Cluster, server: &str, limit: &str) {
    cluster.dev("kill", server);
    let mut start = Command::new("sh");
    start.args(["-c", &format!("ulimit {limit} && exec ./weft dev start {server}")]).current_dir(cluster.path(""));
    output_of(start.env_remove("WEFT_CONFIG").env_remove("WEFT_DEV_DIR"));
}

/// Whether the server answers on this connection, with a refusal or otherwise.
fn is_served(cluster: &Cluster, channel: &Channel) -> bool {
    let ping = cluster.block_on(DataClient::new(channel.clone()).ping(PingRequest::default()));
    ping.err().is_none_or(|status| !status.details().is_empty() || status.code() == tonic::Code::Unimplemented)
}

/// Connects until the server refuses.
fn fill(cluster: &Cluster, material: &TlsMaterial, server: &Server, role: Role) -> Vec<Channel> {
    let connect = || cluster.channel(material, &server.address, role, Some(VERSION)).ok();
    let served = std::iter::from_fn(connect).take_while(|channel| is_served(cluster, channel));
    Vec::from_iter(served.take(FEW_FILES))
}

fn stranger(cluster: &Cluster) -> TlsMaterial {
    pki::new_holder(&cluster.material(Role::Admin).ca).unwrap().0
}

#[test]
fn a_client_that_states_no_version_is_told_to_upgrade_and_such_a_server_is_admitted() {
    let cluster = Cluster::start(Spec::mirror());
    let (leader, holder) = (cluster.leader(), cluster.credential("key", &["default"]).tls.read().unwrap());
    let identify = |material: &TlsMaterial, version| {
        let channel = cluster.channel(material, &leader.address, Role::Meta, version).unwrap();
        cluster.block_on(AdminClient::new(channel).identify(Empty {})).map(drop).map_err(Failure::from)
    };
    for client in [cluster.material(Role::Admin), cluster.material(Role::Gateway), holder] {
        let refusal = identify(&client, None).unwrap_err();
        assert_eq!(refusal.code(), Code::Denied);
        assert_mentions(&refusal.message, &["too old", "upgrade the client"]);
        assert_eq!(identify(&client, Some(VERSION)), Ok(()));
    }
    for server in [Role::Meta, Role::Data].map(|role| cluster.material(role)) {
        assert_eq!(identify(&server, None), Ok(()));
        assert_mentions(&identify(&server, Some(VERSION + 2)).unwrap_err().message, &["too new"]);
    }
}

#[test]
fn a_server_raises_its_limit_on_open_files_and_keeps_below_it() {
    let cluster = Cluster::start(Spec::mirror());
    let process = |file: &str| format!("/proc/{}/{file}", cluster.pid("shared-meta-0"));
    restart_with_limit(&cluster, "shared-meta-0", &format!("-Sn {FEW_FILES}"));
    cluster.settle();
    let limits = std::fs::read_to_string(process("limits")).unwrap();
    let line = limits.lines().find_map(|line| line.strip_prefix("Max open files")).unwrap();
    let numbers = Vec::from_iter(line.split_whitespace().map_while(|word| word.parse::<u64>().ok()));
    assert_eq!(numbers[0], numbers[1].min(1 << 20));

    restart_with_limit(&cluster, "shared-meta-0", &format!("-n {FEW_FILES}"));
    let leader = cluster.settle().server("shared-meta-0").clone();
    let _tenants = fill(&cluster, &stranger(&cluster), &leader, Role::Meta);
    Ledger::store(&cluster, "/file", 1, MIB).verify(&cluster);
    let _clients = fill(&cluster, &cluster.material(Role::Admin), &leader, Role::Meta);
    let servers = fill(&cluster, &cluster.material(Role::Data), &leader, Role::Meta);
    assert!(!servers.is_empty(), "clients have left no connection for the servers");
    assert!(std::fs::read_dir(process("fd")).unwrap().count() < FEW_FILES * 3 / 4);
}

#[test]
fn a_writer_goes_around_a_server_that_answers_and_keeps_refusing() {
    let cluster = Cluster::start(Spec { width: 2, ..Spec::new("raid1", 3) });
    cluster.put("/first", &content(0, 100 * KIB));
    let server = cluster.status().with_role("active").into_iter().find(|it| !cluster.slot_files(&it.name).is_empty());
    let server = server.unwrap();
    // The open group stays in use, and this one of its slots takes no more writes.
    let slot = cluster.slot_files(&server.name)[0].file_name().unwrap().to_str().unwrap().parse().unwrap();
    let channel = cluster.channel(&cluster.material(Role::Meta), &server.address, Role::Data, Some(VERSION)).unwrap();
    let seal = SweepRequest { server: server.number(), slot, sealed: true, ..SweepRequest::default() };
    cluster.block_on(DataClient::new(channel).sweep(seal)).unwrap();

    let bytes = content(1, 100 * KIB);
    cluster.put("/second", &bytes);
    cluster.assert_holds("/second", &bytes);
}

#[test]
fn status_names_a_data_server_that_refuses_clients_and_they_go_around_it() {
    const SERVER: &str = "main-data-1";
    let cluster = Cluster::start(Spec { spares: 1, ..Spec::new("raid5", 3) });
    cluster.credential("key", &["default"]);
    let (old, new) = (content(0, MIB), content(1, MIB));
    cluster.put("/old", &old);
    restart_with_limit(&cluster, SERVER, &format!("-n {FEW_FILES}"));
    let (server, mut tenants) = (cluster.settle().server(SERVER).clone(), Vec::new());
    // The leader's own checks come and go, and may leave a place free.
    let status = wait_for("a refusal to show", || {
        tenants.extend(fill(&cluster, &stranger(&cluster), &server, Role::Data));
        Some(cluster.status()).filter(|status| status.note("RefusesClients").is_some())
    });
    assert!(status.health == "degraded" && status.server(SERVER).up, "{status:#?}");
    assert_mentions(status.note("RefusesClients").unwrap(), &[SERVER]);

    cluster.expect(0, &["put", "--config=key", "-", "/new"], &new);
    for (path, bytes) in [("/old", old), ("/new", new)] {
        assert!(cluster.expect(0, &["cat", "--config=key", path], b"").stdout == bytes);
    }
    drop(tenants);
    assert_eq!(cluster.settle().notes, [] as [serde_json::Value; 0]);
}
