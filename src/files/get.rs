//! `get` and `cat`.

use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io::{self, Write};
use std::os::fd::AsFd;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, anyhow};
use bytes::Bytes;
use tokio::task::spawn_blocking;
use weft_client::{Client, FileKind, FileReader, Inode};
use weft_core::Code;
use weft_core::path::{display, split_last};
use weft_core::proto::ROOT_INODE;

use super::local::LocalDirectory;
use super::remote::{Listing, join, own_name};
use super::tally::Tally;
use super::walk::{Shape, Visitor, walk};
use crate::exit::Status;
use crate::output::{Format, local_name};
use crate::progress;

pub async fn get(client: &Client, remote: &[u8], local: &Path, recursive: bool, format: Format) -> Result<()> {
    if local.as_os_str() == "-" {
        return cat(client, &[OsStr::from_bytes(remote).to_owned()], None, None).await;
    }
    let inode = client.lookup(ROOT_INODE, remote, true).await.with_context(|| display(remote))?;
    let is_directory = inode.is_directory();
    if is_directory && !recursive {
        return Err(Status::InTheWay.error(format!("{}: is a directory; copy it with -r", display(remote))));
    }
    let (path, name) = (local.to_owned(), own_name(remote).map(Bytes::copy_from_slice));
    let destination = on_disk(local, move || Destination::find(path, name, is_directory)).await?;
    let tally = Tally::new(progress::bytes((!is_directory).then_some(inode.size)), format);
    match destination {
        Destination::Stream(file) => {
            let mut reader = client.open(remote).await.with_context(|| display(remote))?;
            copy(&mut reader, remote, file, local, |bytes| tally.add_bytes(bytes)).await?;
            tally.add(FileKind::Regular);
        }
        Destination::Entry { parent, name, local } => {
            let download = Download { client: client.clone(), tally: tally.clone() };
            walk(download, Entry { remote: remote.to_vec(), inode, parent, name, local }, &tally).await?;
        }
    }
    tally.finish().await
}

pub async fn cat(client: &Client, paths: &[OsString], offset: Option<u64>, length: Option<u64>) -> Result<()> {
    // Rust's own handle would scan every block for line ends.
    let mut stdout = File::from(io::stdout().as_fd().try_clone_to_owned()?);
    for path in paths.iter().map(|path| path.as_bytes()) {
        let open = async {
            if (offset, length) == (None, None) {
                return client.open(path).await;
            }
            let file = client.lookup(ROOT_INODE, path, true).await?;
            if file.is_directory() {
                return Err(Code::IsDirectory.into());
            }
            client.read_range(file.number, offset.unwrap_or(0), length.unwrap_or(u64::MAX)).await
        };
        let mut reader = open.await.with_context(|| display(path))?;
        stdout = copy(&mut reader, path, stdout, Path::new("standard output"), drop).await?;
    }
    Ok(())
}

async fn on_disk<T: Send + 'static>(path: &Path, work: impl FnOnce() -> io::Result<T> + Send + 'static) -> Result<T> {
    spawn_blocking(work).await?.with_context(|| local_name(path))
}

async fn copy(
    reader: &mut FileReader,
    remote: &[u8],
    mut file: File,
    local: &Path,
    count: impl Fn(u64),
) -> Result<File> {
    while let Some(bytes) = reader.next().await.with_context(|| display(remote))? {
        count(bytes.len() as u64);
        file = on_disk(local, move || file.write_all(&bytes).map(|()| file)).await?;
    }
    Ok(file)
}

enum Destination {
    /// A device or a pipe, which must be written to rather than replaced.
    Stream(File),
    /// Without a name, `parent` itself takes the source's entries, and keeps its own attributes.
    Entry { parent: LocalDirectory, name: Option<Bytes>, local: PathBuf },
}

