//! Status says how many nodes can be lost, wherever the servers run.

use std::fs::File;
use std::process::{Child, Command, Stdio};

use serde_json::{Value, json};

use crate::support::*;

/// A server that runs on its usual disk with the test's own arguments, until it is dropped.
pub struct Restarted(Child);

impl Restarted {
    pub fn new(cluster: &Cluster, name: &str, configure: impl FnOnce(&mut Command) -> &mut Command) -> Self {
        cluster.dev("kill", name);
        let kind = if name.contains("-data-") { "data-server" } else { "meta-server" };
        let config = format!(".weft/state/servers/{name}.yaml");
        let mut command = cluster.command(&[kind, "--name", name, "--server-config", &config]);
        let log = File::options().append(true).open(cluster.path(format!(".weft/logs/{name}.log"))).unwrap();
        Self(configure(command.env_remove("NODE_NAME").stdout(Stdio::null()).stderr(log)).spawn().unwrap())
    }
}

impl Drop for Restarted {
    fn drop(&mut self) {
        let _ = (self.0.kill(), self.0.wait());
    }
}

#[test]
fn servers_that_share_a_node_survive_fewer_losses_than_their_health_suggests() {
    let cluster = Cluster::start(Spec { metadata_servers: 3, ..Spec::new("raid5", 4) });
    // The health, the file system's figure and the pool's.
    let expect = |wanted: Value| {
        wait_until(&wanted.to_string(), || {
            let status: Value = serde_json::from_slice(&cluster.run(&["status", "-o", "json"], b"").stdout).unwrap();
            json!([status["health"], status["survivableNodeLosses"], status["pools"][0]["survivableNodeLosses"]])
                == wanted
        });
    };
    expect(json!(["healthy", 1, 1]));
    assert_mentions(&cluster.ok(&["status"]), &["Can lose: 1 node", "CAN LOSE"]);
    cluster.dev("kill", "planner");

    // Nothing is stored yet, so only the next write counts.
    let moved =
        Restarted::new(&cluster, "main-data-1", |it| it.args(["--advertise", "127.0.0.1", "--node", "main-data-0"]));
    expect(json!(["healthy", 0, 0]));
    Ledger::store(&cluster, "/file", 1, MIB);
    drop(moved);
    // A write would get 2+1 on three nodes, so only the stored stripe counts.
    expect(json!(["degraded", 0, 0]));
    cluster.dev("start", "main-data-1");
    expect(json!(["healthy", 1, 1]));

    let moved = Restarted::new(&cluster, "shared-meta-1", |it| it.env("NODE_NAME", "shared-meta-0"));
    expect(json!(["healthy", 0, 1]));
    drop(moved);
    let _nowhere = Restarted::new(&cluster, "shared-meta-1", |it| it);
    expect(json!(["healthy", null, 1]));
}
