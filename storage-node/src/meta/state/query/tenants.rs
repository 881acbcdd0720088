//! Volumes, their credentials and their sessions.

use weft_core::ids::{SessionId, VolumeId};
use weft_core::proto::{Credential, SessionRecord, VolumeRecord};
use weft_core::{Code, Failure};

use crate::error::Result;
use crate::meta::state::{Source, View, keys};

pub fn find_volume(view: &impl Source, name: &str) -> Result<Option<VolumeRecord>> {
    Ok(view.get(&keys::volumes().named(name))?.filter(is_live))
}

/// A volume that a client names.
pub fn volume(view: &impl Source, name: &str) -> Result<VolumeRecord> {
    Ok(find_volume(view, name)?.ok_or_else(|| Failure::new(Code::NotFound, format!("there is no volume '{name}'")))?)
}

/// Whether it has not been deleted.
pub fn is_live(volume: &VolumeRecord) -> bool {
    !volume.name.starts_with(keys::DELETED_VOLUME_PREFIX)
}

pub fn volumes(view: &impl Source) -> Result<Vec<VolumeRecord>> {
    Ok(view.values(&keys::volumes())?.into_iter().filter(is_live).collect())
}

/// It may be one that is being deleted.
pub fn volume_by_id(view: &impl Source, id: VolumeId) -> Result<Option<VolumeRecord>> {
    Ok(view.values(&keys::volumes())?.into_iter().find(|volume| volume.id() == id))
}

/// The first few that still have rows.
pub fn deleted_volumes(view: &impl Source, limit: usize) -> Result<Vec<VolumeId>> {
    Ok(view.scan(&keys::deleted_volumes(), &[], limit)?.iter().map(|row| row.value.id()).collect())
}

pub fn credential(view: &impl Source, id: &str) -> Result<Option<Credential>> {
    Ok(view.get(&keys::credentials().named(id))?.and_then(|record| record.credential))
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

/// The first few that still have locks or holds.
pub fn ended_sessions(view: &impl Source, limit: usize) -> Result<Vec<SessionId>> {
    Ok(view.scan(&keys::ended_sessions(), &[], limit)?.iter().map(|row| SessionId(row.number(0))).collect())
}
