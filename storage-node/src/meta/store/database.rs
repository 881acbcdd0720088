//! A metadata server's disk: one RocksDB with Raft's log beside the state machine. All of it blocks.
//!
//! Only the log is synced before an answer, since it can make the state again. Readers get a [`Frozen`] view: a
//! snapshot of RocksDB under the changes that are applied and not yet written. So they need not wait for that write.

use std::collections::BTreeSet;
use std::fs::File;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use parking_lot::Mutex;
use rocksdb::{ColumnFamily, DB, DBCompressionType, Direction, IteratorMode, ReadOptions, Snapshot, WriteBatch};
use weft_core::ids::GroupId;

use super::migration::absorb_journal;
use super::quarantine::Quarantine;
use super::set_aside::SetAside;
use super::watermark::Watermark;
use crate::chain::Chain;
use crate::disk;
use crate::error::{Error, Result};
use crate::identity::DiskIdentity;
use crate::meta::state::{Changes, LAST_KEY, Page, Pair, Source, group_of, range_with_changes, summary};

const KIND: &str = "meta";
const STATE: &str = "default";
const LOG: &str = "log";
const WRITE_BUFFER_BYTES: usize = 16 << 20;
const LOG_CACHE_BYTES: usize = 4 << 20;
const DB_DIRECTORY: &str = "db";
/// While this file exists, it is the state, and the state's column family is to be replaced by it.
const INSTALL_FILE: &str = "install.sst";
/// Past this, whoever followed the groups must have stopped.
const MAX_CHANGED_GROUPS: usize = 1 << 16;

#[derive(Default)]
struct Latest {
    /// Applied changes that are on their way into RocksDB.
    unwritten: Arc<Changes>,
    /// Since the last call of `follow_groups`, and the number of that call. `None` while nobody follows them.
    changed_groups: Option<BTreeSet<GroupId>>,
    calls: u64,
}

pub struct Database {
    pub db: DB,
    /// The member's id in Raft. A new disk has a new one.
    pub id: u64,
    /// The bytes appended to the log since it was opened.
    pub log_bytes: AtomicU64,
    pub quarantine: Quarantine,
    pub set_aside: SetAside,
    watermark: Watermark,
    chain: Chain,
    latest: Mutex<Latest>,
    directory: PathBuf,
    _claim: File,
}

impl Database {
    /// With the smallest cache.
    pub fn open(directory: &Path) -> Result<Arc<Self>> {
        Self::open_with_cache(directory, 32 << 20)
    }

    pub fn open_with_cache(directory: &Path, cache_bytes: usize) -> Result<Arc<Self>> {
        let claim = disk::claim_directory(directory)?;
        let set_aside = SetAside::open(directory)?;
        let known = DiskIdentity::load(directory, KIND)?;
        let quarantine = Quarantine::open(directory)?;
        let mut options = disk::rocks_options(WRITE_BUFFER_BYTES, cache_bytes);
        // Or scans would step over the tombstones of a large deletion until other writes had pushed them out.
        options.add_compact_on_deletion_collector_factory(32_768, 16_384, 0.5);
        // Most keys that a change writes are new, and each is looked for first.
        options.set_memtable_prefix_bloom_ratio(0.02);
        options.set_memtable_whole_key_filtering(true);
        // A member that forgot its votes must not come back under its old id.
        options.create_if_missing(known.is_none());
        let mut log_options = disk::rocks_options(WRITE_BUFFER_BYTES, LOG_CACHE_BYTES);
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
        if db.latest_sequence_number() == 0 {
            identity.save(directory)?;
        }
        let chain = Chain::check(&db, family(&db, LOG)?)?;
        let database = Self {
            db,
            id: identity.id,
            log_bytes: AtomicU64::new(0),
            watermark,
            chain,
            quarantine,
            set_aside,
            latest: Mutex::default(),
            directory: directory.to_owned(),
            _claim: claim,
        };
        // What was replayed may have been in the page cache alone, and Raft takes all of its log for durable.
        database.sync()?;
        absorb_journal(&database.db, database.log()?, directory, || database.sync())?;
        disk::remove_tree(&database.spool_directory())?;
        disk::create_directory(&database.spool_directory())?;
        if directory.join(INSTALL_FILE).exists() {
            database.finish_install()?;
        }
        let database = Arc::new(database);
        database.recount_if_needed().map(|()| database)
    }

    fn recount_if_needed(self: &Arc<Self>) -> Result<()> {
        let view = self.freeze();
        if summary::hash(&view)?.is_none() {
            tracing::info!("counting the metadata, which takes a few seconds for each million files");
            self.commit(&summary::recount(&view.uncached())?)?;
        }
        Ok(())
    }

    pub fn is_quarantined(directory: &Path) -> bool {
        matches!(Quarantine::open(directory), Err(Error::Unusable { .. }))
    }

    /// Changes the log, and makes that durable with every write before it.
    pub fn change_log(&self, change: WriteBatch) -> Result<()> {
        // A write that syncs by itself would hold up those of the state machine.
        self.db.write(change)?;
        self.sync()
    }

    /// Makes every write so far durable.
    pub fn sync(&self) -> Result<()> {
        let written = self.db.latest_sequence_number();
        self.db.flush_wal(true)?;
        self.watermark.raise(written)
    }

    pub fn log(&self) -> Result<&ColumnFamily> {
        family(&self.db, LOG)
    }

    pub fn spool_directory(&self) -> PathBuf {
        self.directory.join("spool")
    }

    /// The state machine as it is now, for as long as the result lives. Does not block.
    pub fn freeze(self: &Arc<Self>) -> Frozen {
        // Under the lock, or RocksDB could have later changes than these.
        let latest = self.latest.lock();
        Frozen::new(self.clone(), latest.unwritten.clone())
    }

