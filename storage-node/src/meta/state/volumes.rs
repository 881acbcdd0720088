//! Volumes and their quotas.

use weft_core::proto::action::Quota;
use weft_core::proto::{FileKind, Inode, ROOT_INODE, VolumeRecord};
use weft_core::{Code, Failure};

use super::{Machine, View, keys, query};
use crate::error::Result;

const MAX_NAME_BYTES: usize = 128;

/// Refuses to let the volume grow by `more` bytes past its quota.
pub fn check_quota(volume: &VolumeRecord, more: u64) -> Result<()> {
    if volume.quota_bytes > 0 && volume.allocated_bytes.saturating_add(more) > volume.quota_bytes {
        return Err(Code::QuotaExceeded.into());
    }
    Ok(())
}

impl Machine<'_> {
    pub(super) fn create_volume(&mut self, Quota { volume: name, bytes }: &Quota) -> Result<()> {
        let allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte);
        if !(1..=MAX_NAME_BYTES).contains(&name.len()) || !name.bytes().all(allowed) {
            let rule = format!("a volume's name has 1 to {MAX_NAME_BYTES} letters, digits, '-', '_' and '.'");
            return Err(Failure::invalid(rule).into());
        }
        match self.txn.get(&keys::volumes().named(name))? {
            Some(known) if known.quota_bytes == *bytes => return Ok(()),
            Some(_) => {
                return Err(Failure::new(Code::Exists, format!("volume {name} exists with another quota")).into());
            }
            None => {}
        }
        let mut volume =
            VolumeRecord { id: self.next_id(), name: name.clone(), quota_bytes: *bytes, ..Default::default() };
        let root = self.new_inode(&mut volume, FileKind::Directory);
        self.save(&volume, &mut Inode { mode: 0o755, links: 2, parent: ROOT_INODE, ..root });
        self.txn.put(&keys::volumes().named(name), &volume);
        Ok(())
    }

    /// A quota below what is stored stops growth, and deletes nothing.
    pub(super) fn resize_volume(&mut self, quota: &Quota) -> Result<()> {
        let volume = query::volume(&self.txn, &quota.volume)?;
        self.txn.put(&keys::volumes().named(&quota.volume), &VolumeRecord { quota_bytes: quota.bytes, ..volume });
        Ok(())
    }
}
