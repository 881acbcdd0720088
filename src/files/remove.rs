//! `rm`.

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;

use anyhow::{Context, Result};
use weft_client::{Client, Inode, Place};
use weft_core::Code;
use weft_core::path::display;

use super::remote::{Listing, join};
use super::tally::Tally;
use super::walk::{Shape, Visitor, walk};
use crate::exit::Status;
use crate::output::Format;
use crate::progress;

pub async fn remove(client: &Client, paths: &[OsString], recursive: bool, force: bool, format: Format) -> Result<()> {
    let tally = Tally::new(progress::spinner(), format);
    for path in paths.iter().map(|path| path.as_bytes()) {
        let result = match remove_one(client, path, recursive, &tally).await {
            Err(error) if force && Status::of(&error) == Status::NotFound => Ok(()),
            result => result,
        };
        if paths.len() == 1 { result? } else { tally.tolerate(result)? }
    }
    tally.finish().await
}

async fn remove_one(client: &Client, path: &[u8], recursive: bool, tally: &Arc<Tally>) -> Result<()> {
    let place = client.place(path).await.with_context(|| display(path))?;
    let inode = client.lookup(place.parent, &place.name, false).await.with_context(|| display(path))?;
    if inode.is_directory() && !recursive {
        return Err(Status::InTheWay.error(format!("{}: is a directory; remove it with -r", display(path))));
    }
    if !inode.is_directory() && path.ends_with(b"/") {
        return Err(Status::InTheWay.error(format!("{}: not a directory", display(path))));
    }
    let removal = Removal { client: client.clone(), tally: tally.clone() };
    walk(removal, Entry { path: path.to_vec(), place, inode }, tally).await
}

struct Entry {
    path: Vec<u8>,
    place: Place,
    inode: Inode,
}

struct Removal {
    client: Client,
    tally: Arc<Tally>,
}

impl Removal {
    /// What somebody else removed first is gone all the same.
    fn count(&self, entry: &Entry, removed: weft_core::Result<Inode>) -> Result<()> {
        match removed {
            Ok(_) => self.tally.add(entry.inode.kind()),
            Err(failure) if matches!(failure.code(), Code::NotFound | Code::Stale) => {}
            Err(failure) => return Err(failure).with_context(|| display(&entry.path)),
        }
        Ok(())
    }
}

impl Visitor for Removal {
    type Entry = Entry;
    type Directory = (Entry, Listing);

    fn shape(entry: &Entry) -> Shape {
        if entry.inode.is_directory() { Shape::Directory } else { Shape::Leaf { bytes: 0 } }
    }

    async fn visit(&self, entry: Entry) -> Result<()> {
        self.count(&entry, self.client.unlink(&entry.place).await)
    }

    async fn enter(&self, entry: Entry) -> Result<(Entry, Listing)> {
        let listing = Listing::new(entry.inode.number);
        Ok((entry, listing))
    }

    async fn next_page(&self, (directory, listing): &mut (Entry, Listing)) -> Result<Vec<Entry>> {
        let page = listing.next_page(&self.client).await.with_context(|| display(&directory.path))?;
        let parent = directory.inode.number;
        let child = |(name, inode): (bytes::Bytes, Inode)| Entry {
            path: join(&directory.path, &name),
            place: Place { parent, name },
            inode,
        };
        Ok(page.into_iter().map(child).collect())
    }

    async fn leave(&self, (directory, _): (Entry, Listing)) -> Result<()> {
        self.count(&directory, self.client.remove_directory(&directory.place).await)
    }
}
