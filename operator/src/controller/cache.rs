//! Watched copies of what the workers read, so that a pass over a settled file system asks the API for little.

use std::{fmt::Debug, hash::Hash, sync::Arc, time::Duration};

use futures::{Stream, StreamExt, stream};
use k8s_openapi::api::{
    apps::v1::{Deployment, StatefulSet},
    core::v1::{ConfigMap, Node, PersistentVolume, PersistentVolumeClaim, Pod, Service},
    policy::v1::PodDisruptionBudget,
    storage::v1::StorageClass,
};
use kube::{
    Api, Client, Resource, ResourceExt,
    api::{ApiResource, DynamicObject, GroupVersionKind},
    runtime::{
        WatchStreamExt,
        reflector::{ObjectRef, Store, store::Writer},
        watcher,
    },
};
use serde::de::DeserializeOwned;
use tokio::{sync::broadcast, task::JoinSet};

use super::{objects::FILE_SYSTEM_LABEL, target::Target};
use crate::api::{FileSystem, Kind, StoragePool};

pub const SNAPSHOT_GROUP: &str = "snapshot.storage.k8s.io";
pub const SNAPSHOT_CONTENT: &str = "VolumeSnapshotContent";
const PENDING_CHANGES: usize = 256;
/// Between looks for the CRDs of snapshots. kube's own backoff starts again with each list.
const UNDEFINED_PAUSE: Duration = Duration::from_secs(15);

/// An object was made, changed or deleted.
#[derive(Clone)]
pub struct Change {
    pub kind: String,
    pub namespace: Option<String>,
    pub name: String,
    /// It may concern a file system in any namespace.
    pub is_shared: bool,
}

impl Change {
    pub fn is_of<K: Resource<DynamicType = ()>>(&self, object: &K) -> bool {
        self.kind == K::kind(&())
            && self.namespace == object.meta().namespace
            && object.meta().name.as_ref() == Some(&self.name)
    }
}

pub struct Cache {
    /// Weft's own objects are untyped, so that one that cannot be decoded does not hide the rest.
    pub file_systems: Store<DynamicObject>,
    pub pools: Store<DynamicObject>,
    pub budgets: Store<PodDisruptionBudget>,
    pub sets: Store<StatefulSet>,
    pub deployments: Store<Deployment>,
    pub services: Store<Service>,
    pub config_maps: Store<ConfigMap>,
    pub pods: Store<Pod>,
    pub claims: Store<PersistentVolumeClaim>,
    pub nodes: Store<Node>,
    /// Absent if the operator serves no claims.
    pub storage: Option<Storage>,
    /// Absent if the operator serves one namespace.
    pub volumes: Option<Store<PersistentVolume>>,
    changes: broadcast::Sender<Change>,
}

/// The cluster's storage objects, whoever's they are.
pub struct Storage {
    pub classes: Store<StorageClass>,
    pub claims: Store<PersistentVolumeClaim>,
    pub volumes: Store<PersistentVolume>,
    /// Empty in a cluster without the CRDs of snapshots.
    pub contents: Store<DynamicObject>,
}

