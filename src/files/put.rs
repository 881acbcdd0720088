//! `put` and `append`.

use std::fs::{Metadata, ReadDir};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::pin::Pin;
use std::sync::Arc;
use std::task::Poll;

use anyhow::{Context, Result, anyhow};
use tokio::io::{AsyncRead, ReadBuf};
use tokio::task::spawn_blocking;
use weft_client::{Attributes, Client, FileKind, IfExists, Place, Timestamp};
use weft_core::path::display;
use weft_core::proto::SetAttributes;

use super::remote::{NEW_FILE_MODE, directory_at, join, new_attributes, own_name, place_for};
use super::tally::Tally;
use super::walk::{Shape, Visitor, walk};
use crate::exit::Status;
use crate::output::{Format, local_name};
use crate::progress;

const PAGE_ENTRIES: usize = 256;

pub async fn put(
    client: &Client,
    local: &Path,
    remote: &[u8],
    recursive: bool,
    pool: String,
    format: Format,
) -> Result<()> {
    let metadata = inspect(local).await?;
    let is_directory = metadata.as_ref().is_some_and(Metadata::is_dir);
    if is_directory && !recursive {
        return Err(Status::InTheWay.error(format!("{}: is a directory; copy it with -r", local_name(local))));
    }
    let name = metadata.as_ref().and(own_name(local.as_os_str().as_bytes()));
    let (target, remote) = match (directory_at(client, remote).await.with_context(|| display(remote))?, name) {
        (Some(directory), Some(name)) => (Target::Place(Place::new(directory.number, name)), join(remote, name)),
        (Some(directory), None) if is_directory => (Target::Directory(directory.number), remote.to_vec()),
        (Some(_), None) => return Err(Status::InTheWay.error(format!("{}: is a directory", display(remote)))),
        (None, _) => {
            let place = place_for(client, remote, is_directory).await.with_context(|| display(remote))?;
            (Target::Place(place), remote.to_vec())
        }
    };
    let tally = Tally::new(progress::bytes(regular_size(metadata.as_ref())), format);
    let upload = Upload { client: client.clone(), pool, tally: tally.clone() };
    match metadata {
        Some(metadata) if is_directory => {
            walk(upload, Entry { local: local.to_owned(), metadata, remote, target }, &tally).await?;
        }
        _ => upload.file(local, metadata.as_ref(), &remote, target.place()?).await?,
    }
    tally.finish().await
}

pub async fn append(client: &Client, local: &Path, remote: &[u8], format: Format) -> Result<()> {
    let metadata = inspect(local).await?;
    if metadata.as_ref().is_some_and(Metadata::is_dir) {
        return Err(Status::InTheWay.error(format!("{}: is a directory", local_name(local))));
    }
    let place = place_for(client, remote, false).await.with_context(|| display(remote))?;
    let tally = Tally::new(progress::bytes(regular_size(metadata.as_ref())), format);
    let source = Source::open(local, &tally).await?;
    client.append(&place, &new_attributes(NEW_FILE_MODE), source).await.with_context(|| display(remote))?;
    tally.add(FileKind::Regular);
    tally.finish().await
}

fn is_standard_input(local: &Path) -> bool {
    local.as_os_str() == "-"
}

/// What a path on the command line leads to. `None` for standard input.
pub async fn inspect(local: &Path) -> Result<Option<Metadata>> {
    if is_standard_input(local) {
        return Ok(None);
    }
    tokio::fs::metadata(local).await.map(Some).with_context(|| local_name(local))
}

fn regular_size(metadata: Option<&Metadata>) -> Option<u64> {
    metadata.filter(|metadata| metadata.is_file()).map(Metadata::len)
}

fn attributes(metadata: &Metadata) -> Attributes {
    let modified = Timestamp { seconds: metadata.mtime(), nanos: metadata.mtime_nsec() as u32 };
    Attributes { mode: metadata.mode() & 0o7777, uid: metadata.uid(), gid: metadata.gid(), modified: Some(modified) }
}

/// A regular file passes its attributes on to its copy. A stream has none.
pub fn file_attributes(metadata: Option<&Metadata>) -> Attributes {
    metadata.filter(|metadata| metadata.is_file()).map_or_else(|| new_attributes(NEW_FILE_MODE), attributes)
}

/// A local file or standard input, whose bytes are counted as they are read.
pub struct Source {
    reader: Pin<Box<dyn AsyncRead + Send>>,
    tally: Arc<Tally>,
}

impl Source {
    pub async fn open(local: &Path, tally: &Arc<Tally>) -> Result<Self> {
        let reader: Pin<Box<dyn AsyncRead + Send>> = match is_standard_input(local) {
            true => Box::pin(tokio::io::stdin()),
            false => Box::pin(tokio::fs::File::open(local).await.with_context(|| local_name(local))?),
        };
        Ok(Self { reader, tally: tally.clone() })
    }
}

