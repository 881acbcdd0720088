//! File contents, as extents.
//!
//! An extent has its bytes inline, or points into a segment. Segments never change, so a write only replaces extents,
//! and a copy shares the segments of its source. A range without an extent is a hole. [`references`](super::references)
//! tracks who points into a segment, and [`clearing`](super::clearing) removes many extents at once.

use weft_core::ids::{InodeId, VolumeId};
use weft_core::limits::{
    GRANT_BYTES_A_WRITE, MAX_COPIED_EXTENTS, MAX_FILE_BYTES, MAX_INLINE_BYTES, MAX_MOUNT_INLINE_BYTES,
};
use weft_core::proto::command::{Defragmented, FreeSpace};
use weft_core::proto::extent::Source;
use weft_core::proto::{Allocate, Concatenate, Extent, Inode, Number, Segment, VolumeRecord, Write};
use weft_core::{Code, Failure};

use super::clearing::{EXTENTS_MEASURED_AT_ONCE, File};
use super::inodes::EXTENT_ROW_BYTES;
use super::layers::Layer;
use super::volumes::charged;
use super::{Machine, Source as _, View, keys, query, version_2};
use crate::error::Result;

const INLINE_BUDGET_BYTES: u64 = 64 << 20;
/// Copies may pass the inline budget by this much, since a staged tail is counted twice until its file is released.
const INLINE_COPY_ALLOWANCE_BYTES: u64 = 8 << 20;
/// A file is marked for defragmentation after this many writes under `SMALL_WRITE_BYTES`.
const SMALL_WRITES_TOLERATED: u32 = 16;
const SMALL_WRITE_BYTES: u32 = 256 << 10;

fn checked_end(offset: u64, length: u64) -> Result<u64> {
    let end = offset.checked_add(length).filter(|&end| end <= MAX_FILE_BYTES);
    Ok(end.ok_or_else(|| Failure::from(Code::TooLarge))?)
}

