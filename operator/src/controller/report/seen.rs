//! What a pass saw of an object, and the verdicts that file systems and pools draw from it alike.

use std::collections::BTreeMap;

use weft_core::proto::{ClusterStatus, Health};

use super::conditions::{Reason, Verdict};
use crate::{api::Invalid, control_loop::Outcome};

/// Keeps a message readable when a large pool is down.
const NAMES_IN_A_MESSAGE: usize = 5;

/// What Kubernetes shows of one StatefulSet.
#[derive(Clone, Debug, Default)]
pub struct Workload {
    /// Why a server's pod does not run, by server.
    pub troubles: BTreeMap<String, String>,
    /// Servers whose pod has an old template.
    pub outdated: Vec<String>,
    /// Claims whose disks are smaller than the spec says.
    pub small_claims: Vec<String>,
    /// Why they could not be expanded.
    pub expansion_error: Option<String>,
    /// Why a child could not be applied.
    pub apply_error: Option<String>,
}

/// What a pass saw of one object.
#[derive(Clone, Copy)]
pub struct Seen<'a> {
    pub outcome: &'a Outcome,
    pub workload: &'a Workload,
    /// Why the object cannot work whatever its servers do: an object that it needs is missing, or it is deleted.
    pub missing: Option<&'a Verdict>,
}

impl Seen<'_> {
    /// Names servers, each with what is wrong with its pod.
    pub(super) fn describe(&self, servers: &[&String]) -> String {
        list(servers.iter().map(|name| match self.workload.troubles.get(*name) {
            Some(trouble) => format!("{name} ({})", trouble.trim_end_matches('.')),
            None => name.to_string(),
        }))
    }

    /// The leader's view, or why the object is not Ready before its servers are even considered.
    pub(super) fn cluster_or_not_ready(&self, refusal: Option<&Invalid>) -> Result<&ClusterStatus, Verdict> {
        if let Some(invalid) = refusal {
            return Err(Verdict::no(Reason::InvalidSpec, invalid.to_string()));
        }
        if let Some(missing) = self.missing {
            return Err(missing.clone());
        }
        self.outcome.status.as_ref().ok_or_else(|| match self.outcome.file_system {
            Some(_) => Verdict::no(Reason::NoQuorum, "The metadata servers have no leader"),
            None => Verdict::no(Reason::Starting, "The metadata servers have not formed their group yet"),
        })
    }

    /// What the planner waits for in a pool, or with an empty name in the file system as a whole.
    pub(super) fn waiting(&self, pool: &str) -> Option<Verdict> {
        let notes: Vec<_> = self.outcome.notes.iter().filter(|note| note.pool == pool).collect();
        let reason = Reason::Planner(notes.first()?.reason.clone());
        Some(Verdict::no(reason, notes.iter().map(|note| note.message.as_str()).collect::<Vec<_>>().join(". ")))
    }

    pub(super) fn recycling(&self, servers: &[String]) -> Option<Verdict> {
        let names: Vec<_> = self.outcome.recycle.iter().map(|it| &it.name).filter(|it| servers.contains(it)).collect();
        let message = format!("Giving a new volume to {}", self.describe(&names));
        (!names.is_empty()).then(|| Verdict::yes(Reason::Recycling, message))
    }

    /// Adds the likely cause to a verdict of not Ready.
    pub(super) fn explain(&self, mut ready: Verdict) -> Verdict {
        if let (Some(false), Some(error)) = (ready.holds, &self.workload.apply_error) {
            ready.message = format!("{}. {error}", ready.message);
        }
        ready
    }

    pub(super) fn up_to_date(&self, refusal: Option<&Invalid>) -> Verdict {
        let Workload { outdated, small_claims, apply_error, expansion_error, troubles } = self.workload;
        if refusal.is_some() {
            Verdict::no(Reason::InvalidSpec, "The spec is not applied; servers keep running by the last valid one")
        } else if let Some(error) = apply_error {
            Verdict::no(Reason::ApplyFailed, error)
        } else if !small_claims.is_empty() {
            let claims = list(small_claims.iter().cloned());
            let cause =
                expansion_error.as_ref().map_or("have not grown yet".into(), |it| format!("cannot be expanded: {it}"));
            Verdict::no(Reason::ClaimsTooSmall, format!("The claims {claims} {cause}"))
        } else if !outdated.is_empty() {
            // Such as ErrImagePull, CrashLoopBackOff and CreateContainerConfigError.
            let is_stuck =
                |trouble: &str| ["Err", "BackOff", "Invalid", "scheduled"].iter().any(|it| trouble.contains(it));
            let stuck = Vec::from_iter(troubles.iter().filter(|(_, trouble)| is_stuck(trouble)).map(|(name, _)| name));
            let pods = list(outdated.iter().cloned());
            match stuck.is_empty() {
                true => {
                    Verdict::no(Reason::PodsOutdated, format!("To restart, one at a time while all is well: {pods}"))
                }
                false => Verdict::no(
                    Reason::RolloutStalled,
                    format!("The rollout has stopped at {}; fix that, or revert the change", self.describe(&stuck)),
                ),
            }
        } else {
            Verdict::yes(Reason::Current, "No pod has outdated settings")
        }
    }
}

/// Data that is whole is not called healthy while a server is out of service.
pub(super) fn health_word(health: Option<Health>, degraded: &Verdict) -> String {
    let most = if degraded.holds == Some(true) { Health::Degraded } else { Health::Healthy };
    health.unwrap_or(Health::Unavailable).min(most).as_word().to_owned()
}

pub fn list(items: impl ExactSizeIterator<Item = String>) -> String {
    let more = items.len().saturating_sub(NAMES_IN_A_MESSAGE);
    let shown = items.take(NAMES_IN_A_MESSAGE).collect::<Vec<_>>().join(", ");
    if more == 0 { shown } else { format!("{shown} and {more} more") }
}