impl Cache {
    /// Returns when each watch has its first list.
    pub async fn watch(watches: &mut Watches, serve_claims: bool) -> Self {
        let volumes = if watches.namespace.is_none() { Some(watches.all().await) } else { None };
        let storage = match volumes.clone().filter(|_| serve_claims) {
            Some(volumes) => Some(Storage {
                classes: watches.all().await,
                claims: watches.all().await,
                volumes,
                contents: watches.snapshot_contents().await,
            }),
            None => None,
        };
        Self {
            storage,
            volumes,
            file_systems: watches.custom::<FileSystem>().await,
            pools: watches.custom::<StoragePool>().await,
            budgets: watches.children().await,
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

    /// `None` stands for a change to anything: it comes first, and whenever the reader has fallen behind.
    pub fn changes(&self) -> impl Stream<Item = Option<Change>> + use<> {
        let later = stream::unfold(self.changes.subscribe(), async |mut changes| match changes.recv().await {
            Err(broadcast::error::RecvError::Closed) => None,
            change => Some((change.ok(), changes)),
        });
        stream::iter([None]).chain(later)
    }

    pub fn file_system(&self, target: &Target) -> Option<Arc<DynamicObject>> {
        self.file_systems.get(&reference::<FileSystem>(&target.namespace, &target.name))
    }

    pub fn pool(&self, namespace: &str, name: &str) -> Option<Arc<DynamicObject>> {
        self.pools.get(&reference::<StoragePool>(namespace, name))
    }

    pub fn node_of(&self, pod: &Pod) -> Option<Arc<Node>> {
        self.nodes.get(&ObjectRef::new(pod.spec.as_ref()?.node_name.as_ref()?))
    }
}

fn reference<K: Kind>(namespace: &str, name: &str) -> ObjectRef<DynamicObject> {
    ObjectRef::new_with(name, ApiResource::erase::<K>(&())).within(namespace)
}

pub fn snapshot_resource(kind: &str) -> ApiResource {
    ApiResource::from_gvk(&GroupVersionKind::gvk(SNAPSHOT_GROUP, "v1", kind))
}

pub fn snapshot_contents() -> ApiResource {
    snapshot_resource(SNAPSHOT_CONTENT)
}

pub fn find<K: Resource<DynamicType = ()> + Clone>(store: &Store<K>, namespace: &str, name: &str) -> Option<Arc<K>> {
    store.get(&ObjectRef::new(name).within(namespace))
}

/// Disks and volumes must still be let go once the CRDs have been deleted.
fn empty_if_undefined<K>(event: watcher::Result<watcher::Event<K>>) -> Vec<watcher::Result<watcher::Event<K>>> {
    match &event {
        Err(watcher::Error::InitialListFailed(kube::Error::Api(status))) if status.code == 404 => {
            vec![Ok(watcher::Event::Init), Ok(watcher::Event::InitDone), event]
        }
        _ => vec![event],
    }
}

/// The running watches. Dropping it stops them.
pub struct Watches {
    client: Client,
    namespace: Option<String>,
    tasks: JoinSet<()>,
    changes: broadcast::Sender<Change>,
}

impl Watches {
    pub fn new(client: Client, namespace: Option<String>) -> Self {
        Self { client, namespace, tasks: JoinSet::new(), changes: broadcast::Sender::new(PENDING_CHANGES) }
    }

    async fn custom<K: Resource<DynamicType = ()>>(&mut self) -> Store<DynamicObject> {
        let resource = ApiResource::erase::<K>(&());
        let api = match &self.namespace {
            Some(namespace) => Api::namespaced_with(self.client.clone(), namespace, &resource),
            None => Api::all_with(self.client.clone(), &resource),
        };
        self.watch(api, resource, watcher::Config::default()).await
    }

    async fn snapshot_contents(&mut self) -> Store<DynamicObject> {
        let resource = snapshot_contents();
        self.watch(Api::all_with(self.client.clone(), &resource), resource, watcher::Config::default()).await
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
            .flat_map(|event| stream::iter(empty_if_undefined(event)))
            .modify(|object| object.meta_mut().managed_fields = None)
            .reflect(writer)
            .touched_objects();
        self.tasks.spawn(objects.for_each(move |object| {
            let mut is_undefined = false;
            match object {
                // Nodes report often, and a pass that is due anyway sees that soon enough.
                Ok(_) if kind == "Node" => {}
                // Nobody listens before the first worker starts.
                Ok(object) => {
                    let (namespace, name) = (object.namespace(), object.name_any());
                    let is_shared = is_shared || namespace.is_none();
                    drop(changes.send(Change { kind: kind.clone(), namespace, name, is_shared }));
                }
                Err(watcher::Error::InitialListFailed(kube::Error::Api(status)))
                    if status.code == 404 && kind == SNAPSHOT_CONTENT =>
                {
                    is_undefined = true
                }
                Err(error) => tracing::warn!(kind, %error, "a watch failed, and will start again"),
            }
            async move {
                if is_undefined {
                    tokio::time::sleep(UNDEFINED_PAUSE).await;
                }
            }
        }));
        if store.wait_until_ready().await.is_err() {
            tracing::error!("a watch ended before its first list");
        }
        store
    }
}
