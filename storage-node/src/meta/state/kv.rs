//! Typed keys over an ordered byte store, and transactions on top of one.

use std::collections::BTreeMap;
use std::marker::PhantomData;
use std::ops::Bound;

use prost::Message;
use weft_core::Failure;

use crate::error::{Error, Result};

const FORMAT: u8 = 1;
const PAGE_ROWS: usize = 512;

/// A stored value: one format byte, then the message.
pub fn encode(message: &impl Message) -> Vec<u8> {
    [vec![FORMAT], message.encode_to_vec()].concat()
}

pub fn decode<T: Message + Default>(value: &[u8]) -> Result<T> {
    let what = || format!("a stored {}", std::any::type_name::<T>().rsplit("::").next().unwrap_or_default());
    match value.split_first() {
        Some((&FORMAT, message)) => T::decode(message).map_err(|_| Error::Damaged(what())),
        Some((&found, _)) if found > FORMAT => {
            Err(Error::NewerFormat { what: what(), found: found.into(), known: FORMAT.into() })
        }
        _ => Err(Error::Damaged(what())),
    }
}

/// The key of a `T`, or the prefix of many. Numbers are big-endian, so that keys sort by them.
pub struct Key<T> {
    bytes: Vec<u8>,
    value: PhantomData<fn() -> T>,
}

impl<T> Key<T> {
    pub fn new(volume: u64, table: u8) -> Self {
        Self { bytes: Vec::with_capacity(48), value: PhantomData }.with(volume).named([table])
    }

    pub fn with(self, number: impl Into<u64>) -> Self {
        self.named(number.into().to_be_bytes())
    }

    /// A name is the last part of a key, or is ended by a byte that it cannot have.
    pub fn named(mut self, name: impl AsRef<[u8]>) -> Self {
        self.bytes.extend_from_slice(name.as_ref());
        self
    }

    pub fn as_bytes(&self) -> &[u8] {
        &self.bytes
    }

    /// The first key that does not start with this one. There is one, as no table's byte is 0xff.
    fn upper_bound(&self) -> Vec<u8> {
        let mut bound = self.bytes.clone();
        while let Some(last) = bound.pop() {
            if last < u8::MAX {
                bound.push(last + 1);
                break;
            }
        }
        bound
    }
}

/// A result of a scan.
pub struct Row<T> {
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
        [&self.rest[..], &[0]].concat()
    }
}

pub type Pair = (Vec<u8>, Vec<u8>);

/// A consistent, ordered set of keys and values.
pub trait Source {
    fn read(&self, key: &[u8]) -> Result<Option<Vec<u8>>>;
    /// The first `limit` pairs from `start` up to, and without, `end`.
    fn read_range(&self, start: &[u8], end: &[u8], limit: usize) -> Result<Vec<Pair>>;
}

/// Typed reads.
pub trait View: Source {
    fn get<T: Message + Default>(&self, key: &Key<T>) -> Result<Option<T>> {
        self.read(&key.bytes)?.map(|value| decode(&value)).transpose()
    }

    /// A record that another one refers to.
    fn require<T: Message + Default>(&self, key: &Key<T>) -> Result<T> {
        let missing = || Failure::internal(format!("the metadata lacks the record {:02x?}; run weft fsck", key.bytes));
        Ok(self.get(key)?.ok_or_else(missing)?)
    }

    /// The first `limit` rows under `prefix` whose rest is at least `from`.
    fn scan<T: Message + Default>(&self, prefix: &Key<T>, from: &[u8], limit: usize) -> Result<Vec<Row<T>>> {
        let pairs = self.read_range(&[&prefix.bytes, from].concat(), &prefix.upper_bound(), limit)?;
        let row = |(mut key, value): Pair| Ok(Row { rest: key.split_off(prefix.bytes.len()), value: decode(&value)? });
        pairs.into_iter().map(row).collect()
    }

    fn first<T: Message + Default>(&self, prefix: &Key<T>) -> Result<Option<Row<T>>> {
        Ok(self.scan(prefix, &[], 1)?.pop())
    }

    /// Every row under a prefix whose size is bounded.
    fn all<T: Message + Default>(&self, prefix: &Key<T>) -> Result<Vec<Row<T>>> {
        self.scan(prefix, &[], usize::MAX)
    }

    fn values<T: Message + Default>(&self, prefix: &Key<T>) -> Result<Vec<T>> {
        Ok(self.all(prefix)?.into_iter().map(|row| row.value).collect())
    }

    /// Visits every row under a prefix of any size, a page at a time.
    fn each<T: Message + Default>(&self, prefix: &Key<T>, mut visit: impl FnMut(Row<T>) -> Result<()>) -> Result<()> {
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

/// New values by key; `None` deletes.
pub type Changes = BTreeMap<Vec<u8>, Option<Vec<u8>>>;

/// Changes that are visible to their own reads, and to nobody else yet.
pub struct Txn<'a> {
    base: &'a dyn Source,
    changes: Changes,
}

impl<'a> Txn<'a> {
    pub fn new(base: &'a dyn Source) -> Self {
        Self { base, changes: Changes::new() }
    }

    pub fn put<T: Message>(&mut self, key: &Key<T>, value: &T) {
        self.changes.insert(key.bytes.clone(), Some(encode(value)));
    }

    pub fn delete<T>(&mut self, key: &Key<T>) {
        self.changes.insert(key.bytes.clone(), None);
    }

    pub fn delete_all<T>(&mut self, prefix: &Key<T>) -> Result<()> {
        let pairs = self.read_range(&prefix.bytes, &prefix.upper_bound(), usize::MAX)?;
        self.changes.extend(pairs.into_iter().map(|(key, _)| (key, None)));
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
        range_with_changes(&self.changes, start, end, limit, |limit| self.base.read_range(start, end, limit))
    }
}

/// The first `limit` pairs of a range after `changes`. `read_base` gives as many from before them as it is asked for.
pub fn range_with_changes(
    changes: &Changes,
    start: &[u8],
    end: &[u8],
    limit: usize,
    read_base: impl FnOnce(usize) -> Result<Vec<Pair>>,
) -> Result<Vec<Pair>> {
    let changes = || changes.range::<[u8], _>((Bound::Included(start), Bound::Excluded(end)));
    if changes().next().is_none() {
        return read_base(limit);
    }
    let deleted = changes().filter(|(_, value)| value.is_none()).count();
    let mut pairs = BTreeMap::from_iter(read_base(limit.saturating_add(deleted))?);
    for (key, _) in changes().filter(|(_, value)| value.is_none()) {
        pairs.remove(key);
    }
    pairs.extend(changes().filter_map(|(key, value)| Some((key.clone(), value.clone()?))).take(limit));
    Ok(pairs.into_iter().take(limit).collect())
}
