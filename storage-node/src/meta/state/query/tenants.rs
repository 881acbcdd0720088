//! Volumes and snapshots by the names that clients use, and their credentials and sessions.

use std::collections::HashSet;

use weft_core::ids::{SessionId, VolumeId};
use weft_core::proto::{Credential, SessionRecord, SnapshotRecord, ValidCredentials, VolumeRecord};
use weft_core::{Code, Failure, path};

use super::{as_volume, named_snapshot};
use crate::error::Result;
use crate::meta::state::{Source, View, keys};

/// VOLUME@NAME gives a snapshot, in the form of a volume.
pub fn find_volume(view: &impl Source, name: &str) -> Result<Option<VolumeRecord>> {
    match name.contains('@') {
        true => Ok(find_snapshot(view, name)?.map(|snapshot| as_volume(name.into(), &snapshot))),
        false => Ok(view.get(&keys::volumes().named(name))?.filter(is_live)),
    }
}

/// A volume that a client names.
pub fn volume(view: &impl Source, name: &str) -> Result<VolumeRecord> {
    let Some(volume) = find_volume(view, name)? else {
        let kind = if name.contains('@') && super::cluster(view)?.version >= 3 { "snapshot" } else { "volume" };
        return Err(Failure::new(Code::NotFound, format!("there is no {kind} '{name}'")).into());
    };
    check_not_rolling_back(&volume).map(|()| volume)
}

pub fn writable_volume(view: &impl Source, name: &str) -> Result<VolumeRecord> {
    let volume = Some(volume(view, name)?).filter(|volume| !volume.id().is_snapshot());
    Ok(volume.ok_or_else(|| Failure::new(Code::ReadOnly, format!("{name} is a snapshot, which cannot change")))?)
}

/// By VOLUME@NAME.
pub fn find_snapshot(view: &impl Source, name: &str) -> Result<Option<SnapshotRecord>> {
    let Some((volume, name)) = name.split_once('@') else { return Ok(None) };
    find_volume(view, volume)?.map_or(Ok(None), |volume| named_snapshot(view, volume.id(), name.as_bytes()))
}

pub fn snapshot(view: &impl Source, name: &str) -> Result<SnapshotRecord> {
    path::split_snapshot(name)?;
    Ok(find_snapshot(view, name)?
        .ok_or_else(|| Failure::new(Code::NotFound, format!("there is no snapshot '{name}'")))?)
}

/// Changes whenever what a mount knows of the volume with this name may be of another history.
pub fn history_start(view: &impl Source, name: &str) -> Result<u64> {
    let volume = volume(view, name)?;
    // Any other volume has inode numbers of its own, and must get the answer that version 2 gave.
    let born = if volume.id().is_clone() || volume.id().is_snapshot() { volume.id().number() } else { 0 };
    Ok(super::cluster(view)?.restored_at.max(volume.rolled_back_at).max(born))
}

pub fn check_not_rolling_back(volume: &VolumeRecord) -> Result<()> {
    match volume.rolling_back {
        true => Err(Failure::unavailable(format!("volume {} is being rolled back", volume.name)).into()),
        false => Ok(()),
    }
}

/// Whether it has not been deleted.
pub(in crate::meta::state) fn is_live(volume: &VolumeRecord) -> bool {
    !volume.name.starts_with(keys::DELETED_VOLUME_PREFIX)
}

pub fn volumes(view: &impl Source) -> Result<Vec<VolumeRecord>> {
    Ok(view.values(&keys::volumes())?.into_iter().filter(is_live).collect())
}

/// `None` once it is deleted.
pub fn volume_by_id(view: &impl Source, id: VolumeId) -> Result<Option<VolumeRecord>> {
    if super::cluster(view)?.version < 3 {
        return Ok(volumes(view)?.into_iter().find(|volume| volume.id() == id));
    }
    view.first(&keys::volume_names().with(id))?.map(|name| view.require(&keys::volumes().named(name.rest))).transpose()
}

/// The first few that still have rows.
pub fn deleted_volumes(view: &impl Source, limit: usize) -> Result<Vec<VolumeId>> {
    Ok(view.scan(&keys::deleted_volumes(), &[], limit)?.iter().map(|row| row.value.id()).collect())
}

pub fn credential(view: &impl Source, id: &str) -> Result<Option<Credential>> {
    Ok(view.get(&keys::credentials().named(id))?.and_then(|record| record.credential))
}

/// For a caller that presents it. After a restore, it has to wait until it is known not to be revoked.
pub fn usable_credential(view: &impl Source, id: &str) -> Result<Option<Credential>> {
    let Some(record) = view.get(&keys::credentials().named(id))? else { return Ok(None) };
    if record.restored_event > 0 && super::cluster(view)?.credentials_unchecked {
        return Err(Failure::unavailable("the metadata was restored, and credentials wait for the data servers").into());
    }
    Ok(record.credential)
}

pub fn valid_credentials(view: &impl Source) -> Result<ValidCredentials> {
    let all = view.values(&keys::credentials())?.into_iter().filter_map(|record| record.credential);
    Ok(ValidCredentials { stamp: super::cluster(view)?.last_event, ids: all.map(|credential| credential.id).collect() })
}

/// The ids of the credentials that came from a backup which is older than the list, and that the list lacks.
pub fn revoked_by(view: &impl Source, list: &ValidCredentials) -> Result<Vec<String>> {
    let (valid, all) = (HashSet::<_>::from_iter(&list.ids), view.values(&keys::credentials())?.into_iter());
    let older = all.filter(|record| (1..list.stamp).contains(&record.restored_event));
    Ok(older.filter_map(|record| Some(record.credential?.id)).filter(|id| !valid.contains(id)).collect())
}

pub fn revoked_since_backup(view: &impl Source) -> Result<Vec<Credential>> {
    view.values(&keys::revoked_since_backup())
}

pub fn credentials_of(view: &impl Source, volume: &str) -> Result<Vec<Credential>> {
    let all = view.values(&keys::credentials())?.into_iter().filter_map(|record| record.credential);
    Ok(all.filter(|credential| credential.volume == volume).collect())
}

pub fn session(view: &impl Source, id: SessionId) -> Result<Option<SessionRecord>> {
    view.get(&keys::sessions().with(id))
}

pub fn sessions(view: &impl Source) -> Result<Vec<(SessionId, SessionRecord)>> {
    Ok(view.all(&keys::sessions())?.into_iter().map(|row| (SessionId(row.number(0)), row.value)).collect())
}

/// The first few that still have locks or pins.
pub fn ended_sessions(view: &impl Source, limit: usize) -> Result<Vec<SessionId>> {
    Ok(view.scan(&keys::ended_sessions(), &[], limit)?.iter().map(|row| SessionId(row.number(0))).collect())
}
