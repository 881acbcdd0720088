//! What only versions 1 and 2 of `apply` do. Stored logs have such commands, and so has the log of a running upgrade.

use weft_core::ids::{InodeId, VolumeId};
use weft_core::proto::{Inode, Place, Remove};

use super::{Machine, View, keys, query};
use crate::error::Result;

const FILES_AT_ONCE: usize = 64;
const EXTENTS_AT_ONCE: usize = 1024;
const ENTRIES_AT_ONCE: usize = 128;
pub(super) const MAX_COPIED_EXTENTS: usize = 65_536;

impl Machine<'_> {
    pub(super) fn is_before_version_3(&self) -> bool {
        self.cluster.version < 3
    }

    /// A limit on the work of one command, which those versions did not have.
    pub(super) fn bound(&self, limit: usize) -> usize {
        if self.is_before_version_3() { usize::MAX } else { limit }
    }

    /// Frees a part of the deleted files, and of the first deleted volume that no session keeps a file of.
    pub(super) fn reap(&mut self) -> Result<()> {
        if self.is_before_version_3() { self.reap_files().and_then(|()| self.reap_volume()) } else { Ok(()) }
    }

    fn reap_files(&mut self) -> Result<()> {
        let mut budget = EXTENTS_AT_ONCE;
        for file in self.txn.scan(&keys::untidy_files(), &[], FILES_AT_ONCE)? {
            let (volume, inode) = (VolumeId(file.number(0)), InodeId(file.number(1)));
            budget -= self.remove_extents(volume, inode, 0, u64::MAX, budget)?.len();
            if budget == 0 {
                break;
            }
            self.txn.delete(&keys::untidy_files().named(&file.rest));
        }
        Ok(())
    }

    fn reap_volume(&mut self) -> Result<()> {
        let mut unpinned = None;
        for volume in self.txn.values(&keys::deleted_volumes())? {
            if self.txn.first(&keys::pinners(volume.id()))?.is_none() {
                unpinned = Some(volume);
                break;
            }
        }
        let Some(mut volume) = unpinned else { return Ok(()) };
        let (id, mut budget, mut ancestors) = (volume.id(), ENTRIES_AT_ONCE, vec![InodeId::ROOT]);
        while let Some(&parent) = ancestors.last().filter(|_| budget > 0) {
            let Some(entry) = self.txn.first(&keys::entries(id).with(parent))? else {
                ancestors.pop();
                continue;
            };
            let inode = query::inode(&self.txn, id, InodeId(entry.value.inode))?;
            if self.txn.first(&keys::entries(id).with(inode.id()))?.is_some() {
                ancestors.push(inode.id());
                continue;
            }
            let remove = Remove { place: Some(Place::new(parent.0, &entry.rest)), directory: inode.is_directory() };
            self.remove(&mut volume, &remove)?;
            budget -= 1;
        }
        if !ancestors.is_empty() || self.txn.first(&keys::untidy_files().with(id))?.is_some() {
            self.save_volume(&volume);
            return Ok(());
        }
        let root = query::inode(&self.txn, id, InodeId::ROOT)?;
        self.txn.delete(&keys::deleted_volume(id));
        self.delete_if_unused(&mut volume, &Inode { links: 0, ..root })
    }
}
