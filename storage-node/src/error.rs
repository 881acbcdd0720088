//! Why a server stopped.

use std::path::{Path, PathBuf};

use weft_core::Failure;
use weft_core::config::ConfigError;
use weft_core::net::{ListenError, TlsError};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Exit {
    Stopped,
    /// The process must start again: the server was replaced, and erases its disk as it starts.
    Restart,
}

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("{path}: {cause}")]
    Io { path: PathBuf, cause: std::io::Error },
    #[error("RocksDB: {0}")]
    Store(#[from] rocksdb::Error),
    #[error("{what} has format {found}, and this version of Weft reads formats up to {known}: upgrade Weft")]
    NewerFormat { what: String, found: u32, known: u32 },
    #[error("{0} is damaged")]
    Damaged(String),
    #[error("the metadata is corrupt: {0}")]
    Corrupt(String),
    #[error("{path} cannot be used: {reason}")]
    Unusable { path: PathBuf, reason: String },
    #[error(transparent)]
    Listen(#[from] ListenError),
    #[error("Raft stopped: {0}")]
    Raft(String),
    #[error("the server stopped: {0}")]
    Serve(#[from] tonic::transport::Error),
    #[error(transparent)]
    Config(#[from] ConfigError),
    #[error(transparent)]
    Tls(#[from] TlsError),
    #[error(transparent)]
    Failure(#[from] Failure),
}

impl Error {
    /// Whether what is stored is wrong, so that no restart or upgrade will help.
    pub(crate) fn is_corruption(&self) -> bool {
        match self {
            Self::Store(error) => error.kind() == rocksdb::ErrorKind::Corruption,
            other => matches!(other, Self::Corrupt(_) | Self::Damaged(_)),
        }
    }

    pub(crate) fn at(path: &Path) -> impl FnOnce(std::io::Error) -> Self {
        move |cause| Self::Io { path: path.to_owned(), cause }
    }
}

/// An error of this server's own is no reason for the caller to give up on the others.
impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        match error {
            Error::Failure(failure) => failure,
            Error::Corrupt(_) => Self::internal(format!("{error}; run weft fsck")),
            other => Self::unavailable(other.to_string()),
        }
    }
}

impl From<Error> for tonic::Status {
    fn from(error: Error) -> Self {
        Failure::from(error).into()
    }
}

impl From<weft_core::Code> for Error {
    fn from(code: weft_core::Code) -> Self {
        Self::Failure(code.into())
    }
}

pub(crate) type Result<T, E = Error> = std::result::Result<T, E>;

/// Runs disk work off the async runtime.
pub(crate) async fn blocking<T: Send + 'static>(work: impl FnOnce() -> Result<T> + Send + 'static) -> Result<T> {
    tokio::task::spawn_blocking(work).await.map_err(Failure::from)?
}
