//! What a mount keeps between requests, and the steps that several kinds of request share.

use std::io;
use std::num::NonZeroUsize;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use fuse_backend_rs::abi::fuse_abi::OpenOptions;
use fuse_backend_rs::api::filesystem::Entry;
use futures::FutureExt;
use lru::LruCache;
use parking_lot::Mutex;
use tokio::runtime::Handle;
use weft_client::cached::{KERNEL_TIMEOUT, Volume};
use weft_core::limits::{SET_GROUP_ID, SET_USER_ID};
use weft_core::proto::operation::Kind;
use weft_core::proto::{Create, FileKind, Inode, Lock, Operation, SetAttributes};
use weft_core::{Code, Result};

use super::convert::{self, errno, error};
use super::current;
use super::directory::Directories;
use super::nodes::{DirectoryNodes, inode_of};
use super::ownership::Ownership;

const REMEMBERED_PIPES: NonZeroUsize = NonZeroUsize::new(4096).unwrap();
const MAX_LOCK_WAITERS: usize = 512;
const KEEP_LOOKUPS_FOR: Duration = Duration::from_secs(10);

pub struct WeftFs {
    pub volume: Volume,
    pub runtime: Handle,
    pub ownership: Ownership,
    pub nodes: DirectoryNodes,
    pub directories: Directories,
    /// The kernel opens these by itself, so any that it knows may be in use after its deletion.
    pub pipes: Mutex<LruCache<u64, Inode>>,
    /// The kernel looks a name up, and then uses its inode in further requests. If that has gone in between, it gets
    /// ESTALE and tries once more. The second try must not lose too, so until then lookups keep what they find.
    keep_lookups_until: Mutex<Instant>,
    lock_waiters: AtomicUsize,
}

fn timeout_if(is_given: bool) -> Duration {
    if is_given { KERNEL_TIMEOUT } else { Duration::ZERO }
}

impl WeftFs {
    pub fn new(volume: Volume, directories: Directories, ownership: Ownership) -> Self {
        Self {
            volume,
            runtime: Handle::current(),
            ownership,
            nodes: DirectoryNodes::default(),
            directories,
            pipes: Mutex::new(LruCache::new(REMEMBERED_PIPES)),
            keep_lookups_until: Mutex::new(Instant::now()),
            lock_waiters: AtomicUsize::new(0),
        }
    }

    /// Blocks this thread until `call` ends, or its caller is killed.
    pub fn run<T>(&self, call: impl Future<Output = Result<T>>) -> io::Result<T> {
        let mut call = std::pin::pin!(call);
        let result = call.as_mut().now_or_never().unwrap_or_else(|| {
            current::pass_turn();
            self.runtime.block_on(async {
                tokio::select! {
                    biased;
                    result = call => result,
                    () = current::given_up() => Err(Code::Interrupted.into()),
                }
            })
        });
        if result.as_ref().is_err_and(|failure| failure.code() == Code::Stale) {
            *self.keep_lookups_until.lock() = Instant::now() + KEEP_LOOKUPS_FOR;
        }
        result.map_err(error)
    }

    pub fn change(&self, operations: impl IntoIterator<Item = Operation>, through: Option<u64>) -> io::Result<Inode> {
        self.run(self.volume.change(current::request(), operations.into_iter().collect(), through))
    }

    pub fn set_lock(&self, handle: u64, lock: Lock, wait: bool) -> io::Result<()> {
        let result = match self.lock_waiters.fetch_add(wait.into(), Ordering::SeqCst) {
            MAX_LOCK_WAITERS.. if wait => Err(errno(libc::ENOLCK)),
            _ => self.run(self.volume.set_lock(handle, lock, wait.then(current::interrupted))),
        };
        self.lock_waiters.fetch_sub(wait.into(), Ordering::SeqCst);
        result.map_err(|error| if error.raw_os_error() == Some(libc::ENOSPC) { errno(libc::ENOLCK) } else { error })
    }

    pub async fn find(&self, parent: u64, name: &[u8]) -> Result<Option<Inode>> {
        let keeps = Instant::now() < *self.keep_lookups_until.lock();
        let found = if keeps {
            self.volume.lookup_and_keep(parent, name).await
        } else {
            self.volume.lookup(parent, name).await
        }?;
        if let Some(inode) = &found {
            self.volume.drop_stale_pages(inode).await;
        }
        Ok(found)
    }

    /// For open_by_handle_at(2): an inode that the kernel has forgotten, or its parent. It gets no timeouts.
    pub async fn find_by_handle(&self, number: u64, wants_parent: bool) -> Result<Entry> {
        let number = if wants_parent { self.volume.committed(number).await?.parent } else { number };
        let inode = self.volume.stat(number).await?;
        self.volume.drop_stale_pages(&inode).await;
        let node = if inode.is_directory() { self.nodes.found(number, inode.parent) } else { number };
        Ok(Entry { inode: node, attr: convert::stat(&inode), ..Entry::default() })
    }

