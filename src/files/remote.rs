//! Paths and directories in the file system.

use bytes::Bytes;
use weft_client::{Attributes, Client, DirectoryEntry, Inode, Place};
use weft_core::proto::ROOT_INODE;
use weft_core::{Code, Result, path};

/// For a file that has no local original.
pub const NEW_FILE_MODE: u32 = 0o644;

pub fn join(directory: &[u8], name: &[u8]) -> Vec<u8> {
    let separator: &[u8] = if directory.is_empty() || directory.ends_with(b"/") { b"" } else { b"/" };
    [directory, separator, name].concat()
}

/// The name that a copy of `path` gets inside a directory. `/`, `tree/.` and `..` have none: as with `cp`, what they
/// hold goes straight into the directory.
pub fn own_name(path: &[u8]) -> Option<&[u8]> {
    path::split_last(path).map(|(_, name)| name).filter(|name| !matches!(*name, b"." | b".."))
}

/// The attributes of something that this user makes from nothing.
pub fn new_attributes(mode: u32) -> Attributes {
    let (uid, gid) = (rustix::process::geteuid().as_raw(), rustix::process::getegid().as_raw());
    Attributes { mode, uid, gid, modified: None }
}

/// The directory that `path` leads to, if it leads to one.
pub async fn directory_at(client: &Client, path: &[u8]) -> Result<Option<Inode>> {
    if path.is_empty() {
        return Err(Code::NotFound.into());
    }
    match client.lookup(ROOT_INODE, path, true).await {
        Ok(inode) => Ok(inode.is_directory().then_some(inode)),
        Err(failure) if matches!(failure.code(), Code::NotFound | Code::SymlinkLoop) => Ok(None),
        Err(failure) => Err(failure),
    }
}

/// The place that `path` names. With a slash at its end, only a directory may go there.
pub async fn place_for(client: &Client, path: &[u8], is_directory: bool) -> Result<Place> {
    let place = client.place(path).await?;
    if path.ends_with(b"/") && !is_directory {
        return Err(Code::NotDirectory.into());
    }
    Ok(place)
}

/// Reads a directory a page at a time.
pub struct Listing {
    inode: u64,
    /// Where the next page starts. `None` after the last.
    after: Option<Bytes>,
}

impl Listing {
    pub fn new(inode: u64) -> Self {
        Self { inode, after: Some(Bytes::new()) }
    }

    /// The next names with their inodes. Empty at the end.
    pub async fn next_page(&mut self, client: &Client) -> Result<Vec<(Bytes, Inode)>> {
        let Some(after) = &self.after else { return Ok(Vec::new()) };
        let page = client.read_directory(self.inode, after).await?;
        self.after = page.next_after();
        // A name becomes part of a local path, so it is checked here too, whatever the server promises.
        let checked = |entry: DirectoryEntry| {
            path::check_name(&entry.name)?;
            Ok((entry.name, entry.inode.unwrap_or_default()))
        };
        page.entries.into_iter().map(checked).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_named_source_keeps_its_name() {
        assert_eq!(own_name(b"/usr/include//"), Some(&b"include"[..]));
        assert_eq!(own_name(b".hidden"), Some(&b".hidden"[..]));
        for nameless in ["/", ".", "..", "tree/.", "tree/../"] {
            assert_eq!(own_name(nameless.as_bytes()), None, "{nameless}");
        }
    }
}
