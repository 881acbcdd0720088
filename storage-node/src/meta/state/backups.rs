//! Backups of the metadata: keeping the data that one names, and starting from one.
//!
//! A segment that a backup names is *retained* after the last file has let go of it. It keeps its record and its shards, so
//! that rebuilds, moves and scrubs look after it as after any other. The leader knows which backups are still kept, and
//! frees it once all are newer than its death. A segment that was committed after the last backup is named by none, and is
//! freed as soon as it dies. Time is the cluster's `last_id` here, so no clock is involved.
//!
//! Metadata that came from a backup may be older than the data servers and the clients, so it starts in recovery.

use weft_core::ids::{GroupId, SessionId};
use weft_core::limits::MAX_GROUP_SEGMENTS;
use weft_core::proto::cluster_record::Recovery;
use weft_core::proto::command::{BeginBackup, EndMove, Free, Stray};
use weft_core::proto::{
    BackupInfo, BackupPage, ClusterRecord, CredentialRecord, Empty, Export, GroupRecord, Number, RaftApplied, Reply,
    SegmentRecord, Summary, VolumeRecord,
};
use weft_core::{Failure, bitmap};

use super::events::{normal, warning};
use super::{APPLY_VERSION, Machine, Pair, View, decode, encode, keys, query, subtract};
use crate::error::Result;

const EXPORTS_KEPT: usize = 2;

/// What a backup is, by its first page. The time is zero if the page does not state it.
///
/// The position is the last id that the rows have given out, which backups of every version and a member's own state
/// have alike.
pub fn describe_backup(page: &BackupPage) -> Result<Option<BackupInfo>> {
    let row = page.pairs.iter().find(|pair| pair.key == keys::cluster().as_bytes());
    row.map(|row| Ok(info_of(&decode(&row.value)?, page.info.as_ref()))).transpose()
}

fn info_of(cluster: &ClusterRecord, stated: Option<&BackupInfo>) -> BackupInfo {
    let time_ms = stated.map_or(0, |info| info.time_ms);
    BackupInfo { file_system: cluster.file_system.clone(), position: cluster.last_id, time_ms }
}

/// Makes a backup's rows those of a new Raft group, and marks them as restored.
pub struct BackupLoader {
    applied: RaftApplied,
    /// From the cluster's own record, which comes before the credentials.
    last_event: Option<u64>,
}

impl BackupLoader {
    pub fn new(applied: RaftApplied) -> Self {
        Self { applied, last_event: None }
    }

    /// Without the cluster's own record, the rows are no backup.
    pub fn has_cluster(&self) -> bool {
        self.last_event.is_some()
    }

    /// For each page in turn.
    pub fn adapt(&mut self, mut pairs: Vec<Pair>, stated: Option<&BackupInfo>) -> Result<Vec<Pair>> {
        pairs.retain(|(key, _)| !key.starts_with(keys::revoked_since_backup().as_bytes()));
        for (key, value) in &mut pairs {
            if key == keys::applied().as_bytes() {
                *value = encode(&self.applied);
            } else if key == keys::summary().as_bytes() {
                *value = encode(&Summary::default());
            } else if key == keys::cluster().as_bytes() {
                let mut cluster: ClusterRecord = decode(value)?;
                if cluster.version > APPLY_VERSION {
                    return Err(Failure::invalid("the backup is from a newer version of Weft").into());
                }
                self.last_event = Some(cluster.last_event);
                cluster.restored_from = Some(info_of(&cluster, stated));
                cluster.credentials_unchecked = true;
                cluster.set_recovery(Recovery::Loaded);
                *value = encode(&cluster);
            } else if key.starts_with(keys::credentials().as_bytes()) {
                let record: CredentialRecord = decode(value)?;
                // One that an earlier restore brought back is still subject to the lists from before that.
                if record.restored_event == 0 {
                    *value = encode(&CredentialRecord { restored_event: self.last_event.unwrap_or(0), ..record });
                }
            }
        }
        Ok(pairs)
    }
}

