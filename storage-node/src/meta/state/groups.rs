//! Stripe groups and their segments, from reservation to the order to free them.
//!
//! A group is a set of slots, one on each of its servers, and hands out the indexes of segments. A segment lives from
//! its commit until its last reference goes, unless a backup retains it. Sealing ends commits, so whatever was written
//! and never committed is then known to be dead. Servers free only what a sweep order tells them to, and an order stays
//! in the state until they report it done.

use std::collections::BTreeSet;

use weft_core::ids::{GroupId, ServerId, SlotId, VolumeId};
use weft_core::limits::MAX_GROUP_SEGMENTS;
use weft_core::proto::command::{Reserve, SweptList};
use weft_core::proto::{Empty, GroupRecord, Number, Reply, Segment, SegmentRecord, Slot, SweepRecord};
use weft_core::stripe::Stripe;
use weft_core::{Code, Failure, bitmap};

use super::{Machine, View, invariant, keys, query, subtract};
use crate::error::Result;

/// A group that has taken this much gets no new reservations.
const GROUP_BYTES: u64 = 256 << 20;
/// One that has taken this much gets no new commits.
pub const MAX_GROUP_BYTES: u64 = 2 * GROUP_BYTES;

/// Whether a group may still hand out segment indexes.
pub fn takes_reservations(group: &GroupRecord) -> bool {
    !group.sealed && group.reserved < MAX_GROUP_SEGMENTS && group.committed_bytes < GROUP_BYTES
}

