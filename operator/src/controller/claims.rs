//! Makes and expands the volumes of claims by calling the CSI controller, as the usual sidecars would.
//!
//! Each step of provisioning can be repeated, and the PersistentVolume comes last. So a claim binds only to a volume that
//! is complete, and a pass that was cut short is finished by the next.

use std::{collections::HashMap, sync::Arc};

use k8s_openapi::api::{
    core::v1::{PersistentVolume, PersistentVolumeClaim, Secret},
    storage::v1::StorageClass,
};
use kube::{
    Api, Resource, ResourceExt,
    api::{Patch, PatchParams, PostParams},
};
use serde_json::json;
use tonic::Request;
use weft_access::csi::controller::Controller;
use weft_backup::Destination;
use weft_client::ClientConfig;
use weft_core::csi::{self, controller_server::Controller as _};
use weft_core::proto::{Schedule, action};

use super::{
    Context, Error,
    backups::{RESTORE_ANNOTATION, Restores},
    cache::{Storage, find},
    classes::{self, FILE_SYSTEM_KEY, NAMESPACE_KEY},
    environment::{present_size, requested_size},
    events::{self, Notice},
    objects::{first_endpoints, labels},
    only,
    retries::Retries,
    schedules, snapshots,
    target::Target,
    unless_raced,
    volumes::{self, PROVISIONED_BY, secret_name, volume_name, weft_volume},
};
use crate::api::{FileSystem, StoragePool};

/// A volume's configuration is written once, so it lists every member that there can be.
const MOST_MEMBERS: u32 = 5;
/// Keeps a long backlog from delaying repairs.
const CLAIMS_PER_PASS: usize = 32;
/// Secrets are read in turn rather than watched, so that the operator needs no right to list them.
const SECRETS_PER_PASS: usize = 16;

/// The claim that a volume is for, while that exists.
fn claim_of(storage: &Storage, volume: &PersistentVolume) -> Option<Arc<PersistentVolumeClaim>> {
    let reference = volume.spec.as_ref()?.claim_ref.as_ref()?;
    find(&storage.claims, reference.namespace.as_ref()?, reference.name.as_ref()?)
        .filter(|it| it.uid() == reference.uid)
}

pub struct Claims<'a> {
    pub context: &'a Context,
    pub storage: &'a Storage,
    pub target: &'a Target,
    pub file_system: &'a FileSystem,
    pub pools: &'a [StoragePool],
    pub controller: Controller,
    /// The quotas are those of a backup, whatever the claims' status says.
    pub restored: bool,
}

/// What one pass over the claims leaves to the next.
#[derive(Default)]
pub struct Progress {
    /// The last pass's failures for each claim, by its uid, so that each is one Event.
    complaints: HashMap<String, Vec<String>>,
    checked_secrets: usize,
    restores: Restores,
    retries: Retries,
    /// What each volume is known to have, by its name.
    schedules: HashMap<String, Schedule>,
}

