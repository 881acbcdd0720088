//! Weft's file API and administration client.
//!
//! Calls ride out elections and failed servers. They fail with [`Code::Unavailable`] only after the configured
//! timeout. Paths and names are bytes.

mod admin;
pub mod cached;
mod client;
mod locks;
mod namespace;
mod reader;
mod segments;
mod session;
mod transaction;
mod writer;

pub use admin::Admin;
pub use client::{Client, ConnectError};
pub use locks::FileLock;
pub use namespace::Attributes;
pub use reader::FileReader;
pub use transaction::Transaction;
pub use weft_core::config::ClientConfig;
pub use weft_core::proto::{DirectoryEntry, FileKind, IfExists, Inode, Place, Timestamp};
pub use weft_core::{Code, Failure, Result};
