//! Reads of the state machine, for clients and for `apply` alike.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use weft_core::limits::{MAX_NAME_BYTES, MAX_PATH_BYTES};
use weft_core::proto::{
    Credential, DataServer, DirectoryEntry, DirectoryPage, Extent, FileKind, FileMap, GroupLayout, GroupRecord, Inode,
    Leased, LookupRequest, PoolConfig, PoolRecord, ROOT_INODE, ReadDirectoryRequest, ReadMapRequest, Segment,
    SlotAddress, VolumeRecord,
};
use weft_core::{Code, Failure};

use super::{View, decode, keys};
use crate::error::Result;

const MAX_SYMLINK_HOPS: u32 = 40;
const PAGE_ENTRIES: usize = 1024;
const MAX_INODE_GAP: u64 = 4;
const MIN_INODE_RUN: usize = 4;
const PAGE_EXTENTS: usize = 256;

pub fn volume(view: &impl View, name: &str) -> Result<VolumeRecord> {
    let unknown = || Failure::new(Code::NotFound, format!("there is no volume '{name}'"));
    Ok(view.get(&keys::volumes().named(name))?.filter(is_live).ok_or_else(unknown)?)
}

fn is_live(volume: &VolumeRecord) -> bool {
    !volume.name.starts_with(keys::DELETED_VOLUME_PREFIX)
}

pub fn volumes(view: &impl View) -> Result<Vec<VolumeRecord>> {
    Ok(view.values(&keys::volumes())?.into_iter().filter(is_live).collect())
}

/// A deleted volume that no session keeps a file of.
pub fn volume_to_reap(view: &impl View) -> Result<Option<VolumeRecord>> {
    for volume in view.values(&keys::deleted_volumes())? {
        if view.first(&keys::holders(volume.id))?.is_none() {
            return Ok(Some(volume));
        }
    }
    Ok(None)
}

pub fn credentials_of(view: &impl View, volume: &str) -> Result<Vec<Credential>> {
    let all = view.values(&keys::credentials())?.into_iter().filter_map(|record| record.credential);
    Ok(all.filter(|credential| credential.volume == volume).collect())
}

pub fn volume_by_id(view: &impl View, id: u64) -> Result<VolumeRecord> {
    Ok(view.values(&keys::volumes())?.into_iter().find(|volume| volume.id == id).ok_or(Code::NotFound)?)
}

pub fn pool(view: &impl View, name: &str) -> Result<PoolRecord> {
    let unknown = || Failure::new(Code::NotFound, format!("the file system has no pool '{name}'"));
    Ok(view.get(&keys::pools().named(name))?.ok_or_else(unknown)?)
}

/// An empty name means the default pool.
pub fn pool_or_default(view: &impl View, name: &str) -> Result<PoolConfig> {
    let default = view.require(&keys::cluster())?.default_pool;
    match [name, &default].into_iter().find(|name| !name.is_empty()) {
        Some(name) => Ok(pool(view, name)?.config.unwrap_or_default()),
        None => Err(Failure::unavailable("the file system has no default pool yet").into()),
    }
}

/// For upkeep: a file may name a pool that has since been removed.
pub fn pool_of_file(view: &impl View, name: &str) -> Result<PoolConfig> {
    pool_or_default(view, if view.get(&keys::pools().named(name))?.is_some() { name } else { "" })
}

pub fn inode(view: &impl View, volume: u64, number: u64) -> Result<Inode> {
    Ok(view.get(&keys::inodes(volume).with(number))?.ok_or(Code::Stale)?)
}

pub fn check_regular(inode: &Inode) -> Result<()> {
    match inode.kind() {
        FileKind::Regular => Ok(()),
        FileKind::Directory => Err(Code::IsDirectory.into()),
        _ => Err(Failure::invalid("not a regular file").into()),
    }
}

pub fn regular_file(view: &impl View, volume: u64, number: u64) -> Result<Inode> {
    let inode = inode(view, volume, number)?;
    check_regular(&inode).map(|()| inode)
}

pub fn child(view: &impl View, volume: u64, parent: u64, name: &[u8]) -> Result<Option<Inode>> {
    let entry = view.get(&keys::entries(volume).with(parent).named(name))?;
    entry.map(|entry| view.require(&keys::inodes(volume).with(entry.value))).transpose()
}

