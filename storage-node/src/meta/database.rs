//! A metadata server's disk: one RocksDB with Raft's log beside the state machine. All of it blocks.

use std::fs::File;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use rocksdb::{ColumnFamily, DB, DBCompressionType, Direction, IteratorMode, ReadOptions, Snapshot, WriteBatch};
use weft_core::proto::Number;

use super::state::{Changes, Pair, Source, View, encode, keys};
use super::watermark::Watermark;
use crate::disk;
use crate::error::{Error, Result};
use crate::identity::DiskIdentity;

const KIND: &str = "meta";
const STATE: &str = "default";
const LOG: &str = "log";
const DB_DIRECTORY: &str = "db";
/// While this file exists, it is the state, and the state's column family is to be replaced by it.
const INSTALL_FILE: &str = "install.sst";
/// Above every key of the state machine, whose ninth byte is a letter.
const LAST_KEY: [u8; 9] = [u8::MAX; 9];
const PAGE_BYTES: usize = 1 << 20;
/// Few, since a value can have hundreds of kibibytes.
const PAIRS_AT_ONCE: usize = 32;

pub struct Database {
    pub db: DB,
    /// The member's id in Raft. A new disk has a new one.
    pub id: u64,
    /// The bytes appended to the log since it was last cut.
    pub log_bytes: AtomicU64,
    watermark: Watermark,
    directory: PathBuf,
    _claim: File,
}

impl Database {
    pub fn open(directory: &Path) -> Result<Arc<Self>> {
        let claim = disk::claim_directory(directory)?;
        let known = DiskIdentity::load(directory, KIND)?;
        let mut options = disk::rocks_options(16 << 20, 32 << 20);
        // Most keys that a change writes are new, and each is looked for first.
        options.set_memtable_prefix_bloom_ratio(0.02);
        options.set_memtable_whole_key_filtering(true);
        // A member that forgot its votes must not come back under its old id.
        options.create_if_missing(known.is_none());
        let mut log_options = disk::rocks_options(16 << 20, 4 << 20);
        // The log is cut before compression could pay.
        log_options.set_compression_type(DBCompressionType::None);
        let families = [(STATE, options.clone()), (LOG, log_options)];
        let (path, watermark) = (directory.join(DB_DIRECTORY), Watermark::open(directory)?);
        // Looked at read-only first, because a real open would delete what it cannot read.
        if watermark.sequence() > 0
            && DB::open_cf_with_opts_for_read_only(&options, &path, families.clone(), false)?.latest_sequence_number()
                < watermark.sequence()
        {
            return Err(Error::Damaged(format!("the write-ahead log in {}", path.display())));
        }
        let db = DB::open_cf_with_opts(&options, path, families)?;
        let identity = match known {
            Some(identity) => identity,
            None if db.latest_sequence_number() > 0 => {
                return Err(Error::Unusable {
                    path: directory.into(),
                    reason: "it has data but no identity file".into(),
                });
            }
            None => DiskIdentity::new(KIND),
        };
        let database = Self {
            db,
            id: identity.id,
            log_bytes: AtomicU64::new(0),
            watermark,
            directory: directory.to_owned(),
            _claim: claim,
        };
        disk::remove_tree(&database.spool_directory())?;
        disk::create_directory(&database.spool_directory())?;
        if database.db.latest_sequence_number() == 0 {
            identity.save(directory)?;
        }
        if directory.join(INSTALL_FILE).exists() {
            database.finish_install()?;
        }
        Ok(Arc::new(database))
    }

    /// Makes every write so far durable.
    pub fn sync(&self) -> Result<()> {
        let written = self.db.latest_sequence_number();
        self.db.flush_wal(true)?;
        self.watermark.raise(written)
    }

    pub fn log(&self) -> Result<&ColumnFamily> {
        self.family(LOG)
    }

    fn family(&self, name: &str) -> Result<&ColumnFamily> {
        self.db.cf_handle(name).ok_or_else(|| Error::Damaged(format!("the column family {name}")))
    }

    pub fn spool_directory(&self) -> PathBuf {
        self.directory.join("spool")
    }

    /// The state machine as it is now, for as long as the result lives. Does not block.
    pub fn freeze(self: &Arc<Self>) -> Frozen {
        Frozen::new(self.clone(), |database| database.db.snapshot())
    }

