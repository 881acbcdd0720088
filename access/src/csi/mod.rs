//! CSI's services, and the mounter that runs a node's FUSE processes.
//!
//! A mount lasts for as long as somebody has its `/dev/fuse` descriptor open. The node plugin and the mounter are
//! separate pods, and each keeps a copy, so either can be replaced while the other lives.

mod authority;
mod connections;
pub mod controller;
mod hand_over;
mod health;
mod identity;
pub mod mounter;
mod mounts;
mod node;
pub mod plugin;
mod pod_volume;
pub mod readiness;
mod socket;
mod staging;

use std::io;
use std::path::PathBuf;

use tonic::{Response, Status};
use weft_core::Failure;
use weft_core::net::ListenError;

type Answer<T> = Result<Response<T>, Status>;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("cannot listen on {path}: {cause}")]
    Socket { path: PathBuf, cause: io::Error },
    #[error(transparent)]
    Probes(#[from] ListenError),
    #[error("cannot serve: {0}")]
    Serve(#[from] tonic::transport::Error),
    #[error("the kubelet refused the plugin: {0}")]
    Refused(String),
    #[error("cannot raise Events: {0}")]
    Events(Box<dyn std::error::Error + Send + Sync>),
}

/// Without the details that Weft's own clients read. Go's gRPC takes those for a status of another kind, and then
/// reports INTERNAL whatever the code was.
fn plain_status(failure: Failure) -> Status {
    let status = Status::from(failure);
    Status::new(status.code(), status.message())
}

fn failed<E: Into<io::Error>>(task: &'static str) -> impl Fn(E) -> Status {
    move |error| Status::internal(format!("cannot {task}: {}", error.into()))
}