impl AsyncRead for Source {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut std::task::Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<std::io::Result<()>> {
        let before = buffer.filled().len();
        let poll = self.reader.as_mut().poll_read(context, buffer);
        self.tally.add_bytes((buffer.filled().len() - before) as u64);
        poll
    }
}

enum Target {
    Place(Place),
    /// An existing directory that takes the source's entries, and keeps its own attributes.
    Directory(u64),
}

impl Target {
    fn place(&self) -> weft_core::Result<&Place> {
        match self {
            Self::Place(place) => Ok(place),
            Self::Directory(_) => Err(weft_core::Code::IsDirectory.into()),
        }
    }
}

struct Entry {
    local: PathBuf,
    metadata: Metadata,
    remote: Vec<u8>,
    target: Target,
}

struct Directory {
    entry: Entry,
    inode: u64,
    /// Absent while a blocking task reads from it.
    listing: Option<ReadDir>,
}

struct Upload {
    client: Client,
    /// Empty for that of each parent directory.
    pool: String,
    tally: Arc<Tally>,
}

impl Upload {
    async fn file(&self, local: &Path, metadata: Option<&Metadata>, remote: &[u8], place: &Place) -> Result<()> {
        let attributes = file_attributes(metadata);
        let source = Source::open(local, &self.tally).await?;
        self.client.put_in(&self.pool, place, &attributes, source).await.with_context(|| display(remote))?;
        self.tally.add(FileKind::Regular);
        Ok(())
    }
}

impl Visitor for Upload {
    type Entry = Entry;
    type Directory = Directory;

    fn shape(entry: &Entry) -> Shape {
        if entry.metadata.is_dir() { Shape::Directory } else { Shape::Leaf { bytes: entry.metadata.len() } }
    }

    async fn visit(&self, Entry { local, metadata, remote, target }: Entry) -> Result<()> {
        if metadata.is_file() {
            return self.file(&local, Some(&metadata), &remote, target.place()?).await;
        }
        if !metadata.is_symlink() {
            return Err(anyhow!("{}: devices, pipes and sockets are not copied", local_name(local)));
        }
        let link = tokio::fs::read_link(&local).await.with_context(|| local_name(&local))?;
        let (link, attributes) = (link.as_os_str().as_bytes(), attributes(&metadata));
        let made = self.client.symlink(target.place()?, link, &attributes, IfExists::Replace).await;
        made.with_context(|| display(&remote))?;
        self.tally.add(FileKind::Symlink);
        Ok(())
    }

    async fn enter(&self, entry: Entry) -> Result<Directory> {
        let local = entry.local.clone();
        let listing = spawn_blocking(move || local.read_dir().with_context(|| local_name(local))).await??;
        let inode = match &entry.target {
            Target::Directory(inode) => *inode,
            Target::Place(place) => {
                let made = self
                    .client
                    .make_directory_in(&self.pool, place, &attributes(&entry.metadata), IfExists::Keep)
                    .await;
                made.with_context(|| display(&entry.remote))?.number
            }
        };
        Ok(Directory { entry, inode, listing: Some(listing) })
    }

    async fn next_page(&self, directory: &mut Directory) -> Result<Vec<Entry>> {
        let mut entries = Vec::new();
        while entries.is_empty()
            && let Some(mut listing) = directory.listing.take()
        {
            let read = move || {
                let describe = |entry: std::fs::DirEntry| (entry.file_name(), entry.metadata());
                let page: std::io::Result<Vec<_>> =
                    listing.by_ref().take(PAGE_ENTRIES).map(|entry| entry.map(describe)).collect();
                page.map(|page| ((page.len() == PAGE_ENTRIES).then_some(listing), page))
            };
            let (rest, page) = spawn_blocking(read).await?.with_context(|| local_name(&directory.entry.local))?;
            directory.listing = rest;
            for (name, metadata) in page {
                let local = directory.entry.local.join(&name);
                let remote = join(&directory.entry.remote, name.as_bytes());
                let target = Target::Place(Place::new(directory.inode, name.as_bytes()));
                match metadata {
                    Ok(metadata) => entries.push(Entry { local, metadata, remote, target }),
                    Err(error) => self.tally.tolerate(Err(error).context(local_name(local)))?,
                }
            }
        }
        Ok(entries)
    }

    async fn leave(&self, Directory { entry, inode, .. }: Directory) -> Result<()> {
        if let Target::Place(_) = entry.target {
            // Each new entry has changed the directory's time.
            let Attributes { mode, modified, .. } = attributes(&entry.metadata);
            let change = SetAttributes { inode, mode: Some(mode), modified, ..SetAttributes::default() };
            self.client.set_attributes(change).await.with_context(|| display(&entry.remote))?;
        }
        self.tally.add(FileKind::Directory);
        Ok(())
    }
}
