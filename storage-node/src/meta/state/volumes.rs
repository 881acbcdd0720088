//! Volumes: their making, their quotas, their credentials and their deletion.

use weft_core::access::Fingerprint;
use weft_core::ids::{InodeId, VolumeId};
use weft_core::limits::{MAX_CREDENTIALS, MAX_SESSIONS_PER_CREDENTIAL, MAX_VOLUMES};
use weft_core::proto::action::{DeleteVolume, NoteBackup, Quota};
use weft_core::proto::command::CheckCredentials;
use weft_core::proto::{
    BackupState, Credential, CredentialRecord, DEFAULT_VOLUME, Empty, FileKind, Inode, Period, ROOT_INODE,
    SecretRecord, VolumeRecord,
};
use weft_core::{Code, Failure, path};

use super::events::normal;
use super::kv::successor;
use super::{Machine, Source, View, keys, layers, query};
use crate::error::Result;

const ROWS_PURGED_AT_ONCE: usize = 256;
const SECRET_BYTES: std::ops::RangeInclusive<usize> = 32..=128;

/// What `bytes` of a file add to its volume's allocated bytes.
pub(super) fn charged(file: &Inode, bytes: u64) -> u64 {
    if file.snapshot { 0 } else { bytes }
}

impl Machine<'_> {
    pub(super) fn save_volume(&mut self, volume: &VolumeRecord) {
        // A snapshot only looks like a volume to its readers.
        if !volume.id().is_snapshot() {
            self.txn.put(&keys::volumes().named(&volume.name), volume);
        }
    }

    /// A deleted volume counts until its purge begins. From then on, the rest of its rows no longer agree.
    pub(super) fn unpurged_volume(&self, id: VolumeId) -> Result<Option<VolumeRecord>> {
        match self.txn.get(&keys::deleted_volume(id))? {
            Some(deleted) => Ok(deleted.purge_from.is_empty().then_some(deleted)),
            None => query::volume_by_id(&self.txn, id),
        }
    }

    pub(super) fn index_volume(&mut self, volume: &VolumeRecord) {
        self.txn.put(&keys::volume_names().with(volume.id()).named(&volume.name), &Empty {});
    }

    /// Refuses to let the volume grow by `more` bytes past its quota.
    pub(super) fn check_quota(&self, volume: &VolumeRecord, more: u64) -> Result<()> {
        let used = volume.used_bytes().saturating_add(more);
        if volume.quota_bytes == 0 || used.saturating_add(volume.granted_bytes) <= volume.quota_bytes {
            return Ok(());
        }
        if used <= volume.quota_bytes {
            let failure = Failure::unavailable("the rest of the volume's quota is granted to mounts");
            return Err(Failure { short_of_space: true, ..failure }.into());
        }
        // A range from before this command may hide extents that are still counted.
        match self.txn.before().first(&keys::cleared(volume.id()))? {
            Some(_) => {
                Err(Failure { short_of_space: true, ..Failure::unavailable("the volume's space is being freed") }
                    .into())
            }
            None => Err(Code::QuotaExceeded.into()),
        }
    }

    pub(super) fn check_volume_count(&self) -> Result<()> {
        if self.txn.all(&keys::volumes())?.len() >= MAX_VOLUMES {
            return Err(Failure::new(Code::NoSpace, format!("the limit of {MAX_VOLUMES} volumes is reached")).into());
        }
        Ok(())
    }

    pub(super) fn is_mounted(&self, is_meant: impl Fn(&str) -> bool) -> Result<bool> {
        Ok(self.txn.values(&keys::sessions())?.iter().any(|session| session.caching && is_meant(&session.volume)))
    }

    pub(super) fn create_volume(&mut self, wanted: &Quota) -> Result<()> {
        let Quota { volume: name, bytes: quota_bytes, pool, claim, open_root } = wanted.clone();
        path::check_volume_name(&name)?;
        if let Some(known) = self.txn.get(&keys::volumes().named(&name))? {
            let root = self.txn.require(&keys::inodes(known.id()).with(InodeId::ROOT))?;
            let is_same = (known.quota_bytes, known.claim) == (quota_bytes, claim)
                && (pool.is_empty() || pool == root.pool)
                && known.origin.is_empty();
            let differs =
                || Failure::new(Code::Exists, format!("volume {name} exists with another quota, pool or claim"));
            return if is_same { Ok(()) } else { Err(differs().into()) };
        }
        self.check_volume_count()?;
        let mut volume = VolumeRecord { id: self.next_id(), name, quota_bytes, claim, ..Default::default() };
        let (root, pool) = (self.new_inode(&mut volume, FileKind::Directory), self.known_pool(&pool)?);
        let mode = if open_root { 0o777 } else { 0o755 };
        self.save(&volume, &mut Inode { mode, links: 2, parent: ROOT_INODE, pool, ..root });
        // Requests name a volume by its name. Those for an earlier one of this name must find none of their files.
        if volume.name != DEFAULT_VOLUME {
            volume.last_inode = self.cluster.last_id;
        }
        self.save_volume(&volume);
        if !self.is_before_version_3() {
            self.index_volume(&volume);
        }
        Ok(())
    }

    /// Takes the volume's name and credentials away. Its files are then freed by [`Self::purge_volume`].
    pub(super) fn delete_volume(&mut self, DeleteVolume { volume: name, force }: &DeleteVolume) -> Result<()> {
        let known = self.txn.get(&keys::volumes().named(name))?.filter(|_| path::check_volume_name(name).is_ok());
        let Some(volume) = known else { return Ok(()) };
        if name == DEFAULT_VOLUME {
            return Err(Failure::invalid("the default volume cannot be deleted").into());
        }
        if !force && volume.inodes > 1 {
            return Err(Failure::new(Code::NotEmpty, "the volume has files; pass --force to delete them too").into());
        }
        let snapshots = query::snapshots(&self.txn, volume.id())?;
        if !force && snapshots.iter().any(|snapshot| snapshot.period() != Period::Backup) {
            return Err(
                Failure::new(Code::NotEmpty, "the volume has snapshots; pass --force to delete them too").into()
            );
        }
        if let Some(held) = snapshots.iter().find(|snapshot| snapshot.period() == Period::Csi) {
            return Err(Failure::conflict(format!(
                "snapshot {name}@{} is a VolumeSnapshot's; delete that first",
                held.name
            ))
            .into());
        }
        // A mount knows files by number, and would take a later volume of this name for its own.
        if self.is_mounted(|mounted| mounted == name)? {
            return Err(Failure::conflict("the volume is mounted").into());
        }
        if !snapshots.is_empty() && self.is_mounted(|mounted| path::volume_of(mounted) == Ok(name))? {
            return Err(Failure::conflict("a snapshot of the volume is mounted").into());
        }
        self.forget_snapshots(volume.id(), snapshots)?;
        for credential in query::credentials_of(&self.txn, name)? {
            self.txn.delete(&keys::credentials().named(credential.id));
        }
        self.txn.delete(&keys::volumes().named(name));
        self.txn.delete(&keys::volume_names().with(volume.id()).named(name));
        let hidden = format!("{}{}", keys::DELETED_VOLUME_PREFIX, volume.id);
        self.save_volume(&VolumeRecord { name: hidden, ..volume });
        self.log(normal("VolumeDeleted", format!("volume {name} was deleted")));
        Ok(())
    }

    /// Removes the next rows of a deleted volume, in the order of their keys. Its history keeps what clones still read.
    pub(super) fn purge_volume(&mut self, id: VolumeId) -> Result<()> {
        let Some(volume) = self.txn.get(&keys::deleted_volume(id))? else { return Ok(()) };
        let mut left = ROWS_PURGED_AT_ONCE;
        for &table in keys::PURGED_TABLES {
            let start = keys::in_volume(id, &[table]).max(volume.purge_from.to_vec());
            let end = keys::in_volume(id, &[table + 1]);
            for (key, value) in if start < end { self.txn.read_range(&start, &end, left)? } else { Vec::new() } {
                if let Some((_, row)) = keys::split_tree(&key)
                    && let Some((inode, extent)) = layers::extent_in(row, Some(&value))?
                {
                    self.remove_extent(id, inode, &extent)?;
                }
                let purge_from = successor(&key).into();
                self.txn.set(key, None);
                left -= 1;
                if left == 0 {
                    self.save_volume(&VolumeRecord { purge_from, ..volume });
                    return Ok(());
                }
            }
        }
        self.txn.delete(&keys::deleted_volume(id));
        self.review_lineage(id)
    }

    pub(super) fn note_backup(&mut self, note: &NoteBackup) -> Result<()> {
        let volume = query::writable_volume(&self.txn, &note.volume)?;
        let before = volume.backup.unwrap_or_default();
        let backup = BackupState {
            last_ms: note.last_ms.unwrap_or(before.last_ms),
            interval_seconds: note.interval_seconds.unwrap_or(before.interval_seconds),
            place: note.place.unwrap_or(before.place),
        };
        let claim = note.claim.clone().unwrap_or_else(|| volume.claim.clone());
        self.save_volume(&VolumeRecord {
            backup: Some(backup).filter(|it| *it != BackupState::default()),
            claim,
            ..volume
        });
        Ok(())
    }

    /// A quota below what is stored stops growth, and deletes nothing.
    pub(super) fn resize_volume(&mut self, quota: &Quota) -> Result<()> {
        let volume = query::writable_volume(&self.txn, &quota.volume)?;
        self.save_volume(&VolumeRecord { quota_bytes: quota.bytes, ..volume });
        Ok(())
    }

    pub(super) fn keep_ticket_key(&mut self, key: &SecretRecord) -> Result<()> {
        if self.txn.get(&keys::ticket_key())?.is_none() {
            self.txn.put(&keys::ticket_key(), key);
        }
        Ok(())
    }

    pub(super) fn add_credential(&mut self, credential: &Credential) -> Result<()> {
        let Credential { id, volume, .. } = credential;
        let own_id = credential.fingerprint[..].try_into().map(|sum| Fingerprint(sum).credential_id());
        if own_id.ok().as_ref() != Some(id) || !SECRET_BYTES.contains(&credential.secret.len()) {
            return Err(Failure::invalid("a credential needs a fingerprint, the id of that, and a secret").into());
        }
        query::writable_volume(&self.txn, volume)?;
        let key = keys::credentials().named(id);
        if let Some(known) = self.txn.get(&key)?.and_then(|record| record.credential) {
            let is_repeat = known == Credential { created_ms: known.created_ms, ..credential.clone() };
            return if is_repeat { Ok(()) } else { Err(Code::Exists.into()) };
        }
        if self.txn.all(&keys::credentials())?.len() >= MAX_CREDENTIALS {
            return Err(
                Failure::new(Code::NoSpace, format!("the limit of {MAX_CREDENTIALS} credentials is reached")).into()
            );
        }
        let credential = Some(Credential { created_ms: self.now_ms(), ..credential.clone() });
        self.txn.put(&key, &CredentialRecord { credential, ..CredentialRecord::default() });
        self.log(normal("CredentialAdded", format!("credential {id} may use volume {volume}")));
        Ok(())
    }

    /// Its sessions can no longer be renewed, and so expire.
    pub(super) fn revoke_credential(&mut self, id: &str) -> Result<()> {
        let key = keys::credentials().named(id);
        if let Some(Credential { volume, .. }) = self.txn.get(&key)?.and_then(|record| record.credential) {
            self.txn.delete(&key);
            self.log(normal("CredentialRevoked", format!("credential {id} may no longer use volume {volume}")));
        }
        Ok(())
    }

    /// From version 3.
    pub(super) fn check_credentials(&mut self, check: &CheckCredentials) -> Result<()> {
        for id in &check.revoked {
            if let Some(Credential { id, volume, .. }) = query::credential(&self.txn, id)? {
                self.revoke_credential(&id)?;
                self.txn
                    .put(&keys::revoked_since_backup().named(&id), &Credential { id, volume, ..Credential::default() });
            }
        }
        self.cluster.credentials_unchecked &= !check.done;
        Ok(())
    }

    /// Counts one session more, or one fewer, for a credential that is still there.
    pub(super) fn count_session(&mut self, credential: &str, change: i32) -> Result<()> {
        let key = keys::credentials().named(credential);
        let Some(mut record) = self.txn.get(&key)? else { return Ok(()) };
        // A credential that is revoked and added again has lost count of the sessions that it had.
        record.sessions = record.sessions.saturating_add_signed(change);
        if record.sessions > MAX_SESSIONS_PER_CREDENTIAL {
            let message = format!("a credential has at most {MAX_SESSIONS_PER_CREDENTIAL} sessions at once");
            return Err(Failure::new(Code::NoSpace, message).into());
        }
        self.txn.put(&key, &record);
        Ok(())
    }
}
