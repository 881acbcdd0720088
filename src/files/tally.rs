//! Counts what a command has done, for its progress bar and its result.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use anyhow::Result;
use indicatif::ProgressBar;
use serde_json::json;
use weft_client::FileKind;

use crate::exit::{self, Status};
use crate::output::Format;

pub struct Tally {
    bar: ProgressBar,
    format: Format,
    files: AtomicU64,
    directories: AtomicU64,
    symlinks: AtomicU64,
    failures: AtomicU64,
    first_failure: OnceLock<Status>,
}

impl Tally {
    pub fn new(bar: ProgressBar, format: Format) -> Arc<Self> {
        let zero = AtomicU64::default;
        let (files, directories, symlinks, failures) = (zero(), zero(), zero(), zero());
        Arc::new(Self { bar, format, files, directories, symlinks, failures, first_failure: OnceLock::new() })
    }

    pub fn add_bytes(&self, bytes: u64) {
        self.bar.inc(bytes);
    }

    pub fn add(&self, kind: FileKind) {
        let counter = match kind {
            FileKind::Directory => &self.directories,
            FileKind::Symlink => &self.symlinks,
            _ => &self.files,
        };
        counter.fetch_add(1, Relaxed);
        self.bar.set_message(format!("{} files", self.files.load(Relaxed)));
    }

    /// Reports the failure of one entry, so that the others can go on. Hands back one that would fail them all.
    pub fn tolerate(&self, result: Result<()>) -> Result<()> {
        let Err(error) = result else { return Ok(()) };
        let status = Status::of(&error);
        if matches!(status, Status::Unavailable | Status::NoSpace) {
            return Err(error);
        }
        self.failures.fetch_add(1, Relaxed);
        self.first_failure.get_or_init(|| status);
        self.bar.suspend(|| exit::report(&error, self.format));
        Ok(())
    }

    /// Prints the result, and fails if any entry did.
    pub async fn finish(&self) -> Result<()> {
        let (bytes, failures) = (self.bar.position(), self.failures.load(Relaxed));
        self.bar.finish_and_clear();
        let summary = json!({
            "files": self.files.load(Relaxed),
            "directories": self.directories.load(Relaxed),
            "symlinks": self.symlinks.load(Relaxed),
            "bytes": bytes,
            "failures": failures,
        });
        self.format.print(&summary, "").await?;
        match (self.first_failure.get(), failures) {
            (None, _) => Ok(()),
            (Some(status), 1) => Err(status.error("1 entry failed")),
            (Some(status), _) => Err(status.error(format!("{failures} entries failed"))),
        }
    }
}
