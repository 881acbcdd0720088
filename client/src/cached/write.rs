//! Buffered writes. They are gathered into batches of up to a segment, which are stored side by side and
//! committed in order.

use std::sync::atomic::Ordering;
use std::sync::{Arc, Weak};
use std::time::Duration;

use futures::FutureExt;
use futures::future::{BoxFuture, Shared};
use tokio::sync::OwnedSemaphorePermit;
use tokio::time::Instant;
use weft_core::limits::{MAX_FILE_BYTES, MAX_SEGMENT_BYTES};
use weft_core::proto::operation::Kind;
use weft_core::proto::{Extent, Inode, Operation, Write};
use weft_core::{Code, Failure, Result};

use super::cadence::Cadence;
use super::file::{FileHandle, OpenFile};
use crate::session::Session;

const COMMIT_AFTER: Duration = Duration::from_secs(1);
const LARGE_WRITE_BYTES: u32 = 512 << 10;
const MAX_PIECES: usize = 1024;
/// What a tiny write takes from the memory budget, for its bookkeeping.
const MIN_WRITE_COST: u32 = 64;

/// A run of a batch's bytes, and where it goes. Without an offset, to the end of the file.
struct Piece {
    offset: Option<u64>,
    length: u64,
}

struct Batch {
    /// If this session expires, so do its locks, and the bytes must not be committed under another.
    session: Arc<Session>,
    bytes: Vec<u8>,
    pieces: Vec<Piece>,
    budget: OwnedSemaphorePermit,
    /// It is committed then even if nobody asks, and keeps its file until it is.
    due: Instant,
    _file: Arc<OpenFile>,
}

type Committed = Shared<BoxFuture<'static, Result<()>>>;

#[derive(Default)]
pub struct Writes {
    gathering: Option<Batch>,
    /// One timer serves batch after batch, since starting one wakes a thread.
    has_timer: bool,
    under_way: usize,
    /// The newest batch that is under way.
    newest: Option<Committed>,
    cadence: Cadence,
    pub failures: u64,
    last_failure: Option<Failure>,
    never_created: Option<Failure>,
}

impl Writes {
    fn failure_after(&self, seen: u64) -> Result<()> {
        let untold = self.last_failure.as_ref().filter(|_| seen < self.failures);
        self.never_created.as_ref().or(untold).cloned().map_or(Ok(()), Err)
    }
}

fn operations(inode: u64, pieces: &[Piece], stored: &Extent) -> Vec<Operation> {
    let mut end = 0;
    let write = |piece: &Piece| {
        end += piece.length;
        let extent =
            stored.clip(end - piece.length, end).map(|part| Extent { offset: piece.offset.unwrap_or(0), ..part });
        Kind::Write(Write { inode, extent, append: piece.offset.is_none() }).into()
    };
    pieces.iter().map(write).collect()
}

impl OpenFile {
    pub fn is_dirty(&self) -> bool {
        let writes = self.writes.lock();
        writes.gathering.is_some() || writes.under_way > 0
    }

    /// Commits every write that has been accepted so far.
    pub async fn flush(self: &Arc<Self>) -> Result<()> {
        match self.launch() {
            Some(newest) => newest.await,
            None => Ok(()),
        }
    }

    fn launch(self: &Arc<Self>) -> Option<Committed> {
        self.launch_locked(&mut self.writes.lock())
    }

    fn launch_locked(self: &Arc<Self>, writes: &mut Writes) -> Option<Committed> {
        if let Some(batch) = writes.gathering.take() {
            let (file, previous) = (self.clone(), writes.newest.take());
            let task = tokio::spawn(async move {
                let stored = file.store(batch, previous.clone()).await;
                // Even a batch that failed early ends after the one before it, so that a flush waits for both.
                let result = stored.and(after(previous).await);
                file.finish(&result);
                result
            });
            writes.newest = Some(task.map(|joined| joined?).boxed().shared());
            writes.under_way += 1;
        }
        writes.newest.clone()
    }

