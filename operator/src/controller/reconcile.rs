//! One pass over a file system and its pools. A part that fails does not keep the others from running.

use std::{collections::BTreeMap, fmt, sync::Arc};

use kube::{Resource, ResourceExt, api::DynamicObject};
use weft_client::Admin;
use weft_core::{config::Endpoint, pki::TlsMaterial};

use super::{
    Admitted, Context, Error,
    admission::file_system_of,
    cache::find,
    children::Children,
    credentials::Credentials,
    environment, events,
    objects::{Tier, metadata_endpoints},
    recycle,
    report::{self, Reason, Seen, Verdict, Workload},
    status,
};
use crate::{
    api::{self, FileSystem, FileSystemStatus, Invalid, StoragePool},
    plan::{Desired, Environment},
    steward::{self, Outcome},
};

/// A file system, which need not exist: a pool may name one that does not.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Target {
    pub namespace: String,
    pub name: String,
}

impl fmt::Display for Target {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}/{}", self.namespace, self.name)
    }
}

/// When the next pass is due.
pub enum Pace {
    AtOnce,
    Unsettled,
    Settled,
}

pub struct Worker {
    context: Arc<Context>,
    target: Target,
    memory: Memory,
}

/// What saves work between passes over one FileSystem object. The operator is correct without any of it.
#[derive(Default)]
struct Memory {
    uid: Option<String>,
    children: Children,
    credentials: Credentials,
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
}

impl Worker {
    pub fn new(context: Arc<Context>, target: Target) -> Self {
        Self { context, target, memory: Memory::default() }
    }

    pub async fn pass(&mut self) -> Pace {
        let (file_system, pools) = self.admit();
        let uid = file_system.as_ref().and_then(|file_system| file_system.stored.uid());
        if self.memory.uid != uid {
            self.memory = Memory { uid, ..Memory::default() };
        }
        let mut findings = Findings::default();
        if let Some(admitted) = &file_system {
            let recorded: FileSystemStatus = admitted.stored_status();
            self.memory.file_system_id = recorded.file_system_id.or(self.memory.file_system_id.take());
            self.memory.last_event = self.memory.last_event.max(recorded.last_event.unwrap_or(0));
            if let Some(accepted) = &admitted.accepted {
                let pools: Vec<StoragePool> = pools.iter().filter_map(|pool| pool.accepted.clone()).collect();
                findings = self.look_after(accepted, &pools).await;
            }
        }
        let settled = self.report(file_system.as_ref(), &pools, &findings).await;
        match settled {
            _ if findings.outcome.acted || findings.recycled => Pace::AtOnce,
            true => Pace::Settled,
            false => Pace::Unsettled,
        }
    }

    /// The objects of this file system, with the pools from the oldest. One that is being deleted counts as gone.
    fn admit(&self) -> (Option<Admitted<FileSystem>>, Vec<Admitted<StoragePool>>) {
        let Target { namespace, name } = &self.target;
        let here = |object: &DynamicObject| {
            object.metadata.namespace.as_ref() == Some(namespace) && object.metadata.deletion_timestamp.is_none()
        };
        let resources = &self.context.resources;
        let file_system =
            resources.file_systems().into_iter().find(|object| here(object) && object.name_any() == *name);
        let mut pools = resources.pools();
        pools.retain(|pool| here(pool) && file_system_of(pool) == name);
        pools.sort_by_key(|pool| (pool.creation_timestamp(), pool.name_any()));
        (file_system.map(Admitted::new), pools.into_iter().map(Admitted::new).collect())
    }

    async fn look_after(&mut self, file_system: &FileSystem, pools: &[StoragePool]) -> Findings {
        let mut tiers = vec![Tier::metadata(file_system)];
        tiers.extend(pools.iter().map(|pool| Tier::data(file_system, pool)));
        let workloads = self.apply_children(file_system, &tiers).await;

        let default_pool = api::default_pool(file_system, pools).map(str::to_owned);
        let desired = api::desired_with_default(file_system, pools, default_pool.as_deref().unwrap_or_default());
        let outcome = self.take_step(file_system, &desired, &tiers).await;
        let mut recycled = false;
        for tier in &tiers {
            for server in &tier.servers {
                let condemned = outcome.recycle.iter().find(|it| it.name == *server).map(|it| it.disk.as_str());
                let advanced = recycle::advance(&self.context, &tier.owner, server, condemned).await;
                recycled |= self.logged("recycle a disk", advanced).unwrap_or(false);
            }
        }
        self.mirror_events(file_system, pools, &outcome).await;
        Findings { outcome, workloads, default_pool: Some(default_pool), recycled }
    }

