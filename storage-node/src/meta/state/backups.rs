//! Keeps the data that a backup of the metadata names, after the last file has let go of it.
//!
//! Such a segment is *retained*: it keeps its record and its shards, so that rebuilds, moves and scrubs look after it
//! as after any other. The leader knows which backups are still kept, and frees it once all are newer than its death.
//! A segment that was committed after the last backup is named by none, and is freed as soon as it dies.
//!
//! Time is the cluster's `last_id` here, so no clock is involved.

use weft_core::Failure;
use weft_core::ids::GroupId;
use weft_core::proto::command::{BeginBackup, Free};
use weft_core::proto::{Empty, Export, GroupRecord, Reply, SegmentRecord};

use super::{Machine, View, keys, subtract};
use crate::error::Result;

const EXPORTS_KEPT: usize = 2;

impl Machine<'_> {
    /// The leader takes its view of the state after this, and before `end_backup`.
    pub(super) fn begin_backup(&mut self, begin: &BeginBackup) -> Reply {
        let position = self.next_id();
        self.cluster.backup_begun = position;
        if begin.exported {
            self.cluster.exports.insert(0, Export { position, time_ms: self.now_ms() });
            self.cluster.exports.truncate(EXPORTS_KEPT);
        }
        Reply { number: position, ..Reply::default() }
    }

    pub(super) fn end_backup(&mut self, position: u64) -> Result<()> {
        if self.cluster.backup_begun != position {
            return Err(Failure::unavailable("another leader has begun a backup meanwhile").into());
        }
        self.cluster.backup_begun = 0;
        self.cluster.backed_up_below = self.next_id();
        Ok(())
    }

    /// Retains a segment that has lost its last reference, if a backup may name it. Says whether it did.
    pub(super) fn retain(&mut self, group: &mut GroupRecord, record: SegmentRecord) -> Result<bool> {
        let (segment, volume) = (record.segment.unwrap_or_default(), group.volume());
        if (self.cluster.backup_begun == 0 && record.born >= self.cluster.backed_up_below)
            || self.txn.get(&keys::damage().with(group.id()).with(segment.index))?.is_some_and(|it| it.beyond_repair)
        {
            return Ok(false);
        }
        let died = self.next_id();
        self.txn.put(&keys::segments(volume).with(group.id()).with(segment.index), &SegmentRecord { died, ..record });
        self.txn.put(&keys::retained().with(volume).with(died).with(group.id()).with(segment.index), &Empty {});
        group.retained_segments += 1;
        group.retained_bytes += u64::from(segment.length);
        self.save_group(group);
        Ok(true)
    }

    pub(super) fn free(&mut self, free: &Free) -> Result<()> {
        free.segments.iter().try_for_each(|segment| self.free_if_retained(GroupId(segment.group), segment.index))
    }

    pub(super) fn free_if_retained(&mut self, group: GroupId, index: u32) -> Result<()> {
        let Some(mut group) = self.txn.get(&keys::groups().with(group))? else { return Ok(()) };
        let record = self.txn.get(&keys::segments(group.volume()).with(group.id()).with(index))?;
        let Some(SegmentRecord { segment: Some(segment), died: died @ 1.., .. }) = record else { return Ok(()) };
        self.txn.delete(&keys::retained().with(group.volume()).with(died).with(group.id()).with(index));
        subtract(&mut group.retained_segments, 1, "a group's retained segments")?;
        subtract(&mut group.retained_bytes, segment.length.into(), "a group's retained bytes")?;
        self.bury(group, segment)
    }
}
