//! A mount's kernel: how its calls use the caches, and its resending of requests.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use tokio::sync::{OwnedMutexGuard, watch};
use tokio::time::{Instant, sleep};
use weft_client::cached::{Inherited, KERNEL_TIMEOUT, Volume, WriteOptions};
use weft_core::proto::lock::Mode;
use weft_core::proto::operation::Kind;
use weft_core::proto::{Create, IfExists, Inode, Lock, Place, ROOT_INODE, Rename};
use weft_core::{Code, Result};

use super::caches::Page;
use super::process::{Log, Node, Process};

const PAGE_BYTES: u32 = 4096;

#[derive(Clone, Copy)]
pub struct File {
    pub handle: u64,
    pub inode: u64,
}

pub struct Mount {
    pub node: Arc<Node>,
    serving: watch::Sender<Option<(Arc<Process>, Volume)>>,
    last_request: AtomicU64,
}

fn place(name: &str) -> Place {
    Place::new(ROOT_INODE, name.as_bytes())
}

fn expiry(is_given: bool) -> Instant {
    Instant::now() + if is_given { KERNEL_TIMEOUT } else { Duration::ZERO }
}

impl Mount {
    pub fn new(node: Node) -> Arc<Self> {
        Arc::new_cyclic(|mount| {
            node.caches.mount.get_or_init(|| mount.clone());
            Self { node: Arc::new(node), serving: watch::Sender::new(None), last_request: AtomicU64::new(0) }
        })
    }

    /// Starts a process, and another whenever that is killed, which happens after a random number of writes to its log.
    pub async fn keep_serving(self: Arc<Self>, is_killed: bool) {
        loop {
            let writes_left = if is_killed { 2 + self.node.world.below(600) } else { u64::MAX }.into();
            let (node, is_dead, traffic) = (self.node.clone(), watch::Sender::new(false), Default::default());
            let read_window = weft_client::cached::Window::new(0..=0);
            let process = Arc::new(Process { node, is_dead, writes_left, traffic, read_window, latest_term: 0.into() });
            let log = self.node.log.lock().clone();
            let read_at = |buffer: &mut [u8], offset| {
                std::io::Read::read_exact(&mut log.get(offset as usize..).unwrap_or_default(), buffer)
            };
            let inherited = Inherited::load(Box::new(Log(process.clone())), read_at).unwrap();
            let serve = async {
                let volume = Volume::open(process.clone(), process.clone(), inherited).await.unwrap();
                self.serving.send_replace(Some((process.clone(), volume)));
                std::future::pending().await
            };
            let mut is_dead = process.is_dead.subscribe();
            tokio::select! {
                biased;
                _ = is_dead.wait_for(|is_dead| *is_dead) => {}
                () = serve => {}
            }
            self.serving.send_replace(None);
            sleep(Duration::from_millis(self.node.world.below(300))).await;
        }
    }

    /// Sends a request until a process has lived to answer it.
    async fn request<T>(&self, serve: impl AsyncFn(&Volume, u64) -> T) -> T {
        let serve = &serve;
        self.send(|volume, number| async move { serve(&volume, number).await }).await
    }

    /// The same, in a form that the compiler can tell is `Send`.
    async fn send<F: Future>(&self, serve: impl Fn(Volume, u64) -> F) -> F::Output {
        let number = self.last_request.fetch_add(1, Relaxed) + 1;
        loop {
            let is_alive = |it: &Option<(Arc<Process>, Volume)>| it.as_ref().is_some_and(|it| !*it.0.is_dead.borrow());
            let (process, volume) = self.serving.subscribe().wait_for(is_alive).await.unwrap().clone().unwrap();
            let mut is_dead = process.is_dead.subscribe();
            let answer = tokio::select! {
                biased;
                _ = is_dead.wait_for(|is_dead| *is_dead) => continue,
                answer = serve(volume.clone(), number) => answer,
            };
            if !*process.is_dead.borrow() {
                volume.answered(number);
                // The caller runs again only later.
                self.node.world.delay().await;
                return answer;
            }
        }
    }

    fn take_attributes(&self, inode: &Inode, is_given: bool, asked: u64) {
        self.node.caches.with(inode.number, |it| {
            if it.invalidations == asked {
                (it.size, it.valid_until, it.invalidations) = (inode.size, Some(expiry(is_given)), asked + 1);
            }
        });
    }