impl Machine<'_> {
    /// The leader takes its view of the state after this, and before `end_backup`.
    pub(super) fn begin_backup(&mut self, begin: &BeginBackup) -> Reply {
        let position = self.next_id();
        self.cluster.backup_begun = position;
        if begin.exported {
            self.cluster.exports.insert(0, Export { position, time_ms: self.now_ms() });
            self.cluster.exports.truncate(EXPORTS_KEPT);
        }
        Reply { number: position, ..Reply::default() }
    }

    pub(super) fn end_backup(&mut self, position: u64) -> Result<()> {
        if self.cluster.backup_begun != position {
            return Err(Failure::unavailable("another leader has begun a backup meanwhile").into());
        }
        self.cluster.backup_begun = 0;
        self.cluster.backed_up_below = self.next_id();
        Ok(())
    }

    /// Retains a segment that has lost its last reference, if a backup may name it. Says whether it did.
    pub(super) fn retain(&mut self, group: &mut GroupRecord, record: SegmentRecord) -> Result<bool> {
        let (segment, volume) = (record.segment.unwrap_or_default(), group.volume());
        if (self.cluster.backup_begun == 0 && record.born >= self.cluster.backed_up_below)
            || self.txn.get(&keys::damage().with(group.id()).with(segment.index))?.is_some_and(|it| it.beyond_repair)
        {
            return Ok(false);
        }
        let died = self.next_id();
        self.txn.put(&keys::segments(volume).with(group.id()).with(segment.index), &SegmentRecord { died, ..record });
        self.txn.put(&keys::retained().with(volume).with(died).with(group.id()).with(segment.index), &Empty {});
        group.retained_segments += 1;
        group.retained_bytes += u64::from(segment.length);
        self.save_group(group);
        Ok(true)
    }

    pub(super) fn free(&mut self, free: &Free) -> Result<()> {
        free.segments.iter().try_for_each(|segment| self.free_if_retained(GroupId(segment.group), segment.index))
    }

    pub(super) fn free_if_retained(&mut self, group: GroupId, index: u32) -> Result<()> {
        let Some(mut group) = self.txn.get(&keys::groups().with(group))? else { return Ok(()) };
        let record = self.txn.get(&keys::segments(group.volume()).with(group.id()).with(index))?;
        let Some(SegmentRecord { segment: Some(segment), died: died @ 1.., .. }) = record else { return Ok(()) };
        self.txn.delete(&keys::retained().with(group.volume()).with(died).with(group.id()).with(index));
        subtract(&mut group.retained_segments, 1, "a group's retained segments")?;
        subtract(&mut group.retained_bytes, segment.length.into(), "a group's retained bytes")?;
        self.bury(group, segment)
    }

    /// Sees to it that nothing which was given out after the backup is given out again.
    pub(super) fn begin_recovery(&mut self) -> Result<()> {
        if self.cluster.recovery() != Recovery::Loaded {
            return Ok(());
        }
        // No counter grows as fast as the microseconds, so this also passes what an earlier restore gave out.
        let unused = self.time_ns / 1000;
        self.cluster.last_id = self.cluster.last_id.max(unused);
        self.cluster.restored_at = self.cluster.last_id;
        self.skip_events_to(unused)?;
        // The acceptance goes by what the planner has noted since the restore.
        self.txn.delete(&keys::notes());
        for volume in self.txn.values(&keys::volumes())? {
            self.save_volume(&VolumeRecord { last_inode: volume.last_inode.max(self.cluster.restored_at), ..volume });
        }
        for row in self.txn.all(&keys::open_groups())? {
            let group = self.group(GroupId(row.number(0)))?;
            self.save_group(&GroupRecord { reserved: MAX_GROUP_SEGMENTS, ..group });
            self.seal(GroupId(row.number(0)))?;
        }
        let mut moves = Vec::new();
        self.txn.each(&keys::groups(), |row| {
            moves.extend(row.value.moving.and_then(|moving| moving.target).map(|target| (row.value.id, target.id)));
            Ok(())
        })?;
        for (group, slot) in moves {
            self.end_move(&EndMove { group, slot, ..EndMove::default() })?;
        }
        self.txn.delete_all(&keys::all_planned_moves())?;
        // Those names may have disks with data by now.
        self.txn.delete_all(&keys::awaited())?;
        self.txn.delete_all(&keys::recycles())?;
        for session in self.txn.all(&keys::sessions())? {
            self.close_session(SessionId(session.number(0)))?;
        }
        self.cluster.set_recovery(Recovery::Held);
        self.log(warning("MetadataRestored", "the metadata was restored from a backup".into()));
        Ok(())
    }

    /// A slot that is left over gets the order to be removed, which waits for the end of the hold.
    pub(super) fn sort_strays(&mut self, strays: &[Stray]) -> Result<()> {
        for stray in strays.iter().filter(|_| self.cluster.is_restored()).collect::<Vec<_>>() {
            let (slot, position) = (stray.slot.unwrap_or_default(), stray.position as usize);
            self.order_sweep(GroupId(stray.group), slot);
            let group = self.txn.get(&keys::groups().with(GroupId(stray.group)))?;
            let is_meant = |group: &GroupRecord| group.slots.get(position).is_some_and(|old| old.id == stray.replaces);
            let Some(mut group) = group.filter(is_meant) else { continue };
            let old = std::mem::replace(&mut group.slots[position], slot);
            self.close_slot(group.id(), old);
            self.txn.put(&keys::server_slots().with(slot.server()).with(slot.id()), &Number { value: group.id });
            self.save_group(&group);
            // Its rebuild may have been under way.
            for segment in query::segments(&self.txn, &group)? {
                let verdict = (!bitmap::contains(&stray.segments, segment.index)).then_some(false);
                self.mark_shard(&group, segment.index, stray.position, verdict)?;
            }
        }
        Ok(())
    }

    pub(super) fn accept_restore(&mut self) {
        if self.cluster.recovery() == Recovery::Held {
            self.cluster.set_recovery(Recovery::None);
            self.log(normal(
                "RestoreAccepted",
                "repairs resume, and data that the metadata does not name is freed".into(),
            ));
        }
    }
}
