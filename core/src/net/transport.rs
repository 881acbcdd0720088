//! HTTP/2 settings, which must match on both ends, and the TLS connections that channels run on.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use hyper_util::rt::TokioIo;
use rustls::ClientConfig;
use rustls::pki_types::ServerName;
use tokio::io::BufReader;
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;
use tonic::transport::{Channel, Endpoint, Server};

use super::buffers::Buffers;
use crate::pki::{Facts, Role};
use crate::scope::Membership;
use crate::{Failure, Result, protocol};

// HTTP/2's default windows and frames cost a third more CPU on large shards.
const STREAM_WINDOW: u32 = 8 << 20;
const CONNECTION_WINDOW: u32 = 32 << 20;
/// tonic gives a message a buffer of its own size plus its first frame, and a cache keeps that buffer.
const FRAME_BYTES: u32 = 128 << 10;
const STREAMS_PER_CONNECTION: u32 = 512;
/// Covers the TLS handshake too.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
// A peer that vanished without a reset is found by these, and its name is resolved again.
const KEEPALIVE_INTERVAL: Duration = Duration::from_secs(5);
const KEEPALIVE_TIMEOUT: Duration = Duration::from_secs(10);

pub(super) type Stream = TlsStream<BufReader<TcpStream>>;

pub(super) async fn handshake(socket: TcpStream, tls: Arc<ClientConfig>, role: Role) -> io::Result<Stream> {
    socket.set_nodelay(true)?;
    let name = ServerName::try_from(role.tls_name()).map_err(io::Error::other)?;
    let buffers = Buffers::towards(role);
    TlsConnector::from(tls)
        .connect_with(name, buffers.reading(socket), |tls| tls.set_buffer_limit(Some(buffers.write_bytes)))
        .await
}

pub(super) fn membership_of(stream: &Stream) -> Option<Membership> {
    Facts::of(stream.get_ref().1.peer_certificates()?.first()?)?.membership()
}

pub(super) fn lazy_channel<F>(address: &str, connect: impl Fn(String) -> F + Send + 'static) -> Result<Channel>
where
    F: Future<Output = io::Result<Stream>> + Send + 'static,
{
    // The connector adds TLS.
    let endpoint = Endpoint::from_shared(format!("http://{address}"))
        .and_then(|endpoint| endpoint.user_agent(protocol::user_agent(protocol::VERSION)))
        .map_err(|error| Failure::invalid(format!("'{address}' is not a host and port: {error}")))?;
    let address = address.to_owned();
    // A channel stops polling its connector when the caller gives up. One that stood still inside a lock of the
    // keyring's would stop every other connection of the process, so it runs as a task.
    let connector = tower::service_fn(move |_| {
        let connecting = tokio::spawn(tokio::time::timeout(CONNECT_TIMEOUT, connect(address.clone())));
        async move { Ok::<_, io::Error>(TokioIo::new(connecting.await???)) }
    });
    Ok(endpoint
        .connect_timeout(CONNECT_TIMEOUT)
        .initial_stream_window_size(STREAM_WINDOW)
        .initial_connection_window_size(CONNECTION_WINDOW)
        .max_frame_size(FRAME_BYTES)
        .http2_keep_alive_interval(KEEPALIVE_INTERVAL)
        .keep_alive_timeout(KEEPALIVE_TIMEOUT)
        .connect_with_connector_lazy(connector))
}

pub(super) fn server() -> Server {
    Server::builder()
        .initial_stream_window_size(STREAM_WINDOW)
        .initial_connection_window_size(CONNECTION_WINDOW)
        .max_frame_size(FRAME_BYTES)
        .max_concurrent_streams(STREAMS_PER_CONNECTION)
        // On a slow link, calls that have timed out behind a large one arrive together. That must not end the connection.
        .http2_max_pending_accept_reset_streams(Some(STREAMS_PER_CONNECTION as usize))
        .http2_keepalive_interval(Some(KEEPALIVE_INTERVAL * 4))
        .http2_keepalive_timeout(Some(KEEPALIVE_TIMEOUT * 2))
}

#[cfg(test)]
mod tests {
    use tokio::sync::{Mutex, Notify};

    use super::*;
    use crate::proto::Empty;
    use crate::proto::admin_client::AdminClient;

    #[tokio::test]
    async fn a_connection_that_its_caller_gave_up_on_holds_no_lock_for_ever() {
        let shared = Arc::new((Mutex::new(()), Notify::new(), Notify::new()));
        let connector = shared.clone();
        let connect = move |_| {
            let shared = connector.clone();
            async move {
                let (lock, locked, go_on) = &*shared;
                let _guard = lock.lock().await;
                locked.notify_one();
                go_on.notified().await;
                Err(io::ErrorKind::ConnectionRefused.into())
            }
        };
        let (mut client, (lock, locked, go_on)) =
            (AdminClient::new(lazy_channel("peer:1", connect).unwrap()), &*shared);
        tokio::select! {
            answer = client.identify(Empty {}) => panic!("{answer:?}"),
            () = locked.notified() => {}
        }
        // The channel must see that the call is gone before the connection can end.
        for _ in 0..10 {
            tokio::task::yield_now().await;
        }
        go_on.notify_one();
        assert!(tokio::time::timeout(10 * CONNECT_TIMEOUT, lock.lock()).await.is_ok());
    }
}
