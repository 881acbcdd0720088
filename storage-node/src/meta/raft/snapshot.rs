//! Snapshots are read from a frozen view and received into a file, so neither end holds one in memory.

use std::path::{Path, PathBuf};

use rocksdb::SstFileWriter;

use crate::error::Result;
use crate::meta::state::Pair;
use crate::meta::store::Database;
use crate::meta::store::Frozen;

pub enum SnapshotData {
    Local(Frozen),
    Received(Spool),
}

/// A table file with a whole state in it, removed when dropped.
pub struct Spool {
    path: PathBuf,
}

impl Spool {
    /// Writes pages of pairs that come in key order. It blocks.
    pub fn write(database: &Database, pages: impl Iterator<Item = Result<Vec<Pair>>>) -> Result<Self> {
        let spool = Self { path: database.spool_directory().join(format!("{:016x}.sst", rand::random::<u64>())) };
        let options = crate::disk::rocks_options(0, 0);
        let mut writer = SstFileWriter::create(&options);
        writer.open(&spool.path)?;
        for page in pages {
            for (key, value) in page? {
                writer.put(key, value)?;
            }
        }
        writer.finish()?;
        Ok(spool)
    }

    pub fn path(&self) -> &Path {
        &self.path
    }
}

impl Drop for Spool {
    fn drop(&mut self) {
        // An installed spool has been renamed, and what is missed here goes at the next start.
        let _ = std::fs::remove_file(&self.path);
    }
}
