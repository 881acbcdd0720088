//! The directory `.snapshots` in the root of a volume that has snapshots. Nothing of it is stored.
//!
//! What lies under it has inode numbers of the volume itself, with the serial of a snapshot in their high bits. So
//! every client reads it as it reads any other directory.

use weft_core::Code;
use weft_core::ids::{InodeId, VolumeId};
use weft_core::proto::{
    DirectoryEntry, DirectoryPage, FileKind, Inode, Leased, ROOT_INODE, SNAPSHOTS_DIRECTORY, Timestamp,
};

use super::{child, entries, named_snapshot, snapshots};
use crate::error::Result;
use crate::meta::state::{Source, View, keys};

/// The tree in which an inode is stored, and its number there.
pub(super) fn locate(view: &impl Source, volume: VolumeId, number: InodeId) -> Result<Option<(VolumeId, InodeId)>> {
    if !number.is_in_snapshots() {
        return Ok(Some((volume, number)));
    }
    let snapshot = view.get(&keys::snapshot_serials().with(volume).with(number.serial()))?;
    Ok(snapshot.map(|id| (VolumeId(id.value), number.with_serial(0))))
}

fn renumbered(inode: Inode, serial: u32) -> Inode {
    let parent = match inode.parent {
        _ if inode.number == ROOT_INODE => InodeId::SNAPSHOTS.0,
        0 => 0,
        parent => InodeId(parent).with_serial(serial).0,
    };
    // Mounts cache listings and maps by version, and those have inode numbers in them.
    let version = InodeId(inode.version).with_serial(serial).0;
    Inode { number: inode.id().with_serial(serial).0, parent, version, ..inode }
}

pub(super) fn find(view: &impl Source, volume: VolumeId, number: InodeId) -> Result<Option<Inode>> {
    if number != InodeId::SNAPSHOTS {
        let Some((snapshot, own)) = locate(view, volume, number)? else { return Ok(None) };
        return Ok(view.get(&keys::inodes(snapshot).with(own))?.map(|inode| renumbered(inode, number.serial())));
    }
    let all = snapshots(view, volume)?;
    Ok(all.last().map(|latest| {
        let time = Some(Timestamp::from_nanos(latest.created_ms.saturating_mul(1_000_000)));
        Inode {
            number: number.0,
            kind: FileKind::Directory.into(),
            mode: 0o555,
            links: 2 + all.len() as u32,
            parent: ROOT_INODE,
            version: latest.id().number(),
            accessed: time,
            modified: time,
            changed: time,
            created: time,
            ..Inode::default()
        }
    }))
}

/// What a name leads to, if that is `.snapshots` or lies under it.
pub fn snapshot_child(view: &impl Source, volume: VolumeId, parent: InodeId, name: &[u8]) -> Result<Option<Inode>> {
    if parent == InodeId::SNAPSHOTS {
        let Some(snapshot) = named_snapshot(view, volume, name)? else { return Ok(None) };
        return find(view, volume, InodeId::ROOT.with_serial(snapshot.serial));
    }
    if parent == InodeId::ROOT && name == SNAPSHOTS_DIRECTORY && child(view, volume, parent, name)?.is_none() {
        return find(view, volume, InodeId::SNAPSHOTS);
    }
    let Some((snapshot, own)) = locate(view, volume, parent)?.filter(|_| parent.is_in_snapshots()) else {
        return Ok(None);
    };
    Ok(child(view, snapshot, own, name)?.map(|inode| renumbered(inode, parent.serial())))
}

pub(super) fn list(view: &impl Source, volume: VolumeId, directory: Inode, after: &[u8]) -> Result<DirectoryPage> {
    let (number, mut page) = (directory.id(), DirectoryPage::default());
    if number == InodeId::SNAPSHOTS {
        for row in view.scan(&keys::snapshot_names().with(volume), &[after, &[0]].concat(), usize::MAX)? {
            let (inode, added) = (snapshot_child(view, volume, number, &row.rest)?, VolumeId(row.value.value).number());
            page.entries.push(DirectoryEntry { name: row.rest.into(), inode, added, ..DirectoryEntry::default() });
        }
    } else {
        let (snapshot, own) = locate(view, volume, number)?.ok_or(Code::Stale)?;
        let stored = view.get(&keys::inodes(snapshot).with(own))?.ok_or(Code::Stale)?;
        page = entries::list(view, snapshot, stored, after)?;
        for entry in &mut page.entries {
            entry.inode = entry.inode.take().map(|inode| renumbered(inode, number.serial()));
        }
    }
    Ok(DirectoryPage { directory: Some(Leased { inode: Some(directory), ..Leased::default() }), ..page })
}
