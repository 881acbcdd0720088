//! Where the FileSystem and StoragePool objects come from, and where their status goes.

use std::sync::Arc;

use futures::{FutureExt, future::BoxFuture};
use kube::{
    Api, Client, ResourceExt,
    api::{ApiResource, DynamicObject, Patch, PatchParams, PostParams},
    runtime::reflector::Store,
};

use super::{Error, MANAGER, cache::Watches, unless_raced};
use crate::api::{FileSystem, StoragePool};

/// The objects are untyped, so that one that cannot be decoded does not hide the rest.
pub trait Resources: Send + Sync {
    fn file_systems(&self) -> Vec<Arc<DynamicObject>>;

    fn pools(&self) -> Vec<Arc<DynamicObject>>;

    /// Stores the status of `object`, unless the object has changed since it was read. Says whether it did.
    fn write_status(&self, kind: ApiResource, object: DynamicObject) -> BoxFuture<'_, Result<bool, Error>>;

    /// Stores the finalizers of `object`, unless the object has changed since it was read.
    fn write_finalizers(&self, kind: ApiResource, object: DynamicObject) -> BoxFuture<'_, Result<(), Error>>;

    /// Whether the garbage collector can find the objects. It deletes the children of an owner that it cannot.
    fn can_own(&self) -> bool;
}

/// The custom resources of the API server.
pub(super) struct Stored {
    client: Client,
    file_systems: Store<DynamicObject>,
    pools: Store<DynamicObject>,
}

impl Stored {
    pub(super) async fn watch(watches: &mut Watches) -> Self {
        Self {
            client: watches.client.clone(),
            file_systems: watches.custom::<FileSystem>().await,
            pools: watches.custom::<StoragePool>().await,
        }
    }
}

impl Resources for Stored {
    fn file_systems(&self) -> Vec<Arc<DynamicObject>> {
        self.file_systems.state()
    }

    fn pools(&self) -> Vec<Arc<DynamicObject>> {
        self.pools.state()
    }

    fn write_status(&self, kind: ApiResource, object: DynamicObject) -> BoxFuture<'_, Result<bool, Error>> {
        let namespace = object.namespace().unwrap_or_default();
        let api = Api::<DynamicObject>::namespaced_with(self.client.clone(), &namespace, &kind);
        let options = PostParams { field_manager: Some(MANAGER.to_owned()), ..PostParams::default() };
        async move { Ok(unless_raced(api.replace_status(&object.name_any(), &options, &object).await)?.is_some()) }
            .boxed()
    }

    fn write_finalizers(&self, kind: ApiResource, object: DynamicObject) -> BoxFuture<'_, Result<(), Error>> {
        let api =
            Api::<DynamicObject>::namespaced_with(self.client.clone(), &object.namespace().unwrap_or_default(), &kind);
        let metadata =
            serde_json::json!({"resourceVersion": object.resource_version(), "finalizers": object.finalizers()});
        let patch = Patch::Merge(serde_json::json!({"metadata": metadata}));
        async move { unless_raced(api.patch(&object.name_any(), &PatchParams::default(), &patch).await).map(drop) }
            .boxed()
    }

    fn can_own(&self) -> bool {
        true
    }
}
