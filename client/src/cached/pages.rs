//! Keeps the kernel's page cache true, and takes mapped pages back from it.
//!
//! Dropping pages waits for the reads that fill them and for the writes that clean them. So neither of those ever
//! waits for a drop, a lease or a recall.

use std::ops::Range;

use bytes::Bytes;
use futures::{StreamExt, stream};
use tokio::time::Instant;
use weft_core::proto::{Inode, Place};
use weft_core::{Code, Failure, Result};

use super::changes::may_pass;
use super::engine::{MAX_PIECES, PAGE_BYTES};
use super::{Volume, WriteOptions};

const REFRESHED_AT_ONCE: usize = 16;
/// A smaller write of pages is not worth a round trip for a delegation.
const LARGE_WRITE_BACK_BYTES: usize = 64 << 10;

#[derive(Clone, Debug)]
pub enum Notice {
    Attributes(u64),
    /// Also the attributes. Dirty pages are written back first. A length of zero reaches the end.
    Pages {
        inode: u64,
        offset: u64,
        length: u64,
    },
    Name(Place),
    /// The only way to raise the size by which splice(2) and mappings go.
    LastByte {
        inode: u64,
        offset: u64,
        byte: u8,
    },
}

#[tonic::async_trait]
pub trait Kernel: Send + Sync {
    /// Returns when the kernel has acted on each in turn. False if it did not know one of the inodes.
    async fn notify(&self, notices: Vec<Notice>) -> bool;
}

#[derive(Clone, Copy)]
struct DirtyPages<'a> {
    handle: u64,
    inode: u64,
    offset: u64,
    bytes: &'a [u8],
    /// The oldest version of the file that they can have been filled from.
    base: u64,
}

/// Tells the engine when a drop or a fill ends, however it does.
struct Defer<F: FnMut()>(F);

impl<F: FnMut()> Drop for Defer<F> {
    fn drop(&mut self) {
        self.0();
    }
}

/// Where a page differs from what was served, which has zeros past its end.
fn differences(served: &[u8], page: &[u8]) -> Vec<Range<usize>> {
    let differs = |at: &usize| page[*at] != served.get(*at).copied().unwrap_or(0);
    let mut runs = Vec::<Range<usize>>::new();
    for at in (0..page.len()).filter(differs) {
        match runs.last_mut() {
            Some(run) if run.end == at => run.end += 1,
            _ => runs.push(at..at + 1),
        }
    }
    runs
}

impl Volume {
    pub(super) async fn drop_pages(&self, inode: u64) {
        self.engine(|engine| engine.drop_begun(inode));
        // The engine must count it as under way until the kernel is done, even if the caller goes.
        let volume = self.clone();
        let dropped = self.inner.runtime.spawn(async move {
            volume.inner.kernel.notify(vec![Notice::Pages { inode, offset: 0, length: 0 }]).await;
            volume.engine(|engine| engine.drop_ended(inode));
        });
        let _ = dropped.await;
    }

    /// For before the kernel gets attributes, after which it would serve its pages as those of that version.
    pub async fn drop_stale_pages(&self, inode: &Inode) {
        if self.has_stale_pages(inode) {
            self.drop_pages(inode.number).await;
        }
    }

    pub fn has_stale_pages(&self, inode: &Inode) -> bool {
        self.engine(|engine| engine.has_stale_pages(inode))
    }

    /// Has the kernel write back every dirty page.
    pub async fn write_back_all(&self) {
        let inodes = self.engine(|engine| engine.written_inodes());
        stream::iter(inodes).for_each_concurrent(REFRESHED_AT_ONCE, |inode| self.drop_pages(inode)).await;
    }

    pub(super) async fn refresh_all(&self, inodes: Vec<u64>) {
        stream::iter(inodes).for_each_concurrent(REFRESHED_AT_ONCE, |inode| self.refresh(inode)).await;
    }

    /// Brings mappings and splice(2) up to date with an open file. They do not ask for attributes first.
    pub(super) async fn refresh(&self, inode: u64) {
        if !self.engine(|engine| engine.is_open_for_reading(inode)) {
            return;
        }
        let _turn = self.inner.refreshing[inode as usize % self.inner.refreshing.len()].lock().await;
        let Ok(file) = self.committed(inode).await else { return self.drop_pages(inode).await };
        let (is_stale, has_grown) = self.engine(|engine| engine.refresh(&file));
        // First, or the zeros past the old end of its page would become part of the file.
        if is_stale {
            self.drop_pages(inode).await;
            // A fill that was under way counts as an old page until a drop that begins after it.
            self.drop_stale_pages(&file).await;
        }
        if has_grown
            && let Ok(last) = self.committed_contents(inode, file.size - 1..file.size).await
            && let Some(&byte) = last.pieces.concat().first()
        {
            let offset = file.size - 1;
            let notices = vec![Notice::LastByte { inode, offset, byte }, Notice::Pages { inode, offset, length: 1 }];
            self.inner.kernel.notify(notices).await;
        }
    }

