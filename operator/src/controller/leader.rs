//! Leader election on a Lease. Expiry is judged on this process's own clock, so nodes need not agree on the time.

use std::{
    sync::atomic::{AtomicBool, Ordering},
    time::Duration,
};

use jiff::Timestamp;
use k8s_openapi::{
    api::coordination::v1::{Lease, LeaseSpec},
    apimachinery::pkg::apis::meta::v1::MicroTime,
};
use kube::{Api, Client, api::PostParams};
use tokio::time::{Instant, sleep, timeout, timeout_at};

use super::{Error, Options, unless_raced};

const LEASE_NAME: &str = "weft-operator";
const LEASE_DURATION: Duration = Duration::from_secs(15);
/// Shorter than the Lease, so that a leader that is cut off stops before another starts.
const RENEW_DEADLINE: Duration = Duration::from_secs(10);
const RETRY_PERIOD: Duration = Duration::from_secs(2);
const REQUEST_TIMEOUT: Duration = Duration::from_secs(4);

pub struct Election {
    leases: Api<Lease>,
    identity: String,
}

fn holder(lease: &Lease) -> Option<&str> {
    lease.spec.as_ref()?.holder_identity.as_deref().filter(|holder| !holder.is_empty())
}

impl Election {
    pub fn new(client: Client, options: &Options) -> Self {
        Self { leases: Api::namespaced(client, &options.lease_namespace), identity: options.identity.clone() }
    }

    /// Returns when this replica leads. Sets `reached` once the Lease could be read.
    pub async fn acquire(&self, reached: &AtomicBool) {
        let mut seen = (None, Instant::now());
        loop {
            let attempt = async {
                let lease = self.leases.get_opt(LEASE_NAME).await?;
                reached.store(true, Ordering::Relaxed);
                let spec = lease.as_ref().and_then(|lease| lease.spec.clone());
                if spec != seen.0 {
                    seen = (spec, Instant::now());
                }
                let free = !self.held_by_another(lease.as_ref()) || seen.1.elapsed() >= LEASE_DURATION;
                Ok::<_, Error>(free && self.claim(lease).await?)
            };
            match timeout(REQUEST_TIMEOUT, attempt).await {
                Ok(Ok(true)) => return tracing::info!(identity = self.identity, "leading"),
                Ok(Ok(false)) => {}
                Ok(Err(error)) => tracing::warn!(%error, "cannot take part in the election"),
                Err(_) => tracing::warn!("the Kubernetes API does not answer"),
            }
            sleep(RETRY_PERIOD).await;
        }
    }

    /// Renews the Lease, and returns when this replica must stop acting.
    pub async fn hold(&self) {
        let mut deadline = Instant::now() + RENEW_DEADLINE;
        while Instant::now() + RETRY_PERIOD < deadline {
            sleep(RETRY_PERIOD).await;
            let started = Instant::now();
            let attempt = async {
                let lease = self.leases.get_opt(LEASE_NAME).await?;
                if self.held_by_another(lease.as_ref()) {
                    return Ok(None);
                }
                self.claim(lease).await.map(Some)
            };
            match timeout_at(deadline.min(started + REQUEST_TIMEOUT), attempt).await {
                Ok(Ok(None)) => return,
                Ok(Ok(Some(true))) => deadline = started + RENEW_DEADLINE,
                Ok(Err(error)) => tracing::warn!(%error, "cannot renew the Lease"),
                Ok(Ok(Some(false))) | Err(_) => {}
            }
        }
    }

    /// Frees the Lease if this replica holds it, so that another need not wait for it to expire.
    pub async fn release(&self) {
        let attempt = async {
            let mut lease = self.leases.get(LEASE_NAME).await?;
            if holder(&lease) == Some(&self.identity) {
                lease.spec.get_or_insert_default().holder_identity = None;
                self.leases.replace(LEASE_NAME, &PostParams::default(), &lease).await?;
            }
            Ok::<_, kube::Error>(())
        };
        if !matches!(timeout(REQUEST_TIMEOUT, attempt).await, Ok(Ok(()))) {
            tracing::warn!("could not release the Lease; it will expire");
        }
    }

    fn held_by_another(&self, lease: Option<&Lease>) -> bool {
        lease.and_then(holder).is_some_and(|holder| holder != self.identity)
    }

    /// Writes this replica into the Lease, unless it has changed since it was read.
    async fn claim(&self, current: Option<Lease>) -> Result<bool, Error> {
        let exists = current.is_some();
        let mut lease = current.unwrap_or_default();
        let renewing = holder(&lease) == Some(&self.identity);
        let old = lease.spec.take().unwrap_or_default();
        let now = Some(MicroTime(Timestamp::now()));
        lease.metadata.name = Some(LEASE_NAME.to_owned());
        lease.spec = Some(LeaseSpec {
            holder_identity: Some(self.identity.clone()),
            lease_duration_seconds: Some(LEASE_DURATION.as_secs() as i32),
            acquire_time: if renewing { old.acquire_time } else { now.clone() },
            renew_time: now,
            lease_transitions: Some(old.lease_transitions.unwrap_or(0).saturating_add((exists && !renewing).into())),
            ..LeaseSpec::default()
        });
        let written = match exists {
            true => self.leases.replace(LEASE_NAME, &PostParams::default(), &lease).await,
            false => self.leases.create(&PostParams::default(), &lease).await,
        };
        Ok(unless_raced(written)?.is_some())
    }
}
