//! The names that are stored in a directory, which leaves out `.snapshots`.

use std::collections::BTreeMap;

use weft_core::ids::{InodeId, VolumeId};
use weft_core::proto::{DirectoryEntry, DirectoryPage, Inode, Leased};

use crate::error::Result;
use crate::meta::state::{Source, View, keys};

const PAGE_ENTRIES: usize = 1024;
const MAX_INODE_GAP: u64 = 4;
const MIN_INODE_RUN: usize = 4;

pub fn child(view: &impl Source, volume: VolumeId, parent: InodeId, name: &[u8]) -> Result<Option<Inode>> {
    // No name has a NUL, and one that did would match the key of another name's old version.
    if name.contains(&0) {
        return Ok(None);
    }
    let entry = view.get(&keys::entries(volume).with(parent).named(name))?;
    entry.map(|entry| view.require(&keys::inodes(volume).with(InodeId(entry.inode)))).transpose()
}

pub(super) fn list(view: &impl Source, volume: VolumeId, directory: Inode, after: &[u8]) -> Result<DirectoryPage> {
    let rows = view.scan(&keys::entries(volume).with(directory.id()), &[after, &[0]].concat(), PAGE_ENTRIES + 1)?;
    let mut page = DirectoryPage {
        entries: Vec::new(),
        more: rows.len() > PAGE_ENTRIES,
        directory: Some(Leased { inode: Some(directory), ..Leased::default() }),
    };
    let mut near = neighbours(view, volume, rows.iter().take(PAGE_ENTRIES).map(|row| row.value.inode).collect())?;
    for row in rows.into_iter().take(PAGE_ENTRIES) {
        let inode = match near.remove(&row.value.inode) {
            Some(inode) => inode,
            None => view.require(&keys::inodes(volume).with(InodeId(row.value.inode)))?,
        };
        page.entries.push(DirectoryEntry {
            name: row.rest.into(),
            inode: Some(inode),
            added: row.value.added,
            ..DirectoryEntry::default()
        });
    }
    Ok(page)
}

/// Those of the inodes whose numbers lie close together. A scan reads them for a fraction of a lookup each.
fn neighbours(view: &impl Source, volume: VolumeId, mut numbers: Vec<u64>) -> Result<BTreeMap<u64, Inode>> {
    // The leader learns from the keys that are read which delegations matter, and a clone's may be its base's.
    if volume.is_clone() {
        return Ok(BTreeMap::new());
    }
    numbers.sort_unstable();
    let mut found = BTreeMap::new();
    for run in numbers.chunk_by(|one, next| next - one <= MAX_INODE_GAP).filter(|run| run.len() >= MIN_INODE_RUN) {
        let key = |number: u64| number.to_be_bytes();
        let rows = view.scan_range(&keys::inodes(volume), &key(run[0]), &key(run[run.len() - 1] + 1), usize::MAX)?;
        found.extend(rows.into_iter().map(|row| (row.value.number, row.value)));
    }
    Ok(found)
}
