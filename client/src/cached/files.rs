//! Opening, writing, syncing and closing files. A handle is a number of the caller's choosing, which is not zero.

use weft_core::limits::MAX_COPIED_EXTENTS;
use weft_core::proto::operation::Kind;
use weft_core::proto::{Concatenate, Inode, Operation, Place};
use weft_core::{Code, Result};

use super::engine::{Acceptance, Call, Scope};
use super::{Volume, WriteOptions};

/// Less than this is cheaper to write again, along with the file's other writes.
const MIN_SHARED_BYTES: u64 = 64 << 10;
/// What FUSE can count in one answer.
const MAX_COPIED_BYTES: u64 = 1 << 31;

/// Releases its handle if the open is given up.
struct Opening<'a>(&'a Volume, Option<u64>);

impl Drop for Opening<'_> {
    fn drop(&mut self) {
        self.1.into_iter().for_each(|handle| self.0.release(handle));
    }
}

impl Volume {
    /// The file outlives its names until [`Volume::release`]. Says whether the kernel may keep the pages that it has.
    pub async fn open_file(&self, handle: u64, inode: u64, readable: bool, writable: bool) -> Result<bool> {
        let is_leased = self.engine(|engine| engine.open(handle, inode, readable, writable))?;
        let mut opening = Opening(self, Some(handle));
        if !is_leased {
            self.pinned(inode).await?;
            let file = self.committed(inode).await?;
            self.engine(|engine| engine.note_pool(&file));
            // It may have changed since the kernel last had its attributes.
            self.refresh(inode).await;
        }
        opening.1 = None;
        Ok(self.engine(|engine| engine.keeps_pages(inode)))
    }

    async fn pinned(&self, inode: u64) -> Result<()> {
        self.until(|engine| Ok(engine.is_pinned(inode)?.then_some(()))).await
    }

    /// A lookup whose answer stays in existence for a moment, however fast others replace the name.
    pub async fn lookup_and_keep(&self, parent: u64, name: &[u8]) -> Result<Option<Inode>> {
        let found = self.lookup(parent, name).await?;
        let Some(number) = found.as_ref().filter(|found| !found.is_directory()).map(|found| found.number) else {
            return Ok(found);
        };
        let kept = if self.engine(|engine| engine.keep_briefly(number)) { Ok(()) } else { self.pinned(number).await };
        if kept.as_ref().is_err_and(|failure| failure.code() == Code::Stale) {
            // The name has changed since the lookup made any delegate commit, so what has it now is no older.
            let call = Call { operations: vec![Kind::PinNamed(Place::new(parent, name)).into()], ..Call::default() };
            return match self.answer(self.engine(|engine| engine.call(0, call))?).await {
                Err(failure) if failure.code() == Code::NotFound => Ok(None),
                reply => self.stat(reply?.inode.unwrap_or_default().number).await.map(Some),
            };
        }
        kept.map(|()| found)
    }

    /// For the last close(2) of a handle, which ends the locks that belong to it.
    pub fn release(&self, handle: u64) {
        self.inner.read_ahead.lock().remove(&handle);
        self.engine(|engine| engine.release(handle));
    }

    /// Writes up to a segment's worth of bytes in one piece. If it succeeds, they are stored unless the mount is fenced.
    pub async fn write(
        &self,
        request: u64,
        handle: u64,
        offset: u64,
        bytes: &[u8],
        options: WriteOptions,
    ) -> Result<()> {
        if bytes.is_empty() || (options.append && self.engine(|engine| engine.outcome(request)).is_some()) {
            return Ok(());
        }
        self.write_runs(request, handle, &[(offset, bytes)], options).await?;
        // The kernel dropped these pages before the request, and a reader may have filled them again since.
        let stale = self.engine(|engine| {
            let inode = engine.handle(handle).ok()?.inode;
            engine.note_own_growth(inode, offset + bytes.len() as u64);
            engine.has_pages(inode).then_some(())?;
            let end = engine.committed(inode).map_or(0, |file| file.size.min(offset));
            Some(if options.append { (inode, end, 0) } else { (inode, offset, bytes.len() as u64) })
        });
        if let Some((inode, offset, length)) = stale {
            self.inner.kernel.notify(vec![super::Notice::Pages { inode, offset, length }]).await;
        }
        Ok(())
    }

    pub(super) async fn write_runs(
        &self,
        request: u64,
        handle: u64,
        runs: &[(u64, &[u8])],
        options: WriteOptions,
    ) -> Result<()> {
        if let Acceptance::Through(answer) = self.until(|engine| engine.write(request, handle, runs, options)).await? {
            self.answer(answer).await?;
        }
        let bytes = runs.iter().map(|(_, bytes)| bytes.len()).sum();
        self.inner.servers.traffic().count(|traffic| &mut traffic.written_bytes, bytes);
        Ok(())
    }

    /// Returns once every accepted write of the file is durable. Reports a loss once.
    pub async fn sync(&self, request: u64, handle: u64) -> Result<()> {
        let inode = self.engine(|engine| engine.handle(handle))?.inode;
        self.flush(Scope::InodeAndNames(inode)).await?;
        // The mount may have been fenced unawares.
        self.confirmed().await?;
        self.engine(|engine| engine.report_loss(request, inode, Some(handle)))
    }

    /// For each close(2), which ends the fcntl(2) locks of `owner` on the file. A loss will be reported again, since
    /// this may be a child process that drops its copy of the descriptor and does not look at the result.
    pub async fn close_file(&self, handle: u64, owner: u64) -> Result<()> {
        let (state, unlocks) = self.engine(|engine| {
            engine.handle(handle).map(|state| (state, engine.unlock_owners(state.inode, |id, _| id == (owner, false))))
        })?;
        if state.writable {
            self.flush(Scope::Inode(state.inode)).await?;
        }
        for unlock in unlocks {
            self.answer(unlock).await?;
        }
        if state.writable { self.engine(|engine| engine.check_writer(handle)).map(drop) } else { Ok(()) }
    }

    /// Lets a range of one file share the extents of another's, and returns its length, which may be short.
    /// `None` if the bytes should be read and written instead.
    pub async fn copy(
        &self,
        handle: u64,
        mut join: Concatenate,
        unprivileged_group: Option<u32>,
    ) -> Result<Option<u64>> {
        let (source, target) = (self.stat(join.source).await?, self.stat(join.inode).await?);
        let end = join.source_end.unwrap_or(u64::MAX).min(source.size);
        let mut length = end.saturating_sub(join.source_start).min(MAX_COPIED_BYTES);
        if source.pool != target.pool || (1..MIN_SHARED_BYTES).contains(&length) {
            return Ok(None);
        }
        while length > 0 {
            join.source_end = Some(join.source_start + length);
            let operation = Operation { unprivileged_group, ..Kind::Concatenate(join).into() };
            match self.change(0, vec![operation], Some(handle)).await {
                Err(failure) if failure.code() == Code::TooLarge && length > MAX_COPIED_EXTENTS as u64 => length /= 8,
                // A write fills the volume to its last byte, and has its own way if inline data finds no space.
                Err(failure) if matches!(failure.code(), Code::NoSpace | Code::QuotaExceeded) => return Ok(None),
                copied => return copied.map(|_| Some(length)),
            }
        }
        Ok(Some(0))
    }
}
