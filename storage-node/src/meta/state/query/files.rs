//! Inodes and names.

use std::collections::BTreeSet;

use bytes::Bytes;
use weft_core::ids::{InodeId, SessionId, VolumeId};
use weft_core::limits::{MAX_NAME_BYTES, MAX_PATH_BYTES};
use weft_core::proto::{DirectoryPage, FileKind, Inode, LockList, LookupRequest, ReadDirectoryRequest, Xattr};
use weft_core::{Code, Failure};

use super::{child, entries, locate, snapshot_child, snapshot_directory, volume};
use crate::error::Result;
use crate::meta::state::{Source, View, keys};

const MAX_SYMLINK_HOPS: u32 = 40;

pub fn find_inode(view: &impl Source, volume: VolumeId, number: InodeId) -> Result<Option<Inode>> {
    match number.is_in_snapshots() {
        true => snapshot_directory::find(view, volume, number),
        false => view.get(&keys::inodes(volume).with(number)),
    }
}

/// An inode that a client names.
pub fn inode(view: &impl Source, volume: VolumeId, number: InodeId) -> Result<Inode> {
    Ok(find_inode(view, volume, number)?.ok_or(Code::Stale)?)
}

pub fn xattrs(view: &impl Source, volume: VolumeId, inode: InodeId) -> Result<Vec<Xattr>> {
    let Some((volume, inode)) = locate(view, volume, inode)? else { return Ok(Vec::new()) };
    view.values(&keys::xattrs(volume).with(inode))
}

pub fn locks(view: &impl Source, volume: VolumeId, inode: InodeId) -> Result<LockList> {
    Ok(view.get(&keys::locks(volume).with(inode))?.unwrap_or_default())
}

/// The sessions that have the inode open, and have said so.
pub fn pinners(view: &impl Source, volume: VolumeId, inode: InodeId, limit: usize) -> Result<Vec<SessionId>> {
    let rows = view.scan(&keys::pinners(volume).with(inode), &[], limit)?;
    Ok(rows.iter().map(|row| SessionId(row.number(0))).collect())
}

pub fn check_regular(inode: &Inode) -> Result<()> {
    match inode.kind() {
        FileKind::Regular => Ok(()),
        FileKind::Directory => Err(Code::IsDirectory.into()),
        _ => Err(Failure::invalid("not a regular file").into()),
    }
}

pub fn regular_file(view: &impl Source, volume: VolumeId, number: InodeId) -> Result<Inode> {
    let inode = inode(view, volume, number)?;
    check_regular(&inode).map(|()| inode)
}

pub fn lookup(view: &impl Source, request: &LookupRequest) -> Result<Inode> {
    if request.path.len() > MAX_PATH_BYTES {
        return Err(Code::NameTooLong.into());
    }
    let volume = volume(view, &request.volume)?.id();
    let components =
        |path: &Bytes| path.rsplit(|&byte| byte == b'/').map(|part| path.slice_ref(part)).collect::<Vec<_>>();
    let mut current =
        inode(view, volume, if request.path.starts_with(b"/") { InodeId::ROOT } else { InodeId(request.start) })?;
    // The next component is last. A trailing slash leaves an empty one, which demands a directory.
    let mut remaining = if request.path.is_empty() { Vec::new() } else { components(&request.path) };
    let mut hops = 0;
    while let Some(name) = remaining.pop() {
        if !current.is_directory() {
            return Err(Code::NotDirectory.into());
        }
        match &name[..] {
            b"" | b"." => {}
            b".." => current = inode(view, volume, InodeId(current.parent))?,
            _ if name.len() > MAX_NAME_BYTES => return Err(Code::NameTooLong.into()),
            _ => {
                let next = match child(view, volume, current.id(), &name)? {
                    Some(real) => real,
                    None => snapshot_child(view, volume, current.id(), &name)?.ok_or(Code::NotFound)?,
                };
                if next.kind() != FileKind::Symlink || (remaining.is_empty() && !request.follow) {
                    current = next;
                    continue;
                }
                hops += 1;
                if hops > MAX_SYMLINK_HOPS {
                    return Err(Code::SymlinkLoop.into());
                }
                if next.symlink_target.starts_with(b"/") {
                    current = inode(view, volume, InodeId::ROOT)?;
                }
                remaining.extend(components(&next.symlink_target));
            }
        }
    }
    Ok(current)
}

pub fn read_directory(view: &impl Source, request: &ReadDirectoryRequest) -> Result<DirectoryPage> {
    let volume = volume(view, &request.volume)?.id();
    let directory = inode(view, volume, InodeId(request.inode))?;
    if !directory.is_directory() {
        return Err(Code::NotDirectory.into());
    }
    match directory.id().is_in_snapshots() {
        true => snapshot_directory::list(view, volume, directory, &request.after),
        false => entries::list(view, volume, directory, &request.after),
    }
}

/// One path of an inode, or `None` if it has no name.
pub fn path_of(view: &impl Source, volume: VolumeId, mut inode: InodeId) -> Result<Option<Vec<u8>>> {
    let (mut path, mut seen) = (Vec::new(), BTreeSet::new());
    while inode != InodeId::ROOT {
        let Some(link) = view.first(&keys::parents(volume).with(inode))?.filter(|_| seen.insert(inode)) else {
            return Ok(None);
        };
        path = [b"/", link.name(1), &path].concat();
        inode = InodeId(link.number(0));
    }
    Ok(Some(if path.is_empty() { b"/".into() } else { path }))
}
