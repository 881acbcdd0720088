//! The state machine at one moment. Reading it blocks, unless the options say otherwise.

use std::sync::Arc;

use rocksdb::{Direction, IteratorMode, ReadOptions, Snapshot};

use super::database::Database;
use super::state::{Changes, Pair, Source, range_with_changes};
use crate::error::Result;

/// Above every key of the state machine, whose ninth byte is a letter.
pub const LAST_KEY: [u8; 9] = [u8::MAX; 9];
const PAGE_BYTES: usize = 1 << 20;
/// Few, since a value can have hundreds of kibibytes.
const PAIRS_AT_ONCE: usize = 32;

self_cell::self_cell!(
    struct Stored {
        owner: Arc<Database>,
        #[covariant]
        dependent: Snapshot,
    }
);

pub struct Frozen {
    stored: Stored,
    /// The changes of the last commands, which `stored` may or may not have.
    unwritten: Arc<Changes>,
}

impl Frozen {
    pub fn new(database: Arc<Database>, unwritten: Arc<Changes>) -> Self {
        Self { stored: Stored::new(database, |database| database.db.snapshot()), unwritten }
    }

    pub fn database(&self) -> &Database {
        self.stored.borrow_owner()
    }

    pub fn read_with(&self, key: &[u8], options: ReadOptions) -> Result<Option<Vec<u8>>> {
        match self.unwritten.get(key) {
            Some(value) => Ok(value.clone()),
            None => Ok(self.stored.borrow_dependent().get_opt(key, options)?),
        }
    }

    pub fn read_range_with(
        &self,
        start: &[u8],
        end: &[u8],
        limit: usize,
        mut options: ReadOptions,
    ) -> Result<Vec<Pair>> {
        options.set_iterate_upper_bound(end);
        range_with_changes(&self.unwritten, start, end, limit, |limit| {
            let pairs =
                self.stored.borrow_dependent().iterator_opt(IteratorMode::From(start, Direction::Forward), options);
            pairs.take(limit).map(|pair| Ok(pair.map(|(key, value)| (key.into(), value.into()))?)).collect()
        })
    }

    pub fn pages(&self) -> impl Iterator<Item = Result<Vec<Pair>>> {
        pages(self)
    }
}

impl Source for Frozen {
    fn read(&self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        self.read_with(key, ReadOptions::default())
    }

    fn read_range(&self, start: &[u8], end: &[u8], limit: usize) -> Result<Vec<Pair>> {
        self.read_range_with(start, end, limit, ReadOptions::default())
    }
}

/// The whole state, in key order, in pages of about a mebibyte.
pub fn pages(state: &impl Source) -> impl Iterator<Item = Result<Vec<Pair>>> {
    let mut start = Vec::new();
    let mut next_page = move || {
        let (mut page, mut bytes) = (Vec::new(), 0);
        while bytes < PAGE_BYTES {
            let pairs = state.read_range(&start, &LAST_KEY, PAIRS_AT_ONCE)?;
            let Some((last, _)) = pairs.last() else { break };
            start = [last, &[0][..]].concat();
            bytes += pairs.iter().map(|(key, value)| key.len() + value.len()).sum::<usize>();
            page.extend(pairs);
        }
        Ok((!page.is_empty()).then_some(page))
    };
    std::iter::from_fn(move || next_page().transpose())
}