    /// Writes the changes that were made on top of `base`. Unsynced: Raft's log can make them again.
    pub fn commit(&self, base: &Frozen, changes: Changes) -> Result<()> {
        let mut batch = WriteBatch::default();
        for (key, value) in with_new_size(base, changes)? {
            match value {
                Some(value) => batch.put(key, value),
                None => batch.delete(key),
            }
        }
        Ok(self.db.write(batch)?)
    }

    /// Makes a table file the whole state. A crash leaves the old state or, after the next start, the new one.
    pub fn replace_state(&self, table: &Path) -> Result<()> {
        disk::publish(table, &self.directory.join(INSTALL_FILE))?;
        self.finish_install()
    }

    fn finish_install(&self) -> Result<()> {
        let path = self.directory.join(INSTALL_FILE);
        self.db.delete_range_cf_opt(self.family(STATE)?, &[][..], &LAST_KEY[..], &disk::write_options(true))?;
        self.db.ingest_external_file(vec![&path])?;
        disk::remove_file(&path)
    }

    /// The bytes of the database's files, and those that are free on their volume.
    pub fn usage(&self) -> Result<(u64, u64)> {
        let path = self.directory.join(DB_DIRECTORY);
        let files = std::fs::read_dir(&path).map_err(Error::at(&path))?;
        // Compaction removes files during the listing.
        let used = files.filter_map(|file| Some(file.ok()?.metadata().ok()?.len())).sum();
        Ok((used, disk::available_bytes(&path)?))
    }
}

/// Adds the size that the state will have, and leaves out deletions of what is not there.
pub fn with_new_size(base: &Frozen, changes: Changes) -> Result<Changes> {
    let (mut total, mut kept) = (base.get(&keys::metadata_bytes())?.unwrap_or_default().value, Changes::new());
    for (key, new) in changes {
        let old = base.read(&key)?;
        let size = |value: &Option<Vec<u8>>| value.as_ref().map_or(0, |value| (key.len() + value.len()) as u64);
        total = (total + size(&new)).saturating_sub(size(&old));
        kept.extend((new.is_some() || old.is_some()).then_some((key, new)));
    }
    kept.insert(keys::metadata_bytes().as_bytes().into(), Some(encode(&Number { value: total })));
    Ok(kept)
}

self_cell::self_cell!(
    pub struct Frozen {
        owner: Arc<Database>,
        #[covariant]
        dependent: Snapshot,
    }
);

impl Frozen {
    pub fn read_with(&self, key: &[u8], options: ReadOptions) -> Result<Option<Vec<u8>>> {
        Ok(self.borrow_dependent().get_opt(key, options)?)
    }

    pub fn pairs<'a>(
        &'a self,
        start: &[u8],
        end: &[u8],
        mut options: ReadOptions,
    ) -> impl Iterator<Item = Result<Pair>> + use<'a> {
        options.set_iterate_upper_bound(end);
        let pairs = self.borrow_dependent().iterator_opt(IteratorMode::From(start, Direction::Forward), options);
        pairs.map(|pair| Ok(pair.map(|(key, value)| (key.into(), value.into()))?))
    }

    pub fn pages(&self) -> impl Iterator<Item = Result<Vec<Pair>>> {
        pages(self)
    }
}

/// The whole state, in key order, in pages of about a mebibyte.
pub fn pages(state: &impl Source) -> impl Iterator<Item = Result<Vec<Pair>>> {
    let mut start = Vec::new();
    let mut next_page = move || {
        let (mut page, mut bytes) = (Vec::new(), 0);
        while bytes < PAGE_BYTES {
            let pairs = state.read_range(&start, &LAST_KEY, PAIRS_AT_ONCE)?;
            let Some((last, _)) = pairs.last() else { break };
            start = [last, &[0][..]].concat();
            bytes += pairs.iter().map(|(key, value)| key.len() + value.len()).sum::<usize>();
            page.extend(pairs);
        }
        Ok((!page.is_empty()).then_some(page))
    };
    std::iter::from_fn(move || next_page().transpose())
}

impl Source for Frozen {
    fn read(&self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        Ok(self.borrow_dependent().get(key)?)
    }

    fn read_range(&self, start: &[u8], end: &[u8], limit: usize) -> Result<Vec<Pair>> {
        self.pairs(start, end, ReadOptions::default()).take(limit).collect()
    }
}