    /// Returns when to look again, if there is anything to wait for.
    fn launch_if_due(self: &Arc<Self>) -> Option<Instant> {
        let mut writes = self.writes.lock();
        if writes.gathering.as_ref().is_some_and(|batch| batch.due <= Instant::now()) {
            self.launch_locked(&mut writes);
        }
        writes.has_timer = writes.gathering.is_some();
        writes.gathering.as_ref().map(|batch| batch.due)
    }

    async fn store(&self, batch: Batch, previous: Option<Committed>) -> Result<()> {
        let Batch { session, bytes, pieces, budget: _budget, .. } = batch;
        let commit = |stored: Extent| {
            let (previous, operations, session) =
                (previous.clone(), operations(self.inode, &pieces, &stored), &session);
            async move {
                // After a failure, later bytes would leave a hole in place of the lost ones.
                after(previous).await?;
                match self.volume.commit_with_backlog(session, self.inode, &operations).await {
                    Some(result) => result.map(|()| Inode::default()),
                    None => self.volume.commit(Some(session), &operations).await,
                }
            }
        };
        let pool = async { Ok(self.volume.committed(self.inode).await?.pool) };
        self.volume.client().store_and_commit(pool, bytes.into(), commit).await.map(drop)
    }

    fn finish(&self, result: &Result<()>) {
        let mut writes = self.writes.lock();
        writes.under_way -= 1;
        if writes.under_way == 0 {
            writes.newest = None;
        }
        if let Err(failure) = result {
            tracing::warn!(inode = self.inode, %failure, "buffered writes failed");
            // These would be committed after a gap.
            writes.gathering = None;
            writes.failures += 1;
            writes.last_failure = Some(failure.clone());
        }
    }

    /// For a file whose deferred creation was refused.
    pub fn fail_for_good(&self, failure: &Failure) {
        self.writes.lock().never_created = Some(match failure.code() {
            Code::NoSpace | Code::Denied => failure.clone(),
            _ => Failure::internal(format!("the file could not be created: {failure}")),
        });
    }
}

async fn launch_when_due(file: Weak<OpenFile>, first: Instant) {
    let mut next = Some(first);
    while let Some(due) = next {
        tokio::time::sleep_until(due).await;
        next = file.upgrade().and_then(|file| file.launch_if_due());
    }
}

async fn after(previous: Option<Committed>) -> Result<()> {
    futures::future::OptionFuture::from(previous).await.unwrap_or(Ok(()))
}

impl FileHandle {
    /// Buffers `length` bytes of `source`, at most a segment's worth, in one piece. Without an offset they go to
    /// wherever the end of the file is when they are committed. Reports an earlier failure once, and so does
    /// the next sync.
    pub async fn write(&self, offset: Option<u64>, length: u32, mut source: impl std::io::Read) -> Result<()> {
        if length > MAX_SEGMENT_BYTES || offset.unwrap_or(0).saturating_add(length.into()) > MAX_FILE_BYTES {
            return Err(Code::TooLarge.into());
        }
        if length == 0 {
            return Ok(());
        }
        self.file.volume.outlast_abandoned().await;
        let budget = self.take_budget(length).await?;
        let session = self.session_for_change().await?;
        self.pass_failure_on()?;

        let mut writes = self.file.writes.lock();
        if self.file.volume.is_closing() {
            return Err(Failure::unavailable("the volume is being closed"));
        }
        let has_room = |batch: &Batch| {
            batch.bytes.len() + length as usize <= MAX_SEGMENT_BYTES as usize && batch.pieces.len() < MAX_PIECES
        };
        if writes.gathering.as_ref().is_some_and(|batch| !has_room(batch) || batch.session.id != session.id) {
            self.file.launch_locked(&mut writes);
        }
        let mut batch = match writes.gathering.take() {
            Some(mut batch) => {
                batch.budget.merge(budget);
                batch
            }
            None => {
                let due = Instant::now() + COMMIT_AFTER;
                if !std::mem::replace(&mut writes.has_timer, true) {
                    tokio::spawn(launch_when_due(Arc::downgrade(&self.file), due));
                }
                Batch { session, bytes: Vec::new(), pieces: Vec::new(), budget, due, _file: self.file.clone() }
            }
        };
        let start = batch.bytes.len();
        // A stream of large writes will fill the segment, and growing towards that would copy it twice.
        if length >= LARGE_WRITE_BYTES && writes.under_way > 0 {
            batch.bytes.reserve_exact(MAX_SEGMENT_BYTES as usize - start);
        }
        batch.bytes.resize(start + length as usize, 0);
        let copied = source.read_exact(&mut batch.bytes[start..]).map_err(Failure::internal);
        match batch.pieces.last_mut() {
            _ if copied.is_err() => batch.bytes.truncate(start),
            Some(last) if last.offset.map(|start| start + last.length) == offset => last.length += u64::from(length),
            _ => batch.pieces.push(Piece { offset, length: length.into() }),
        }
        let is_full = batch.bytes.len() == MAX_SEGMENT_BYTES as usize;
        writes.gathering = Some(batch).filter(|batch| !batch.pieces.is_empty());
        if writes.cadence.note_write() || is_full {
            self.file.launch_locked(&mut writes);
        }
        copied
    }

