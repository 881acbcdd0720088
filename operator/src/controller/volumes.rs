//! The PersistentVolumes of claims, from when they are made until their files are deleted.
//!
//! A PersistentVolume is the only record that its files are wanted, so a finalizer keeps it until they are gone. Before
//! anything is deleted it is read again from the API server, since a cache may miss a change of its reclaim policy. Files
//! that another PersistentVolume names are kept.

use std::sync::Arc;

use k8s_openapi::api::core::v1::{
    CSIPersistentVolumeSource, PersistentVolume, PersistentVolumeClaim, Secret, SecretReference,
};
use kube::{
    Api, Resource, ResourceExt,
    api::{ApiResource, DeleteParams, DynamicObject, Patch, PatchParams},
    runtime::{controller::Action, reflector::ObjectRef},
};
use serde_json::{Value, json};
use tonic::Request;
use weft_access::csi::controller::Controller;
use weft_core::csi::{self, controller_server::Controller as _};
use weft_core::{Code, proto::Period};

use super::{
    Context, Error, RETRY_PAUSE,
    cache::Change,
    classes::{self, FILE_SYSTEM_KEY, NAMESPACE_KEY},
    events::{self, Notice},
    finalizers::finalize,
    is_deleted, only,
    target::Target,
    unless_raced,
};
use crate::api::StoragePool;

pub const PROVISIONED_BY: &str = "pv.kubernetes.io/provisioned-by";
/// Without it, a PersistentVolume that is deleted before its claim would take the only record of its files along.
pub const FINALIZER: &str = "weftfs.io/held-until-the-volume-is-reclaimed";
/// The pool's `Retain` has been passed on. It is passed on once, so that a person can still set `Delete` on one volume.
const RETAINED_ANNOTATION: &str = "weftfs.io/retained-by-pool";
/// The snapshot that a released volume waits for. It is here so that each is one Event.
const HELD_ANNOTATION: &str = "weftfs.io/held-by-snapshot";

pub fn volume_name(claim: &PersistentVolumeClaim) -> String {
    format!("pvc-{}", claim.uid().unwrap_or_default())
}

pub fn source(volume: &PersistentVolume) -> Option<&CSIPersistentVolumeSource> {
    volume.spec.as_ref()?.csi.as_ref().filter(|source| source.driver == csi::DRIVER)
}

pub fn attribute<'a>(volume: &'a PersistentVolume, key: &str) -> Option<&'a str> {
    source(volume)?.volume_attributes.as_ref()?.get(key).map(String::as_str)
}

/// Its file system. A static volume need not name one.
pub fn target_of(volume: &PersistentVolume) -> Option<Target> {
    Some(Target {
        namespace: attribute(volume, NAMESPACE_KEY)?.into(),
        name: attribute(volume, FILE_SYSTEM_KEY)?.into(),
    })
}

/// The name of its volume in the file system. Several handles can stand for one.
pub fn weft_volume(volume: &PersistentVolume) -> &str {
    source(volume).map_or("", |source| csi::volume_of(&source.volume_handle))
}

pub fn secret_name(weft_volume: &str) -> String {
    format!("weft-{weft_volume}")
}

pub fn phase(volume: &PersistentVolume) -> &str {
    volume.status.as_ref().and_then(|status| status.phase.as_deref()).unwrap_or_default()
}

pub fn is_provisioned(volume: &PersistentVolume) -> bool {
    volume.annotations().get(PROVISIONED_BY).is_some_and(|it| it == csi::DRIVER)
}

/// Whether it is Weft's to delete once its claim has gone.
pub fn goes_with_its_claim(volume: &PersistentVolume) -> bool {
    let Some(spec) = &volume.spec else { return false };
    is_provisioned(volume)
        && spec.claim_ref.is_some()
        && spec.persistent_volume_reclaim_policy.as_deref() == Some("Delete")
}

/// The kubelet tells a driver only the first access mode of a volume.
pub fn writable_first(mut modes: Vec<String>) -> Vec<String> {
    modes.sort_by_key(|mode| mode == "ReadOnlyMany");
    modes
}

