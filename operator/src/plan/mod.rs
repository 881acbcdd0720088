//! The planner: decides which servers to add, replace and restart.
//!
//! It is a pure function of the desired spec, what Kubernetes or `weft dev` knows of the servers, and the leader's
//! status. It remembers nothing between rounds, and plans only the next step. The progress of a longer operation is in
//! Raft or in Kubernetes. So the operator can die at any moment, and its successor derives the same step again. The
//! planner moves no data: it marks a server as leaving, and the metadata leader rebuilds it. When it must wait, it says
//! why in a note.

pub mod balance;
mod members;
mod model;
mod pool;
mod rollout;
mod shrink;

pub use model::{Desired, DesiredPool, Environment, Host, Observed, Plan, ordinal_in};
use weft_core::proto::action::Kind;
use weft_core::proto::{ClusterStatus, Note, Notes, Recycle};

/// The least time that a recycled server gets to be scheduled and start, whatever the failover timeout.
const MIN_ARRIVAL_MS: u64 = 60_000;

pub fn plan(desired: &Desired, environment: &Environment, observed: &Observed) -> Plan {
    let mut plan = Plan::default();
    let Some(status) = &observed.status else {
        if desired.paused {
            plan.note_pause("");
            return plan;
        }
        members::plan_without_leader(&mut plan, desired, environment, observed);
        plan.restart = rollout::broken_member(desired, environment, observed);
        return plan;
    };
    if let Some(recorded) = environment.file_system.as_ref().filter(|recorded| **recorded != status.file_system) {
        let message = format!(
            "the metadata servers hold file system {}, not {recorded}; nothing is changed until their own disks are back",
            status.file_system
        );
        plan.note("", "WrongFileSystem", message);
        return plan;
    }
    let cluster = Cluster { environment, status };
    match desired.paused {
        true => plan.note_pause(""),
        false => members::plan(&mut plan, &cluster, desired, observed),
    }
    for pool in &desired.pools {
        pool::plan(&mut plan, &cluster, pool);
    }
    if !desired.paused {
        let is_wanted = |pool: &DesiredPool| pool.config.name == desired.default_pool && !pool.unwanted;
        if desired.pools.iter().any(is_wanted) && desired.default_pool != status.default_pool {
            plan.actions.push(Kind::SetDefaultPool(desired.default_pool.clone()));
        }
        shrink::follow_departures(&mut plan, &cluster, desired);
        rollout::plan(&mut plan, &cluster, desired, observed);
    }
    if status.restored {
        plan.actions.retain(|action| !action.waits_for_accepted_restore());
        plan.recycle.clear();
        let message =
            "nothing is repaired or freed; check the files with `weft fsck`, and then run `weft restore --accept`";
        plan.note("", Note::RESTORED, message.into());
        note_unseen_servers(&mut plan, desired, status);
    }
    if plan.notes != status.notes {
        plan.actions.push(Kind::SetNotes(Notes { notes: plan.notes.clone() }));
    }
    plan
}

/// Data may have moved to them after the backup.
fn note_unseen_servers(plan: &mut Plan, desired: &Desired, status: &ClusterStatus) {
    for pool in desired.pools.iter().filter(|pool| !pool.unwanted) {
        let unseen = Vec::from_iter(pool.server_names().filter(|name| !status.has_server(name))).join(", ");
        if !unseen.is_empty() {
            let message = format!("not heard from since the restore: {unseen}; wait, or accept with --force");
            plan.note(&pool.config.name, Note::UNSEEN_SERVERS, message);
        }
    }
}

impl Plan {
    fn note_pause(&mut self, pool: &str) {
        self.note(pool, "Paused", "nothing is changed while spec.paused is set".into());
    }

    fn note(&mut self, pool: &str, reason: &str, message: String) {
        self.notes.push(Note { pool: pool.into(), reason: reason.into(), message });
    }
}

/// A file system that has a leader.
struct Cluster<'a> {
    environment: &'a Environment,
    status: &'a ClusterStatus,
}

impl Cluster<'_> {
    fn host(&self, name: &str) -> Option<&Host> {
        self.environment.hosts.get(name)
    }

    fn disk(&self, name: &str) -> Option<&String> {
        self.host(name)?.disk.as_ref()
    }

    fn disk_is_gone(&self, name: &str) -> bool {
        self.host(name).is_some_and(|host| host.disk_is_gone)
    }

    fn pending_recycle(&self, name: &str) -> Option<&Recycle> {
        self.status.recycles.iter().find(|recycle| recycle.name == name)
    }

    fn is_awaited(&self, name: &str) -> bool {
        self.status.awaited.iter().any(|awaited| awaited.name == name)
    }

    fn begin_recycle(&self, plan: &mut Plan, name: &str) {
        let recycle = self.disk(name).map(|disk| Recycle { name: name.into(), disk: disk.clone() });
        plan.actions.extend(recycle.map(Kind::BeginRecycle));
    }

    /// Sees a name that has no server through to a new, empty disk.
    fn follow_recycle(&self, plan: &mut Plan, name: &str, timeout: std::time::Duration) {
        let timeout_ms = (timeout.as_millis() as u64).max(MIN_ARRIVAL_MS);
        match self.pending_recycle(name) {
            Some(recycle) if self.disk(name) == Some(&recycle.disk) => plan.recycle.push(recycle.clone()),
            Some(recycle) => plan.actions.push(Kind::FinishRecycle(recycle.clone())),
            // The new disk landed on a node that is dead too. It never joined, so it holds nothing.
            None if self
                .status
                .awaited
                .iter()
                .any(|awaited| awaited.name == name && awaited.waited_ms > timeout_ms) =>
            {
                self.begin_recycle(plan, name);
            }
            None => {}
        }
    }
}
