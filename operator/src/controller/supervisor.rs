//! Keeps one worker running for each file system that an object names.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::Duration,
};

use kube::{Client, ResourceExt};
use tokio::{
    task::{AbortHandle, JoinSet},
    time::{sleep, timeout},
};

use super::{
    Context, Options,
    admission::file_system_of,
    cache::{Cache, Watches},
    reconcile::{Pace, Target, Worker},
    resources::{Resources, Stored},
};

/// Lets a burst of changes end, and bounds how often a worker runs.
const SHORTEST_PAUSE: Duration = Duration::from_millis(200);
const UNSETTLED_PAUSE: Duration = Duration::from_secs(1);
const SETTLED_PAUSE: Duration = Duration::from_secs(3);
const LONGEST_PASS: Duration = Duration::from_secs(60);

/// Looks after the custom resources of the API server. Runs until it is dropped, which stops every watch and worker.
pub async fn reconcile_stored(client: Client, options: Options) {
    let mut watches = Watches::new(client, options.watch_namespace.clone());
    let resources = Arc::new(Stored::watch(&mut watches).await);
    supervise(watches, options, resources).await;
}

/// Looks after objects that the caller keeps, with no leader election. Runs until it is dropped.
pub async fn reconcile(client: Client, options: Options, resources: Arc<dyn Resources>) {
    supervise(Watches::new(client, options.watch_namespace.clone()), options, resources).await;
}

async fn supervise(mut watches: Watches, options: Options, resources: Arc<dyn Resources>) {
    let cache = Cache::watch(&mut watches, options.serve_claims).await;
    let budget_version = super::budgets::discover_version(&watches.client).await;
    let context = Arc::new(Context { client: watches.client.clone(), cache, budget_version, resources, options });
    let mut tasks = JoinSet::new();
    let mut changes = context.cache.changes.subscribe();
    let mut workers = BTreeMap::<Target, AbortHandle>::new();
    loop {
        let targets = targets(&*context.resources);
        workers.retain(|target, worker| {
            if !targets.contains(target) {
                worker.abort();
            }
            !worker.is_finished()
        });
        for target in targets {
            workers.entry(target.clone()).or_insert_with(|| tasks.spawn(work(context.clone(), target)));
        }
        while let Some(ended) = tasks.try_join_next() {
            if let Some(error) = ended.err().filter(|error| error.is_panic()) {
                tracing::error!(%error, "a worker failed, and will start again");
            }
        }
        sleep(SHORTEST_PAUSE).await;
        let _ = timeout(SETTLED_PAUSE, changes.recv()).await;
        changes = changes.resubscribe();
    }
}

fn targets(resources: &dyn Resources) -> BTreeSet<Target> {
    let file_systems = resources.file_systems().into_iter().map(|object| (object.namespace(), object.name_any()));
    let pools = resources.pools().into_iter().map(|pool| (pool.namespace(), file_system_of(&pool).to_owned()));
    file_systems.chain(pools).filter_map(|(namespace, name)| Some(Target { namespace: namespace?, name })).collect()
}

async fn work(context: Arc<Context>, target: Target) {
    let mut worker = Worker::new(context.clone(), target.clone());
    loop {
        sleep(SHORTEST_PAUSE).await;
        let mut changes = context.cache.changes.subscribe();
        let pace = timeout(LONGEST_PASS, worker.pass()).await.unwrap_or_else(|_| {
            tracing::warn!(%target, "a pass took too long, and starts again");
            Pace::Unsettled
        });
        let pause = match pace {
            Pace::AtOnce => Duration::ZERO,
            Pace::Unsettled => UNSETTLED_PAUSE,
            Pace::Settled => SETTLED_PAUSE,
        };
        let changed = async { while changes.recv().await.is_ok_and(|it| !it.is_empty() && it != target.namespace) {} };
        let _ = timeout(pause, changed).await;
    }
}