pub fn is_concerned(change: &Change, volume: &PersistentVolume) -> bool {
    let is_of_its_pool = || {
        change.kind == StoragePool::kind(&())
            && (change.namespace.as_deref(), Some(&change.name[..]))
                == (attribute(volume, NAMESPACE_KEY), attribute(volume, csi::POOL_PARAMETER))
    };
    source(volume).is_some() && (change.is_of(volume) || is_of_its_pool())
}

pub async fn reconcile(context: Arc<Context>, volume: Arc<PersistentVolume>) -> Result<Action, Error> {
    let done = source(&volume).is_none() || look_after(&context, volume).await?;
    Ok(if done { Action::await_change() } else { Action::requeue(RETRY_PAUSE) })
}

/// False if it waits for something.
async fn look_after(context: &Context, volume: Arc<PersistentVolume>) -> Result<bool, Error> {
    let modes = volume.spec.as_ref().and_then(|spec| spec.access_modes.clone()).unwrap_or_default();
    let ordered = writable_first(modes.clone());
    if ordered != modes {
        return patch(context, &volume, json!({"spec": {"accessModes": ordered}})).await;
    }
    let Some(target) = target_of(&volume).filter(|_| is_provisioned(&volume)) else {
        // A copy of a provisioned volume may have brought the finalizer along.
        return match volume.metadata.deletion_timestamp {
            Some(_) => finalize(&Api::all(context.client.clone()), FINALIZER, volume, async { Ok(true) }).await,
            None => Ok(true),
        };
    };
    let pool = attribute(&volume, csi::POOL_PARAMETER).and_then(|pool| context.cache.pool(&target.namespace, pool));
    if let Some(change) = pool.and_then(|pool| policy_change(context, &volume, &pool)) {
        return patch(context, &volume, change).await;
    }
    let reclaim = reclaim(context, &target, &volume);
    if volume.metadata.deletion_timestamp.is_none() && phase(&volume) == "Released" && goes_with_its_claim(&volume) {
        return reclaim.await;
    }
    finalize(&Api::all(context.client.clone()), FINALIZER, volume.clone(), reclaim).await
}

/// A pool's `Retain` reaches the volumes that exist. Its `Delete` does not, since a person may have retained any of them.
fn policy_change(context: &Context, volume: &PersistentVolume, pool: &DynamicObject) -> Option<Value> {
    let class = volume.spec.as_ref()?.storage_class_name.as_ref();
    let class = class.and_then(|name| context.cache.storage.as_ref()?.classes.get(&ObjectRef::new(name)));
    // A class that an administrator wrote has a policy of its own.
    let retains =
        pool.data["spec"]["storageClass"]["reclaimPolicy"] == "Retain" && class.is_none_or(|it| classes::is_own(&it));
    match (retains, volume.annotations().contains_key(RETAINED_ANNOTATION)) {
        (true, false) => Some(json!({
            "metadata": {"annotations": {RETAINED_ANNOTATION: "true"}},
            "spec": {"persistentVolumeReclaimPolicy": "Retain"},
        })),
        (false, true) => Some(json!({"metadata": {"annotations": {RETAINED_ANNOTATION: null}}})),
        _ => None,
    }
}

async fn patch(context: &Context, volume: &PersistentVolume, mut change: Value) -> Result<bool, Error> {
    change["metadata"]["resourceVersion"] = volume.resource_version().into();
    let volumes = Api::<PersistentVolume>::all(context.client.clone());
    Ok(unless_raced(volumes.patch(&volume.name_any(), &PatchParams::default(), &Patch::Merge(change)).await)?.is_some())
}

