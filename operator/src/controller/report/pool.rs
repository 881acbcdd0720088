//! The status of a `StoragePool`.

use kube::ResourceExt;
use weft_core::proto::{self, ClusterStatus, DataServer, Health, PoolStatus, ServerRole};

use super::{
    conditions::{Reason, Verdict, Verdicts},
    seen::{Seen, health_word},
};
use crate::{
    api::{RepairStatus, ServerStatus, StoragePool, StoragePoolStatus},
    controller::{Admitted, objects::POOL_LABEL},
    plan::DesiredPool,
};

type Server<'a> = (&'a DataServer, &'a proto::ServerStatus);

pub fn pool_status(pool: &Admitted<StoragePool>, seen: Seen<'_>) -> StoragePoolStatus {
    let previous: StoragePoolStatus = pool.stored_status();
    let name = pool.stored.name_any();
    let names = pool.accepted.as_ref().map(StoragePool::server_names).unwrap_or_default();
    let cluster = seen.outcome.status.as_ref();
    let observed = cluster.and_then(|cluster| find_pool(cluster, &name));
    let servers = cluster.map(|cluster| servers_of(cluster, &name)).unwrap_or_default();
    let serving = |role| servers.iter().filter(move |(server, status)| status.up && server.role() == role);
    let in_service = || serving(ServerRole::Active).chain(serving(ServerRole::Spare));
    let absent: Vec<&String> = names.iter().filter(|name| !in_service().any(|(it, _)| it.name == **name)).collect();
    let active = serving(ServerRole::Active).count() as u32;

    let complete = absent.is_empty() && pool.accepted.as_ref().is_some_and(|pool| active >= pool.spec.servers);
    let has_full_stripes = observed.is_some_and(|it| it.write_geometry.is_some() && reduced_redundancy(it).is_none());
    let started_servers =
        if complete && has_full_stripes { Some(names.len() as u32) } else { previous.started_servers };
    let ready = match seen.cluster_or_not_ready(pool.refusal.as_ref()) {
        Err(not_ready) => not_ready,
        Ok(cluster) if complete || started_servers.is_some() => ready(cluster, &name, started_servers.is_some()),
        _ if absent.is_empty() => Verdict::no(Reason::Starting, "Putting the servers into service"),
        _ => Verdict::no(Reason::Starting, format!("Waiting for {}", seen.describe(&absent))),
    };
    let repairs: Vec<RepairStatus> = servers.iter().filter_map(repair).collect();
    let verdicts = Verdicts {
        degraded: observed.map_or_else(|| ready.unknown(), |observed| degraded(observed, seen, &absent, &servers)),
        progressing: (rebuilding(&servers).or_else(|| seen.recycling(&names)).or_else(|| seen.waiting(&name)))
            .or_else(|| configuring(cluster?, observed?, pool.accepted.as_ref()?))
            .or_else(|| rebalancing(observed?))
            .unwrap_or_else(|| waiting_for(seen, &absent)),
        up_to_date: seen.up_to_date(pool.refusal.as_ref()),
        ready: seen.explain(ready),
    };
    let health = health_word(observed.map(PoolStatus::health), &verdicts.degraded);
    let generation = pool.stored.metadata.generation;
    StoragePoolStatus {
        observed_generation: generation,
        conditions: verdicts.into_conditions(&previous.conditions, generation),
        health: Some(health),
        survivable_node_losses: observed.and_then(|pool| pool.survivable_node_losses),
        layout: pool.accepted.as_ref().map(|pool| pool.spec.layout()),
        up: observed.map(|_| format!("{}/{}", names.len() - absent.len(), names.len())),
        started_servers,
        active_servers: Some(active),
        spare_servers: Some(serving(ServerRole::Spare).count() as u32),
        selector: Some(format!("{POOL_LABEL}={name}")),
        servers: servers.iter().map(server_status).collect(),
        repairs,
        accepted_spec: pool.accepted_spec(),
    }
}

fn find_pool<'a>(cluster: &'a ClusterStatus, name: &str) -> Option<&'a PoolStatus> {
    cluster.pools.iter().find(|pool| pool.config.as_ref().is_some_and(|config| config.name == name))
}

fn servers_of<'a>(cluster: &'a ClusterStatus, pool: &str) -> Vec<Server<'a>> {
    let mut servers: Vec<Server<'_>> = (cluster.servers.iter())
        .filter_map(|status| Some((status.server.as_ref()?, status)))
        .filter(|(server, _)| server.pool == pool)
        .collect();
    servers.sort_by_key(|(server, _)| (server.name.len(), &server.name, server.id));
    servers
}

fn server_status((server, status): &Server<'_>) -> ServerStatus {
    let role = match server.role() {
        ServerRole::Spare => "spare",
        ServerRole::Active => "active",
        ServerRole::Leaving => "leaving",
    };
    ServerStatus { name: server.name.clone(), role: role.to_owned(), up: status.up }
}

/// The pool, if a write to it would succeed now and all its data can be read.
pub(super) fn writes<'a>(cluster: &'a ClusterStatus, pool: &str) -> Result<&'a PoolStatus, Verdict> {
    let Some(pool) = find_pool(cluster, pool) else {
        return Err(Verdict::no(Reason::Starting, "The pool is not configured yet"));
    };
    let (reason, message) = match pool.write_geometry {
        _ if cluster.metadata_full => (Reason::Full, "The metadata volumes are full; delete files"),
        _ if pool.full => (Reason::Full, "Too few servers have free space; delete files, or raise servers"),
        None => (Reason::ServersDown, "Writes fail: too few servers are up in different failure domains"),
        _ if pool.health() == Health::Unavailable => {
            (Reason::DataUnavailable, "Some stripes have too few shards up to be read")
        }
        _ => return data_lost(pool).map_or(Ok(pool), Err),
    };
    Err(Verdict::no(reason, message))
}

