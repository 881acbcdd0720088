//! One pass over a file system and its pools. A part that fails does not keep the others from running.
//!
//! A pass puts finalizers on new objects, applies the workloads, takes the planner's next step, takes down what was
//! deleted, and writes each status. It starts from what Kubernetes and the leader report, so the operator can restart at
//! any point. A pass that has acted is followed by the next at once.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::{Duration, Instant},
};

use kube::{
    Api, Resource, ResourceExt,
    api::{ApiResource, DynamicObject},
};
use weft_access::csi::controller::Controller;
use weft_client::Admin;
use weft_core::{config::Endpoint, metrics, pki::TlsMaterial};

use super::{
    Admitted, Context, Error,
    admission::{destroys_disks, file_system_of},
    apply::Applier,
    backups,
    claims::{self, Claims},
    classes, environment, events,
    finalizers::finalize,
    is_deleted,
    objects::{Tier, metadata_endpoints},
    recycle,
    report::{self, Reason, Seen, Verdict, Workload},
    spread, status,
    target::Target,
    teardown::{self, FINALIZER, is_held},
    upgrades,
};
use crate::{
    api::{self, FileSystem, FileSystemStatus, Invalid, Kind, StoragePool},
    control_loop::{self, Outcome},
    plan::{Desired, Environment, ordinal_in},
};

const UNSETTLED_PAUSE: Duration = Duration::from_secs(1);
const SETTLED_PAUSE: Duration = Duration::from_secs(3);
/// Clients ride out an election with no error, so one that is over within this time does not show in a status.
const ELECTION_TIME: Duration = Duration::from_secs(15);

pub struct Worker {
    context: Arc<Context>,
    target: Target,
    /// The uids of the objects that were let go, which the cache may still show.
    departed: BTreeSet<String>,
    /// Since when no leader has answered.
    leaderless: Option<Instant>,
    memory: Memory,
    /// Some part of this pass has failed.
    failed: AtomicBool,
}

/// What saves work between passes over one FileSystem object. The operator is correct without any of it.
#[derive(Default)]
struct Memory {
    uid: Option<String>,
    applier: Applier,
    claims: claims::Progress,
    backups: weft_backup::Scheduler,
    /// The servers that the leader last counted on.
    in_use: Option<BTreeSet<String>>,
    connection: Option<Connection>,
    file_system_id: Option<String>,
    last_event: u64,
}

struct Connection {
    endpoints: Vec<Endpoint>,
    material: TlsMaterial,
    admin: Admin,
}

/// What looking after the servers found.
#[derive(Default)]
struct Findings {
    outcome: Outcome,
    /// By the uid of the owner.
    workloads: BTreeMap<String, Workload>,
    default_pool: Option<Result<String, Invalid>>,
    recycled: bool,
    /// Why a deleted object stays, by its uid.
    holds: BTreeMap<String, Verdict>,
}

impl Worker {
    pub fn new(context: Arc<Context>, target: Target) -> Self {
        Self {
            context,
            target,
            departed: BTreeSet::new(),
            leaderless: None,
            memory: Memory::default(),
            failed: AtomicBool::new(false),
        }
    }

