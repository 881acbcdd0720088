//! Moves for balance, from the plan to the record of how they ended. The copy itself is that of a repair.

use weft_core::Failure;
use weft_core::ids::{GroupId, ServerId};
use weft_core::limits::MAX_PLANNED_MOVES;
use weft_core::proto::action::Moves;
use weft_core::proto::command::{CancelMove, EndMove};
use weft_core::proto::{GroupRecord, PlannedMove, Slot, rebalance};

use super::events::{normal, warning};
use super::{Machine, View, keys, query};
use crate::error::Result;

impl Machine<'_> {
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
