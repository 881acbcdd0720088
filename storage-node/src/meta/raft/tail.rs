//! The newest entries of the log. Replication and applying read them at once, while they are still being written.

use std::collections::VecDeque;

use openraft::type_config::alias::EntryOf;

use super::Types;

const MAX_ENTRIES: usize = 256;
/// Under the size of a replication batch, so that any range of it makes one.
const MAX_BYTES: usize = 1 << 20;

/// Consecutive entries, each with its stored size. Unless it is empty, it ends where the log does.
#[derive(Default)]
pub struct Tail {
    entries: VecDeque<(EntryOf<Types>, usize)>,
    bytes: usize,
}

impl Tail {
    pub fn push(&mut self, entry: EntryOf<Types>, bytes: usize) {
        if self.entries.back().is_some_and(|(last, _)| last.log_id.index + 1 != entry.log_id.index) {
            *self = Self::default();
        }
        self.entries.push_back((entry, bytes));
        self.bytes += bytes;
        while (self.entries.len() > MAX_ENTRIES || self.bytes > MAX_BYTES)
            && let Some((_, bytes)) = self.entries.pop_front()
        {
            self.bytes -= bytes;
        }
    }

    /// The log's entries from `start` up to `end`, or `None` if some of them may be older than these.
    pub fn read(&self, start: u64, end: u64) -> Option<Vec<EntryOf<Types>>> {
        let skipped = start.checked_sub(self.entries.front()?.0.log_id.index)?;
        let entries = self.entries.iter().skip(skipped as usize).map(|(entry, _)| entry);
        Some(entries.take_while(|entry| entry.log_id.index < end).cloned().collect())
    }
}
