//! A metadata server's disk: RocksDB with Raft's log and the state, and the checks that notice when either has lost
//! something.

mod database;
mod migration;
mod probe;
mod quarantine;
mod set_aside;
mod watermark;

pub use database::{Database, Frozen};
pub use probe::Probe;
