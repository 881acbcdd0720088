//! The one way from a file's map to its bytes, for the command line, the gateway and the mount.
//!
//! Holes come as zeros. Lost data is an error. Repair and compaction move data under a reader, so a read that fails is
//! tried again under a new map.

use std::ops::Range;
use std::sync::LazyLock;
use std::time::Duration;

use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use tokio::time::{Instant, sleep};
use weft_core::limits::CELL_BYTES;
use weft_core::proto::meta_client::MetaClient;
use weft_core::proto::{Extent, FileMap, GroupLayout, Inode, ReadMapRequest};
use weft_core::stripe::StripeReader;
use weft_core::{Code, Failure, Result};

use crate::Client;

const EXTENTS_AT_ONCE: usize = 16;
const RETRY_PAUSE: Duration = Duration::from_millis(200);
const REPORT_TIMEOUT: Duration = Duration::from_secs(2);

/// Written once, so that it is in memory. A mount that is being killed could not fault it in, and its reply would fail.
static ZEROS: LazyLock<Vec<u8>> = LazyLock::new(|| (0..64 << 10).map(|_| std::hint::black_box(0)).collect());

fn zeros(length: u64) -> impl Iterator<Item = Bytes> {
    let block = ZEROS.len() as u64;
    (0..length.div_ceil(block)).map(move |nth| Bytes::from_static(&ZEROS[..(length - nth * block).min(block) as usize]))
}

/// Bytes from two maps belong together only if nothing was overwritten in between.
pub(crate) fn check_only_grown(opened: &Inode, map: &FileMap) -> Result<()> {
    if map.inode.as_ref().is_none_or(|now| now.rewrites != opened.rewrites) {
        return Err(Failure::new(Code::Stale, "the file was overwritten or truncated while it was being read"));
    }
    Ok(())
}

/// The bytes of a range, with what `read` gives for each extent and zeros between them.
async fn assemble<F>(map: &FileMap, range: Range<u64>, read: impl Fn(Extent) -> F) -> Result<Vec<Bytes>>
where
    F: Future<Output = Result<Vec<Bytes>>>,
{
    let reads = Vec::from_iter(map.extents_in(range.clone()).map(|extent| {
        let (covered, read) = (extent.offset..extent.end(), read(extent));
        async move { Result::<_>::Ok((covered, read.await?)) }
    }));
    let (mut reads, mut pieces, mut position) =
        (stream::iter(reads).buffered(EXTENTS_AT_ONCE), Vec::new(), range.start);
    while let Some((covered, read)) = reads.try_next().await? {
        pieces.extend(zeros(covered.start - position).chain(read));
        position = covered.end;
    }
    pieces.extend(zeros(range.end - position));
    Ok(pieces)
}

impl Client {
    /// Where the bytes between two offsets are. The map may end early; ask again from its `end`.
    pub async fn read_map(&self, inode: u64, offset: u64, end: u64) -> Result<FileMap> {
        let request = ReadMapRequest {
            volume: self.volume(),
            inode,
            offset,
            length: end.saturating_sub(offset),
            ..Default::default()
        };
        self.ask_for_map(request).await
    }

    pub(crate) async fn ask_for_map(&self, request: ReadMapRequest) -> Result<FileMap> {
        let call = self.ask(request, |mut meta, request| async move { meta.read_map(request).await });
        self.shared.read_window.timing(call).await
    }

    /// The bytes of a range that the map covers. Fails with `Stale` if they have been replaced and are gone.
    pub(crate) async fn read_mapped(&self, map: &FileMap, range: Range<u64>) -> Result<Vec<Bytes>> {
        let read = |extent| async move {
            let (mut pieces, rest) = self.shared.data.find(&extent);
            if self.shared.data.is_enabled() {
                self.shared
                    .traffic
                    .count(if rest.is_none() { |it| &mut it.cache_hits } else { |it| &mut it.cache_misses }, 1);
            }
            // Boxed, or every read would copy the large state of the calls that a hit does not make.
            let Some(rest) = rest else { return Ok(pieces) };
            pieces.extend(match Box::pin(self.fetch(&rest, &map.groups)).await {
                Ok(fetched) => fetched,
                Err(_) => Box::pin(self.read_again(map.inode.as_ref().ok_or(Code::Internal)?, &rest)).await?,
            });
            Ok(pieces)
        };
        assemble(map, range, read).await
    }

    /// With a cache it reads whole cells, since that is what the servers send anyway.
    async fn fetch(&self, extent: &Extent, groups: &[GroupLayout]) -> Result<Vec<Bytes>> {
        let Some((segment, offset)) = extent.stored().filter(|_| self.shared.data.is_enabled()) else {
            return self.read_extent(extent, groups).await;
        };
        let wanted = offset as usize..(offset + extent.length) as usize;
        let start = offset / CELL_BYTES * CELL_BYTES;
        let end = (offset + extent.length).next_multiple_of(CELL_BYTES).min(segment.length);
        let (mut position, mut pieces) = (start as usize, Vec::new());
        for piece in self.read_extent(&Extent::in_segment(0, end - start, segment, start), groups).await? {
            let piece = self.shared.data.insert(segment, position as u64, piece);
            let range = position..position + piece.len();
            let clamp = |at: usize| at.clamp(range.start, range.end) - range.start;
            pieces.push(piece.slice(clamp(wanted.start)..clamp(wanted.end)));
            position = range.end;
        }
        // What is being read ahead counts against the cache already, up to its share.
        self.shared.data.evict_for(self.shared.read_window.in_flight().min(self.shared.cache_bytes / 4));
        Ok(pieces)
    }

    async fn read_again(&self, inode: &Inode, extent: &Extent) -> Result<Vec<Bytes>> {
        let deadline = Instant::now() + self.shared.timeout;
        let (mut pieces, mut position) = (Vec::new(), extent.offset);
        let mut lost_under: Option<FileMap> = None;
        while position < extent.end() {
            let map = self.read_map(inode.number, position, extent.end()).await?;
            check_only_grown(inode, &map)?;
            let groups = &map.groups;
            match assemble(&map, position..map.end, |extent| async move { self.fetch(&extent, groups).await }).await {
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

    async fn read_extent(&self, extent: &Extent, groups: &[GroupLayout]) -> Result<Vec<Bytes>> {
        let (pieces, damaged) = StripeReader::read_extent(&self.shared.servers, groups, extent).await;
        self.shared.read_window.note_transfer(extent.length as usize, Instant::now());
        // Awaited, so that a command that reads and exits still gets the shard repaired.
        for shard in damaged {
            let report = |channel| async move { MetaClient::new(channel).report_damage(shard).await };
            if let Err(failure) = Box::pin(self.shared.link.call(REPORT_TIMEOUT, report)).await {
                tracing::warn!(%failure, ?shard, "a damaged shard could not be reported");
            }
        }
        pieces
    }
}
