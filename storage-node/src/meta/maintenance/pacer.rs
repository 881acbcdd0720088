//! Rate limits for background work.

use std::collections::HashMap;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;
use weft_core::proto::PoolConfig;

const MAX_BATCH_BYTES: u64 = 32 << 20;

/// A limit that all work of one kind in one pool shares.
#[derive(Clone, Debug)]
pub struct Pace {
    lane: (String, &'static str),
    /// Bytes a second; zero means no limit.
    rate: u64,
}

impl Pace {
    pub fn rebuild(pool: &PoolConfig) -> Self {
        Self { lane: (pool.name.clone(), "rebuild"), rate: pool.rebuild_rate }
    }

    pub fn scrub(pool: &PoolConfig) -> Self {
        Self { lane: (pool.name.clone(), "scrub"), rate: pool.scrub_rate }
    }

    pub fn rebalance(pool: &PoolConfig) -> Self {
        Self { lane: (pool.name.clone(), "rebalance"), rate: pool.rebalance.unwrap_or_default().rate }
    }

    pub fn unlimited() -> Self {
        Self { lane: (String::new(), ""), rate: 0 }
    }

    /// Small enough that the work does not come in bursts.
    pub fn batch_bytes(&self) -> u64 {
        if self.rate == 0 { MAX_BATCH_BYTES } else { (self.rate / 4).min(MAX_BATCH_BYTES) }
    }
}

#[derive(Default)]
pub struct Pacers {
    /// When each lane has paid for the work so far.
    paid_at: Mutex<HashMap<(String, &'static str), Instant>>,
}

impl Pacers {
    /// Waits until the work before this has been paid for.
    pub async fn admit(&self, pace: &Pace, bytes: u64) {
        if pace.rate == 0 {
            return;
        }
        let start = {
            let (mut lanes, now) = (self.paid_at.lock(), Instant::now());
            let paid_at = lanes.entry(pace.lane.clone()).or_insert(now);
            let start = now.max(*paid_at);
            *paid_at = start + Duration::from_secs_f64(bytes as f64 / pace.rate as f64);
            start
        };
        tokio::time::sleep_until(start).await;
    }
}
