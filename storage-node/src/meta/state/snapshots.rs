//! Snapshots: their making, their names and their end. What they read is in [`layers`](super::layers).

use weft_core::ids::{InodeId, VolumeId};
use weft_core::limits::{MAX_SCHEDULED, MAX_SNAPSHOTS};
use weft_core::proto::action::{CreateSnapshot, SetSchedule};
use weft_core::proto::job::Kind;
use weft_core::proto::{Lineage, Number, Period, Schedule, SnapshotRecord, VolumeRecord};
use weft_core::{Code, Failure, path};

use super::events::normal;
use super::layers::Layer;
use super::{Machine, View, keys, query};
use crate::error::Result;

/// So that a volume which keeps truncating files does not keep its snapshots waiting.
const TIDY_STEPS: usize = 4;

impl Machine<'_> {
    pub(super) fn create_snapshot(&mut self, create: &CreateSnapshot) -> Result<()> {
        if self.is_repeat(create)? {
            return Ok(());
        }
        let id = query::writable_volume(&self.txn, &create.volume)?.id();
        let taken = self.txn.values(&keys::snapshots().with(id))?;
        if taken.len() >= MAX_SNAPSHOTS {
            return Err(Failure::new(Code::NoSpace, format!("a volume has at most {MAX_SNAPSHOTS} snapshots")).into());
        }
        self.tidy_volume(id)?;
        let volume = query::volume(&self.txn, &create.volume)?;
        // A serial is used again as late as possible, since a mount may still know inodes by it.
        let mut serials = (0..InodeId::LAST_SERIAL).map(|step| (volume.last_serial + step) % InodeId::LAST_SERIAL + 1);
        let serial = serials.find(|serial| taken.iter().all(|other| other.serial != *serial)).ok_or(Code::Internal)?;
        let snapshot = SnapshotRecord {
            id: VolumeId::of_snapshot(self.next_id()).0,
            volume: id.0,
            name: create.name.clone(),
            created_ms: self.now_ms(),
            serial,
            request: create.request,
            period: create.period,
            last_inode: volume.last_inode,
            inodes: volume.inodes,
            allocated_bytes: volume.allocated_bytes,
            reserved_bytes: volume.reserved_bytes,
        };
        self.txn.put(&keys::snapshots().with(id).with(snapshot.id()), &snapshot);
        self.txn.put(&keys::snapshot_volumes().with(snapshot.id()), &Number { value: id.0 });
        self.txn.put(&keys::snapshot_names().with(id).named(&snapshot.name), &Number { value: snapshot.id });
        self.txn.put(&keys::snapshot_serials().with(id).with(serial), &Number { value: snapshot.id });
        let lineage = self.txn.get(&keys::lineages().with(id))?.unwrap_or_default();
        self.txn.put(&keys::lineages().with(id), &Lineage { latest_snapshot: snapshot.id, ..lineage });
        self.save_volume(&VolumeRecord { last_serial: serial, ..volume });
        Ok(())
    }

    /// Refuses a name that another request has taken.
    pub(super) fn is_repeat(&self, create: &CreateSnapshot) -> Result<bool> {
        path::check_snapshot_name(&create.name)?;
        let name = format!("{}@{}", create.volume, create.name);
        match query::find_snapshot(&self.txn, &name)? {
            Some(known) if known.request != create.request => {
                Err(Failure::new(Code::Exists, format!("snapshot {name} exists")).into())
            }
            known => Ok(known.is_some()),
        }
    }

    /// A snapshot has no hidden extents, which nobody could ever remove from it.
    fn tidy_volume(&mut self, volume: VolumeId) -> Result<()> {
        for step in 0.. {
            match self.txn.first(&keys::untidy_files().with(volume))? {
                None => break,
                Some(file) if step < TIDY_STEPS => self.tidy_file(volume, InodeId(file.number(0)))?,
                Some(_) => return Err(Failure::unavailable("the volume's old contents are still being freed").into()),
            }
        }
        Ok(())
    }

    pub(super) fn delete_snapshot(&mut self, name: &str) -> Result<()> {
        let (volume, _) = path::split_snapshot(name)?;
        let Some(snapshot) = query::find_snapshot(&self.txn, name)? else { return Ok(()) };
        // A rollback reads it, or keeps rows for it.
        query::volume(&self.txn, volume)?;
        if self.is_mounted(|mounted| mounted == name)? {
            return Err(Failure::conflict(format!("snapshot {name} is mounted")).into());
        }
        if snapshot.period() == Period::None {
            self.log(normal("SnapshotDeleted", format!("snapshot {name} was deleted")));
        }
        self.forget_snapshots(snapshot.volume(), vec![snapshot])
    }

    /// Takes the names of a volume's snapshots away.
    pub(super) fn forget_snapshots(&mut self, volume: VolumeId, snapshots: Vec<SnapshotRecord>) -> Result<()> {
        for mut snapshot in snapshots {
            self.txn.delete(&keys::snapshot_names().with(volume).named(std::mem::take(&mut snapshot.name)));
            self.txn.delete(&keys::snapshot_serials().with(volume).with(snapshot.serial));
            self.txn.put(&keys::snapshots().with(volume).with(snapshot.id()), &snapshot);
            self.review_deleted(&snapshot)?;
        }
        self.review_lineage(volume)
    }

    /// A deleted snapshot stays while clones share it. The last of them takes over what it still reads.
    pub(super) fn review_deleted(&mut self, snapshot: &SnapshotRecord) -> Result<()> {
        match &self.txn.scan(&keys::clones().with(snapshot.id()), &[], 2)?[..] {
            [] => {
                self.txn.delete(&keys::snapshots().with(snapshot.volume()).with(snapshot.id()));
                self.txn.delete(&keys::snapshot_volumes().with(snapshot.id()));
                self.start_job(Layer { volume: snapshot.volume(), snapshot: snapshot.id }, Kind::Reclaim);
            }
            [clone] => self.start_job(Layer::present(VolumeId(clone.number(0))), Kind::Flatten),
            _ => {}
        }
        Ok(())
    }

    /// For after a volume has lost snapshots, or its last rows.
    pub(super) fn review_lineage(&mut self, volume: VolumeId) -> Result<()> {
        let key = keys::lineages().with(volume);
        let Some(mut lineage) = self.txn.get(&key)? else { return Ok(()) };
        lineage.latest_snapshot = self.txn.values(&keys::snapshots().with(volume))?.last().map_or(0, |last| last.id);
        self.save_lineage(volume, &lineage);
        let is_gone =
            query::volume_by_id(&self.txn, volume)?.is_none() && self.txn.get(&keys::deleted_volume(volume))?.is_none();
        if is_gone && lineage.latest_snapshot == 0 { self.leave_base(volume) } else { Ok(()) }
    }

    pub(super) fn save_lineage(&mut self, volume: VolumeId, lineage: &Lineage) {
        match *lineage == Lineage::default() {
            true => self.txn.delete(&keys::lineages().with(volume)),
            false => self.txn.put(&keys::lineages().with(volume), lineage),
        }
    }

    pub(super) fn set_schedule(&mut self, change: &SetSchedule) -> Result<()> {
        let volume = query::writable_volume(&self.txn, &change.volume)?;
        let schedule = change.schedule.unwrap_or_default();
        if !schedule.fits() {
            return Err(Failure::invalid(format!("a schedule keeps at most {MAX_SCHEDULED} snapshots")).into());
        }
        self.save_volume(&VolumeRecord { schedule: Some(schedule).filter(|it| *it != Schedule::default()), ..volume });
        Ok(())
    }
}
