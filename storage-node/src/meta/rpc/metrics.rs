//! The figures that a member works out for a scrape. Only the leader has those of the file system as a whole.

use weft_core::Result;
use weft_core::metrics::*;
use weft_core::net::http::Observable;
use weft_core::proto::{ClusterStatus, PoolStatus, ServerRole, ServerStatus, StatusRequest};

use crate::meta::cluster::space::metadata_limit;
use crate::meta::serving::Server;
use crate::meta::state::query;

impl Observable for Server {
    fn is_ready(&self) -> bool {
        self.node.metrics().current_leader.is_some()
    }

    async fn refresh_metrics(&self) {
        let raft = self.node.metrics();
        RAFT_LEADER.set([], self.leads().into());
        RAFT_TERM.set([], raft.current_term);
        DISK_CAPACITY.set([], self.node.capacity_bytes);
        let measure = self.node.read_local(|view| {
            view.database().export_cache_sizes();
            view.database().usage()
        });
        if let Ok((used, _)) = measure.await {
            DISK_USED.set([], used);
        }
        forget_leaders_figures();
        if self.leads()
            && let Err(failure) = self.set_leaders_figures().await
        {
            tracing::debug!(%failure, "the leader's metrics are left out");
        }
    }
}

/// So that nothing is left of a term that has ended, or of a pool or a volume that is gone.
fn forget_leaders_figures() {
    [&HEALTH, &NODE_LOSSES, &METADATA_USED, &METADATA_LIMIT].into_iter().for_each(Gauge::clear);
    [&RAFT_LAG, &SERVER_UP, &POOL_LIVE, &POOL_USED, &POOL_CAPACITY, &DAMAGED_SEGMENTS, &LOST_SEGMENTS]
        .into_iter()
        .for_each(Gauge::clear);
    [&REBUILD_REMAINING, &SCRUB_CHECKED, &SCRUB_FINISHED, &PENDING_MOVES, &POOL_NODE_LOSSES]
        .into_iter()
        .for_each(Gauge::clear);
    [&GROUPS, &VOLUME_USED, &VOLUME_QUOTA, &VOLUME_GRANTED].into_iter().for_each(Gauge::clear);
    [&SNAPSHOTS, &SCHEDULE_STOPPED, &BACKED_UP, &BACKUP_INTERVAL].into_iter().for_each(Gauge::clear);
    [&VOLUME_IO, &CACHE_READS].into_iter().for_each(Counter::clear);
    MOVED_BYTES.clear();
}

impl Server {
    async fn set_leaders_figures(&self) -> Result<()> {
        let (leader, status) = (self.leader()?, self.status(StatusRequest::default()).await?);
        HEALTH.set([], status.shown_health() as u64);
        if let Some(losses) = status.survivable_node_losses {
            NODE_LOSSES.set([], losses.into());
        }
        METADATA_USED.set([], status.metadata_bytes);
        METADATA_LIMIT.set([], metadata_limit(&self.node));
        set_servers(&status);
        status.pools.iter().for_each(|pool| set_pool(pool, &status.servers));

        let raft = self.node.metrics();
        for member in self.node.members(&raft) {
            let matched = raft.replication.as_ref().and_then(|all| *all.get(&member.id)?).map_or(0, |id| id.index);
            RAFT_LAG.set([&member.name], raft.last_log_index.unwrap_or(0).saturating_sub(matched));
        }

        let volumes = self.node.read_local(query::volumes).await?;
        let (traffic, ids) = (leader.traffic.of_volumes(&volumes), Vec::from_iter(volumes.iter().map(|it| it.id())));
        let count = self.node.read_local(move |view| ids.iter().map(|id| query::count_snapshots(view, *id)).collect());
        let snapshots: Vec<usize> = count.await?;
        for ((volume, traffic), snapshots) in volumes.iter().zip(traffic).zip(snapshots) {
            let (name, claim) = (volume.name.as_str(), volume.claim.as_str());
            VOLUME_USED.set([name, claim], volume.used_bytes());
            if volume.quota_bytes > 0 {
                VOLUME_QUOTA.set([name, claim], volume.quota_bytes);
            }
            VOLUME_GRANTED.set([name, claim], volume.granted_bytes);
            SNAPSHOTS.set([name, claim], snapshots as u64);
            if let Some(backup) = volume.backup {
                BACKED_UP.set([name, claim], backup.last_ms / 1000);
                if backup.interval_seconds > 0 {
                    BACKUP_INTERVAL.set([name, claim], backup.interval_seconds);
                }
            }
            if volume.schedule.is_some() {
                SCHEDULE_STOPPED.set([name, claim], leader.stopped_schedules.lock().contains(&volume.id()).into());
            }
            VOLUME_IO.add([name, claim, "read"], traffic.read_bytes);
            VOLUME_IO.add([name, claim, "write"], traffic.written_bytes);
            CACHE_READS.add([name, claim, "hit"], traffic.cache_hits);
            CACHE_READS.add([name, claim, "miss"], traffic.cache_misses);
        }
        Ok(())
    }
}

fn set_servers(status: &ClusterStatus) {
    let members = status.members.iter().filter_map(|state| Some((state.up, &state.member.as_ref()?.name)));
    let servers = status.servers.iter().filter_map(|state| Some((state.up, &state.server.as_ref()?.name)));
    let mut all = Vec::from_iter(members.chain(servers));
    // An old and a new disk can share a name. The one that is up comes last.
    all.sort();
    all.into_iter().for_each(|(up, name)| SERVER_UP.set([name], up.into()));
}

fn set_pool(pool: &PoolStatus, servers: &[ServerStatus]) {
    let name = pool.config.as_ref().map_or("", |config| &config.name);
    let with_role = |role| {
        servers.iter().filter(move |it| it.server.as_ref().is_some_and(|it| it.pool == name && it.role() == role))
    };
    let usages = || with_role(ServerRole::Active).filter_map(|server| server.usage);
    POOL_LIVE.set([name], pool.live_bytes);
    POOL_USED.set([name], usages().map(|usage| usage.used_bytes).sum());
    POOL_CAPACITY.set([name], usages().map(|usage| usage.capacity_bytes).sum());
    GROUPS.set([name, "unavailable"], pool.unavailable_groups);
    for (margin, count) in pool.groups_by_margin.iter().enumerate() {
        GROUPS.set([name, &margin.to_string()], *count);
    }
    if let Some(losses) = pool.survivable_node_losses {
        POOL_NODE_LOSSES.set([name], losses.into());
    }
    DAMAGED_SEGMENTS.set([name], pool.damaged_segments);
    LOST_SEGMENTS.set([name], pool.lost_segments);
    REBUILD_REMAINING.set([name], with_role(ServerRole::Leaving).map(|server| server.shard_bytes).sum());
    SCRUB_CHECKED.set([name], pool.scrub.unwrap_or_default().checked_bytes);
    SCRUB_FINISHED.set([name], pool.scrub.unwrap_or_default().finished_ms / 1000);
    PENDING_MOVES.set([name], pool.pending_moves);
    MOVED_BYTES.add([name], pool.moved_bytes);
}
