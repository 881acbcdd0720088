//! The disruption budget of a tier, by its health.

use serde_json::{Value, json};
use weft_core::proto::{ClusterStatus, Health, ServerRole};

use super::Tier;
use crate::api::StoragePool;

impl Tier<'_> {
    /// One server may be evicted while everything has its full redundancy, and otherwise none. A count of the servers
    /// that must stay would allow two whenever one returns before the operator has looked.
    pub fn budget(&self, cluster: Option<&ClusterStatus>) -> Value {
        let spare = u32::from(cluster.is_some_and(|cluster| self.is_whole(cluster)));
        json!({
            "apiVersion": "policy/v1",
            "kind": "PodDisruptionBudget",
            "metadata": self.child_metadata(),
            "spec": {"maxUnavailable": spare, "selector": {"matchLabels": self.selector()}},
        })
    }

    /// Whether no member and no shard is missing.
    fn is_whole(&self, cluster: &ClusterStatus) -> bool {
        let Some(name) = self.pool.map(StoragePool::name) else {
            return cluster.members.iter().all(|member| member.up && member.voter && member.caught_up);
        };
        let mut own =
            cluster.servers.iter().filter_map(|it| Some((it.up, it.server.as_ref().filter(|it| it.pool == name)?)));
        let pool = cluster.pools.iter().find(|pool| pool.config.as_ref().is_some_and(|config| config.name == name));
        // An active server that is down counts even if it holds nothing yet, since writes need it.
        pool.is_some_and(|pool| pool.health() == Health::Healthy)
            && own.all(|(up, it)| it.role() == ServerRole::Spare || (up && it.role() == ServerRole::Active))
    }
}
