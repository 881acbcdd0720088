//! An inode's life: birth, attributes, and deletion.

use weft_core::limits::{MAX_NAME_BYTES, MAX_RESERVED_INODES, MAX_XATTR_TOTAL_BYTES, MAX_XATTR_VALUE_BYTES, MODE_BITS};
use weft_core::proto::command::Room;
use weft_core::proto::{
    Empty, FileKind, Inode, SessionRecord, SetAttributes, SetXattr, Timestamp, VolumeRecord, Xattr,
};
use weft_core::{Code, Failure};

use super::{Machine, View, keys, query};
use crate::error::Result;

/// A larger file is freed in later commands, so that no one command takes long.
const EXTENTS_FREED_AT_ONCE: usize = 64;
const EXTENTS_REAPED_AT_ONCE: usize = 1024;

/// Returns the first of the numbers.
pub fn reserve_inodes(volume: &mut VolumeRecord, count: u32) -> Result<u64> {
    if count > MAX_RESERVED_INODES {
        return Err(Failure::invalid(format!("at most {MAX_RESERVED_INODES} inodes can be reserved at once")).into());
    }
    let first = volume.last_inode + 1;
    volume.last_inode += u64::from(count);
    Ok(first)
}

impl Machine<'_> {
    pub(super) fn now(&self) -> Option<Timestamp> {
        Some(Timestamp::from_nanos(self.time_ns))
    }

    /// Refuses what would make the metadata grow while there is no room.
    pub(super) fn need_room(&self) -> Result<()> {
        match self.room {
            Room::None => Err(Failure::new(Code::NoSpace, "no space left on the metadata servers").into()),
            _ => Ok(()),
        }
    }

    pub(super) fn new_inode(&self, volume: &mut VolumeRecord, kind: FileKind) -> Inode {
        volume.last_inode += 1;
        self.numbered_inode(volume, kind, volume.last_inode)
    }

    pub(super) fn reserved_inode(
        &mut self,
        volume: &mut VolumeRecord,
        session: u64,
        kind: FileKind,
        number: u64,
    ) -> Result<Inode> {
        let record = self.txn.require(&keys::sessions().with(session))?;
        if !(record.last_created + 1..=volume.last_inode).contains(&number)
            || self.txn.get(&keys::inodes(volume.id).with(number))?.is_some()
            || self.txn.get(&keys::trash().with(volume.id).with(number))?.is_some()
        {
            return Err(Failure::conflict(format!("inode {number} is not reserved, or is in use")).into());
        }
        self.txn.put(&keys::sessions().with(session), &SessionRecord { last_created: number, ..record });
        Ok(self.numbered_inode(volume, kind, number))
    }

    fn numbered_inode(&self, volume: &mut VolumeRecord, kind: FileKind, number: u64) -> Inode {
        volume.inodes += 1;
        let now = self.now();
        Inode { number, kind: kind.into(), accessed: now, modified: now, created: now, ..Inode::default() }
    }

    /// Stores a change that users can see.
    pub(super) fn save(&mut self, volume: &VolumeRecord, inode: &mut Inode) {
        inode.version = self.next_id();
        self.changed.insert(inode.number);
        inode.changed = self.now();
        self.txn.put(&keys::inodes(volume.id).with(inode.number), inode);
    }

    pub(super) fn set_attributes(
        &mut self,
        volume: &mut VolumeRecord,
        number: u64,
        change: &SetAttributes,
    ) -> Result<Inode> {
        let mut inode = query::inode(&self.txn, volume.id, number)?;
        if [change.accessed, change.modified].iter().flatten().any(|time| time.nanos >= 1_000_000_000) {
            return Err(Failure::invalid("a time has more than a second of nanoseconds").into());
        }
        if let Some(size) = change.size {
            self.truncate(volume, &mut inode, size)?;
        }
        if let Some(pool) = &change.pool {
            if !(inode.is_directory() || (inode.kind() == FileKind::Regular && inode.allocated == 0)) {
                return Err(Failure::invalid("only a directory or a file without data can choose its pool").into());
            }
            inode.pool = self.known_pool(pool)?;
        }
        inode.mode = change.mode.unwrap_or(inode.mode) & MODE_BITS;
        inode.uid = change.uid.unwrap_or(inode.uid);
        inode.gid = change.gid.unwrap_or(inode.gid);
        inode.accessed = if change.accessed_now { self.now() } else { change.accessed.or(inode.accessed) };
        inode.modified = if change.modified_now { self.now() } else { change.modified.or(inode.modified) };
        self.save(volume, &mut inode);
        Ok(inode)
    }

    /// Empty stands for the default pool.
    pub(super) fn known_pool(&self, name: &str) -> Result<String> {
        if !name.is_empty() && self.txn.get(&keys::pools().named(name))?.is_none() {
            return Err(Failure::invalid(format!("the file system has no pool '{name}'")).into());
        }
        Ok(name.to_owned())
    }

    pub(super) fn set_xattr(&mut self, volume: &VolumeRecord, number: u64, change: &SetXattr) -> Result<Inode> {
        let mut inode = query::inode(&self.txn, volume.id, number)?;
        if !(1..=MAX_NAME_BYTES).contains(&change.name.len()) || change.name.contains(&0) {
            return Err(
                Failure::invalid(format!("an attribute's name has 1 to {MAX_NAME_BYTES} bytes, none NUL")).into()
            );
        }
        let key = keys::xattrs(volume.id).with(number).named(&change.name);
        let exists = self.txn.get(&key)?.is_some();
        match (exists, change.exists.or(change.value.is_none().then_some(true))) {
            (false, Some(true)) => return Err(Failure::new(Code::NotFound, "no such attribute").into()),
            (true, Some(false)) => return Err(Failure::new(Code::Exists, "the attribute exists").into()),
            _ => inode.xattrs = inode.xattrs + u32::from(change.value.is_some()) - u32::from(exists),
        }
        match &change.value {
            None => self.txn.delete(&key),
            Some(value) => {
                self.need_room()?;
                self.txn.put(&key, &Xattr { name: change.name.clone(), value: value.clone() });
                let all = self.txn.values(&keys::xattrs(volume.id).with(number))?;
                let total: usize = all.iter().map(|xattr| xattr.name.len() + xattr.value.len()).sum();
                if value.len() > MAX_XATTR_VALUE_BYTES || total > MAX_XATTR_TOTAL_BYTES {
                    let limits = format!("{MAX_XATTR_VALUE_BYTES} bytes each and {MAX_XATTR_TOTAL_BYTES} for a file");
                    return Err(Failure::new(Code::NoSpace, format!("attributes are limited to {limits}")).into());
                }
            }
        }
        self.save(volume, &mut inode);
        Ok(inode)
    }

    /// Deletes an inode that has neither a name nor a holder.
    pub(super) fn delete_if_unused(&mut self, volume: &mut VolumeRecord, inode: &Inode) -> Result<()> {
        if inode.links > 0 || self.txn.first(&keys::holders(volume.id).with(inode.number))?.is_some() {
            return Ok(());
        }
        volume.inodes -= 1;
        volume.allocated_bytes -= inode.allocated;
        self.txn.delete(&keys::inodes(volume.id).with(inode.number));
        self.txn.delete(&keys::locks(volume.id).with(inode.number));
        self.txn.delete(&keys::fragmented(volume.id).with(inode.number));
        if inode.xattrs > 0 {
            self.txn.delete_all(&keys::xattrs(volume.id).with(inode.number))?;
        }
        if inode.allocated > 0
            && self.free_extents(volume.id, inode.number, EXTENTS_FREED_AT_ONCE)? == EXTENTS_FREED_AT_ONCE
        {
            self.txn.put(&keys::trash().with(volume.id).with(inode.number), &Empty {});
        }
        Ok(())
    }

    pub(super) fn reap(&mut self) -> Result<()> {
        let mut budget = EXTENTS_REAPED_AT_ONCE;
        for file in self.txn.scan(&keys::trash(), &[], EXTENTS_FREED_AT_ONCE)? {
            budget -= self.free_extents(file.number(0), file.number(1), budget)?;
            if budget == 0 {
                break;
            }
            self.txn.delete(&keys::trash().named(&file.rest));
        }
        Ok(())
    }

    fn free_extents(&mut self, volume: u64, inode: u64, limit: usize) -> Result<usize> {
        let extents = self.txn.scan(&keys::extents(volume).with(inode), &[], limit)?;
        for extent in &extents {
            self.remove_extent(volume, inode, &extent.value)?;
        }
        Ok(extents.len())
    }
}
