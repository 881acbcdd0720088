//! How the tree of a snapshot or a clone is read.
//!
//! A volume's present rows stay where they are, whatever snapshots it has, so reading them costs nothing more. Before
//! a row first changes after a snapshot, its old value goes to the volume's [`history`](super::history). A snapshot
//! reads the first version that was kept for it or for a later one, and the present row if there is none.
//!
//! A clone is a volume with a *base*: a snapshot whose rows show where the clone has none. A *tombstone* hides one.
//!
//! The other way, with every version of a row under one key prefix, was rejected. Each read of a volume would be a
//! seek, and each listing would pass over all that its snapshots and its clones hold.

use std::cmp::Ordering;
use std::iter::{Peekable, from_fn};

use weft_core::Code;
use weft_core::ids::{InodeId, VolumeId};
use weft_core::proto::{Extent, KeptRow};

use super::keys;
use super::kv::{Key, Pair, Source, decode_record, successor};
use super::records::Record;
use crate::error::{Error, Result};

/// No record starts with this format byte.
pub(super) const TOMBSTONE: &[u8] = &[0];
const MAX_PAGE_ROWS: usize = 1024;

/// What a layer has under a key: a record, a tombstone, or nothing.
pub(super) type Version = Option<Vec<u8>>;

/// A volume's own rows, as they are or as they were.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Layer {
    pub volume: VolumeId,
    /// Zero for the present.
    pub snapshot: u64,
}

impl Layer {
    pub fn present(volume: VolumeId) -> Self {
        Self { volume, snapshot: 0 }
    }

    /// Of a volume or a snapshot.
    pub(super) fn of<S: Source + ?Sized>(view: &S, id: VolumeId) -> Result<Self> {
        if !id.is_snapshot() {
            return Ok(Self::present(id));
        }
        let volume = record(view, &keys::snapshot_volumes().with(id))?.ok_or(Code::Stale)?;
        Ok(Self { volume: VolumeId(volume.value), snapshot: id.0 })
    }
}

/// From a table that has no layers.
fn record<S: Source + ?Sized, T: Record>(view: &S, key: &Key<T>) -> Result<Option<T>> {
    view.read(key.as_bytes())?.map(|value| decode_record(&value)).transpose()
}

/// The layer under a volume, and the first key at which it shows.
pub(super) fn base<S: Source + ?Sized>(view: &S, volume: VolumeId) -> Result<Option<(Layer, Vec<u8>)>> {
    let lineage = if volume.is_clone() { record(view, &keys::lineages().with(volume))? } else { None };
    Ok(lineage
        .filter(|it| it.base_snapshot != 0)
        .map(|it| (Layer { volume: VolumeId(it.base_volume), snapshot: it.base_snapshot }, it.copied_below.to_vec())))
}

fn split_layered(key: &[u8]) -> Option<(VolumeId, &[u8])> {
    keys::split_tree(key).filter(|(id, _)| id.is_snapshot() || id.is_clone())
}

/// What to store so that the key has no row.
pub(super) fn deletion(key: &[u8]) -> Version {
    split_layered(key).map(|_| TOMBSTONE.to_vec())
}

pub(super) fn extent_in(row: &[u8], version: Option<&[u8]>) -> Result<Option<(InodeId, Extent)>> {
    let found = keys::inode_in(b'e', row).zip(version.filter(|value| *value != TOMBSTONE));
    found.map(|((inode, _), value)| Ok((inode, decode_record(value)?))).transpose()
}

pub(super) fn read<S: Source + ?Sized>(view: &S, key: &[u8]) -> Result<Option<Vec<u8>>> {
    match split_layered(key) {
        Some((id, row)) => read_in(view, Layer::of(view, id)?, row),
        None => view.read(key),
    }
}

pub(super) fn read_in<S: Source + ?Sized>(view: &S, layer: Layer, row: &[u8]) -> Result<Option<Vec<u8>>> {
    let kept = if layer.snapshot == 0 { None } else { kept_since(view, layer, row)? };
    let version = match kept {
        Some(kept) => kept.value.map(Vec::from),
        None => view.read(&keys::in_volume(layer.volume, row))?,
    };
    match version {
        Some(value) => Ok((value != TOMBSTONE).then_some(value)),
        None => inherited(view, layer.volume, row),
    }
}

/// What the volume's base has.
pub(super) fn inherited<S: Source + ?Sized>(view: &S, volume: VolumeId, row: &[u8]) -> Result<Option<Vec<u8>>> {
    match base(view, volume)? {
        Some((base, from)) if *row >= *from => read_in(view, base, row),
        _ => Ok(None),
    }
}

/// What the row was at the layer's snapshot, if it has changed since.
pub(super) fn kept_since<S: Source + ?Sized>(view: &S, layer: Layer, row: &[u8]) -> Result<Option<KeptRow>> {
    let versions = keys::kept(layer.volume, row);
    let end = versions.upper_bound();
    let first = view.read_range(versions.with(layer.snapshot).as_bytes(), &end, 1)?.pop();
    first.map(|(_, value)| decode_record(&value)).transpose()
}

