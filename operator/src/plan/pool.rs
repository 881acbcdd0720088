//! A pool's servers: which are active, which are replaced, and when a disk may be destroyed.
//!
//! A server goes from spare to active to leaving, and is retired only once it holds no slot. The planner replaces one
//! server a round, so that each decision sees the result of the last. When data is unreadable or most servers are
//! silent, the cause is more likely the network than that many disks. It then replaces only servers whose disks are
//! known to have failed or gone.

use std::collections::BTreeSet;

use weft_core::proto::action::{Kind, Replace, Retire, SetZone};
use weft_core::proto::{DataServer, FailureDomain, PoolStatus, ServerRole, ServerStatus, foreign_disk_message};

use super::{Cluster, DesiredPool, Plan};

#[derive(Clone, Copy)]
pub(super) struct Server<'a> {
    pub record: &'a DataServer,
    pub status: &'a ServerStatus,
}

pub(super) struct Pool<'a> {
    cluster: &'a Cluster<'a>,
    pub desired: &'a DesiredPool,
    status: &'a PoolStatus,
    /// By ordinal.
    pub servers: Vec<Server<'a>>,
}

pub fn plan(plan: &mut Plan, cluster: &Cluster, desired: &DesiredPool) {
    let name = &desired.config.name;
    let status =
        cluster.status.pools.iter().find(|pool| pool.config.as_ref().is_some_and(|config| config.name == *name));
    if desired.unwanted && !desired.config.paused && status.is_none_or(|status| status.groups == 0) {
        return plan.actions.extend(status.map(|_| Kind::RemovePool(name.clone())));
    }
    let config = desired.config_in(cluster.status);
    if status.is_none_or(|status| status.config.as_ref() != Some(&config)) {
        plan.actions.push(Kind::ConfigurePool(config));
    }
    if desired.config.paused {
        return plan.note_pause(name);
    }
    let Some(status) = status else { return };
    let servers =
        cluster.status.servers.iter().filter_map(|status| Some(Server { record: status.server.as_ref()?, status }));
    let pool =
        Pool { cluster, desired, status, servers: servers.filter(|server| server.record.pool == *name).collect() };

    pool.set_zones(plan);
    let outage = pool.outage();
    if let Some(message) = &outage {
        plan.note(name, "TooManyFailures", message.clone());
    }
    if !pool.replace_one(plan, outage.is_some()) {
        let planned = plan.actions.len();
        pool.fill_active_places(plan);
        if outage.is_none() && plan.actions.len() == planned {
            pool.shrink(plan);
        }
    }
    pool.follow_rebuilds(plan, outage.is_some());
    pool.follow_vacant_names(plan, outage.is_some());
}

impl<'a> Pool<'a> {
    pub fn name(&self) -> &str {
        &self.desired.config.name
    }

    fn parity(&self) -> usize {
        self.desired.config.geometry.unwrap_or_default().parity as usize
    }

    pub fn domain(&self, server: &Server<'a>) -> Option<&'a str> {
        server.record.domain(self.desired.config.failure_domain())
    }

    pub fn with_role(&self, role: ServerRole) -> impl Iterator<Item = &Server<'a>> {
        self.servers.iter().filter(move |server| server.record.role() == role)
    }

