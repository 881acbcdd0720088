//! The threads that a command runs on.

use std::io;
use std::num::NonZeroUsize;

use tokio::runtime::{Builder, Runtime};

pub fn for_command() -> io::Result<Runtime> {
    Runtime::new()
}

/// A server does its disk work on other threads, so spare workers would only wake each other.
pub fn for_server() -> io::Result<Runtime> {
    let cores = std::thread::available_parallelism().map_or(1, NonZeroUsize::get);
    limit_heaps(cores);
    Builder::new_multi_thread().worker_threads(cores.div_ceil(2)).enable_all().build()
}

/// glibc would make eight heaps a core, and each keeps what a cache once had in it.
#[cfg(target_env = "gnu")]
#[allow(unsafe_code)]
fn limit_heaps(count: usize) {
    // SAFETY: this sets one number in the allocator, before any other thread runs.
    unsafe { libc::mallopt(libc::M_ARENA_MAX, count as libc::c_int) };
}

#[cfg(not(target_env = "gnu"))]
fn limit_heaps(_: usize) {}
