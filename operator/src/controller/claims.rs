//! Serves PersistentVolumeClaims by calling the CSI controller, as the usual sidecars would.

use std::{collections::HashMap, sync::Arc};

use k8s_openapi::api::{
    core::v1::{PersistentVolume, PersistentVolumeClaim, Secret},
    storage::v1::StorageClass,
};
use kube::{
    Api, Resource, ResourceExt,
    api::{DeleteParams, Patch, PatchParams, PostParams},
};
use serde_json::json;
use tonic::Request;
use weft_access::csi::controller::Controller;
use weft_client::ClientConfig;
use weft_core::csi::{self, controller_server::Controller as _};

use super::{
    Context, Error,
    cache::{Storage, find},
    classes::{self, FILE_SYSTEM_KEY, NAMESPACE_KEY},
    environment::requested_size,
    events::{self, Notice},
    objects::{first_endpoints, labels},
    reconcile::Target,
    recycle::only,
    unless_raced,
};
use crate::api::{FileSystem, Quantity};

const PROVISIONED_BY: &str = "pv.kubernetes.io/provisioned-by";
/// A volume's configuration is written once, so it lists every member that there can be.
const MOST_MEMBERS: u32 = 5;
/// Keeps a long backlog from delaying repairs.
const CLAIMS_PER_PASS: usize = 32;

/// The PersistentVolumes of a file system, static ones included.
pub fn volumes_of(storage: &Storage, target: &Target) -> Vec<Arc<PersistentVolume>> {
    let is_own = |volume: &Arc<PersistentVolume>| {
        let source = volume.spec.as_ref().and_then(|spec| spec.csi.as_ref());
        source.is_some_and(|it| it.driver == csi::DRIVER && classes::names(target, it.volume_attributes.as_ref()))
    };
    storage.volumes.state().into_iter().filter(is_own).collect()
}

/// The claim that a volume is for, while that exists.
pub fn claim_of(storage: &Storage, volume: &PersistentVolume) -> Option<Arc<PersistentVolumeClaim>> {
    let reference = volume.spec.as_ref()?.claim_ref.as_ref()?;
    find(&storage.claims, reference.namespace.as_ref()?, reference.name.as_ref()?)
        .filter(|it| it.uid() == reference.uid)
}

fn refusal(status: tonic::Status) -> Error {
    Error::Unusable(status.message().to_owned())
}

fn handle(volume: &PersistentVolume) -> String {
    volume.spec.as_ref().and_then(|spec| spec.csi.as_ref()).map(|it| it.volume_handle.clone()).unwrap_or_default()
}

fn secret_name(volume: &str) -> String {
    format!("weft-{volume}")
}

/// Whether it is Weft's to delete once its claim has gone.
pub fn goes_with_its_claim(volume: &PersistentVolume) -> bool {
    let Some(spec) = &volume.spec else { return false };
    volume.annotations().get(PROVISIONED_BY).is_some_and(|it| it == csi::DRIVER)
        && spec.claim_ref.is_some()
        && spec.persistent_volume_reclaim_policy.as_deref() == Some("Delete")
}

fn is_to_delete(volume: &PersistentVolume) -> bool {
    goes_with_its_claim(volume) && volume.status.as_ref().and_then(|it| it.phase.as_deref()) == Some("Released")
}

pub struct Claims<'a> {
    pub context: &'a Context,
    pub storage: &'a Storage,
    pub target: &'a Target,
    pub file_system: &'a FileSystem,
    pub controller: Controller,
    /// The quotas are those of a backup, whatever the claims' status says.
    pub restored: bool,
}

/// The last failure for each claim, by its uid, so that each is one Event.
pub type Complaints = HashMap<String, String>;

