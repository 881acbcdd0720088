//! How a segment becomes shards on servers, and comes back.

pub mod checksum;
mod gather;
mod layout;
pub mod parity;
mod read;
mod write;

pub use layout::{ShardRange, Stripe};
pub use read::StripeReader;
pub use write::{WriteFailure, write_stripe};
