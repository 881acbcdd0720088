//! Reads files, several extents ahead.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::task::JoinHandle;
use tokio::time::{Instant, sleep};
use weft_core::limits::MAX_SEGMENT_BYTES;
use weft_core::proto::meta_client::MetaClient;
use weft_core::proto::operation::Kind;
use weft_core::proto::{Extent, FileKind, FileMap, GroupLayout, Inode, ROOT_INODE, ReadMapRequest};
use weft_core::stripe::StripeReader;
use weft_core::{Code, Failure, Result};

use crate::Client;
use crate::session::Held;

const MAX_READS_AHEAD: usize = 32;
const RETRY_PAUSE: Duration = Duration::from_millis(200);
const REPORT_PATIENCE: Duration = Duration::from_secs(2);
/// How often a path is opened again because its file was replaced at that very moment.
const MAX_REOPENS: u32 = 16;

static ZEROS: [u8; 64 << 10] = [0; 64 << 10];

pub(crate) fn zeros(length: u64) -> impl Iterator<Item = Bytes> {
    let block = ZEROS.len() as u64;
    (0..length.div_ceil(block)).map(move |nth| Bytes::from_static(&ZEROS[..(length - nth * block).min(block) as usize]))
}

/// Bytes from two maps belong together only if nothing was overwritten in between.
fn check_only_grown(opened: &Inode, map: &FileMap) -> Result<()> {
    if map.inode.as_ref().is_none_or(|now| now.rewrites != opened.rewrites) {
        return Err(Failure::new(Code::Stale, "the file was overwritten or truncated while it was being read"));
    }
    Ok(())
}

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
    extents: VecDeque<Extent>,
    mapped_to: u64,
    groups: Arc<[GroupLayout]>,
    budget: Arc<Semaphore>,
    ahead: VecDeque<Ahead>,
    ready: VecDeque<Bytes>,
    failed: Option<Failure>,
    held: Option<Held>,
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

    /// Starts on the next extent or hole. False if the memory budget is spent.
    async fn start_read(&mut self) -> Result<bool> {
        if self.position >= self.mapped_to {
            let map = self.client.read_map(self.inode.number, self.position, self.end).await?;
            check_only_grown(&self.inode, &map)?;
            self.adopt(map);
            return Ok(true);
        }
        let extent = self.extents.front().filter(|extent| extent.offset == self.position).cloned();
        let hole_end = self.extents.front().map_or(self.mapped_to, |extent| extent.offset);
        let hole = (hole_end - self.position).min(MAX_SEGMENT_BYTES.into());
        let (budget, cost) = (self.budget.clone(), extent.as_ref().map_or(0, |next| next.length));
        // Waiting while holding budget could deadlock with other readers that do the same.
        let budget = match self.ahead.is_empty() {
            true => budget.acquire_many_owned(cost).await.ok(),
            false => budget.try_acquire_many_owned(cost).ok(),
        };
        let Some(budget) = budget else { return Ok(false) };
        let task = match extent {
            Some(extent) => {
                self.extents.pop_front();
                self.position = extent.end();
                let (client, inode, groups) = (self.client.clone(), self.inode.clone(), self.groups.clone());
                tokio::spawn(async move { client.read_extent_patiently(&inode, extent, &groups).await })
            }
            None => {
                self.position += hole;
                tokio::spawn(async move { Ok(zeros(hole).collect()) })
            }
        };
        self.ahead.push_back(Ahead { task, _budget: budget });
        Ok(true)
    }

    fn adopt(&mut self, map: FileMap) {
        self.end = self.end.min(map.inode.map_or(0, |inode| inode.size));
        self.mapped_to = map.end.min(self.end);
        self.extents = map.extents.iter().filter_map(|extent| extent.clip(self.position, self.mapped_to)).collect();
        self.groups = map.groups.into();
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
        // A small range is read at once, which is cheaper than a commit to hold it.
        if length.min(file.size) <= MAX_SEGMENT_BYTES.into() {
            let mut reader = self.read_range(file.number, offset, length).await?;
            if reader.end.saturating_sub(offset) <= MAX_SEGMENT_BYTES.into() {
                while reader.fill().await? {}
                return Ok(reader);
            }
        }
        let held = self.mutate_and_hold(Kind::Hold(file.number)).await?;
        let mut reader = self.read_range(file.number, offset, length).await?;
        reader.held = Some(held);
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
            extents: VecDeque::new(),
            mapped_to: offset,
            groups: Arc::default(),
            budget: self.shared.read_budget.clone(),
            ahead: VecDeque::new(),
            ready: VecDeque::new(),
            failed: None,
            held: None,
        };
        reader.adopt(map);
        Ok(reader)
    }

    /// Where the bytes between two offsets are. The map may end early; ask again from its `end`.
    pub async fn read_map(&self, inode: u64, offset: u64, end: u64) -> Result<FileMap> {
        let request =
            ReadMapRequest { volume: self.volume(), inode, offset, length: end.saturating_sub(offset), session: 0 };
        self.ask(request, |mut meta, request| async move { meta.read_map(request).await }).await
    }

    async fn read_extent_patiently(&self, inode: &Inode, extent: Extent, groups: &[GroupLayout]) -> Result<Vec<Bytes>> {
        match self.read_extent(&extent, groups).await {
            Ok(pieces) => Ok(pieces),
            Err(_) => self.read_again(inode, &extent).await,
        }
    }

    /// Reads the range of an extent under a new mapping, since repair and compaction move data under a reader.
    pub(crate) async fn read_again(&self, inode: &Inode, extent: &Extent) -> Result<Vec<Bytes>> {
        let deadline = Instant::now() + self.shared.patience;
        let (mut pieces, mut position) = (Vec::new(), extent.offset);
        let mut lost_under: Option<FileMap> = None;
        while position < extent.end() {
            let map = self.read_map(inode.number, position, extent.end()).await?;
            check_only_grown(inode, &map)?;
            match self.read_mapped(position, &map).await {
                Ok(read) => {
                    pieces.extend(read);
                    position = map.end;
                }
                // Only a loss under a mapping that was the same before and after it is a real one.
                Err(failure) if failure.code() == Code::DataLost && Instant::now() < deadline => {
                    let is_same = |before: FileMap| {
                        before.extents == map.extents
                            && before.groups.iter().zip(&map.groups).all(|(a, b)| a.leads_where(b))
                    };
                    if lost_under.is_some_and(is_same) {
                        return Err(failure);
                    }
                    lost_under = Some(map);
                }
                Err(failure) if failure.is_transient() && Instant::now() < deadline => sleep(RETRY_PAUSE).await,
                Err(failure) => return Err(failure),
            }
        }
        Ok(pieces)
    }

    async fn read_mapped(&self, mut position: u64, map: &FileMap) -> Result<Vec<Bytes>> {
        let mut pieces = Vec::new();
        for extent in &map.extents {
            pieces.extend(zeros(extent.offset - position));
            pieces.extend(self.read_extent(extent, &map.groups).await?);
            position = extent.end();
        }
        pieces.extend(zeros(map.end - position));
        Ok(pieces)
    }

    pub(crate) async fn read_extent(&self, extent: &Extent, groups: &[GroupLayout]) -> Result<Vec<Bytes>> {
        let (pieces, damaged) = StripeReader::read_extent(&self.shared.servers, groups, extent).await;
        // Awaited, so that a command that reads and exits still gets the shard repaired.
        for shard in damaged {
            let report = |channel| async move { MetaClient::new(channel).report_damage(shard).await };
            if let Err(failure) = Box::pin(self.shared.link.call(REPORT_PATIENCE, report)).await {
                tracing::warn!(%failure, ?shard, "a damaged shard could not be reported");
            }
        }
        pieces
    }
}
