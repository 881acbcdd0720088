//! Checks the state machine's tables against each other, in memory that does not grow with the number of files.

use std::collections::{BTreeMap, BTreeSet};

use weft_core::bitmap;
use weft_core::ids::{GroupId, InodeId, VolumeId};
use weft_core::proto::{GroupRecord, Inode, VolumeRecord, job};

use super::layers::{self, Layer, TOMBSTONE};
use super::references::reference;
use super::volumes::charged;
use super::{Source, View, keys, query};
use crate::error::Result;

const PAGE_ROWS: usize = 512;

/// Calls `report` with each disagreement, and returns the number of inodes.
pub fn audit(view: &impl Source, report: &mut dyn FnMut(String) -> Result<()>) -> Result<u64> {
    let marks_nameless = view.require(&keys::cluster())?.version >= 3;
    let mut audit = Audit { view, report, inline_bytes: 0, marks_nameless, granted: BTreeMap::new() };
    for session in view.values(&keys::sessions())? {
        *audit.granted.entry(session.volume).or_default() += session.granted_bytes;
    }
    let (mut inodes, mut owners) = (0, BTreeSet::new());
    for volume in view.values(&keys::volumes())? {
        if query::is_live(&volume) {
            inodes += if volume.rolling_back { 0 } else { audit.volume(&volume)? };
            let is_indexed = query::volume_by_id(view, volume.id())?.as_ref() == Some(&volume);
            audit.expect(is_indexed, || format!("volume {} is not found by its id", volume.name))?;
        }
        owners.insert(volume.id());
    }
    // The history of a volume can outlast it.
    owners.extend(view.all(&keys::lineages())?.iter().map(|row| VolumeId(row.number(0))));
    owners.extend(view.all(&keys::jobs())?.iter().map(|row| VolumeId(row.number(0))));
    for volume in owners {
        audit.lineage(volume)?;
        audit.own_extents(volume)?;
        audit.history(volume)?;
    }
    view.each(&keys::groups(), |row| audit.group(&row.value))?;
    view.each(&keys::server_slots(), |row| {
        let group = view.get(&keys::groups().with(GroupId(row.value.value)))?.unwrap_or_default();
        let target = group.moving.and_then(|moving| moving.target);
        let listed =
            group.slots.iter().chain(&target).any(|slot| (slot.server, slot.id) == (row.number(0), row.number(1)));
        audit.expect(listed, || format!("slot {} is not in its group", row.number(1)))
    })?;
    let (recorded, counted) = (view.require(&keys::cluster())?.inline_bytes, audit.inline_bytes);
    audit.expect(recorded == counted, || format!("{recorded} inline bytes are recorded, and {counted} found"))?;
    Ok(inodes)
}

struct Audit<'a, V> {
    view: &'a V,
    report: &'a mut dyn FnMut(String) -> Result<()>,
    inline_bytes: u64,
    marks_nameless: bool,
    /// By the volume's name.
    granted: BTreeMap<String, u64>,
}

