//! Moving a slot to another server, for a repair or for balance, and the record of shards that are known to be bad.
//!
//! A move seals the group, so that its segments no longer change, and opens a new slot. The old slot is freed only by the
//! command that puts the new one in its place, after that is whole and synced. A move that is cut short has changed nothing
//! that a reader uses.

use weft_core::Failure;
use weft_core::ids::{GroupId, ServerId};
use weft_core::limits::MAX_PLANNED_MOVES;
use weft_core::proto::action::Moves;
use weft_core::proto::command::{BeginMove, CancelMove, EndMove, RecordShards};
use weft_core::proto::{DamageRecord, DataServer, GroupRecord, PlannedMove, Reply, Slot, SlotMove, rebalance};

use super::events::{normal, warning};
use super::{Machine, View, keys, query};
use crate::error::Result;

impl Machine<'_> {
    /// Seals the group and opens a slot to be filled. The reply has no group if sealing left nothing of it.
    pub(super) fn begin_move(&mut self, begin: &BeginMove) -> Result<Reply> {
        let Some(mut group) = self.seal(GroupId(begin.group))? else { return Ok(Reply::default()) };
        let position = begin.position as usize;
        let mut others = group.slots.iter().enumerate().filter(|(nth, _)| *nth != position);
        if position >= group.slots.len() || others.any(|(_, slot)| slot.server == begin.server) {
            return Err(Failure::conflict("the target already has a slot of this group").into());
        }
        if let Some(abandoned) = group.moving.and_then(|moving| moving.target) {
            self.close_slot(group.id(), abandoned);
        }
        group.moving = Some(SlotMove {
            position: begin.position,
            target: Some(self.open_slot(group.id(), ServerId(begin.server))?),
        });
        self.save_group(&group);
        Ok(Reply { group: Some(group), ..Reply::default() })
    }

    /// The old slot is freed only here, after the new one is whole and synced.
    pub(super) fn end_move(&mut self, end: &EndMove) -> Result<()> {
        let Some(mut group) = self.txn.get(&keys::groups().with(GroupId(end.group)))? else { return Ok(()) };
        let Some((position, target)) = group
            .moving
            .take()
            .and_then(|moving| Some((moving.position, moving.target?)))
            .filter(|(_, target)| target.id == end.slot)
        else {
            return Err(Failure::conflict("the move was abandoned").into());
        };
        if !end.commit {
            self.close_slot(group.id(), target);
            self.save_group(&group);
            return Ok(());
        }
        let old = std::mem::replace(&mut group.slots[position as usize], target);
        let source = self.server(old.server())?;
        // A slot is renewed on its own server only when that has removed it.
        let is_gone = old.server == target.server;
        if !self.takes_data(target.server())? || !(end.lost.is_empty() || source.displaced || is_gone) {
            return Err(Failure::conflict("the new slot is no replacement for the old one").into());
        }
        self.note_move(&mut group, position as usize, old)?;
        self.save_group(&group);
        self.order_sweep(group.id(), target);
        for damaged in self.txn.all(&keys::damage().with(group.id()))? {
            self.mark_shard(&group, damaged.number(0) as u32, position, None)?;
        }
        if end.lost.is_empty() || is_gone {
            self.close_slot(group.id(), old);
        } else {
            // Should the old disk ever turn up, it has the only copy of something.
            self.txn.delete(&keys::server_slots().with(old.server()).with(old.id()));
            self.txn.delete(&keys::sweeps().with(old.server()).with(old.id()));
            self.save_server(&DataServer { keep_disk: true, ..source });
        }
        let lost =
            RecordShards { group: group.id, slot: target.id, beyond_repair: end.lost.clone(), ..Default::default() };
        self.record_shards(&lost)
    }

    pub(super) fn abandon_moves_from(&mut self, server: ServerId) -> Result<()> {
        for slot in self.txn.all(&keys::server_slots().with(server))? {
            let group = self.group(GroupId(slot.value.value))?;
            let own = group.moving.filter(|moving| group.slots[moving.position as usize].server() == server);
            if let Some(target) = own.and_then(|moving| moving.target) {
                self.end_move(&EndMove { group: group.id, slot: target.id, ..EndMove::default() })?;
            }
        }
        Ok(())
    }

    pub(super) fn record_shards(&mut self, shards: &RecordShards) -> Result<()> {
        let Some(group) = self.txn.get(&keys::groups().with(GroupId(shards.group)))? else { return Ok(()) };
        let Some(position) = group.slots.iter().position(|slot| slot.id == shards.slot) else { return Ok(()) };
        let server = self.server(group.slots[position].server())?;
        // What only backups name is not worth a warning, or holding up a rebuild.
        shards.beyond_repair.iter().try_for_each(|&index| self.free_if_retained(group.id(), index))?;
        let mut mark = |indexes: &[u32], verdict| {
            let marked = indexes.iter().map(|&index| self.mark_shard(&group, index, position as u32, verdict));
            marked.map(|changed| changed.map(usize::from)).sum::<Result<usize>>()
        };
        mark(&shards.intact, None)?;
        mark(&shards.mended, None)?;
        let (bad, lost) = (mark(&shards.bad, Some(false))?, mark(&shards.beyond_repair, Some(true))?);
        let place = format!("of group {} on {}", group.id, server.name);
        if bad > 0 {
            self.log_about(&server, warning("Corruption", format!("found {bad} bad or missing shards {place}")));
        }
        if lost > 0 {
            let message = format!("{lost} shards {place} are past repair; weft fsck names the files");
            self.log_about(&server, warning("DataLost", message));
        }
        if !shards.mended.is_empty() {
            self.log_about(&server, normal("Repaired", format!("mended {} shards {place}", shards.mended.len())));
        }
        Ok(())
    }

    /// Marks a shard as good (`None`) or as bad, and then whether beyond repair. Says whether that is news.
    pub(super) fn mark_shard(
        &mut self,
        group: &GroupRecord,
        index: u32,
        position: u32,
        beyond_repair: Option<bool>,
    ) -> Result<bool> {
        if self.txn.get(&keys::segments(group.volume()).with(group.id()).with(index))?.is_none() {
            return Ok(false);
        }
        let key = keys::damage().with(group.id()).with(index);
        let before = self.txn.get(&key)?.unwrap_or_default();
        let after = match beyond_repair {
            Some(beyond) => DamageRecord {
                positions: before.positions | 1 << position,
                beyond_repair: before.beyond_repair || beyond,
            },
            None if before.positions & 1 << position == 0 => before,
            // One more good shard may be what the others were waiting for.
            None => DamageRecord { positions: before.positions & !(1 << position), beyond_repair: false },
        };
        match after.positions {
            0 => self.txn.delete(&key),
            _ => self.txn.put(&key, &after),
        }
        Ok(after != before)
    }

    /// Moves of slots that have gone since the plan was made are left out.
    pub(super) fn plan_moves(&mut self, Moves { pool, moves }: &Moves) -> Result<()> {
        let config = query::pool(&self.txn, pool)?.config.unwrap_or_default();
        if moves.len() > MAX_PLANNED_MOVES {
            return Err(Failure::invalid(format!("at most {MAX_PLANNED_MOVES} moves can be asked for at once")).into());
        }
        if config.paused || config.rebalance.unwrap_or_default().mode() == rebalance::Mode::Off {
            return Err(Failure::conflict(format!("pool {pool} is paused, or its rebalance.mode is Off")).into());
        }
        if self.txn.first(&keys::planned_moves(pool))?.is_some() {
            return Err(Failure::conflict(format!("pool {pool} has earlier moves to finish")).into());
        }
        for planned in moves {
            let group = self.txn.get(&keys::groups().with(GroupId(planned.group)))?;
            if group.is_some_and(|group| group.pool == *pool && group.slots.iter().any(|it| it.id == planned.slot)) {
                self.txn.put(&keys::planned_moves(pool).with(GroupId(planned.group)), planned);
            }
        }
        Ok(())
    }

    /// For a slot that has just taken the place of `old`. If that was planned, it starts the slot's cooldown.
    pub(super) fn note_move(&mut self, group: &mut GroupRecord, position: usize, old: Slot) -> Result<()> {
        let key = keys::planned_moves(&group.pool).with(group.id());
        let is_this = |planned: &PlannedMove| (planned.slot, planned.target) == (old.id, group.slots[position].server);
        let Some(planned) = self.txn.get(&key)?.filter(is_this) else { return Ok(()) };
        self.txn.delete(&key);
        group.slots[position].moved_ms = self.now_ms();
        self.rest(&group.pool, Some(group.slot_bytes))?;
        let (source, target) = (self.server(old.server())?, self.server(ServerId(planned.target))?.name);
        let message =
            format!("moved a slot of group {} from {} to {target}: {}", group.id, source.name, planned.reason);
        self.log_about(&source, normal("Moved", message));
        Ok(())
    }

    pub(super) fn cancel_move(&mut self, CancelMove { pool, group, reason }: &CancelMove) -> Result<()> {
        let key = keys::planned_moves(pool).with(GroupId(*group));
        let Some(planned) = self.txn.get(&key)? else { return Ok(()) };
        self.txn.delete(&key);
        self.rest(pool, None)?;
        let Some(mut group) = self.txn.get(&keys::groups().with(GroupId(*group)))? else { return Ok(()) };
        let begun = group.moving.and_then(|moving| Some((moving.position as usize, moving.target?)));
        let is_planned =
            |(at, target): &(usize, Slot)| (group.slots[*at].id, target.server) == (planned.slot, planned.target);
        let Some((position, target)) = begun.filter(is_planned) else { return Ok(()) };
        // A copy that keeps failing must not be made over and over.
        group.slots[position].moved_ms = self.now_ms();
        self.save_group(&group);
        let source = self.server(group.slots[position].server())?;
        let message = format!("a slot of group {} stays on {}: {reason}", group.id, source.name);
        self.log_about(&source, warning("MoveAbandoned", message));
        self.end_move(&EndMove { group: group.id, slot: target.id, ..EndMove::default() })
    }

    /// Loads need a while to show the effect of a move, so the next plan waits from now.
    fn rest(&mut self, pool: &str, moved_bytes: Option<u64>) -> Result<()> {
        let mut record = query::pool(&self.txn, pool)?;
        record.moved_ms = self.now_ms();
        record.moved_slots += u64::from(moved_bytes.is_some());
        record.moved_bytes += moved_bytes.unwrap_or(0);
        self.txn.put(&keys::pools().named(pool), &record);
        Ok(())
    }
}
