//! Keeps a member with a corrupt state out of service until it is replaced.
//!
//! To stop is not enough. It would start again, answer for a moment, and so never be down for long enough to be
//! replaced. So it leaves a file that says why. It never erases itself, since every member could meet the same fault.

use std::path::{Path, PathBuf};

use tokio::sync::SetOnce;

use crate::error::{Error, Result};

const FILE: &str = "corrupt";

pub struct Quarantine {
    path: PathBuf,
    reason: SetOnce<String>,
}

fn refusal(path: &Path, reason: &str) -> Error {
    let reason = format!(
        "{reason}. This member stays down, and is replaced if the others have a quorum. To try its disk again, remove {}",
        path.display()
    );
    Error::Unusable { path: path.parent().unwrap_or(path).into(), reason }
}

impl Quarantine {
    /// Refuses a disk that was found corrupt.
    pub fn open(directory: &Path) -> Result<Self> {
        let path = directory.join(FILE);
        match std::fs::read(&path) {
            Ok(reason) => Err(refusal(&path, &String::from_utf8_lossy(&reason))),
            Err(error) if error.kind() == std::io::ErrorKind::NotFound => Ok(Self { path, reason: SetOnce::new() }),
            Err(error) => Err(Error::at(&path)(error)),
        }
    }

    /// Passes a result on, and stops the member if it shows corruption. It blocks.
    pub fn watch<T>(&self, result: Result<T>) -> Result<T> {
        if let Some(error) = result.as_ref().err().filter(|error| error.is_corruption() && !self.reason.initialized()) {
            // Unsynced: if the file is lost, the damage is found again.
            if let Err(cause) = std::fs::write(&self.path, error.to_string()) {
                tracing::error!(%cause, "cannot mark this disk as corrupt");
            }
            let _ = self.reason.set(error.to_string());
        }
        result
    }

    /// Returns when the member must stop.
    pub async fn entered(&self) -> Error {
        refusal(&self.path, self.reason.wait().await)
    }
}
