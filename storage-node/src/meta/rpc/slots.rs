//! What the balancer needs to know of a server's slots.

use std::cmp::Reverse;

use weft_core::ids::{GroupId, ServerId, SlotId};
use weft_core::limits::MAX_LISTED_SLOTS;
use weft_core::ms_from_now;
use weft_core::proto::{SlotDetail, SlotList, SlotsRequest};

use crate::error::Result;
use crate::meta::state::{Source, query};

pub fn list(view: &impl Source, SlotsRequest { server, slots: wanted }: &SlotsRequest) -> Result<SlotList> {
    let (server, mut slots) = (ServerId(*server), Vec::new());
    let keep_largest = |slots: &mut Vec<SlotDetail>| {
        slots.sort_by_key(|slot| Reverse(slot.bytes));
        slots.truncate(MAX_LISTED_SLOTS);
    };
    if wanted.is_empty() {
        query::each_slot(view, server, |slot, group| {
            slots.extend(describe(view, group, slot)?);
            if slots.len() == 2 * MAX_LISTED_SLOTS {
                keep_largest(&mut slots);
            }
            Ok(())
        })?;
    }
    for &slot in wanted.iter().take(MAX_LISTED_SLOTS) {
        if let Some(group) = query::group_of_slot(view, server, SlotId(slot))? {
            slots.extend(describe(view, group, SlotId(slot))?);
        }
    }
    keep_largest(&mut slots);
    Ok(SlotList { slots })
}

/// `None` for a slot that cannot move: its group is empty, or has a move under way.
fn describe(view: &impl Source, group: GroupId, SlotId(slot): SlotId) -> Result<Option<SlotDetail>> {
    let group = query::named_group(view, group)?;
    let own =
        group.slots.iter().find(|own| own.id == slot).filter(|_| group.live_segments > 0 && group.moving.is_none());
    Ok(own.map(|own| SlotDetail {
        slot,
        group: group.id,
        bytes: group.slot_bytes,
        siblings: group.slots.iter().filter(|other| other.id != slot).map(|other| other.server).collect(),
        rested_ms: (own.moved_ms > 0).then(|| ms_from_now(own.moved_ms)),
    }))
}
