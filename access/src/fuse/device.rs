//! The threads that read requests from `/dev/fuse`.
//!
//! They take turns: one reads, serves what it can at once, and lets the next one read before it waits for anything. So
//! requests begin in the kernel's order, which a lock that follows a `close` relies on, and most wake no second thread.

use std::collections::HashMap;
use std::fs::File;
use std::io::{self, IoSlice, Read, Write};
use std::os::fd::{AsRawFd, OwnedFd};
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use fuse_backend_rs::abi::fuse_abi::{Opcode, ReadIn, WriteIn};
use fuse_backend_rs::api::server::Server;
use fuse_backend_rs::transport::{FuseBuf, FuseDevWriter, Reader};
use memmap2::{Advice, MmapMut, MmapOptions};
use parking_lot::{Condvar, Mutex};
use rustix::fs::OFlags;
use tokio::sync::{Notify, watch};
use weft_core::metrics::MOUNT_REQUEST_DURATION;

use super::admission::Admission;
use super::convert::errno;
use super::current::{self, Turn};
use super::nodes::inode_of;
use super::polling::Poller;
use super::state::WeftFs;
use super::wire::{
    BUFFER_BYTES, Header, NODE_OFFSET, NOTIFY_RESEND, OPCODE_OFFSET, REQUEST_HEADER_BYTES, SYNCFS, TMPFILE, negotiate,
    reply_header, u64_at,
};

/// A reply is one `writev`, which takes 1,024 buffers.
const MAX_REPLY_PIECES: usize = 1023;
/// Past this, further requests wait in the kernel, and so do interrupts.
const MAX_THREADS: usize = 1024;
const MAX_IDLE_THREADS: usize = 12;
/// Copying more than this takes longer than waking another thread.
const LARGE_BYTES: usize = 64 << 10;
/// A longer request is not copied out of the inbox, and so keeps a whole buffer in memory while it is served.
const MAX_COPIED_BYTES: usize = 260 << 10;

#[derive(Default)]
struct Threads {
    count: usize,
    idle: usize,
    is_turn_taken: bool,
    /// Of the requests that are waiting, by the kernel's number.
    interrupts: HashMap<u64, Arc<Notify>>,
}

pub struct Device {
    file: File,
    /// Requests are read into this, all of which is in memory. A process that is being killed cannot fault a page in,
    /// and the kernel would then fail the request with EIO, in place of keeping it for a successor.
    inbox: Mutex<MmapMut>,
    filesystem: Arc<WeftFs>,
    server: Server<Arc<WeftFs>>,
    threads: Mutex<Threads>,
    turn_is_free: Condvar,
    poller: Poller,
    /// The requests that an earlier process left unanswered, until the first that it did not.
    resent: Mutex<Option<Vec<u64>>>,
    /// Apart, so that a read never waits for a commit.
    reads: Admission,
    writes: Admission,
    /// Set when the device has been unmounted, with the error if it failed instead.
    end: watch::Sender<Option<Result<(), String>>>,
}

impl Device {
    pub fn serve(device: OwnedFd, filesystem: WeftFs) -> io::Result<Arc<Self>> {
        rustix::fs::fcntl_setfl(&device, rustix::fs::fcntl_getfl(&device)? - OFlags::NONBLOCK)?;
        let filesystem = Arc::new(filesystem);
        let device = Arc::new(Self {
            file: device.into(),
            inbox: Mutex::new(MmapOptions::new().len(BUFFER_BYTES).populate().map_anon()?),
            server: Server::new(filesystem.clone()),
            filesystem,
            threads: Mutex::default(),
            turn_is_free: Condvar::new(),
            poller: Poller::default(),
            resent: Mutex::new(Some(Vec::new())),
            reads: Admission::default(),
            writes: Admission::default(),
            end: watch::Sender::new(None),
        });
        // Before the first read, or this process's own requests would come twice. A new connection may refuse it.
        let _ = (&device.file).write(&reply_header(NOTIFY_RESEND, 0, 0));
        device.add_thread(&mut device.threads.lock())?;
        Ok(device)
    }

