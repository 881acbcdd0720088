//! Metadata that came from a backup, and so may be older than the data servers and the clients.

use weft_core::ids::{GroupId, SessionId};
use weft_core::limits::MAX_GROUP_SEGMENTS;
use weft_core::proto::cluster_record::Recovery;
use weft_core::proto::command::{EndMove, Stray};
use weft_core::proto::{
    BackupInfo, BackupPage, ClusterRecord, CredentialRecord, GroupRecord, Number, RaftApplied, Summary, VolumeRecord,
};
use weft_core::{Failure, bitmap};

use super::events::{normal, warning};
use super::{APPLY_VERSION, Machine, Pair, View, decode, encode, keys, query};
use crate::error::Result;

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