impl<V: Source> Audit<'_, V> {
    fn expect(&mut self, holds: bool, complaint: impl FnOnce() -> String) -> Result<()> {
        if holds { Ok(()) } else { (self.report)(complaint()) }
    }

    fn volume(&mut self, volume: &VolumeRecord) -> Result<u64> {
        let (view, id, name) = (self.view, volume.id(), &volume.name);
        let (mut inodes, mut allocated, mut reserved) = (0, 0, 0);
        view.each(&keys::inodes(id), |row| {
            inodes += 1;
            allocated += charged(&row.value, row.value.allocated);
            reserved += row.value.reserved;
            self.inode(id, &row.value)
        })?;
        let granted = self.granted.get(name).copied().unwrap_or(0);
        let totals_agree = (inodes, allocated, reserved, granted)
            == (volume.inodes, volume.allocated_bytes, volume.reserved_bytes, volume.granted_bytes);
        self.expect(totals_agree, || format!("the totals of volume {name} are not those of its files"))?;

        view.each(&keys::entries(id), |row| {
            let (parent, inode) = (InodeId(row.number(0)), InodeId(row.value.inode));
            let sound = view.get(&keys::inodes(id).with(inode))?.is_some()
                && view.get(&keys::inodes(id).with(parent))?.is_some_and(|parent| parent.is_directory())
                && view.get(&keys::parents(id).with(inode).named(&row.rest))?.is_some();
            self.expect(sound, || format!("the entry for inode {inode} in directory {parent} of {name} dangles"))
        })?;
        view.each(&keys::extents(id), |row| {
            let (inode, extent) = (InodeId(row.number(0)), &row.value);
            let owned = view.get(&keys::inodes(id).with(inode))?.is_some()
                || view.get(&keys::untidy_files().with(id).with(inode))?.is_some();
            self.expect(owned, || format!("the extent at {} of inode {inode} in {name} dangles", extent.offset))
        })?;
        Ok(inodes)
    }

    /// Checks one stored version of a row.
    fn version(&mut self, layer: Layer, row: &[u8], value: Option<&[u8]>) -> Result<u64> {
        let view = self.view;
        if value == Some(TOMBSTONE) {
            let hides = layers::inherited(view, layer.volume, row)?.is_some() || layer.snapshot != 0;
            self.expect(hides, || format!("a tombstone of volume {} hides nothing", layer.volume))?;
        }
        let Some((inode, extent)) = layers::extent_in(row, value)? else { return Ok(0) };
        let (mut owner, mut is_stored) = (None, true);
        match extent.stored() {
            None => self.inline_bytes += u64::from(extent.length),
            Some((segment, _)) => {
                let volume = view.get(&keys::groups().with(segment.group()))?.unwrap_or_default().volume();
                let record = view.get(&keys::segments(volume).with(segment.group()).with(segment.index))?;
                (owner, is_stored) = (Some(volume), record.is_some_and(|record| record.segment == Some(segment)));
            }
        }
        let backed = is_stored && view.get(&reference(layer, inode, &extent, owner))?.is_some();
        self.expect(backed, || {
            format!("the extent at {} of inode {inode} in volume {} dangles", extent.offset, layer.volume)
        })?;
        Ok(extent.length.into())
    }

    fn own_extents(&mut self, volume: VolumeId) -> Result<()> {
        for found in layers::stored(self.view, keys::in_volume(volume, &[]), b"e", b"f", PAGE_ROWS) {
            let (row, value) = found?;
            self.version(Layer::present(volume), &row, Some(&value))?;
        }
        Ok(())
    }

    fn history(&mut self, volume: VolumeId) -> Result<()> {
        let (view, mut rows, mut bytes) = (self.view, 0, BTreeMap::new());
        let snapshots = BTreeSet::from_iter(view.values(&keys::snapshots().with(volume))?.iter().map(|it| it.id));
        let is_reclaiming = view.first(&keys::jobs().with(volume).with(job::Kind::Reclaim as u64))?.is_some();
        view.each(&keys::history(volume), |kept| {
            let ((row, kept_for), after) = (keys::split_kept(&kept.rest).unwrap_or_default(), kept.value.after);
            let length = self.version(Layer { volume, snapshot: kept_for }, row, kept.value.value.as_deref())?;
            if length > 0 {
                *bytes.entry((kept_for, after)).or_default() += length;
            }
            rows += 1;
            let is_read = snapshots.range(after + 1..).next().is_some_and(|first| *first <= kept_for);
            let is_indexed = view.get(&keys::changes(volume).with(kept_for).with(after).named(row))?.is_some();
            self.expect(is_indexed && (is_read || is_reclaiming), || format!("an old row of volume {volume} dangles"))
        })?;
        let mut indexed = 0;
        view.each(&keys::changes(volume), |_| {
            indexed += 1;
            Ok(())
        })?;
        let counts = view.all(&keys::kept_bytes(volume))?;
        let counts_agree = counts.iter().map(|row| ((row.number(0), row.number(1)), row.value.value)).eq(bytes);
        self.expect(counts_agree && indexed == rows, || {
            format!("the totals of volume {volume} are not those of its history")
        })
    }

    fn lineage(&mut self, volume: VolumeId) -> Result<()> {
        let view = self.view;
        let lineage = view.get(&keys::lineages().with(volume))?.unwrap_or_default();
        let (snapshots, base) = (view.values(&keys::snapshots().with(volume))?, VolumeId(lineage.base_snapshot));
        let mut sound = lineage.latest_snapshot == snapshots.last().map_or(0, |last| last.id)
            && (base.0 == 0
                || (view.get(&keys::clones().with(base).with(volume))?.is_some()
                    && view.get(&keys::snapshots().with(VolumeId(lineage.base_volume)).with(base))?.is_some()));
        for snapshot in snapshots {
            let by_name = view.get(&keys::snapshot_names().with(volume).named(&snapshot.name))?;
            let by_serial = view.get(&keys::snapshot_serials().with(volume).with(snapshot.serial))?;
            sound &= view.get(&keys::snapshot_volumes().with(snapshot.id()))?.is_some_and(|it| it.value == volume.0)
                && match snapshot.name.is_empty() {
                    true => view.first(&keys::clones().with(snapshot.id()))?.is_some(),
                    false => by_name == by_serial && by_name.is_some_and(|id| id.value == snapshot.id),
                };
        }
        self.expect(sound, || format!("the snapshots or the base of volume {volume} are not recorded alike"))
    }

    fn inode(&mut self, volume: VolumeId, inode: &Inode) -> Result<()> {
        let (view, number) = (self.view, inode.id());
        let (mut links, mut entries) = (u32::from(number == InodeId::ROOT), 0);
        view.each(&keys::parents(volume).with(number), |row| {
            let entry = view.get(&keys::entries(volume).named(&row.rest))?;
            links += u32::from(entry.is_some_and(|entry| entry.inode == number.0));
            Ok(())
        })?;
        if inode.is_directory() && links > 0 {
            links += 1;
            view.each(&keys::entries(volume).with(number), |row| {
                let child = view.get(&keys::inodes(volume).with(InodeId(row.value.inode)))?;
                links += u32::from(child.is_some_and(|child| child.is_directory() && child.parent == number.0));
                entries += 1;
                Ok(())
            })?;
        }
        self.expect(links == inode.links, || format!("inode {number} counts {} links, and has {links}", inode.links))?;
        self.expect(inode.entries.is_none_or(|it| it == entries), || {
            format!("directory {number} miscounts its names")
        })?;
        let is_marked = view.get(&keys::nameless(volume).with(number))?.is_some();
        self.expect(is_marked == (links == 0) || !self.marks_nameless, || format!("inode {number} is marked wrongly"))?;
        let pinned = view.first(&keys::pinners(volume).with(number))?.is_some()
            || (is_marked && view.first(&keys::jobs().with(volume).with(job::Kind::DropNameless as u64))?.is_some());
        self.expect(pinned || query::path_of(view, volume, number)?.is_some(), || {
            format!("no path leads to inode {number}")
        })?;

        let untidy = view.get(&keys::untidy_files().with(volume).with(number))?.unwrap_or_default();
        let (mut end, mut visible, mut hidden, mut ordered) = (0, 0, 0, true);
        view.each(&keys::extents(volume).with(number), |row| {
            ordered &= row.value.end() == row.number(0);
            if untidy.ranges > 0 && query::cleared_around(view, volume, number, row.value.end())?.is_some() {
                hidden += u64::from(row.value.length);
                return Ok(());
            }
            ordered &= end <= row.value.offset;
            end = row.value.end();
            visible += u64::from(row.value.length);
            Ok(())
        })?;
        let sound = ordered
            && end <= inode.size
            && untidy.discounted_bytes <= hidden
            && visible + hidden == inode.allocated + untidy.discounted_bytes
            && view.all(&keys::cleared(volume).with(number))?.len() as u64 == untidy.ranges;
        self.expect(sound, || format!("the extents of inode {number} overlap, or do not match its size"))
    }

    fn group(&mut self, group: &GroupRecord) -> Result<()> {
        let (view, id, volume) = (self.view, group.id(), group.volume());
        let (mut totals, mut retained, mut in_clones) = ((0, 0, 0, 0), (0, 0), 0);
        for record in view.values(&keys::segments(volume).with(id))? {
            let segment = record.segment.unwrap_or_default();
            let (length, shard_length) = (u64::from(segment.length), u64::from(segment.shard_length));
            let (mut references, mut live_bytes) = (0, 0);
            let mut count = |layer: Layer, inode, end| {
                let extent = query::stored_extent(view, layer, InodeId(inode), end)?.map(|owned| owned.extent);
                references += 1;
                let length = extent
                    .filter(|it| it.stored().is_some_and(|it| it.0 == segment))
                    .map_or(0, |it| u64::from(it.length));
                live_bytes += length;
                in_clones += if layer.volume == volume { 0 } else { length };
                Ok(())
            };
            view.each(&keys::references(volume).with(id).with(segment.index), |row| {
                count(Layer::present(volume), row.number(0), row.number(1))
            })?;
            view.each(&keys::other_references().with(id).with(segment.index), |row| {
                count(Layer { volume: VolumeId(row.number(0)), snapshot: row.number(1) }, row.number(2), row.number(3))
            })?;
            let is_retained =
                view.get(&keys::retained().with(volume).with(record.died).with(id).with(segment.index))?;
            let is_counted = (references, live_bytes) == (record.references, record.live_bytes);
            let sound = is_counted
                && (record.references == 0) == is_retained.is_some()
                && !bitmap::contains(&group.dead, segment.index);
            self.expect(sound, || format!("the references to segment {id}/{} are miscounted", segment.index))?;
            totals = (totals.0 + 1, totals.1 + length, totals.2 + shard_length, totals.3 + record.live_bytes);
            if record.died > 0 {
                retained = (retained.0 + 1, retained.1 + length);
            }
        }
        let sound = totals == (group.live_segments, group.stored_bytes, group.slot_bytes, group.live_bytes)
            && retained == (group.retained_segments, group.retained_bytes)
            && in_clones == group.clone_bytes;
        self.expect(sound, || format!("the totals of group {id} are not those of its segments"))?;
        for slot in &group.slots {
            let placed = view.get(&keys::servers().with(slot.server()))?.is_some()
                && view.get(&keys::server_slots().with(slot.server()).with(slot.id()))?.is_some();
            self.expect(placed, || format!("slot {} of group {id} is on no known server", slot.id))?;
        }
        Ok(())
    }
}
