//! The two ways to go on from a snapshot: a clone and a rollback.
//!
//! A clone is a volume that stores only what differs from its snapshot. Once that is deleted and has no other clone, the
//! clone is *flattened*: it gets its own copy of the rows that it still reads there. No file's bytes are copied. The
//! snapshot then goes, with all that the clone had replaced.
//!
//! A rollback writes back every row that has changed since the snapshot, as any other change would. So the volume keeps its
//! id and all its snapshots, and the work is in proportion to what changed. Until the last step the volume's rows disagree,
//! and its clients are told to try again.

use weft_core::ids::{InodeId, VolumeId};
use weft_core::limits::MAX_CLONE_DEPTH;
use weft_core::proto::action::{CloneVolume, CreateSnapshot, Quota, RollBack};
use weft_core::proto::job::Kind;
use weft_core::proto::{Empty, Inode, Lineage, VolumeRecord};
use weft_core::{Code, Failure, path, units};

use super::events::normal;
use super::history::Span;
use super::kv::{decode_record, successor};
use super::layers::{self, Layer, TOMBSTONE};
use super::{Machine, Source, View, keys, query};
use crate::error::Result;

const ROWS_COPIED_AT_ONCE: usize = 128;
const ROWS_RESTORED_AT_ONCE: usize = 128;

