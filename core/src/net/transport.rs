//! TLS and HTTP/2 settings, which must match on both ends.

use std::time::Duration;

use tonic::transport::{Certificate, Channel, ClientTlsConfig, Endpoint, Identity, Server, ServerTlsConfig};

use crate::pki::{Role, TlsMaterial};
use crate::{Failure, Result};

// HTTP/2's default windows and frames cost a third more CPU on large shards.
const STREAM_WINDOW: u32 = 8 << 20;
const CONNECTION_WINDOW: u32 = 32 << 20;
const FRAME_BYTES: u32 = 1 << 20;
const STREAMS_PER_CONNECTION: u32 = 512;
const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);
// A peer that vanished without a reset is found by these, and its name is resolved again.
const KEEPALIVE_INTERVAL: Duration = Duration::from_secs(5);
const KEEPALIVE_TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Debug, thiserror::Error)]
#[error("the TLS certificate or key cannot be used")]
pub struct TlsError(#[from] tonic::transport::Error);

/// Opens channels under one identity.
#[derive(Clone)]
pub struct Dialer {
    tls: ClientTlsConfig,
}

impl Dialer {
    pub fn new(material: &TlsMaterial) -> Result<Self, TlsError> {
        let tls = ClientTlsConfig::new()
            .ca_certificate(Certificate::from_pem(&material.ca))
            .identity(Identity::from_pem(&material.cert, &material.key))
            .timeout(CONNECT_TIMEOUT);
        // Parses the PEM texts now, rather than failing on every call later.
        Endpoint::from_static("https://localhost").tls_config(tls.clone())?;
        Ok(Self { tls })
    }

    /// A channel that connects on first use and reconnects by itself. The peer must prove `role`.
    pub fn channel(&self, role: Role, address: &str) -> Result<Channel> {
        let endpoint = Endpoint::from_shared(format!("https://{address}"))
            .and_then(|endpoint| endpoint.tls_config(self.tls.clone().domain_name(role.tls_name())))
            .map_err(|error| Failure::invalid(format!("'{address}' is not a host and port: {error}")))?;
        Ok(endpoint
            .connect_timeout(CONNECT_TIMEOUT)
            .tcp_nodelay(true)
            .initial_stream_window_size(STREAM_WINDOW)
            .initial_connection_window_size(CONNECTION_WINDOW)
            .max_frame_size(FRAME_BYTES)
            .http2_keep_alive_interval(KEEPALIVE_INTERVAL)
            .keep_alive_timeout(KEEPALIVE_TIMEOUT)
            .connect_lazy())
    }
}

/// A server that accepts only clients with a certificate from the same authority.
pub fn server(material: &TlsMaterial) -> Result<Server, TlsError> {
    let tls = ServerTlsConfig::new()
        .identity(Identity::from_pem(&material.cert, &material.key))
        .client_ca_root(Certificate::from_pem(&material.ca))
        .timeout(KEEPALIVE_TIMEOUT);
    Ok(Server::builder()
        .tls_config(tls)?
        .initial_stream_window_size(STREAM_WINDOW)
        .initial_connection_window_size(CONNECTION_WINDOW)
        .max_frame_size(FRAME_BYTES)
        .max_concurrent_streams(STREAMS_PER_CONNECTION)
        .http2_keepalive_interval(Some(KEEPALIVE_INTERVAL * 4))
        .http2_keepalive_timeout(Some(KEEPALIVE_TIMEOUT * 2)))
}
