//! The process that tells the kernel what to drop from its caches.
//!
//! A notification can wait in the kernel, where no signal reaches it, for a request that the mount has yet to answer. A
//! mount that was killed then could never end, and so never have a successor. So it has a child for this, which serves
//! no requests and outlives it for as long as a notification takes.
//!
//! The two share a socket. A message is a number, a length and notifications. Its answer is the number, times two, plus
//! one if the kernel knew every inode.

use std::collections::HashMap;
use std::fs::File;
use std::io::{self, BufReader, Read, Write};
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::process::Command;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::sync::{mpsc, oneshot};
use tokio_util::sync::CancellationToken;
use weft_client::cached::{Kernel, Notice};

use super::wire::{BUFFER_BYTES, Header, NOTIFY_RESEND, notification, reply_header, u32_at, u64_at, word};

pub struct Notifier {
    orders: mpsc::UnboundedSender<(Vec<Notice>, oneshot::Sender<bool>)>,
    /// Without its notifier a mount cannot keep the kernel's caches true, and must end.
    pub ended: CancellationToken,
}

impl Notifier {
    /// `program` must call [`serve`].
    pub fn start(mut program: Command, device: OwnedFd) -> io::Result<Arc<Self>> {
        let (own, childs) = UnixStream::pair()?;
        program.stdin(device).stdout(OwnedFd::from(childs));
        let child = tokio::process::Command::from(program).spawn()?;
        own.set_nonblocking(true)?;
        let (socket, (orders, mut taken)) = (tokio::net::UnixStream::from_std(own)?, mpsc::unbounded_channel());
        let notifier = Arc::new(Self { orders, ended: CancellationToken::new() });
        let ended = notifier.ended.clone().drop_guard();
        tokio::spawn(async move {
            let ((mut answers, mut messages), waiting) = (socket.into_split(), Mutex::new(HashMap::new()));
            let send = async {
                for number in 0u64.. {
                    let Some((notices, answer)): Option<(Vec<Notice>, oneshot::Sender<bool>)> = taken.recv().await
                    else {
                        break;
                    };
                    waiting.lock().insert(number, answer);
                    let body = Vec::from_iter(notices.iter().flat_map(notification));
                    messages.write_all(&[&number.to_ne_bytes()[..], &body.len().to_ne_bytes(), &body].concat()).await?;
                }
                io::Result::Ok(())
            };
            let receive = async {
                while let Ok(answer) = answers.read_u64_le().await {
                    waiting.lock().remove(&(answer >> 1)).map(|waiter| waiter.send(answer & 1 == 1));
                }
            };
            tokio::select! {
                _ = send => {}
                () = receive => {}
            }
            drop((child, ended));
        });
        Ok(notifier)
    }
}

#[tonic::async_trait]
impl Kernel for Notifier {
    async fn notify(&self, notices: Vec<Notice>) -> bool {
        let (answer, answered) = oneshot::channel();
        let _ = self.orders.send((notices, answer));
        match answered.await {
            Ok(knew_all) => knew_all,
            // No recall may be acknowledged now.
            Err(_) => std::future::pending().await,
        }
    }
}

/// The child's whole work, with the device as its standard input and the socket as its standard output. It blocks.
pub fn serve(has_successor: bool) -> io::Result<()> {
    #[allow(unsafe_code)]
    // SAFETY: no handler is installed. A stop that reaches all processes must leave this one to its mount.
    unsafe {
        libc::signal(libc::SIGTERM, libc::SIG_IGN);
        libc::signal(libc::SIGINT, libc::SIG_IGN);
    }
    let device = File::from(io::stdin().as_fd().try_clone_to_owned()?);
    let socket = UnixStream::from(io::stdout().as_fd().try_clone_to_owned()?);
    let (mut messages, mut header) = (BufReader::new(&socket), [0; 8 + size_of::<usize>()]);
    std::thread::scope(|scope| {
        while messages.read_exact(&mut header).is_ok() {
            let (number, mut body) = (u64_at(&header, 0), vec![0; usize::from_ne_bytes(word(&header, 8))]);
            if messages.read_exact(&mut body).is_err() {
                break;
            }
            let (mut device, mut socket) = (&device, &socket);
            std::thread::Builder::new().spawn_scoped(scope, move || {
                let (mut rest, mut knew_all) = (&body[..], true);
                while let Some(one) = rest.split_off(..u32_at(rest, 0).max(1) as usize) {
                    knew_all &= device.write(one).is_ok();
                }
                let _ = socket.write_all(&(number << 1 | u64::from(knew_all)).to_le_bytes());
            })?;
        }
        if !has_successor {
            let device = device.try_clone()?;
            std::thread::Builder::new().spawn(move || refuse_requests(&device))?;
        }
        Ok(())
    })
}

/// Answers as a dead connection does, so that no notification waits for a request for ever.
fn refuse_requests(mut device: &File) {
    let _ = device.write(&reply_header(NOTIFY_RESEND, 0, 0));
    let mut request = vec![0; BUFFER_BYTES];
    while let Ok(length) = device.read(&mut request) {
        let header = Header::of(&request[..length]);
        if !header.has_no_reply() {
            let _ = device.write(&reply_header(-libc::ENOTCONN, header.unique, 0));
        }
    }
}
