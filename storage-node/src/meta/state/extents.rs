//! File contents: extents, and the references from segments back to them.

use weft_core::limits::{MAX_FILE_BYTES, MAX_INLINE_BYTES};
use weft_core::proto::command::{Defragmented, Room};
use weft_core::proto::extent::Source;
use weft_core::proto::{Allocate, Concatenate, Empty, Extent, Inode, Number, Segment, VolumeRecord, Write};
use weft_core::{Code, Failure};

use super::volumes::check_quota;
use super::{Machine, View, keys, query};
use crate::error::Result;

const INLINE_BUDGET_BYTES: u64 = 64 << 20;
const PAGE_EXTENTS: usize = 16;
/// A few bytes of a command can double a file, so without this one command could exhaust every member. It allows
/// 256 GiB in whole segments.
const MAX_COPIED_EXTENTS: usize = 65_536;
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
    pub(super) fn write(&mut self, volume: &mut VolumeRecord, number: u64, write: &Write) -> Result<Inode> {
        let mut inode = self.file_to_change(volume, number)?;
        let mut extent = write.extent.clone().unwrap_or_default();
        self.need_room()?;
        self.admit(volume.id, &extent)?;
        if write.append {
            extent.offset = inode.size;
        }
        let end = checked_end(extent.offset, extent.length.into())?;
        if extent.offset < inode.size {
            self.clear_range(volume, &mut inode, extent.offset, end)?;
        }
        self.add_extent(volume.id, number, &extent)?;
        if extent.length < SMALL_WRITE_BYTES {
            inode.small_writes = inode.small_writes.saturating_add(1);
            if inode.small_writes >= SMALL_WRITES_TOLERATED {
                self.txn.put(&keys::fragmented(volume.id).with(number), &Number { value: self.now_ms() });
            }
        }
        self.grow(volume, &mut inode, extent.length.into(), end);
        Ok(inode)
    }

    pub(super) fn concatenate(
        &mut self,
        volume: &mut VolumeRecord,
        number: u64,
        source: u64,
        join: &Concatenate,
    ) -> Result<Inode> {
        let mut inode = self.file_to_change(volume, number)?;
        let source = query::regular_file(&self.txn, volume.id, source)?;
        self.need_room()?;
        let to = join.source_end.unwrap_or(u64::MAX).min(source.size);
        let (from, start) = (join.source_start.min(to), join.offset.unwrap_or(inode.size));
        let end = checked_end(start, to - from)?;
        let mut extents: Vec<Extent> = Vec::new();
        loop {
            let page = query::extents(
                &self.txn,
                volume.id,
                source.number,
                extents.last().map_or(from, Extent::end),
                to,
                PAGE_EXTENTS,
            )?;
            let is_last = page.len() < PAGE_EXTENTS;
            self.copied_extents += page.len();
            extents.extend(page);
            if self.copied_extents > MAX_COPIED_EXTENTS {
                return Err(Failure::new(
                    Code::TooLarge,
                    format!("one change can copy at most {MAX_COPIED_EXTENTS} extents"),
                )
                .into());
            }
            if is_last {
                break;
            }
        }
        self.clear_range(volume, &mut inode, start, end)?;
        let mut allocated = 0;
        for extent in extents.iter().filter_map(|extent| extent.clip(from, to)) {
            allocated += u64::from(extent.length);
            self.add_extent(volume.id, number, &Extent { offset: start + (extent.offset - from), ..extent })?;
            if self.cluster.inline_bytes > INLINE_BUDGET_BYTES + INLINE_COPY_ALLOWANCE_BYTES {
                return Err(Failure::new(Code::NoSpace, "too much inline data waits to be packed").into());
            }
        }
        self.grow(volume, &mut inode, allocated, if from == to { 0 } else { end });
        Ok(inode)
    }

    pub(super) fn allocate(&mut self, volume: &mut VolumeRecord, number: u64, allocate: &Allocate) -> Result<Inode> {
        let mut inode = self.file_to_change(volume, number)?;
        let end = checked_end(allocate.offset, allocate.length)?;
        match allocate.punch_hole {
            true => self.clear_range(volume, &mut inode, allocate.offset, end)?,
            false => check_quota(volume, allocate.length.saturating_sub(inode.allocated))?,
        }
        self.grow(volume, &mut inode, 0, if allocate.keep_size { 0 } else { end });
        Ok(inode)
    }

    pub(super) fn forget_fragmentation(&mut self, file: &Defragmented) -> Result<()> {
        let (mark, key) = (keys::fragmented(file.volume).with(file.inode), keys::inodes(file.volume).with(file.inode));
        if self.txn.get(&mark)?.is_some_and(|marked| marked.value == file.marked_ms) {
            self.txn.delete(&mark);
            self.txn.put(&key, &Inode { small_writes: 0, ..self.txn.require(&key)? });
        }
        Ok(())
    }

    pub(super) fn truncate(&mut self, volume: &mut VolumeRecord, inode: &mut Inode, size: u64) -> Result<()> {
        query::check_regular(inode)?;
        self.part_from_lost_history(inode);
        if checked_end(size, 0)? < inode.size {
            self.clear_range(volume, inode, size, u64::MAX)?;
        }
        inode.size = size;
        inode.modified = self.now();
        Ok(())
    }

    /// Checks an extent from a client, and commits its segment.
    fn admit(&mut self, volume: u64, extent: &Extent) -> Result<()> {
        match (&extent.source, extent.stored()) {
            (Some(Source::Inline(data)), _) if data.len() == extent.length as usize && !data.is_empty() => {
                let over_budget = self.cluster.inline_bytes + data.len() as u64 > INLINE_BUDGET_BYTES;
                if extent.length > MAX_INLINE_BYTES || over_budget || self.room != Room::Plenty {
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

    fn grow(&mut self, volume: &mut VolumeRecord, inode: &mut Inode, allocated: u64, end: u64) {
        inode.allocated += allocated;
        volume.allocated_bytes += allocated;
        inode.size = inode.size.max(end);
        inode.modified = self.now();
        self.save(volume, inode);
    }

    fn file_to_change(&self, volume: &VolumeRecord, number: u64) -> Result<Inode> {
        let mut inode = query::regular_file(&self.txn, volume.id, number)?;
        self.part_from_lost_history(&mut inode);
        Ok(inode)
    }

    /// The file may have had other bytes under the same count, between its backup and the restore.
    fn part_from_lost_history(&self, inode: &mut Inode) {
        if inode.number <= self.cluster.restored_at {
            inode.rewrites = inode.rewrites.max(self.cluster.restored_at);
        }
    }

    /// Makes a hole.
    fn clear_range(&mut self, volume: &mut VolumeRecord, inode: &mut Inode, start: u64, end: u64) -> Result<()> {
        inode.rewrites += u64::from(start < end.min(inode.size));
        let mut position = start;
        while position < end {
            let extents = query::extents(&self.txn, volume.id, inode.number, position, end, PAGE_EXTENTS)?;
            for extent in &extents {
                self.remove_extent(volume.id, inode.number, extent)?;
                for kept in [extent.clip(0, start), extent.clip(end, u64::MAX)].iter().flatten() {
                    self.add_extent(volume.id, inode.number, kept)?;
                }
                position = extent.end();
                let freed = position.min(end) - extent.offset.max(start);
                inode.allocated -= freed;
                volume.allocated_bytes -= freed;
            }
            if extents.len() < PAGE_EXTENTS {
                break;
            }
        }
        Ok(())
    }

    pub(super) fn add_extent(&mut self, volume: u64, inode: u64, extent: &Extent) -> Result<()> {
        self.txn.put(&keys::extents(volume).with(inode).with(extent.end()), extent);
        let Some((segment, _)) = extent.stored() else {
            self.cluster.inline_bytes += u64::from(extent.length);
            self.txn.put(&keys::inline_extents(volume).with(inode).with(extent.end()), &Empty {});
            return Ok(());
        };
        let reference = keys::references(volume).with(segment.group).with(segment.index).with(inode).with(extent.end());
        self.txn.put(&reference, &Empty {});
        self.count_reference(volume, segment, extent.length.into())
    }

    pub(super) fn remove_extent(&mut self, volume: u64, inode: u64, extent: &Extent) -> Result<()> {
        self.txn.delete(&keys::extents(volume).with(inode).with(extent.end()));
        let Some((segment, _)) = extent.stored() else {
            self.cluster.inline_bytes -= u64::from(extent.length);
            self.txn.delete(&keys::inline_extents(volume).with(inode).with(extent.end()));
            return Ok(());
        };
        self.txn
            .delete(&keys::references(volume).with(segment.group).with(segment.index).with(inode).with(extent.end()));
        self.released.insert((volume, segment.group, segment.index));
        self.count_reference(volume, segment, -i64::from(extent.length))
    }

    /// Counts one reference of `bytes` more, or one fewer if negative.
    fn count_reference(&mut self, volume: u64, segment: Segment, bytes: i64) -> Result<()> {
        let key = keys::segments(volume).with(segment.group).with(segment.index);
        let mut record = self.txn.require(&key)?;
        record.references = record.references.saturating_add_signed(bytes.signum());
        record.live_bytes = record.live_bytes.saturating_add_signed(bytes);
        self.txn.put(&key, &record);
        let mut group = self.txn.require(&keys::groups().with(segment.group))?;
        group.live_bytes = group.live_bytes.saturating_add_signed(bytes);
        self.save_group(&group);
        Ok(())
    }
}

pub(super) fn check_within(segment: Segment, offset: u32, length: u32) -> Result<()> {
    if length == 0 || offset.checked_add(length).is_none_or(|end| end > segment.length) {
        return Err(Failure::invalid("the extent does not lie within its segment").into());
    }
    Ok(())
}
