//! The signals that ask a process to end.

use anyhow::{Context, Result};
use tokio::signal::unix::{SignalKind, signal};

use crate::exit::Status;

/// Ends at the first SIGINT or SIGTERM after this call. Without a handler, a container's first process ignores both.
pub fn stop_requested() -> Result<impl Future<Output = Status> + Send + 'static> {
    let mut interrupt = signal(SignalKind::interrupt()).context("cannot handle SIGINT")?;
    let mut terminate = signal(SignalKind::terminate()).context("cannot handle SIGTERM")?;
    Ok(async move {
        tokio::select! {
            _ = interrupt.recv() => Status::Interrupted,
            _ = terminate.recv() => Status::Terminated,
        }
    })
}
