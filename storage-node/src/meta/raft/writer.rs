//! The thread that writes and syncs the log. One sync serves all the appends that came while the last one ran.

use std::io;
use std::sync::atomic::Ordering;
use std::sync::{Arc, Weak};

use openraft::storage::IOFlushed;
use rocksdb::WriteBatch;
use tokio::sync::{mpsc, oneshot};

use super::Types;
use crate::error::Result;
use crate::meta::state::Pair;
use crate::meta::store::Database;

const MAX_QUEUED: usize = 64;

enum Job {
    Append(Vec<Pair>, IOFlushed<Types>),
    Barrier(oneshot::Sender<io::Result<()>>),
}

impl Job {
    fn finish(self, result: io::Result<()>) {
        match self {
            Self::Append(_, synced) => synced.io_completed(result),
            Self::Barrier(reached) => drop(reached.send(result)),
        }
    }
}

#[derive(Clone)]
pub struct LogWriter(mpsc::Sender<Job>);

fn closed<E>(_: E) -> io::Error {
    io::Error::other("the log is closed")
}

impl LogWriter {
    pub fn start(database: &Arc<Database>) -> io::Result<Self> {
        let ((jobs, queue), database) = (mpsc::channel(MAX_QUEUED), Arc::downgrade(database));
        std::thread::Builder::new().name("raft-log".into()).spawn(move || work(&database, queue))?;
        Ok(Self(jobs))
    }

    /// Returns before the entries are written. `synced` is called once they are durable.
    pub async fn append(&self, entries: Vec<Pair>, synced: IOFlushed<Types>) -> io::Result<()> {
        self.0.send(Job::Append(entries, synced)).await.map_err(closed)
    }

    /// Returns once every earlier append is in the database.
    pub async fn catch_up(&self) -> io::Result<()> {
        let (reached, barrier) = oneshot::channel();
        self.0.send(Job::Barrier(reached)).await.map_err(closed)?;
        barrier.await.map_err(closed)?
    }
}

fn work(database: &Weak<Database>, mut queue: mpsc::Receiver<Job>) {
    let (mut jobs, mut failure) = (Vec::new(), None);
    while queue.blocking_recv_many(&mut jobs, MAX_QUEUED) > 0 {
        // A sync that succeeds after one failed proves nothing.
        if failure.is_none() {
            let Some(database) = database.upgrade() else { return };
            failure = write(&database, &jobs).err().map(|error| error.to_string());
        }
        let result = || failure.clone().map_or(Ok(()), |reason| Err(io::Error::other(reason)));
        jobs.drain(..).for_each(|job| job.finish(result()));
    }
}

fn write(database: &Database, jobs: &[Job]) -> Result<()> {
    let (mut batch, log) = (WriteBatch::default(), database.log()?);
    for job in jobs {
        if let Job::Append(entries, _) = job {
            entries.iter().for_each(|(key, entry)| batch.put_cf(log, key, entry));
        }
    }
    if batch.is_empty() {
        return Ok(());
    }
    database.log_bytes.fetch_add(batch.size_in_bytes() as u64, Ordering::Relaxed);
    database.change_log(batch)
}
