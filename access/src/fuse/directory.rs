//! An open directory: turns the kernel's offsets into the names that listings go on from.

use std::sync::Arc;

use fuse_backend_rs::api::filesystem::DirEntry;
use weft_client::cached::{Listing, Volume};
use weft_core::proto::{FileKind, Inode};
use weft_core::{Code, Failure, Result};

use super::convert::type_bits;

/// "." and ".." come first.
const DOT_ENTRIES: u64 = 2;

#[derive(Default)]
pub struct Cursor {
    /// For each page so far: the offset of its first entry, and the name before it.
    starts: Vec<(u64, Box<[u8]>)>,
    /// The last of those pages. It is kept, because the kernel asks again for what did not fit its buffer.
    page: Option<Arc<Listing>>,
    parent: u64,
}

fn entry(inode: u64, next_offset: u64, kind: FileKind, name: &[u8]) -> DirEntry<'_> {
    DirEntry { ino: inode, offset: next_offset, type_: type_bits(kind) >> 12, name }
}

/// A handle carries the version of its directory, for a process that inherits it without its cursor.
pub fn handle(unique: u64, version: u64) -> u64 {
    version << 32 | u64::from(unique as u32)
}

impl Cursor {
    /// Loads the page that has the entry at `offset`. Offset 0 starts afresh, as rewinddir(3) demands.
    pub async fn seek(&mut self, volume: &Volume, directory: u64, handle: u64, offset: u64) -> Result<()> {
        if offset == 0 || self.starts.is_empty() {
            let Inode { parent, version, .. } = volume.committed(directory).await?;
            if offset > DOT_ENTRIES && ![0, version as u32].contains(&((handle >> 32) as u32)) {
                return Err(Failure::new(
                    Code::SessionExpired,
                    "the directory has changed, and the place in it was lost",
                ));
            }
            *self = Self { starts: vec![(DOT_ENTRIES, Box::default())], page: None, parent };
        }
        let offset = offset.max(DOT_ENTRIES);
        while self.starts.pop_if(|(start, _)| *start > offset).is_some() {
            self.page = None;
        }
        while let Some((start, after)) = self.starts.last() {
            let page = match &self.page {
                Some(page) => page.clone(),
                None => self.page.insert(volume.list(directory, after).await?).clone(),
            };
            let end = start + page.entries.len() as u64;
            let Some(last) = page.entries.last().filter(|_| offset >= end && page.more) else { break };
            self.starts.push((end, last.name.clone()));
            self.page = None;
        }
        Ok(())
    }

    /// The entries from `offset` to the end of the page that `seek` loaded.
    pub fn entries(&self, directory: u64, offset: u64) -> impl Iterator<Item = DirEntry<'_>> {
        let start = self.starts.last().map_or(0, |(start, _)| *start);
        let dots = [entry(directory, 1, FileKind::Directory, b"."), entry(self.parent, 2, FileKind::Directory, b"..")];
        let listed = self.page.iter().flat_map(|page| &page.entries).zip(start + 1..);
        let listed = listed.map(|(listed, next_offset)| entry(listed.inode, next_offset, listed.kind, &listed.name));
        dots.into_iter().chain(listed).skip_while(move |entry| entry.offset <= offset)
    }
}