    async fn apply_children(&mut self, file_system: &FileSystem, tiers: &[Tier<'_>]) -> BTreeMap<String, Workload> {
        let Memory { children, credentials, .. } = &mut self.memory;
        children.retain_owners(&tiers.iter().filter_map(|tier| tier.owner.uid.as_deref()).collect::<Vec<_>>());
        let secrets = credentials.ensure(&self.context, children, &file_system.object_ref(&())).await;
        let mut workloads = BTreeMap::new();
        for tier in tiers {
            let error = match &secrets {
                Ok(()) => self.apply_tier(tier).await.err().map(|error| error.to_string()),
                Err(error) => Some(error.to_string()),
            };
            if let Some(error) = &error {
                tracing::warn!(file_system = %self.target, error, "cannot apply the children of {}", tier.name);
            }
            let workload = environment::workload(&self.context.cache, &self.target.namespace, tier);
            workloads.insert(tier.owner.uid.clone().unwrap_or_default(), Workload { apply_error: error, ..workload });
        }
        workloads
    }

    async fn apply_tier(&mut self, tier: &Tier<'_>) -> Result<(), Error> {
        let (context, namespace) = (&*self.context, &self.target.namespace);
        let Context { cache, options, .. } = context;
        let Memory { children, credentials, .. } = &mut self.memory;
        let mut set = tier.stateful_set(options, credentials.admin().map_or("", |material| &material.ca));
        // The StatefulSet controller backs off for up to minutes while something is in its way, and does not notice
        // when that goes. This count changes then, which wakes it.
        let obstacles = environment::obstacles(cache, namespace, tier);
        set["metadata"]["annotations"]["weftfs.io/obstacles"] = obstacles.to_string().into();
        let (owner, name) = (&tier.owner, &tier.name);
        children.ensure(context, owner, tier.config_map(options)?, find(&cache.config_maps, namespace, name)).await?;
        children.ensure(context, owner, tier.service(), find(&cache.services, namespace, name)).await?;
        children.ensure(context, owner, set, find(&cache.sets, namespace, name)).await
    }

    async fn take_step(&mut self, file_system: &FileSystem, desired: &Desired, tiers: &[Tier<'_>]) -> Outcome {
        let context = self.context.clone();
        let (cache, namespace, members) = (&context.cache, self.target.namespace.clone(), file_system.server_names());
        let host = |server: &String| Some((server.clone(), environment::host(cache, &namespace, server)?));
        let recorded_id = self.memory.file_system_id.clone();
        let environment = Environment {
            file_system: recorded_id.or_else(|| environment::id_on_claims(cache, &namespace, &members)),
            metadata_servers: metadata_endpoints(file_system, &context.options),
            hosts: tiers.iter().flat_map(|tier| &tier.servers).filter_map(host).collect(),
        };
        let connected = self.connect(&environment.metadata_servers);
        self.logged("connect", connected);
        let Some(connection) = &self.memory.connection else {
            return Outcome { file_system: environment.file_system, ..Outcome::default() };
        };
        let outcome = steward::step(&connection.admin, desired, &environment).await;
        if let Some(error) = &outcome.error {
            tracing::warn!(file_system = %self.target, %error, "the cluster refused an action");
        }
        if let Some(id) = &outcome.file_system {
            self.memory.file_system_id = Some(id.clone());
            self.logged("record the id", environment::record_id(&context, &namespace, &members, id).await);
        }
        outcome
    }

    fn connect(&mut self, endpoints: &[Endpoint]) -> Result<(), Error> {
        let Memory { credentials, connection, .. } = &mut self.memory;
        if let Some(material) = credentials.admin()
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
        let mut settled = true;
        let missing = match file_system {
            None => Some(Invalid::missing_file_system(&self.target.name).to_string()),
            Some(Admitted { accepted: None, .. }) => {
                Some(format!("FileSystem {} is invalid; fix it", self.target.name))
            }
            Some(_) => None,
        }
        .map(|message| Verdict::no(Reason::FileSystemMissing, message));
        for pool in pools {
            let seen = Seen { outcome, workload: workload_of(&pool.stored), missing: missing.as_ref() };
            let written = status::write(&self.context, pool, &report::pool_status(pool, seen)).await;
            settled &= self.logged("write a pool's status", written).unwrap_or(false);
        }
        if let Some(file_system) = file_system {
            let (default_pool, missing) = match &findings.default_pool {
                Some(Ok(name)) => (name.as_str(), None),
                Some(Err(invalid)) => ("", Some(Verdict::no(Reason::DefaultPoolMissing, invalid.to_string()))),
                None => ("", None),
            };
            let seen = Seen { outcome, workload: workload_of(&file_system.stored), missing: missing.as_ref() };
            let status = report::file_system_status(file_system, seen, default_pool, self.memory.last_event);
            let written = status::write(&self.context, file_system, &status).await;
            settled &= self.logged("write the status", written).unwrap_or(false);
        }
        settled
    }

    fn logged<T>(&self, task: &str, result: Result<T, Error>) -> Option<T> {
        result.inspect_err(|error| tracing::warn!(file_system = %self.target, %error, "cannot {task}")).ok()
    }
}