    /// Those that can take shards now.
    pub fn usable(&self) -> impl Iterator<Item = &Server<'a>> {
        self.servers.iter().filter(|server| server.status.up && server.record.takes_data())
    }

    fn set_zones(&self, plan: &mut Plan) {
        for Server { record, .. } in self.servers.iter().filter(|server| server.status.up) {
            match self.cluster.host(&record.name).and_then(|host| host.zone.as_ref()) {
                Some(zone) if *zone != record.zone => {
                    plan.actions.push(Kind::SetZone(SetZone { server: record.id, zone: zone.clone() }));
                }
                None if record.zone.is_empty() && self.desired.config.failure_domain() == FailureDomain::Zone => {
                    plan.note(
                        self.name(),
                        "UnknownZone",
                        format!("{} takes no data, as its node has no zone", record.name),
                    );
                }
                _ => {}
            }
        }
    }

    /// Why nothing may be deleted, if so: such an outage is more likely a network or a rack than that many disks.
    fn outage(&self) -> Option<String> {
        let down: Vec<_> = self.servers.iter().filter(|server| !server.status.up).collect();
        // Disks that are known to be gone will not come back with the network.
        let silent = down.iter().filter(|server| !server.record.displaced).count();
        let widespread = silent > self.parity() && 2 * silent > self.servers.len();
        let names: Vec<_> = down.iter().map(|server| &server.record.name[..]).collect();
        (self.status.unavailable_groups > 0 || widespread).then(|| {
            format!(
                "{} are down, and the level survives the loss of {}; nothing is deleted until enough of them return",
                names.join(", "),
                self.parity()
            )
        })
    }

    fn is_annotated(&self, server: &DataServer) -> bool {
        self.cluster.host(&server.name).is_some_and(|host| host.replace_requested)
    }

    fn reason_to_replace(&self, server: &Server) -> Option<String> {
        let (record, timeout) = (server.record, self.desired.failover_timeout);
        if record.role() == ServerRole::Leaving {
            None
        } else if !record.replace_reason.is_empty() {
            Some(record.replace_reason.clone())
        } else if self.is_annotated(record) {
            Some("its replacement was asked for".into())
        } else if !server.status.up && self.cluster.disk_is_gone(&record.name) {
            Some("its disk went with its node, which was deleted".into())
        } else {
            // After a wide outage the servers return one by one, and the last ones get their time afresh.
            let down_ms = server.status.down_ms.min(self.status.recovered_ms.unwrap_or(u64::MAX));
            let timed_out = !server.status.up && u128::from(down_ms) > timeout.as_millis();
            timed_out.then(|| format!("it has been down for more than {} s", timeout.as_secs()))
        }
    }

    /// One a round, so that each decision sees the one before. Says whether it replaced any.
    fn replace_one(&self, plan: &mut Plan, outage: bool) -> bool {
        let mut chosen = None;
        for server in &self.servers {
            let Some(reason) = self.reason_to_replace(server) else { continue };
            let certain = server.record.displaced || server.record.disk_failed;
            // A failed disk that still answers can be read, whatever else is down.
            let readable = server.status.answers || !server.status.holds_unavailable_data;
            if outage && !(certain && readable) {
                continue;
            }
            let spare = self.spare_for(server);
            match self.blocked_reason(server, spare) {
                Some(blocked) => plan.note(
                    self.name(),
                    "NoReplacement",
                    format!("{} cannot be replaced: {blocked}", server.record.name),
                ),
                None => {
                    chosen.get_or_insert(Replace {
                        server: server.record.id,
                        spare: spare.map_or(0, |spare| spare.record.id),
                        reason,
                    });
                }
            }
        }
        let replaces = chosen.is_some();
        plan.actions.extend(chosen.map(Kind::Replace));
        replaces
    }

    /// The spare that adds a failure domain, and then one that is not the failed server's own new disk.
    pub fn spare_for(&self, server: &Server<'a>) -> Option<&Server<'a>> {
        let others = self.with_role(ServerRole::Active).filter(|other| other.record.id != server.record.id);
        let taken: BTreeSet<_> = others.map(|other| self.domain(other)).collect();
        let spares = self.ready_spares().filter(|_| server.record.role() == ServerRole::Active);
        spares.min_by_key(|spare| (taken.contains(&self.domain(spare)), spare.record.name == server.record.name))
    }

    fn ready_spares(&self) -> impl Iterator<Item = &Server<'a>> {
        self.usable()
            .filter(|server| server.record.role() == ServerRole::Spare && self.reason_to_replace(server).is_none())
    }

    /// Why the server's shards would have nowhere to go.
    fn blocked_reason(&self, server: &Server<'a>, spare: Option<&Server<'a>>) -> Option<String> {
        let others = || self.usable().filter(|other| other.record.id != server.record.id);
        let domains = others().filter_map(|other| self.domain(other)).collect::<BTreeSet<_>>().len();
        let free_bytes: u64 = others().map(|other| other.status.usage.unwrap_or_default().repair_bytes).sum();
        if server.status.shard_bytes == 0 && !server.status.up {
            None
        } else if domains <= self.parity() {
            Some(format!(
                "its data needs {} other failure domains and has {domains}; add a server or a spare",
                self.parity() + 1
            ))
        } else {
            let needed = self.bytes_needed(server.status.shard_bytes, domains);
            let fits = free_bytes >= needed || (spare.is_some() && needed <= server.status.shard_bytes);
            (!fits).then(|| "the other servers lack the free space; add a spare".into())
        }
    }

    /// What the others must take on. With too few domains for a whole stripe, every stripe with a shard on the
    /// server is rewritten narrower, which takes more room than that shard did.
    fn bytes_needed(&self, shard_bytes: u64, domains: usize) -> u64 {
        let whole = self.desired.config.geometry.unwrap_or_default();
        let Some(narrow) = whole.fit(domains as u32) else { return u64::MAX };
        let rewritten = shard_bytes.saturating_mul((whole.data * narrow.width()).into()) / u64::from(narrow.data);
        rewritten.saturating_sub(shard_bytes.saturating_mul(u64::from(whole.width()) - 1))
    }

    fn fill_active_places(&self, plan: &mut Plan) {
        let vacant = (self.desired.servers as usize).saturating_sub(self.with_role(ServerRole::Active).count());
        // A new pool waits for its first ordinals, so that the last ones are the spares.
        let first: Vec<_> = self.desired.server_names().take(self.desired.servers as usize).collect();
        // One that registered while the status was being gathered is listed, but not yet as up.
        let is_arriving = |server: &Server| {
            server.record.role() == ServerRole::Spare && !server.status.up && self.reason_to_replace(server).is_none()
        };
        let has_arrived = |name: &String| self.servers.iter().any(|it| it.record.name == *name && !is_arriving(it));
        let is_formed = self.status.groups > 0 || first.iter().all(has_arrived);
        let spares = self.ready_spares().filter(|spare| is_formed || first.contains(&spare.record.name));
        plan.actions.extend(spares.take(vacant).map(|spare| Kind::Activate(spare.record.id)));
    }

    fn follow_rebuilds(&self, plan: &mut Plan, outage: bool) {
        for Server { record, status } in self.with_role(ServerRole::Leaving) {
            if status.slots == 0 && !outage {
                let disk = self.cluster.disk(&record.name).cloned().unwrap_or_default();
                plan.actions.push(Kind::Retire(Retire { server: record.id, disk }));
            } else if !status.blocked_reason.is_empty()
                && status.up
                && record.may_be_reinstated()
                && !self.is_annotated(record)
            {
                plan.actions.push(Kind::Activate(record.id));
            } else if !status.blocked_reason.is_empty() {
                plan.note(
                    self.name(),
                    "RebuildHeldUp",
                    format!("the rebuild of {} is held up: {}", record.name, status.blocked_reason),
                );
            }
        }
    }

    fn follow_vacant_names(&self, plan: &mut Plan, outage: bool) {
        for name in self.desired.server_names() {
            if self.cluster.status.foreign_disks.contains(&name) {
                plan.note(self.name(), "ForeignDisk", foreign_disk_message(&name));
            } else if !outage
                && !self.servers.iter().any(|server| server.record.name == name && !server.record.displaced)
            {
                self.cluster.follow_recycle(plan, &name, self.desired.failover_timeout);
            }
        }
    }
}
