//! The references from segments back to extents.
//!
//! Each stored version of an extent has one, however many snapshots and clones read it. So making either counts
//! nothing, and a segment dies with the last row that names it.
//!
//! Compaction follows the references, and commits by a compare-and-swap of each extent. An extent that snapshots read is
//! changed where it is, and keeps its key, so that they all follow it to the copy.

use bytes::Bytes;
use weft_core::Failure;
use weft_core::access::Fingerprint;
use weft_core::ids::{InodeId, VolumeId};
use weft_core::proto::command::{Relocate, Relocation};
use weft_core::proto::extent::Source;
use weft_core::proto::{Empty, Extent};

use super::extents::check_within;
use super::kv::Key;
use super::layers::Layer;
use super::query::Owned;
use super::{Machine, View, encode, invariant, keys, query, subtract};
use crate::error::Result;

/// `owner` is the volume of the segment's group. Inline bytes have none.
pub(super) fn reference(layer: Layer, inode: InodeId, extent: &Extent, owner: Option<VolumeId>) -> Key<Empty> {
    let segment = extent.stored().unwrap_or_default().0;
    let referrers = match owner {
        None if layer.snapshot == 0 => keys::inline_extents(layer.volume),
        Some(owner) if layer == Layer::present(owner) => {
            keys::references(owner).with(segment.group()).with(segment.index)
        }
        _ => keys::other_references().with(segment.group()).with(segment.index).with(layer.volume).with(layer.snapshot),
    };
    referrers.with(inode).with(extent.end())
}

/// The order to point an extent at its copy. It names inline bytes by their digest, so that they do not go through
/// Raft's log a second time.
pub fn relocation(Owned { layer, inode, extent }: Owned, segment_offset: u32) -> Relocation {
    let (expected, inline_digest) = match &extent.source {
        Some(Source::Inline(bytes)) => {
            (Extent { source: None, ..extent }, Bytes::copy_from_slice(&Fingerprint::of(bytes).0))
        }
        _ => (extent, Bytes::new()),
    };
    Relocation { inode: inode.0, expected: Some(expected), segment_offset, inline_digest, kept_for: layer.snapshot }
}

/// A stored log may also have the inline bytes themselves.
fn is_expected(found: &Owned, order: &Relocation) -> bool {
    order.expected.as_ref() == Some(&found.extent)
        || (!order.inline_digest.is_empty() && relocation(found.clone(), order.segment_offset) == *order)
}

impl Machine<'_> {
    pub(super) fn add_reference(&mut self, layer: Layer, inode: InodeId, extent: &Extent) -> Result<()> {
        let bytes = u64::from(extent.length);
        let Some((segment, _)) = extent.stored() else {
            self.cluster.inline_bytes += bytes;
            self.txn.put(&reference(layer, inode, extent, None), &Empty {});
            return Ok(());
        };
        let mut group = self.group(segment.group())?;
        self.txn.put(&reference(layer, inode, extent, Some(group.volume())), &Empty {});
        let key = keys::segments(group.volume()).with(group.id()).with(segment.index);
        let mut record = self.txn.require(&key)?;
        invariant(record.died == 0, || format!("a file refers to a dead segment of group {}", group.id))?;
        record.references += 1;
        record.live_bytes += bytes;
        group.live_bytes += bytes;
        group.clone_bytes += if layer.volume == group.volume() { 0 } else { bytes };
        self.txn.put(&key, &record);
        self.save_group(&group);
        Ok(())
    }

    pub(super) fn remove_reference(&mut self, layer: Layer, inode: InodeId, extent: &Extent) -> Result<()> {
        let bytes = u64::from(extent.length);
        let Some((segment, _)) = extent.stored() else {
            self.txn.delete(&reference(layer, inode, extent, None));
            return subtract(&mut self.cluster.inline_bytes, bytes, "the inline bytes");
        };
        let mut group = self.group(segment.group())?;
        self.txn.delete(&reference(layer, inode, extent, Some(group.volume())));
        let key = keys::segments(group.volume()).with(group.id()).with(segment.index);
        let mut record = self.txn.require(&key)?;
        subtract(&mut record.references, 1, "a segment's references")?;
        subtract(&mut record.live_bytes, bytes, "a segment's live bytes")?;
        subtract(&mut group.live_bytes, bytes, "a group's live bytes")?;
        if layer.volume != group.volume() {
            subtract(&mut group.clone_bytes, bytes, "a group's bytes in clones")?;
        }
        self.txn.put(&key, &record);
        self.save_group(&group);
        self.released.insert((group.volume(), group.id(), segment.index));
        Ok(())
    }

    /// Points extents at a new segment that holds a copy of their bytes. Extents that changed meanwhile stay.
    pub(super) fn relocate(&mut self, relocate: &Relocate) -> Result<()> {
        let (volume, segment) = (VolumeId(relocate.volume), relocate.segment.unwrap_or_default());
        let record = query::volume_by_id(&self.txn, volume)?;
        if !self.is_before_version_3() && record.is_none() && relocate.relocations.iter().any(|it| it.kept_for == 0) {
            return Err(Failure::conflict("the volume was deleted").into());
        }
        record.iter().try_for_each(query::check_not_rolling_back)?;
        self.commit_segment(volume, segment)?;
        // If every extent has changed, the copy dies at once.
        self.released.insert((volume, segment.group(), segment.index));
        for relocation in &relocate.relocations {
            let (inode, end) = (InodeId(relocation.inode), relocation.expected.as_ref().map_or(0, Extent::end));
            let layer = Layer { volume, snapshot: relocation.kept_for };
            let found = query::current_extent(&self.txn, layer, inode, end)?;
            let Some(Owned { extent: old, .. }) = found.filter(|found| is_expected(found, relocation)) else {
                continue;
            };
            check_within(segment, relocation.segment_offset, old.length)?;
            let mut new = Extent::in_segment(old.offset, old.length, segment, relocation.segment_offset);
            if layer.snapshot != 0 || query::is_in_snapshot(&self.txn, volume, inode, end)? {
                self.replace_version(layer, &keys::extent_row(inode, end), Some(encode(&new)))?;
                continue;
            }
            self.remove_extent(volume, inode, &old)?;
            if let Some(before) = query::extent_ending_at(&self.txn, volume, inode, old.offset)?
                && let Some((same, start)) = before.stored()
                && (same, start + before.length) == (segment, relocation.segment_offset)
                && !query::is_in_snapshot(&self.txn, volume, inode, before.end())?
            {
                self.remove_extent(volume, inode, &before)?;
                new = Extent::in_segment(before.offset, before.length + old.length, segment, start);
            }
            self.add_extent(volume, inode, &new)?;
        }
        Ok(())
    }
}