    pub async fn lookup(&self, name: &str, afresh: bool) -> Result<Option<u64>> {
        let caches = &self.node.caches;
        // For the caller's right to search the directory.
        self.size(ROOT_INODE).await?;
        if let Some((inode, _)) = caches.names.lock().get(name).filter(|(_, until)| Instant::now() < *until && !afresh)
        {
            return Ok(*inode);
        }
        let _directory = caches.directory_lock.read().await;
        let asked = BTreeMap::from_iter(caches.inodes.lock().iter().map(|(inode, it)| (*inode, it.invalidations)));
        let look_up = async |volume: &Volume, _| {
            let name = name.as_bytes();
            let found = if afresh {
                volume.lookup_and_keep(ROOT_INODE, name).await
            } else {
                volume.lookup(ROOT_INODE, name).await
            }?;
            if let Some(inode) = &found {
                volume.drop_stale_pages(inode).await;
            }
            let has_attributes = found.as_ref().is_some_and(|inode| volume.give_attributes(inode));
            Result::<_>::Ok((
                volume.give_name(ROOT_INODE, name, found.as_ref().map(|it| it.number)),
                has_attributes,
                found,
            ))
        };
        let (has_name, has_attributes, found) = self.request(look_up).await?;
        found
            .iter()
            .for_each(|it| self.take_attributes(it, has_attributes, asked.get(&it.number).copied().unwrap_or(0)));
        caches.names.lock().insert(name.into(), (found.as_ref().map(|it| it.number), expiry(has_name)));
        Ok(found.map(|inode| inode.number))
    }

    pub async fn size(&self, inode: u64) -> Result<u64> {
        let (size, valid_until, asked) = self.node.caches.with(inode, |it| (it.size, it.valid_until, it.invalidations));
        if valid_until.is_some_and(|until| Instant::now() < until) {
            return Ok(size);
        }
        let stat = async |volume: &Volume, _| {
            let found = volume.stat(inode).await?;
            volume.drop_stale_pages(&found).await;
            Result::<_>::Ok((volume.give_attributes(&found), found))
        };
        let (is_given, found) = self.request(stat).await?;
        self.take_attributes(&found, is_given, asked);
        Ok(found.size)
    }

    pub async fn open(&self, name: &str, writable: bool) -> Result<File> {
        let try_once = async |afresh| {
            let inode = self.lookup(name, afresh).await?.ok_or(Code::NotFound)?;
            self.size(inode).await?;
            let open = async |volume: &Volume, handle| (handle, volume.open_file(handle, inode, true, writable).await);
            let (handle, keeps_page) = self.request(open).await;
            if !keeps_page? {
                self.node.caches.drop_page(inode).await;
            }
            Result::<_>::Ok(File { handle, inode })
        };
        match try_once(false).await {
            Err(failure) if failure.code() == Code::Stale => try_once(true).await,
            opened => opened,
        }
    }

    pub async fn create(&self, name: &str, exclusive: bool) -> Result<File> {
        self.lookup(name, false).await?.map_or(Ok(()), |_| Err(Code::Exists))?;
        let _directory = self.node.caches.directory_lock.write().await;
        let create = async |volume: &Volume, handle| {
            let create = Create { place: Some(place(name)), ..Create::default() };
            let inode = volume.create_to_write(handle, create, exclusive).await?.number;
            volume.open_file(handle, inode, true, true).await?;
            Result::<_>::Ok((File { handle, inode }, volume.give_name(ROOT_INODE, name.as_bytes(), Some(inode))))
        };
        self.node.caches.names.lock().remove(name);
        let (file, has_name) = self.request(create).await?;
        self.node.caches.names.lock().insert(name.into(), (Some(file.inode), expiry(has_name)));
        Ok(file)
    }

    pub async fn unlink(&self, name: &str) -> Result<()> {
        self.lookup(name, false).await?.ok_or(Code::NotFound)?;
        let _directory = self.node.caches.directory_lock.write().await;
        let unlinked = self.request(async |volume, request| volume.remove(request, place(name), false).await).await;
        self.node.caches.names.lock().remove(name);
        unlinked
    }

