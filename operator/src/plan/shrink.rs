//! Scaling in. Servers go one at a time, from the highest ordinal, and each only after it has been drained.

use std::collections::BTreeSet;

use weft_core::proto::ServerRole;
use weft_core::proto::action::{Kind, Replace};

use super::pool::{Pool, Server};
use super::{Cluster, Desired, Plan, members, ordinal_in};
use crate::names;

/// How full the servers that stay may be afterwards, in percent.
const FULLEST: u64 = 80;

impl<'a> Pool<'a> {
    /// Gives up a server past the wanted ordinals. Failing that, an active server too many, to return as a spare.
    pub(super) fn shrink(&self, plan: &mut Plan) {
        let wanted = BTreeSet::from_iter(self.desired.server_names());
        let actives = self.with_role(ServerRole::Active).count();
        let extra_active =
            self.with_role(ServerRole::Active).last().filter(|_| actives > self.desired.servers as usize);
        let surplus = self.servers.iter().rfind(|server| !wanted.contains(&server.record.name));
        let Some(leaver) = surplus.or(extra_active) else { return };
        if self.with_role(ServerRole::Leaving).next().is_some() {
            return;
        }
        let stays = |server: &&Server| wanted.contains(&server.record.name);
        let staying = Vec::from_iter(self.usable().filter(stays));
        if staying.len() < wanted.len() {
            let message = "scaling in waits until every server that stays is up".into();
            return plan.note(self.name(), "ShrinkWaits", message);
        }
        if let Some(reason) = self.refusal(&staying) {
            return plan.note(self.name(), "ShrinkRefused", format!("{reason}; raise servers again"));
        }
        let staying_actives = staying.iter().filter(|server| server.record.role() == ServerRole::Active).count();
        let spare = self.spare_for(leaver).filter(stays).filter(|_| staying_actives < self.desired.servers as usize);
        let (spare, reason) = (spare.map_or(0, |spare| spare.record.id), "the pool is scaled in".into());
        plan.actions.push(Kind::Replace(Replace { server: leaver.record.id, spare, reason }));
    }

    fn refusal(&self, staying: &[&Server<'a>]) -> Option<String> {
        let domains = |servers: &mut dyn Iterator<Item = &Server<'a>>| {
            servers.filter_map(|server| self.domain(server)).collect::<BTreeSet<_>>().len()
        };
        let (left, width) = (domains(&mut staying.iter().copied()), self.desired.config.geometry?.width() as usize);
        if left < width.min(domains(&mut self.usable())) {
            return Some(format!("a stripe needs {width} failure domains, and {left} would be left"));
        }
        let held: u64 = self.servers.iter().map(|server| server.status.shard_bytes).sum();
        let smallest = staying.iter().map(|server| server.status.usage.unwrap_or_default().capacity_bytes).min()?;
        let limit_bytes = (smallest / 100 * FULLEST).saturating_mul(self.desired.servers.into());
        (held > limit_bytes).then(|| format!("the data would fill {} servers past {FULLEST}%", self.desired.servers))
    }
}

/// Sees to it that the disks of servers that were scaled in are destroyed, and that nobody waits for their return.
pub fn follow_departures(plan: &mut Plan, cluster: &Cluster, desired: &Desired) {
    let pools = desired.pools.iter().filter(|pool| !pool.config.paused);
    let sets = pools.map(|pool| (names::data_set(&pool.config.name), pool.server_names().count()));
    let sets = Vec::from_iter(sets.chain([(names::metadata_set(&desired.name), desired.metadata_servers as usize)]));
    let has_left = |name: &str| {
        sets.iter().any(|(set, wanted)| ordinal_in(set, name).is_some_and(|ordinal| ordinal >= *wanted))
            && cluster.status.members.iter().all(|member| members::id(member) == 0 || members::name(member) != name)
    };
    for recycle in cluster.status.recycles.iter().filter(|recycle| has_left(&recycle.name)) {
        cluster.follow_recycle(plan, &recycle.name, desired.metadata_failover_timeout);
    }
    // One that was scaled in before it had joined is never retired.
    let is_known = |name: &String| {
        cluster.status.has_server(name)
            || cluster.status.foreign_disks.contains(name)
            || cluster.pending_recycle(name).is_some()
    };
    let unused = cluster.environment.hosts.iter().filter(|(_, host)| host.disk_is_unused).map(|(name, _)| name);
    unused.filter(|name| has_left(name) && !is_known(name)).for_each(|name| cluster.begin_recycle(plan, name));
    let departed = cluster.status.awaited.iter().filter(|awaited| has_left(&awaited.name));
    plan.actions.extend(departed.map(|awaited| Kind::Arrived(awaited.name.clone())));
}