pub fn lookup(view: &impl View, request: &LookupRequest) -> Result<Inode> {
    if request.path.len() > MAX_PATH_BYTES {
        return Err(Code::NameTooLong.into());
    }
    let volume = volume(view, &request.volume)?.id;
    let components =
        |path: &Bytes| path.rsplit(|&byte| byte == b'/').map(|part| path.slice_ref(part)).collect::<Vec<_>>();
    let mut current = inode(view, volume, if request.path.starts_with(b"/") { ROOT_INODE } else { request.start })?;
    // The next component is last. A trailing slash leaves an empty one, which demands a directory.
    let mut remaining = if request.path.is_empty() { Vec::new() } else { components(&request.path) };
    let mut hops = 0;
    while let Some(name) = remaining.pop() {
        if !current.is_directory() {
            return Err(Code::NotDirectory.into());
        }
        match &name[..] {
            b"" | b"." => {}
            b".." => current = inode(view, volume, current.parent)?,
            _ if name.len() > MAX_NAME_BYTES => return Err(Code::NameTooLong.into()),
            _ => {
                let next = child(view, volume, current.number, &name)?.ok_or(Code::NotFound)?;
                if next.kind() != FileKind::Symlink || (remaining.is_empty() && !request.follow) {
                    current = next;
                    continue;
                }
                hops += 1;
                if hops > MAX_SYMLINK_HOPS {
                    return Err(Code::SymlinkLoop.into());
                }
                if next.symlink_target.starts_with(b"/") {
                    current = inode(view, volume, ROOT_INODE)?;
                }
                remaining.extend(components(&next.symlink_target));
            }
        }
    }
    Ok(current)
}

pub fn read_directory(view: &impl View, request: &ReadDirectoryRequest) -> Result<DirectoryPage> {
    let volume = volume(view, &request.volume)?.id;
    let directory = inode(view, volume, request.inode)?;
    if !directory.is_directory() {
        return Err(Code::NotDirectory.into());
    }
    let from = [&request.after[..], &[0]].concat();
    let rows = view.scan(&keys::entries(volume).with(request.inode), &from, PAGE_ENTRIES + 1)?;
    let mut page = DirectoryPage {
        entries: Vec::new(),
        more: rows.len() > PAGE_ENTRIES,
        directory: Some(Leased { inode: Some(directory), ..Leased::default() }),
    };
    let mut near = neighbours(view, volume, rows.iter().take(PAGE_ENTRIES).map(|row| row.value.value).collect())?;
    for row in rows.into_iter().take(PAGE_ENTRIES) {
        let inode = match near.remove(&row.value.value) {
            Some(inode) => inode,
            None => view.require(&keys::inodes(volume).with(row.value.value))?,
        };
        page.entries.push(DirectoryEntry { name: row.rest.into(), inode: Some(inode), ..DirectoryEntry::default() });
    }
    Ok(page)
}

/// Those of the inodes whose numbers lie close together. A scan reads them for a fraction of a lookup each.
fn neighbours(view: &impl View, volume: u64, mut numbers: Vec<u64>) -> Result<BTreeMap<u64, Inode>> {
    numbers.sort_unstable();
    let mut found = BTreeMap::new();
    for run in numbers.chunk_by(|one, next| next - one <= MAX_INODE_GAP).filter(|run| run.len() >= MIN_INODE_RUN) {
        let key = |number: u64| keys::inodes(volume).with(number);
        let (start, end) = (key(run[0]), key(run[run.len() - 1] + 1));
        for (_, stored) in view.read_range(start.as_bytes(), end.as_bytes(), usize::MAX)? {
            let inode: Inode = decode(&stored)?;
            found.insert(inode.number, inode);
        }
    }
    Ok(found)
}

/// The first `limit` extents that overlap a range, whole.
pub fn extents(view: &impl View, volume: u64, inode: u64, start: u64, end: u64, limit: usize) -> Result<Vec<Extent>> {
    // A scan cannot stop at `end`, since keys are ends. Most ranges lie within one extent, so it starts small.
    let (mut found, mut position, mut page) = (Vec::<Extent>::new(), start, 1);
    while found.len() < limit {
        let wanted = page.min(limit - found.len());
        let rows = view.scan(&keys::extents(volume).with(inode), &position.saturating_add(1).to_be_bytes(), wanted)?;
        let before = found.len();
        found.extend(rows.into_iter().map(|row| row.value).take_while(|extent| extent.offset < end));
        position = found.last().map_or(end, Extent::end);
        if found.len() - before < wanted || position >= end {
            break;
        }
        page *= 8;
    }
    Ok(found)
}

