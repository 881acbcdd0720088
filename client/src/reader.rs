//! Reads files, several segments ahead.

use std::collections::VecDeque;
use std::sync::Arc;

use bytes::Bytes;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::task::JoinHandle;
use weft_core::limits::MAX_SEGMENT_BYTES;
use weft_core::proto::operation::Kind;
use weft_core::proto::{FileKind, FileMap, Inode, ROOT_INODE};
use weft_core::{Code, Failure, Result};

use crate::Client;
use crate::mapped::check_only_grown;
use crate::mutations::Pinned;

const MAX_READS_AHEAD: usize = 32;
/// How often a path is opened again because its file was replaced at that very moment.
const MAX_REOPENS: u32 = 16;

/// A read that runs in the background until it is awaited or dropped.
struct Ahead {
    task: JoinHandle<Result<Vec<Bytes>>>,
    _budget: OwnedSemaphorePermit,
}

impl Drop for Ahead {
    fn drop(&mut self) {
        self.task.abort();
    }
}

/// Yields a range of a file in order, as it was when it was opened, or fails with `Stale` if those bytes are gone.
/// Holes come as zeros; lost data is an error.
pub struct FileReader {
    client: Client,
    inode: Inode,
    /// Reads have been started up to here.
    position: u64,
    end: u64,
    map: Arc<FileMap>,
    budget: Arc<Semaphore>,
    ahead: VecDeque<Ahead>,
    ready: VecDeque<Bytes>,
    failed: Option<Failure>,
    pinned: Option<Pinned>,
}

impl FileReader {
    /// The file as it was when it was opened.
    pub fn inode(&self) -> &Inode {
        &self.inode
    }

    /// Reads ahead by two segments of its own, so that a consumer who stalls holds up no other reader of the client.
    pub fn use_own_budget(&mut self) {
        self.budget = Arc::new(Semaphore::new(2 * MAX_SEGMENT_BYTES as usize));
    }

    /// The next bytes, or `None` at the end. After an error, every call fails.
    pub async fn next(&mut self) -> Result<Option<Bytes>> {
        while self.ready.is_empty() && self.fill().await? {}
        let counted = |bytes: &Bytes| self.client.shared.traffic.count(|traffic| &mut traffic.read_bytes, bytes.len());
        Ok(self.ready.pop_front().inspect(counted))
    }

    /// All the bytes that are left, in memory.
    pub async fn read_to_end(&mut self) -> Result<Vec<u8>> {
        let mut all = Vec::new();
        while let Some(bytes) = self.next().await? {
            all.extend_from_slice(&bytes);
        }
        Ok(all)
    }

    /// Moves the oldest read's bytes to `ready`. False at the end.
    async fn fill(&mut self) -> Result<bool> {
        if let Some(failure) = &self.failed {
            return Err(failure.clone());
        }
        while self.position < self.end && self.ahead.len() < MAX_READS_AHEAD && self.start_read().await? {}
        let Some(oldest) = self.ahead.front_mut() else { return Ok(false) };
        let read = (&mut oldest.task).await.map_err(Failure::from).flatten();
        self.ahead.pop_front();
        self.ready.extend(read.inspect_err(|failure| self.failed = Some(failure.clone()))?);
        Ok(true)
    }

    /// Starts on the next segment's worth. False if the memory budget is spent.
    async fn start_read(&mut self) -> Result<bool> {
        if self.position >= self.map.end {
            let map = self.client.read_map(self.inode.number, self.position, self.end).await?;
            check_only_grown(&self.inode, &map)?;
            self.adopt(map);
            return Ok(true);
        }
        let limit = self.end.min(self.map.end).min(self.position.saturating_add(MAX_SEGMENT_BYTES.into()));
        // An extent that would be cut is left for the next read.
        let cut = self.map.extents_in(self.position..u64::MAX).take_while(|extent| extent.offset < limit).last();
        let end = cut.filter(|it| it.offset > self.position && it.end() > limit).map_or(limit, |extent| extent.offset);
        let (budget, cost) = (self.budget.clone(), (end - self.position) as u32);
        // Waiting while holding budget could deadlock with other readers that do the same.
        let budget = match self.ahead.is_empty() {
            true => budget.acquire_many_owned(cost).await.ok(),
            false => budget.try_acquire_many_owned(cost).ok(),
        };
        let Some(budget) = budget else { return Ok(false) };
        let (client, map, range) = (self.client.clone(), self.map.clone(), self.position..end);
        let task = tokio::spawn(async move { client.read_mapped(&map, range).await });
        self.position = end;
        self.ahead.push_back(Ahead { task, _budget: budget });
        Ok(true)
    }

    fn adopt(&mut self, map: FileMap) {
        self.end = self.end.min(map.inode.as_ref().map_or(0, |inode| inode.size));
        self.map = Arc::new(map);
    }
}

impl Client {
    /// Opens the file at `path`, following symbolic links. The reader outlives the file's removal or replacement.
    pub async fn open(&self, path: &[u8]) -> Result<FileReader> {
        for _ in 0..MAX_REOPENS {
            match self.open_inode(&self.lookup(ROOT_INODE, path, true).await?).await {
                Err(failure) if failure.code() == Code::Stale => {}
                result => return result,
            }
        }
        Err(Code::Stale.into())
    }

    /// Like [`Client::open`] for an inode from a listing. Fails with `Stale` if it has been deleted since.
    pub async fn open_inode(&self, file: &Inode) -> Result<FileReader> {
        self.open_range(file, 0, u64::MAX).await
    }

    /// Like [`Client::open_inode`], for up to `length` bytes from `offset`.
    pub async fn open_range(&self, file: &Inode, offset: u64, length: u64) -> Result<FileReader> {
        match file.kind() {
            FileKind::Regular => {}
            FileKind::Directory => return Err(Code::IsDirectory.into()),
            _ => return Err(Failure::invalid("not a regular file")),
        }
        // A small range is read at once, which is cheaper than a commit to pin it.
        if length.min(file.size) <= MAX_SEGMENT_BYTES.into() {
            let mut reader = self.read_range(file.number, offset, length).await?;
            if reader.end.saturating_sub(offset) <= MAX_SEGMENT_BYTES.into() {
                while reader.fill().await? {}
                return Ok(reader);
            }
        }
        let pinned = self.mutate_and_pin(Kind::Pin(file.number)).await?;
        let mut reader = self.read_range(file.number, offset, length).await?;
        reader.pinned = Some(pinned);
        Ok(reader)
    }

    /// Reads up to `length` bytes from `offset`. The reader fails with `Stale` if the file is deleted meanwhile.
    pub async fn read_range(&self, inode: u64, offset: u64, length: u64) -> Result<FileReader> {
        let end = offset.saturating_add(length);
        let map = self.read_map(inode, offset, end).await?;
        let mut reader = FileReader {
            client: self.clone(),
            inode: map.inode.clone().unwrap_or_default(),
            position: offset,
            end,
            map: Arc::default(),
            budget: self.shared.read_window.permits.clone(),
            ahead: VecDeque::new(),
            ready: VecDeque::new(),
            failed: None,
            pinned: None,
        };
        reader.adopt(map);
        Ok(reader)
    }
}
