//! Weft's file API and administration client.
//!
//! Calls ride out elections and failed servers. They fail with [`Code::Unavailable`] only after the configured
//! timeout. Paths and names are bytes.

mod admin;
mod backup;
pub mod cached;
mod client;
mod data_cache;
mod locks;
mod mapped;
mod mutations;
mod namespace;
mod ranges;
mod reader;
mod recovery;
mod reservations;
mod segments;
mod session;
mod traffic;
mod transaction;
mod window;
mod writer;

pub use admin::{Admin, DescribeError, Described};
pub use backup::BackupError;
pub use client::{Client, ConnectError};
pub use locks::FileLock;
pub use namespace::Attributes;
pub use reader::FileReader;
pub use recovery::{FoundBackup, RecoveryStep};
pub use transaction::{StagedFile, Transaction};
pub use weft_core::config::ClientConfig;
pub use weft_core::proto::{DirectoryEntry, FileKind, IfExists, Inode, Place, Timestamp};
pub use weft_core::{Code, Failure, Result};
pub use writer::Piece;