    /// Returns the time until the next pass is due.
    pub async fn pass(&mut self) -> Duration {
        let (started, (file_system, candidates)) = (Instant::now(), self.admit());
        if let Some(file_system) = &file_system
            && !self.adopt(file_system).await
        {
            return UNSETTLED_PAUSE;
        }
        let mut pools = Vec::new();
        for pool in candidates {
            pools.extend(self.adopt(&pool).await.then_some(pool));
        }
        let uid = file_system.as_ref().and_then(|file_system| file_system.stored.uid());
        if self.memory.uid != uid {
            self.memory = Memory { uid, ..Memory::default() };
        }
        let mut findings = Findings::default();
        if let Some(admitted) = &file_system {
            let recorded: FileSystemStatus = admitted.stored_status();
            self.memory.file_system_id = recorded.file_system_id.or(self.memory.file_system_id.take());
            self.memory.last_event = self.memory.last_event.max(recorded.last_event.unwrap_or(0));
            let is_leaving =
                is_deleted(&admitted.stored) && teardown::bound_claims(&self.context, &self.target, None).is_none();
            if let Some(accepted) = admitted.accepted.as_ref().filter(|_| !is_leaving) {
                let pools: Vec<StoragePool> = pools.iter().filter_map(|pool| pool.accepted.clone()).collect();
                findings = self.look_after(accepted, &pools).await;
            }
        }
        self.share_leader(file_system.as_ref().and_then(|it| it.accepted.as_ref()), &findings.outcome);
        findings.holds = self.guard_deletions(file_system.as_ref(), &pools, &findings.outcome).await;
        let file_system = file_system.filter(|it| !self.has_departed(&it.stored));
        pools.retain(|pool| !self.has_departed(&pool.stored));
        let settled = self.report(file_system.as_ref(), &pools, &findings).await;
        let failed = self.failed.swap(false, Ordering::Relaxed);
        metrics::RECONCILES.add(["failed"], failed.into());
        metrics::RECONCILES.add(["ok"], (!failed).into());
        metrics::RECONCILE_DURATION.observe([], started);
        match settled {
            _ if findings.outcome.acted || findings.recycled => Duration::ZERO,
            true => SETTLED_PAUSE,
            false => UNSETTLED_PAUSE,
        }
    }

    /// The objects of this file system, with the pools from the oldest. A deleted one is gone once it is let go.
    fn admit(&self) -> (Option<Admitted<FileSystem>>, Vec<Admitted<StoragePool>>) {
        let Target { namespace, name } = &self.target;
        let here = |object: &DynamicObject| {
            object.metadata.namespace.as_ref() == Some(namespace) && !self.has_departed(object)
        };
        let file_system = self.context.cache.file_system(&self.target).filter(|object| here(object));
        let mut pools = self.context.cache.pools.state();
        pools.retain(|pool| here(pool) && file_system_of(pool) == name);
        pools.sort_by_key(|pool| (pool.creation_timestamp(), pool.name_any()));
        (file_system.map(Admitted::new), pools.into_iter().map(Admitted::new).collect())
    }

    fn has_departed(&self, object: &DynamicObject) -> bool {
        is_deleted(object) && (!is_held(object) || object.uid().is_some_and(|uid| self.departed.contains(&uid)))
    }

    /// Tells the controller of volumes, and the alerts, whether this file system can be reached.
    fn share_leader(&mut self, file_system: Option<&FileSystem>, outcome: &Outcome) {
        self.leaderless = outcome.status.is_none().then(|| self.leaderless.unwrap_or_else(Instant::now));
        if outcome.file_system.is_some() {
            metrics::HAS_LEADER.set([&self.target.namespace, &self.target.name], outcome.status.is_some().into());
        }
        let is_open = outcome.status.is_some() && file_system.is_some_and(|it| !it.spec.paused);
        let mut leaders = self.context.leaders.lock();
        match self.memory.connection.as_ref().filter(|_| is_open) {
            Some(connection) => leaders.insert(self.target.clone(), connection.admin.clone()),
            None => leaders.remove(&self.target),
        };
    }

    /// Whether the object keeps its status for now, since the leader may be back in a moment.
    fn rides_out_an_election(&self, object: &DynamicObject) -> bool {
        self.leaderless.is_some_and(|since| since.elapsed() < ELECTION_TIME)
            && !is_deleted(object)
            && status::is_ready(object)
    }