/// Deletes the files, the Secret and the PersistentVolume, if they go with a claim that has gone. False while that is
/// still to come. Nothing is deleted on the word of a cache.
async fn reclaim(context: &Context, target: &Target, cached: &PersistentVolume) -> Result<bool, Error> {
    let volumes = Api::<PersistentVolume>::all(context.client.clone());
    let Some(volume) = volumes.get_opt(&cached.name_any()).await? else { return Ok(true) };
    if volume.uid() != cached.uid() || phase(&volume) == "Bound" {
        return Ok(false);
    }
    if phase(&volume) != "Released" || !goes_with_its_claim(&volume) {
        return Ok(true);
    }
    let Some(admin) = context.leaders.lock().get(target).cloned() else {
        // A deleted file system waits for this volume, and its servers may never answer again.
        let is_leaving = context.cache.file_system(target).is_none_or(|it| is_deleted(&it));
        return Ok(is_leaving && volume.metadata.deletion_timestamp.is_some());
    };
    if let Some(pool) = attribute(&volume, csi::POOL_PARAMETER).filter(|pool| !pool.is_empty()) {
        let kind = ApiResource::erase::<StoragePool>(&());
        let pool = Api::<DynamicObject>::namespaced_with(context.client.clone(), &target.namespace, &kind)
            .get_opt(pool)
            .await?;
        if let Some(change) = pool.and_then(|pool| policy_change(context, &volume, &pool)) {
            return patch(context, &volume, change).await.map(|_| false);
        }
    }
    let name = weft_volume(&volume);
    if !context
        .cache
        .storage
        .iter()
        .flat_map(|storage| storage.volumes.state())
        .any(|other| keeps_files_of(&other, &volume))
    {
        let snapshots = match admin.snapshots(name, false).await {
            Err(failure) if failure.code() == Code::NotFound => Vec::new(),
            snapshots => snapshots?,
        };
        if let Some(held) = snapshots.iter().find(|snapshot| snapshot.period() == Period::Csi) {
            return report_hold(context, &volume, format!("{name}@{}", held.name)).await.map(|()| false);
        }
        Controller(admin).delete_volume(Request::new(csi::DeleteRequest { id: name.into() })).await?;
        let secrets = Api::<Secret>::namespaced(context.client.clone(), &target.namespace);
        unless_raced(secrets.delete(&secret_name(name), &DeleteParams::default()).await)?;
    }
    unless_raced(volumes.delete(&volume.name_any(), &only(&volume)).await).map(|_| true)
}

async fn report_hold(context: &Context, volume: &PersistentVolume, snapshot: String) -> Result<(), Error> {
    let change = json!({"metadata": {"annotations": {HELD_ANNOTATION: snapshot}}});
    if volume.annotations().get(HELD_ANNOTATION) != Some(&snapshot) && patch(context, volume, change).await? {
        let message = format!(
            "The volume stays until its VolumeSnapshots have gone. If one was deleted with the policy Retain, \
             run `weft snapshot delete {snapshot}`"
        );
        events::publish(context, &volume.object_ref(&()), Notice::warning("HeldBySnapshot", message)).await;
    }
    Ok(())
}

/// A restored copy or a static volume may name the same files, and still want them.
fn keeps_files_of(other: &PersistentVolume, volume: &PersistentVolume) -> bool {
    other.uid() != volume.uid()
        && weft_volume(other) == weft_volume(volume)
        && target_of(other).is_none_or(|it| Some(it) == target_of(volume))
        && !(phase(other) == "Released" && goes_with_its_claim(other))
}

/// The Secret that its pods mount with. Version 0.1.0 named it for staging.
pub fn secret_of(volume: &PersistentVolume) -> Option<&SecretReference> {
    source(volume).and_then(|source| source.node_publish_secret_ref.as_ref().or(source.node_stage_secret_ref.as_ref()))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn with_handle(uid: &str, handle: &str, namespace: Option<&str>) -> PersistentVolume {
        let attributes = namespace.map(|it| json!({NAMESPACE_KEY: it, FILE_SYSTEM_KEY: "shared"}));
        let source = json!({"driver": csi::DRIVER, "volumeHandle": handle, "volumeAttributes": attributes});
        serde_json::from_value(json!({"metadata": {"uid": uid}, "spec": {"csi": source}})).unwrap()
    }

    #[test]
    fn any_handle_of_a_volume_keeps_its_files() {
        let volume = with_handle("own", "pvc-1", Some("storage"));
        let keeps = |handle, namespace| keeps_files_of(&with_handle("other", handle, namespace), &volume);
        assert!(keeps("pvc-1", None) && keeps("pvc-1#reader", None) && keeps("pvc-1#reader", Some("storage")));
        assert!(!keeps("pvc-12", None) && !keeps("pvc-1#reader", Some("copy")) && !keeps_files_of(&volume, &volume));
    }
}