impl Machine<'_> {
    /// A group that another record names.
    pub(super) fn group(&self, id: GroupId) -> Result<GroupRecord> {
        self.txn.require(&keys::groups().with(id))
    }

    pub(super) fn save_group(&mut self, group: &GroupRecord) {
        self.txn.put(&keys::groups().with(group.id()), group);
    }

    pub(super) fn reserve(&mut self, reserve: &Reserve) -> Result<Reply> {
        let mut group = match reserve.group {
            0 => self.open_group(reserve)?,
            id => self.txn.get(&keys::groups().with(GroupId(id)))?.filter(takes_reservations).ok_or(Code::Sealed)?,
        };
        let first = group.reserved;
        group.reserved = first.saturating_add(reserve.count.max(1)).min(MAX_GROUP_SEGMENTS);
        group.touched_ms = self.now_ms();
        self.save_group(&group);
        Ok(Reply { group: Some(group), number: first.into(), ..Reply::default() })
    }

    fn open_group(&mut self, reserve: &Reserve) -> Result<GroupRecord> {
        let width = reserve.geometry.unwrap_or_default().check()?.width() as usize;
        if reserve.servers.len() != width || BTreeSet::from_iter(&reserve.servers).len() != width {
            return Err(Failure::invalid("a group needs a different server for each shard").into());
        }
        let id = GroupId(self.next_id());
        self.txn.put(&keys::open_groups().with(id), &Empty {});
        Ok(GroupRecord {
            id: id.0,
            volume: reserve.volume,
            pool: reserve.pool.clone(),
            geometry: reserve.geometry,
            slots: reserve.servers.iter().map(|&server| self.open_slot(id, ServerId(server))).collect::<Result<_>>()?,
            ..GroupRecord::default()
        })
    }

    pub(super) fn open_slot(&mut self, group: GroupId, server: ServerId) -> Result<Slot> {
        if !self.takes_data(server)? {
            return Err(Failure::unavailable("a chosen server has left service").into());
        }
        let slot = Slot { id: self.next_id(), server: server.0, moved_ms: 0 };
        self.txn.put(&keys::server_slots().with(server).with(slot.id()), &Number { value: group.0 });
        Ok(slot)
    }

    pub(super) fn takes_data(&self, server: ServerId) -> Result<bool> {
        Ok(self.txn.get(&keys::servers().with(server))?.is_some_and(|server| server.takes_data()))
    }

    /// Takes a slot out of use, and orders its server to remove it.
    pub(super) fn close_slot(&mut self, group: GroupId, slot: Slot) {
        self.txn.delete(&keys::server_slots().with(slot.server()).with(slot.id()));
        self.order_sweep(group, slot);
    }

    /// Records a segment whose shards are all synced.
    pub(super) fn commit_segment(&mut self, volume: VolumeId, segment: Segment) -> Result<()> {
        let group = self.txn.get(&keys::groups().with(segment.group()))?;
        let mut group =
            group.filter(|group| !group.sealed && !bitmap::contains(&group.dead, segment.index)).ok_or(Code::Sealed)?;
        if group.volume() != volume || segment.index >= group.reserved {
            return Err(Failure::invalid("the segment was not reserved for this volume").into());
        }
        Stripe::new(Some(segment), group.geometry)?;
        // A shard on a disk that is known to be gone would be redundancy in name only.
        for slot in &group.slots {
            if !self.takes_data(slot.server())? {
                return Err(Code::Sealed.into());
            }
        }
        let key = keys::segments(volume).with(segment.group()).with(segment.index);
        let born = if self.is_before_version_3() { 0 } else { self.cluster.last_id };
        match self.txn.get(&key)? {
            Some(retained) if retained.died > 0 => return Err(Code::Sealed.into()),
            Some(known) if known.segment == Some(segment) => return Ok(()),
            Some(_) => return Err(Failure::invalid("the segment was committed with another length").into()),
            // Reservations overlap, so a group can pass its size. This bounds by how much.
            None if group.committed_bytes >= MAX_GROUP_BYTES => return Err(Code::Sealed.into()),
            None => self.txn.put(&key, &SegmentRecord { segment: Some(segment), born, ..SegmentRecord::default() }),
        }
        group.live_segments += 1;
        group.committed_bytes += u64::from(segment.length);
        group.stored_bytes += u64::from(segment.length);
        group.slot_bytes += u64::from(segment.shard_length);
        group.touched_ms = self.now_ms();
        self.save_group(&group);
        Ok(())
    }

    /// Ends the life of the segments that this command left without a reference.
    pub(super) fn bury_released(&mut self) -> Result<()> {
        for (volume, group, index) in std::mem::take(&mut self.released) {
            let record = self.txn.require(&keys::segments(volume).with(group).with(index))?;
            if record.references > 0 {
                continue;
            }
            invariant(record.live_bytes == 0, || format!("segment {group}/{index} has live bytes and no reference"))?;
            let mut group = self.group(group)?;
            if !self.retain(&mut group, record)? {
                self.bury(group, record.segment.unwrap_or_default())?;
            }
        }
        Ok(())
    }

    /// Forgets a segment, and has its shards freed.
    pub(super) fn bury(&mut self, mut group: GroupRecord, segment: Segment) -> Result<()> {
        self.txn.delete(&keys::segments(group.volume()).with(group.id()).with(segment.index));
        self.txn.delete(&keys::damage().with(group.id()).with(segment.index));
        bitmap::insert_all(&mut group.dead, [segment.index]);
        subtract(&mut group.live_segments, 1, "a group's segments")?;
        subtract(&mut group.stored_bytes, segment.length.into(), "a group's stored bytes")?;
        subtract(&mut group.slot_bytes, segment.shard_length.into(), "the bytes of a group's slots")?;
        self.sweep_or_drop(&group)
    }

    /// Ends commits to a group, which makes every uncommitted segment dead. `None` if nothing is left of it.
    pub(super) fn seal(&mut self, id: GroupId) -> Result<Option<GroupRecord>> {
        let Some(mut group) = self.txn.get(&keys::groups().with(id))? else { return Ok(None) };
        if !group.sealed {
            let live: BTreeSet<_> = query::segments(&self.txn, &group)?.iter().map(|segment| segment.index).collect();
            invariant(live.len() == group.live_segments as usize, || format!("group {id} lacks a segment's record"))?;
            bitmap::insert_all(&mut group.dead, (0..group.reserved).filter(|index| !live.contains(index)));
            group.sealed = true;
            self.txn.delete(&keys::open_groups().with(id));
            self.sweep_or_drop(&group)?;
        }
        Ok((group.live_segments > 0).then_some(group))
    }

    fn sweep_or_drop(&mut self, group: &GroupRecord) -> Result<()> {
        if !group.sealed || group.live_segments > 0 {
            self.save_group(group);
            group.slots.iter().for_each(|slot| self.order_sweep(group.id(), *slot));
            return Ok(());
        }
        // Removing the slots cannot be undone, so the count alone is not trusted.
        let is_empty = (group.live_bytes, group.stored_bytes, group.retained_segments) == (0, 0, 0);
        invariant(is_empty, || format!("group {} has bytes and no segments", group.id))?;
        self.txn.delete(&keys::groups().with(group.id()));
        let target = group.moving.and_then(|moving| moving.target);
        group.slots.iter().chain(&target).for_each(|slot| self.close_slot(group.id(), *slot));
        Ok(())
    }

    pub(super) fn order_sweep(&mut self, group: GroupId, slot: Slot) {
        let round = self.next_id();
        self.txn.put(&keys::sweeps().with(slot.server()).with(slot.id()), &SweepRecord { group: group.0, round });
    }

    pub(super) fn forget_sweeps(&mut self, swept: &SweptList) -> Result<()> {
        for done in &swept.slots {
            let key = keys::sweeps().with(ServerId(done.server)).with(SlotId(done.slot));
            if self.txn.get(&key)?.is_some_and(|order| order.round == done.round) {
                self.txn.delete(&key);
            }
        }
        Ok(())
    }
}
