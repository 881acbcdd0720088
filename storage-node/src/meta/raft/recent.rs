//! The rows that the last commands read or wrote. Most of what a command reads, the one before it has just written.

use std::cell::RefCell;
use std::collections::HashMap;

use crate::error::Result;
use crate::meta::state::{Changes, Pair, Source};

const MAX_BYTES: usize = 256 << 10;
/// What a row costs beside its key and its value.
const ROW_OVERHEAD_BYTES: usize = 96;

/// It is right only as long as it is told of every change to the state.
#[derive(Default)]
pub struct RecentRows {
    /// `None` for a key that is known to be absent.
    rows: HashMap<Vec<u8>, Option<Vec<u8>>>,
    /// Of all that was added since it was last empty.
    bytes: usize,
}

impl RecentRows {
    fn keep(&mut self, key: &[u8], value: &Option<Vec<u8>>) {
        let bytes = key.len() + value.as_ref().map_or(0, Vec::len) + ROW_OVERHEAD_BYTES;
        self.bytes += bytes;
        if self.bytes > MAX_BYTES {
            self.rows.clear();
            self.bytes = 0;
        } else {
            self.rows.insert(key.to_vec(), value.clone());
        }
    }

    pub fn absorb(&mut self, applied: &Changes) {
        applied.iter().for_each(|(key, value)| self.keep(key, value));
    }

    /// `state` must be the latest.
    pub fn before<'a, S: Source>(&'a mut self, state: &'a S) -> Remembering<'a, S> {
        Remembering { recent: RefCell::new(self), state }
    }
}

pub struct Remembering<'a, S> {
    recent: RefCell<&'a mut RecentRows>,
    state: &'a S,
}

impl<S: Source> Source for Remembering<'_, S> {
    fn read(&self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        if let Some(value) = self.recent.borrow().rows.get(key) {
            return Ok(value.clone());
        }
        let value = self.state.read(key)?;
        self.recent.borrow_mut().keep(key, &value);
        Ok(value)
    }

    fn read_range(&self, start: &[u8], end: &[u8], limit: usize) -> Result<Vec<Pair>> {
        self.state.read_range(start, end, limit)
    }
}
