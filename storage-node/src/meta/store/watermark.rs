//! How far RocksDB's write-ahead log is known to be synced, kept outside it. All of it blocks.
//!
//! RocksDB takes a damaged record for the torn end of its log, and drops all that follows. That is right after a
//! power cut, and wrong after bit rot: a member that forgot votes and entries must not carry on under its old id.

use std::fs::{File, OpenOptions};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use parking_lot::Mutex;
use weft_core::stripe::checksum::crc32c;

use crate::error::{Error, Result};

/// The file is never synced. After a power cut it can only be behind, or unreadable, and then it proves less.
pub struct Watermark {
    path: PathBuf,
    file: File,
    sequence: Mutex<u64>,
}

fn encode(sequence: u64) -> Vec<u8> {
    let number = sequence.to_le_bytes();
    [&number[..], &crc32c(&number).to_le_bytes()].concat()
}

impl Watermark {
    pub fn open(directory: &Path) -> Result<Self> {
        let path = directory.join("synced");
        let file = OpenOptions::new().create(true).write(true).truncate(false).open(&path).map_err(Error::at(&path))?;
        let stored = std::fs::read(&path).map_err(Error::at(&path))?;
        let sequence =
            stored.first_chunk().copied().map(u64::from_le_bytes).filter(|sequence| encode(*sequence) == stored);
        Ok(Self { path, file, sequence: Mutex::new(sequence.unwrap_or(0)) })
    }

    pub fn sequence(&self) -> u64 {
        *self.sequence.lock()
    }

    /// For after a sync that covered RocksDB's writes up to `synced`.
    pub fn raise(&self, synced: u64) -> Result<()> {
        let mut sequence = self.sequence.lock();
        *sequence = synced.max(*sequence);
        self.file.write_all_at(&encode(*sequence), 0).map_err(Error::at(&self.path))
    }
}
