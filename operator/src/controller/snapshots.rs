//! VolumeSnapshots, and the claims that start from one or from another claim.
//!
//! The cluster's snapshot controller makes a VolumeSnapshotContent for each VolumeSnapshot. This does the part of the
//! `csi-snapshotter` sidecar: it takes the snapshot, fills in the status, and deletes it again. The objects are untyped,
//! since a cluster need not have their CRDs.

use std::sync::Arc;

use k8s_openapi::api::core::v1::PersistentVolumeClaim;
use kube::{
    Api, ResourceExt,
    api::{DynamicObject, Patch, PatchParams},
    runtime::{controller::Action, reflector::ObjectRef},
};
use serde_json::{Value, json};
use tonic::Request;
use weft_access::csi::controller::Controller;
use weft_core::csi::{self, controller_server::Controller as _, source};

use super::{
    Context, Error,
    cache::{Change, SNAPSHOT_CONTENT, SNAPSHOT_GROUP, Storage, find, snapshot_contents, snapshot_resource},
    target::Target,
    unless_raced, volumes,
};

/// The snapshot controller sets both. The driver takes the finalizer away.
const FINALIZER: &str = "snapshot.storage.kubernetes.io/volumesnapshotcontent-bound-protection";
const BEING_DELETED: &str = "snapshot.storage.kubernetes.io/volumesnapshot-being-deleted";
/// NAMESPACE/NAME, for when the PersistentVolume has gone.
const FILE_SYSTEM_ANNOTATION: &str = "weftfs.io/file-system";

pub fn is_concerned(change: &Change, content: &DynamicObject) -> bool {
    change.kind == SNAPSHOT_CONTENT && content.metadata.name.as_ref() == Some(&change.name)
}

/// The id of its snapshot, whether or not that has been taken.
fn handle(content: &DynamicObject) -> Option<String> {
    let spec = &content.data["spec"];
    let known = content.data["status"]["snapshotHandle"].as_str().or(spec["source"]["snapshotHandle"].as_str());
    known.map(str::to_owned).or_else(|| {
        let (volume, uid) = (spec["source"]["volumeHandle"].as_str()?, spec["volumeSnapshotRef"]["uid"].as_str()?);
        Some(format!("{}@snapshot-{uid}", csi::volume_of(volume)))
    })
}

fn target_of(storage: &Storage, content: &DynamicObject) -> Result<Target, Error> {
    if let Some((namespace, name)) = content.annotations().get(FILE_SYSTEM_ANNOTATION).and_then(|it| it.split_once('/'))
    {
        return Ok(Target { namespace: namespace.into(), name: name.into() });
    }
    let handle = handle(content).unwrap_or_default();
    let own =
        storage.volumes.state().into_iter().filter(|it| handle.split('@').next() == Some(volumes::weft_volume(it)));
    let mut targets = std::collections::BTreeSet::from_iter(own.filter_map(|volume| volumes::target_of(&volume)));
    targets.pop_first().filter(|_| targets.is_empty()).ok_or_else(|| {
        Error::Unusable(format!(
            "its file system is not known; set the annotation {FILE_SYSTEM_ANNOTATION} to NAMESPACE/NAME"
        ))
    })
}

pub async fn reconcile(context: Arc<Context>, content: Arc<DynamicObject>) -> Result<Action, Error> {
    let Some(storage) = context.cache.storage.as_ref().filter(|_| content.data["spec"]["driver"] == csi::DRIVER) else {
        return Ok(Action::await_change());
    };
    let api = Api::<DynamicObject>::all_with(context.client.clone(), &snapshot_contents());
    let reconciler = Reconciler { context: &context, storage, api, content: &content };
    if content.metadata.deletion_timestamp.is_some() {
        reconciler.delete().await?;
    } else if content.data["status"]["readyToUse"] != true
        && let Err(error) = reconciler.create().await
    {
        // Each change of the status brings another pass, so a message is written once.
        if content.data["status"]["error"]["message"] != error.to_string() {
            let error = json!({"message": error.to_string(), "time": jiff::Timestamp::now()});
            reconciler.set_status(json!({"readyToUse": false, "error": error})).await?;
        }
        return Err(error);
    }
    Ok(Action::await_change())
}

struct Reconciler<'a> {
    context: &'a Context,
    storage: &'a Storage,
    api: Api<DynamicObject>,
    content: &'a DynamicObject,
}

