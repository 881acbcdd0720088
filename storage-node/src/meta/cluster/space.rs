//! How much space one volume may take, so that it cannot stop the others.
//!
//! A quota counts only the bytes of files. A volume also takes metadata, and in its pool it takes what was overwritten
//! or is not yet committed. Both are limited by a share of what is still free, so that a volume can use much of an
//! empty file system, and yet never all of it.

use std::collections::{BTreeSet, HashMap};
use std::sync::atomic::Ordering;
use std::time::Duration;

use weft_core::ids::VolumeId;
use weft_core::limits::MAX_SEGMENT_BYTES;
use weft_core::proto::command::FreeSpace;
use weft_core::proto::{DataServer, PoolConfig, ServerRole, VolumeRecord};
use weft_core::{Code, Result};

use super::Cluster;
use super::survey::{Footprint, Survey};
use crate::error;
use crate::meta::raft::{Node, not_leader};
use crate::meta::state::{Source, query, summary};

const MIN_FREE_DISK_BYTES: u64 = 256 << 20;
/// A volume's metadata may be as large as its quota, and this.
const METADATA_PAST_QUOTA_BYTES: u64 = 4 << 20;

/// Where retained data is in the way, so that backups should be taken early.
#[derive(Default)]
pub struct Shortage {
    pub volumes: BTreeSet<VolumeId>,
    pub pools: BTreeSet<String>,
}

/// The servers take a moment to free what they are told to, and to report it.
const FREEING_SHOWS_WITHIN: Duration = Duration::from_secs(5);

/// The most that the state machine may hold. RocksDB needs the rest for the log, old versions and compaction.
pub fn metadata_limit(node: &Node) -> u64 {
    node.capacity_bytes / 4
}

/// What one volume may take of the metadata that the others leave.
fn metadata_share(left_bytes: u64) -> u64 {
    left_bytes / 9 * 8
}

/// What the downloads of one volume may take beyond its share. It is small beside the ninth that a share leaves.
fn borrowable(total_bytes: u64, total_limit: u64) -> u64 {
    if total_bytes < total_limit + total_limit / 4 { total_limit / 64 } else { 0 }
}

/// The metadata of one volume.
#[derive(Clone, Copy, Debug)]
pub struct MetadataUse {
    pub bytes: u64,
    pub limit: u64,
    /// Tiny files would crowd the metadata.
    is_tight: bool,
}

impl MetadataUse {
    fn new(bytes: u64, quota_bytes: u64, total_bytes: u64, total_limit: u64) -> Self {
        let share = metadata_share(total_limit.saturating_sub(total_bytes.saturating_sub(bytes)));
        let limit =
            if quota_bytes == 0 { share } else { share.min(quota_bytes.saturating_add(METADATA_PAST_QUOTA_BYTES)) };
        Self { bytes, limit, is_tight: bytes > limit / 2 || total_bytes > total_limit / 2 }
    }

    pub fn free_space(self) -> FreeSpace {
        match self {
            Self { bytes, limit, .. } if bytes >= limit => FreeSpace::None,
            Self { is_tight: true, .. } => FreeSpace::NotForInline,
            _ => FreeSpace::Plenty,
        }
    }
}

/// What a volume may still put into a pool.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Allowance {
    /// The segment indexes that one request may get. With none, the writer waits.
    pub segments: u32,
    /// It is time to free the volume's dead data.
    pub is_tight: bool,
}

