//! Directory entries, by the rules of POSIX.

use weft_core::ids::{InodeId, SessionId};
use weft_core::limits::{MAX_PATH_BYTES, MODE_BITS, SET_GROUP_ID};
use weft_core::proto::{
    ACCESS_ACL, Access, Create, Empty, EntryRecord, Expect, FileKind, IfExists, Inode, Link, Place, Remove, Rename,
    VolumeRecord,
};
use weft_core::{Code, Failure, path};

use super::inodes::FILE_ROW_BYTES;
use super::{Machine, View, keys, query, subtract};
use crate::error::Result;

/// A directory is not moved to below this depth, since the check for a loop visits each ancestor.
const MAX_MOVE_DEPTH: usize = 4096;

fn too_many_links() -> Failure {
    Failure::invalid("too many links")
}

fn given(place: &Option<Place>) -> Result<&Place> {
    Ok(place.as_ref().ok_or_else(|| Failure::invalid("the operation names no place"))?)
}

impl Machine<'_> {
    pub(super) fn create(&mut self, volume: &mut VolumeRecord, session: SessionId, create: &Create) -> Result<Inode> {
        let kind = FileKind::try_from(create.kind).map_err(|_| Failure::invalid("unknown kind of file"))?;
        let (place, target) = (given(&create.place)?, &create.symlink_target);
        if (kind == FileKind::Symlink) == target.is_empty() || target.len() > MAX_PATH_BYTES || target.contains(&0) {
            return Err(
                Failure::invalid(format!("a symbolic link needs a target of 1 to {MAX_PATH_BYTES} bytes")).into()
            );
        }
        let parent = self.directory(volume, InodeId(place.parent))?;
        let nameless = place.name.is_empty() && kind == FileKind::Regular;
        let added = self.added(volume, place)?;
        if !nameless && let Some(existing) = self.occupant(volume, place)? {
            match create.if_exists() {
                IfExists::Keep if existing.kind() == kind => return Ok(existing),
                IfExists::Keep if existing.is_directory() => return Err(Code::IsDirectory.into()),
                if_exists => self.displace(volume, place, existing, kind, if_exists)?,
            }
        }
        let snapshot = create.snapshot && nameless && !self.is_before_version_3();
        let borrowed_bytes = self.need_or_borrow(volume, snapshot, FILE_ROW_BYTES)?;
        let inherits_group = parent.mode & SET_GROUP_ID != 0;
        let is_directory = kind == FileKind::Directory;
        let mut inode = Inode {
            mode: create.mode & MODE_BITS | if inherits_group && is_directory { SET_GROUP_ID } else { 0 },
            uid: create.uid,
            gid: if inherits_group { parent.gid } else { create.gid },
            // A directory's own "." counts.
            links: is_directory.into(),
            entries: (is_directory && !self.is_before_version_3()).then_some(0),
            size: target.len() as u64,
            symlink_target: target.clone(),
            device: create.device,
            snapshot,
            borrowed_bytes,
            pool: if create.pool.is_empty() { parent.pool.clone() } else { self.known_pool(&create.pool)? },
            ..match create.number {
                0 => self.new_inode(volume, kind),
                reserved => self.reserved_inode(volume, session, kind, reserved)?,
            }
        };
        if !nameless || create.unmasked_mode.is_some() {
            self.inherit_acl(volume, &parent, &mut inode, create.unmasked_mode.unwrap_or(create.mode))?;
        }
        if nameless {
            self.save(volume, &mut inode);
            self.mark_nameless(volume.id(), inode.id());
            return self.pin(volume, session, inode.id());
        }
        self.attach(volume, place, &mut inode, added)?;
        Ok(inode)
    }

    pub(super) fn link(&mut self, volume: &mut VolumeRecord, number: InodeId, link: &Link) -> Result<Inode> {
        let (place, mut inode) = (given(&link.place)?, query::inode(&self.txn, volume.id(), number)?);
        if inode.is_directory() {
            return Err(Code::IsDirectory.into());
        }
        if inode.snapshot {
            return Err(Failure::invalid("a snapshot cannot have a name").into());
        }
        let added = self.added(volume, place)?;
        match self.occupant(volume, place)? {
            Some(existing) if existing.id() == number && link.if_exists() == IfExists::Replace => return Ok(inode),
            Some(existing) => self.displace(volume, place, existing, inode.kind(), link.if_exists())?,
            None => self.need_space()?,
        }
        if inode.links == 0 {
            self.txn.delete(&keys::nameless(volume.id()).with(number));
        }
        self.attach(volume, place, &mut inode, added)?;
        Ok(inode)
    }

    pub(super) fn remove(&mut self, volume: &mut VolumeRecord, remove: &Remove) -> Result<Inode> {
        let place = given(&remove.place)?;
        let inode = self.occupant(volume, place)?.ok_or(Code::NotFound)?;
        self.unlink(volume, place, inode, remove.directory)
    }

    pub(super) fn rename(&mut self, volume: &mut VolumeRecord, rename: &Rename) -> Result<Inode> {
        let (from, to) = (given(&rename.from)?, given(&rename.to)?);
        let mut inode = self.occupant(volume, from)?.ok_or(Code::NotFound)?;
        let (existing, added) = (self.occupant(volume, to)?, self.added(volume, to)?);
        if from.parent != to.parent {
            self.check_not_within(volume, InodeId(to.parent), &inode)?;
        }
        match existing {
            None if rename.exchange => return Err(Code::NotFound.into()),
            Some(same) if rename.exchange && same.number == inode.number => return Ok(inode),
            Some(mut other) if rename.exchange => {
                self.check_not_within(volume, InodeId(from.parent), &other)?;
                let source_added = self.added(volume, from)?;
                self.detach(volume, from, &mut inode)?;
                self.detach(volume, to, &mut other)?;
                self.attach(volume, from, &mut other, source_added)?;
                return self.attach(volume, to, &mut inode, added).map(|()| inode);
            }
            Some(same) if same.number == inode.number && rename.if_exists() == IfExists::Replace => return Ok(inode),
            Some(existing) => self.displace(volume, to, existing, inode.kind(), rename.if_exists())?,
            None => {}
        }
        self.detach(volume, from, &mut inode)?;
        self.attach(volume, to, &mut inode, added)?;
        Ok(inode)
    }

    pub(super) fn expect(&self, volume: &VolumeRecord, session: SessionId, expect: &Expect) -> Result<Inode> {
        let place = given(&expect.place)?;
        let found = self.occupant(volume, place)?.unwrap_or_default();
        let is_same = expect.or_inode != 0 && expect.or_inode == found.number && !self.is_before_version_3();
        if found.version != expect.version
            && !is_same
            && !self.gives_access(volume, &found, expect.or_access.as_ref())?
        {
            let state = |version| if version == 0 { "absent".into() } else { format!("at version {version}") };
            let (name, is, expected) = (path::display(&place.name), state(found.version), state(expect.version));
            return Err(Failure::conflict(format!("{name} is {is}, not {expected}")).into());
        }
        if expect.unpinned {
            let pinners = self.txn.scan(&keys::pinners(volume.id()).with(found.id()), &[], 2)?;
            if pinners.iter().any(|pinner| pinner.number(0) != session.0) {
                return Err(Failure::new(Code::Locked, "another client has the file open").into());
            }
        }
        Ok(found)
    }

    fn gives_access(&self, volume: &VolumeRecord, found: &Inode, access: Option<&Access>) -> Result<bool> {
        let Some(access) = access.filter(|_| !self.is_before_version_3()) else { return Ok(false) };
        let acl =
            self.txn.get(&keys::xattrs(volume.id()).with(found.id()).named(ACCESS_ACL))?.unwrap_or_default().value;
        let given = Access { uid: found.uid, gid: found.gid, mode: found.mode & 0o777, acl };
        Ok(found.version == 0 || (found.kind() == FileKind::Regular && given == *access))
    }

    fn check_not_within(&self, volume: &VolumeRecord, mut directory: InodeId, moved: &Inode) -> Result<()> {
        for _ in 0..self.bound(MAX_MOVE_DEPTH) {
            if !moved.is_directory() || directory == InodeId::ROOT {
                return Ok(());
            }
            if directory == moved.id() {
                return Err(Failure::invalid("cannot move a directory into itself").into());
            }
            directory = InodeId(self.txn.require(&keys::inodes(volume.id()).with(directory))?.parent);
        }
        Err(Failure::new(Code::NameTooLong, format!("a directory cannot move to below {MAX_MOVE_DEPTH} others")).into())
    }

    /// A directory that can take new entries.
    fn directory(&self, volume: &VolumeRecord, number: InodeId) -> Result<Inode> {
        match self.txn.get(&keys::inodes(volume.id()).with(number))? {
            Some(inode) if !inode.is_directory() => Err(Code::NotDirectory.into()),
            Some(inode) if inode.links > 0 => Ok(inode),
            _ => Err(Code::NotFound.into()),
        }
    }

    pub(super) fn occupant(&self, volume: &VolumeRecord, place: &Place) -> Result<Option<Inode>> {
        path::check_name(&place.name)?;
        self.directory(volume, InodeId(place.parent))?;
        query::child(&self.txn, volume.id(), InodeId(place.parent), &place.name)
    }

    /// Clears a place for a file of the kind `successor`.
    fn displace(
        &mut self,
        volume: &mut VolumeRecord,
        place: &Place,
        existing: Inode,
        successor: FileKind,
        if_exists: IfExists,
    ) -> Result<()> {
        match if_exists {
            IfExists::Replace => self.unlink(volume, place, existing, successor == FileKind::Directory).map(drop),
            IfExists::Fail | IfExists::Keep => Err(Code::Exists.into()),
        }
    }

    fn unlink(&mut self, volume: &mut VolumeRecord, place: &Place, mut inode: Inode, directory: bool) -> Result<Inode> {
        match (inode.is_directory(), directory) {
            (true, false) => return Err(Code::IsDirectory.into()),
            (false, true) => return Err(Code::NotDirectory.into()),
            (true, true) if !self.is_empty(volume, &inode)? => return Err(Code::NotEmpty.into()),
            _ => {}
        }
        self.detach(volume, place, &mut inode)?;
        subtract(&mut inode.links, directory.into(), "a directory's links")?;
        self.save(volume, &mut inode);
        self.delete_if_unused(volume, &inode)?;
        Ok(inode)
    }

    /// A scan would pass over all the names that were removed.
    fn is_empty(&self, volume: &VolumeRecord, directory: &Inode) -> Result<bool> {
        match directory.entries {
            Some(count) => Ok(count == 0),
            None => Ok(self.txn.first(&keys::entries(volume.id()).with(directory.id()))?.is_none()),
        }
    }

    /// The version from which the directory has this name, if it gets one now. A name that is replaced stays.
    fn added(&self, volume: &VolumeRecord, place: &Place) -> Result<u64> {
        if self.is_before_version_3() {
            return Ok(0);
        }
        let entry = self.txn.get(&keys::entries(volume.id()).with(InodeId(place.parent)).named(&place.name))?;
        Ok(entry.map_or(self.cluster.last_id + 1, |entry| entry.added))
    }

    fn attach(&mut self, volume: &VolumeRecord, place: &Place, inode: &mut Inode, added: u64) -> Result<()> {
        self.txn.put(
            &keys::entries(volume.id()).with(InodeId(place.parent)).named(&place.name),
            &EntryRecord { inode: inode.number, added },
        );
        self.txn.put(
            &keys::parents(volume.id()).with(inode.id()).with(InodeId(place.parent)).named(&place.name),
            &Empty {},
        );
        inode.links = inode.links.checked_add(1).ok_or_else(too_many_links)?;
        if inode.is_directory() {
            inode.parent = place.parent;
        }
        self.save(volume, inode);
        let mut directory = self.directory(volume, InodeId(place.parent))?;
        directory.links = directory.links.checked_add(inode.is_directory().into()).ok_or_else(too_many_links)?;
        directory.entries.iter_mut().for_each(|count| *count += 1);
        self.touch_directory(volume, directory);
        Ok(())
    }

    fn detach(&mut self, volume: &VolumeRecord, place: &Place, inode: &mut Inode) -> Result<()> {
        self.txn.delete(&keys::entries(volume.id()).with(InodeId(place.parent)).named(&place.name));
        self.txn.delete(&keys::parents(volume.id()).with(inode.id()).with(InodeId(place.parent)).named(&place.name));
        subtract(&mut inode.links, 1, "an inode's links")?;
        let mut directory = self.directory(volume, InodeId(place.parent))?;
        subtract(&mut directory.links, inode.is_directory().into(), "a directory's links")?;
        directory.entries.iter_mut().try_for_each(|count| subtract(count, 1, "a directory's names"))?;
        self.touch_directory(volume, directory);
        Ok(())
    }

    fn touch_directory(&mut self, volume: &VolumeRecord, directory: Inode) {
        self.save(volume, &mut Inode { modified: self.now(), ..directory });
    }
}
