//! Watched copies of what the workers read, so that a pass over a settled file system asks the API for little.

use std::{fmt::Debug, hash::Hash, sync::Arc};

use futures::StreamExt;
use k8s_openapi::api::{
    apps::v1::{Deployment, StatefulSet},
    core::v1::{ConfigMap, Node, PersistentVolume, PersistentVolumeClaim, Pod, Service},
    storage::v1::StorageClass,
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

const PENDING_CHANGES: usize = 256;

pub struct Cache {
    pub sets: Store<StatefulSet>,
    pub deployments: Store<Deployment>,
    pub services: Store<Service>,
    pub config_maps: Store<ConfigMap>,
    pub pods: Store<Pod>,
    pub claims: Store<PersistentVolumeClaim>,
    pub nodes: Store<Node>,
    /// Absent if the operator serves no claims.
    pub storage: Option<Storage>,
    /// Carries the namespace of each object that changes, or an empty one if it may concern any.
    pub changes: broadcast::Sender<String>,
}

/// The cluster's storage objects, whoever's they are.
pub struct Storage {
    pub classes: Store<StorageClass>,
    pub claims: Store<PersistentVolumeClaim>,
    pub volumes: Store<PersistentVolume>,
}

impl Cache {
    /// Returns when each watch has its first list.
    pub async fn watch(watches: &mut Watches, serve_claims: bool) -> Self {
        let storage = match serve_claims {
            true => Some(Storage {
                classes: watches.all().await,
                claims: watches.all().await,
                volumes: watches.all().await,
            }),
            false => None,
        };
        Self {
            storage,
            deployments: watches.children().await,
            sets: watches.children().await,
            services: watches.children().await,
            config_maps: watches.children().await,
            pods: watches.children().await,
            claims: watches.children().await,
            nodes: watches.all().await,
            changes: watches.changes.clone(),
        }
    }

    pub fn node_of(&self, pod: &Pod) -> Option<Arc<Node>> {
        self.nodes.get(&ObjectRef::new(pod.spec.as_ref()?.node_name.as_ref()?))
    }
}

pub fn find<K: Resource<DynamicType = ()> + Clone>(store: &Store<K>, namespace: &str, name: &str) -> Option<Arc<K>> {
    store.get(&ObjectRef::new(name).within(namespace))
}

/// The running watches. Dropping it stops them.
pub struct Watches {
    pub client: Client,
    namespace: Option<String>,
    tasks: JoinSet<()>,
    changes: broadcast::Sender<String>,
}

impl Watches {
    pub fn new(client: Client, namespace: Option<String>) -> Self {
        Self { client, namespace, tasks: JoinSet::new(), changes: broadcast::Sender::new(PENDING_CHANGES) }
    }

    pub async fn custom<K: Resource<DynamicType = ()>>(&mut self) -> Store<DynamicObject> {
        let resource = ApiResource::erase::<K>(&());
        let api = match &self.namespace {
            Some(namespace) => Api::namespaced_with(self.client.clone(), namespace, &resource),
            None => Api::all_with(self.client.clone(), &resource),
        };
        self.watch(api, resource, watcher::Config::default()).await
    }

    async fn all<K>(&mut self) -> Store<K>
    where
        K: Resource<DynamicType = ()> + Clone + Debug + DeserializeOwned + Send + Sync + 'static,
    {
        self.watch(Api::all(self.client.clone()), (), watcher::Config::default()).await
    }

    async fn children<K: super::children::Child>(&mut self) -> Store<K> {
        let api = match &self.namespace {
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
        let is_shared = kind == "PersistentVolumeClaim" && config.label_selector.is_none();
        let writer = Writer::new(resource);
        let (store, changes) = (writer.as_reader(), self.changes.clone());
        let objects = watcher(api, config)
            .default_backoff()
            .modify(|object| object.meta_mut().managed_fields = None)
            .reflect(writer)
            .touched_objects();
        self.tasks.spawn(objects.for_each(move |object| {
            match object {
                // Nodes report often, and a pass that is due anyway sees that soon enough.
                Ok(_) if kind == "Node" => {}
                // Nobody listens before the first worker starts.
                Ok(object) => drop(changes.send(object.namespace().filter(|_| !is_shared).unwrap_or_default())),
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
