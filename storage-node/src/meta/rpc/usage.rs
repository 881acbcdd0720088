//! What statfs(2) shows of a volume.

use weft_core::proto::{ServerRole, VolumeRecord, VolumeUsage};

use crate::error::Result;
use crate::meta::leader::Leadership;
use crate::meta::state::{View, keys, query};

/// About what an empty file's records take.
const BYTES_PER_INODE: u64 = 200;

pub fn usage(
    view: &impl View,
    leadership: &Leadership,
    metadata_limit: u64,
    volume: &VolumeRecord,
    inode: u64,
) -> Result<VolumeUsage> {
    let chosen = view.get(&keys::inodes(volume.id).with(inode))?.unwrap_or_default().pool;
    let pool = query::pool_of_file(view, &chosen)?;
    let servers = view.values(&keys::servers())?;
    let active = servers.iter().filter(|server| server.pool == pool.name && server.role() == ServerRole::Active);
    let writable: u64 =
        active.filter_map(|server| leadership.presence.usage(server.id)).map(|usage| usage.writable_bytes).sum();
    let geometry = pool.geometry.unwrap_or_default().check()?;
    let in_pool = writable / u64::from(geometry.width()) * u64::from(geometry.data);
    let (total_bytes, free_bytes) = match volume.quota_bytes {
        0 => (volume.allocated_bytes.saturating_add(in_pool), in_pool),
        quota => (quota, quota.saturating_sub(volume.allocated_bytes).min(in_pool)),
    };
    let metadata_bytes = view.get(&keys::metadata_bytes())?.unwrap_or_default().value;
    let free_inodes = metadata_limit.saturating_sub(metadata_bytes) / BYTES_PER_INODE;
    Ok(VolumeUsage { total_bytes, free_bytes, inodes: volume.inodes, free_inodes })
}
