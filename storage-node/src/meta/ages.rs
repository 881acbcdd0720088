//! How long ago an outage or a wait began, by this member's monotonic clock.
//!
//! A recorded time only names the moment: the clock that gave it may have been wrong, or this one may be. So an age
//! is counted from when this member learned of the moment. It can be too low, which only puts a replacement off.

use std::collections::HashMap;

use parking_lot::Mutex;
use tokio::time::Instant;
use weft_core::proto::command::Kind;
use weft_core::proto::{Action, Command, action};

/// Far more than there are outages at once. To forget one only starts its count again.
const MAX_STAMPS: usize = 1 << 12;

/// When each recorded time, in milliseconds, was learned of.
#[derive(Default)]
pub struct Ages(Mutex<HashMap<u64, Instant>>);

impl Ages {
    /// Every member sees each command, so that a new leader carries the count on.
    pub fn witness(&self, command: &Command) {
        let begins_something = match &command.kind {
            Some(Kind::SetReachable(change)) => !change.reachable,
            Some(Kind::SetAvailable(_) | Kind::Act(Action { kind: Some(action::Kind::FinishRecycle(_)) })) => true,
            _ => false,
        };
        if begins_something {
            self.learn(command.time_ns / 1_000_000, |at| *at = Instant::now());
        }
    }

    /// In milliseconds. For a moment from before this process, the count starts now.
    pub fn of(&self, stamp_ms: u64) -> u64 {
        self.learn(stamp_ms, |at| at.elapsed().as_millis() as u64)
    }

    fn learn<T>(&self, stamp_ms: u64, then: impl FnOnce(&mut Instant) -> T) -> T {
        let mut known = self.0.lock();
        if known.len() > MAX_STAMPS {
            known.clear();
        }
        then(known.entry(stamp_ms).or_insert_with(Instant::now))
    }
}
