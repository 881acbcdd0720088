//! What Kubernetes knows about the servers: for the planner, and for explaining why one is missing.

use std::{collections::BTreeSet, sync::Arc};

use k8s_openapi::api::core::v1::{
    Node, NodeSelectorRequirement, PersistentVolume, PersistentVolumeClaim, Pod, PodSpec,
};
use kube::{
    Api, ResourceExt,
    api::{Patch, PatchParams},
    runtime::reflector::ObjectRef,
};
use serde_json::json;
use weft_core::proto::ClusterStatus;

use super::{
    Context, Error,
    cache::{Cache, find},
    objects::{REVISION_ANNOTATION, Tier, ZONE_LABEL, claim_name, is_claim_of_a_server},
    report::Workload,
    unless_raced,
};
use crate::{
    api::Quantity,
    plan::{Host, ordinal_in},
};

/// How the keys end by which Kubernetes and the drivers of local disks tie a volume to one node.
const WORDS_FOR_ONE_NODE: [&str; 5] = ["hostname", "metadata.name", "node", "nodeid", "nodename"];
const REPLACE_ANNOTATION: &str = "weftfs.io/replace";
/// On the claims of servers that have joined, so that the record of the founding lasts as long as the data does, even
/// when the FileSystem is deleted and applied again.
const ID_ANNOTATION: &str = "weftfs.io/file-system-id";

pub(super) fn host(cache: &Cache, namespace: &str, tier: &Tier<'_>, server: &str) -> Option<Host> {
    let claim = find(&cache.claims, namespace, &claim_name(server))?;
    let pod = find(&cache.pods, namespace, server);
    let node = pod.as_ref().and_then(|pod| cache.node_of(pod));
    Some(Host {
        disk: claim.uid(),
        disk_is_gone: volume_of(cache, &claim).is_some_and(|volume| went_with_its_node(&volume, &cache.nodes.state())),
        disk_is_unused: is_unused(cache, namespace, tier, &claim),
        zone: node.and_then(|node| node.labels().get(ZONE_LABEL).cloned()),
        outdated: pod
            .as_ref()
            .is_some_and(|pod| pod.metadata.deletion_timestamp.is_none() && is_outdated(cache, tier, pod)),
        ready: pod.as_deref().is_some_and(is_ready),
        replace_requested: pod.is_some_and(|pod| asks_for_replacement(&pod, &claim)),
    })
}

/// A claim that is older than the StatefulSet was retained, and one without its labels was made by a person.
fn is_unused(cache: &Cache, namespace: &str, tier: &Tier<'_>, claim: &PersistentVolumeClaim) -> bool {
    find(&cache.sets, namespace, &tier.name).is_some_and(|set| set.creation_timestamp() <= claim.creation_timestamp())
        && is_claim_of_a_server(claim)
        && !claim.annotations().contains_key(ID_ANNOTATION)
}

fn volume_of(cache: &Cache, claim: &PersistentVolumeClaim) -> Option<Arc<PersistentVolume>> {
    cache.volumes.as_ref()?.get(&ObjectRef::new(claim.spec.as_ref()?.volume_name.as_ref()?))
}

/// Whether the volume is tied to nodes that were deleted. One that is tied to a zone outlives every node there.
pub fn went_with_its_node(volume: &PersistentVolume, nodes: &[Arc<Node>]) -> bool {
    let names_deleted_nodes = |rule: &NodeSelectorRequirement| {
        let is_named = |node: &Arc<Node>| {
            let names = [node.metadata.name.as_ref(), node.labels().get(&rule.key)];
            rule.values.iter().flatten().any(|value| names.contains(&Some(value)))
        };
        let word = rule.key.rsplit('/').next().unwrap_or_default();
        rule.operator == "In" && WORDS_FOR_ONE_NODE.contains(&word) && !nodes.iter().any(is_named)
    };
    let selector = volume.spec.as_ref().and_then(|spec| spec.node_affinity.as_ref()?.required.as_ref());
    selector.is_some_and(|selector| {
        (selector.node_selector_terms.iter())
            .all(|term| term.match_expressions.iter().chain(&term.match_fields).flatten().any(names_deleted_nodes))
    })
}

pub(super) fn is_ready(pod: &Pod) -> bool {
    let mut conditions = pod.status.iter().flat_map(|status| &status.conditions).flatten();
    pod.metadata.deletion_timestamp.is_none() && conditions.any(|it| it.type_ == "Ready" && it.status == "True")
}

