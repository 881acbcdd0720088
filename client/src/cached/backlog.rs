//! Creations and unlinks that were accepted under delegations, on their way to the leader in order and in batches.
//!
//! Every other change, and every read from the leader, first waits for the backlog. So nothing is ever seen or
//! stored out of order.

use std::any::Any;
use std::collections::{HashSet, VecDeque};
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{oneshot, watch};
use tokio::time::{Instant, timeout};
use weft_core::proto::operation::Kind;
use weft_core::proto::{Create, FileKind, Inode, Operation, Place};
use weft_core::{Code, Failure, Result};

use super::Volume;
use super::metadata::MetadataCache;
use crate::session::{Delegating, Session, leaves_doubt};

const COMMIT_AFTER: Duration = Duration::from_millis(20);
const MAX_WAITING: usize = 256;
/// With the largest writes that may join, this still fits a mutation.
const BATCH_ENTRIES: usize = 128;
const MAX_JOINED_WRITES: usize = 16;
const RESERVED_INODES: u32 = 256;
/// A few mebibytes.
const MAX_SPOILED_DIRECTORIES: usize = 200_000;

/// Is given a deferred change's session, position, inode and operations before the change is accepted. What it
/// returns is dropped once the change has been committed or has failed.
pub type Scribe<'a> = &'a dyn Fn(u64, u64, u64, &[Operation]) -> Box<dyn Any + Send + Sync>;

enum Purpose {
    Create { directory: u64, inode: u64 },
    Unlink { directory: u64, accepted: Instant },
    Write(oneshot::Sender<Result<()>>),
}

struct Entry {
    position: u64,
    session: Arc<Session>,
    operations: Vec<Operation>,
    purpose: Purpose,
    _note: Option<Box<dyn Any + Send + Sync>>,
}

#[derive(Default)]
struct Queue {
    waiting: VecDeque<Entry>,
    last: u64,
    /// A session, and the inode numbers that it has reserved and not used.
    spare: (u64, Range<u64>),
    /// Directories in which a deferred change failed, until that has been reported. Once it is full, any may be.
    spoiled: HashSet<u64>,
}

/// The positions up to which changes have been added, are wanted at once, and are committed or have failed.
#[derive(Default)]
pub struct Backlog {
    queue: Mutex<Queue>,
    added: watch::Sender<u64>,
    urged: watch::Sender<u64>,
    done: watch::Sender<u64>,
}

impl Backlog {
    fn add(&self, queue: &mut Queue, entry: Entry) {
        queue.last = entry.position;
        queue.waiting.push_back(entry);
        self.added.send_replace(queue.last);
        if queue.waiting.len() >= BATCH_ENTRIES {
            self.urged.send_replace(queue.last);
        }
    }

    fn take_batch(&self) -> Vec<Entry> {
        let waiting = &mut self.queue.lock().waiting;
        let session = waiting.front().map(|entry| entry.session.id);
        let count = waiting.iter().take(BATCH_ENTRIES).take_while(|entry| Some(entry.session.id) == session).count();
        waiting.drain(..count).collect()
    }

    /// Returns once all that is in the backlog now has been committed or has failed.
    pub async fn drained(&self) {
        let last = {
            let queue = self.queue.lock();
            if *self.done.borrow() >= queue.last {
                return;
            }
            self.urged.send_replace(queue.last);
            queue.last
        };
        let _ = self.done.subscribe().wait_for(|done| *done >= last).await;
    }
}

fn no_leader() -> Failure {
    Failure::unavailable("earlier changes are still waiting for the metadata servers")
}

impl Volume {
    /// Creates a regular file at once, and commits that within a moment. `None` if it must be a `change` instead.
    /// If the commit fails, so do the file's writes.
    pub async fn create_soon(&self, create: &Create, scribe: Scribe<'_>) -> Option<Inode> {
        self.outlast_abandoned().await;
        let directory = create.place.as_ref()?.parent;
        let is_plain = create.kind() == FileKind::Regular && create.pool.is_empty() && create.number == 0;
        self.defer(scribe, |cache, queue, session| {
            let number = (is_plain && queue.spare.0 == session).then(|| queue.spare.1.clone().next())??;
            let (file, operations) = cache.defer_create(queue.last + 1, &Create { number, ..create.clone() })?;
            queue.spare.1.start += 1;
            Some((file, operations, Purpose::Create { directory, inode: number }))
        })
    }