/// Set until the files that refer to the lost stripes have been removed or overwritten.
pub(super) fn data_lost(pool: &PoolStatus) -> Option<Verdict> {
    let message = "Some stripes are past repair; remove or replace the files that `weft fsck` names";
    (pool.lost_segments > 0).then(|| Verdict::no(Reason::DataLost, message))
}

/// Set while writes get a narrower stripe than the pool's.
pub(super) fn reduced_redundancy(pool: &PoolStatus) -> Option<Verdict> {
    let wanted = pool.config.as_ref()?.geometry?;
    let now = pool.write_geometry.filter(|now| *now != wanted)?;
    let message = format!(
        "Writes get {}+{} instead of {}+{}: too few servers are up in different failure domains",
        now.data, now.parity, wanted.data, wanted.parity
    );
    Some(Verdict::no(Reason::ReducedRedundancy, message))
}

/// The first Ready waits for all that was asked for. From then on it says whether the pool serves.
fn ready(cluster: &ClusterStatus, name: &str, has_started: bool) -> Verdict {
    match writes(cluster, name).map(reduced_redundancy) {
        Ok(_) if has_started => Verdict::yes(Reason::Ready, "The pool takes writes, and all its data can be read"),
        Ok(reduced) => reduced.unwrap_or_else(|| Verdict::no(Reason::Starting, "Putting the servers into service")),
        Err(why) => why,
    }
}

fn degraded(pool: &PoolStatus, seen: Seen<'_>, absent: &[&String], servers: &[Server<'_>]) -> Verdict {
    let refusals = Vec::from_iter(servers.iter().map(|(_, status)| &status.refusal[..]).filter(|it| !it.is_empty()));
    let away = match absent {
        [] => String::new(),
        _ => format!(". Not in service: {}", seen.describe(absent)),
    };
    match pool.health() {
        Health::Unavailable => Verdict::yes(Reason::DataUnavailable, format!("Some data cannot be read{away}")),
        Health::Degraded if pool.lost_segments > 0 => {
            Verdict::yes(Reason::DataLost, format!("Some stripes are past repair{away}"))
        }
        Health::Degraded if !refusals.is_empty() && pool.degraded_groups + pool.damaged_segments == 0 => {
            Verdict::yes(Reason::ServersDown, format!("Clients are refused by {}{away}", refusals.join("; ")))
        }
        Health::Degraded => Verdict::yes(Reason::ShardsMissing, format!("Some stripes lack a shard{away}")),
        Health::Healthy if absent.is_empty() => match reduced_redundancy(pool) {
            Some(reduced) => Verdict::yes(reduced.reason, reduced.message),
            None => Verdict::no(Reason::Healthy, "Every stripe has all its shards"),
        },
        Health::Healthy => Verdict::yes(Reason::ServersDown, format!("Every stripe has all its shards{away}")),
    }
}

fn repair((server, status): &Server<'_>) -> Option<RepairStatus> {
    let rebuilt = u128::from(server.leaving_bytes.saturating_sub(status.shard_bytes));
    let percent = (rebuilt * 100).checked_div(server.leaving_bytes.into()).unwrap_or(100);
    (server.role() == ServerRole::Leaving).then(|| RepairStatus {
        server: server.name.clone(),
        progress: format!("{percent}%"),
        time_left: status.seconds_left.map(|seconds| match seconds {
            0..120 => format!("{seconds}s"),
            120..7200 => format!("{}m", seconds / 60),
            _ => format!("{}h{}m", seconds / 3600, seconds % 3600 / 60),
        }),
    })
}

fn rebuilding(servers: &[Server<'_>]) -> Option<Verdict> {
    let describe = |server: &Server<'_>| {
        let RepairStatus { server: name, progress, time_left } = repair(server)?;
        Some(match (server.1.blocked_reason.as_str(), time_left) {
            ("", Some(time)) => format!("Rebuilding {name}: {progress} done, about {time} left"),
            ("", None) => format!("Rebuilding {name}: {progress} done"),
            (reason, _) => format!("Rebuilding {name}: {progress} done, and held up: {reason}"),
        })
    };
    let lines: Vec<String> = servers.iter().filter_map(describe).collect();
    (!lines.is_empty()).then(|| Verdict::yes(Reason::Rebuilding, lines.join(". ")))
}

fn configuring(cluster: &ClusterStatus, observed: &PoolStatus, pool: &StoragePool) -> Option<Verdict> {
    let differs = observed.config != Some(DesiredPool::from(pool).config_in(cluster));
    differs.then(|| Verdict::yes(Reason::Configuring, "Passing the pool's settings to the metadata servers"))
}

fn rebalancing(pool: &PoolStatus) -> Option<Verdict> {
    (pool.pending_moves > 0).then(|| Verdict::yes(Reason::Rebalancing, "Moving data to even out the servers"))
}

fn waiting_for(seen: Seen<'_>, absent: &[&String]) -> Verdict {
    match absent {
        _ if seen.missing.is_some_and(|it| it.reason == Reason::FileSystemMissing) => {
            Verdict::no(Reason::FileSystemMissing, "Nothing starts without the file system")
        }
        [] => Verdict::no(Reason::Settled, "Nothing is under way"),
        _ => Verdict::yes(Reason::WaitingForServers, format!("Waiting for {}", seen.describe(absent))),
    }
}
