//! The CSI node plugin, and the mounter that runs its FUSE processes.
//!
//! A mount lasts for as long as somebody has its `/dev/fuse` descriptor open. The two are separate pods, and each
//! keeps a copy, so either can be replaced while the other lives.

mod authority;
pub mod controller;
mod custody;
pub mod mounter;
mod mounts;
mod node;
pub mod plugin;

use std::io;
use std::path::{Path, PathBuf};

use weft_core::net::ListenError;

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
}

/// Listens in place of any earlier socket. Only the owner may connect.
async fn listen(path: &Path) -> Result<tokio::net::UnixListener, Error> {
    let bind = async {
        let _ = tokio::fs::remove_file(path).await;
        let listener = tokio::net::UnixListener::bind(path)?;
        tokio::fs::set_permissions(path, std::os::unix::fs::PermissionsExt::from_mode(0o600)).await.map(|()| listener)
    };
    bind.await.map_err(|cause| Error::Socket { path: path.to_owned(), cause })
}
