//! An inode's life: birth, attributes, and deletion.
//!
//! Each change that users can see gives the inode a new version, by which clients cache it. An inode lives while it has a
//! name or a session pins it.

use weft_core::ids::{InodeId, SessionId, VolumeId};
use weft_core::limits::{
    MAX_NAME_BYTES, MAX_RESERVED_INODES, MAX_XATTR_TOTAL_BYTES, MAX_XATTR_VALUE_BYTES, MODE_BITS, SET_GROUP_ID,
    SET_USER_ID,
};
use weft_core::proto::command::FreeSpace;
use weft_core::proto::operation::Kind;
use weft_core::proto::{
    Empty, FileKind, Inode, Operation, SessionRecord, SetAttributes, SetXattr, Timestamp, Untidy, VolumeRecord, Xattr,
};
use weft_core::{Code, Failure};

use super::volumes::charged;
use super::{Machine, View, acl, keys, query, subtract};
use crate::error::Result;

/// By each operation of a mutation.
pub(super) const EXTENTS_REMOVED_AT_ONCE: usize = 64;
/// About what the rows of a nameless file take, with those of its pin.
pub(super) const FILE_ROW_BYTES: u64 = 256;
/// About what an extent and its reference take, without inline bytes.
pub(super) const EXTENT_ROW_BYTES: u64 = 128;
const GROUP_EXECUTES: u32 = 0o010;
const CAPABILITY: &str = "security.capability";

