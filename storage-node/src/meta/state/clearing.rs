//! Takes any number of extents out of a file in one small command.
//!
//! Truncation, a hole and an overwrite remove their first few extents at once. The rest stay in their table, under a
//! *cleared range* of keys that readers skip, until `Tidy` commands have removed them. A range is one of keys and not
//! of bytes, so a new extent may cover hidden ones: it only cuts its own key out of the range.
//!
//! Hidden extents count in a file's `allocated` until they are removed or *discounted*. All are discounted at once
//! unless there are thousands and the file is sparse, since a file never counts for more than its size.

use weft_core::Failure;
use weft_core::ids::{InodeId, VolumeId};
use weft_core::proto::{Extent, Inode, Number, Untidy, VolumeRecord};

use super::inodes::{EXTENTS_REMOVED_AT_ONCE, repay};
use super::volumes::charged;
use super::{Machine, View, keys, query, subtract};
use crate::error::Result;

const PAGE_EXTENTS: usize = 16;
/// By a whole command. To read an extent costs far less than to remove it.
pub(super) const EXTENTS_MEASURED_AT_ONCE: usize = 8192;
const ROWS_TIDIED_AT_ONCE: usize = 512;
/// A file with more takes no change until some are tidied, since clearing joins all that it overlaps.
const MAX_RANGES: u64 = 1024;

/// A file that is being changed, with the volume that counts its bytes.
pub(super) struct File<'a> {
    pub volume: &'a mut VolumeRecord,
    pub inode: &'a mut Inode,
}

impl File<'_> {
    fn ids(&self) -> (VolumeId, InodeId) {
        (self.volume.id(), self.inode.id())
    }

    fn uncount(&mut self, bytes: u64) -> Result<()> {
        subtract(&mut self.inode.allocated, bytes, "a file's allocated bytes")?;
        subtract(&mut self.volume.allocated_bytes, charged(self.inode, bytes), "a volume's allocated bytes")
    }

    /// Takes up to this much off what fallocate(2) has reserved.
    pub fn unreserve(&mut self, bytes: u64) -> Result<()> {
        let bytes = bytes.min(self.inode.reserved);
        self.inode.reserved -= bytes;
        subtract(&mut self.volume.reserved_bytes, bytes, "a volume's reserved bytes")
    }

    fn discount(&mut self, untidy: &mut Untidy, bytes: u64) -> Result<()> {
        untidy.discounted_bytes += bytes;
        self.uncount(bytes)
    }

    /// For hidden extents that have been removed.
    fn forget(&mut self, untidy: &mut Untidy, removed: &[Extent]) -> Result<()> {
        let bytes = removed.iter().map(|extent| u64::from(extent.length)).sum::<u64>();
        let discounted = bytes.min(untidy.discounted_bytes);
        untidy.discounted_bytes -= discounted;
        self.uncount(bytes - discounted)
    }
}