    pub async fn ended(&self) -> io::Result<()> {
        let mut end = self.end.subscribe();
        let end = end.wait_for(Option::is_some).await.map_err(io::Error::other)?.clone();
        end.unwrap_or(Ok(())).map_err(io::Error::other)
    }

    fn add_thread(self: &Arc<Self>, threads: &mut Threads) -> io::Result<()> {
        // Mapped, so that only the pages in use take memory.
        let (device, request, reply) =
            (self.clone(), MmapMut::map_anon(BUFFER_BYTES)?, MmapMut::map_anon(BUFFER_BYTES)?);
        std::thread::Builder::new().name("fuse".into()).spawn(move || device.work(request, reply))?;
        threads.count += 1;
        Ok(())
    }

    /// False if this thread is one too many.
    fn take_turn(&self, served: u64) -> bool {
        let mut threads = self.threads.lock();
        threads.interrupts.remove(&served);
        if threads.idle >= MAX_IDLE_THREADS {
            threads.count -= 1;
            return false;
        }
        threads.idle += 1;
        self.turn_is_free.wait_while(&mut threads, |threads| threads.is_turn_taken);
        (threads.idle, threads.is_turn_taken) = (threads.idle - 1, true);
        true
    }

    fn work(self: Arc<Self>, mut request: MmapMut, mut reply: MmapMut) {
        let (_runtime, mut has_turn, mut header) = (self.filesystem.runtime.enter(), false, Header::default());
        let mut last_wait = Duration::ZERO;
        while has_turn || self.take_turn(header.unique) {
            has_turn = true;
            let idle_since = Instant::now();
            self.poller.linger(&self.file, idle_since, last_wait);
            let length = match self.read(&mut request) {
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
            let started = Instant::now();
            (header, last_wait) = (Header::of(&request[..length]), started - idle_since);
            self.note_resent(header);
            has_turn = current::serve(self.clone(), header, || {
                if let Err(error) = self.handle(header, &mut request, length, &mut reply) {
                    // The usual cause is a reply to a request whose process was killed.
                    tracing::debug!(%error, "a request was not answered");
                }
            });
            if !header.has_no_reply() {
                self.filesystem.volume.answered(header.request());
                MOUNT_REQUEST_DURATION.observe([header.operation_name()], started);
            }
        }
    }

    fn read(&self, request: &mut MmapMut) -> io::Result<usize> {
        let inbox = &mut *self.inbox.lock();
        let length = (&self.file).read(inbox)?;
        if length > MAX_COPIED_BYTES && request.advise(Advice::PopulateWrite).is_ok() {
            std::mem::swap(inbox, request);
        } else {
            request[..length].copy_from_slice(&inbox[..length]);
        }
        Ok(length)
    }

    /// The kernel puts them before all other requests that have a reply.
    fn note_resent(&self, header: Header) {
        let resent = &mut *self.resent.lock();
        if header.is_resent() {
            resent.iter_mut().for_each(|resent| resent.push(header.request()));
        } else if let Some(all) = resent.take_if(|_| !header.has_no_reply()) {
            self.filesystem.volume.end_of_resent(&all);
        }
    }

    fn handle(&self, header: Header, buffer: &mut MmapMut, length: usize, reply: &mut [u8]) -> io::Result<()> {
        let (filesystem, inode) = (&self.filesystem, inode_of(header.node));
        let body = &mut buffer[REQUEST_HEADER_BYTES..length];
        let nothing = |()| Vec::new();
        let answer = match Opcode::from(header.opcode) {
            Opcode::Interrupt => {
                let threads = self.threads.lock();
                threads.interrupts.get(&u64_at(body, 0)).inspect(|signal| signal.notify_one());
                return Ok(());
            }
            Opcode::Init => negotiate(body, filesystem.ownership).map(|terms| vec![terms.into()]).map_err(|refusal| {
                self.end.send_replace(Some(Err(refusal.to_string())));
                errno(libc::EPROTO)
            }),
            Opcode::Read => {
                let request: ReadIn = reader(body)?.read_obj()?;
                let admitted = self.reads.admit(filesystem, buffer, length, request.size as usize);
                let answer = admitted.and_then(|permit| Ok((permit, filesystem.read_pieces(inode, request)?)));
                if request.size as usize > LARGE_BYTES {
                    current::pass_turn();
                }
                return self.answer(header, answer.as_ref().map(|(_, pieces)| &pieces[..]));
            }
            Opcode::Write => self.writes.admit(filesystem, buffer, length, length).and_then(|_permit| {
                if length > LARGE_BYTES {
                    current::pass_turn();
                }
                let (request, bytes) = buffer[REQUEST_HEADER_BYTES..length].split_at_mut(size_of::<WriteIn>());
                filesystem.write_bytes(reader(request)?.read_obj()?, bytes).map(|()| count(bytes.len() as u32))
            }),
            Opcode::CopyFileRange => filesystem.copy(inode, reader(body)?.read_obj()?).map(count),
            Opcode::Setxattr => filesystem.set_xattr(inode, body).map(nothing),
            _ if header.opcode == SYNCFS => filesystem.run(filesystem.volume.sync_all()).map(nothing),
            opcode => {
                if header.opcode == TMPFILE {
                    buffer[OPCODE_OFFSET..][..4].copy_from_slice(&(Opcode::Create as u32).to_ne_bytes());
                }
                if !matches!(opcode, Opcode::Forget) {
                    buffer[NODE_OFFSET..][..8].copy_from_slice(&inode.to_ne_bytes());
                }
                let writer = FuseDevWriter::new(self.file.as_raw_fd(), reply).map_err(io::Error::other)?;
                let handled = self.server.handle_message(reader(&mut buffer[..length])?, writer.into(), None, None);
                return handled.map(drop).map_err(io::Error::other);
            }
        };
        self.answer(header, answer.as_deref())
    }

    fn answer(&self, header: Header, answer: Result<&[Bytes], &io::Error>) -> io::Result<()> {
        let code = answer.err().map_or(0, |error| -error.raw_os_error().unwrap_or(libc::EIO));
        let body = answer.unwrap_or_default();
        if body.len() > MAX_REPLY_PIECES {
            let joined: Vec<u8> = body.concat();
            return self.answer(header, Ok(&[Bytes::from(joined)][..]));
        }
        let start = reply_header(code, header.unique, body.iter().map(Bytes::len).sum());
        let pieces = std::iter::once(&start[..]).chain(body.iter().map(|piece| &piece[..]));
        (&self.file).write_vectored(&Vec::from_iter(pieces.map(IoSlice::new))).map(drop)
    }
}

impl Turn for Device {
    fn pass(self: Arc<Self>, unique: u64) -> Arc<Notify> {
        let threads = &mut *self.threads.lock();
        threads.is_turn_taken = false;
        // A thread must be listening, or an unlock or an interrupt could not reach those that wait.
        if !self.turn_is_free.notify_one()
            && threads.idle == 0
            && threads.count < MAX_THREADS
            && let Err(error) = self.add_thread(threads)
        {
            tracing::warn!(%error, "cannot start another thread");
        }
        threads.interrupts.entry(unique).or_default().clone()
    }
}

/// The reply to a write or a copy.
fn count(bytes: u32) -> Vec<Bytes> {
    vec![[bytes, 0].map(u32::to_ne_bytes).concat().into()]
}

fn reader(bytes: &mut [u8]) -> io::Result<Reader<'_>> {
    Reader::from_fuse_buffer(FuseBuf::new(bytes)).map_err(io::Error::other)
}
