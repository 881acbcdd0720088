//! The threads that a command runs on.

use std::io;
use std::num::NonZeroUsize;

use tokio::runtime::{Builder, Runtime};

pub fn cores() -> usize {
    std::thread::available_parallelism().map_or(1, NonZeroUsize::get)
}

pub fn for_command() -> io::Result<Runtime> {
    Runtime::new()
}

/// A server does its disk work on other threads, so spare workers would only wake each other.
pub fn for_server() -> io::Result<Runtime> {
    Builder::new_multi_thread().worker_threads(cores().div_ceil(2)).enable_all().build()
}
