//! Lets a server share a node when it cannot have one of its own.
//!
//! Servers that have no stricter failure domain must be spread evenly over the nodes. A preference is not enough: the
//! scheduler puts three members on one node if that is the emptiest. But the rule must never keep a server from the node
//! that has its disk, or off the only nodes with room. So it is lifted from the template while it alone blocks a pod.
//! That pod is then outdated, and the planner has it made again.

use jiff::{SignedDuration, Timestamp};
use k8s_openapi::api::core::v1::{PersistentVolumeClaim, Pod};
use kube::ResourceExt;

use super::{
    cache::{Cache, find},
    environment::unschedulable,
    objects::{Tier, claim_name},
};

/// How long a server without a disk waits for room on an emptier node. Where it goes, its disk may tie it.
const WAIT_FOR_ROOM: SignedDuration = SignedDuration::from_secs(45);

/// The scheduler names the rule only for nodes that suit the pod's resources, tolerations and volumes.
pub fn is_blocked(pod: &Pod, claim: &PersistentVolumeClaim, now: Timestamp) -> bool {
    let has_disk = claim.status.as_ref().is_some_and(|status| status.phase.as_deref() == Some("Bound"));
    let has_waited = pod.creation_timestamp().is_some_and(|created| now.duration_since(created.0) >= WAIT_FOR_ROOM);
    unschedulable(pod).is_some_and(|message| message.contains("topology spread")) && (has_disk || has_waited)
}

pub(super) fn is_lifted(
    cache: &Cache,
    namespace: &str,
    tier: &Tier<'_>,
    mut servers: impl Iterator<Item = String>,
) -> bool {
    let objects =
        |server: &str| find(&cache.pods, namespace, server).zip(find(&cache.claims, namespace, &claim_name(server)));
    tier.is_spread_over_nodes()
        && servers.any(|server| objects(&server).is_some_and(|(pod, claim)| is_blocked(&pod, &claim, Timestamp::now())))
}
