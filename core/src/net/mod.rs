//! Connections. Every one is gRPC over mutual TLS.

mod data_servers;
mod leader;
mod transport;

pub use data_servers::DataServers;
pub use leader::MetaLink;
pub use transport::{Dialer, TlsError, server};

/// Raises a generated client's or server's limit on received messages to Weft's own.
#[macro_export]
macro_rules! sized {
    ($service:expr) => {
        $service.max_decoding_message_size($crate::limits::MAX_MESSAGE_BYTES)
    };
}
