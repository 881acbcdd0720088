//! The size and the hash of the state, which are kept up to date with every change.
//!
//! The hash is the sum of the hashes of all rows. So a change only subtracts the old row and adds the new one, and the
//! result does not depend on how commands were batched. Members compare it with each other to find an `apply` that
//! went another way, and with a scan of their own rows to find one that changed on the disk.

use std::collections::BTreeMap;

use weft_core::ids::VolumeId;
use weft_core::proto::{Number, Summary};
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use super::{Changes, Pair, Source, Txn, View, keys, subtract};
use crate::error::{Error, Result};

/// What some rows add up to.
#[derive(Default)]
struct Sum {
    hash: u64,
    bytes: u64,
    by_volume: BTreeMap<VolumeId, u64>,
}

impl Sum {
    fn add(&mut self, key: &[u8], value: &[u8]) {
        let volume = keys::volume_of(key);
        // The sums leave out themselves, and the position in the log, which a restore replaces.
        if volume.is_none() && matches!(key.get(size_of::<u64>()), Some(b'A' | b'B' | b'a')) {
            return;
        }
        let bytes = (key.len() + value.len()) as u64;
        self.hash = self.hash.wrapping_add(xxh3_64_with_seed(value, xxh3_64(key)));
        self.bytes += bytes;
        if let Some(volume) = volume {
            *self.by_volume.entry(volume).or_default() += bytes;
        }
    }
}

fn summary(state: &impl Source) -> Result<Summary> {
    Ok(state.get(&keys::summary())?.unwrap_or(Summary { bytes: 0, hash: Some(0) }))
}

/// `None` if the state must be counted again.
pub fn hash(state: &impl Source) -> Result<Option<u64>> {
    Ok(summary(state)?.hash)
}

/// The size of all keys and values.
pub fn total_bytes(state: &impl Source) -> Result<u64> {
    Ok(summary(state)?.bytes)
}

pub fn volume_bytes(state: &impl Source, volume: VolumeId) -> Result<u64> {
    Ok(state.get(&keys::volume_bytes().with(volume))?.unwrap_or_default().value)
}

/// Adds the sums that the state will have, and leaves out deletions of what is not there.
pub fn summed(base: &impl Source, mut changes: Changes) -> Result<Changes> {
    let (mut removed, mut added, mut absent) = (Sum::default(), Sum::default(), Vec::new());
    for (key, new) in &changes {
        let old = base.read(key)?;
        old.iter().for_each(|value| removed.add(key, value));
        new.iter().for_each(|value| added.add(key, value));
        absent.extend((old.is_none() && new.is_none()).then(|| key.clone()));
    }
    absent.iter().for_each(|key| drop(changes.remove(key)));

    let (mut sums, before) = (Txn::new(base), summary(base)?);
    let mut bytes = before.bytes + added.bytes;
    subtract(&mut bytes, removed.bytes, "the size of the metadata")?;
    let hash = before.hash.map(|hash| hash.wrapping_add(added.hash).wrapping_sub(removed.hash));
    sums.put(&keys::summary(), &Summary { bytes, hash });
    for &volume in removed.by_volume.keys() {
        added.by_volume.entry(volume).or_default();
    }
    for (volume, more) in added.by_volume {
        let fewer = removed.by_volume.get(&volume).copied().unwrap_or(0);
        if more != fewer {
            let mut value = volume_bytes(base, volume)? + more;
            subtract(&mut value, fewer, "the size of a volume's metadata")?;
            match value {
                0 => sums.delete(&keys::volume_bytes().with(volume)),
                _ => sums.put(&keys::volume_bytes().with(volume), &Number { value }),
            }
        }
    }
    changes.extend(sums.into_changes());
    Ok(changes)
}

/// The sums of a state that an earlier version stored, or that came from a backup. It reads every row.
pub fn recount(state: &impl Source) -> Result<Changes> {
    let (mut sum, mut sums) = (Sum::default(), Txn::new(state));
    for page in pages(state) {
        page?.iter().for_each(|(key, value)| sum.add(key, value));
    }
    sums.delete_all(&keys::volume_bytes())?;
    for (volume, value) in sum.by_volume {
        sums.put(&keys::volume_bytes().with(volume), &Number { value });
    }
    sums.put(&keys::summary(), &Summary { bytes: sum.bytes, hash: Some(sum.hash) });
    Ok(sums.into_changes())
}

/// The whole state, in key order, in pages of about a mebibyte. If the rows do not have the hash that the state
/// claims, an error follows the last page, so that nothing damaged becomes a snapshot or a backup.
pub fn pages(state: &impl Source) -> impl Iterator<Item = Result<Vec<Pair>>> {
    let (mut next, mut sum) = (Some(Vec::new()), Sum::default());
    let mut next_page = move || {
        while let Some(start) = &next {
            let page = state.read_page(start)?;
            next = page.next;
            if !page.pairs.is_empty() {
                page.pairs.iter().for_each(|(key, value)| sum.add(key, value));
                return Ok(Some(page.pairs));
            }
        }
        match hash(state)?.is_some_and(|claimed| claimed != sum.hash) {
            true => Err(Error::Corrupt("its rows are not those that were written".into())),
            false => Ok(None),
        }
    };
    std::iter::from_fn(move || next_page().transpose())
}