fn is_outdated(cache: &Cache, tier: &Tier<'_>, pod: &Pod) -> bool {
    let set = find(&cache.sets, &pod.namespace().unwrap_or_default(), &tier.name);
    let template = set.as_ref().and_then(|set| set.spec.as_ref()?.template.metadata.as_ref());
    let revision = template.and_then(|template| template.annotations.as_ref()?.get(REVISION_ANNOTATION));
    // A pod that finds no node may be from a template that somebody had edited, with the annotation left as it was.
    let is_stray = || {
        let Some((spec, status)) = set.as_ref().and_then(|set| set.spec.as_ref().zip(set.status.as_ref())) else {
            return false;
        };
        unschedulable(pod).is_some()
            && has_spread_rule(pod.spec.as_ref()) == has_spread_rule(spec.template.spec.as_ref())
            && status
                .update_revision
                .as_ref()
                .is_some_and(|newest| pod.labels().get("controller-revision-hash") != Some(newest))
    };
    revision.is_some() && (pod.annotations().get(REVISION_ANNOTATION) != revision || is_stray())
}

/// The tier's servers past the wanted ordinals that still have a claim.
pub(super) fn surplus(cache: &Cache, namespace: &str, tier: &Tier<'_>) -> Vec<String> {
    let claims =
        cache.claims.state().into_iter().filter(|claim| claim.metadata.namespace.as_deref() == Some(namespace));
    let ordinals = claims.filter_map(|claim| ordinal_in(&claim_name(&tier.name), &claim.name_any()));
    ordinals
        .filter(|ordinal| *ordinal >= tier.servers.len())
        .map(|ordinal| crate::names::server(&tier.name, ordinal))
        .collect()
}

/// The names of the members and data servers that the file system counts on.
pub(super) fn names_in_use(cluster: &ClusterStatus) -> BTreeSet<String> {
    let members = cluster.members.iter().flat_map(|status| &status.member).filter(|member| member.id != 0);
    let servers = cluster.servers.iter().flat_map(|status| &status.server).filter(|server| !server.displaced);
    members.map(|member| member.name.clone()).chain(servers.map(|server| server.name.clone())).collect()
}

pub(super) fn present_replicas(cache: &Cache, namespace: &str, tier: &Tier<'_>) -> Option<usize> {
    find(&cache.sets, namespace, &tier.name)?.spec.as_ref()?.replicas?.try_into().ok()
}

/// The wanted servers, and any past them that have not been drained. While nobody can say which those are, all stay.
pub(super) fn replicas(cache: &Cache, namespace: &str, tier: &Tier<'_>, in_use: Option<&BTreeSet<String>>) -> usize {
    let covering = |names: &mut dyn Iterator<Item = &String>| {
        names.filter_map(|name| ordinal_in(&tier.name, name)).max().map_or(0, |highest| highest + 1)
    };
    let kept = match in_use {
        Some(names) => covering(&mut names.iter()),
        None => present_replicas(cache, namespace, tier)
            .unwrap_or_else(|| covering(&mut surplus(cache, namespace, tier).iter())),
    };
    kept.max(tier.servers.len())
}

fn asks_for_replacement(pod: &Pod, claim: &PersistentVolumeClaim) -> bool {
    // The two caches lag apart, and a pod that is older than the claim asked about the disk before it.
    pod.annotations().get(REPLACE_ANNOTATION).is_some_and(|value| value != "false")
        && pod.creation_timestamp() >= claim.creation_timestamp()
}

pub(super) fn id_on_claims(cache: &Cache, namespace: &str, members: &[String]) -> Option<String> {
    (members.iter())
        .filter_map(|member| find(&cache.claims, namespace, &claim_name(member)))
        .filter(|claim| claim.metadata.deletion_timestamp.is_none())
        .find_map(|claim| claim.annotations().get(ID_ANNOTATION).cloned())
}

pub(super) async fn record_id(context: &Context, namespace: &str, servers: &[String], id: &str) -> Result<(), Error> {
    for claim in servers.iter().filter_map(|server| find(&context.cache.claims, namespace, &claim_name(server))) {
        if !claim.annotations().contains_key(ID_ANNOTATION) {
            annotate(context, &claim, ID_ANNOTATION, id).await?;
        }
    }
    Ok(())
}