    /// Like `freeze`, with the groups that may have changed since the call that set `last_call`. `None` if that is not
    /// known, as when somebody else has asked meanwhile.
    pub fn follow_groups(self: &Arc<Self>, last_call: &mut u64) -> (Frozen, Option<BTreeSet<GroupId>>) {
        let mut latest = self.latest.lock();
        let changed = latest.changed_groups.replace(BTreeSet::new()).filter(|_| latest.calls == *last_call);
        latest.calls += 1;
        *last_call = latest.calls;
        (Frozen::new(self.clone(), latest.unwritten.clone()), changed)
    }

    /// Like `freeze`, with only what RocksDB has. The log may be cut no further than this.
    pub fn freeze_written(self: &Arc<Self>) -> Frozen {
        Frozen::new(self.clone(), Arc::default())
    }

    /// Lets readers see changes before they are written. They must be the next to be committed. Does not block.
    pub fn announce(&self, changes: Arc<Changes>) {
        let mut latest = self.latest.lock();
        if let Some(groups) = &mut latest.changed_groups {
            groups.extend(changes.keys().filter_map(|key| group_of(key)));
        }
        latest.changed_groups.take_if(|groups| groups.len() > MAX_CHANGED_GROUPS);
        latest.unwritten = changes;
    }

    /// Writes changes to the state. Unsynced: Raft's log can make them again. Those to groups must have been
    /// announced.
    pub fn commit(&self, changes: &Changes) -> Result<()> {
        let mut batch = WriteBatch::default();
        for (key, value) in changes {
            match value {
                Some(value) => batch.put(key, value),
                None => batch.delete(key),
            }
        }
        self.chain.extend(&mut batch, self.log()?);
        self.db.write(batch)?;
        self.announce(Arc::default());
        Ok(())
    }

    /// Makes a table file the whole state. A crash leaves the old state or, after the next start, the new one.
    pub fn replace_state(self: &Arc<Self>, table: &Path) -> Result<()> {
        disk::publish(table, &self.directory.join(INSTALL_FILE))?;
        self.finish_install()?;
        self.latest.lock().changed_groups = None;
        self.recount_if_needed()
    }

    fn finish_install(&self) -> Result<()> {
        let path = self.directory.join(INSTALL_FILE);
        self.db.delete_range_cf_opt(family(&self.db, STATE)?, &[][..], &LAST_KEY[..], &disk::write_options(true))?;
        self.db.ingest_external_file(vec![&path])?;
        disk::remove_file(&path)
    }

    pub fn export_cache_sizes(&self) {
        disk::export_cache_sizes(&self.db, &[STATE, LOG], WRITE_BUFFER_BYTES);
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

fn family<'a>(db: &'a DB, name: &str) -> Result<&'a ColumnFamily> {
    db.cf_handle(name).ok_or_else(|| Error::Damaged(format!("the column family {name}")))
}

self_cell::self_cell!(
    struct Stored {
        owner: Arc<Database>,
        #[covariant]
        dependent: Snapshot,
    }
);

/// The state machine at one moment. Reading it blocks, unless the options say otherwise.
pub struct Frozen {
    stored: Stored,
    /// The changes of the last commands, which `stored` may or may not have.
    unwritten: Arc<Changes>,
    fills_cache: bool,
}

impl Frozen {
    fn new(database: Arc<Database>, unwritten: Arc<Changes>) -> Self {
        Self { stored: Stored::new(database, |database| database.db.snapshot()), unwritten, fills_cache: true }
    }

    /// For reading all of it, which must not push out of the cache what clients use.
    pub fn uncached(self) -> Self {
        Self { fills_cache: false, ..self }
    }

    pub fn database(&self) -> &Database {
        self.stored.borrow_owner()
    }

    pub fn read_with(&self, key: &[u8], options: ReadOptions) -> Result<Option<Vec<u8>>> {
        match self.unwritten.get(key) {
            Some(value) => Ok(value.clone()),
            None => Ok(self.stored.borrow_dependent().get_opt(key, options)?),
        }
    }

    pub fn read_range_with(
        &self,
        start: &[u8],
        end: &[u8],
        limit: usize,
        options: impl Fn() -> ReadOptions,
    ) -> Result<Vec<Pair>> {
        range_with_changes(&self.unwritten, start, end, limit, |start, limit| {
            self.stored_pairs(start, end, options()).take(limit).collect()
        })
    }

    fn stored_pairs(&self, start: &[u8], end: &[u8], mut options: ReadOptions) -> impl Iterator<Item = Result<Pair>> {
        options.set_iterate_upper_bound(end);
        options.fill_cache(self.fills_cache);
        let pairs = self.stored.borrow_dependent().iterator_opt(IteratorMode::From(start, Direction::Forward), options);
        pairs.map(|pair| Ok(pair.map(|(key, value)| (key.into(), value.into()))?))
    }

    /// The whole state. If it turns out to be damaged, the member stops.
    pub fn pages(&self) -> impl Iterator<Item = Result<Vec<Pair>>> {
        summary::pages(self).map(|page| self.database().quarantine.watch(page))
    }
}

impl Source for Frozen {
    fn read(&self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        self.read_with(key, ReadOptions::default())
    }

    fn read_range(&self, start: &[u8], end: &[u8], limit: usize) -> Result<Vec<Pair>> {
        self.read_range_with(start, end, limit, ReadOptions::default)
    }

    fn read_page(&self, start: &[u8]) -> Result<Page> {
        Page::take(self.stored_pairs(start, &LAST_KEY, ReadOptions::default()))?.after(start, &self.unwritten)
    }
}