/// Both keys must be of one table.
pub(super) fn read_range<S: Source + ?Sized>(view: &S, start: &[u8], end: &[u8], limit: usize) -> Result<Vec<Pair>> {
    let Some(((id, from), to)) = split_layered(start).zip(end.get(size_of::<u64>()..)) else {
        return view.read_range(start, end, limit);
    };
    let layer = Layer::of(view, id)?;
    let shown = rows(view, layer, from, to, limit)?.filter_map(|found| match found {
        Ok((row, Some(value))) => Some(Ok((keys::in_volume(id, &row), value))),
        Ok((_, None)) => view.pass(layer.volume, layer.snapshot).err().map(Err),
        Err(error) => Some(Err(error)),
    });
    shown.take(limit).collect()
}

type Rows<'a, T> = Box<dyn Iterator<Item = Result<(Vec<u8>, T)>> + 'a>;

/// What the layer shows in a range of one table. Keys that it passes come too, without a value, so that a caller can
/// bound its work. `expected` is about how many rows will be taken.
pub(super) fn rows<'a, S: Source + ?Sized>(
    view: &'a S,
    layer: Layer,
    from: &[u8],
    to: &[u8],
    expected: usize,
) -> Result<Rows<'a, Option<Vec<u8>>>> {
    let present = stored(view, keys::in_volume(layer.volume, &[]), from, to, expected);
    let own: Rows<Version> = match layer.snapshot {
        0 => Box::new(present.map(|found| found.map(|(row, value)| (row, Some(value))))),
        _ => merge(kept(view, layer, from, to, expected), present, |kept, present| kept.flatten().unwrap_or(present)),
    };
    let below = match base(view, layer.volume)? {
        Some((base, first)) => rows(view, base, from.max(&first), to, expected)?,
        None => Box::new(std::iter::empty()),
    };
    Ok(merge(own, below, |own, below| own.flatten().or(below.flatten()).filter(|value| value != TOMBSTONE)))
}

/// The pairs between two keys under a prefix, without that, read in growing pages.
pub(super) fn stored<'a, S: Source + ?Sized>(
    view: &'a S,
    prefix: Vec<u8>,
    from: &[u8],
    to: &[u8],
    expected: usize,
) -> Rows<'a, Vec<u8>> {
    let (mut next, end) = ((from < to).then(|| [&prefix, from].concat()), [&prefix, to].concat());
    let (mut page, mut size) = (Vec::new().into_iter(), expected.clamp(1, MAX_PAGE_ROWS));
    Box::new(from_fn(move || {
        if page.len() == 0 {
            let pairs = match view.read_range(&next.take()?, &end, size) {
                Ok(pairs) => pairs,
                Err(error) => return Some(Err(error)),
            };
            next = pairs.get(size - 1).map(|(key, _)| successor(key));
            (page, size) = (pairs.into_iter(), MAX_PAGE_ROWS.min(size * 4));
        }
        page.next().map(|(mut key, value): Pair| Ok((key.split_off(prefix.len()), value)))
    }))
}

/// Each row that has a history, with the version for the layer's snapshot if it has changed since that.
fn kept<'a, S: Source + ?Sized>(
    view: &'a S,
    layer: Layer,
    from: &[u8],
    to: &[u8],
    expected: usize,
) -> Rows<'a, Option<Version>> {
    let mut versions = stored(view, keys::history(layer.volume).as_bytes().into(), from, to, expected).peekable();
    let from = from.to_vec();
    let mut next_row = move || {
        let mut found: Option<(Vec<u8>, Option<Version>)> = None;
        while let Some((key, _)) = peek(&mut versions)? {
            let (row, kept_for) = keys::split_kept(key).ok_or_else(|| Error::Damaged("a kept row's key".into()))?;
            if found.as_ref().is_some_and(|(current, _)| current != row) {
                break;
            }
            // A scan that goes on after a row starts among that row's versions.
            let wanted = (*row >= *from).then(|| found.get_or_insert_with(|| (row.to_vec(), None)));
            let next = versions.next().transpose()?;
            if let Some(((_, version @ None), (_, value))) = wanted.zip(next).filter(|_| kept_for >= layer.snapshot) {
                *version = Some(decode_record::<KeptRow>(&value)?.value.map(Vec::from));
            }
        }
        Ok(found)
    };
    Box::new(from_fn(move || next_row().transpose()))
}

fn peek<'a, T>(rows: &'a mut Peekable<Rows<T>>) -> Result<Option<&'a (Vec<u8>, T)>> {
    rows.next_if(Result::is_err).transpose()?;
    Ok(rows.peek().and_then(|next| next.as_ref().ok()))
}

/// Every key of either, in order, with what `join` makes of their values.
fn merge<'a, A: 'a, B: 'a, T>(
    upper: Rows<'a, A>,
    lower: Rows<'a, B>,
    join: impl Fn(Option<A>, Option<B>) -> T + 'a,
) -> Rows<'a, T> {
    let (mut upper, mut lower) = (upper.peekable(), lower.peekable());
    let mut next = move || {
        let order = match (peek(&mut upper)?, peek(&mut lower)?) {
            (Some((one, _)), Some((other, _))) => one.cmp(other),
            (Some(_), None) => Ordering::Less,
            (None, _) => Ordering::Greater,
        };
        let (upper_key, upper) = upper.next_if(|_| order.is_le()).transpose()?.unzip();
        let (lower_key, lower) = lower.next_if(|_| order.is_ge()).transpose()?.unzip();
        Ok(upper_key.or(lower_key).map(|key| (key, join(upper, lower))))
    };
    Box::new(from_fn(move || next().transpose()))
}
