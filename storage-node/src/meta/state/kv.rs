//! Typed keys over an ordered byte store.
//!
//! The state machine knows its store only as a [`Source`], so the same code runs on RocksDB, on a transaction and on a
//! map in a test. It never writes to one: it yields [`Changes`], which can be laid over any source until they are
//! stored.
//!
//! A [`Key`] has in its type the record that it leads to and the parts that it still lacks, so a part of the wrong
//! type, or a read of the wrong record, does not compile. A value starts with a format byte, which tells a newer
//! release's record from a damaged one.
//!
//! This module knows no table. [`keys`](super::keys) lists them, [`layers`](super::layers) finds the rows of snapshots
//! and clones, and [`view`](super::view) reads and writes records through both.

use std::collections::BTreeMap;
use std::marker::PhantomData;
use std::ops::Bound;

use prost::Message;
use weft_core::ids::VolumeId;

use super::records::Record;
use crate::error::{Error, Result};

const FORMAT: u8 = 1;
/// Above every key, whose ninth byte is a letter.
pub const LAST_KEY: [u8; 9] = [u8::MAX; 9];
const PAGE_BYTES: usize = 1 << 20;
/// What a pair takes in memory beside its bytes.
const PAIR_OVERHEAD_BYTES: usize = 64;

/// A stored value: one format byte, then the message.
pub fn encode(message: &impl Message) -> Vec<u8> {
    [vec![FORMAT], message.encode_to_vec()].concat()
}

pub fn decode<T: Message + Default>(value: &[u8]) -> Result<T> {
    match value.split_first() {
        Some((&FORMAT, message)) => T::decode(message).map_err(|_| Error::Damaged(stored::<T>())),
        Some((&found, _)) if found > FORMAT => {
            Err(Error::NewerFormat { what: stored::<T>(), found: found.into(), known: FORMAT.into() })
        }
        _ => Err(Error::Damaged(stored::<T>())),
    }
}

pub(super) fn stored<T>() -> String {
    format!("a stored {}", std::any::type_name::<T>().rsplit("::").next().unwrap_or_default())
}

pub(super) fn decode_record<T: Record>(value: &[u8]) -> Result<T> {
    Some(decode::<T>(value)?).filter(T::is_whole).ok_or_else(|| Error::Damaged(stored::<T>()))
}

/// The key of a `T`, or the prefix of many. `Parts` lists the types that are still to come, as nested pairs.
pub(super) struct Key<T, Parts = ()> {
    bytes: Vec<u8>,
    types: PhantomData<fn() -> (T, Parts)>,
}

impl<T, Next: Into<u64>, Rest> Key<T, (Next, Rest)> {
    /// Numbers are big-endian, so that keys sort by them.
    pub fn with(self, part: Next) -> Key<T, Rest> {
        self.followed_by(part.into().to_be_bytes())
    }
}

impl<T, Parts> Key<T, Parts> {
    pub fn new(volume: u64, table: u8) -> Self {
        let empty = Self { bytes: Vec::with_capacity(48), types: PhantomData };
        empty.followed_by::<Parts>(volume.to_be_bytes()).followed_by([table])
    }

    /// Ends the key with a name, or with the rest of a scanned row's key.
    pub fn named(self, name: impl AsRef<[u8]>) -> Key<T> {
        self.followed_by(name)
    }

    pub fn followed_by<Rest>(mut self, bytes: impl AsRef<[u8]>) -> Key<T, Rest> {
        self.bytes.extend_from_slice(bytes.as_ref());
        Key { bytes: self.bytes, types: PhantomData }
    }

    pub fn as_bytes(&self) -> &[u8] {
        &self.bytes
    }

