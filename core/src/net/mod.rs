//! Connections. Every one between Weft's parts is gRPC over mutual TLS; probes and metrics are plain HTTP.

mod buffers;
mod cipher;
mod data_servers;
mod dialer;
mod exchange;
mod hedging;
pub mod http;
mod keyring;
mod leader;
mod listener;
mod mutations;
mod server;
mod transport;

pub use data_servers::DataServers;
pub use dialer::Dialer;
pub use exchange::Exchange;
pub use keyring::{Keyring, TlsError};
pub use leader::MetaLink;
pub use listener::{Accepted, Audience, ListenError, Listener};
pub use server::{answer_each, serve};

/// Raises a generated client's or server's limit on received messages to Weft's own.
#[macro_export]
macro_rules! sized {
    ($service:expr) => {
        $service.max_decoding_message_size($crate::limits::MAX_MESSAGE_BYTES)
    };
}
