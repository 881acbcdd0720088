//! Weft's file API and administration client.
//!
//! Calls ride out elections and failed servers. They fail with [`Code::Unavailable`] only after the configured
//! timeout. Paths and names are bytes.

mod admin;
mod client;
mod namespace;
mod reader;
mod segments;
mod session;
mod writer;

pub use admin::Admin;
pub use client::{Client, ConnectError};
pub use namespace::Attributes;
pub use reader::FileReader;
pub use weft_core::config::ClientConfig;
pub use weft_core::proto::{DirectoryEntry, FileKind, IfExists, Inode, Place, Timestamp};
pub use weft_core::{Code, Failure, Result};
