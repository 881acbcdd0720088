use k8s_openapi::apimachinery::pkg::apis::meta::v1::Condition;
use serde_json::json;
use weft_core::proto::{
    ClusterStatus, DataServer, Geometry, Health, Member, MemberStatus, Note, PoolStatus, ServerRole, ServerStatus,
};
use weft_operator::{
    api::{FileSystemStatus, StoragePoolStatus, decode},
    controller::report::{Seen, Workload, file_system_status, pool_status},
    plan::DesiredPool,
    steward::Outcome,
};

use crate::fixtures::{admit, assert_contains, file_system, pool};

/// The quickstart in good health, to be spoilt by a test.
struct Scene {
    cluster: ClusterStatus,
    notes: Vec<Note>,
    workload: Workload,
    previous: Option<StoragePoolStatus>,
}

impl Scene {
    fn starting() -> Self {
        let member = |id: u64| MemberStatus {
            member: Some(Member { id: id + 1, name: format!("shared-meta-{id}"), ..Member::default() }),
            voter: true,
            leader: id == 1,
            up: true,
            ..MemberStatus::default()
        };
        let server = |id| {
            let role = if id < 4 { ServerRole::Active } else { ServerRole::Spare }.into();
            let (name, pool) = (format!("main-data-{id}"), "main".into());
            let server = Some(DataServer { id, name, pool, role, ..DataServer::default() });
            ServerStatus { server, up: true, ..ServerStatus::default() }
        };
        let config = DesiredPool::from(&decode(&pool(json!({}))).unwrap()).config;
        let health = Health::Healthy.into();
        let pool = PoolStatus { write_geometry: config.geometry, config: Some(config), health, ..Default::default() };
        let cluster = ClusterStatus {
            health,
            default_pool: "main".into(),
            members: (0..3).map(member).collect(),
            servers: (0..5).map(server).collect(),
            pools: vec![pool],
            ..ClusterStatus::default()
        };
        Self { cluster, notes: Vec::new(), workload: Workload::default(), previous: None }
    }

    fn running() -> Self {
        Self { previous: Some(Self::starting().statuses().1), ..Self::starting() }
    }

    fn statuses(&self) -> (FileSystemStatus, StoragePoolStatus) {
        let outcome = Outcome { status: Some(self.cluster.clone()), notes: self.notes.clone(), ..Outcome::default() };
        let seen = Seen { outcome: &outcome, workload: &self.workload, missing: None };
        let mut stored = pool(json!({}));
        stored["status"] = json!(self.previous);
        (file_system_status(&admit(file_system(json!({}))), seen, "main", 0), pool_status(&admit(stored), seen))
    }

    fn pool_says(&self, kind: &str) -> String {
        says(&self.statuses().1.conditions, kind)
    }
}

fn says(conditions: &[Condition], kind: &str) -> String {
    let condition = conditions.iter().find(|condition| condition.type_ == kind).unwrap();
    format!("{} {}: {}", condition.status, condition.reason, condition.message)
}

#[test]
fn a_settled_pool_has_a_status_that_does_not_change() {
    let mut scene = Scene::running();
    scene.cluster.pools[0].live_bytes = 1 << 30;
    let (file_system, pool) = scene.statuses();
    assert_eq!(json!(pool), json!(scene.previous));
    assert_contains(says(&pool.conditions, "Ready"), "True Ready");
    assert_contains(says(&file_system.conditions, "Ready"), "True Ready");
    assert_eq!((pool.up.as_deref(), pool.spare_servers), (Some("5/5"), Some(1)));
    assert_eq!(file_system.leader.as_deref(), Some("shared-meta-1"));
}

#[test]
fn ready_means_a_write_at_full_redundancy() {
    type Spoil = fn(&mut ClusterStatus);
    let cases: [(Spoil, &str); 5] = [
        (|it| it.pools[0].write_geometry = Some(Geometry { data: 2, parity: 1 }), "False ReducedRedundancy"),
        (|it| it.pools[0].write_geometry = None, "False ServersDown"),
        (|it| it.pools[0].full = true, "False Full"),
        (|it| it.metadata_full = true, "False Full"),
        (|it| it.pools[0].set_health(Health::Unavailable), "False DataUnavailable"),
    ];
    for (spoil, expected) in cases {
        let mut scene = Scene::running();
        spoil(&mut scene.cluster);
        assert_contains(scene.pool_says("Ready"), expected);
        assert_contains(says(&scene.statuses().0.conditions, "Ready"), "False");
    }
    let mut scene = Scene::running();
    scene.cluster.members[0].up = false;
    assert_contains(says(&scene.statuses().0.conditions, "Ready"), "Waiting for shared-meta-0");
}

#[test]
fn a_missing_spare_holds_back_only_the_first_ready() {
    for (mut scene, ready) in [(Scene::starting(), "False Starting"), (Scene::running(), "True")] {
        scene.cluster.servers.pop();
        scene.workload.troubles.insert("main-data-4".into(), "its pod cannot be scheduled".into());
        assert_contains(scene.pool_says("Ready"), ready);
        assert_contains(scene.pool_says("Degraded"), "main-data-4 (its pod cannot be scheduled)");
    }
}

#[test]
fn a_swap_shows_its_progress_and_the_time_left() {
    let mut scene = Scene::running();
    let leaving = &mut scene.cluster.servers[2];
    (leaving.shard_bytes, leaving.seconds_left) = (600, Some(180));
    let server = leaving.server.as_mut().unwrap();
    (server.role, server.leaving_bytes) = (ServerRole::Leaving.into(), 1000);
    assert_eq!(scene.pool_says("Progressing"), "True Rebuilding: Rebuilding main-data-2: 40% done, about 3m left");
    assert_eq!(scene.statuses().1.repairs[0].time_left.as_deref(), Some("3m"));
}

#[test]
fn the_planners_reason_for_waiting_is_shown() {
    let mut scene = Scene::running();
    scene.notes.push(Note { pool: "main".into(), reason: "TooManyDown".into(), message: "waiting".into() });
    assert_eq!(scene.pool_says("Progressing"), "False TooManyDown: waiting");
}

#[test]
fn outdated_pods_are_named_and_do_not_affect_ready() {
    let mut scene = Scene::running();
    scene.workload.outdated.push("main-data-3".into());
    assert_contains(
        scene.pool_says("UpToDate"),
        "False PodsOutdated: To restart, one at a time while all is well: main-data-3",
    );
    scene.workload.troubles.insert("main-data-1".into(), "its pod waits in ImagePullBackOff".into());
    assert_contains(scene.pool_says("UpToDate"), "False RolloutStalled: The rollout has stopped at main-data-1");
    assert_contains(scene.pool_says("Ready"), "True");
}

#[test]
fn a_new_setting_is_progress_and_does_not_affect_ready() {
    let mut scene = Scene::running();
    scene.cluster.pools[0].config.as_mut().unwrap().rebuild_rate = 0;
    assert_contains(scene.pool_says("Progressing"), "True Configuring");
    assert_contains(scene.pool_says("Ready"), "True");
}
