//! How long ago a recorded time was, whatever the wall clock has done since this leader first asked.

use std::collections::HashMap;

use parking_lot::Mutex;
use tokio::time::Instant;

/// Far more than there are outages at once. To forget an age only sets it by the wall clock again.
const MAX_STAMPS: usize = 1 << 16;

/// For each stamp: its age when it was first asked for, and when that was.
#[derive(Default)]
pub struct Ages(Mutex<HashMap<u64, (u64, Instant)>>);

impl Ages {
    pub fn of(&self, stamp_ms: u64, now_ms: u64) -> u64 {
        let mut known = self.0.lock();
        if known.len() > MAX_STAMPS {
            known.clear();
        }
        let (age_ms, at) = known.entry(stamp_ms).or_insert_with(|| (now_ms.saturating_sub(stamp_ms), Instant::now()));
        *age_ms + at.elapsed().as_millis() as u64
    }
}