impl Claims<'_> {
    pub async fn serve(&self, complaints: &mut Complaints) {
        let (earlier, mut outcomes) = (std::mem::take(complaints), Vec::new());
        let mut waiting = self.waiting_claims();
        // Claims that cannot be served must not starve the others.
        waiting.sort_by_key(|(claim, _)| earlier.contains_key(&claim.uid().unwrap_or_default()));
        for (claim, class) in waiting.into_iter().take(CLAIMS_PER_PASS) {
            outcomes.push(("ProvisioningFailed", self.provision(&claim, &class).await, claim));
        }
        for volume in volumes_of(self.storage, self.target) {
            if is_to_delete(&volume) {
                if let Err(error) = self.delete(&volume.name_any()).await {
                    tracing::warn!(volume = volume.name_any(), %error, "cannot delete a volume yet");
                }
            } else if let Some(claim) = claim_of(self.storage, &volume) {
                outcomes.push(("VolumeResizeFailed", self.expand(&claim, &volume).await, claim));
            }
        }
        for (reason, outcome, claim) in outcomes {
            let (Err(error), Some(uid)) = (outcome, claim.uid()) else { continue };
            if earlier.get(&uid) != Some(&error.to_string()) {
                let notice = Notice { warning: true, ..Notice::normal(reason, error.to_string()) };
                events::publish(self.context, &claim.object_ref(&()), notice).await;
            }
            complaints.insert(uid, error.to_string());
        }
    }

    fn waiting_claims(&self) -> Vec<(Arc<PersistentVolumeClaim>, Arc<StorageClass>)> {
        if self.file_system.metadata.deletion_timestamp.is_some() {
            return Vec::new();
        }
        let classes = classes::serving(self.storage, self.target);
        let waiting = |claim: Arc<PersistentVolumeClaim>| {
            let spec = claim.spec.as_ref().filter(|_| claim.metadata.deletion_timestamp.is_none())?;
            let class = classes.iter().find(|class| class.metadata.name == spec.storage_class_name)?.clone();
            let name = Some(format!("pvc-{}", claim.uid()?));
            let is_new = spec.volume_name.as_deref().is_none_or(str::is_empty)
                && self.storage.volumes.find(|volume| volume.metadata.name == name).is_none();
            // Kubernetes sets this once it has found no existing volume for the claim.
            let is_asked =
                claim.annotations().iter().any(|(key, it)| key.ends_with("/storage-provisioner") && it == csi::DRIVER);
            (is_new && is_asked).then_some((claim, class))
        };
        self.storage.claims.state().into_iter().filter_map(waiting).collect()
    }

    /// Each step can be repeated, and the PersistentVolume comes last.
    async fn provision(&self, claim: &PersistentVolumeClaim, class: &StorageClass) -> Result<(), Error> {
        let (spec, name) = (claim.spec.clone().unwrap_or_default(), format!("pvc-{}", claim.uid().unwrap_or_default()));
        let size = requested_size(claim).filter(|_| spec.selector.is_none());
        let size =
            size.ok_or_else(|| Error::Unusable("a claim for a new volume needs a size, and no selector".into()))?;
        let mount = csi::r#use::Mount { flags: class.mount_options.clone().unwrap_or_default() };
        let kind = match spec.volume_mode.as_deref() {
            Some("Block") => csi::r#use::Kind::Block(csi::Nothing {}),
            _ => csi::r#use::Kind::Mount(mount),
        };
        let pool = class.parameters.as_ref().and_then(|it| it.get(csi::POOL_PARAMETER)).cloned().unwrap_or_default();
        let title = format!("{}/{}", claim.namespace().unwrap_or_default(), claim.name_any());
        let request = csi::CreateRequest {
            name: name.clone(),
            capacity: Some(csi::Capacity { least: size.bytes() as i64, most: 0 }),
            uses: vec![csi::Use { kind: Some(kind), access_mode: Some(csi::MANY_WRITERS) }],
            parameters: [(csi::POOL_PARAMETER.into(), pool.clone()), (csi::CLAIM_PARAMETER.into(), title)].into(),
            source: (spec.data_source.is_some() || spec.data_source_ref.is_some()).then_some(csi::Nothing {}),
        };
        let created = self.controller.create_volume(Request::new(request)).await.map_err(refusal)?.into_inner();
        let id = created.volume.unwrap_or_default().id;
        self.ensure_secret(&id).await?;

        let Target { namespace, name: file_system } = self.target;
        let volume = json!({
            "metadata": {"name": name, "annotations": {PROVISIONED_BY: csi::DRIVER}},
            "spec": {
                "capacity": {"storage": size},
                "accessModes": spec.access_modes,
                "claimRef": claim.object_ref(&()),
                "storageClassName": class.name_any(),
                "persistentVolumeReclaimPolicy": class.reclaim_policy,
                "mountOptions": class.mount_options,
                "csi": {
                    "driver": csi::DRIVER,
                    "volumeHandle": id,
                    "volumeAttributes": {NAMESPACE_KEY: namespace, FILE_SYSTEM_KEY: file_system, csi::POOL_PARAMETER: pool},
                    "nodeStageSecretRef": {"namespace": namespace, "name": secret_name(&id)},
                },
            },
        });
        unless_raced(self.volumes().create(&PostParams::default(), &serde_json::from_value(volume)?).await).map(drop)
    }

    /// The Secret has no owner: like the volume, it outlives the FileSystem.
    async fn ensure_secret(&self, volume: &str) -> Result<(), Error> {
        let name = secret_name(volume);
        if self.secrets().get_opt(&name).await?.is_some() {
            return Ok(());
        }
        let members = first_endpoints(self.file_system, &self.context.options, MOST_MEMBERS);
        let config = self.controller.0.new_credential(volume, false, members).await?;
        let config = ClientConfig { cache_bytes: self.file_system.spec.client.cache_size.bytes(), ..config };
        let secret = json!({
            "metadata": {"name": name, "labels": labels(&self.target.name)},
            "stringData": {csi::CONFIG_KEY: serde_yaml::to_string(&config)?},
        });
        self.secrets().create(&PostParams::default(), &serde_json::from_value(secret)?).await?;
        Ok(())
    }

    /// Nothing is deleted on the word of a cache.
    async fn delete(&self, name: &str) -> Result<(), Error> {
        let Some(volume) = self.volumes().get_opt(name).await?.filter(is_to_delete) else { return Ok(()) };
        let id = handle(&volume);
        self.controller.delete_volume(Request::new(csi::DeleteRequest { id: id.clone() })).await.map_err(refusal)?;
        unless_raced(self.secrets().delete(&secret_name(&id), &DeleteParams::default()).await)?;
        unless_raced(self.volumes().delete(name, &only(&volume)).await).map(drop)
    }

    /// A mount sees its new quota at once, so nothing is left for the node to do.
    async fn expand(&self, claim: &PersistentVolumeClaim, volume: &PersistentVolume) -> Result<(), Error> {
        let present = claim
            .status
            .as_ref()
            .and_then(|status| status.capacity.as_ref()?.get("storage")?.0.parse::<Quantity>().ok());
        let Some((size, present)) = requested_size(claim).zip(present) else { return Ok(()) };
        let grows = size.exceeds(&present);
        if !grows && !self.restored {
            return Ok(());
        }
        let request = csi::ExpandRequest {
            id: handle(volume),
            capacity: Some(csi::Capacity { least: size.bytes().max(present.bytes()) as i64, most: 0 }),
        };
        self.controller.controller_expand_volume(Request::new(request)).await.map_err(refusal)?;
        if !grows {
            return Ok(());
        }
        let (capacity, options) = (json!({"capacity": {"storage": size}}), PatchParams::default());
        self.volumes().patch(&volume.name_any(), &options, &Patch::Merge(json!({"spec": capacity}))).await?;
        let claims = Api::<PersistentVolumeClaim>::namespaced(
            self.context.client.clone(),
            &claim.namespace().unwrap_or_default(),
        );
        claims.patch_status(&claim.name_any(), &options, &Patch::Merge(json!({"status": capacity}))).await?;
        Ok(())
    }

    fn volumes(&self) -> Api<PersistentVolume> {
        Api::all(self.context.client.clone())
    }

    fn secrets(&self) -> Api<Secret> {
        Api::namespaced(self.context.client.clone(), &self.target.namespace)
    }
}
