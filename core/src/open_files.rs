//! The limit on open files, and how a process shares it out.
//!
//! Connections and RocksDB each get a part, so that no number of callers leaves storage without a descriptor. The rest
//! is for the files of the moment, and for the connections that the process opens itself.

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use crate::limits::MAX_CONNECTIONS;

/// The kernel's default for `fs.nr_open`, above which it refuses a limit.
const ENOUGH: u64 = 1 << 20;
/// For what is always open: the standard streams, the runtime, listening sockets, logs and locks.
const FIXED: usize = 64;
const MAX_TABLE_FILES: usize = 512;

/// Raises the soft limit to the hard one. Container runtimes and systemd start a process with as few as 1024.
pub fn raise_limit() -> std::io::Result<()> {
    let Rlimit { current, maximum } = getrlimit(Resource::Nofile);
    let wanted = maximum.unwrap_or(ENOUGH).min(ENOUGH);
    if current.is_some_and(|current| current < wanted) {
        setrlimit(Resource::Nofile, Rlimit { current: Some(wanted), maximum })?;
    }
    Ok(())
}

fn share(divisor: usize) -> usize {
    let limit = getrlimit(Resource::Nofile).current.unwrap_or(ENOUGH).min(ENOUGH) as usize;
    (limit.saturating_sub(FIXED) / divisor).max(1)
}

/// The connections that a server accepts.
pub fn for_connections() -> usize {
    share(2).min(MAX_CONNECTIONS)
}

/// The connections for probes and metrics.
pub fn for_http() -> usize {
    share(16).min(MAX_CONNECTIONS)
}

/// The table files that RocksDB keeps open.
pub fn for_tables() -> usize {
    share(4).min(MAX_TABLE_FILES)
}
