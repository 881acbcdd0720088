//! How long ago an outage or a wait began, by this member's monotonic clock.
//!
//! A recorded time only names the moment: the clock that gave it may have been wrong, or this one may be. So an age
//! is counted from when this member first saw the record. It can be too low, which only puts a replacement off.

use std::collections::{HashMap, HashSet};
use std::convert::Infallible;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

use crate::error::Result;
use crate::meta::raft::Node;
use crate::meta::state::{Source, query};

const REVIEW_EVERY: Duration = Duration::from_secs(2);

/// When each recorded time, in milliseconds, was first seen.
#[derive(Default)]
pub struct Ages(Mutex<HashMap<u64, Instant>>);

impl Ages {
    /// In milliseconds.
    pub fn of(&self, stamp_ms: u64) -> u64 {
        self.0.lock().entry(stamp_ms).or_insert_with(Instant::now).elapsed().as_millis() as u64
    }

    fn keep_only(&self, stamps: HashSet<u64>) {
        let mut seen = self.0.lock();
        *seen =
            stamps.into_iter().map(|stamp| (stamp, seen.get(&stamp).copied().unwrap_or_else(Instant::now))).collect();
    }

    /// Followers count too, so that a new leader carries on from there.
    pub async fn keep_count(&self, node: &Node) -> Infallible {
        loop {
            match node.probe(|view| stamps(view)).await {
                Ok(stamps) => self.keep_only(stamps),
                Err(failure) => tracing::warn!(%failure, "cannot read the outages"),
            }
            tokio::time::sleep(REVIEW_EVERY).await;
        }
    }
}

fn stamps(view: &impl Source) -> Result<HashSet<u64>> {
    let waits = query::awaited(view)?.into_iter().map(|(_, since_ms)| since_ms);
    let recoveries = query::pools(view)?.into_iter().map(|pool| pool.changed_ms);
    Ok(query::outages(view)?.into_values().chain(waits).chain(recoveries).collect())
}
