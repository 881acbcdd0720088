//! Holds the deletion of a file system with bound claims, or of a pool with data, and ends it once that is safe.

use std::{collections::BTreeMap, sync::Arc};

use k8s_openapi::api::core::v1::{PersistentVolume, PersistentVolumeClaim};
use kube::{
    Api, ResourceExt,
    api::{ApiResource, DynamicObject},
};
use weft_core::{csi, proto::ClusterStatus};

use super::{
    Admitted, Context, Error, claims, classes,
    objects::{FILE_SYSTEM_LABEL, POOL_LABEL},
    reconcile::{Target, Worker},
    recycle::only,
    report::{Reason, Verdict, list},
    unless_raced,
};
use crate::{
    api::{DeletionPolicy, FileSystem, Kind, StoragePool},
    steward::Outcome,
};

/// The name says what is awaited, for those who removed the operator first.
pub const FINALIZER: &str = "weftfs.io/held-until-the-operator-finds-it-unused";

pub fn is_deleted(object: &DynamicObject) -> bool {
    object.metadata.deletion_timestamp.is_some()
}

pub fn is_held(object: &DynamicObject) -> bool {
    object.finalizers().iter().any(|finalizer| finalizer == FINALIZER)
}

async fn set_finalizer<K: Kind>(context: &Context, object: &Admitted<K>, wanted: bool) -> Result<(), Error> {
    if is_held(&object.stored) == wanted {
        return Ok(());
    }
    let mut updated = DynamicObject::clone(&object.stored);
    updated.finalizers_mut().retain(|finalizer| finalizer != FINALIZER);
    updated.finalizers_mut().extend(wanted.then(|| FINALIZER.to_owned()));
    context.resources.write_finalizers(ApiResource::erase::<K>(&()), updated).await
}

fn held(message: String) -> Verdict {
    Verdict::no(Reason::DeletionHeld, message)
}

/// Why the file system, or one pool of it, must stay for the sake of claims.
pub fn bound_claims(context: &Context, target: &Target, pool: Option<&str>) -> Option<Verdict> {
    let storage = context.cache.storage.as_ref()?;
    let volumes = claims::volumes_of(storage, target).into_iter().filter(|volume| {
        let own =
            volume.spec.as_ref().and_then(|it| it.csi.as_ref()?.volume_attributes.as_ref()?.get(csi::POOL_PARAMETER));
        pool.is_none_or(|pool| own.is_some_and(|own| own == pool))
    });
    // A volume outlasts its claim by a moment, and only the servers can delete it.
    let user = |volume: Arc<PersistentVolume>| match claims::claim_of(storage, &volume) {
        Some(claim) => Some(format!("claim {}/{}", claim.namespace().unwrap_or_default(), claim.name_any())),
        None => claims::goes_with_its_claim(&volume).then(|| format!("PersistentVolume {}", volume.name_any())),
    };
    let mut names = Vec::from_iter(volumes.filter_map(user));
    names.sort();
    (!names.is_empty()).then(|| held(format!("Deletion waits until these are deleted: {}", list(names.into_iter()))))
}

/// Why a pool cannot leave a file system that stays. The planner removes it from the cluster once it is empty.
fn data_in(pool: &StoragePool, cluster: Option<&ClusterStatus>) -> Option<Verdict> {
    let Some(cluster) = cluster else {
        return Some(held("Deletion waits for the metadata servers to say that the pool is empty".into()));
    };
    let is_known = cluster.pools.iter().flat_map(|it| &it.config).any(|config| config.name == pool.name());
    let advice = match pool.spec.deletion_policy {
        DeletionPolicy::Retain => "delete its files, or delete the FileSystem too, which keeps the servers' claims",
        DeletionPolicy::Delete => "delete its files. Deleting the FileSystem too would destroy them, by deletionPolicy",
    };
    is_known.then(|| held(format!("Deletion waits until the pool holds no data; {advice}")))
}

/// For `deletionPolicy: Delete`. Kubernetes keeps each claim until its pod has gone.
async fn delete_claims(context: &Context, target: &Target, pool: Option<&str>) -> Result<(), Error> {
    let api = Api::<PersistentVolumeClaim>::namespaced(context.client.clone(), &target.namespace);
    for claim in context.cache.claims.state() {
        let label = |key| claim.labels().get(key).map(String::as_str);
        let owner = (claim.metadata.namespace.as_ref(), label(FILE_SYSTEM_LABEL), label(POOL_LABEL));
        if owner == (Some(&target.namespace), Some(&target.name), pool) {
            unless_raced(api.delete(&claim.name_any(), &only(&*claim)).await)?;
        }
    }
    Ok(())
}

impl Worker {
    /// Puts the finalizer on what runs, and takes it off what was deleted and may go. Returns why the rest stays.
    pub(super) async fn guard_deletions(
        &self,
        file_system: Option<&Admitted<FileSystem>>,
        pools: &[Admitted<StoragePool>],
        outcome: &Outcome,
    ) -> BTreeMap<String, Verdict> {
        let (context, target, mut holds) = (&*self.context, &self.target, BTreeMap::new());
        let stays = file_system.is_some_and(|it| !is_deleted(&it.stored) && it.accepted.is_some());
        let claims = |pool| bound_claims(context, target, pool);
        let mut staying = Vec::new();
        for pool in pools {
            let name = pool.accepted.as_ref().map(StoragePool::name);
            let obstacle = || match stays {
                true => claims(name).or_else(|| data_in(pool.accepted.as_ref()?, outcome.status.as_ref())),
                false => claims(None),
            };
            let policy = pool.accepted.as_ref().map(|pool| pool.spec.deletion_policy);
            let hold = is_deleted(&pool.stored).then(obstacle);
            staying.extend(pool.accepted.clone().filter(|_| file_system.is_some() && hold != Some(None)));
            holds.extend(pool.stored.uid().zip(self.guard(pool, hold, policy, name).await));
        }
        if let Some(file_system) = file_system {
            let hold = is_deleted(&file_system.stored).then(|| claims(None));
            staying.retain(|_| hold != Some(None));
            self.logged("remove a StorageClass", classes::prune(context, target, &staying).await);
            let policy = file_system.accepted.as_ref().map(|it| it.spec.deletion_policy);
            holds.extend(file_system.stored.uid().zip(self.guard(file_system, hold, policy, None).await));
        }
        holds
    }

    /// `deletion` is set for a deleted object, with the reason why it must stay if there is one.
    async fn guard<K: Kind>(
        &self,
        object: &Admitted<K>,
        deletion: Option<Option<Verdict>>,
        policy: Option<DeletionPolicy>,
        pool: Option<&str>,
    ) -> Option<Verdict> {
        if deletion == Some(None) && policy == Some(DeletionPolicy::Delete) {
            self.logged("delete the servers' claims", delete_claims(&self.context, &self.target, pool).await)?;
        }
        let wanted = deletion.as_ref().map_or(object.accepted.is_some(), Option::is_some);
        self.logged("write the finalizer", set_finalizer(&self.context, object, wanted).await);
        deletion.flatten()
    }
}
