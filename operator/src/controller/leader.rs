//! Leader election on a Lease.
//!
//! The election only keeps replicas from doing the same work twice. A short overlap of two leaders is harmless, since
//! every destructive step names the very object or disk that it is for.

use std::time::Duration;

use kube::{Client, Config};
use kube_lease_manager::{LeaseManager, LeaseManagerBuilder, LeaseManagerError};
use tokio::time::sleep;

use super::{Error, Options};

const LEASE_NAME: &str = "weft-operator";
const LEASE_SECONDS: u64 = 20;
/// The Lease is renewed when this much of it is left.
const GRACE_SECONDS: u64 = 15;
/// A renewal is two requests, and must have failed before the Lease ends.
const REQUEST_TIMEOUT: Duration = Duration::from_secs(4);
const RETRY_PAUSE: Duration = Duration::from_secs(2);

pub struct Election {
    client: Client,
    options: Options,
    candidate: Option<LeaseManager>,
}

impl Election {
    pub fn new(mut config: Config, options: Options) -> Result<Self, Error> {
        let timeout = Some(REQUEST_TIMEOUT);
        (config.connect_timeout, config.read_timeout, config.write_timeout) = (timeout, timeout, timeout);
        Ok(Self { client: Client::try_from(config)?, options, candidate: None })
    }

    /// Runs `work` whenever this replica leads, and drops it at the first doubt. Calls `reached` once the Lease could be read.
    pub async fn run(&mut self, reached: impl Fn(), work: impl AsyncFn()) {
        loop {
            if let Err(error) = self.serve_a_term(&reached, &work).await {
                tracing::warn!(%error, "cannot take part in the election");
            }
            sleep(RETRY_PAUSE).await;
        }
    }

    async fn serve_a_term(&mut self, reached: impl Fn(), work: impl AsyncFn()) -> Result<(), LeaseManagerError> {
        let Options { lease_namespace, identity, .. } = &self.options;
        let builder = LeaseManagerBuilder::new(self.client.clone(), LEASE_NAME)
            .with_namespace(lease_namespace)
            .with_identity(identity)
            .with_duration(LEASE_SECONDS)
            .with_grace(GRACE_SECONDS);
        let candidate = self.candidate.insert(builder.build().await?);
        reached();
        while !candidate.changed().await? {}
        tracing::info!(identity, "leading");
        let ended = tokio::select! {
            changed = candidate.changed() => changed.map(drop),
            () = work() => Ok(()),
        };
        tracing::info!(identity, "standing by");
        ended
    }

    /// Frees the Lease if this replica holds it, so that another need not wait for it to expire.
    pub async fn resign(self) {
        if let Some(candidate) = self.candidate
            && let Err(error) = candidate.release().await
        {
            tracing::warn!(%error, "could not release the Lease; it will expire");
        }
    }
}
