//! Open directories: turns the kernel's offsets into the names that listings go on from.
//!
//! An entry's offset is a hash of its name, so it is the same on every descriptor and mount, whatever else changes. A
//! listing leaves out the names that came after it began, so it ends even if its reader renames each entry.

use std::collections::{HashMap, VecDeque};
use std::io;
use std::sync::Arc;

use bytes::{Buf, Bytes};
use fuse_backend_rs::api::filesystem::DirEntry;
use parking_lot::Mutex;
use weft_client::cached::{Listing, Receipt, Volume};
use weft_core::proto::{FileKind, Inode};
use weft_core::{Failure, Result};
use xxhash_rust::xxh3::xxh3_64;

use super::convert::type_bits;

/// "." and ".." come first.
pub const DOT_ENTRIES: u64 = 2;
const RECENT_PAGES: usize = 128;

fn offset_of(name: &[u8]) -> u64 {
    (xxh3_64(name) >> 2) + DOT_ENTRIES + 1
}

fn name_in(page: &Listing, offset: u64) -> Option<Box<[u8]>> {
    page.entries.iter().find(|entry| offset_of(&entry.name) == offset).map(|entry| entry.name.clone())
}

#[derive(Default)]
pub struct Cursor {
    /// The directory's, when the listing began.
    version: Option<u64>,
    /// It is kept, because the kernel asks again for what did not fit its buffer.
    page: Option<Arc<Listing>>,
    /// The names from which the next request may go on, also for a successor, which has no pages.
    last_names: Vec<Box<[u8]>>,
    note: Receipt,
}

#[derive(Default)]
struct Open {
    /// As it was when it was opened.
    inode: Option<Inode>,
    cursor: Arc<Mutex<Cursor>>,
}

#[derive(Default)]
pub struct Directories {
    /// By handle.
    open: Mutex<HashMap<u64, Open>>,
    /// With their directories, for a seek to an entry that has been removed since.
    recent: Mutex<VecDeque<(u64, Arc<Listing>)>>,
}

impl Directories {
    /// A note is a handle, its version, and its last names with a zero between them.
    pub fn from_notes(notes: Vec<(Bytes, Receipt)>) -> Self {
        let open = notes.into_iter().filter_map(|(mut bytes, note)| {
            let (handle, version) = (bytes.try_get_u64().ok()?, bytes.try_get_u64().ok());
            let last_names = bytes.split(|&byte| byte == 0).map(Box::from).collect();
            let cursor = Arc::new(Mutex::new(Cursor { version, page: None, last_names, note }));
            Some((handle, Open { inode: None, cursor }))
        });
        Self { open: Mutex::new(open.collect()), recent: Mutex::default() }
    }

    pub fn open(&self, handle: u64, inode: Inode) {
        self.open.lock().insert(handle, Open { inode: Some(inode), cursor: Arc::default() });
    }

    pub fn open_inode(&self, number: u64) -> Option<Inode> {
        self.open.lock().values().filter_map(|open| open.inode.as_ref()).find(|inode| inode.number == number).cloned()
    }

    pub fn cursor(&self, handle: u64) -> Arc<Mutex<Cursor>> {
        self.open.lock().entry(handle).or_default().cursor.clone()
    }

    pub fn release(&self, handle: u64) {
        self.open.lock().remove(&handle);
    }

    async fn list(&self, volume: &Volume, directory: u64, after: &[u8]) -> Result<Arc<Listing>> {
        let page = volume.list(directory, after).await?;
        let mut recent = self.recent.lock();
        recent.truncate(RECENT_PAGES - 1);
        recent.push_front((directory, page.clone()));
        Ok(page)
    }

    async fn name_at(&self, volume: &Volume, directory: u64, offset: u64) -> Result<Box<[u8]>> {
        let recent =
            self.recent.lock().iter().filter(|(of, _)| *of == directory).find_map(|(_, it)| name_in(it, offset));
        let (mut found, mut after) = (recent, Some(Box::default()));
        while let (None, Some(start)) = (&found, &after) {
            let page = volume.list(directory, start).await?;
            (found, after) =
                (name_in(&page, offset), page.entries.last().filter(|_| page.more).map(|it| it.name.clone()));
        }
        // Any guess could skip or repeat entries.
        found.ok_or_else(|| Failure::invalid("the directory has no entry at this offset any more"))
    }

    /// The page that has what comes after an offset, and the name at that offset. Offset 0 starts afresh.
    pub async fn seek(
        &self,
        volume: &Volume,
        directory: u64,
        cursor: &mut Cursor,
        offset: u64,
    ) -> Result<(Arc<Listing>, Box<[u8]>)> {
        if offset == 0 {
            cursor.version = None;
        }
        let last = cursor.last_names.iter().rev().find(|name| offset_of(name) == offset).cloned();
        let (mut page, after) = match last {
            Some(name) => (cursor.page.clone(), name),
            None if offset <= DOT_ENTRIES => (None, Box::default()),
            None => (None, self.name_at(volume, directory, offset).await?),
        };
        let mut from = after.clone();
        loop {
            let found = match page.take().filter(|page| page.entries.iter().any(|entry| entry.name == from)) {
                Some(page) => page,
                None => self.list(volume, directory, &from).await?,
            };
            let version = *cursor.version.get_or_insert(found.version);
            match found.entries.last().filter(|_| found.more) {
                Some(last) if !found.entries.iter().rev().any(|it| it.name > after && it.added <= version) => {
                    from = last.name.clone();
                }
                _ => return Ok((cursor.page.insert(found).clone(), after)),
            }
        }
    }
}

impl Cursor {
    /// Gives `add` what comes after `offset`, until it is full. `page` and `after` are from [`Directories::seek`].
    pub fn fill(
        &mut self,
        page: &Listing,
        after: Box<[u8]>,
        (directory, parent): (u64, u64),
        offset: u64,
        mut add: impl FnMut(DirEntry) -> io::Result<usize>,
    ) -> io::Result<()> {
        let entry = |ino, offset, kind, name| DirEntry { ino, offset, type_: type_bits(kind) >> 12, name };
        let dots = [entry(directory, 1, FileKind::Directory, b"."), entry(parent, 2, FileKind::Directory, b"..")];
        let version = self.version.unwrap_or(u64::MAX);
        let listed = &page.entries[page.entries.partition_point(|entry| entry.name <= after)..];
        let listed = listed
            .iter()
            .filter(|it| it.added <= version)
            .map(|it| entry(it.inode, offset_of(&it.name), it.kind, &it.name));
        self.last_names = vec![after];
        for entry in dots.into_iter().filter(|dot| dot.offset > offset).chain(listed) {
            if add(entry)? == 0 {
                break;
            }
            self.last_names.extend((entry.offset > DOT_ENTRIES).then(|| entry.name.into()));
        }
        Ok(())
    }

    pub fn leave_note(&mut self, volume: &Volume, handle: u64) {
        let version = self.version.unwrap_or(u64::MAX);
        let note = || [&handle.to_be_bytes()[..], &version.to_be_bytes(), &self.last_names.join(&0)].concat();
        self.note = volume.note(note);
    }
}
