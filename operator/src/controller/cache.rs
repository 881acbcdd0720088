//! Watched copies of what the workers read, so that a pass over a settled file system asks the API for little.

use std::{fmt::Debug, hash::Hash, sync::Arc};

use futures::StreamExt;
use k8s_openapi::api::{
    apps::v1::StatefulSet,
    core::v1::{ConfigMap, Node, PersistentVolumeClaim, Pod, Service},
};
use kube::{
    Api, Client, Resource, ResourceExt,
    api::{ApiResource, DynamicObject},
    runtime::{
        WatchStreamExt,
        reflector::{ObjectRef, Store, store::Writer},
        watcher,
    },
};
use serde::de::DeserializeOwned;
use tokio::{sync::broadcast, task::JoinSet};

use super::objects::FILE_SYSTEM_LABEL;
use crate::api::{FileSystem, StoragePool};

const PENDING_CHANGES: usize = 256;

pub struct Cache {
    /// Untyped, so that one object that cannot be decoded does not fail the watch of all.
    pub file_systems: Store<DynamicObject>,
    pub pools: Store<DynamicObject>,
    pub sets: Store<StatefulSet>,
    pub services: Store<Service>,
    pub config_maps: Store<ConfigMap>,
    pub pods: Store<Pod>,
    pub claims: Store<PersistentVolumeClaim>,
    pub nodes: Store<Node>,
    /// Carries the namespace of each object that changes.
    pub changes: broadcast::Sender<String>,
}

impl Cache {
    /// Starts the watches in `tasks`, and returns when each has its first list.
    pub async fn start(client: &Client, namespace: Option<&str>, tasks: &mut JoinSet<()>) -> Self {
        let mut watches = Watches { client, namespace, tasks, changes: broadcast::Sender::new(PENDING_CHANGES) };
        Self {
            file_systems: watches.custom::<FileSystem>().await,
            pools: watches.custom::<StoragePool>().await,
            sets: watches.children().await,
            services: watches.children().await,
            config_maps: watches.children().await,
            pods: watches.children().await,
            claims: watches.children().await,
            nodes: watches.watch(Api::all(client.clone()), (), watcher::Config::default()).await,
            changes: watches.changes,
        }
    }

    pub fn node_of(&self, pod: &Pod) -> Option<Arc<Node>> {
        self.nodes.get(&ObjectRef::new(pod.spec.as_ref()?.node_name.as_ref()?))
    }
}

pub fn find<K: Resource<DynamicType = ()> + Clone>(store: &Store<K>, namespace: &str, name: &str) -> Option<Arc<K>> {
    store.get(&ObjectRef::new(name).within(namespace))
}

struct Watches<'a> {
    client: &'a Client,
    namespace: Option<&'a str>,
    tasks: &'a mut JoinSet<()>,
    changes: broadcast::Sender<String>,
}

impl Watches<'_> {
    async fn custom<K: Resource<DynamicType = ()>>(&mut self) -> Store<DynamicObject> {
        let resource = ApiResource::erase::<K>(&());
        let api = match self.namespace {
            Some(namespace) => Api::namespaced_with(self.client.clone(), namespace, &resource),
            None => Api::all_with(self.client.clone(), &resource),
        };
        self.watch(api, resource, watcher::Config::default()).await
    }

    async fn children<K: super::children::Child>(&mut self) -> Store<K> {
        let api = match self.namespace {
            Some(namespace) => Api::namespaced(self.client.clone(), namespace),
            None => Api::all(self.client.clone()),
        };
        self.watch(api, (), watcher::Config::default().labels(FILE_SYSTEM_LABEL)).await
    }

    async fn watch<K>(&mut self, api: Api<K>, resource: K::DynamicType, config: watcher::Config) -> Store<K>
    where
        K: Resource + Clone + Debug + DeserializeOwned + Send + Sync + 'static,
        K::DynamicType: Clone + Eq + Hash + Send + Sync,
    {
        let kind = K::kind(&resource).into_owned();
        let writer = Writer::new(resource);
        let (store, changes) = (writer.as_reader(), self.changes.clone());
        let objects = watcher(api, config)
            .default_backoff()
            .modify(|object| object.meta_mut().managed_fields = None)
            .reflect(writer)
            .touched_objects();
        self.tasks.spawn(objects.for_each(move |object| {
            match object.map(|object| object.namespace()) {
                // Nobody listens before the first worker starts.
                Ok(Some(namespace)) => drop(changes.send(namespace)),
                Ok(None) => {}
                Err(error) => tracing::warn!(kind, %error, "a watch failed, and will start again"),
            }
            std::future::ready(())
        }));
        if store.wait_until_ready().await.is_err() {
            tracing::error!("a watch ended before its first list");
        }
        store
    }
}
