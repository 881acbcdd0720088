//! Accepts connections, as many as the limit on open files leaves room for.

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
use crate::pki::Role;
use crate::{metrics, open_files};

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
    socket: TcpListener,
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

/// A listening socket with a bounded number of places for its connections.
pub(super) struct Bounded {
    socket: TcpListener,
    places: Arc<Semaphore>,
}

impl Bounded {
    async fn next(&self) -> (Accepted<TcpStream>, SocketAddr) {
        loop {
            let Ok((stream, address)) = self.socket.accept().await else {
                tokio::time::sleep(AFTER_FAILURE).await;
                continue;
            };
            match self.places.clone().try_acquire_owned() {
                Ok(place) => return (Accepted { stream, place }, address),
                Err(_) => metrics::REFUSED_CONNECTIONS.add([], 1),
            }
        }
    }
}

impl axum::serve::Listener for Bounded {
    type Io = Accepted<TcpStream>;
    type Addr = SocketAddr;

    async fn accept(&mut self) -> (Self::Io, SocketAddr) {
        self.next().await
    }

    fn local_addr(&self) -> io::Result<SocketAddr> {
        self.socket.local_addr()
    }
}

/// How many of `places` a peer must leave free. So tenants cannot shut out the administrator, and no client can shut
/// out Raft, heartbeats or repairs.
fn kept_from(peer: Option<Peer>, places: usize) -> usize {
    match peer {
        Some(Peer::Holder(_)) => places / 4,
        Some(Peer::Role(Role::Admin | Role::Gateway)) => places / 8,
        Some(Peer::Role(Role::Meta | Role::Data)) | None => 0,
    }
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

    pub(super) fn bounded(self, places: usize) -> Bounded {
        Bounded { socket: self.socket, places: Arc::new(Semaphore::new(places)) }
    }

    /// The connections that have finished their handshake. It listens until the stream is dropped.
    pub fn accept(self, keyring: Keyring, audience: Audience) -> ReceiverStream<Accepted> {
        let (accepted, stream) = mpsc::channel(16);
        let (buffers, places) = (self.buffers, open_files::for_connections());
        let listener = self.bounded(places);
        // A rate needs a sample from before the first refusal.
        metrics::REFUSED_CONNECTIONS.add([], 0);
        tokio::spawn(async move {
            loop {
                let (Accepted { stream: socket, place }, _) = tokio::select! {
                    next = listener.next() => next,
                    () = accepted.closed() => return,
                };
                let (settings, accepted) = (keyring.current(), accepted.clone());
                let config = if audience == Audience::Peers { &settings.mutual } else { &settings.public };
                let acceptor = TlsAcceptor::from(config.clone());
                tokio::spawn(async move {
                    socket.set_nodelay(true).ok()?;
                    let handshake = acceptor
                        .accept_with(buffers.reading(socket), |tls| tls.set_buffer_limit(Some(buffers.write_bytes)));
                    let stream = tokio::time::timeout(HANDSHAKE_TIMEOUT, handshake).await.ok()?.ok()?;
                    let connection = Accepted { stream, place };
                    if connection.place.semaphore().available_permits() < kept_from(connection.connect_info(), places) {
                        metrics::REFUSED_CONNECTIONS.add([], 1);
                        return None;
                    }
                    accepted.send(connection).await.ok()
                });
            }
        });
        ReceiverStream::new(stream)
    }
}

pub struct Accepted<S = TlsStream<BufReader<TcpStream>>> {
    stream: S,
    place: OwnedSemaphorePermit,
}

impl Connected for Accepted {
    type ConnectInfo = Option<Peer>;

    fn connect_info(&self) -> Option<Peer> {
        peer_of(self.stream.get_ref().1.peer_certificates()?.first()?)
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for Accepted<S> {
    fn poll_read(mut self: Pin<&mut Self>, task: &mut Context, buffer: &mut ReadBuf) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_read(task, buffer)
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for Accepted<S> {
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