impl Claims<'_> {
    pub async fn serve(&self, Progress { complaints, checked_secrets, restores, retries, schedules }: &mut Progress) {
        let (earlier, mut outcomes) = (std::mem::take(complaints), Vec::new());
        let mut waiting = self.waiting_claims();
        let is_wanted = |volume: &str| waiting.iter().any(|(claim, _)| volume_name(claim) == volume);
        retries.retain(is_wanted);
        restores.review(self.context, &self.controller.0, retries, is_wanted).await;
        // Claims that cannot be served must not starve the others.
        waiting.sort_by_key(|(claim, _)| earlier.contains_key(&claim.uid().unwrap_or_default()));
        for (claim, class) in waiting.into_iter().take(CLAIMS_PER_PASS) {
            outcomes.push(("ProvisioningFailed", self.provision(&claim, &class, restores, retries).await, claim));
        }
        let own =
            self.storage.volumes.state().into_iter().filter(|it| volumes::target_of(it).as_ref() == Some(self.target));
        let mut bound = Vec::from_iter(own.filter_map(|volume| Some((claim_of(self.storage, &volume)?, volume))));
        for (claim, volume) in &bound {
            outcomes.push(("VolumeResizeFailed", self.expand(claim, volume).await, claim.clone()));
            outcomes.push(("SecretElsewhere", self.check_secret_namespace(volume), claim.clone()));
        }
        bound.retain(|(_, volume)| self.has_own_secret(volume));
        let (mut known, mut changes) = (std::mem::take(schedules), 0..CLAIMS_PER_PASS);
        // After a restore they are those of a backup.
        known.retain(|_, _| !self.restored);
        for (claim, volume) in &bound {
            let (name, wanted) = (weft_volume(volume), schedules::wanted(self.storage, self.pools, claim, volume));
            let set = match wanted {
                Ok(wanted) if known.get(name) == Some(&wanted) => Ok(wanted),
                Ok(_) if changes.next().is_none() => continue,
                Ok(wanted) => self.set_schedule(name, wanted).await.map(|()| wanted),
                Err(error) => Err(error),
            };
            outcomes.push(("ScheduleFailed", set.map(|it| _ = schedules.insert(name.into(), it)), claim.clone()));
        }
        bound.sort_by_key(|(_, volume)| volume.name_any());
        let first = if *checked_secrets < bound.len() { *checked_secrets } else { 0 };
        *checked_secrets = first + SECRETS_PER_PASS;
        for (nth, (claim, volume)) in bound.iter().enumerate() {
            // One that has failed is checked in every pass, so that its failure is not forgotten and told again.
            if (first..*checked_secrets).contains(&nth) || earlier.contains_key(&claim.uid().unwrap_or_default()) {
                outcomes.push(("SecretMissing", self.restore_secret(claim, volume).await, claim.clone()));
            }
        }
        for (reason, outcome, claim) in outcomes {
            let (Err(error), Some(uid)) = (outcome, claim.uid()) else { continue };
            if !earlier.get(&uid).is_some_and(|told| told.contains(&error.to_string())) {
                let notice = Notice::warning(reason, error.to_string());
                events::publish(self.context, &claim.object_ref(&()), notice).await;
            }
            complaints.entry(uid).or_default().push(error.to_string());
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
            let name = Some(volume_name(&claim));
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
    async fn provision(
        &self,
        claim: &PersistentVolumeClaim,
        class: &StorageClass,
        restores: &mut Restores,
        retries: &mut Retries,
    ) -> Result<(), Error> {
        let (spec, name) = (claim.spec.clone().unwrap_or_default(), volume_name(claim));
        retries.check(&name)?;
        let size = requested_size(claim).filter(|_| spec.selector.is_none());
        let size =
            size.ok_or_else(|| Error::Unusable("a claim for a new volume needs a size, and no selector".into()))?;
        let mount = csi::r#use::Mount { flags: class.mount_options.clone().unwrap_or_default(), ..Default::default() };
        let kind = match spec.volume_mode.as_deref() {
            Some("Block") => csi::r#use::Kind::Block(csi::Nothing {}),
            _ => csi::r#use::Kind::Mount(mount),
        };
        let pool = class.parameters.as_ref().and_then(|it| it.get(csi::POOL_PARAMETER)).cloned().unwrap_or_default();
        let title = format!("{}/{}", claim.namespace().unwrap_or_default(), claim.name_any());
        let mut request = csi::CreateRequest {
            name: name.clone(),
            capacity: Some(csi::Capacity { least: size.bytes() as i64, most: 0 }),
            uses: vec![csi::Use { kind: Some(kind), access_mode: Some(csi::MANY_WRITERS) }],
            parameters: [(csi::POOL_PARAMETER.into(), pool.clone()), (csi::CLAIM_PARAMETER.into(), title.clone())]
                .into(),
            source: None,
        };
        let (admin, source) =
            (&self.controller.0, snapshots::source_of(self.context, self.storage, self.target, claim).await);
        match (claim.annotations().get(RESTORE_ANNOTATION), source) {
            (None, Ok(source)) => {
                let is_clone = source.is_some();
                request.source = source;
                if let Err(status) = self.controller.create_volume(Request::new(request)).await {
                    // Each try at a clone may take a snapshot, which holds up the origin's mounts.
                    if is_clone && status.code() != tonic::Code::Unavailable {
                        retries.note(&name, status.message().into());
                    }
                    return Err(status.into());
                }
            }
            (Some(backup), Ok(None)) => {
                request.uses.iter().find_map(csi::Use::why_unusable).map_or(Ok(()), |it| Err(Error::Unusable(it)))?;
                let destination =
                    Destination { volume: name.clone(), quota_bytes: size.bytes(), pool: pool.clone(), claim: title };
                if !restores.advance((self.context, self.file_system, admin), claim, backup, destination).await? {
                    return Ok(());
                }
            }
            (Some(_), Ok(Some(_))) => {
                return Err(Error::Unusable(format!("a claim has {RESTORE_ANNOTATION} or a data source")));
            }
            // The source may have gone since an earlier pass made the volume.
            (_, Err(error)) => admin.volumes().await?.iter().any(|it| it.name == name).then_some(()).ok_or(error)?,
        }
        self.ensure_secret(&name).await?;

        let Target { namespace, name: file_system } = self.target;
        let volume = json!({
            "metadata": {"name": name, "annotations": {PROVISIONED_BY: csi::DRIVER}, "finalizers": [volumes::FINALIZER]},
            "spec": {
                "capacity": {"storage": size},
                "accessModes": spec.access_modes.map(volumes::writable_first),
                "claimRef": claim.object_ref(&()),
                "storageClassName": class.name_any(),
                "persistentVolumeReclaimPolicy": class.reclaim_policy,
                "mountOptions": class.mount_options,
                "csi": {
                    "driver": csi::DRIVER,
                    "volumeHandle": name,
                    "volumeAttributes": {NAMESPACE_KEY: namespace, FILE_SYSTEM_KEY: file_system, csi::POOL_PARAMETER: pool},
                    "nodePublishSecretRef": {"namespace": namespace, "name": secret_name(&name)},
                },
            },
        });
        unless_raced(self.volumes().create(&PostParams::default(), &serde_json::from_value(volume)?).await).map(drop)
    }

    async fn set_schedule(&self, volume: &str, schedule: Schedule) -> Result<(), Error> {
        let change = action::SetSchedule { volume: volume.into(), schedule: Some(schedule) };
        match self.controller.0.act(action::Kind::SetSchedule(change)).await {
            // Servers that are yet to be upgraded have no schedule, and neither has a volume that is gone.
            Err(failure) if schedule == Schedule::default() && !failure.is_transient() => Ok(()),
            set => Ok(set?),
        }
    }

    /// A restored PersistentVolume may name the copy's namespace in its attributes, and still the original's Secret.
    fn check_secret_namespace(&self, volume: &PersistentVolume) -> Result<(), Error> {
        let (own, secret) = (&self.target.namespace, volumes::secret_of(volume));
        match secret.and_then(|it| it.namespace.as_ref()).filter(|it| *it != own && volumes::is_provisioned(volume)) {
            None => Ok(()),
            Some(other) => Err(Error::Unusable(format!(
                "PersistentVolume {} is of the file system in namespace {own}, but its Secret is in namespace {other}, \
                 so its pods may get the files of another. Set its reclaim policy to Retain, and make it again with \
                 namespace {own} in nodePublishSecretRef",
                volume.name_any()
            ))),
        }
    }

    /// Whether its Secret is one that Weft made.
    fn has_own_secret(&self, volume: &PersistentVolume) -> bool {
        volumes::is_provisioned(volume)
            && volumes::secret_of(volume).is_some_and(|it| {
                it.namespace.as_ref() == Some(&self.target.namespace)
                    && it.name == Some(secret_name(weft_volume(volume)))
            })
    }

    /// Nobody else had the key, so the new Secret has a new credential. The old one stays valid for running mounts.
    async fn restore_secret(&self, claim: &PersistentVolumeClaim, volume: &PersistentVolume) -> Result<(), Error> {
        if self.ensure_secret(weft_volume(volume)).await? {
            let message = format!("Restored Secret {}/{}", self.target.namespace, secret_name(weft_volume(volume)));
            events::publish(self.context, &claim.object_ref(&()), Notice::normal("Restored", message)).await;
        }
        Ok(())
    }

    /// Says whether it had to be made. Like the volume, it outlives the FileSystem. One that leads to other servers
    /// came with a copy of the namespace, and would mount the original's volume.
    async fn ensure_secret(&self, volume: &str) -> Result<bool, Error> {
        let name = secret_name(volume);
        let members = first_endpoints(self.file_system, &self.context.options, MOST_MEMBERS);
        if let Some(secret) = self.secrets().get_opt(&name).await? {
            let text = secret.data.as_ref().and_then(|data| data.get(csi::CONFIG_KEY));
            let config = text.and_then(|text| serde_yaml::from_slice::<ClientConfig>(&text.0).ok());
            if config.is_none_or(|config| config.metadata_servers.iter().any(|server| members.contains(server))) {
                return Ok(false);
            }
            self.secrets().delete(&name, &only(&secret)).await?;
        }
        // If a quota or a policy refuses the Secret, each try would otherwise leave a credential behind.
        let mut secret: Secret =
            serde_json::from_value(json!({"metadata": {"name": name, "labels": labels(&self.target.name)}}))?;
        self.secrets().create(&PostParams { dry_run: true, ..PostParams::default() }, &secret).await?;
        let config = self.controller.0.new_credential(volume, false, members).await?;
        let config = ClientConfig { cache_bytes: self.file_system.spec.client.cache_size.bytes(), ..config };
        secret.string_data = Some([(csi::CONFIG_KEY.to_owned(), serde_yaml::to_string(&config)?)].into());
        self.secrets().create(&PostParams::default(), &secret).await?;
        Ok(true)
    }

    /// A mount sees its new quota at once, so nothing is left for the node to do.
    async fn expand(&self, claim: &PersistentVolumeClaim, volume: &PersistentVolume) -> Result<(), Error> {
        let Some((size, present)) = requested_size(claim).zip(present_size(claim)) else { return Ok(()) };
        let grows = size.exceeds(&present);
        if !grows && !self.restored {
            return Ok(());
        }
        let request = csi::ExpandRequest {
            id: weft_volume(volume).into(),
            capacity: Some(csi::Capacity { least: size.bytes().max(present.bytes()) as i64, most: 0 }),
        };
        self.controller.controller_expand_volume(Request::new(request)).await?;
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
