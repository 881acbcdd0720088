//! A metadata server's disk: RocksDB with Raft's log and the state, the journal that makes appends cheap to sync, and
//! the checks that notice when any of them has lost something.

mod database;
mod journal;
mod probe;
mod quarantine;
mod set_aside;
mod watermark;

pub use database::{Database, Frozen};
pub use probe::Probe;