/// Annotates this very claim, and not a later one of the same name.
pub(super) async fn annotate(
    context: &Context,
    claim: &PersistentVolumeClaim,
    key: &str,
    value: &str,
) -> Result<bool, Error> {
    let claims =
        Api::<PersistentVolumeClaim>::namespaced(context.client.clone(), &claim.namespace().unwrap_or_default());
    let patch = json!({"metadata": {"resourceVersion": claim.resource_version(), "annotations": {key: value}}});
    Ok(unless_raced(claims.patch(&claim.name_any(), &PatchParams::default(), &Patch::Merge(patch)).await)?.is_some())
}

/// How many objects keep the StatefulSet from making a pod: claims that are being deleted, and pods of a StatefulSet
/// that was deleted.
pub(super) fn count_blockers(cache: &Cache, namespace: &str, tier: &Tier<'_>) -> usize {
    let set = find(&cache.sets, namespace, &tier.name).and_then(|set| set.uid());
    let pods = (tier.servers.iter())
        .filter_map(|server| find(&cache.pods, namespace, server))
        .filter(|pod| !pod.owner_references().iter().any(|owner| Some(&owner.uid) == set.as_ref()));
    let claims = (tier.servers.iter())
        .filter_map(|server| find(&cache.claims, namespace, &claim_name(server)))
        .filter(|claim| claim.metadata.deletion_timestamp.is_some());
    pods.count() + claims.count()
}

pub(super) fn workload(cache: &Cache, namespace: &str, tier: &Tier<'_>) -> Workload {
    let mut workload =
        Workload { small_claims: small_claims(cache, namespace, tier, present_size), ..Workload::default() };
    for server in &tier.servers {
        let pod = find(&cache.pods, namespace, server);
        if let Some(trouble) = pod.as_deref().map_or(Some("it has no pod".to_owned()), pod_trouble) {
            workload.troubles.insert(server.clone(), trouble);
        }
        if pod.is_some_and(|pod| is_outdated(cache, tier, &pod)) {
            workload.outdated.push(server.clone());
        }
    }
    workload
}

/// The claims whose `size` is less than the spec's.
pub(super) fn small_claims(
    cache: &Cache,
    namespace: &str,
    tier: &Tier<'_>,
    size: fn(&PersistentVolumeClaim) -> Option<Quantity>,
) -> Vec<String> {
    let claims = tier.servers.iter().filter_map(|server| find(&cache.claims, namespace, &claim_name(server)));
    let small = claims.filter(|claim| size(claim).is_some_and(|size| tier.storage.size.exceeds(&size)));
    small.map(|claim| claim.name_any()).collect()
}

/// Kubernetes raises this once the disk and its file system have grown.
pub(super) fn present_size(claim: &PersistentVolumeClaim) -> Option<Quantity> {
    claim.status.as_ref()?.capacity.as_ref()?.get("storage")?.0.parse().ok()
}

pub(super) fn requested_size(claim: &PersistentVolumeClaim) -> Option<Quantity> {
    claim.spec.as_ref()?.resources.as_ref()?.requests.as_ref()?.get("storage")?.0.parse().ok()
}

pub(super) fn has_spread_rule(pod: Option<&PodSpec>) -> bool {
    pod.is_some_and(|pod| pod.topology_spread_constraints.is_some())
}

/// Why the scheduler has found no node. An error of its own, such as a lost race for a claim, is tried again at once.
pub(super) fn unschedulable(pod: &Pod) -> Option<&str> {
    let mut conditions = pod.status.as_ref()?.conditions.iter().flatten();
    let refusal = conditions.find(|it| it.type_ == "PodScheduled" && it.status == "False")?;
    (refusal.reason.as_deref() != Some("SchedulerError")).then(|| refusal.message.as_deref().unwrap_or_default())
}

fn pod_trouble(pod: &Pod) -> Option<String> {
    if pod.metadata.deletion_timestamp.is_some() {
        return Some("its pod is terminating".to_owned());
    }
    let status = pod.status.as_ref()?;
    if let Some(message) = unschedulable(pod) {
        return Some(format!("its pod cannot be scheduled: {message}"));
    }
    let waiting = status.container_statuses.as_ref()?.first()?.state.as_ref()?.waiting.as_ref()?;
    Some(format!("its pod waits in {}", waiting.reason.as_ref()?))
}