    /// Also of what has been deleted and is still in use without a handle: a pipe, a directory, an `O_PATH` descriptor.
    pub async fn attributes(&self, number: u64) -> Result<Inode> {
        let inode = self.volume.stat(number).await.or_else(|failure| {
            let last = || self.volume.departed(number).or_else(|| self.pipes.lock().get(&number).cloned());
            let last = (failure.code() == Code::Stale).then(|| last().or_else(|| self.directories.open_inode(number)));
            last.flatten().map(|last| Inode { links: 0, ..last }).ok_or(failure)
        })?;
        self.volume.drop_stale_pages(&inode).await;
        Ok(inode)
    }

    /// How long the kernel may keep these attributes.
    pub fn attribute_timeout(&self, inode: &Inode) -> Duration {
        if matches!(inode.kind(), FileKind::Fifo | FileKind::Socket) {
            self.pipes.lock().put(inode.number, inode.clone());
        }
        // The kernel would not learn that a write dropped these bits, or of a change through a directory's other id.
        let changes_unseen = match inode.is_directory() {
            true => !self.nodes.has_only_its_number(inode.number, current::header().node),
            false => inode.mode & (SET_USER_ID | SET_GROUP_ID) != 0,
        };
        timeout_if(self.volume.give_attributes(inode) && !changes_unseen)
    }

    /// How long it may keep a name in the request's directory, or its absence.
    pub fn name_timeout(&self, name: &[u8], inode: Option<u64>) -> Duration {
        let node = current::header().node;
        timeout_if(self.nodes.has_only_its_number(inode_of(node), node) && self.volume.give_name(node, name, inode))
    }

    /// For an inode in the request's directory. The kernel takes the attributes of one that it `made` even if they were
    /// invalidated meanwhile, so those get no timeout.
    pub fn entry(&self, inode: Inode, name: &[u8], made: bool) -> Entry {
        let node =
            if inode.is_directory() { self.nodes.found(inode.number, current::header().node) } else { inode.number };
        let attr_timeout = self.attribute_timeout(&inode);
        Entry {
            inode: node,
            generation: 0,
            entry_timeout: self.name_timeout(name, Some(inode.number)),
            attr_timeout: if made { Duration::ZERO } else { attr_timeout },
            attr: convert::stat(&inode),
            attr_flags: 0,
        }
    }

    /// A handle's number is that of the request that opened it, which no other has in the connection's whole life.
    pub async fn open_file(&self, inode: u64, flags: u32) -> Result<(Option<u64>, OpenOptions)> {
        let (handle, access) = (current::request(), flags as i32 & libc::O_ACCMODE);
        let keeps_pages =
            self.volume.open_file(handle, inode, access != libc::O_WRONLY, access != libc::O_RDONLY).await?;
        let mut options = OpenOptions::empty();
        options.set(OpenOptions::KEEP_CACHE, keeps_pages);
        // The page cache would split an appended record, and put it where the file used to end.
        options.set(OpenOptions::DIRECT_IO, access != libc::O_RDONLY || flags as i32 & libc::O_DIRECT != 0);
        Ok((Some(handle), options))
    }

    /// open(2) with O_CREAT, after the kernel found no such name.
    pub async fn create_file(&self, create: Create, flags: i32) -> Result<Inode> {
        let (place, request) = (create.place.clone().unwrap_or_default(), current::request());
        // A deferred creation can lose its name to another machine. Many may append to one file, and a shell that does
        // so never looks at what `close` says.
        let may_defer =
            flags & libc::O_ACCMODE != libc::O_RDONLY && flags & (libc::O_APPEND | libc::O_EXCL) != libc::O_APPEND;
        loop {
            let created = if may_defer {
                self.volume.create_to_write(request, create.clone(), flags & libc::O_EXCL != 0).await
            } else {
                self.volume.change(request, vec![Kind::Create(create.clone()).into()], None).await
            };
            match created {
                Err(failure) if failure.code() == Code::Exists && flags & libc::O_EXCL == 0 => {}
                created => return created,
            }
            // Another mount made it first, and the kernel has not checked the caller's rights to that file.
            let Some(file) = self.volume.lookup(place.parent, &place.name).await? else { continue };
            let is_own = create.uid == 0 || (file.uid == create.uid && file.mode & 0o7600 == 0o600);
            if file.kind() != FileKind::Regular || !is_own {
                // This makes the kernel walk the path again, and check.
                return Err(Code::Stale.into());
            }
            if flags & libc::O_TRUNC == 0 {
                return Ok(file);
            }
            let truncate = SetAttributes { inode: file.number, size: Some(0), ..SetAttributes::default() };
            return self.volume.change(request, vec![Kind::SetAttributes(truncate).into()], None).await;
        }
    }
}
