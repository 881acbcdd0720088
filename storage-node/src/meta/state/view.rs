//! Typed reads, and transactions.
//!
//! Every read goes through [`layers`], so a command or a query treats a snapshot or a clone as any other volume. A
//! [`Txn`] keeps its changes in memory and is itself a [`Source`], so one can lie on another. To undo a command that
//! is refused, or only rehearsed, is to drop its transaction.

use weft_core::ids::VolumeId;

use super::kv::{Changes, Key, Page, Pair, Source, decode_record, encode, range_with_changes, stored, successor};
use super::layers;
use super::records::Record;
use crate::error::{Error, Result};

const PAGE_ROWS: usize = 512;

/// A result of a scan.
pub(super) struct Row<T> {
    /// The key after the scanned prefix.
    pub rest: Vec<u8>,
    pub value: T,
}

impl<T> Row<T> {
    /// The nth number of `rest`.
    pub fn number(&self, nth: usize) -> u64 {
        self.rest.get(nth * 8..).and_then(<[u8]>::first_chunk).copied().map_or(0, u64::from_be_bytes)
    }

    /// What follows the first `numbers` numbers of `rest`.
    pub fn name(&self, numbers: usize) -> &[u8] {
        self.rest.get(numbers * 8..).unwrap_or_default()
    }

    /// Where a scan goes on after this row.
    pub fn successor(&self) -> Vec<u8> {
        successor(&self.rest)
    }
}

fn rows<T: Record>(pairs: Vec<Pair>, prefix_length: usize) -> Result<Vec<Row<T>>> {
    let row = |(mut key, value): Pair| Ok(Row { rest: key.split_off(prefix_length), value: decode_record(&value)? });
    pairs.into_iter().map(row).collect()
}

/// Typed reads. Those of a snapshot or a clone go through its [`layers`].
pub(super) trait View: Source {
    fn get<T: Record>(&self, key: &Key<T>) -> Result<Option<T>> {
        layers::read(self, key.as_bytes())?.map(|value| decode_record(&value)).transpose()
    }

    /// A record that another one refers to.
    fn require<T: Record>(&self, key: &Key<T>) -> Result<T> {
        self.get(key)?.ok_or_else(|| Error::Corrupt(format!("{} is missing at {:02x?}", stored::<T>(), key.as_bytes())))
    }

    /// The first `limit` rows under `prefix` whose rest is at least `from`.
    fn scan<T: Record, P>(&self, prefix: &Key<T, P>, from: &[u8], limit: usize) -> Result<Vec<Row<T>>> {
        let start = [prefix.as_bytes(), from].concat();
        rows(layers::read_range(self, &start, &prefix.upper_bound(), limit)?, prefix.as_bytes().len())
    }

    /// Like `scan`, from one number up to another. A scan that is told where to stop passes no deleted rows beyond.
    fn scan_between<T: Record>(
        &self,
        prefix: &Key<T, (u64, ())>,
        from: u64,
        to: u64,
        limit: usize,
    ) -> Result<Vec<Row<T>>> {
        self.scan_range(prefix, &from.to_be_bytes(), &to.to_be_bytes(), limit)
    }

    fn scan_range<T: Record, P>(
        &self,
        prefix: &Key<T, P>,
        from: &[u8],
        to: &[u8],
        limit: usize,
    ) -> Result<Vec<Row<T>>> {
        let key = |rest: &[u8]| [prefix.as_bytes(), rest].concat();
        rows(layers::read_range(self, &key(from), &key(to), limit)?, prefix.as_bytes().len())
    }

    fn first<T: Record, P>(&self, prefix: &Key<T, P>) -> Result<Option<Row<T>>> {
        Ok(self.scan(prefix, &[], 1)?.pop())
    }

    /// Every row under a prefix whose size is bounded.
    fn all<T: Record, P>(&self, prefix: &Key<T, P>) -> Result<Vec<Row<T>>> {
        self.scan(prefix, &[], usize::MAX)
    }

    fn values<T: Record, P>(&self, prefix: &Key<T, P>) -> Result<Vec<T>> {
        Ok(self.all(prefix)?.into_iter().map(|row| row.value).collect())
    }

    /// Visits every row under a prefix of any size, a page at a time.
    fn each<T: Record, P>(&self, prefix: &Key<T, P>, mut visit: impl FnMut(Row<T>) -> Result<()>) -> Result<()> {
        let mut from = Vec::new();
        loop {
            let rows = self.scan(prefix, &from, PAGE_ROWS)?;
            let next = rows.last().filter(|_| rows.len() == PAGE_ROWS).map(Row::successor);
            rows.into_iter().try_for_each(&mut visit)?;
            let Some(next) = next else { return Ok(()) };
            from = next;
        }
    }
}

impl<S: Source + ?Sized> View for S {}

/// Changes that are visible to their own reads, and to nobody else yet.
pub struct Txn<'a> {
    base: &'a dyn Source,
    changes: Changes,
}

impl<'a> Txn<'a> {
    pub fn new(base: &'a dyn Source) -> Self {
        Self { base, changes: Changes::new() }
    }

    /// The state without these changes.
    pub(super) fn before(&self) -> &dyn Source {
        self.base
    }

    pub(super) fn put<T: Record>(&mut self, key: &Key<T>, value: &T) {
        debug_assert!(value.is_whole(), "{} lacks a part", stored::<T>());
        self.changes.insert(key.as_bytes().to_vec(), Some(encode(value)));
    }

    pub(super) fn delete<T>(&mut self, key: &Key<T>) {
        self.set(key.as_bytes().to_vec(), layers::deletion(key.as_bytes()));
    }

    /// Stores exactly this, also in a clone.
    pub(super) fn set(&mut self, key: Vec<u8>, value: Option<Vec<u8>>) {
        self.changes.insert(key, value);
    }

    pub(super) fn changed_keys(&self, prefix: &[u8]) -> impl Iterator<Item = &Vec<u8>> {
        self.changes.range(prefix.to_vec()..).map(|(key, _)| key).take_while(|key| key.starts_with(prefix))
    }

    pub(super) fn delete_all<T, P>(&mut self, prefix: &Key<T, P>) -> Result<()> {
        for (key, _) in layers::read_range(self, prefix.as_bytes(), &prefix.upper_bound(), usize::MAX)? {
            let deletion = layers::deletion(&key);
            self.set(key, deletion);
        }
        Ok(())
    }

    pub fn absorb(&mut self, changes: Changes) {
        self.changes.extend(changes);
    }

    pub fn into_changes(self) -> Changes {
        self.changes
    }
}

impl Source for Txn<'_> {
    fn read(&self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        self.changes.get(key).map_or_else(|| self.base.read(key), |change| Ok(change.clone()))
    }

    fn read_range(&self, start: &[u8], end: &[u8], limit: usize) -> Result<Vec<Pair>> {
        range_with_changes(&self.changes, start, end, limit, |start, limit| self.base.read_range(start, end, limit))
    }

    fn read_page(&self, start: &[u8]) -> Result<Page> {
        self.base.read_page(start)?.after(start, &self.changes)
    }

    fn pass(&self, volume: VolumeId, snapshot: u64) -> Result<()> {
        self.base.pass(volume, snapshot)
    }
}
