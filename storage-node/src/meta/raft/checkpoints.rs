//! The hashes that a member's state had at the last few round indexes, for [`integrity`](super::integrity) to compare.

use std::collections::VecDeque;

use parking_lot::Mutex;
use weft_core::proto::StateHash;

use crate::error::Result;
use crate::meta::state::{Source, query, summary};

/// Members apply entries in different batches, and all end one at these indexes.
const CHECKPOINT_EVERY: u64 = 1024;
const CHECKPOINTS_KEPT: usize = 8;

#[derive(Default)]
pub struct Checkpoints(Mutex<VecDeque<StateHash>>);

fn state_hash(view: &impl Source) -> Result<Option<StateHash>> {
    Ok(query::applied(view)?.last.zip(summary::hash(view)?).map(|(last, hash)| StateHash { index: last.index, hash }))
}

impl Checkpoints {
    pub(super) fn is_due(index: u64) -> bool {
        index.is_multiple_of(CHECKPOINT_EVERY)
    }

    pub(super) fn record(&self, view: &impl Source) -> Result<()> {
        let (latest, mut kept) = (state_hash(view)?, self.0.lock());
        latest.into_iter().for_each(|latest| kept.push_front(latest));
        kept.truncate(CHECKPOINTS_KEPT);
        Ok(())
    }

    /// The view's own hash, for a file system at rest, and the last checkpoints, for a busy one.
    pub fn with_latest(&self, view: &impl Source) -> Result<Vec<StateHash>> {
        Ok(state_hash(view)?.into_iter().chain(self.0.lock().iter().copied()).collect())
    }
}
