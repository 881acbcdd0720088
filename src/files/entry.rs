//! `ls` and `stat`.

use anyhow::{Context, Result};
use serde::Serialize;
use weft_client::{Client, FileKind, Inode, Timestamp};
use weft_core::path::display;
use weft_core::proto::ROOT_INODE;

use super::remote::{Listing, directory_at, own_name};
use crate::output::{self, Format, List};

/// A name and its attributes, as `-o json` shows them.
#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Entry {
    name: String,
    #[serde(rename = "type")]
    kind: &'static str,
    size: u64,
    mode: String,
    uid: u32,
    gid: u32,
    links: u32,
    inode: u64,
    version: u64,
    /// `None` for the default pool.
    pool: Option<String>,
    modified: String,
    changed: String,
    created: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    target: Option<String>,
    #[serde(skip)]
    permissions: String,
    #[serde(skip)]
    modified_second: String,
}

fn describe(kind: FileKind) -> (&'static str, char) {
    match kind {
        FileKind::Regular => ("file", '-'),
        FileKind::Directory => ("directory", 'd'),
        FileKind::Symlink => ("symlink", 'l'),
        FileKind::Fifo => ("fifo", 'p'),
        FileKind::Socket => ("socket", 's'),
        FileKind::CharDevice => ("charDevice", 'c'),
        FileKind::BlockDevice => ("blockDevice", 'b'),
    }
}

/// In the style of `ls -l`.
fn permissions(kind: FileKind, mode: u32) -> String {
    let flag = |bit: u32, letter| if mode & bit == 0 { '-' } else { letter };
    let triple = |(shift, special, letter): (u32, u32, char)| {
        let execute = match (mode & special != 0, flag(1 << shift, 'x')) {
            (false, execute) => execute,
            (true, 'x') => letter,
            (true, _) => letter.to_ascii_uppercase(),
        };
        [flag(4 << shift, 'r'), flag(2 << shift, 'w'), execute]
    };
    let triples = [(6, 0o4000, 's'), (3, 0o2000, 's'), (0, 0o1000, 't')].into_iter().flat_map(triple);
    [describe(kind).1].into_iter().chain(triples).collect()
}

impl Entry {
    pub fn new(name: &[u8], inode: &Inode) -> Self {
        let time =
            |time: Option<Timestamp>| time.map_or_else(String::new, |time| output::time(time.seconds, time.nanos));
        Self {
            name: display(name),
            kind: describe(inode.kind()).0,
            size: inode.size,
            mode: format!("{:04o}", inode.mode),
            uid: inode.uid,
            gid: inode.gid,
            links: inode.links,
            inode: inode.number,
            version: inode.version,
            pool: Some(inode.pool.clone()).filter(|pool| !pool.is_empty()),
            modified: time(inode.modified),
            changed: time(inode.changed),
            created: time(inode.created),
            target: (inode.kind() == FileKind::Symlink).then(|| display(&inode.symlink_target)),
            permissions: permissions(inode.kind(), inode.mode),
            modified_second: output::time(inode.modified.unwrap_or_default().seconds, 0),
        }
    }

    fn name_and_target(&self) -> String {
        self.target.as_ref().map_or_else(|| self.name.clone(), |target| format!("{} -> {target}", self.name))
    }

    fn long_line(&self) -> String {
        let Self { permissions, links, uid, gid, size, modified_second, .. } = self;
        format!("{permissions} {links:3} {uid:5} {gid:5} {size:12} {modified_second} {}", self.name_and_target())
    }

    fn details(&self) -> String {
        let rows = [
            ("Name", self.name_and_target()),
            ("Type", self.kind.to_owned()),
            ("Size", self.size.to_string()),
            ("Mode", format!("{} ({})", self.mode, self.permissions)),
            ("Owner", format!("{}:{}", self.uid, self.gid)),
            ("Links", self.links.to_string()),
            ("Inode", self.inode.to_string()),
            ("Version", self.version.to_string()),
            ("Pool", self.pool.as_deref().unwrap_or(super::pool::DEFAULT).to_owned()),
            ("Modified", self.modified.clone()),
            ("Changed", self.changed.clone()),
            ("Created", self.created.clone()),
        ];
        rows.map(|(label, value)| format!("{label:9} {value}\n")).concat()
    }
}

async fn entry_at(client: &Client, path: &[u8], follow: bool) -> Result<Entry> {
    let inode = client.lookup(ROOT_INODE, path, follow).await.with_context(|| display(path))?;
    Ok(Entry::new(own_name(path).unwrap_or(path), &inode))
}

pub async fn stat(client: &Client, path: &[u8], follow: bool, format: Format) -> Result<()> {
    let entry = entry_at(client, path, follow).await?;
    format.print(&entry, entry.details()).await
}

pub async fn list(client: &Client, path: &[u8], long: bool, format: Format) -> Result<()> {
    let line = |entry: &Entry| if long { entry.long_line() } else { entry.name.clone() };
    let mut list = List::new(format);
    let Some(directory) = directory_at(client, path).await.with_context(|| display(path))? else {
        list.extend(&[entry_at(client, path, false).await?], line).await?;
        return list.finish().await;
    };
    let mut listing = Listing::new(directory.number);
    loop {
        let page = listing.next_page(client).await.with_context(|| display(path))?;
        if page.is_empty() {
            return list.finish().await;
        }
        list.extend(&Vec::from_iter(page.iter().map(|(name, inode)| Entry::new(name, inode))), line).await?;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn permissions_read_as_in_ls() {
        assert_eq!(permissions(FileKind::Regular, 0o640), "-rw-r-----");
        assert_eq!(permissions(FileKind::Regular, 0o6745), "-rwsr-Sr-x");
        assert_eq!(permissions(FileKind::Directory, 0o1777), "drwxrwxrwt");
    }
}