    /// Likewise for an unlink. If the commit fails, so does the next [`Volume::sync_directory`].
    pub async fn unlink_soon(&self, place: &Place, scribe: Scribe<'_>) -> Option<Inode> {
        self.outlast_abandoned().await;
        let try_once = || {
            let number = self.peek(place.parent, &place.name)?.number;
            let _doomed = self.doom(number);
            self.open_file(number).is_none().then_some(())?;
            self.defer(scribe, |cache, queue, _| {
                cache.child(place.parent, &place.name)?.filter(|file| file.number == number)?;
                let (file, operations) = cache.defer_unlink(queue.last + 1, place)?;
                Some((file, operations, Purpose::Unlink { directory: place.parent, accepted: Instant::now() }))
            })
        };
        let backlog = &self.inner.backlog;
        if backlog.queue.lock().waiting.len() >= MAX_WAITING {
            self.drain().await.ok()?;
        }
        match try_once() {
            None if self.inner.metadata.lock().note_slow_unlink(place.parent) => {}
            outcome => return outcome,
        }
        self.fetch_listing(place.parent, b"", true).await.ok()?;
        try_once()
    }

    fn defer(
        &self,
        scribe: Scribe,
        plan: impl FnOnce(&mut MetadataCache, &mut Queue, u64) -> Option<(Inode, Vec<Operation>, Purpose)>,
    ) -> Option<Inode> {
        let (session, backlog) = (self.session_in_good_standing()?, &self.inner.backlog);
        let (mut cache, mut queue) = (self.inner.metadata.lock(), backlog.queue.lock());
        if queue.waiting.len() >= MAX_WAITING || self.is_closing() {
            return None;
        }
        let ((file, operations, purpose), position) = (plan(&mut cache, &mut queue, session.id)?, queue.last + 1);
        let note = scribe(session.id, position, file.number, &operations);
        backlog.add(&mut queue, Entry { position, session, operations, purpose, _note: Some(note) });
        Some(file)
    }

    /// An operation to send with a creation, so that later ones can be deferred.
    pub(super) fn inode_reservation(&self) -> Option<Operation> {
        let session = self.session_id();
        let (owner, spare) = &self.inner.backlog.queue.lock().spare;
        (*owner != session || spare.is_empty()).then(|| Kind::ReserveInodes(RESERVED_INODES).into())
    }

    pub(super) fn keep_reserved_inodes(&self, session: u64, first: u64) {
        let spare = &mut self.inner.backlog.queue.lock().spare;
        // A session must use its numbers in order.
        if spare.0 != session || spare.1.end <= first {
            *spare = (session, first..first + u64::from(RESERVED_INODES));
        }
    }

    /// Commits a delegated file's writes together with the backlog, if there is one. Otherwise it is `None`.
    pub(super) async fn commit_with_backlog(
        &self,
        session: &Arc<Session>,
        inode: u64,
        operations: &[Operation],
    ) -> Option<Result<()>> {
        let (backlog, (sender, outcome)) = (&self.inner.backlog, oneshot::channel());
        {
            let (mut cache, mut queue) = (self.inner.metadata.lock(), backlog.queue.lock());
            let fits = operations.len() <= MAX_JOINED_WRITES && queue.waiting.len() < MAX_WAITING;
            if !fits || *backlog.done.borrow() >= queue.last || !(cache.is_deferred(inode) || cache.is_delegated(inode))
            {
                return None;
            }
            let (position, session, operations) = (queue.last + 1, session.clone(), operations.to_vec());
            backlog
                .add(&mut queue, Entry { position, session, operations, purpose: Purpose::Write(sender), _note: None });
            backlog.urged.send_replace(position);
        }
        Some(
            timeout(self.client().patience(), outcome)
                .await
                .ok()
                .and_then(Result::ok)
                .unwrap_or_else(|| Err(no_leader())),
        )
    }

    /// Returns once every deferred change has been committed, or has failed for good.
    pub async fn drain(&self) -> Result<()> {
        timeout(self.client().patience(), self.inner.backlog.drained()).await.map_err(|_| no_leader())
    }

