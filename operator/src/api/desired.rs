//! From manifests to the planner's input.

use weft_core::proto::{self, Geometry, PoolConfig};

use super::{Failover, FailureDomain, FileSystem, Interval, Invalid, Quantity, Raid, StoragePool};
use crate::plan::{Desired, DesiredPool};

/// In bytes a second, for a pool without a `scrub.rateLimit`.
const LEAST_SCRUB_RATE: u64 = 50 << 20;

/// What the planner should make of a file system. Pools of other file systems are skipped.
pub fn desired(file_system: &FileSystem, pools: &[StoragePool]) -> Result<Desired, Invalid> {
    Ok(desired_with_default(file_system, pools, default_pool(file_system, pools)?))
}

/// As `desired`, for a caller that must go on looking after the servers while the default pool is missing.
pub fn desired_with_default(file_system: &FileSystem, pools: &[StoragePool], default_pool: &str) -> Desired {
    let mut pools: Vec<DesiredPool> = pools_of(file_system, pools).map(DesiredPool::from).collect();
    pools.iter_mut().for_each(|pool| pool.config.paused |= file_system.spec.paused);
    let servers = &file_system.spec.metadata_servers;
    let metadata_failover_timeout = (servers.failover.as_ref())
        .and_then(|failover| Some(failover.timeout.as_ref()?.duration()))
        .or_else(|| pools.iter().map(|pool| pool.failover_timeout).min())
        .unwrap_or_else(|| Failover::default().timeout.duration());
    Desired {
        name: file_system.name().to_owned(),
        metadata_servers: servers.replicas,
        metadata_failover_timeout,
        default_pool: default_pool.to_owned(),
        pools,
        paused: file_system.spec.paused,
    }
}

/// The pool that `defaultPool` names, or else the first of the file system's pools.
pub fn default_pool<'a>(file_system: &FileSystem, pools: &'a [StoragePool]) -> Result<&'a str, Invalid> {
    let wanted = file_system.spec.default_pool.as_deref();
    let found = pools_of(file_system, pools).map(StoragePool::name).find(|name| wanted.is_none_or(|it| it == *name));
    found.ok_or_else(|| {
        let name = file_system.name();
        let message = match wanted {
            Some(pool) => format!("no valid StoragePool {pool} has fileSystem: {name}; create it, or correct the name"),
            None => format!("the file system has no pool; create a StoragePool with fileSystem: {name}"),
        };
        Invalid::field("spec.defaultPool", message)
    })
}

fn pools_of<'a>(file_system: &FileSystem, pools: &'a [StoragePool]) -> impl Iterator<Item = &'a StoragePool> {
    pools.iter().filter(|pool| pool.spec.file_system == file_system.name())
}

impl From<&StoragePool> for DesiredPool {
    fn from(pool: &StoragePool) -> Self {
        let spec = &pool.spec;
        let parity = match spec.raid {
            Raid::Raid1 => spec.width().saturating_sub(1),
            Raid::Raid5 => 1,
            Raid::Raid6 => 2,
        };
        let failure_domain = match spec.failure_domain {
            FailureDomain::Pod => proto::FailureDomain::Pod,
            FailureDomain::Node => proto::FailureDomain::Node,
            FailureDomain::Zone => proto::FailureDomain::Zone,
        };
        // Rounded up, because zero means never.
        let seconds = |interval: &Interval| interval.duration().as_millis().div_ceil(1000) as u64;
        let config = PoolConfig {
            name: pool.name().to_owned(),
            geometry: Some(Geometry { data: spec.width().saturating_sub(parity), parity }),
            failure_domain: failure_domain.into(),
            allow_unprotected_writes: spec.allow_unprotected_writes,
            rebuild_rate: spec.rebuild.rate_limit.bytes(),
            rebuild_concurrency: spec.rebuild.concurrency,
            scrub_rate: spec.scrub.rate_limit.as_ref().map_or(LEAST_SCRUB_RATE, Quantity::bytes),
            scrub_interval_seconds: seconds(&spec.scrub.interval),
            backup_interval_seconds: seconds(&spec.metadata_backup.interval),
            load: Some((&spec.load).into()),
            rebalance: Some((&spec.rebalance).into()),
            paused: spec.paused,
        };
        Self {
            config,
            scrub_rate_grows: spec.scrub.rate_limit.is_none(),
            servers: spec.servers,
            hot_spares: spec.hot_spares,
            unwanted: false,
            failover_timeout: spec.failover.timeout.duration(),
        }
    }
}