    async fn look_after(&mut self, file_system: &FileSystem, pools: &[StoragePool]) -> Findings {
        let mut tiers = vec![Tier::metadata(file_system)];
        tiers.extend(pools.iter().map(|pool| Tier::data(file_system, pool)));
        let (context, target) = (self.context.clone(), self.target.clone());
        let Memory { applier, in_use, .. } = &mut self.memory;
        let workloads = applier.apply(&context, &target, file_system, &tiers, in_use.as_ref()).await;
        self.failed.fetch_or(workloads.values().any(|workload| workload.apply_error.is_some()), Ordering::Relaxed);

        let default_pool = api::default_pool(file_system, pools).map(str::to_owned);
        let mut desired = api::desired_with_default(file_system, pools, default_pool.as_deref().unwrap_or_default());
        // A pool that goes together with its file system is kept as it is, for when both are applied again.
        for (desired, pool) in
            desired.pools.iter_mut().zip(pools).filter(|_| file_system.metadata.deletion_timestamp.is_none())
        {
            desired.unwanted = pool.metadata.deletion_timestamp.is_some()
                && teardown::bound_claims(&context, &target, Some(pool.name())).is_none();
        }
        let outcome = self.take_step(file_system, &desired, &tiers).await;
        let mut recycled = false;
        for tier in &tiers {
            let budget = self.memory.applier.apply_budget(&context, tier, outcome.status.as_ref()).await;
            self.logged("apply a disruption budget", budget);
            self.logged("let a server share a node", spread::release(&context, &target.namespace, tier).await);
            recycled |= !tier.paused && self.recycle_disks(tier, &outcome).await;
        }
        if let Some(server) = &outcome.restart {
            self.logged("restart a server", upgrades::restart(&context, &target.namespace, &tiers, server).await);
        }
        if let (Some(storage), Some(connection), Some(status)) =
            (&context.cache.storage, &self.memory.connection, &outcome.status)
            && !file_system.spec.paused
        {
            let controller = Controller(connection.admin.clone());
            let claims = Claims {
                context: &context,
                storage,
                target: &target,
                file_system,
                pools,
                controller,
                restored: status.restored,
            };
            claims.serve(&mut self.memory.claims).await;
        }
        if file_system.spec.paused {
            self.memory.backups.stop();
        } else if let Some(connection) = &self.memory.connection
            && outcome.status.as_ref().is_some_and(|status| !status.restored)
        {
            backups::schedule(&context, &target, file_system, &connection.admin, &mut self.memory.backups).await;
        }
        self.mirror_events(file_system, pools, &outcome).await;
        Findings { outcome, workloads, default_pool: Some(default_pool), recycled, holds: BTreeMap::new() }
    }

    /// Says whether it took any step.
    async fn recycle_disks(&self, tier: &Tier<'_>, outcome: &Outcome) -> bool {
        let (cache, namespace) = (&self.context.cache, &self.target.namespace);
        // The claim of a server that is scaled in goes only when no new pod would take its place.
        let replicas = environment::present_replicas(cache, namespace, tier);
        let mut departed = environment::surplus(cache, namespace, tier);
        departed.retain(|server| replicas.is_some() && ordinal_in(&tier.name, server) >= replicas);
        let mut recycled = false;
        for server in tier.servers.iter().chain(&departed) {
            let condemned = outcome.recycle.iter().find(|it| it.name == *server).map(|it| it.disk.as_str());
            let advanced = recycle::advance(&self.context, &tier.owner, server, condemned).await;
            recycled |= self.logged("recycle a disk", advanced).unwrap_or(false);
        }
        recycled
    }