    /// Returns once the directory's names are durable. Reports a change that failed after it was accepted, once.
    pub async fn sync_directory(&self, directory: u64) -> Result<()> {
        self.drain().await?;
        let spoiled = &mut self.inner.backlog.queue.lock().spoiled;
        match spoiled.len() >= MAX_SPOILED_DIRECTORIES || spoiled.remove(&directory) {
            true => Err(Failure::conflict("a creation or an unlink failed after it was accepted")),
            false => Ok(()),
        }
    }

    /// Has the next [`Volume::sync_directory`] fail.
    pub fn spoil(&self, directory: u64) {
        let spoiled = &mut self.inner.backlog.queue.lock().spoiled;
        if spoiled.len() < MAX_SPOILED_DIRECTORIES {
            spoiled.insert(directory);
        }
    }

    pub(super) async fn commit_backlog(&self) {
        let backlog = &self.inner.backlog;
        let (mut added, mut urged) = (backlog.added.subscribe(), backlog.urged.subscribe());
        loop {
            let done = *backlog.done.borrow();
            let _ = added.wait_for(|added| *added > done).await;
            let _ = timeout(COMMIT_AFTER, urged.wait_for(|urged| *urged > done)).await;
            let mut batch = backlog.take_batch();
            let Some(last) = batch.last().map(|entry| entry.position) else { continue };
            // One refusal fails a whole mutation, so then each change gets its own.
            match self.send(&batch).await {
                Err(failure) if !leaves_doubt(&failure) => {
                    for mut entry in batch.drain(..) {
                        let result = self.send_alone(&mut entry).await;
                        self.conclude(vec![entry], result).await;
                    }
                }
                result => self.conclude(batch, result).await,
            }
            backlog.done.send_replace(last);
        }
    }

    async fn send_alone(&self, entry: &mut Entry) -> Result<()> {
        match (self.send(std::slice::from_ref(entry)).await, &entry.purpose) {
            // Whoever has the file open had it before the unlink, and so is not misled by it.
            (Err(failure), Purpose::Unlink { accepted, .. })
                if failure.code() == Code::Locked && self.has_kept_delegations_since(*accepted) => {}
            (result, _) => return result,
        }
        for operation in &mut entry.operations {
            if let Some(Kind::Expect(expect)) = &mut operation.kind {
                expect.unheld = false;
            }
        }
        self.send(std::slice::from_ref(entry)).await
    }

    async fn send(&self, entries: &[Entry]) -> Result<()> {
        let Some(first) = entries.first() else { return Ok(()) };
        let operations = Vec::from_iter(entries.iter().flat_map(|entry| entry.operations.iter().cloned()));
        let asked = self.inner.metadata.lock().now();
        let reply = self.client().insist_on_all(&first.session, &operations, Delegating::Deferred).await;
        self.absorb(asked, &operations, reply).map(drop)
    }

    async fn conclude(&self, entries: Vec<Entry>, result: Result<()>) {
        let fail_creations = || {
            for entry in &entries {
                if let (Purpose::Create { inode, .. }, Err(failure)) = (&entry.purpose, &result) {
                    self.open_file(*inode).inspect(|file| file.fail_for_good(failure));
                }
            }
        };
        // A close waits only while the overlay has its file, and an open finds the file there until the end.
        fail_creations();
        entries.last().inspect(|last| self.inner.metadata.lock().retire(last.position));
        fail_creations();
        let mut exposed = Vec::new();
        for Entry { purpose, .. } in entries {
            match (purpose, &result) {
                (Purpose::Write(outcome), _) => drop(outcome.send(result.clone())),
                // Without a lease, no recall would tell of its unlink.
                (Purpose::Create { inode, .. }, Ok(())) => {
                    exposed.extend(self.open_file(inode).filter(|_| !self.is_leased(inode)))
                }
                (Purpose::Unlink { .. }, Ok(())) => {}
                (Purpose::Create { directory, .. } | Purpose::Unlink { directory, .. }, Err(failure)) => {
                    tracing::warn!(directory, %failure, "a deferred creation or unlink failed");
                    self.spoil(directory);
                }
            }
        }
        let _ = self.hold(exposed).await;
    }
}
