//! What every part of Weft shares: contracts, stripe layout and parity, checksums, and mutual TLS.

pub mod bitmap;
pub mod config;
mod failure;
pub mod limits;
pub mod net;
pub mod path;
pub mod pki;
pub mod proto;
pub mod stripe;

pub use proto::{Code, Failure};

/// A result whose error can cross the network unchanged.
pub type Result<T, E = Failure> = std::result::Result<T, E>;

/// Milliseconds since the Unix epoch.
pub fn now_ms() -> u64 {
    now_ns() / 1_000_000
}

/// Nanoseconds since the Unix epoch.
pub fn now_ns() -> u64 {
    std::time::UNIX_EPOCH.elapsed().map_or(0, |elapsed| elapsed.as_nanos() as u64)
}