impl Machine<'_> {
    pub(super) fn write(&mut self, volume: &mut VolumeRecord, number: InodeId, write: &Write) -> Result<Inode> {
        let mut inode = self.file_to_change(volume, number)?;
        if inode.snapshot {
            return Err(Failure::invalid("a snapshot cannot be written").into());
        }
        let is_overtaken = write.unchanged_since.is_some_and(|it| inode.is_written_by_another(self.writer, it));
        if is_overtaken && !self.is_before_version_3() {
            return Err(Failure::conflict("another client has written to the file").into());
        }
        let (file, mut extent) = (&mut File { volume, inode: &mut inode }, write.extent.clone().unwrap_or_default());
        match self.prepaid.checked_sub(u64::from(extent.length) + GRANT_BYTES_A_WRITE) {
            Some(left) => self.prepaid = left,
            None => self.need_space()?,
        }
        let before = file.inode.allocated;
        self.admit(file.volume.id(), &extent)?;
        if write.append {
            extent.offset = file.inode.size;
        }
        let end = checked_end(extent.offset, extent.length.into())?;
        self.clear_range(file, extent.offset, end)?;
        self.place_extent(file, &extent)?;
        if extent.length < SMALL_WRITE_BYTES {
            file.inode.small_writes = file.inode.small_writes.saturating_add(1);
            if file.inode.small_writes >= SMALL_WRITES_TOLERATED {
                self.txn.put(&keys::fragmented(file.volume.id()).with(number), &Number { value: self.now_ms() });
            }
        }
        file.unreserve((file.inode.allocated + u64::from(extent.length)).saturating_sub(before))?;
        self.grow(file, extent.length.into(), end)?;
        Ok(inode)
    }

    pub(super) fn concatenate(
        &mut self,
        volume: &mut VolumeRecord,
        number: InodeId,
        source: InodeId,
        join: &Concatenate,
    ) -> Result<Inode> {
        let mut inode = self.file_to_change(volume, number)?;
        let source = query::regular_file(&self.view_for(source), volume.id(), source)?;
        // It may split one of the file's own extents.
        inode.borrowed_bytes += self.need_or_borrow(volume, inode.snapshot, EXTENT_ROW_BYTES)?;
        let to = join.source_end.unwrap_or(u64::MAX).min(source.size);
        let (from, start) = (join.source_start.min(to), join.offset.unwrap_or(inode.size));
        let end = checked_end(start, to - from)?;
        // A few bytes of a command can double a file.
        let limit = if self.is_before_version_3() { version_2::MAX_COPIED_EXTENTS } else { MAX_COPIED_EXTENTS };
        let wanted = limit + 1 - self.copied_extents;
        let extents = query::extents(&self.view_for(source.id()), volume.id(), source.id(), from, to, wanted)?;
        self.copied_extents += extents.len();
        if self.copied_extents > limit {
            return Err(Failure::new(Code::TooLarge, format!("one change can copy at most {limit} extents")).into());
        }
        let before = inode.allocated;
        let (file, mut allocated) = (&mut File { volume, inode: &mut inode }, 0);
        self.clear_range(file, start, end)?;
        for extent in extents.iter().filter_map(|extent| extent.clip(from, to)) {
            let bytes = EXTENT_ROW_BYTES + if extent.stored().is_none() { u64::from(extent.length) } else { 0 };
            file.inode.borrowed_bytes += self.need_or_borrow(file.volume, file.inode.snapshot, bytes)?;
            allocated += u64::from(extent.length);
            self.place_extent(file, &Extent { offset: start + (extent.offset - from), ..extent })?;
            if self.cluster.inline_bytes > INLINE_BUDGET_BYTES + INLINE_COPY_ALLOWANCE_BYTES {
                return Err(Failure::new(Code::NoSpace, "too much inline data waits to be packed").into());
            }
        }
        file.unreserve((file.inode.allocated + allocated).saturating_sub(before))?;
        self.grow(file, allocated, if from == to { 0 } else { end })?;
        Ok(inode)
    }

    pub(super) fn allocate(
        &mut self,
        volume: &mut VolumeRecord,
        number: InodeId,
        allocate: &Allocate,
    ) -> Result<Inode> {
        let mut inode = self.file_to_change(volume, number)?;
        let (file, end) = (&mut File { volume, inode: &mut inode }, checked_end(allocate.offset, allocate.length)?);
        match allocate.punch_hole {
            true => {
                self.need_space_to_split(file, allocate.offset, end)?;
                let before = file.inode.allocated;
                self.clear_range(file, allocate.offset, end)?;
                file.unreserve(allocate.length.saturating_sub(before - file.inode.allocated))?;
            }
            false if self.is_before_version_3() => {
                self.check_quota(file.volume, allocate.length.saturating_sub(file.inode.allocated))?;
            }
            false => self.reserve_holes(file, allocate.offset, end)?,
        }
        self.grow(file, 0, if allocate.keep_size { 0 } else { end })?;
        Ok(inode)
    }

    /// A file has one count and no ranges. So holes that are reserved twice count twice, up to the file's length.
    fn reserve_holes(&mut self, file: &mut File, start: u64, end: u64) -> Result<()> {
        let limit = EXTENTS_MEASURED_AT_ONCE - self.measured_extents;
        let extents = query::extents(&self.txn, file.volume.id(), file.inode.id(), start, end, limit)?;
        self.measured_extents += extents.len();
        let data: u64 = extents.iter().filter_map(|it| it.clip(start, end)).map(|it| u64::from(it.length)).sum();
        let charged = file.inode.allocated.saturating_add(file.inode.reserved);
        let more = (end - start - data).min(file.inode.size.max(end).saturating_sub(charged));
        file.volume.reserved_bytes = file.volume.reserved_bytes.checked_add(more).ok_or(Code::NoSpace)?;
        file.inode.reserved += more;
        Ok(())
    }

    /// A hole within one extent makes two of it. Any other is allowed without space, since it deletes.
    fn need_space_to_split(&self, file: &File, start: u64, end: u64) -> Result<()> {
        if self.free_space != FreeSpace::None || self.is_before_version_3() {
            return Ok(());
        }
        let first = query::extents(&self.txn, file.volume.id(), file.inode.id(), start, end, 1)?.pop();
        if first.is_some_and(|extent| extent.offset < start && end < extent.end()) { self.need_space() } else { Ok(()) }
    }

    pub(super) fn forget_fragmentation(&mut self, file: &Defragmented) -> Result<()> {
        let (volume, inode) = (VolumeId(file.volume), InodeId(file.inode));
        let (mark, key) = (keys::fragmented(volume).with(inode), keys::inodes(volume).with(inode));
        if self.txn.get(&mark)?.is_some_and(|marked| marked.value == file.marked_ms) {
            self.txn.delete(&mark);
            self.txn.put(&key, &Inode { small_writes: 0, ..self.txn.require(&key)? });
        }
        Ok(())
    }

    pub(super) fn truncate(&mut self, volume: &mut VolumeRecord, inode: &mut Inode, size: u64) -> Result<()> {
        query::check_regular(inode)?;
        self.wait_if_untidy(volume.id(), inode.id())?;
        self.note_write(inode);
        let file = &mut File { volume, inode };
        self.clear_range(file, checked_end(size, 0)?, u64::MAX)?;
        if size <= file.inode.size {
            file.unreserve(file.inode.reserved.saturating_sub(size.saturating_sub(file.inode.allocated)))?;
        }
        file.inode.size = size;
        file.inode.modified = self.now();
        self.discount_past_size(file)
    }

    /// Checks an extent from a client, and commits its segment.
    fn admit(&mut self, volume: VolumeId, extent: &Extent) -> Result<()> {
        match (&extent.source, extent.stored()) {
            (Some(Source::Inline(data)), _) if data.len() == extent.length as usize && !data.is_empty() => {
                let over_budget = self.cluster.inline_bytes + data.len() as u64 > INLINE_BUDGET_BYTES;
                let limit = if self.is_before_version_3() { MAX_INLINE_BYTES } else { MAX_MOUNT_INLINE_BYTES };
                if extent.length > limit || over_budget || self.free_space != FreeSpace::Plenty {
                    return Err(Code::InlineFull.into());
                }
                Ok(())
            }
            (_, Some((segment, offset))) => {
                check_within(segment, offset, extent.length)?;
                self.commit_segment(volume, segment)
            }
            _ => Err(Failure::invalid("the extent's length does not match its bytes").into()),
        }
    }

    fn grow(&mut self, file: &mut File, allocated: u64, end: u64) -> Result<()> {
        file.inode.allocated += allocated;
        file.volume.allocated_bytes += charged(file.inode, allocated);
        file.inode.size = file.inode.size.max(end);
        file.inode.modified = self.now();
        self.discount_past_size(file)?;
        self.save(file.volume, file.inode);
        Ok(())
    }

    fn file_to_change(&self, volume: &VolumeRecord, number: InodeId) -> Result<Inode> {
        let mut inode = query::regular_file(&self.txn, volume.id(), number)?;
        self.wait_if_untidy(volume.id(), number)?;
        self.note_write(&mut inode);
        Ok(inode)
    }

    /// For before a file's bytes change.
    fn note_write(&self, inode: &mut Inode) {
        // The file may have had other bytes under the same count, between its backup and the restore.
        if inode.number <= self.cluster.restored_at {
            inode.rewrites = inode.rewrites.max(self.cluster.restored_at);
        }
        if !self.is_before_version_3() {
            if inode.writer != self.writer {
                (inode.writer, inode.written_earlier) = (self.writer, inode.written);
            }
            inode.written = self.cluster.last_id + 1;
        }
    }

    pub(super) fn add_extent(&mut self, volume: VolumeId, inode: InodeId, extent: &Extent) -> Result<()> {
        self.txn.put(&keys::extents(volume).with(inode).with(extent.end()), extent);
        self.add_reference(Layer::present(volume), inode, extent)
    }

    pub(super) fn remove_extent(&mut self, volume: VolumeId, inode: InodeId, extent: &Extent) -> Result<()> {
        let key = keys::extents(volume).with(inode).with(extent.end());
        // The reference of a row that a clone reads from its base belongs to the base.
        let is_own = !volume.is_clone() || self.txn.read(key.as_bytes())?.is_some();
        self.txn.delete(&key);
        if is_own { self.remove_reference(Layer::present(volume), inode, extent) } else { Ok(()) }
    }
}

pub(super) fn check_within(segment: Segment, offset: u32, length: u32) -> Result<()> {
    if length == 0 || offset.checked_add(length).is_none_or(|end| end > segment.length) {
        return Err(Failure::invalid("the extent does not lie within its segment").into());
    }
    Ok(())
}
