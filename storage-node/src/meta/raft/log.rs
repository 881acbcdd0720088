//! Raft's log and vote, in RocksDB.

use std::fmt::Debug;
use std::io;
use std::ops::{Bound, RangeBounds};
use std::sync::Arc;
use std::sync::atomic::Ordering;

use openraft::storage::{IOFlushed, RaftLogStorage};
use openraft::type_config::alias::{EntryOf, LogIdOf, VoteOf};
use openraft::{LogState, RaftLogReader};
use parking_lot::Mutex;
use prost::Message;
use rocksdb::{Direction, IteratorMode, ReadOptions, WriteBatch};
use tokio::sync::mpsc;
use weft_core::proto::{RaftEntry, RaftLogId, RaftVote};

use super::tail::Tail;
use super::{Types, convert, on_disk};
use crate::error::Result;
use crate::meta::database::Database;
use crate::meta::state::{decode, encode};

const ENTRY: u8 = b'e';
const VOTE: &[u8] = b"v";
const PURGED: &[u8] = b"p";
/// With one more entry of the largest size, this still fits a message.
const REPLICATION_BATCH_BYTES: usize = 2 << 20;
const MAX_UNSYNCED_APPENDS: usize = 1024;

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
    unsynced: mpsc::Sender<IOFlushed<Types>>,
    tail: Arc<Mutex<Tail>>,
}

impl LogStore {
    pub fn new(database: Arc<Database>) -> Self {
        let (unsynced, appends) = mpsc::channel(MAX_UNSYNCED_APPENDS);
        tokio::spawn(sync_appends(database.clone(), appends));
        Self { database, unsynced, tail: Arc::default() }
    }

    async fn read(&self, start: u64, end: u64, byte_limit: usize) -> io::Result<Vec<EntryOf<Types>>> {
        if let Some(entries) = self.tail.lock().read(start, end) {
            return Ok(entries);
        }
        on_disk(&self.database, move |database| read_entries(database, start, end, byte_limit)).await
    }

    async fn write_synced(
        &self,
        fill: impl FnOnce(&mut WriteBatch, &rocksdb::ColumnFamily) + Send + 'static,
    ) -> io::Result<()> {
        on_disk(&self.database, |database| {
            let mut batch = WriteBatch::default();
            fill(&mut batch, database.log()?);
            database.db.write(batch)?;
            database.sync()
        })
        .await
    }
}

/// One sync serves all the appends that came while the last one ran.
async fn sync_appends(database: Arc<Database>, mut appends: mpsc::Receiver<IOFlushed<Types>>) {
    let (mut waiting, mut failure) = (Vec::new(), None);
    while appends.recv_many(&mut waiting, MAX_UNSYNCED_APPENDS).await > 0 {
        // A sync that succeeds after one failed proves nothing.
        if failure.is_none() {
            failure = on_disk(&database, |database| database.sync()).await.err();
        }
        for append in waiting.drain(..) {
            append.io_completed(failure.as_ref().map_or(Ok(()), |error| Err(io::Error::other(error.to_string()))));
        }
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
        let entries: Vec<_> = entries.into_iter().collect();
        let tail = self.tail.clone();
        on_disk(&self.database, move |database| {
            let (mut batch, mut written) = (WriteBatch::default(), Vec::new());
            for entry in entries {
                let stored = encode(&convert::entry_to_proto(entry.clone()));
                batch.put_cf(database.log()?, entry_key(entry.log_id.index), &stored);
                written.push((entry, stored.len()));
            }
            database.log_bytes.fetch_add(batch.size_in_bytes() as u64, Ordering::Relaxed);
            database.db.write(batch)?;
            let mut tail = tail.lock();
            written.into_iter().for_each(|(entry, bytes)| tail.push(entry, bytes));
            Ok(())
        })
        .await?;
        self.unsynced.send(callback).await.map_err(|_| io::Error::other("the log is closed"))
    }

    async fn truncate_after(&mut self, last: Option<LogIdOf<Types>>) -> io::Result<()> {
        *self.tail.lock() = Tail::default();
        let start = entry_key(last.map_or(0, |last| last.index + 1));
        self.write_synced(|batch, log| batch.delete_range_cf(log, start, vec![ENTRY + 1])).await
    }

    /// The state machine shares the write-ahead log, so this sync also makes durable what the entries led to.
    async fn purge(&mut self, last: LogIdOf<Types>) -> io::Result<()> {
        *self.tail.lock() = Tail::default();
        self.database.log_bytes.store(0, Ordering::Relaxed);
        self.write_synced(move |batch, log| {
            batch.put_cf(log, PURGED, encode(&convert::log_id_to_proto(last)));
            batch.delete_range_cf(log, entry_key(0), entry_key(last.index + 1));
        })
        .await
    }
}