impl Allowance {
    /// A volume always gets its quota with the slack that compaction leaves, and a quarter of the free space on top.
    pub fn of(volume: &VolumeRecord, footprint: Option<&Footprint>, pool_free_bytes: Option<u64>) -> Self {
        let Some((footprint, pool_free_bytes)) = footprint.zip(pool_free_bytes).filter(|_| volume.quota_bytes > 0)
        else {
            return Self { segments: if volume.quota_bytes > 0 { 1 } else { u32::MAX }, is_tight: false };
        };
        let (segment, own) = (u64::from(MAX_SEGMENT_BYTES), volume.quota_bytes.max(volume.allocated_bytes));
        let (own, extra) = (own.saturating_add(own / 4), segment.max(pool_free_bytes / 4));
        let stored = footprint.stored_bytes - footprint.clone_bytes;
        // A client can fill any index that it has, whether or not it then commits it.
        let taken = stored + footprint.reserved_segments() * segment;
        let left = own.saturating_add(extra).saturating_sub(taken);
        // A part at a time, so that one client's unused indexes leave some for the others.
        let segments = u32::try_from(left.div_ceil(4 * segment)).unwrap_or(u32::MAX);
        Self { segments, is_tight: stored > own.saturating_add(extra / 2) }
    }
}

impl Cluster {
    pub fn metadata_use(&self, view: &impl Source, volume: &VolumeRecord) -> error::Result<MetadataUse> {
        let limit = if self.disk_is_full.load(Ordering::Relaxed) { 0 } else { metadata_limit(&self.node) };
        let bytes = summary::volume_bytes(view, volume.id())?;
        Ok(MetadataUse::new(bytes, volume.quota_bytes, summary::total_bytes(view)?, limit))
    }

    pub fn borrowable_bytes(&self, view: &impl Source) -> error::Result<u64> {
        let limit = if self.disk_is_spent.load(Ordering::Relaxed) { 0 } else { metadata_limit(&self.node) };
        Ok(borrowable(summary::total_bytes(view)?, limit))
    }

    /// Whether a volume may be refused although it is within its quota.
    pub fn metadata_is_full(&self, view: &impl Source) -> error::Result<bool> {
        let is_shared_out = summary::total_bytes(view)? >= metadata_share(metadata_limit(&self.node));
        Ok(is_shared_out || self.disk_is_full.load(Ordering::Relaxed))
    }

    /// Whether a pool that is full may soon not be. If it is backups that stand in the way, they are taken early.
    pub fn will_free_space(&self, survey: &Survey, pool: &str) -> bool {
        if survey.retained_bytes(pool) > 0 {
            self.shortage.lock().pools.insert(pool.into());
            return true;
        }
        self.last_freed.lock().is_some_and(|at| at.elapsed() < FREEING_SHOWS_WITHIN)
    }

    /// The bytes of files that the pool can still take. A server that this leader has not heard from counts as an
    /// average one, and the answer is `None` until it has heard from any.
    pub fn free_bytes(&self, pool: &PoolConfig, servers: &[DataServer]) -> Option<u64> {
        let active = servers.iter().filter(|server| server.pool == pool.name && server.role() == ServerRole::Active);
        let known = Vec::from_iter(active.clone().filter_map(|server| self.liveness.usage(server.id())));
        let average =
            known.iter().map(|usage| usage.writable_bytes / known.len() as u64).reduce(u64::saturating_add)?;
        let geometry = pool.geometry?;
        Some(average.saturating_mul(active.count() as u64) / u64::from(geometry.width()) * u64::from(geometry.data))
    }

    /// Visits what each volume has in each pool, where it is `wanted`.
    pub fn each_allowance(
        &self,
        view: &impl Source,
        survey: &Survey,
        wanted: impl Fn(&Footprint) -> bool,
        mut visit: impl FnMut(VolumeId, &PoolConfig, &Footprint, Allowance),
    ) -> error::Result<()> {
        for pool in query::pool_configs(view)? {
            let mut footprints = survey.footprints_in(&pool.name).filter(|(_, footprint)| wanted(footprint)).peekable();
            if footprints.peek().is_none() {
                continue;
            }
            let volumes: HashMap<_, _> =
                query::volumes(view)?.into_iter().map(|volume| (volume.id(), volume)).collect();
            let (free_bytes, deleted) = (self.free_bytes(&pool, &query::servers(view)?), VolumeRecord::default());
            for (id, footprint) in footprints {
                let allowance = Allowance::of(volumes.get(&id).unwrap_or(&deleted), Some(footprint), free_bytes);
                visit(id, &pool, footprint, allowance);
            }
        }
        Ok(())
    }

