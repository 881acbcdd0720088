//! Decides how far the log is cut.
//!
//! A member that is sent a snapshot needs every entry after it. openraft's own policy cuts those while the snapshot is
//! under way, so on a slow link it would send one snapshot after another. Here such a member pins the log until it has
//! caught up. The pin moves with the member, and the log may grow to the size that the state may have. That is enough
//! for any member whose link carries more than the clients write.

use std::collections::{HashMap, VecDeque};
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use openraft::async_runtime::WatchReceiver;
use parking_lot::Mutex;

use super::Raft;
use crate::error::Error;

const TICK: Duration = Duration::from_millis(200);
/// A cut spares these, so that a member that was away for a moment needs no snapshot.
const KEPT_ENTRIES: u64 = 1000;
/// A larger log is cut as far as the pins allow, however few entries it has.
const USUAL_LOG_BYTES: u64 = 64 << 20;
/// The precision with which the log's size is known.
const MARK_BYTES: u64 = 256 << 10;

/// What the connections to the other members and the task that cuts the log tell each other.
#[derive(Default)]
pub struct Pins {
    /// For each member that is catching up: the last index that it has, or is being sent in a snapshot.
    members: Mutex<HashMap<u64, u64>>,
    abandoned: AtomicU64,
}

impl Pins {
    pub fn pin(&self, member: u64, index: u64) {
        self.members.lock().insert(member, index);
    }

    pub fn unpin(&self, member: u64) {
        self.members.lock().remove(&member);
    }

    /// openraft cuts no entry that it is streaming, so the stream to a member that falls ever further behind must fail.
    pub fn is_abandoned(&self, index: u64) -> bool {
        (1..=self.abandoned.load(Ordering::Relaxed)).contains(&index)
    }
}

/// Where the log stands. An index that does not exist yet is zero.
#[derive(Clone, Default)]
struct Progress {
    purged: u64,
    /// The log cannot be cut past this.
    snapshot: u64,
    last: u64,
    /// Since this process started.
    appended_bytes: u64,
    /// The last index of each member. Empty unless this one leads.
    matched: HashMap<u64, u64>,
}

#[derive(Debug, PartialEq)]
struct Cut {
    through: u64,
    /// The next round can then go further.
    wants_snapshot: bool,
    /// Members that still need what is cut get a snapshot.
    abandons: bool,
}

struct Policy {
    limit_bytes: u64,
    /// Indexes in the log, each with the bytes that had been appended by then.
    marks: VecDeque<(u64, u64)>,
    purged_bytes: u64,
}

impl Policy {
    fn new(limit_bytes: u64) -> Self {
        Self { limit_bytes: limit_bytes.max(2 * USUAL_LOG_BYTES), marks: VecDeque::new(), purged_bytes: 0 }
    }

    fn log_bytes(&mut self, now: &Progress) -> u64 {
        if now.appended_bytes >= self.marks.back().map_or(self.purged_bytes, |(_, bytes)| *bytes) + MARK_BYTES {
            self.marks.push_back((now.last, now.appended_bytes));
        }
        while let Some(&(_, bytes)) = self.marks.front().filter(|(index, _)| *index <= now.purged) {
            self.purged_bytes = bytes;
            self.marks.pop_front();
        }
        now.appended_bytes.saturating_sub(self.purged_bytes)
    }

    fn next_cut(&mut self, now: &Progress, pins: &mut HashMap<u64, u64>) -> Cut {
        let bytes = self.log_bytes(now);
        let (is_large, abandons) = (bytes > USUAL_LOG_BYTES, bytes > self.limit_bytes);
        pins.retain(|member, index| {
            let Some(&matched) = now.matched.get(member) else { return false };
            let has_caught_up = matched >= *index && matched + KEPT_ENTRIES >= now.last && !is_large;
            *index = matched.max(*index);
            if abandons {
                tracing::warn!(member = format!("{member:016x}"), "a member is too slow to catch up with the writes");
            }
            !has_caught_up && !abandons
        });
        let usual = now.snapshot.saturating_sub(if is_large { 0 } else { KEPT_ENTRIES });
        Cut { through: pins.values().copied().fold(usual, u64::min), wants_snapshot: is_large, abandons }
    }
}

