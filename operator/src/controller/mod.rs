//! The Kubernetes operator.
//!
//! One worker looks after each file system together with its pools. In each pass it admits their specs, applies
//! their children, lets the planner take a step, restarts the pods and recycles the disks that the planner named,
//! serves claims, and reports.

mod admission;
mod apply;
mod budgets;
mod cache;
mod children;
mod claims;
mod classes;
mod credentials;
mod environment;
mod events;
mod leader;
pub mod objects;
mod reconcile;
pub mod recycle;
pub mod report;
mod resources;
mod status;
mod supervisor;
mod teardown;
mod upgrades;

use std::{
    net::SocketAddr,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
};

use tokio::signal::unix::{SignalKind, signal};
use weft_core::net::{ListenError, http};

pub use admission::Admitted;
/// The client library whose types appear in this module's interface.
pub use kube;
pub use resources::Resources;
pub use supervisor::reconcile;
pub use teardown::FINALIZER;

/// The field manager of everything that the operator writes.
const MANAGER: &str = "weft-operator";

#[derive(Clone, Debug)]
pub struct Options {
    /// The image of the server pods.
    pub image: String,
    pub image_pull_policy: String,
    /// The only namespace to serve, or `None` for all.
    pub watch_namespace: Option<String>,
    /// Where the Lease for leader election lives.
    pub lease_namespace: String,
    /// This replica's name in the Lease.
    pub identity: String,
    /// Serves `/healthz`, `/readyz` and `/metrics`.
    pub http_listen: SocketAddr,
    pub cluster_domain: String,
    /// Whether to make StorageClasses, and volumes for their claims. That takes rights in every namespace.
    pub serve_claims: bool,
}

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("Kubernetes API: {}", describe(.0))]
    Kubernetes(#[from] kube::Error),
    #[error(transparent)]
    Probes(#[from] ListenError),
    #[error("{0}")]
    Unusable(String),
    #[error("cannot listen for signals: {0}")]
    Signals(std::io::Error),
    #[error("the leader's Lease could not be renewed in time, so another replica may have taken over")]
    LeadershipLost,
    #[error("{kind} {name} exists and is not Weft's; remove it, or give this object another name")]
    NameTaken { kind: String, name: String },
    #[error(transparent)]
    Certificate(#[from] weft_core::pki::PkiError),
    #[error(transparent)]
    Connect(#[from] weft_client::ConnectError),
    #[error("cannot reach the servers: {0}")]
    Cluster(#[from] weft_core::Failure),
    #[error("cannot encode an object: {0}")]
    Json(#[from] serde_json::Error),
    #[error("cannot encode a configuration: {0}")]
    Yaml(#[from] serde_yaml::Error),
}

fn describe(error: &kube::Error) -> String {
    match error {
        kube::Error::Api(status) => status.message.clone(),
        other => other.to_string(),
    }
}

/// Treats a write as done when it lost a race: the object is gone, exists already, or has changed since it was read.
fn unless_raced<T>(result: kube::Result<T>) -> Result<Option<T>, Error> {
    match result {
        Ok(value) => Ok(Some(value)),
        Err(kube::Error::Api(status)) if matches!(status.code, 404 | 409) => Ok(None),
        Err(error) => Err(error.into()),
    }
}

/// What every worker shares.
struct Context {
    client: kube::Client,
    cache: cache::Cache,
    /// The version of PodDisruptionBudget that the cluster has.
    budget_version: &'static str,
    resources: Arc<dyn Resources>,
    options: Options,
}

/// Runs until SIGTERM or SIGINT. It fails when leadership is lost, so that a restart discards all that it knew.
pub async fn run(options: Options) -> Result<(), Error> {
    let client = kube::Client::try_default().await?;
    let mut terminate = signal(SignalKind::terminate()).map_err(Error::Signals)?;
    let mut interrupt = signal(SignalKind::interrupt()).map_err(Error::Signals)?;
    let ready = Arc::new(AtomicBool::new(false));
    let election = leader::Election::new(client.clone(), &options);

    // A replica is ready once it has read the Lease, whether or not it leads, so that a rollout can finish.
    let probed = ready.clone();
    let lead = async {
        election.acquire(&ready).await;
        tokio::select! {
            () = election.hold() => {}
            () = supervisor::reconcile_stored(client, options.clone()) => {}
        }
    };
    let result = tokio::select! {
        () = lead => Err(Error::LeadershipLost),
        error = http::serve(Some(options.http_listen), Arc::new(move || probed.load(Ordering::Relaxed))) => {
            Err(error.into())
        }
        _ = terminate.recv() => Ok(()),
        _ = interrupt.recv() => Ok(()),
    };
    election.release().await;
    result
}