    /// A leader whose own disk is full hands over to a member with space, and then fails with `NotLeader`.
    pub async fn check_disk(&self) -> Result<()> {
        let (_, free) = self.node.read_local(|view| view.database().usage()).await?;
        let needed = MIN_FREE_DISK_BYTES.min(metadata_limit(&self.node));
        // With a margin, so that members that are about as full do not pass the lead around.
        if free < needed
            && let Some(successor) = voter_with_space(&self.node, needed + needed / 4).await
        {
            tracing::warn!(free, "this leader's volume is nearly full, so it hands over");
            self.node.raft.trigger().transfer_leader(successor).await.map_err(not_leader)?;
            return Err(Code::NotLeader.into());
        }
        self.disk_is_full.store(free < needed, Ordering::Relaxed);
        self.disk_is_spent.store(free < needed / 2, Ordering::Relaxed);
        Ok(())
    }
}

async fn voter_with_space(node: &Node, bytes: u64) -> Option<u64> {
    let metrics = node.metrics();
    let identities = node.identify_members().await.into_iter().filter_map(|(_, identity)| identity);
    let others =
        identities.filter(|it| it.id != metrics.id && metrics.membership_config.voter_ids().any(|id| id == it.id));
    others.filter(|it| it.free_bytes >= bytes).max_by_key(|it| it.free_bytes).map(|it| it.id)
}

#[cfg(test)]
mod tests {
    use weft_core::ids::GroupId;
    use weft_core::proto::GroupRecord;

    use super::*;

    const MIB: u64 = 1 << 20;

    #[test]
    fn a_volume_is_refused_at_its_own_limit_or_its_share_and_the_others_are_not() {
        let free_space = |bytes, quota, others| {
            MetadataUse::new(bytes * MIB, quota * MIB, (bytes + others) * MIB, 900 * MIB).free_space()
        };
        assert_eq!(
            [free_space(2, 1, 0), free_space(3, 1, 0), free_space(5, 1, 0)],
            [FreeSpace::Plenty, FreeSpace::NotForInline, FreeSpace::None]
        );
        assert_eq!(
            [free_space(799, 0, 0), free_space(800, 0, 0), free_space(800, 5000, 0)],
            [FreeSpace::NotForInline, FreeSpace::None, FreeSpace::None]
        );
        assert_eq!([free_space(80, 0, 800), free_space(0, 0, 900)], [FreeSpace::NotForInline, FreeSpace::None]);
    }

    #[test]
    fn downloads_borrow_from_full_metadata_but_not_without_end() {
        assert_eq!([0, 640, 799, 800].map(|total| borrowable(total, 640)), [10, 10, 10, 0]);
    }

    #[test]
    fn dead_and_uncommitted_bytes_count_against_a_share_of_the_free_space() {
        let allowance = |quota: u64, stored: u64, reserved| {
            let mut footprint = Footprint::default();
            footprint.stored_bytes = stored * MIB;
            footprint.open.insert(GroupId(1), GroupRecord { reserved, ..GroupRecord::default() });
            let volume = VolumeRecord { quota_bytes: quota * MIB, ..VolumeRecord::default() };
            let Allowance { segments, is_tight } = Allowance::of(&volume, Some(&footprint), Some(400 * MIB));
            (segments, is_tight)
        };
        assert_eq!(
            [allowance(4, 0, 0), allowance(4, 100, 0), allowance(4, 105, 0)],
            [(7, false), (1, true), (0, true)]
        );
        assert_eq!([allowance(4, 0, 26), allowance(4, 0, 27)], [(1, false), (0, false)]);
        assert_eq!(allowance(1000, 1250, 0), (7, false), "its quota is its own");
        assert_eq!(allowance(0, 5000, 100), (u32::MAX, false));
    }
}