/// Keeps the log short, and under about `limit_bytes` while members catch up. Returns when Raft has stopped.
pub async fn bound_log(raft: &Raft, pins: &Pins, appended_bytes: &AtomicU64, limit_bytes: u64) -> Error {
    let (mut policy, metrics, mut scheduled) = (Policy::new(limit_bytes), raft.metrics(), 0);
    loop {
        tokio::time::sleep(TICK).await;
        let now = {
            let metrics = metrics.borrow_watched();
            let members = metrics.replication.iter().flatten();
            Progress {
                purged: metrics.purged.map_or(0, |id| id.index),
                snapshot: metrics.snapshot.map_or(0, |id| id.index),
                last: metrics.last_log_index.unwrap_or(0),
                appended_bytes: appended_bytes.load(Ordering::Relaxed),
                matched: members.map(|(member, matched)| (*member, matched.map_or(0, |id| id.index))).collect(),
            }
        };
        let cut = policy.next_cut(&now, &mut pins.members.lock());
        let carry_out = async {
            // A cut waits for the members that are being sent its entries, and would never come if it kept moving.
            if cut.through > now.purged && (scheduled <= now.purged || cut.abandons) {
                scheduled = cut.through;
                raft.trigger().purge_log(cut.through).await?;
            }
            if cut.abandons {
                pins.abandoned.fetch_max(scheduled, Ordering::Relaxed);
            }
            if cut.wants_snapshot && now.snapshot < now.last { raft.trigger().snapshot().await } else { Ok(()) }
        };
        if let Err(error) = carry_out.await {
            return Error::Raft(error.to_string());
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const LIMIT: u64 = 512 << 20;
    const MEMBER: u64 = 7;

    /// A leader whose one follower is being sent a snapshot.
    struct Leader {
        policy: Policy,
        now: Progress,
        pins: HashMap<u64, u64>,
    }

    impl Leader {
        fn sending_snapshot(index: u64) -> Self {
            let now = Progress { last: index, matched: [(MEMBER, 0)].into(), ..Progress::default() };
            Self { policy: Policy::new(LIMIT), now, pins: [(MEMBER, index)].into() }
        }

        /// Appends 5000 entries of this size, and cuts the log.
        fn round(&mut self, entry_bytes: u64, matched: u64) -> Cut {
            self.now.last += 5000;
            self.now.appended_bytes += 5000 * entry_bytes;
            self.now.snapshot = self.now.last;
            self.now.matched.entry(MEMBER).and_modify(|index| *index = matched);
            let cut = self.policy.next_cut(&self.now, &mut self.pins);
            self.now.purged = self.now.purged.max(cut.through);
            cut
        }
    }

    #[test]
    fn the_log_is_kept_from_a_snapshot_on_until_its_member_has_caught_up() {
        let mut leader = Leader::sending_snapshot(10_000);
        let cuts = [0, 0, 10_000, 22_000, 34_500, 34_500].map(|matched| leader.round(100, matched).through);
        assert_eq!(cuts, [10_000, 10_000, 10_000, 22_000, 34_000, 39_000]);
    }

    #[test]
    fn the_limit_counts_what_a_member_lacks_and_not_all_that_was_written_meanwhile() {
        let mut leader = Leader::sending_snapshot(10_000);
        for _ in 0..100 {
            let matched = (leader.now.last - 10_000).max(10_000);
            let cut = leader.round(20_000, matched);
            assert_eq!(cut, Cut { through: matched, wants_snapshot: true, abandons: false });
        }
        assert!(leader.now.appended_bytes > 10 * LIMIT);
    }

    #[test]
    fn a_member_that_makes_no_progress_cannot_fill_the_disk() {
        let mut leader = Leader::sending_snapshot(10_000);
        while !leader.round(20_000, 0).abandons {
            assert!(leader.now.purged == 10_000 && leader.now.appended_bytes <= LIMIT);
        }
        assert_eq!(leader.now.purged, leader.now.last);
        assert!(!leader.round(100, 0).wants_snapshot);
    }

    #[test]
    fn a_pin_goes_with_the_member_or_with_the_lead() {
        let mut leader = Leader::sending_snapshot(10_000);
        leader.now.matched.clear();
        assert_eq!(leader.round(100, 0).through, 14_000);
    }
}