impl Destination {
    fn find(path: PathBuf, name: Option<Bytes>, is_directory: bool) -> io::Result<Self> {
        let existing = path.metadata().ok();
        if existing.as_ref().is_some_and(|existing| existing.is_dir()) {
            let local = name.as_ref().map_or_else(|| path.clone(), |name| path.join(OsStr::from_bytes(name)));
            return Ok(Self::Entry { parent: LocalDirectory::open(&path)?, name, local });
        }
        // /dev/stdout and its like lead to a regular file when the shell has redirected them.
        let is_descriptor = path.is_symlink() && (path.starts_with("/dev") || path.starts_with("/proc"));
        if !is_directory && existing.is_some_and(|existing| !existing.is_file() || is_descriptor) {
            return File::options().append(true).open(path).map(Self::Stream);
        }
        let bytes = path.as_os_str().as_bytes();
        let (parent, name) = split_last(bytes).ok_or(rustix::io::Errno::NOENT)?;
        if bytes.ends_with(b"/") && !is_directory {
            return Err(rustix::io::Errno::NOTDIR.into());
        }
        let parent = LocalDirectory::open(&Path::new(".").join(OsStr::from_bytes(parent)))?;
        Ok(Self::Entry { parent, name: Some(Bytes::copy_from_slice(name)), local: path })
    }
}

struct Entry {
    remote: Vec<u8>,
    inode: Inode,
    parent: LocalDirectory,
    name: Option<Bytes>,
    local: PathBuf,
}

struct Directory {
    entry: Entry,
    listing: Listing,
    handle: LocalDirectory,
}

struct Download {
    client: Client,
    tally: Arc<Tally>,
}

impl Download {
    async fn file(&self, Entry { remote, inode, parent, local, .. }: Entry, name: Bytes) -> Result<()> {
        let opened = match self.client.open_inode(&inode).await {
            // It was replaced since it was listed.
            Err(failure) if failure.code() == Code::Stale => self.client.open(&remote).await,
            opened => opened,
        };
        let mut reader = opened.with_context(|| display(&remote))?;
        let (temporary, file) = on_disk(&local, move || parent.begin_file()).await?;
        let file = copy(&mut reader, &remote, file, &local, |bytes| self.tally.add_bytes(bytes)).await?;
        let inode = reader.inode().clone();
        on_disk(&local, move || temporary.finish_file(&file, &name, &inode)).await
    }
}

impl Visitor for Download {
    type Entry = Entry;
    type Directory = Directory;

    fn shape(entry: &Entry) -> Shape {
        if entry.inode.is_directory() { Shape::Directory } else { Shape::Leaf { bytes: entry.inode.size } }
    }

    async fn visit(&self, entry: Entry) -> Result<()> {
        let kind = entry.inode.kind();
        match (kind, entry.name.clone()) {
            (FileKind::Regular, Some(name)) => self.file(entry, name).await?,
            (FileKind::Symlink, Some(name)) => {
                on_disk(&entry.local, move || entry.parent.symlink(&name, &entry.inode)).await?;
            }
            _ => return Err(anyhow!("{}: devices, pipes and sockets are not copied", display(&entry.remote))),
        }
        self.tally.add(kind);
        Ok(())
    }

    async fn enter(&self, entry: Entry) -> Result<Directory> {
        let parent = entry.parent.clone();
        let handle = match entry.name.clone() {
            Some(name) => on_disk(&entry.local, move || parent.subdirectory(&name)).await?,
            None => parent,
        };
        Ok(Directory { listing: Listing::new(entry.inode.number), entry, handle })
    }

    async fn next_page(&self, Directory { entry, listing, handle }: &mut Directory) -> Result<Vec<Entry>> {
        let page = listing.next_page(&self.client).await.with_context(|| display(&entry.remote))?;
        let child = |(name, inode): (Bytes, Inode)| Entry {
            remote: join(&entry.remote, &name),
            inode,
            parent: handle.clone(),
            local: entry.local.join(OsStr::from_bytes(&name)),
            name: Some(name),
        };
        Ok(page.into_iter().map(child).collect())
    }

    async fn leave(&self, Directory { entry, handle, .. }: Directory) -> Result<()> {
        if entry.name.is_some() {
            on_disk(&entry.local, move || handle.copy_attributes(&entry.inode)).await?;
        }
        self.tally.add(FileKind::Directory);
        Ok(())
    }
}