    /// A read that fills the kernel's pages.
    pub async fn fill_pages(&self, handle: u64, inode: u64, offset: u64, length: u32) -> Result<Vec<Bytes>> {
        self.engine(|engine| engine.relies_on_locks(handle).map(|_| engine.fill_begun(inode)))?;
        let _fill = Defer(|| self.engine(|engine| engine.fill_ended(inode)));
        let contents = self.read_for(handle, inode, offset, length).await?;
        if self.engine(|engine| engine.filled(inode, contents.version)) {
            let mut bytes = contents.pieces.concat();
            bytes.resize(length as usize, 0);
            self.engine(|engine| engine.keep_served(inode, offset, &bytes));
        }
        Ok(contents.pieces)
    }

    /// Takes dirty pages, and writes only what was stored into them. The rest may since have been changed elsewhere.
    pub async fn write_back(&self, handle: u64, offset: u64, bytes: &[u8]) -> Result<()> {
        let inode = self.engine(|engine| engine.handle(handle))?.inode;
        let pages =
            DirtyPages { handle, inode, offset, bytes, base: self.engine(|engine| engine.base_of_pages(inode)) };
        let mut may_widen = true;
        loop {
            let started = Instant::now();
            match self.write_back_once(pages, may_widen).await {
                // The kernel takes the pages for clean after any answer, so an outage is waited out.
                Err(failure) if started.elapsed() >= self.timeout() && may_pass(&failure) => {}
                Err(failure) if failure.code() == Code::Conflict && may_widen => may_widen = false,
                Err(failure) => {
                    tracing::warn!(inode, %failure, "dirty pages were lost");
                    self.engine(|engine| engine.record_loss(inode, &failure));
                    return Err(failure);
                }
                Ok(()) => return Ok(()),
            }
        }
    }

    /// With nobody else writing, it may widen the stores into a page to one run, which is much cheaper. The leader
    /// refuses that if another client gets in first.
    async fn write_back_once(&self, pages: DirtyPages<'_>, may_widen: bool) -> Result<()> {
        let DirtyPages { handle, inode, offset, bytes, base } = pages;
        self.confirmed().await?;
        self.engine(|engine| engine.check_writer(handle).and(engine.check_mappings(inode)))?;
        if bytes.len() >= LARGE_WRITE_BACK_BYTES && may_widen && !self.engine(|engine| engine.is_exclusive(inode)) {
            self.ask_lookup(inode, b"", true).await?;
        }
        let starts = || (0..bytes.len()).step_by(PAGE_BYTES);
        let (served, widens) = self.engine(|engine| {
            let served = Vec::from_iter(starts().map(|start| engine.served(inode, offset + start as u64)));
            let file = engine.committed(inode).filter(|_| may_widen && engine.is_exclusive(inode));
            (served, file.is_some_and(|file| !engine.is_written_elsewhere(&file, base)))
        });
        let mut current = Vec::new();
        if served.iter().any(Option::is_none) && !widens {
            current = self.contents(inode, offset..offset + bytes.len() as u64).await?.pieces.concat();
            // After the bytes, so that it shows every write that they have.
            let file = self.committed(inode).await?;
            if self.engine(|engine| engine.is_written_elsewhere(&file, base)) {
                return Err(Failure::internal("another client changed the file under pages that are not tracked"));
            }
        }
        let (mut runs, mut options) = (Vec::new(), WriteOptions { is_write_back: true, ..WriteOptions::default() });
        for ((start, page), served) in starts().zip(bytes.chunks(PAGE_BYTES)).zip(served) {
            let known = served.as_deref().or((!widens).then(|| current.get(start..).unwrap_or_default()));
            let mut changed = known.map_or(vec![Range { start: 0, end: page.len() }], |known| differences(known, page));
            if widens && (known.is_none() || changed.len() > 1) {
                changed = Vec::from_iter(changed.into_iter().reduce(|first, last| first.start..last.end));
                options.unchanged_since = Some(base);
            }
            runs.extend(changed.into_iter().map(|run| (offset + (start + run.start) as u64, &page[run])));
        }
        for runs in runs.chunks(MAX_PIECES) {
            self.write_runs(0, handle, runs, options).await?;
        }
        self.engine(|engine| engine.keep_served(inode, offset, bytes));
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_bytes_that_were_stored_into_a_page_count() {
        assert_eq!(differences(b"......", b"a.bc..\0d"), [0..1, 2..4, 7..8]);
        assert!(differences(b"same", b"same\0").is_empty());
    }
}