    async fn take_budget(&self, length: u32) -> Result<OwnedSemaphorePermit> {
        let (volume, cost) = (&self.file.volume, length.max(MIN_WRITE_COST));
        let budget = volume.client().shared.write_budget.clone();
        if let Ok(permit) = budget.clone().try_acquire_many_owned(cost) {
            return Ok(permit);
        }
        // Batches under way give their share back by themselves. Those still gathering would make this wait.
        if self.file.writes.lock().newest.is_none() {
            volume.open_files().iter().for_each(|file| drop(file.launch()));
        }
        budget.acquire_many_owned(cost).await.map_err(Failure::internal)
    }

    /// Whether a write that was accepted is not yet durable, or has failed and no sync of this handle has said so.
    pub fn has_unsettled_writes(&self) -> bool {
        self.file.is_dirty() || self.unsettled_failure().is_err()
    }

    /// Returns once every accepted write is durable. Reports an earlier failure, once.
    pub async fn sync(&self) -> Result<()> {
        let synced = self.make_durable().await;
        self.settle_failure().and(synced)?;
        self.check_nothing_lapsed().await
    }

    /// Ends a write that must be durable when it returns. It does not repeat a failure that a write has reported, or
    /// the program would send again what has been committed.
    pub async fn sync_write(&self) -> Result<()> {
        let synced = self.make_durable().await;
        self.pass_failure_on().and(synced)?;
        self.check_nothing_lapsed().await
    }

    /// Like [`FileHandle::sync`], but a failure will be reported again. For close(2), which may be a child
    /// process dropping its copy of the descriptor without looking at the result.
    pub async fn flush(&self) -> Result<()> {
        let mut flushed = self.file.flush().await;
        if self.file.volume.inner.metadata.lock().is_deferred(self.file.inode) {
            flushed = flushed.and(self.file.volume.drain().await);
        }
        self.unsettled_failure().and(flushed)?;
        self.check_nothing_lapsed().await
    }

    async fn make_durable(&self) -> Result<()> {
        self.file.writes.lock().cadence.note_sync();
        let flushed = self.file.flush().await;
        flushed.and(self.file.volume.drain().await)
    }

    /// This settles nothing. The kernel splits a large write(2), and turns an error after the first part into a short
    /// count, which a program takes for success.
    fn pass_failure_on(&self) -> Result<()> {
        let writes = self.file.writes.lock();
        let passed_on = self.failures_passed_on.swap(writes.failures, Ordering::Relaxed);
        writes.failure_after(passed_on.max(self.failures_seen.load(Ordering::Relaxed)))
    }

    fn unsettled_failure(&self) -> Result<()> {
        self.file.writes.lock().failure_after(self.failures_seen.load(Ordering::Relaxed))
    }

    fn settle_failure(&self) -> Result<()> {
        let writes = self.file.writes.lock();
        writes.failure_after(self.failures_seen.swap(writes.failures, Ordering::Relaxed))
    }
}
