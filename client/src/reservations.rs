//! The segment indexes that the leader has given to this client, so that most writes need not ask it where to go.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;
use weft_core::Result;
use weft_core::limits::MAX_SEGMENT_BYTES;
use weft_core::proto::{GroupLayout, Reservation};

/// Reservations double up to this, so that a short-lived client wastes few indexes and a busy one few round trips.
const MAX_RESERVATION: u32 = 32;
/// Announced for each index at least, so that small segments of changing sizes seldom outgrow a reservation.
const MIN_BYTES_AN_INDEX: u64 = 64 << 10;
/// An older reservation may be in a group that was narrowed for an outage that has ended.
const RESERVATION_LIFETIME: Duration = Duration::from_secs(5);

struct Reserved {
    group: Arc<GroupLayout>,
    indexes: std::ops::Range<u32>,
    size: u32,
    /// The bytes that the leader was told to expect, and those that have been written.
    announced: u64,
    used: u64,
    made: Instant,
}

/// The segment ids at hand, by pool.
#[derive(Default)]
pub(crate) struct Reservations {
    pools: tokio::sync::Mutex<HashMap<String, Reserved>>,
}

impl Reservations {
    pub async fn drop_group(&self, group: u64) {
        self.pools.lock().await.retain(|_, reserved| reserved.group.id != group);
    }

    /// The group and the index for a segment of `length` bytes. `reserve` asks the leader for a number of indexes,
    /// and tells it how many bytes to expect.
    pub async fn next_index<F: Future<Output = Result<Reservation>>>(
        &self,
        pool: &str,
        length: u64,
        reserve: impl FnOnce(u32, u64) -> F,
    ) -> Result<(Arc<GroupLayout>, u32)> {
        let mut pools = self.pools.lock().await;
        let (mut count, mut expected) = (1, length);
        if let Some(reserved) = pools.get_mut(pool).filter(|reserved| reserved.made.elapsed() < RESERVATION_LIFETIME) {
            if reserved.used + length <= reserved.announced
                && let Some(index) = reserved.indexes.next()
            {
                reserved.used += length;
                return Ok((reserved.group.clone(), index));
            }
            count = (reserved.size * 2).min(MAX_RESERVATION);
            expected += 2 * reserved.used;
        }
        let announced = expected.clamp(u64::from(count) * MIN_BYTES_AN_INDEX, u64::from(count * MAX_SEGMENT_BYTES));
        let reservation = reserve(count, announced).await?;
        let group = Arc::new(reservation.group.unwrap_or_default());
        let indexes = reservation.first + 1..reservation.first + reservation.count;
        pools.insert(
            pool.to_owned(),
            Reserved { group: group.clone(), indexes, size: count, announced, used: length, made: Instant::now() },
        );
        Ok((group, reservation.first))
    }
}