impl Reconciler<'_> {
    fn controller(&self, target: &Target) -> Result<Controller, Error> {
        let admin = self.context.leaders.lock().get(target).cloned();
        admin
            .map(Controller)
            .ok_or_else(|| Error::Unusable(format!("file system {target} has no leader, or is paused")))
    }

    async fn set_metadata(&self, mut metadata: Value) -> Result<(), Error> {
        metadata["resourceVersion"] = self.content.resource_version().into();
        let patch = Patch::Merge(json!({"metadata": metadata}));
        unless_raced(self.api.patch(&self.content.name_any(), &PatchParams::default(), &patch).await).map(drop)
    }

    async fn set_status(&self, status: Value) -> Result<(), Error> {
        let patch = Patch::Merge(json!({"metadata": {"uid": self.content.uid()}, "status": status}));
        unless_raced(self.api.patch_status(&self.content.name_any(), &PatchParams::default(), &patch).await).map(drop)
    }

    async fn create(&self) -> Result<(), Error> {
        let target = target_of(self.storage, self.content)?;
        if !self.content.annotations().contains_key(FILE_SYSTEM_ANNOTATION) {
            return self.set_metadata(json!({"annotations": {FILE_SYSTEM_ANNOTATION: target.to_string()}})).await;
        }
        let (controller, handle) = (self.controller(&target)?, handle(self.content).unwrap_or_default());
        let snapshot =
            match handle.split_once('@').filter(|_| self.content.data["spec"]["source"]["volumeHandle"].is_string()) {
                Some((volume, name)) => {
                    let request =
                        csi::SnapshotRequest { volume: volume.into(), name: name.into(), ..Default::default() };
                    controller.create_snapshot(Request::new(request)).await?.into_inner().snapshot.unwrap_or_default()
                }
                None => controller.find_snapshot(&handle).await?,
            };
        let created = snapshot.created.unwrap_or_default();
        let status = json!({
            "snapshotHandle": snapshot.id,
            "creationTime": created.seconds * 1_000_000_000 + i64::from(created.nanos),
            "restoreSize": snapshot.bytes,
            "readyToUse": true,
            "error": null,
        });
        self.set_status(status).await
    }

    /// Nothing is deleted on the word of a cache.
    async fn delete(&self) -> Result<(), Error> {
        let live = self.api.get_opt(&self.content.name_any()).await?;
        if live.is_none_or(|live| live.resource_version() != self.content.resource_version()) {
            return Ok(());
        }
        let (spec, annotations) = (&self.content.data["spec"], self.content.annotations());
        let was_never_bound = spec["volumeSnapshotRef"]["uid"].as_str().is_none_or(str::is_empty);
        if !self.content.finalizers().iter().any(|it| it == FINALIZER)
            || !(was_never_bound || annotations.contains_key(BEING_DELETED))
        {
            return Ok(());
        }
        // Without the annotation, no snapshot was taken or found.
        if let Some(id) = handle(self.content)
            .filter(|_| spec["deletionPolicy"] == "Delete" && annotations.contains_key(FILE_SYSTEM_ANNOTATION))
        {
            let target = target_of(self.storage, self.content)?;
            if self.context.cache.file_system(&target).is_some() {
                self.controller(&target)?.delete_snapshot(Request::new(csi::DeleteRequest { id })).await?;
            }
        }
        let others = Vec::from_iter(self.content.finalizers().iter().filter(|it| *it != FINALIZER));
        self.set_metadata(json!({"finalizers": others})).await
    }
}

/// What a new claim starts with. It must be in the claim's namespace, and in the same file system.
pub async fn source_of(
    context: &Context,
    storage: &Storage,
    target: &Target,
    claim: &PersistentVolumeClaim,
) -> Result<Option<csi::Source>, Error> {
    let (spec, namespace) = (claim.spec.clone().unwrap_or_default(), claim.namespace().unwrap_or_default());
    let unusable = |why: &str| Error::Unusable(format!("the claim's data source {why}"));
    let (group, kind, name) = match (spec.data_source_ref, spec.data_source) {
        (Some(it), _) if it.namespace.as_ref().is_some_and(|it| *it != namespace) => {
            return Err(unusable("is in another namespace"));
        }
        (Some(it), _) => (it.api_group, it.kind, it.name),
        (None, Some(it)) => (it.api_group, it.kind, it.name),
        (None, None) => return Ok(None),
    };
    let (kind, found_in) = match (group.unwrap_or_default().as_str(), kind.as_str()) {
        ("", "PersistentVolumeClaim") => {
            let uid = find(&storage.claims, &namespace, &name).and_then(|origin| origin.uid());
            let volume = storage
                .volumes
                .find(|it| uid.is_some() && it.spec.as_ref().and_then(|it| it.claim_ref.as_ref()?.uid.clone()) == uid);
            let volume =
                volume.filter(|it| volumes::phase(it) == "Bound").ok_or_else(|| unusable("is not a bound claim"))?;
            (source::Kind::Volume(csi::Id { id: volumes::weft_volume(&volume).into() }), volumes::target_of(&volume))
        }
        (SNAPSHOT_GROUP, "VolumeSnapshot") => {
            let api = Api::<DynamicObject>::namespaced_with(
                context.client.clone(),
                &namespace,
                &snapshot_resource("VolumeSnapshot"),
            );
            let snapshot = api.get(&name).await?;
            let content = snapshot.data["status"]["boundVolumeSnapshotContentName"].as_str().unwrap_or_default();
            // A tenant can name any content, but only the controller makes a content name the tenant's snapshot.
            let content = storage.contents.get(&ObjectRef::new_with(content, snapshot_contents())).filter(|content| {
                let spec = &content.data["spec"];
                spec["driver"] == csi::DRIVER
                    && spec["volumeSnapshotRef"]["uid"].as_str() == snapshot.uid().as_deref()
                    && content.data["status"]["readyToUse"] == true
            });
            let content = content.ok_or_else(|| unusable("is not a snapshot of Weft's that is ready"))?;
            (
                source::Kind::Snapshot(csi::Id { id: handle(&content).unwrap_or_default() }),
                Some(target_of(storage, &content)?),
            )
        }
        _ => return Err(unusable("must be a VolumeSnapshot or a PersistentVolumeClaim")),
    };
    (found_in.as_ref() == Some(target))
        .then_some(Some(csi::Source { kind: Some(kind) }))
        .ok_or_else(|| unusable("is not in the file system of its class"))
}
