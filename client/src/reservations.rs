//! The segment indexes that the leader has given to this client, so that most writes need not ask it where to go.
//!
//! In a pool that is wider than its stripes, a client takes turns among several groups. One stream then keeps all of
//! their disks busy, both when it is written and when it is read.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;
use weft_core::Result;
use weft_core::limits::MAX_SEGMENT_BYTES;
use weft_core::proto::{GroupLayout, Reservation, ReserveRequest};

/// Reservations double up to this, so that a short-lived client wastes few indexes and a busy one few round trips.
const MAX_RESERVATION: u32 = 32;
/// A window holds no more segments than this.
const MAX_LANES: usize = 8;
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

/// The reservations in one pool, each in a group of its own if the leader can.
#[derive(Default)]
struct Lanes {
    lanes: Vec<Option<Reserved>>,
    /// The next lane takes over after each segment's worth.
    written: u64,
}

/// The segment ids at hand, by pool.
#[derive(Default)]
pub(crate) struct Reservations {
    pools: tokio::sync::Mutex<HashMap<String, Lanes>>,
}

impl Reservations {
    /// The pool's other reservations go too, since their groups may share the server that has failed.
    pub async fn drop_group(&self, group: u64) {
        self.pools.lock().await.retain(|_, pool| pool.lanes.iter().flatten().all(|it| it.group.id != group));
    }

    /// The group and the index for a segment of `length` bytes. `reserve` completes a request, and asks the leader.
    pub async fn next_index<F: Future<Output = Result<Reservation>>>(
        &self,
        pool: &str,
        length: u64,
        reserve: impl FnOnce(ReserveRequest) -> F,
    ) -> Result<(Arc<GroupLayout>, u32)> {
        let mut pools = self.pools.lock().await;
        let Lanes { lanes, written } = pools.entry(pool.to_owned()).or_default();
        let turn = (*written / u64::from(MAX_SEGMENT_BYTES)) as usize % lanes.len().max(1);
        *written += length;
        lanes.iter_mut().for_each(|lane| drop(lane.take_if(|it| it.made.elapsed() >= RESERVATION_LIFETIME)));
        let (mut count, mut expected) = (1, length);
        if let Some(Some(reserved)) = lanes.get_mut(turn) {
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
        let others = lanes.iter().enumerate().filter(|(nth, _)| *nth != turn).flat_map(|(_, lane)| lane);
        let busy_groups = others.map(|it| it.group.id).collect();
        let request = ReserveRequest { pool: pool.into(), count, bytes: announced, busy_groups, ..Default::default() };
        let reservation = reserve(request).await?;
        let group = Arc::new(reservation.group.unwrap_or_default());
        let indexes = reservation.first + 1..reservation.first + reservation.count;
        let width = (reservation.parallel_groups as usize).clamp(1, MAX_LANES);
        lanes.resize_with(width, || None);
        lanes[turn % width] = Some(Reserved {
            group: group.clone(),
            indexes,
            size: count,
            announced,
            used: length,
            made: Instant::now(),
        });
        Ok((group, reservation.first))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SEGMENT: u64 = MAX_SEGMENT_BYTES as u64;

    /// The groups that segments of these lengths go to, when the leader gives out the first that is not busy.
    async fn groups(reservations: &Reservations, parallel_groups: u32, lengths: &[u64]) -> Vec<u64> {
        let leader = async |request: ReserveRequest| {
            let id = (1..).find(|id| !request.busy_groups.contains(id)).unwrap();
            let group = Some(GroupLayout { id, ..GroupLayout::default() });
            Ok(Reservation { group, first: 0, count: request.count, parallel_groups })
        };
        let mut groups = Vec::new();
        for &length in lengths {
            groups.push(reservations.next_index("pool", length, leader).await.unwrap().0.id);
        }
        groups
    }

    #[tokio::test(start_paused = true)]
    async fn a_stream_takes_turns_among_as_many_groups_as_the_pool_has_room_for() {
        for (parallel_groups, lanes) in [(0, 1), (1, 1), (3, 3), (100, MAX_LANES as u64)] {
            let expected = Vec::from_iter((0..40).map(|nth| nth % lanes + 1));
            assert_eq!(groups(&Reservations::default(), parallel_groups, &[SEGMENT; 40]).await, expected);
        }
    }

    #[tokio::test(start_paused = true)]
    async fn small_segments_stay_in_one_group_for_a_segments_worth() {
        assert_eq!(groups(&Reservations::default(), 3, &[SEGMENT / 3 + 1; 7]).await, [1, 1, 1, 2, 2, 2, 3]);
    }

    #[tokio::test(start_paused = true)]
    async fn a_failure_in_one_group_drops_the_others_too() {
        let reservations = Reservations::default();
        groups(&reservations, 3, &[SEGMENT; 4]).await;
        reservations.drop_group(1).await;
        let refuse =
            async |request: ReserveRequest| Err(weft_core::Failure::invalid(format!("{:?}", request.busy_groups)));
        assert_eq!(reservations.next_index("pool", 1, refuse).await.unwrap_err().message, "[]");
    }
}