impl Machine<'_> {
    pub(super) fn clone_volume(&mut self, CloneVolume { clone, snapshot: origin }: &CloneVolume) -> Result<()> {
        let Quota { volume: name, bytes: quota_bytes, pool, claim, .. } = clone.clone().unwrap_or_default();
        path::check_volume_name(&name)?;
        if let Some(known) = query::find_volume(&self.txn, &name)? {
            let is_same = (known.quota_bytes, known.claim, &known.origin) == (quota_bytes, claim, origin);
            let differs =
                || Failure::new(Code::Exists, format!("volume {name} exists with another origin, quota or claim"));
            return if is_same && !origin.is_empty() { Ok(()) } else { Err(differs().into()) };
        }
        let snapshot = query::snapshot(&self.txn, origin)?;
        self.check_volume_count()?;
        if (1..snapshot.used_bytes()).contains(&quota_bytes) {
            let message = format!("{origin} has {}, which is more than the quota", units::size(snapshot.used_bytes()));
            return Err(Failure::new(Code::QuotaExceeded, message).into());
        }
        if query::ancestry(&self.txn, snapshot.volume())?.len() > MAX_CLONE_DEPTH {
            let message = format!("clones go at most {MAX_CLONE_DEPTH} deep; delete a snapshot that one was made from");
            return Err(Failure::new(Code::NoSpace, message).into());
        }
        let id = VolumeId::of_clone(self.next_id());
        let volume = VolumeRecord {
            id: id.0,
            name,
            quota_bytes,
            claim,
            origin: origin.clone(),
            last_inode: snapshot.last_inode.max(self.cluster.last_id),
            inodes: snapshot.inodes,
            allocated_bytes: snapshot.allocated_bytes,
            reserved_bytes: snapshot.reserved_bytes,
            ..VolumeRecord::default()
        };
        self.save_volume(&volume);
        self.index_volume(&volume);
        self.save_lineage(
            id,
            &Lineage { base_volume: snapshot.volume, base_snapshot: snapshot.id, ..Lineage::default() },
        );
        self.txn.put(&keys::clones().with(snapshot.id()).with(id), &Empty {});
        self.start_job(Layer::present(id), Kind::DropNameless);
        if !pool.is_empty() {
            let root = self.txn.require(&keys::inodes(id).with(InodeId::ROOT))?;
            self.save(&volume, &mut Inode { pool: self.known_pool(&pool)?, ..root });
        }
        Ok(())
    }

    /// Copies some rows of the base. Says whether more are left.
    pub(super) fn flatten(&mut self, volume: VolumeId) -> Result<bool> {
        // A deleted clone lets go of its base when its rows and its own snapshots have gone.
        let is_live = query::volume_by_id(&self.txn, volume)?.is_some();
        let Some((base, from)) = layers::base(&self.txn, volume)?.filter(|_| is_live) else { return Ok(false) };
        let Some(&table) = keys::TREE_TABLES.iter().find(|table| from.first().is_none_or(|first| first <= table))
        else {
            return self.leave_base(volume).map(|()| false);
        };
        let rows = layers::rows(&self.txn, base, &from.max(vec![table]), &[table + 1], ROWS_COPIED_AT_ONCE)?;
        let rows = rows.take(ROWS_COPIED_AT_ONCE).collect::<Result<Vec<_>>>()?;
        let next = rows.get(ROWS_COPIED_AT_ONCE - 1).map_or(vec![table + 1], |(last, _)| successor(last));
        for (row, value) in rows {
            value.map_or(Ok(()), |value| self.copy_row(volume, &row, value))?;
        }
        let lineage = self.txn.require(&keys::lineages().with(volume))?;
        self.save_lineage(volume, &Lineage { copied_below: next.into(), ..lineage });
        Ok(true)
    }

    /// Makes each version of the row mean without the base what it meant with it.
    fn copy_row(&mut self, volume: VolumeId, row: &[u8], inherited: Vec<u8>) -> Result<()> {
        let kept = self.txn.all(&keys::kept(volume, row))?.into_iter();
        let present = self.txn.read(&keys::in_volume(volume, row))?;
        for (snapshot, version) in kept.map(|it| (it.number(0), it.value.value.map(Vec::from))).chain([(0, present)]) {
            match version.as_deref() {
                None => self.replace_version(Layer { volume, snapshot }, row, Some(inherited.clone()))?,
                Some(TOMBSTONE) => self.replace_version(Layer { volume, snapshot }, row, None)?,
                Some(_) => {}
            }
        }
        Ok(())
    }

    pub(super) fn leave_base(&mut self, volume: VolumeId) -> Result<()> {
        let Some((base, _)) = layers::base(&self.txn, volume)? else { return Ok(()) };
        let Lineage { latest_snapshot, .. } = self.txn.require(&keys::lineages().with(volume))?;
        self.save_lineage(volume, &Lineage { latest_snapshot, ..Lineage::default() });
        self.txn.delete(&keys::clones().with(VolumeId(base.snapshot)).with(volume));
        let snapshot = self.txn.require(&keys::snapshots().with(base.volume).with(VolumeId(base.snapshot)))?;
        if snapshot.name.is_empty() {
            self.review_deleted(&snapshot)?;
            self.review_lineage(base.volume)?;
        }
        Ok(())
    }

    pub(super) fn roll_back(&mut self, RollBack { snapshot: target, keep_as, request }: &RollBack) -> Result<()> {
        let (name, _) = path::split_snapshot(target)?;
        let keep = CreateSnapshot { volume: name.into(), name: keep_as.clone(), request: *request, period: 0 };
        if self.is_repeat(&keep)? {
            return Ok(());
        }
        let snapshot = query::snapshot(&self.txn, target)?;
        let id = snapshot.volume();
        if self.is_mounted(|mounted| mounted == name)? {
            return Err(Failure::conflict("the volume is mounted").into());
        }
        if self.txn.first(&keys::pinners(id))?.is_some() || self.txn.first(&keys::locks(id))?.is_some() {
            return Err(Failure::conflict("a client has files of the volume open or locked").into());
        }
        self.create_snapshot(&keep)?;
        let rolled_back_at = self.next_id();
        self.save_volume(&VolumeRecord { rolling_back: true, rolled_back_at, ..query::volume(&self.txn, name)? });
        self.start_job(Layer { volume: id, snapshot: snapshot.id }, Kind::RollBack);
        self.log(normal(
            "RolledBack",
            format!("volume {name} goes back to {target}; {name}@{keep_as} has what it was"),
        ));
        Ok(())
    }

    /// Returns where to go on.
    pub(super) fn restore_rows(&mut self, target: Layer, cursor: &[u8]) -> Result<Option<Vec<u8>>> {
        let id = target.volume;
        let Some(volume) = query::volume_by_id(&self.txn, id)? else { return Ok(None) };
        let span = Span::between(id, target.snapshot, self.txn.require(&keys::lineages().with(id))?.latest_snapshot);
        let (changes, next) = span.changes(&self.txn, cursor, ROWS_RESTORED_AT_ONCE)?;
        changes.iter().try_for_each(|change| self.restore_row(target, &change.row))?;
        if next.is_none() {
            let snapshot = self.txn.require(&keys::snapshots().with(id).with(VolumeId(target.snapshot)))?;
            self.save_volume(&VolumeRecord {
                rolling_back: false,
                inodes: snapshot.inodes,
                allocated_bytes: snapshot.allocated_bytes,
                reserved_bytes: snapshot.reserved_bytes,
                ..volume
            });
            self.start_job(Layer::present(id), Kind::DropNameless);
        }
        Ok(next)
    }

    fn restore_row(&mut self, target: Layer, row: &[u8]) -> Result<()> {
        let volume = target.volume;
        let (old, new) =
            (layers::read_in(&self.txn, Layer::present(volume), row)?, layers::read_in(&self.txn, target, row)?);
        if old == new {
            return Ok(());
        }
        if let Some((inode, extent)) = layers::extent_in(row, old.as_deref())? {
            self.remove_extent(volume, inode, &extent)?;
        }
        if let Some((inode, extent)) = layers::extent_in(row, new.as_deref())? {
            return self.add_extent(volume, inode, &extent);
        }
        if let Some((inode, _)) = keys::inode_in(b'i', row) {
            self.txn.delete(&keys::fragmented(volume).with(inode));
            if let Some(record) = &new {
                // A reader that began before the rollback must not take the file for one that has only grown.
                let restored = Inode { rewrites: self.next_id(), ..decode_record(record)? };
                self.txn.put(&keys::inodes(volume).with(inode), &restored);
                return Ok(());
            }
        }
        let key = keys::in_volume(volume, row);
        self.txn.set(key.clone(), new.or_else(|| layers::deletion(&key)));
        Ok(())
    }
}