    async fn take_step(&mut self, file_system: &FileSystem, desired: &Desired, tiers: &[Tier<'_>]) -> Outcome {
        let context = self.context.clone();
        let (cache, namespace, members) = (&context.cache, self.target.namespace.clone(), file_system.server_names());
        let past_and_present =
            [members.clone(), environment::surplus(cache, &namespace, &Tier::metadata(file_system))].concat();
        let hosts = tiers.iter().flat_map(|tier| {
            let servers = [tier.servers.clone(), environment::surplus(cache, &namespace, tier)].concat().into_iter();
            servers.filter_map(|server| environment::host(cache, &namespace, tier, &server).map(|host| (server, host)))
        });
        let recorded_id = self.memory.file_system_id.clone();
        let environment = Environment {
            file_system: recorded_id.or_else(|| environment::id_on_claims(cache, &namespace, &past_and_present)),
            metadata_servers: metadata_endpoints(file_system, &context.options),
            hosts: hosts.collect(),
        };
        let connected = self.connect(&environment.metadata_servers);
        self.logged("connect", connected);
        let Some(connection) = &self.memory.connection else {
            return Outcome { file_system: environment.file_system, ..Outcome::default() };
        };
        let outcome = control_loop::step(&connection.admin, desired, &environment).await;
        if let Some(error) = &outcome.error {
            tracing::warn!(file_system = %self.target, %error, "the cluster refused an action");
        }
        self.memory.in_use = outcome.status.as_ref().map(environment::names_in_use);
        if let Some(id) = &outcome.file_system {
            self.memory.file_system_id = Some(id.clone());
            let joined = self.memory.in_use.clone().map_or(members, Vec::from_iter);
            self.logged("record the id", environment::record_id(&context, &namespace, &joined, id).await);
        }
        outcome
    }

    fn connect(&mut self, endpoints: &[Endpoint]) -> Result<(), Error> {
        let Memory { applier, connection, .. } = &mut self.memory;
        if let Some(material) = applier.credentials.admin()
            && connection.as_ref().is_none_or(|old| old.endpoints != endpoints || old.material != *material)
        {
            let admin = Admin::new(endpoints, material)?;
            *connection = Some(Connection { endpoints: endpoints.to_vec(), material: material.clone(), admin });
        }
        Ok(())
    }

    async fn mirror_events(&mut self, file_system: &FileSystem, pools: &[StoragePool], outcome: &Outcome) {
        let (Some(connection), Some(cluster)) = (&self.memory.connection, &outcome.status) else { return };
        let subject_of = |name: &str| match pools.iter().find(|pool| pool.name() == name) {
            Some(pool) => pool.object_ref(&()),
            None => file_system.object_ref(&()),
        };
        let cursor = &mut self.memory.last_event;
        let mirrored = events::mirror(&self.context, &connection.admin, cluster, subject_of, cursor).await;
        self.logged("copy the event log", mirrored);
    }

    /// Writes each status that changed, and says whether all is settled.
    async fn report(
        &self,
        file_system: Option<&Admitted<FileSystem>>,
        pools: &[Admitted<StoragePool>],
        findings: &Findings,
    ) -> bool {
        let (outcome, no_workload) = (&findings.outcome, Workload::default());
        let workload_of = |object: &DynamicObject| {
            object.metadata.uid.as_ref().and_then(|uid| findings.workloads.get(uid)).unwrap_or(&no_workload)
        };
        let hold_on = |object: &DynamicObject| findings.holds.get(object.metadata.uid.as_ref()?);
        let mut settled = self.leaderless.is_none() || file_system.is_none();
        let missing = match file_system {
            None => Some(Invalid::missing_file_system(&self.target.name).to_string()),
            Some(Admitted { accepted: None, .. }) => {
                Some(format!("FileSystem {} is invalid; fix it", self.target.name))
            }
            Some(_) => None,
        }
        .map(|message| Verdict::no(Reason::FileSystemMissing, message));
        for pool in pools.iter().filter(|pool| missing.is_some() || !self.rides_out_an_election(&pool.stored)) {
            let seen = Seen {
                outcome,
                workload: workload_of(&pool.stored),
                missing: hold_on(&pool.stored).or(missing.as_ref()),
            };
            let written = status::write(&self.context, pool, &report::pool_status(pool, seen)).await;
            settled &= self.logged("write a pool's status", written).unwrap_or(false);
        }
        if let Some(file_system) = file_system.filter(|it| !self.rides_out_an_election(&it.stored)) {
            let (default_pool, missing) = match &findings.default_pool {
                Some(Ok(name)) => (name.as_str(), None),
                Some(Err(invalid)) => ("", Some(Verdict::no(Reason::DefaultPoolMissing, invalid.to_string()))),
                None => ("", None),
            };
            let seen = Seen {
                outcome,
                workload: workload_of(&file_system.stored),
                missing: hold_on(&file_system.stored).or(missing.as_ref()),
            };
            let status = report::file_system_status(file_system, seen, default_pool, self.memory.last_event);
            let written = status::write(&self.context, file_system, &status).await;
            settled &= self.logged("write the status", written).unwrap_or(false);
        }
        settled
    }

    /// Takes down what was deleted and may go. Returns why the rest stays.
    async fn guard_deletions(
        &mut self,
        file_system: Option<&Admitted<FileSystem>>,
        pools: &[Admitted<StoragePool>],
        outcome: &Outcome,
    ) -> BTreeMap<String, Verdict> {
        let (context, target, mut holds) = (self.context.clone(), self.target.clone(), BTreeMap::new());
        let stays = file_system.is_some_and(|it| !is_deleted(&it.stored) && it.accepted.is_some());
        let claims = |pool: Option<&str>| teardown::bound_claims(&context, &target, pool);
        let mut staying = Vec::new();
        for pool in pools {
            let name = pool.stored.name_any();
            let hold = || match stays {
                true => {
                    claims(Some(&name)).or_else(|| teardown::data_in(pool.accepted.as_ref()?, outcome.status.as_ref()))
                }
                false => claims(None),
            };
            let hold = is_deleted(&pool.stored).then(hold).flatten();
            staying.extend(pool.accepted.clone().filter(|_| !is_deleted(&pool.stored) || hold.is_some()));
            match hold {
                Some(hold) => holds.extend(pool.stored.uid().map(|uid| (uid, hold))),
                None => self.let_go(pool, Some(&name)).await,
            }
        }
        let Some(file_system) = file_system else { return holds };
        let hold = is_deleted(&file_system.stored).then(|| claims(None)).flatten();
        staying.retain(|_| !is_deleted(&file_system.stored) || hold.is_some());
        let pruned = self.logged("remove a StorageClass", classes::prune(&context, &target, &staying).await);
        match hold {
            Some(hold) => holds.extend(file_system.stored.uid().map(|uid| (uid, hold))),
            None if pruned.is_some() => self.let_go(file_system, None).await,
            None => {}
        }
        holds
    }

    /// Puts the finalizer on a valid object before anything is made for it. False while that has failed for a new one.
    async fn adopt<K: Kind>(&self, object: &Admitted<K>) -> bool {
        if is_held(&object.stored) || object.accepted.is_none() {
            return true;
        }
        let added = finalize(&self.api::<K>(), FINALIZER, object.stored.clone(), async { Ok(false) }).await;
        self.logged("write the finalizer", added) == Some(true) || !object.stored.data["status"].is_null()
    }

    /// Takes down an object that nothing holds, if it is deleted.
    async fn let_go<K: Kind>(&mut self, object: &Admitted<K>, pool: Option<&str>) {
        let (Admitted { stored, accepted, refusal }, api) = (object, self.api::<K>());
        if !is_deleted(stored) {
            return;
        }
        let destroys = match refusal {
            None => stored.data["spec"]["deletionPolicy"] == "Delete",
            Some(_) => accepted.is_some() && destroys_disks(stored),
        };
        let cleanup = async {
            // The policy may have changed since the cache was filled, or another object may have the name by now.
            let is_current = api.get(&stored.name_any()).await?.resource_version() == stored.resource_version();
            Ok(is_current && teardown::take_down(&self.context, &self.target, pool, destroys).await?)
        };
        if self.logged("finish a deletion", finalize(&api, FINALIZER, stored.clone(), cleanup).await) == Some(true) {
            self.departed.extend(stored.uid());
        }
    }

    fn api<K: Kind>(&self) -> Api<DynamicObject> {
        Api::namespaced_with(self.context.client.clone(), &self.target.namespace, &ApiResource::erase::<K>(&()))
    }

    fn logged<T>(&self, task: &str, result: Result<T, Error>) -> Option<T> {
        self.failed.fetch_or(result.is_err(), Ordering::Relaxed);
        result.inspect_err(|error| tracing::warn!(file_system = %self.target, %error, "cannot {task}")).ok()
    }
}

impl Drop for Worker {
    fn drop(&mut self) {
        self.context.leaders.lock().remove(&self.target);
        metrics::HAS_LEADER.remove([&self.target.namespace, &self.target.name]);
    }
}