/// A clone or a rollback inherits snapshots without their debt, so the count may be lower than this.
pub(super) fn repay(volume: &mut VolumeRecord, bytes: u64) {
    volume.borrowed_bytes = volume.borrowed_bytes.saturating_sub(bytes);
}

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

    /// Refuses what would make the metadata grow while there is no space.
    pub(super) fn need_space(&self) -> Result<()> {
        match self.free_space {
            FreeSpace::None => Err(Failure::new(Code::NoSpace, "no space left on the metadata servers").into()),
            _ => Ok(()),
        }
    }

    /// Like [`Self::need_space`], but a snapshot may borrow, so that a full volume can be read. Returns what it owes.
    pub(super) fn need_or_borrow(&self, volume: &mut VolumeRecord, is_snapshot: bool, bytes: u64) -> Result<u64> {
        if is_snapshot && self.free_space == FreeSpace::None && volume.borrowed_bytes + bytes <= self.borrowable {
            volume.borrowed_bytes += bytes;
            return Ok(bytes);
        }
        self.need_space().map(|()| 0)
    }

    pub(super) fn new_inode(&self, volume: &mut VolumeRecord, kind: FileKind) -> Inode {
        volume.last_inode += 1;
        self.numbered_inode(volume, kind, volume.last_inode)
    }

    pub(super) fn reserved_inode(
        &mut self,
        volume: &mut VolumeRecord,
        session: SessionId,
        kind: FileKind,
        number: u64,
    ) -> Result<Inode> {
        let record = self.txn.require(&keys::sessions().with(session))?;
        if !(record.last_created + 1..=volume.last_inode).contains(&number)
            || self.txn.get(&keys::inodes(volume.id()).with(InodeId(number)))?.is_some()
            || self.txn.get(&keys::untidy_files().with(volume.id()).with(InodeId(number)))?.is_some()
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
        self.changed.insert(inode.id());
        inode.changed = self.now();
        self.txn.put(&keys::inodes(volume.id()).with(inode.id()), inode);
    }

    pub(super) fn set_attributes(
        &mut self,
        volume: &mut VolumeRecord,
        number: InodeId,
        change: &SetAttributes,
    ) -> Result<Inode> {
        let mut inode = query::inode(&self.txn, volume.id(), number)?;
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
        if change.mode.is_some() {
            self.fit_acl_to_mode(volume, &inode)?;
        }
        inode.uid = change.uid.unwrap_or(inode.uid);
        inode.gid = change.gid.unwrap_or(inode.gid);
        inode.accessed = if change.accessed_now { self.now() } else { change.accessed.or(inode.accessed) };
        inode.modified = if change.modified_now { self.now() } else { change.modified.or(inode.modified) };
        self.save(volume, &mut inode);
        Ok(inode)
    }

    /// Takes away what a file loses by an operation, by the rules of ext4. That is part of the same commit, so nobody
    /// can run the new bytes with the old rights.
    pub(super) fn drop_privileges(
        &mut self,
        volume: &VolumeRecord,
        inode: &mut Inode,
        operation: &Operation,
    ) -> Result<()> {
        let Some(kind) = operation.kind.as_ref().filter(|_| !self.is_before_version_3()) else { return Ok(()) };
        let before = (inode.mode, inode.xattrs);
        if let Some(group) = operation.unprivileged_group {
            let is_outsider = group != inode.gid;
            inode.mode &= !match kind {
                Kind::SetXattr(_) if is_outsider => SET_GROUP_ID,
                Kind::SetXattr(_) => 0,
                _ if inode.is_directory() || !(kind.changes_bytes() || matches!(kind, Kind::SetAttributes(_))) => 0,
                _ if is_outsider || inode.mode & GROUP_EXECUTES != 0 => SET_USER_ID | SET_GROUP_ID,
                _ => SET_USER_ID,
            };
        }
        let capability = keys::xattrs(volume.id()).with(inode.id()).named(CAPABILITY);
        if kind.changes_bytes() && inode.xattrs > 0 && self.txn.get(&capability)?.is_some() {
            self.txn.delete(&capability);
            subtract(&mut inode.xattrs, 1, "a file's attributes")?;
        }
        if before != (inode.mode, inode.xattrs) {
            self.save(volume, inode);
        }
        Ok(())
    }

    /// Empty stands for the default pool.
    pub(super) fn known_pool(&self, name: &str) -> Result<String> {
        if !name.is_empty() && self.txn.get(&keys::pools().named(name))?.is_none() {
            return Err(Failure::invalid(format!("the file system has no pool '{name}'")).into());
        }
        Ok(name.to_owned())
    }

    pub(super) fn set_xattr(&mut self, volume: &VolumeRecord, number: InodeId, change: &SetXattr) -> Result<Inode> {
        let mut inode = query::inode(&self.txn, volume.id(), number)?;
        if !(1..=MAX_NAME_BYTES).contains(&change.name.len()) || change.name.contains(&0) {
            return Err(
                Failure::invalid(format!("an attribute's name has 1 to {MAX_NAME_BYTES} bytes, none NUL")).into()
            );
        }
        if acl::is_acl(&change.name) && !self.is_before_version_3() {
            self.set_acl(volume, &mut inode, change)?;
        } else {
            self.put_xattr(volume, &mut inode, change)?;
        }
        self.save(volume, &mut inode);
        Ok(inode)
    }

    pub(super) fn put_xattr(&mut self, volume: &VolumeRecord, inode: &mut Inode, change: &SetXattr) -> Result<()> {
        let number = inode.id();
        let key = keys::xattrs(volume.id()).with(number).named(&change.name);
        let exists = self.txn.get(&key)?.is_some();
        match (exists, change.exists.or(change.value.is_none().then_some(true))) {
            (false, Some(true)) => return Err(Failure::new(Code::NotFound, "no such attribute").into()),
            (true, Some(false)) => return Err(Failure::new(Code::Exists, "the attribute exists").into()),
            _ => {
                inode.xattrs += u32::from(change.value.is_some());
                subtract(&mut inode.xattrs, exists.into(), "a file's attributes")?;
            }
        }
        match &change.value {
            None => self.txn.delete(&key),
            Some(value) => {
                self.need_space()?;
                self.txn.put(&key, &Xattr { name: change.name.clone(), value: value.clone() });
                let all = self.txn.values(&keys::xattrs(volume.id()).with(number))?;
                let total: usize = all.iter().map(|xattr| xattr.name.len() + xattr.value.len()).sum();
                if value.len() > MAX_XATTR_VALUE_BYTES || total > MAX_XATTR_TOTAL_BYTES {
                    let limits = format!("{MAX_XATTR_VALUE_BYTES} bytes each and {MAX_XATTR_TOTAL_BYTES} for a file");
                    return Err(Failure::new(Code::NoSpace, format!("attributes are limited to {limits}")).into());
                }
            }
        }
        Ok(())
    }

    /// A clone or a rollback has the inode without the sessions that pin it, and must find it to delete it.
    pub(super) fn mark_nameless(&mut self, volume: VolumeId, inode: InodeId) {
        if !self.is_before_version_3() {
            self.txn.put(&keys::nameless(volume).with(inode), &Empty {});
        }
    }

    /// For the files that are open while the version is raised.
    pub(super) fn index_nameless(&mut self) -> Result<()> {
        let mut found = Vec::new();
        self.txn.each(&keys::session_pins(), |row| {
            let (volume, inode) = (VolumeId(row.number(1)), InodeId(row.number(2)));
            found.extend(
                query::find_inode(&self.txn, volume, inode)?.filter(|it| it.links == 0).map(|_| (volume, inode)),
            );
            Ok(())
        })?;
        found.into_iter().for_each(|(volume, inode)| self.txn.put(&keys::nameless(volume).with(inode), &Empty {}));
        Ok(())
    }

    /// Deletes an inode that has neither a name nor a pin.
    pub(super) fn delete_if_unused(&mut self, volume: &mut VolumeRecord, inode: &Inode) -> Result<()> {
        if inode.links > 0 {
            return Ok(());
        }
        let (id, number) = (volume.id(), inode.id());
        if self.txn.first(&keys::pinners(id).with(number))?.is_some() {
            self.mark_nameless(id, number);
            return Ok(());
        }
        self.txn.delete(&keys::nameless(id).with(number));
        subtract(&mut volume.inodes, 1, "a volume's inodes")?;
        subtract(&mut volume.allocated_bytes, charged(inode, inode.allocated), "a volume's allocated bytes")?;
        subtract(&mut volume.reserved_bytes, inode.reserved, "a volume's reserved bytes")?;
        self.txn.delete(&keys::inodes(id).with(number));
        self.txn.delete(&keys::locks(id).with(number));
        self.txn.delete(&keys::fragmented(id).with(number));
        if inode.xattrs > 0 {
            self.txn.delete_all(&keys::xattrs(id).with(number))?;
        }
        let untidy = keys::untidy_files().with(id).with(number);
        if inode.allocated > 0 && self.txn.get(&untidy)?.is_none() {
            let removed = self.remove_extents(id, number, 0, inode.size + 1, EXTENTS_REMOVED_AT_ONCE)?;
            if removed.len() == EXTENTS_REMOVED_AT_ONCE {
                self.txn.put(&untidy, &Untidy::default());
            }
        }
        if inode.borrowed_bytes > 0 {
            // Rows that wait to be tidied still count, or copies could be made faster than they are removed.
            match self.txn.get(&untidy)? {
                Some(left) => self.txn.put(&untidy, &Untidy { borrowed_bytes: inode.borrowed_bytes, ..left }),
                None => repay(volume, inode.borrowed_bytes),
            }
        }
        Ok(())
    }
}
