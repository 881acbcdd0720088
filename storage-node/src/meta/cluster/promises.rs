//! How many bytes the clients of each open group have said that they may still commit.
//!
//! A group takes reservations until it has its size in commits, and refuses commits at twice that. Many writers can hold
//! more than the difference in reservations, and each refused commit is a segment that has to be sent again. So a
//! client says how much it will write at most, and a group is promised no more than it can take. This is only an
//! economy: a new leader starts from the committed bytes, and the state machine still enforces the bound.

use std::collections::HashMap;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;
use weft_core::ids::GroupId;
use weft_core::proto::GroupRecord;

use crate::meta::state::MAX_GROUP_BYTES;

/// By then a client has used a reservation or given it up.
const FORGET_AFTER: Duration = Duration::from_secs(60);

/// For each group, what it may come to hold, and when that last grew.
#[derive(Default)]
pub struct Promises(Mutex<HashMap<GroupId, (u64, Instant)>>);

impl Promises {
    fn total(&self, group: &GroupRecord) -> u64 {
        let promises = self.0.lock();
        let promised = promises.get(&group.id()).filter(|(_, at)| at.elapsed() < FORGET_AFTER);
        promised.map_or(0, |(bytes, _)| *bytes).max(group.committed_bytes)
    }

    pub fn fits(&self, group: &GroupRecord, bytes: u64) -> bool {
        self.total(group).saturating_add(bytes) <= MAX_GROUP_BYTES
    }

    pub fn add(&self, group: &GroupRecord, bytes: u64) {
        let total = self.total(group).saturating_add(bytes);
        let mut promises = self.0.lock();
        if promises.insert(group.id(), (total, Instant::now())).is_none() {
            promises.retain(|_, (_, at)| at.elapsed() < FORGET_AFTER);
        }
    }
}