pub fn read_map(view: &impl View, request: &ReadMapRequest, is_up: impl Fn(&DataServer) -> bool) -> Result<FileMap> {
    let volume = volume(view, &request.volume)?.id;
    let inode = regular_file(view, volume, request.inode)?;
    let (start, mut end) = (request.offset, request.offset.saturating_add(request.length).min(inode.size));
    let found = extents(view, volume, inode.number, start, end, PAGE_EXTENTS)?;
    if let Some(last) = found.get(PAGE_EXTENTS - 1) {
        end = end.min(last.end());
    }
    let extents: Vec<_> = found.iter().filter_map(|extent| extent.clip(start, end)).collect();
    Ok(FileMap {
        groups: layouts_of(view, &extents, is_up)?,
        inode: Some(inode),
        extents,
        end: end.max(start),
        lease: 0,
    })
}

pub fn layouts_of(
    view: &impl View,
    extents: &[Extent],
    is_up: impl Fn(&DataServer) -> bool,
) -> Result<Vec<GroupLayout>> {
    let ids: BTreeSet<_> = extents.iter().filter_map(|extent| Some(extent.stored()?.0.group)).collect();
    ids.into_iter().map(|id| layout(view, &view.require(&keys::groups().with(id))?, &is_up)).collect()
}

/// A displaced server has no address: whoever answers there now has another disk.
pub fn address(server: &DataServer, slot: u64, up: bool) -> SlotAddress {
    let address = if server.displaced { String::new() } else { server.address.clone() };
    SlotAddress { slot, server: server.id, name: server.name.clone(), address, up, ticket: Bytes::new() }
}

pub fn layout(view: &impl View, group: &GroupRecord, is_up: impl Fn(&DataServer) -> bool) -> Result<GroupLayout> {
    let slots = group.slots.iter().map(|slot| {
        let server = view.require(&keys::servers().with(slot.server))?;
        Ok(address(&server, slot.id, is_up(&server)))
    });
    Ok(GroupLayout { id: group.id, geometry: group.geometry, slots: slots.collect::<Result<_>>()? })
}

/// What each slot of the group must hold.
pub fn segments(view: &impl View, group: &GroupRecord) -> Result<Vec<Segment>> {
    let records = view.values(&keys::segments(group.volume).with(group.id))?;
    Ok(records.into_iter().filter_map(|record| record.segment).collect())
}

/// Extents that refer to a segment, each with its inode. They sort by inode and end, as `from` does.
pub fn referrers(
    view: &impl View,
    volume: u64,
    group: u64,
    index: u32,
    from: &[u8],
    limit: usize,
) -> Result<Vec<(u64, Extent)>> {
    let rows = view.scan(&keys::references(volume).with(group).with(index), from, limit)?;
    rows.iter().map(|row| Ok((row.number(0), view.require(&keys::extents(volume).named(&row.rest))?))).collect()
}

/// Whether the file still has exactly this extent.
pub fn is_current(view: &impl View, volume: u64, inode: u64, extent: &Extent) -> Result<bool> {
    Ok(view.get(&keys::extents(volume).with(inode).with(extent.end()))?.as_ref() == Some(extent))
}

/// One path of an inode, or `None` if it has no name.
pub fn path_of(view: &impl View, volume: u64, mut inode: u64) -> Result<Option<Vec<u8>>> {
    let (mut path, mut seen) = (Vec::new(), BTreeSet::new());
    while inode != ROOT_INODE {
        let Some(link) = view.first(&keys::parents(volume).with(inode))?.filter(|_| seen.insert(inode)) else {
            return Ok(None);
        };
        path = [b"/", link.name(1), &path].concat();
        inode = link.number(0);
    }
    Ok(Some(if path.is_empty() { b"/".into() } else { path }))
}

/// The record of a data server that may join under this name, if it has one. Otherwise, why it may not.
pub fn admissible(view: &impl View, id: u64, name: &str, pool_name: &str) -> Result<Option<DataServer>> {
    let known = view.get(&keys::servers().with(id))?;
    let refusal = if id == 0 || name.is_empty() {
        "a server needs an id and a name".into()
    } else if view.get(&keys::retired().with(id))?.is_some() {
        "this disk was replaced, and is kept because it may hold the last copy of damaged data".into()
    } else if view.get(&keys::recycles().named(name))?.is_some() {
        format!("the disk of {name} is about to be destroyed")
    } else if let Some(known) = known.as_ref().filter(|known| known.pool != pool_name) {
        format!("this disk belongs to pool {}", known.pool)
    } else {
        return pool(view, pool_name).map(|_| known);
    };
    Err(Failure::conflict(refusal).into())
}
