//! A volume's snapshots, who descends from whom, and the work that is left.

use weft_core::ids::VolumeId;
use weft_core::proto::{Job, SnapshotRecord, VolumeRecord};

use crate::error::Result;
use crate::meta::state::{Source, View, keys, layers};

pub(super) fn named_snapshot(view: &impl Source, volume: VolumeId, name: &[u8]) -> Result<Option<SnapshotRecord>> {
    let id = view.get(&keys::snapshot_names().with(volume).named(name))?;
    id.map(|id| view.require(&keys::snapshots().with(volume).with(VolumeId(id.value)))).transpose()
}

/// Those that are not deleted, oldest first.
pub fn snapshots(view: &impl Source, volume: VolumeId) -> Result<Vec<SnapshotRecord>> {
    Ok(view.values(&keys::snapshots().with(volume))?.into_iter().filter(|it| !it.name.is_empty()).collect())
}

pub fn count_snapshots(view: &impl Source, volume: VolumeId) -> Result<usize> {
    Ok(view.all(&keys::snapshot_serials().with(volume))?.len())
}

pub(in crate::meta::state) fn as_volume(name: String, snapshot: &SnapshotRecord) -> VolumeRecord {
    let &SnapshotRecord { id, last_inode, inodes, allocated_bytes, reserved_bytes, .. } = snapshot;
    VolumeRecord { id, name, last_inode, inodes, allocated_bytes, reserved_bytes, ..VolumeRecord::default() }
}

pub fn clones(view: &impl Source, snapshot: VolumeId) -> Result<Vec<VolumeId>> {
    Ok(view.all(&keys::clones().with(snapshot))?.iter().map(|row| VolumeId(row.number(0))).collect())
}

/// The volume, and those whose rows it reads.
pub fn ancestry(view: &impl Source, mut volume: VolumeId) -> Result<Vec<VolumeId>> {
    let mut all = vec![volume];
    while let Some((base, _)) = layers::base(view, volume)? {
        volume = base.volume;
        all.push(volume);
    }
    Ok(all)
}

/// The first few jobs, or those after one.
pub fn jobs(view: &impl Source, after: Option<Job>, limit: usize) -> Result<Vec<Job>> {
    let from = after.map(|job| [job.volume, job.kind as u64, job.snapshot + 1].map(u64::to_be_bytes).concat());
    let rows = view.scan(&keys::jobs(), &from.unwrap_or_default(), limit)?;
    Ok(rows
        .iter()
        .map(|row| Job { volume: row.number(0), kind: row.number(1) as i32, snapshot: row.number(2) })
        .collect())
}
