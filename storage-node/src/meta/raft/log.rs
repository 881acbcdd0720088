//! Raft's log and vote, in RocksDB.
//!
//! Appends go to a writer of their own, which tells Raft when they are durable. The latest entries also stay in memory,
//! so that replicating and applying them seldom reads the disk. Any other use of the stored log first waits for the
//! writer to catch up.

use std::fmt::Debug;
use std::io;
use std::ops::{Bound, RangeBounds};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use openraft::storage::{IOFlushed, RaftLogStorage};
use openraft::type_config::alias::{EntryOf, LogIdOf, VoteOf};
use openraft::{LogState, RaftLogReader};
use parking_lot::Mutex;
use prost::Message;
use rocksdb::{Direction, IteratorMode, ReadOptions, WriteBatch};
use weft_core::proto::{RaftEntry, RaftLogId, RaftVote};

use super::tail::Tail;
use super::writer::LogWriter;
use super::{Types, convert, on_disk};
use crate::error::Result;
use crate::meta::state::{decode, encode};
use crate::meta::store::Database;

const ENTRY: u8 = b'e';
const VOTE: &[u8] = b"v";
const PURGED: &[u8] = b"p";
/// With one more entry of the largest size, this still fits a message.
const REPLICATION_BATCH_BYTES: usize = 2 << 20;

fn entry_key(index: u64) -> Vec<u8> {
    [&[ENTRY][..], &index.to_be_bytes()].concat()
}

fn get<T: Message + Default>(database: &Database, key: &[u8]) -> Result<Option<T>> {
    database.db.get_pinned_cf(database.log()?, key)?.map(|value| decode(&value)).transpose()
}

/// The entries from `start` up to `end`, stopping after the one that passes `byte_limit`.
pub fn read_entries(database: &Database, start: u64, end: u64, byte_limit: usize) -> Result<Vec<EntryOf<Types>>> {
    let mut options = ReadOptions::default();
    options.set_iterate_upper_bound(entry_key(end));
    let (mut entries, mut bytes, start) = (Vec::new(), 0, entry_key(start));
    for pair in database.db.iterator_cf_opt(database.log()?, options, IteratorMode::From(&start, Direction::Forward)) {
        let (_, value) = pair?;
        entries.push(convert::entry(decode(&value)?)?);
        bytes += value.len();
        if bytes > byte_limit {
            break;
        }
    }
    Ok(entries)
}

#[derive(Clone)]
pub struct LogStore {
    database: Arc<Database>,
    writer: LogWriter,
    tail: Arc<Mutex<Tail>>,
    /// The index up to which the log is known to be committed.
    pub committed: Arc<AtomicU64>,
}

impl LogStore {
    pub fn new(database: Arc<Database>) -> io::Result<Self> {
        Ok(Self { writer: LogWriter::start(&database)?, database, tail: Arc::default(), committed: Arc::default() })
    }

    async fn read(&self, start: u64, end: u64, byte_limit: usize) -> io::Result<Vec<EntryOf<Types>>> {
        if let Some(entries) = self.tail.lock().read(start, end) {
            return Ok(entries);
        }
        self.writer.catch_up().await?;
        on_disk(&self.database, move |database| read_entries(database, start, end, byte_limit)).await
    }

    async fn write_synced(
        &self,
        fill: impl FnOnce(&mut WriteBatch, &rocksdb::ColumnFamily) + Send + 'static,
    ) -> io::Result<()> {
        self.writer.catch_up().await?;
        on_disk(&self.database, |database| {
            let mut batch = WriteBatch::default();
            fill(&mut batch, database.log()?);
            database.change_log(batch)
        })
        .await
    }
}

impl RaftLogReader<Types> for LogStore {
    async fn try_get_log_entries<R>(&mut self, range: R) -> io::Result<Vec<EntryOf<Types>>>
    where
        R: RangeBounds<u64> + Clone + Debug + Send,
    {
        let start = match range.start_bound() {
            Bound::Included(&index) => index,
            Bound::Excluded(&index) => index.saturating_add(1),
            Bound::Unbounded => 0,
        };
        let end = match range.end_bound() {
            Bound::Included(&index) => index.saturating_add(1),
            Bound::Excluded(&index) => index,
            Bound::Unbounded => u64::MAX,
        };
        self.read(start, end, usize::MAX).await
    }

    async fn limited_get_log_entries(&mut self, start: u64, end: u64) -> io::Result<Vec<EntryOf<Types>>> {
        self.read(start, end, REPLICATION_BATCH_BYTES).await
    }

    async fn read_vote(&mut self) -> io::Result<Option<VoteOf<Types>>> {
        let vote = on_disk(&self.database, |database| get::<RaftVote>(database, VOTE)).await?;
        Ok(vote.map(|vote| convert::vote(Some(vote))))
    }
}

impl RaftLogStorage<Types> for LogStore {
    type LogReader = Self;

    async fn get_log_state(&mut self) -> io::Result<LogState<Types>> {
        self.writer.catch_up().await?;
        on_disk(&self.database, |database| {
            let purged = get::<RaftLogId>(database, PURGED)?;
            let end = entry_key(u64::MAX);
            let last = database.db.iterator_cf(database.log()?, IteratorMode::From(&end, Direction::Reverse)).next();
            let last = match last.transpose()? {
                Some((_, value)) => decode::<RaftEntry>(&value)?.id,
                None => purged,
            };
            Ok(LogState { last_purged_log_id: purged.map(convert::log_id), last_log_id: last.map(convert::log_id) })
        })
        .await
    }

    async fn get_log_reader(&mut self) -> Self {
        self.clone()
    }

    async fn save_vote(&mut self, vote: &VoteOf<Types>) -> io::Result<()> {
        let vote = encode(&convert::vote_to_proto(vote));
        self.write_synced(|batch, log| batch.put_cf(log, VOTE, vote)).await
    }

    async fn append<I>(&mut self, entries: I, callback: IOFlushed<Types>) -> io::Result<()>
    where
        I: IntoIterator<Item = EntryOf<Types>> + Send,
        I::IntoIter: Send,
    {
        let store = |entry: EntryOf<Types>| {
            let (key, stored) = (entry_key(entry.log_id.index), encode(&convert::entry_to_proto(entry.clone())));
            self.tail.lock().push(entry, stored.len());
            (key, stored)
        };
        let stored = entries.into_iter().map(store).collect();
        self.writer.append(stored, callback).await
    }

    /// Is not stored: a member learns it again from the leader.
    async fn save_committed(&mut self, committed: Option<LogIdOf<Types>>) -> io::Result<()> {
        self.committed.store(committed.map_or(0, |committed| committed.index), Ordering::Relaxed);
        Ok(())
    }

    async fn truncate_after(&mut self, last: Option<LogIdOf<Types>>) -> io::Result<()> {
        *self.tail.lock() = Tail::default();
        let start = entry_key(last.map_or(0, |last| last.index + 1));
        self.write_synced(|batch, log| batch.delete_range_cf(log, start, vec![ENTRY + 1])).await
    }

    async fn purge(&mut self, last: LogIdOf<Types>) -> io::Result<()> {
        // What the entries led to shares the write-ahead log. In one sync, a power cut could keep the purge and lose that.
        self.write_synced(|_, _| {}).await?;
        *self.tail.lock() = Tail::default();
        self.write_synced(move |batch, log| {
            batch.put_cf(log, PURGED, encode(&convert::log_id_to_proto(last)));
            batch.delete_range_cf(log, entry_key(0), entry_key(last.index + 1));
        })
        .await
    }
}