    pub async fn rename(&self, from: &str, to: &str) -> Result<()> {
        let _directory = self.node.caches.directory_lock.write().await;
        let if_exists = IfExists::Replace.into();
        let rename = Kind::Rename(Rename { from: Some(place(from)), to: Some(place(to)), if_exists, exchange: false });
        let renamed =
            self.request(async |volume, request| volume.change(request, vec![rename.clone().into()], None).await).await;
        let names = &mut *self.node.caches.names.lock();
        names.remove(to);
        let moved = names.remove(from).filter(|_| renamed.is_ok());
        names.extend(moved.map(|moved| (to.into(), moved)));
        renamed.map(drop)
    }

    /// Without an offset, it appends.
    pub async fn write(&self, file: File, offset: Option<u64>, bytes: &[u8]) -> Result<()> {
        let (caches, options) =
            (&self.node.caches, WriteOptions { append: offset.is_none(), ..WriteOptions::default() });
        caches.drop_page(file.inode).await;
        let offset = offset.unwrap_or_else(|| caches.with(file.inode, |it| it.size));
        self.request(async |volume, request| volume.write(request, file.handle, offset, bytes, options).await).await?;
        caches.with(file.inode, |it| it.size = it.size.max(offset + bytes.len() as u64));
        caches.invalidate(file.inode);
        Ok(())
    }

    /// As through a mapping, which asks for no attributes.
    pub async fn read_page(&self, file: File) -> Result<Vec<u8>> {
        Ok(self.fault(file).await?.bytes.clone().unwrap())
    }

    async fn fault(&self, File { handle, inode }: File) -> Result<OwnedMutexGuard<Page>> {
        let mut page = self.node.caches.with(inode, |it| it.page.clone()).lock_owned().await;
        if page.bytes.is_none() {
            let filled = self.request(async |volume, _| volume.fill_pages(handle, inode, 0, PAGE_BYTES).await).await?;
            page.bytes = Some(filled.concat());
        }
        Ok(page)
    }

    /// Through a mapping.
    pub async fn store(&self, file: File, offset: usize, bytes: &[u8]) -> Result<()> {
        let mut page = self.fault(file).await?;
        page.bytes.as_mut().unwrap()[offset..][..bytes.len()].copy_from_slice(bytes);
        page.dirty = Some(file.handle);
        Ok(())
    }

    pub async fn write_back(&self, page: &mut Page) {
        if let (Some(handle), Some(bytes)) = (page.dirty.take(), &page.bytes) {
            let written = self.send(|volume, _| async move { volume.write_back(handle, 0, bytes).await }).await;
            page.has_failed |= written.is_err();
        }
    }

    /// Like `sync_file_range(2)`, which commits nothing.
    pub async fn clean_page(&self, file: File) {
        self.write_back(&mut *self.node.caches.with(file.inode, |it| it.page.clone()).lock().await).await;
    }

    pub async fn msync(&self, file: File) -> Result<()> {
        self.clean_page(file).await;
        let has_failed =
            std::mem::take(&mut self.node.caches.with(file.inode, |it| it.page.clone()).lock().await.has_failed);
        self.sync(file).await.and(if has_failed { Err(Code::Internal.into()) } else { Ok(()) })
    }

    /// The size by which splice(2) goes.
    pub fn size_without_asking(&self, inode: u64) -> u64 {
        self.node.caches.with(inode, |it| it.size)
    }

    pub async fn read_cached(&self, file: File) -> Result<Vec<u8>> {
        self.size(file.inode).await?;
        self.read_page(file).await
    }

    pub async fn read_direct(&self, file: File) -> Result<Vec<u8>> {
        Ok(self.request(async |volume, _| volume.read(file.handle, 0, 1 << 20).await).await?.concat())
    }

    pub async fn sync(&self, file: File) -> Result<()> {
        self.request(async |volume, request| volume.sync(request, file.handle).await).await
    }

    pub async fn close(&self, file: File) -> Result<()> {
        let closed = self.request(async |volume, _| volume.close_file(file.handle, 0).await).await;
        self.request(async |volume, _| volume.release(file.handle)).await;
        closed
    }

    pub async fn flock(&self, file: File, mode: Mode) -> Result<()> {
        let lock = Lock { owner: file.handle, flock: true, mode: mode.into(), last: u64::MAX, ..Lock::default() };
        let wait = || (mode != Mode::Unlocked).then(std::future::pending);
        self.request(async |volume, _| volume.set_lock(file.handle, lock, wait()).await).await
    }
}