impl Machine<'_> {
    /// For the start of an operation that changes a file's contents.
    pub(super) fn wait_if_untidy(&self, volume: VolumeId, inode: InodeId) -> Result<()> {
        if !self.changed.contains(&inode) && query::cleared_ranges(&self.txn, volume, inode)? >= MAX_RANGES {
            return Err(Failure::unavailable("the file's old contents are still being freed").into());
        }
        Ok(())
    }

    /// Makes a hole.
    pub(super) fn clear_range(&mut self, file: &mut File, start: u64, end: u64) -> Result<()> {
        let ((volume, inode), end) = (file.ids(), end.min(file.inode.size));
        file.inode.rewrites += u64::from(start < end);
        let (mut position, mut removed) = (start, 0);
        while position < end {
            if removed >= self.bound(EXTENTS_REMOVED_AT_ONCE) {
                return self.hide(file, position, end);
            }
            let extents = query::extents(&self.txn, volume, inode, position, end, PAGE_EXTENTS)?;
            extents.iter().try_for_each(|extent| self.cut(file, extent, start, end))?;
            let Some(last) = extents.get(PAGE_EXTENTS - 1) else { break };
            (position, removed) = (last.end(), removed + PAGE_EXTENTS);
        }
        Ok(())
    }

    /// Leaves only what lies outside the range.
    fn cut(&mut self, file: &mut File, extent: &Extent, start: u64, end: u64) -> Result<()> {
        self.remove_extent(file.volume.id(), file.inode.id(), extent)?;
        for kept in [extent.clip(0, start), extent.clip(end, u64::MAX)].iter().flatten() {
            self.place_extent(file, kept)?;
        }
        file.uncount(extent.end().min(end) - extent.offset.max(start))
    }

    /// No extent may reach across `start`.
    fn hide(&mut self, file: &mut File, start: u64, end: u64) -> Result<()> {
        let (volume, inode) = file.ids();
        if let Some(across) = query::extents(&self.txn, volume, inode, end - 1, end, 1)?.pop() {
            self.cut(file, &across, start, end)?;
        }
        let measurable = EXTENTS_MEASURED_AT_ONCE - self.measured_extents;
        let measured = query::extents(&self.txn, volume, inode, start, end, measurable)?;
        self.measured_extents += measured.len();
        let key = keys::untidy_files().with(volume).with(inode);
        let mut untidy = self.txn.get(&key)?.unwrap_or_default();
        file.discount(&mut untidy, measured.iter().map(|extent| u64::from(extent.length)).sum())?;

        let (mut first, mut last, mut from) = (start + 1, end, start + 1);
        while let Some(other) = query::next_cleared(&self.txn, volume, inode, from)?.filter(|it| *it.start() <= end) {
            self.txn.delete(&keys::cleared(volume).with(inode).with(*other.end()));
            subtract(&mut untidy.ranges, 1, "a file's cleared ranges")?;
            (first, last, from) = (first.min(*other.start()), last.max(*other.end()), other.end() + 1);
        }
        self.save_range(file.ids(), &mut untidy, first, last);
        self.txn.put(&key, &untidy);
        Ok(())
    }

    fn save_range(&mut self, (volume, inode): (VolumeId, InodeId), untidy: &mut Untidy, first: u64, last: u64) {
        if first <= last {
            self.txn.put(&keys::cleared(volume).with(inode).with(last), &Number { value: first });
            untidy.ranges += 1;
        }
    }

    /// Adds an extent where the file has a hole. The caller counts its bytes.
    pub(super) fn place_extent(&mut self, file: &mut File, extent: &Extent) -> Result<()> {
        let ((volume, inode), end) = (file.ids(), extent.end());
        if let Some(range) = query::cleared_around(&self.txn, volume, inode, end)? {
            let key = keys::untidy_files().with(volume).with(inode);
            let mut untidy = self.txn.require(&key)?;
            file.forget(&mut untidy, &self.remove_extents(volume, inode, end, end + 1, 1)?)?;
            self.txn.delete(&keys::cleared(volume).with(inode).with(*range.end()));
            subtract(&mut untidy.ranges, 1, "a file's cleared ranges")?;
            self.save_range((volume, inode), &mut untidy, *range.start(), end - 1);
            self.save_range((volume, inode), &mut untidy, end + 1, *range.end());
            self.txn.put(&key, &untidy);
        }
        self.add_extent(volume, inode, extent)
    }

    /// For the end of an operation. Whatever a file counts past its size must be hidden extents.
    pub(super) fn discount_past_size(&mut self, file: &mut File) -> Result<()> {
        let Some(excess @ 1..) = file.inode.allocated.checked_sub(file.inode.size) else { return Ok(()) };
        let key = keys::untidy_files().with(file.volume.id()).with(file.inode.id());
        let mut untidy = self.txn.require(&key)?;
        file.discount(&mut untidy, excess)?;
        self.txn.put(&key, &untidy);
        Ok(())
    }

    /// Removes the first extents that end from `from` up to, and without, `to`.
    pub(super) fn remove_extents(
        &mut self,
        volume: VolumeId,
        inode: InodeId,
        from: u64,
        to: u64,
        limit: usize,
    ) -> Result<Vec<Extent>> {
        let rows = self.txn.scan_between(&keys::extents(volume).with(inode), from, to, limit)?;
        rows.into_iter().map(|row| self.remove_extent(volume, inode, &row.value).map(|()| row.value)).collect()
    }

    /// Removes some of the extents that are hidden, or that a deleted file has left.
    pub(super) fn tidy_file(&mut self, volume: VolumeId, inode: InodeId) -> Result<()> {
        let key = keys::untidy_files().with(volume).with(inode);
        let Some(mut untidy) = self.txn.get(&key)? else { return Ok(()) };
        let record = query::volume_by_id(&self.txn, volume)?;
        let is_done = match (record, self.txn.get(&keys::inodes(volume).with(inode))?) {
            // A deleted volume's rows all go with it.
            (None, _) => true,
            (Some(mut record), None) => {
                let is_done = self.tidy_deleted_file(volume, inode, &mut untidy)?;
                if is_done && untidy.borrowed_bytes > 0 {
                    repay(&mut record, untidy.borrowed_bytes);
                    self.save_volume(&record);
                }
                is_done
            }
            (Some(mut volume), Some(mut inode)) => {
                self.tidy_ranges(&mut File { volume: &mut volume, inode: &mut inode }, &mut untidy)?;
                self.txn.put(&keys::inodes(volume.id()).with(inode.id()), &inode);
                self.save_volume(&volume);
                untidy.ranges == 0
            }
        };
        if is_done {
            self.txn.delete(&key);
        } else {
            self.txn.put(&key, &untidy);
        }
        Ok(())
    }

    /// Says whether nothing is left.
    fn tidy_deleted_file(&mut self, volume: VolumeId, inode: InodeId, untidy: &mut Untidy) -> Result<bool> {
        if std::mem::take(&mut untidy.ranges) > 0 {
            self.txn.delete_all(&keys::cleared(volume).with(inode))?;
        }
        let removed = self.remove_extents(volume, inode, untidy.cursor, u64::MAX, ROWS_TIDIED_AT_ONCE)?;
        untidy.cursor = removed.last().map_or(0, |last| last.end() + 1);
        Ok(removed.len() < ROWS_TIDIED_AT_ONCE)
    }

    /// Each range is its own cursor: it shrinks from the front.
    fn tidy_ranges(&mut self, file: &mut File, untidy: &mut Untidy) -> Result<()> {
        let ((volume, inode), mut budget, mut from) = (file.ids(), ROWS_TIDIED_AT_ONCE, 0);
        while budget > 0
            && let Some(range) = query::next_cleared(&self.txn, volume, inode, from)?
        {
            from = range.end() + 1;
            let removed = self.remove_extents(volume, inode, *range.start(), from, budget)?;
            file.forget(untidy, &removed)?;
            self.txn.delete(&keys::cleared(volume).with(inode).with(*range.end()));
            subtract(&mut untidy.ranges, 1, "a file's cleared ranges")?;
            if let Some(last) = removed.get(budget - 1) {
                self.save_range((volume, inode), untidy, last.end() + 1, *range.end());
            }
            budget -= removed.len().max(1);
        }
        super::invariant(untidy.ranges > 0 || untidy.discounted_bytes == 0, || {
            format!("inode {inode} discounts bytes that it does not have")
        })?;
        super::invariant(budget == 0 || untidy.ranges == 0, || format!("inode {inode} lacks a cleared range"))
    }
}
