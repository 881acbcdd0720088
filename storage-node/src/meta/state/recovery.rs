//! Metadata that came from a backup, and so may be older than the data servers and the clients.

use weft_core::ids::{GroupId, SessionId};
use weft_core::limits::MAX_GROUP_SEGMENTS;
use weft_core::proto::cluster_record::Recovery;
use weft_core::proto::command::{EndMove, Stray};
use weft_core::proto::{ClusterRecord, GroupRecord, Number, RaftApplied, Summary, VolumeRecord};
use weft_core::{Failure, bitmap};

use super::events::{normal, warning};
use super::{APPLY_VERSION, Machine, Pair, View, decode, encode, keys, query};
use crate::error::Result;

/// Makes a backup's rows those of a new Raft group, and marks them as restored. Says whether this is the cluster's own
/// record, without which they are no backup.
pub fn adapt_backup((key, value): &mut Pair, applied: &RaftApplied) -> Result<bool> {
    if key == keys::applied().as_bytes() {
        *value = encode(applied);
    } else if key == keys::summary().as_bytes() {
        *value = encode(&Summary::default());
    } else if key == keys::cluster().as_bytes() {
        let cluster: ClusterRecord = decode(value)?;
        if cluster.version > APPLY_VERSION {
            return Err(Failure::invalid("the backup is from a newer version of Weft").into());
        }
        *value = encode(&ClusterRecord { recovery: Recovery::Loaded.into(), ..cluster });
        return Ok(true);
    }
    Ok(false)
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
