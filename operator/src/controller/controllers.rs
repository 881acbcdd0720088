//! Starts a `Controller` for each kind that the operator reconciles. All of them read one shared cache.

use std::{collections::BTreeMap, fmt::Debug, hash::Hash, panic::AssertUnwindSafe, sync::Arc, time::Duration};

use futures::{FutureExt, StreamExt, future::ready, stream};
use kube::{
    Client, Resource, ResourceExt,
    api::{ApiResource, DynamicObject},
    runtime::{
        Controller,
        controller::Action,
        reflector::{ObjectRef, Store},
    },
};
use parking_lot::Mutex;
use serde::de::DeserializeOwned;
use tokio::time::{sleep, timeout};

use super::{
    Context, Error, Options, RETRY_PAUSE,
    admission::file_system_of,
    cache::{Cache, Change, Watches, snapshot_contents},
    disks,
    reconcile::Worker,
    snapshots,
    target::Target,
    volumes,
};
use crate::api::{FileSystem, StoragePool};

/// Lets a burst of changes end, and bounds how often a worker runs. A debounce would wait for as long as they go on.
const SHORTEST_PAUSE: Duration = Duration::from_millis(200);
const LONGEST_RECONCILE: Duration = Duration::from_secs(60);

/// The lock keeps the controllers of the two kinds from working on one file system at once.
#[derive(Default)]
struct Workers(Mutex<BTreeMap<Target, Arc<tokio::sync::Mutex<Worker>>>>);

impl Workers {
    async fn pass(&self, context: Arc<Context>, target: Target) -> Result<Action, Error> {
        sleep(SHORTEST_PAUSE).await;
        let new = || Arc::new(Worker::new(context.clone(), target.clone()).into());
        let worker = self.0.lock().entry(target.clone()).or_insert_with(new).clone();
        let pause = worker.lock().await.pass().await;
        Ok(Action::requeue(pause))
    }

    async fn forget_the_deleted(&self, cache: &Cache) {
        loop {
            sleep(RETRY_PAUSE).await;
            self.0.lock().retain(|target, worker| Arc::strong_count(worker) > 1 || cache.file_system(target).is_some());
        }
    }
}

/// Runs until it is dropped, which stops every watch and forgets all that the workers knew.
pub async fn run(client: Client, options: Options) {
    let mut watches = Watches::new(client.clone(), options.watch_namespace.clone());
    let cache = Cache::watch(&mut watches, options.serve_claims).await;
    let context = Arc::new(Context { client, cache, options, leaders: Mutex::default() });
    let (cache, workers) = (&context.cache, Arc::new(Workers::default()));

    let target = |object: &DynamicObject, name: &str| Target {
        namespace: object.namespace().unwrap_or_default(),
        name: name.to_owned(),
    };
    let is_near =
        |change: &Change, object: &DynamicObject| change.is_shared || change.namespace == object.metadata.namespace;
    let file_systems =
        control(&context, &cache.file_systems, ApiResource::erase::<FileSystem>(&()), is_near, |context, object| {
            let workers = workers.clone();
            async move { workers.pass(context, target(&object, &object.name_any())).await }
        });
    // A pool is looked after together with its file system. This is for one that has none.
    let pools = control(&context, &cache.pools, ApiResource::erase::<StoragePool>(&()), is_near, |context, pool| {
        let (workers, target) = (workers.clone(), target(&pool, file_system_of(&pool)));
        async move {
            match context.cache.file_system(&target) {
                Some(_) => Ok(Action::await_change()),
                None => workers.pass(context, target).await,
            }
        }
    });
    let disks = control(&context, &cache.claims, (), Change::is_of, disks::reconcile);
    let volumes = async {
        if let Some(storage) = &cache.storage {
            tokio::join!(
                control(&context, &storage.volumes, (), volumes::is_concerned, volumes::reconcile),
                control(
                    &context,
                    &storage.contents,
                    snapshot_contents(),
                    snapshots::is_concerned,
                    snapshots::reconcile
                )
            );
        }
    };
    tokio::join!(file_systems, pools, disks, volumes, workers.forget_the_deleted(cache));
}

/// Reconciles every object of the store once, and again after each change that `concerns` it.
async fn control<K, F>(
    context: &Arc<Context>,
    store: &Store<K>,
    kind: K::DynamicType,
    concerns: fn(&Change, &K) -> bool,
    reconcile: impl Fn(Arc<Context>, Arc<K>) -> F,
) where
    K: Resource + Clone + Debug + DeserializeOwned + Send + Sync + 'static,
    K::DynamicType: Clone + Debug + Eq + Hash + Unpin + Send + Sync,
    F: Future<Output = Result<Action, Error>> + Send + 'static,
{
    let (objects, erased) = (store.clone(), kind.clone());
    let due = context.cache.changes().flat_map(move |change| {
        let concerned =
            objects.state().into_iter().filter(|it| change.as_ref().is_none_or(|change| concerns(change, it)));
        stream::iter(Vec::from_iter(concerned.map(|it| ObjectRef::from_obj_with(&*it, erased.clone()))))
    });
    // One object must neither hold up its own next pass for ever, nor end the operator for all the others.
    let bounded = |object, context| {
        AssertUnwindSafe(timeout(LONGEST_RECONCILE, reconcile(context, object)))
            .catch_unwind()
            .map(|ended| ended.ok().and_then(Result::ok).unwrap_or(Err(Error::CutShort)))
    };
    let retry = |object: Arc<K>, error: &Error, _| {
        tracing::warn!(namespace = object.namespace(), object = object.name_any(), %error, "cannot reconcile");
        Action::requeue(RETRY_PAUSE)
    };
    let controller = Controller::for_stream_with(stream::pending(), store.clone(), kind).reconcile_on(due);
    controller.run(bounded, retry, context.clone()).for_each(|_| ready(())).await;
}
