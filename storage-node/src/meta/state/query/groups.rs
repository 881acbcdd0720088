//! Groups: their slots, their segments, their damage, and what is to be freed.

use bytes::Bytes;
use weft_core::ids::{GroupId, ServerId, SlotId, VolumeId};
use weft_core::proto::command::free::Retained;
use weft_core::proto::{DamageRecord, DataServer, GroupLayout, GroupRecord, Segment, SegmentRecord, SlotAddress};

use crate::error::Result;
use crate::meta::state::{Source, View, keys};

/// `None` if it has been freed.
pub fn group(view: &impl Source, id: GroupId) -> Result<Option<GroupRecord>> {
    view.get(&keys::groups().with(id))
}

/// A group that another record of the same view names.
pub fn named_group(view: &impl Source, id: GroupId) -> Result<GroupRecord> {
    view.require(&keys::groups().with(id))
}

pub fn groups_after(view: &impl Source, after: GroupId, limit: usize) -> Result<Vec<GroupRecord>> {
    let rows = view.scan(&keys::groups(), &after.0.saturating_add(1).to_be_bytes(), limit)?;
    Ok(rows.into_iter().map(|row| row.value).collect())
}

pub fn each_group(view: &impl Source, mut visit: impl FnMut(GroupRecord) -> Result<()>) -> Result<()> {
    view.each(&keys::groups(), |row| visit(row.value))
}

/// Slots that are being filled count too.
pub fn each_slot(
    view: &impl Source,
    server: ServerId,
    mut visit: impl FnMut(SlotId, GroupId) -> Result<()>,
) -> Result<()> {
    view.each(&keys::server_slots().with(server), |row| visit(SlotId(row.number(0)), GroupId(row.value.value)))
}

pub fn group_of_slot(view: &impl Source, server: ServerId, slot: SlotId) -> Result<Option<GroupId>> {
    Ok(view.get(&keys::server_slots().with(server).with(slot))?.map(|group| GroupId(group.value)))
}

/// A displaced server has no address: whoever answers there now has another disk.
pub fn address(server: &DataServer, slot: u64, up: bool) -> SlotAddress {
    let address = if server.displaced { String::new() } else { server.address.clone() };
    SlotAddress { slot, server: server.id, name: server.name.clone(), address, up, ticket: Bytes::new() }
}

pub fn layout(view: &impl Source, group: &GroupRecord, is_up: impl Fn(&DataServer) -> bool) -> Result<GroupLayout> {
    let slots = group.slots.iter().map(|slot| {
        let server = view.require(&keys::servers().with(slot.server()))?;
        Ok(address(&server, slot.id, is_up(&server)))
    });
    Ok(GroupLayout { id: group.id, geometry: group.geometry, slots: slots.collect::<Result<_>>()? })
}

pub fn segment_records(view: &impl Source, group: &GroupRecord) -> Result<Vec<SegmentRecord>> {
    view.values(&keys::segments(group.volume()).with(group.id()))
}

/// What each slot of the group must hold, which includes what only backups name.
pub fn segments(view: &impl Source, group: &GroupRecord) -> Result<Vec<Segment>> {
    Ok(segment_records(view, group)?.into_iter().filter_map(|record| record.segment).collect())
}

/// By segment index.
pub fn damage_of(view: &impl Source, group: GroupId) -> Result<Vec<(u32, DamageRecord)>> {
    Ok(view.all(&keys::damage().with(group))?.iter().map(|row| (row.number(0) as u32, row.value)).collect())
}

pub fn each_damage(view: &impl Source, mut visit: impl FnMut(GroupId, DamageRecord) -> Result<()>) -> Result<()> {
    view.each(&keys::damage(), |row| visit(GroupId(row.number(0)), row.value))
}

/// The first slots from `from` on in which a server has something to free, each with the round of that order.
pub fn sweeps(view: &impl Source, server: ServerId, from: SlotId, limit: usize) -> Result<Vec<(SlotId, u64)>> {
    let rows = view.scan(&keys::sweeps().with(server), &from.0.to_be_bytes(), limit)?;
    Ok(rows.iter().map(|row| (SlotId(row.number(0)), row.value.round)).collect())
}

/// The first retained segments of a volume that died at `from` or later, each with the time of its death.
pub fn retained(view: &impl Source, volume: VolumeId, from: u64, limit: usize) -> Result<Vec<(u64, Retained)>> {
    let rows = view.scan(&keys::retained().with(volume), &from.to_be_bytes(), limit)?;
    Ok(rows.iter().map(|row| (row.number(0), Retained { group: row.number(1), index: row.number(2) as u32 })).collect())
}
