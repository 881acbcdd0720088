//! A Unix socket's path, which a process shares with its successor during a rolling update.
//!
//! Whoever listens keeps the path, and the other takes it once nobody answers there. So a successor that fails
//! takes nothing away from the process that it was to replace.

use std::io::{self, ErrorKind};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::time::Duration;

use tokio::fs;
use tokio::net::{UnixListener, UnixStream};
use tokio::sync::mpsc;

use super::Error;

const CHECK_EVERY: Duration = Duration::from_millis(500);

/// Whether a failure to connect means that nobody listens.
pub fn is_vacant(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::NotFound | ErrorKind::ConnectionRefused)
}

pub struct Socket {
    path: PathBuf,
    /// With the inode number of its file.
    listener: Option<(UnixListener, u64)>,
}

impl Socket {
    pub fn new(path: &Path) -> Self {
        Self { path: path.to_owned(), listener: None }
    }

    /// Waits for as long as another process listens.
    pub async fn accept(&mut self) -> Result<UnixStream, Error> {
        loop {
            self.listen_if_vacant().await.map_err(|cause| Error::Socket { path: self.path.clone(), cause })?;
            let mut pause = std::pin::pin!(tokio::time::sleep(CHECK_EVERY));
            if let Some((listener, _)) = &self.listener {
                tokio::select! {
                    accepted = listener.accept() => match accepted {
                        Ok((stream, _)) => return Ok(stream),
                        Err(error) => tracing::warn!(%error, "cannot accept a connection"),
                    },
                    () = &mut pause => continue,
                }
            }
            pause.await;
        }
    }

    /// Passes connections on until nobody takes them.
    pub async fn forward(&mut self, connections: mpsc::Sender<io::Result<UnixStream>>) -> Result<(), Error> {
        while connections.send(Ok(self.accept().await?)).await.is_ok() {}
        Ok(())
    }

    /// Removes the file while it is still answered, so that it cannot be a successor's yet.
    pub async fn close(self) {
        if self.is_listening().await {
            let _ = fs::remove_file(&self.path).await;
        }
    }

    async fn is_listening(&self) -> bool {
        let Some((_, inode)) = self.listener else { return false };
        fs::metadata(&self.path).await.is_ok_and(|file| file.ino() == inode)
    }

    /// Only the owner may connect.
    async fn listen_if_vacant(&mut self) -> io::Result<()> {
        if self.is_listening().await {
            return Ok(());
        }
        self.listener = None;
        match UnixStream::connect(&self.path).await {
            Err(error) if is_vacant(&error) => drop(fs::remove_file(&self.path).await),
            Err(error) if error.kind() != ErrorKind::WouldBlock => return Err(error),
            _ => return Ok(()),
        }
        if let Some(directory) = self.path.parent() {
            fs::create_dir_all(directory).await?;
        }
        let listener = match UnixListener::bind(&self.path) {
            Err(error) if error.kind() == ErrorKind::AddrInUse => return Ok(()),
            listener => listener?,
        };
        fs::set_permissions(&self.path, PermissionsExt::from_mode(0o600)).await?;
        self.listener = Some((listener, fs::metadata(&self.path).await?.ino()));
        Ok(())
    }
}
