//! The planner's decisions, each from a described state.

mod balance;
mod day_two;
mod members;
mod pools;
mod skew;

use std::time::Duration;

use weft_core::config::Endpoint;
use weft_core::proto::action::Kind;
use weft_core::proto::{
    ClusterStatus, DataServer, FailureDomain, Geometry, Identity, Member, MemberStatus, PoolConfig, PoolStatus,
    Recycle, ServerRole, ServerStatus, Usage,
};
use weft_operator::plan::{Desired, DesiredPool, Environment, Host, Observed, Plan, plan};

const TIMEOUT_MS: u64 = 30_000;

/// Metadata members have the ids 1 to 3, and `main-data-N` has the id 10 + N.
struct World {
    desired: Desired,
    environment: Environment,
    observed: Observed,
}

fn disk_of(name: &str) -> Recycle {
    Recycle { name: name.into(), disk: format!("claim of {name}") }
}

impl World {
    /// A settled raid5 of four servers and a spare, with data on it.
    fn healthy() -> Self {
        let geometry = Some(Geometry { data: 3, parity: 1 });
        let config = PoolConfig {
            name: "main".into(),
            geometry,
            failure_domain: FailureDomain::Pod.into(),
            ..Default::default()
        };
        let timeout = Duration::from_millis(TIMEOUT_MS);
        let pool = DesiredPool {
            config: config.clone(),
            scrub_rate_grows: false,
            servers: 4,
            hot_spares: 1,
            failover_timeout: timeout,
            unwanted: false,
        };
        let desired = Desired {
            name: "fs".into(),
            metadata_servers: 3,
            metadata_failover_timeout: timeout,
            default_pool: "main".into(),
            pools: vec![pool.clone()],
            paused: false,
        };
        let names: Vec<_> = desired.metadata_names().collect();
        let host = |name: String| (name.clone(), Host { disk: Some(disk_of(&name).disk), ..Host::default() });
        let environment = Environment {
            file_system: Some("ab".into()),
            metadata_servers: names
                .iter()
                .map(|name| Endpoint { name: name.clone(), address: format!("{name}:1") })
                .collect(),
            hosts: desired.metadata_names().chain(pool.server_names()).map(host).collect(),
        };
        let identity = |(name, id): (&String, u64)| {
            (name.clone(), Identity { id, name: name.clone(), file_system: "ab".into(), ..Identity::default() })
        };
        let status = ClusterStatus {
            file_system: "ab".into(),
            default_pool: "main".into(),
            members: names.iter().zip(1..).map(|(name, id)| member(id, name, true)).collect(),
            servers: pool.server_names().zip(10..).map(|(name, id)| server(id, &name, id < 14)).collect(),
            pools: vec![PoolStatus { config: Some(config), groups: 1, ..PoolStatus::default() }],
            expected_members: names.clone(),
            ..ClusterStatus::default()
        };
        let observed = Observed { identities: names.iter().zip(1..).map(identity).collect(), status: Some(status) };
        Self { desired, environment, observed }
    }

    fn status(&mut self) -> &mut ClusterStatus {
        self.observed.status.as_mut().unwrap()
    }

    fn host(&mut self, name: &str) -> &mut Host {
        self.environment.hosts.get_mut(name).unwrap()
    }

    fn plan(&self) -> Plan {
        plan(&self.desired, &self.environment, &self.observed)
    }

    /// The actions, without the one that publishes the notes.
    fn actions(&self) -> Vec<Kind> {
        self.plan().actions.into_iter().filter(|action| !matches!(action, Kind::SetNotes(_))).collect()
    }

    #[track_caller]
    fn assert_waits(&self, reasons: &[&str]) {
        let plan = self.plan();
        assert_eq!(Vec::from_iter(plan.notes.iter().map(|note| &note.reason[..])), reasons);
        assert_eq!((self.actions(), plan.recycle, plan.bootstrap), (vec![], vec![], None));
    }
}

fn member(id: u64, name: &str, voter: bool) -> MemberStatus {
    let member = Some(Member { id, name: name.into(), address: format!("{name}:1") });
    MemberStatus { member, voter, up: true, caught_up: true, ..MemberStatus::default() }
}

fn server(id: u64, name: &str, active: bool) -> ServerStatus {
    let role = if active { ServerRole::Active } else { ServerRole::Spare }.into();
    ServerStatus {
        server: Some(DataServer { id, name: name.into(), pool: "main".into(), role, ..DataServer::default() }),
        up: true,
        usage: Some(Usage { repair_bytes: 1000, capacity_bytes: 1000, ..Usage::default() }),
        slots: active.into(),
        shard_bytes: 100 * u64::from(active),
        ..ServerStatus::default()
    }
}

#[test]
fn a_settled_file_system_needs_nothing() {
    assert_eq!(World::healthy().plan(), Plan::default());
}

#[test]
fn another_file_system_under_the_same_name_is_left_alone() {
    let mut world = World::healthy();
    world.status().file_system = "cd".into();
    world.status().recycles.push(disk_of("main-data-0"));
    world.status().servers.clear();
    world.assert_waits(&["WrongFileSystem"]);
}
