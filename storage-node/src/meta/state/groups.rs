//! Stripe groups and their segments, from reservation to the order to free them.

use std::collections::BTreeSet;

use weft_core::limits::MAX_GROUP_SEGMENTS;
use weft_core::proto::command::{Reserve, SweptList};
use weft_core::proto::{Empty, GroupRecord, Number, Reply, Segment, SegmentRecord, Slot, SweepRecord};
use weft_core::stripe::Stripe;
use weft_core::{Code, Failure, bitmap};

use super::{Machine, View, keys, query};
use crate::error::Result;

/// A group that has taken this much gets no new reservations.
const GROUP_BYTES: u64 = 256 << 20;

/// Whether a group may still hand out segment indexes.
pub fn takes_reservations(group: &GroupRecord) -> bool {
    !group.sealed && group.reserved < MAX_GROUP_SEGMENTS && group.committed_bytes < GROUP_BYTES
}

impl Machine<'_> {
    pub(super) fn save_group(&mut self, group: &GroupRecord) {
        self.txn.put(&keys::groups().with(group.id), group);
    }

    pub(super) fn reserve(&mut self, reserve: &Reserve) -> Result<Reply> {
        let mut group = match reserve.group {
            0 => self.open_group(reserve)?,
            id => self.txn.get(&keys::groups().with(id))?.filter(takes_reservations).ok_or(Code::Sealed)?,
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
        let id = self.next_id();
        self.txn.put(&keys::open_groups().with(id), &Empty {});
        Ok(GroupRecord {
            id,
            volume: reserve.volume,
            pool: reserve.pool.clone(),
            geometry: reserve.geometry,
            slots: reserve.servers.iter().map(|&server| self.open_slot(id, server)).collect::<Result<_>>()?,
            ..GroupRecord::default()
        })
    }

    pub(super) fn open_slot(&mut self, group: u64, server: u64) -> Result<Slot> {
        if !self.takes_data(server)? {
            return Err(Failure::unavailable("a chosen server has left service").into());
        }
        let slot = Slot { id: self.next_id(), server, moved_ms: 0 };
        self.txn.put(&keys::server_slots().with(server).with(slot.id), &Number { value: group });
        Ok(slot)
    }

    pub(super) fn takes_data(&self, server: u64) -> Result<bool> {
        Ok(self.txn.get(&keys::servers().with(server))?.is_some_and(|server| server.takes_data()))
    }

    /// Takes a slot out of use, and orders its server to remove it.
    pub(super) fn close_slot(&mut self, group: u64, slot: Slot) {
        self.txn.delete(&keys::server_slots().with(slot.server).with(slot.id));
        self.order_sweep(group, slot);
    }

    /// Records a segment whose shards are all synced.
    pub(super) fn commit_segment(&mut self, volume: u64, segment: Segment) -> Result<()> {
        let group = self.txn.get(&keys::groups().with(segment.group))?;
        let mut group =
            group.filter(|group| !group.sealed && !bitmap::contains(&group.dead, segment.index)).ok_or(Code::Sealed)?;
        if group.volume != volume || segment.index >= group.reserved {
            return Err(Failure::invalid("the segment was not reserved for this volume").into());
        }
        Stripe::new(Some(segment), group.geometry)?;
        // A shard on a disk that is known to be gone would be redundancy in name only.
        for slot in &group.slots {
            if !self.takes_data(slot.server)? {
                return Err(Code::Sealed.into());
            }
        }
        let key = keys::segments(volume).with(segment.group).with(segment.index);
        match self.txn.get(&key)? {
            Some(known) if known.segment == Some(segment) => return Ok(()),
            Some(_) => return Err(Failure::invalid("the segment was committed with another length").into()),
            // Reservations overlap, so a group can pass its size. This bounds by how much.
            None if group.committed_bytes >= 2 * GROUP_BYTES => return Err(Code::Sealed.into()),
            None => self.txn.put(&key, &SegmentRecord { segment: Some(segment), ..SegmentRecord::default() }),
        }
        group.live_segments += 1;
        group.committed_bytes += u64::from(segment.length);
        group.stored_bytes += u64::from(segment.length);
        group.slot_bytes += u64::from(segment.shard_length);
        group.touched_ms = self.now_ms();
        self.save_group(&group);
        Ok(())
    }

    /// Declares dead the segments that this command left without a reference.
    pub(super) fn bury_released(&mut self) -> Result<()> {
        for (volume, group, index) in std::mem::take(&mut self.released) {
            let key = keys::segments(volume).with(group).with(index);
            let record = self.txn.require(&key)?;
            if record.references > 0 {
                continue;
            }
            self.txn.delete(&key);
            self.txn.delete(&keys::damage().with(group).with(index));
            let (mut group, segment) =
                (self.txn.require(&keys::groups().with(group))?, record.segment.unwrap_or_default());
            bitmap::insert_all(&mut group.dead, [index]);
            group.live_segments -= 1;
            group.stored_bytes -= u64::from(segment.length);
            group.slot_bytes -= u64::from(segment.shard_length);
            self.sweep_or_drop(&group);
        }
        Ok(())
    }

    /// Ends commits to a group, which makes every uncommitted segment dead. `None` if nothing is left of it.
    pub(super) fn seal(&mut self, id: u64) -> Result<Option<GroupRecord>> {
        let Some(mut group) = self.txn.get(&keys::groups().with(id))? else { return Ok(None) };
        if !group.sealed {
            let live: BTreeSet<_> = query::segments(&self.txn, &group)?.iter().map(|segment| segment.index).collect();
            bitmap::insert_all(&mut group.dead, (0..group.reserved).filter(|index| !live.contains(index)));
            group.sealed = true;
            self.txn.delete(&keys::open_groups().with(id));
            self.sweep_or_drop(&group);
        }
        Ok((group.live_segments > 0).then_some(group))
    }

    fn sweep_or_drop(&mut self, group: &GroupRecord) {
        self.save_group(group);
        if !group.sealed || group.live_segments > 0 {
            return group.slots.iter().for_each(|slot| self.order_sweep(group.id, *slot));
        }
        self.txn.delete(&keys::groups().with(group.id));
        let target = group.moving.and_then(|moving| moving.target);
        group.slots.iter().chain(&target).for_each(|slot| self.close_slot(group.id, *slot));
    }

    pub(super) fn order_sweep(&mut self, group: u64, slot: Slot) {
        let round = self.next_id();
        self.txn.put(&keys::sweeps().with(slot.server).with(slot.id), &SweepRecord { group, round });
    }

    pub(super) fn forget_sweeps(&mut self, swept: &SweptList) -> Result<()> {
        for done in &swept.slots {
            let key = keys::sweeps().with(done.server).with(done.slot);
            if self.txn.get(&key)?.is_some_and(|order| order.round == done.round) {
                self.txn.delete(&key);
            }
        }
        Ok(())
    }
}
