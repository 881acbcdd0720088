//! The threads that read requests from `/dev/fuse`. Each serves one request at a time, and blocks in it.

use std::borrow::Borrow;
use std::fs::File;
use std::io::{self, IoSlice, Read, Write};
use std::os::fd::{AsRawFd, OwnedFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use fuse_backend_rs::abi::fuse_abi::{NotifyOpcode, Opcode};
use fuse_backend_rs::api::server::Server;
use fuse_backend_rs::transport::{FuseBuf, FuseDevWriter, Reader};
use memmap2::MmapMut;
use rustix::fs::OFlags;
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::{RwLock, watch};
use weft_core::metrics::MOUNT_REQUEST_DURATION;

use super::admission::Admission;
use super::current::Interrupts;
use super::nodes::inode_of;
use super::state::WeftFs;
use super::wire::{
    MAX_WRITE_BYTES, NODE_OFFSET, NOTIFY_RESEND, READ_SIZE_OFFSET, REQUEST_HEADER_BYTES, negotiate, operation_name,
    word,
};

const BUFFER_BYTES: usize = MAX_WRITE_BYTES + 8192;
/// A reply is one `writev`, which takes 1,024 buffers.
const MAX_REPLY_PIECES: usize = 1023;
/// Past this, further requests wait in the kernel, and so do interrupts.
const MAX_THREADS: usize = 1024;
const MAX_IDLE_THREADS: usize = 12;
/// How long the requests under way get before the connection is left to a successor.
const HANDOVER_PATIENCE: Duration = Duration::from_secs(3);
/// A page that is being read stays locked, and that read may be waiting for the client that recalled it.
const INVALIDATION_PATIENCE: Duration = Duration::from_secs(1);
const ORPHANED_AFTER: Duration = Duration::from_millis(200);

pub struct Device {
    file: File,
    filesystem: Arc<WeftFs>,
    server: Server<Arc<WeftFs>>,
    interrupts: Interrupts,
    /// Requests are left for a successor.
    retiring: AtomicBool,
    /// Whether pages may still be invalidated. Each invalidation holds it for reading until the kernel is done.
    may_invalidate: Arc<RwLock<bool>>,
    /// The kernel has not sent again the requests that an earlier process left unanswered.
    lacks_resend: AtomicBool,
    threads: AtomicUsize,
    idle: AtomicUsize,
    admission: Admission,
    /// Set when the device has been unmounted, with the error if it failed instead.
    end: watch::Sender<Option<Result<(), String>>>,
}

impl Device {
    pub fn serve(device: OwnedFd, filesystem: Arc<WeftFs>) -> io::Result<Arc<Self>> {
        // Blocking reads wake one thread for a request, where polling would wake them all.
        rustix::fs::fcntl_setfl(&device, rustix::fs::fcntl_getfl(&device)? - OFlags::NONBLOCK)?;
        let device = Arc::new(Self {
            file: device.into(),
            server: Server::new(filesystem.clone()),
            filesystem,
            interrupts: Interrupts::default(),
            retiring: AtomicBool::new(false),
            may_invalidate: Arc::new(RwLock::new(true)),
            lacks_resend: AtomicBool::new(false),
            threads: AtomicUsize::new(0),
            idle: AtomicUsize::new(0),
            admission: Admission::default(),
            end: watch::Sender::new(None),
        });
        // Before the first read, or this process's own requests would come twice. A new connection may refuse it too.
        if device.filesystem.journal.is_kept() && device.send(NOTIFY_RESEND, 0, &[]).is_err() {
            device.lacks_resend.store(true, Ordering::SeqCst);
        }
        device.follow_recalls();
        device.add_thread()?;
        Ok(device)
    }

    /// Has the kernel drop its pages of a file before another client may change that.
    fn follow_recalls(self: &Arc<Self>) {
        let device = Arc::downgrade(self);
        self.filesystem.volume.on_recall(Box::new(move |recalls| {
            let mapped = device.upgrade().map(|device| (device.filesystem.mappings.among(recalls), device));
            Box::pin(async move {
                if let Some((inodes, device)) = mapped.filter(|(inodes, _)| !inodes.is_empty()) {
                    let dropped = tokio::spawn(async move { device.invalidate(inodes).await });
                    let _ = tokio::time::timeout(INVALIDATION_PATIENCE, dropped).await;
                }
            })
        }));
    }

    pub fn filesystem(&self) -> &WeftFs {
        &self.filesystem
    }

    /// Reads no more requests, and lets those under way end. The kernel keeps the rest for a successor.
    /// False if some have not ended in time.
    pub async fn retire(&self) -> bool {
        // An invalidation waits in the kernel for reads and writes of its pages. If nobody took those, this process
        // could never end. The successor drops the pages of every open file.
        *self.may_invalidate.write().await = false;
        self.retiring.store(true, Ordering::SeqCst);
        if let Err(error) = wake_readers(&self.file).await {
            tracing::warn!(%error, "cannot stop reading requests");
        }
        let started = Instant::now();
        while self.threads.load(Ordering::SeqCst) > 0 && started.elapsed() < HANDOVER_PATIENCE {
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
        self.threads.load(Ordering::SeqCst) == 0
    }

    pub async fn ended(&self) -> io::Result<()> {
        let mut end = self.end.subscribe();
        let end = end.wait_for(Option::is_some).await.map_err(io::Error::other)?.clone();
        end.unwrap_or(Ok(())).map_err(io::Error::other)
    }

    /// Has the kernel drop the pages of these inodes. It may wait for requests that are under way.
    /// Does nothing once the device retires.
    pub async fn invalidate(self: &Arc<Self>, inodes: Vec<u64>) {
        for inode in inodes {
            let allowed = self.may_invalidate.clone().read_owned().await;
            let (device, whole_file) = (self.clone(), [inode, 0, 0].map(u64::to_ne_bytes));
            let notify =
                move || allowed.then(|| device.send(NotifyOpcode::InvalInode as i32, 0, whole_file.as_flattened()));
            // The kernel may have forgotten the inode, which is as good.
            let _ = tokio::task::spawn_blocking(notify).await;
        }
    }

    fn add_thread(self: &Arc<Self>) -> io::Result<()> {
        // Mapped, so that only the pages in use take memory.
        let (request, reply) = (MmapMut::map_anon(BUFFER_BYTES)?, MmapMut::map_anon(BUFFER_BYTES)?);
        self.threads.fetch_add(1, Ordering::SeqCst);
        self.idle.fetch_add(1, Ordering::SeqCst);
        let device = self.clone();
        let spawned = std::thread::Builder::new().name("fuse".into()).spawn(move || device.work(request, reply));
        spawned.map(drop).inspect_err(|_| self.remove_thread())
    }

    fn remove_thread(&self) {
        self.threads.fetch_sub(1, Ordering::SeqCst);
        self.idle.fetch_sub(1, Ordering::SeqCst);
    }

    fn work(self: Arc<Self>, mut request: MmapMut, mut reply: MmapMut) {
        // Locks that a dropped request gives up are released on the runtime.
        let _runtime = self.filesystem.runtime.enter();
        while !self.retiring.load(Ordering::SeqCst) {
            let length = match (&self.file).read(&mut request) {
                Ok(length) if length >= REQUEST_HEADER_BYTES => length,
                Err(error) if matches!(error.raw_os_error(), Some(libc::EINTR | libc::EAGAIN | libc::ENOENT)) => {
                    continue;
                }
                Err(error) if matches!(error.raw_os_error(), Some(libc::ENODEV | libc::ECONNABORTED)) => {
                    return drop(self.end.send_replace(Some(Ok(()))));
                }
                other => {
                    let reason = other.map_or_else(|error| error.to_string(), |_| "not a FUSE request".into());
                    return drop(self.end.send_replace(Some(Err(reason))));
                }
            };
            self.idle.fetch_sub(1, Ordering::SeqCst);
            if let Err(error) = self.handle(&mut request, length, &mut reply) {
                // The usual cause is a reply to a request whose process was killed.
                tracing::debug!(%error, "a request was not answered");
            }
            if self.idle.fetch_add(1, Ordering::SeqCst) >= MAX_IDLE_THREADS {
                break;
            }
        }
        self.remove_thread();
    }

    /// A thread must be listening, or an unlock or an interrupt could not reach those that wait.
    fn keep_listening(self: &Arc<Self>) {
        if self.idle.load(Ordering::SeqCst) == 0
            && self.threads.load(Ordering::SeqCst) < MAX_THREADS
            && let Err(error) = self.add_thread()
        {
            tracing::warn!(%error, "cannot start another thread");
        }
    }

    fn handle(self: &Arc<Self>, buffer: &mut MmapMut, length: usize, reply: &mut [u8]) -> io::Result<()> {
        let request = &buffer[..length];
        let (opcode, unique) = (u32::from_ne_bytes(word(request, 4)), u64::from_ne_bytes(word(request, 8)));
        let body = &request[REQUEST_HEADER_BYTES..];
        if opcode == Opcode::Init as u32 {
            let (terms, direct_io) = negotiate(body, self.filesystem.ownership);
            self.filesystem.set_direct_io(direct_io);
            // No earlier process can have left a request.
            self.lacks_resend.store(false, Ordering::SeqCst);
            return self.send(0, unique, &terms);
        }
        if opcode == Opcode::Interrupt as u32 {
            self.keep_listening();
            return self.interrupt(unique, u64::from_ne_bytes(word(body, 0)));
        }
        let node = u64::from_ne_bytes(word(request, NODE_OFFSET));
        let _current = self.interrupts.enter(unique, opcode, node);
        let bytes = match Opcode::from(opcode) {
            Opcode::Read => u32::from_ne_bytes(word(request, READ_SIZE_OFFSET)) as usize,
            Opcode::Write => length,
            _ => 0,
        };
        let _room = match self.admission.admit(&self.filesystem, buffer, (length, bytes), || self.keep_listening()) {
            Ok(room) => room,
            Err(error) => return self.refuse(unique, &error),
        };
        let (request, started) = (&mut buffer[..length], Instant::now());
        let handled = if opcode == Opcode::Read as u32 {
            self.answer_read(unique, inode_of(node), &mut request[REQUEST_HEADER_BYTES..])
        } else {
            if opcode != Opcode::Forget as u32 {
                request[NODE_OFFSET..][..8].copy_from_slice(&inode_of(node).to_ne_bytes());
            }
            let writer = FuseDevWriter::new(self.file.as_raw_fd(), reply).map_err(io::Error::other)?;
            self.server.handle_message(reader(request)?, writer.into(), None, None).map(drop).map_err(io::Error::other)
        };
        MOUNT_REQUEST_DURATION.observe([operation_name(opcode)], started);
        handled
    }

    fn answer_read(&self, unique: u64, inode: u64, body: &mut [u8]) -> io::Result<()> {
        match reader(body)?.read_obj().and_then(|request| self.filesystem.read_pieces(inode, request)) {
            Ok(pieces) => self.send_pieces(0, unique, &pieces),
            Err(error) => self.refuse(unique, &error),
        }
    }

    fn interrupt(&self, unique: u64, request: u64) -> io::Result<()> {
        if self.interrupts.deliver(request) {
            return Ok(());
        }
        // EAGAIN makes the kernel send it again, for a request that another thread has only just read.
        if !self.lacks_resend.load(Ordering::SeqCst) {
            return self.send(-libc::EAGAIN, unique, &[]);
        }
        // Otherwise an earlier process read it, and without an answer its caller could not even be killed.
        std::thread::sleep(ORPHANED_AFTER);
        if self.interrupts.deliver(request) { Ok(()) } else { self.send(-libc::EIO, request, &[]) }
    }

    fn refuse(&self, unique: u64, error: &io::Error) -> io::Result<()> {
        self.send(-error.raw_os_error().unwrap_or(libc::EIO), unique, &[])
    }

    fn send(&self, error: i32, unique: u64, body: &[u8]) -> io::Result<()> {
        self.send_pieces(error, unique, &[body])
    }

    fn send_pieces(&self, error: i32, unique: u64, body: &[impl Borrow<[u8]>]) -> io::Result<()> {
        if body.len() > MAX_REPLY_PIECES {
            return self.send(error, unique, &body.concat());
        }
        let length = 16 + body.iter().map(|piece| piece.borrow().len()).sum::<usize>() as u32;
        let header = [&length.to_ne_bytes()[..], &error.to_ne_bytes(), &unique.to_ne_bytes()].concat();
        let pieces = std::iter::once(&header[..]).chain(body.iter().map(Borrow::borrow));
        (&self.file).write_vectored(&Vec::from_iter(pieces.map(IoSlice::new))).map(drop)
    }
}

/// Ends the reads that threads are blocked in. A signal starts each again, and it then does not block.
async fn wake_readers(device: &File) -> io::Result<()> {
    // The handler does nothing, and stays.
    drop(signal(SignalKind::user_defined1())?);
    rustix::fs::fcntl_setfl(device, rustix::fs::fcntl_getfl(device)? | OFlags::NONBLOCK)?;
    let signal_threads = || {
        let names = std::fs::read_dir("/proc/self/task")?.flatten().map(|entry| entry.file_name());
        for thread in names.filter_map(|name| name.to_str()?.parse::<libc::pid_t>().ok()) {
            #[allow(unsafe_code)]
            // SAFETY: the call takes only numbers, reaches only this process, and fails for a thread that has ended.
            let _ = unsafe { libc::syscall(libc::SYS_tgkill, std::process::id(), thread, libc::SIGUSR1) };
        }
        Ok(())
    };
    tokio::task::spawn_blocking(signal_threads).await?
}

fn reader(bytes: &mut [u8]) -> io::Result<Reader<'_>> {
    Reader::from_fuse_buffer(FuseBuf::new(bytes)).map_err(io::Error::other)
}
