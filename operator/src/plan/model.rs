//! What the planner is given, and what it answers.

use std::collections::BTreeMap;
use std::time::Duration;

use weft_core::config::Endpoint;
use weft_core::proto::{ClusterStatus, Identity, Member, Note, PoolConfig, Recycle, action};

use crate::names;

/// A file system and its pools, as their manifests describe them.
#[derive(Clone, Debug, PartialEq)]
pub struct Desired {
    pub name: String,
    pub metadata_servers: u32,
    /// How long a metadata member may be down before its disk is given up.
    pub metadata_failover_timeout: Duration,
    pub default_pool: String,
    pub pools: Vec<DesiredPool>,
    pub paused: bool,
}

#[derive(Clone, Debug, PartialEq)]
pub struct DesiredPool {
    /// The part that the metadata servers need to know.
    pub config: PoolConfig,
    /// The scrub rate in `config` is only the least one.
    pub scrub_rate_grows: bool,
    pub servers: u32,
    pub hot_spares: u32,
    pub failover_timeout: Duration,
    /// Its manifest is being deleted. The pool is removed once it holds no data.
    pub unwanted: bool,
}

impl Desired {
    pub fn metadata_names(&self) -> impl Iterator<Item = String> + '_ {
        names::servers(names::metadata_set(&self.name), self.metadata_servers)
    }
}

impl DesiredPool {
    /// `config`, with a scrub rate for what the pool holds now.
    ///
    /// A pass is to take at most half of its interval, which leaves time for slow disks and elections. The rate only
    /// ever doubles or halves, so that it seldom has to be sent to the metadata servers.
    pub fn config_in(&self, cluster: &ClusterStatus) -> PoolConfig {
        let PoolConfig { name, scrub_rate: least, scrub_interval_seconds: interval, .. } = &self.config;
        if !self.scrub_rate_grows || *least == 0 || *interval == 0 {
            return self.config.clone();
        }
        let own = cluster.servers.iter().filter(|it| it.server.as_ref().is_some_and(|server| server.pool == *name));
        let stored = own.fold(0u64, |sum, server| sum.saturating_add(server.shard_bytes));
        let factor = stored.div_ceil(*interval).div_ceil(least.div_ceil(2)).next_power_of_two();
        PoolConfig { scrub_rate: least.saturating_mul(factor), ..self.config.clone() }
    }

    /// Active servers and spares, by ordinal.
    pub fn server_names(&self) -> impl Iterator<Item = String> + '_ {
        names::servers(names::data_set(&self.config.name), self.servers.saturating_add(self.hot_spares))
    }
}

/// The ordinal of a server of the given set, such as 3 for `main-data-3` in `main-data`.
pub fn ordinal_in(set: &str, server: &str) -> Option<usize> {
    server.strip_prefix(set)?.strip_prefix('-')?.parse().ok()
}

/// What only the driver knows: Kubernetes, or `weft dev`. It must be read before the cluster is.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Environment {
    /// The id that the driver recorded once the file system was founded. While it is set, none is founded.
    pub file_system: Option<String>,
    /// Where each desired metadata server listens.
    pub metadata_servers: Vec<Endpoint>,
    /// By server name. A name without an entry has no disk.
    pub hosts: BTreeMap<String, Host>,
}

/// The place where one server runs.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Host {
    /// A token that stays the same until the disk has been destroyed, such as the uid of a claim.
    pub disk: Option<String>,
    /// The disk went with its node, so waiting for the server is pointless.
    pub disk_is_gone: bool,
    /// The driver made the disk for this file system, and has never seen its server in it.
    pub disk_is_unused: bool,
    pub zone: Option<String>,
    /// Somebody asked for this server to be replaced.
    pub replace_requested: bool,
    /// The server runs with an old image or old settings, and is not on its way out.
    pub outdated: bool,
    /// The driver sees it running and ready.
    pub ready: bool,
}

/// What the file system says of itself.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Observed {
    /// The metadata servers that answered, by name. Read before `status`.
    pub identities: BTreeMap<String, Identity>,
    /// The leader's view, if there is a leader.
    pub status: Option<ClusterStatus>,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Plan {
    /// Found the Raft group with these members, through the first.
    pub bootstrap: Option<Vec<Member>>,
    /// For the metadata leader, in order.
    pub actions: Vec<action::Kind>,
    /// For the driver: destroy each disk if it still has that token, and start its server again.
    pub recycle: Vec<Recycle>,
    /// For the driver: start this server again, with the current image and settings.
    pub restart: Option<String>,
    /// What the planner waits for.
    pub notes: Vec<Note>,
}