    /// The first key that does not start with this one. There is one, as no table's byte is 0xff.
    pub fn upper_bound(&self) -> Vec<u8> {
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

pub type Pair = (Vec<u8>, Vec<u8>);

/// A consistent, ordered set of keys and values.
pub trait Source {
    fn read(&self, key: &[u8]) -> Result<Option<Vec<u8>>>;
    /// The first `limit` pairs from `start` up to, and without, `end`.
    fn read_range(&self, start: &[u8], end: &[u8], limit: usize) -> Result<Vec<Pair>>;

    /// Is told of each row that a scan of a clone or a snapshot passes over, and may end the scan. The
    /// snapshot is zero for the present.
    fn pass(&self, _volume: VolumeId, _snapshot: u64) -> Result<()> {
        Ok(())
    }

    /// For reading all of it. A store overrides this, since one seek costs it as much as dozens of rows.
    fn read_page(&self, start: &[u8]) -> Result<Page> {
        let mut from = start.to_vec();
        let mut next = || {
            let pair = self.read_range(&from, &LAST_KEY, 1)?.pop();
            pair.iter().for_each(|(key, _)| from = successor(key));
            Ok(pair)
        };
        Page::take(std::iter::from_fn(|| next().transpose()))
    }
}

pub(super) fn successor(key: &[u8]) -> Vec<u8> {
    [key, &[0]].concat()
}

/// About a mebibyte of consecutive pairs.
pub struct Page {
    pub pairs: Vec<Pair>,
    /// Where the next page starts, unless this is the last.
    pub next: Option<Vec<u8>>,
}

impl Page {
    pub fn take(rest: impl Iterator<Item = Result<Pair>>) -> Result<Self> {
        let (mut pairs, mut bytes) = (Vec::new(), 0);
        for pair in rest {
            let (key, value) = pair?;
            if bytes >= PAGE_BYTES {
                return Ok(Self { pairs, next: Some(key) });
            }
            bytes += key.len() + value.len() + PAIR_OVERHEAD_BYTES;
            pairs.push((key, value));
        }
        Ok(Self { pairs, next: None })
    }

    /// The page from the same `start`, after `changes`. It may be empty and yet not the last.
    pub fn after(mut self, start: &[u8], changes: &Changes) -> Result<Self> {
        if changes.is_empty() {
            return Ok(self);
        }
        let end = self.next.as_deref().unwrap_or(&LAST_KEY);
        let pairs = range_with_changes(changes, start, end, usize::MAX, |_, _| Ok(std::mem::take(&mut self.pairs)))?;
        // The changes may have added more than a page.
        let page = Self::take(pairs.into_iter().map(Ok))?;
        Ok(Self { next: page.next.or(self.next), ..page })
    }
}

/// New values by key; `None` deletes.
pub type Changes = BTreeMap<Vec<u8>, Option<Vec<u8>>>;

/// The first `limit` pairs of a range after `changes`. `read_base` gives those from before them, from any key on.
///
/// It merges a page at a time, and so looks at no change past the last pair that it returns.
pub fn range_with_changes(
    changes: &Changes,
    start: &[u8],
    end: &[u8],
    limit: usize,
    mut read_base: impl FnMut(&[u8], usize) -> Result<Vec<Pair>>,
) -> Result<Vec<Pair>> {
    if start >= end {
        return Ok(Vec::new());
    }
    let mut changes = changes.range::<[u8], _>((Bound::Included(start), Bound::Excluded(end))).peekable();
    if changes.peek().is_none() {
        return read_base(start, limit);
    }
    let (mut found, mut from, mut wanted) = (Vec::new(), start.to_vec(), limit);
    while found.len() < limit {
        let page = read_base(&from, wanted)?;
        let next = page.last().filter(|_| page.len() == wanted).map(|(key, _)| successor(key));
        let mut page = page.into_iter().peekable();
        while found.len() < limit {
            let bound = page.peek().map(|(key, _)| key);
            // Past this page, the next one may have an earlier key than a change has.
            let change = changes.next_if(|(key, _)| bound.map_or(next.is_none(), |bound| *key <= bound));
            match change {
                Some((key, value)) => {
                    page.next_if(|(same, _)| same == key);
                    found.extend(value.clone().map(|value| (key.clone(), value)));
                }
                None if bound.is_some() => found.extend(page.next()),
                None => break,
            }
        }
        let Some(next) = next else { break };
        (from, wanted) = (next, wanted.saturating_mul(2));
    }
    Ok(found)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::meta::state::Txn;
    use crate::meta::state::tests::{Rows, seeded};

    proptest! {
        #![proptest_config(seeded(256))]

        #[test]
        fn a_scan_sees_what_it_would_see_after_the_commit(
            base in prop::collection::btree_set(0u8..40, 0..30),
            changes in prop::collection::btree_map(0u8..40, any::<bool>(), 0..30),
            (start, end, limit) in (0u8..40, 0u8..41, 0usize..12),
        ) {
            let before = Rows(base.into_iter().map(|key| (vec![key], vec![0])).collect());
            let changes = Changes::from_iter(changes.into_iter().map(|(key, puts)| (vec![key], puts.then(|| vec![1]))));
            let (mut after, mut txn) = (before.clone(), Txn::new(&before));
            after.commit(changes.clone());
            txn.absorb(changes);
            let scan = |source: &dyn Source| source.read_range(&[start], &[end], limit).unwrap();
            prop_assert_eq!(scan(&txn), scan(&after));
        }

        #[test]
        fn pages_have_every_row_once_wherever_the_changes_fall(
            base in prop::collection::btree_set(0u8..20, 0..15),
            changes in prop::collection::btree_map(0u8..20, any::<bool>(), 0..15),
        ) {
            let large = |byte| vec![byte; PAGE_BYTES / 3];
            let before = Rows(base.into_iter().map(|key| (vec![key], large(0))).collect());
            let changes = Changes::from_iter(changes.into_iter().map(|(key, puts)| (vec![key], puts.then(|| large(1)))));
            let (mut after, mut txn) = (before.clone(), Txn::new(&before));
            after.commit(changes.clone());
            txn.absorb(changes);
            let (mut found, mut next) = (Vec::new(), Some(Vec::new()));
            while let Some(start) = next {
                let page = txn.read_page(&start).unwrap();
                prop_assert!(page.pairs.len() <= 3);
                found.extend(page.pairs);
                next = page.next;
            }
            prop_assert!(found == Vec::from_iter(after.0));
        }
    }

    #[test]
    fn a_scan_does_not_pay_for_the_deletions_that_lie_past_its_rows() {
        let base = Rows((0..=255).map(|key| (vec![key], vec![0])).collect());
        let (deletions, mut read) = (Changes::from_iter((100..200).map(|key| (vec![key], None))), 0);
        let found = range_with_changes(&deletions, &[0], &[255], 2, |start, limit| {
            read += limit;
            base.read_range(start, &[255], limit)
        });
        assert_eq!((found.unwrap().len(), read), (2, 2));
    }
}
