//! The disruption budget of a tier, by its health.

use serde_json::{Value, json};
use weft_core::proto::{ClusterStatus, Health, ServerRole};

use super::Tier;
use crate::api::StoragePool;

impl Tier<'_> {
    /// One server may be evicted while everything has its full redundancy, and otherwise none.
    pub fn budget(&self, version: &str, cluster: Option<&ClusterStatus>) -> Value {
        let (up, is_whole) = cluster.map_or((0, false), |cluster| self.condition(cluster));
        let needed = if is_whole { up.saturating_sub(1) } else { up.max(self.servers.len()) };
        json!({
            "apiVersion": format!("policy/{version}"),
            "kind": "PodDisruptionBudget",
            "metadata": self.child_metadata(),
            "spec": {"minAvailable": needed, "selector": {"matchLabels": self.selector()}},
        })
    }

    /// How many servers are up, and whether no member and no shard is missing.
    fn condition(&self, cluster: &ClusterStatus) -> (usize, bool) {
        let Some(name) = self.pool.map(StoragePool::name) else {
            let up = cluster.members.iter().filter(|member| member.up).count();
            return (up, cluster.members.iter().all(|member| member.up && member.voter && member.caught_up));
        };
        let own =
            cluster.servers.iter().filter_map(|it| Some((it.up, it.server.as_ref().filter(|it| it.pool == name)?)));
        let pool = cluster.pools.iter().find(|pool| pool.config.as_ref().is_some_and(|config| config.name == name));
        // An active server that is down counts even if it holds nothing yet, since writes need it.
        let is_whole = pool.is_some_and(|pool| pool.health() == Health::Healthy)
            && own.clone().all(|(up, it)| it.role() == ServerRole::Spare || (up && it.role() == ServerRole::Active));
        (own.filter(|(up, _)| *up).count(), is_whole)
    }
}
