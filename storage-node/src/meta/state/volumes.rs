//! Volumes: their making, their quotas and their deletion.

use weft_core::limits::MAX_VOLUMES;
use weft_core::proto::action::{DeleteVolume, Quota};
use weft_core::proto::{DEFAULT_VOLUME, FileKind, Inode, Place, ROOT_INODE, Remove, VolumeRecord};
use weft_core::{Code, Failure, path};

use super::events::normal;
use super::{Machine, View, keys, query};
use crate::error::Result;

const ENTRIES_REAPED_AT_ONCE: usize = 128;

/// Refuses to let the volume grow by `more` bytes past its quota.
pub fn check_quota(volume: &VolumeRecord, more: u64) -> Result<()> {
    if volume.quota_bytes > 0 && volume.allocated_bytes.saturating_add(more) > volume.quota_bytes {
        return Err(Code::QuotaExceeded.into());
    }
    Ok(())
}

impl Machine<'_> {
    pub(super) fn create_volume(&mut self, wanted: &Quota) -> Result<()> {
        let Quota { volume: name, bytes: quota_bytes, pool, claim, open_root } = wanted.clone();
        path::check_volume_name(&name)?;
        if let Some(known) = self.txn.get(&keys::volumes().named(&name))? {
            let root = query::inode(&self.txn, known.id, ROOT_INODE)?;
            let is_same =
                (known.quota_bytes, known.claim) == (quota_bytes, claim) && (pool.is_empty() || pool == root.pool);
            let differs =
                || Failure::new(Code::Exists, format!("volume {name} exists with another quota, pool or claim"));
            return if is_same { Ok(()) } else { Err(differs().into()) };
        }
        if self.txn.all(&keys::volumes())?.len() >= MAX_VOLUMES {
            return Err(Failure::new(Code::NoSpace, format!("the limit of {MAX_VOLUMES} volumes is reached")).into());
        }
        let mut volume = VolumeRecord { id: self.next_id(), name, quota_bytes, claim, ..Default::default() };
        let (root, pool) = (self.new_inode(&mut volume, FileKind::Directory), self.known_pool(&pool)?);
        let mode = if open_root { 0o777 } else { 0o755 };
        self.save(&volume, &mut Inode { mode, links: 2, parent: ROOT_INODE, pool, ..root });
        // Requests name a volume by its name. Those for an earlier one of this name must find none of their files.
        if volume.name != DEFAULT_VOLUME {
            volume.last_inode = self.cluster.last_id;
        }
        self.txn.put(&keys::volumes().named(&volume.name), &volume);
        Ok(())
    }

    /// Takes the volume's name and credentials away. Its files are then freed by [`Self::reap_volumes`].
    pub(super) fn delete_volume(&mut self, DeleteVolume { volume: name, force }: &DeleteVolume) -> Result<()> {
        let known = self.txn.get(&keys::volumes().named(name))?.filter(|_| path::check_volume_name(name).is_ok());
        let Some(volume) = known else { return Ok(()) };
        if name == DEFAULT_VOLUME {
            return Err(Failure::invalid("the default volume cannot be deleted").into());
        }
        if !force && volume.inodes > 1 {
            return Err(Failure::new(Code::NotEmpty, "the volume has files; pass --force to delete them too").into());
        }
        // A mount knows files by number, and would take a later volume of this name for its own.
        if self.txn.values(&keys::sessions())?.iter().any(|session| session.caching && session.volume == *name) {
            return Err(Failure::conflict("the volume is mounted").into());
        }
        for credential in query::credentials_of(&self.txn, name)? {
            self.txn.delete(&keys::credentials().named(credential.id));
        }
        self.txn.delete(&keys::volumes().named(name));
        let hidden = format!("{}{}", keys::DELETED_VOLUME_PREFIX, volume.id);
        self.txn.put(&keys::volumes().named(&hidden), &VolumeRecord { name: hidden.clone(), ..volume });
        self.log(normal("VolumeDeleted", format!("volume {name} was deleted")));
        Ok(())
    }

    /// Removes some of a deleted volume, as a client would, so that the tables agree at every step.
    pub(super) fn reap_volumes(&mut self) -> Result<()> {
        let Some(mut volume) = query::volume_to_reap(&self.txn)? else { return Ok(()) };
        let (key, mut budget) = (keys::volumes().named(&volume.name), ENTRIES_REAPED_AT_ONCE);
        let mut ancestors = vec![ROOT_INODE];
        while let Some(&parent) = ancestors.last().filter(|_| budget > 0) {
            let Some(entry) = self.txn.first(&keys::entries(volume.id).with(parent))? else {
                ancestors.pop();
                continue;
            };
            let inode = query::inode(&self.txn, volume.id, entry.value.value)?;
            if self.txn.first(&keys::entries(volume.id).with(inode.number))?.is_some() {
                ancestors.push(inode.number);
                continue;
            }
            let remove = Remove { place: Some(Place::new(parent, &entry.rest)), directory: inode.is_directory() };
            self.remove(&mut volume, &remove)?;
            budget -= 1;
        }
        if !ancestors.is_empty() || self.txn.first(&keys::trash().with(volume.id))?.is_some() {
            self.txn.put(&key, &volume);
            return Ok(());
        }
        let root = query::inode(&self.txn, volume.id, ROOT_INODE)?;
        self.txn.delete(&key);
        self.delete_if_unused(&mut volume, &Inode { links: 0, ..root })
    }

    /// A quota below what is stored stops growth, and deletes nothing.
    pub(super) fn resize_volume(&mut self, quota: &Quota) -> Result<()> {
        let volume = query::volume(&self.txn, &quota.volume)?;
        self.txn.put(&keys::volumes().named(&quota.volume), &VolumeRecord { quota_bytes: quota.bytes, ..volume });
        Ok(())
    }
}
