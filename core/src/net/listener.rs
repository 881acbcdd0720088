//! Accepts TLS connections, a bounded number of them.

use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use rustix::io::Errno;
use tokio::io::{AsyncRead, AsyncWrite, BufReader, ReadBuf};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};
use tokio_rustls::TlsAcceptor;
use tokio_rustls::server::TlsStream;
use tokio_stream::wrappers::ReceiverStream;
use tonic::transport::server::Connected;

use super::Keyring;
use super::buffers::Buffers;
use super::keyring::peer_of;
use crate::access::Peer;
use crate::limits::MAX_CONNECTIONS;

const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
/// Accepting fails while the process is out of descriptors.
const AFTER_FAILURE: Duration = Duration::from_millis(100);
const BACKLOG: u32 = 1024;

#[derive(Debug, thiserror::Error)]
#[error("cannot listen on {address}: {cause}")]
pub struct ListenError {
    pub address: SocketAddr,
    pub cause: io::Error,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Audience {
    /// Clients must show a certificate.
    Peers,
    Anybody,
}

pub struct Listener {
    pub(super) socket: TcpListener,
    buffers: Buffers,
}

/// `[::]` means every address of both families, or of IPv4 alone on a kernel without IPv6.
fn listen(address: SocketAddr) -> io::Result<TcpListener> {
    let is_wildcard = address.ip() == Ipv6Addr::UNSPECIFIED;
    let socket = match if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() } {
        Err(error) if is_wildcard && Errno::from_io_error(&error) == Some(Errno::AFNOSUPPORT) => {
            return listen((Ipv4Addr::UNSPECIFIED, address.port()).into());
        }
        socket => socket?,
    };
    if is_wildcard {
        // The default is the sysctl `net.ipv6.bindv6only`.
        rustix::net::sockopt::set_ipv6_v6only(&socket, false)?;
    }
    // A restarted server must not wait for its old connections to time out.
    socket.set_reuseaddr(true)?;
    socket.bind(address)?;
    socket.listen(BACKLOG)
}

impl Listener {
    pub async fn bind(address: SocketAddr) -> Result<Self, ListenError> {
        let socket = listen(address).map_err(|cause| ListenError { address, cause })?;
        Ok(Self { socket, buffers: Buffers::FOR_CALLS })
    }

    /// Gives each connection larger buffers.
    pub fn for_shards(self) -> Self {
        Self { buffers: Buffers::FOR_SHARDS, ..self }
    }

    /// The connections that have finished their handshake. It listens until the stream is dropped.
    pub fn accept(self, keyring: Keyring, audience: Audience) -> ReceiverStream<Accepted> {
        let (accepted, stream) = mpsc::channel(16);
        let places = Arc::new(Semaphore::new(MAX_CONNECTIONS));
        tokio::spawn(async move {
            loop {
                let socket = tokio::select! {
                    socket = self.socket.accept() => socket,
                    () = accepted.closed() => return,
                };
                let Ok((socket, _)) = socket else {
                    tokio::time::sleep(AFTER_FAILURE).await;
                    continue;
                };
                let Ok(place) = places.clone().try_acquire_owned() else { continue };
                let (settings, accepted) = (keyring.current(), accepted.clone());
                let config = if audience == Audience::Peers { &settings.mutual } else { &settings.public };
                let (acceptor, buffers) = (TlsAcceptor::from(config.clone()), self.buffers);
                tokio::spawn(async move {
                    socket.set_nodelay(true).ok()?;
                    let handshake = acceptor
                        .accept_with(buffers.reading(socket), |tls| tls.set_buffer_limit(Some(buffers.write_bytes)));
                    let stream = tokio::time::timeout(HANDSHAKE_TIMEOUT, handshake).await.ok()?.ok()?;
                    accepted.send(Accepted { stream, _place: place }).await.ok()
                });
            }
        });
        ReceiverStream::new(stream)
    }
}

pub struct Accepted {
    stream: TlsStream<BufReader<TcpStream>>,
    _place: OwnedSemaphorePermit,
}

impl Connected for Accepted {
    type ConnectInfo = Option<Peer>;

    fn connect_info(&self) -> Option<Peer> {
        peer_of(self.stream.get_ref().1.peer_certificates()?.first()?)
    }
}

impl AsyncRead for Accepted {
    fn poll_read(mut self: Pin<&mut Self>, task: &mut Context, buffer: &mut ReadBuf) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_read(task, buffer)
    }
}

impl AsyncWrite for Accepted {
    fn poll_write(mut self: Pin<&mut Self>, task: &mut Context, bytes: &[u8]) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write(task, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        task: &mut Context,
        slices: &[io::IoSlice],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write_vectored(task, slices)
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, task: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(task)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, task: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(task)
    }
}
