//! Reads through the cache.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::future::join_all;
use futures::{StreamExt, TryStreamExt, stream};
use prost::Message;
use tokio::time::Instant;
use weft_core::limits::CELL_BYTES;
use weft_core::proto::extent::Source;
use weft_core::proto::{Extent, FileMap, Inode, ReadMapRequest};
use weft_core::{Code, Result};

use super::Volume;
use super::file::FileHandle;
use crate::reader::zeros;

/// Slots move and servers change address without a recall, so an older map is not used to reach them.
const LAYOUT_LIFETIME: Duration = Duration::from_secs(5);
/// Maps start at multiples of this, so that nearby reads share one.
const MAP_ALIGNMENT: u64 = 1 << 20;
const EXTENTS_AT_ONCE: usize = 16;
/// How often a read starts over because the file changed between two of its maps.
const MAX_RESTARTS: u32 = 8;
/// A whole shard of this size fills the buffer that it came in, as servers send it in a frame of its own.
const UNCOPIED_BYTES: usize = 256 << 10;

pub struct MapPage {
    map: FileMap,
    size: u64,
    version: u64,
    fetched: Instant,
}

impl MapPage {
    fn extents(&self, range: &Range<u64>) -> Vec<Extent> {
        let from = self.map.extents.partition_point(|extent| extent.end() <= range.start);
        self.map.extents[from..].iter().map_while(|extent| extent.clip(range.start, range.end)).collect()
    }
}

impl FileHandle {
    /// Up to `length` bytes, in pieces, all from one version of the file. Fewer only at its end.
    pub async fn read(&self, offset: u64, length: u32) -> Result<Vec<Bytes>> {
        self.check_locks().await?;
        // A failure is for the writer to hear of.
        let _ = self.file.flush().await;
        let range = offset..offset.saturating_add(length.into());
        join_all(self.read_ahead(&range)).await;
        let pieces = self.file.volume.read(self.inode(), range).await?;
        let bytes = pieces.iter().map(Bytes::len).sum();
        self.file.volume.client().shared.traffic.count(|traffic| &mut traffic.read_bytes, bytes);
        Ok(pieces)
    }

    /// The first offset from `position` on that is in data, or in a hole. `None` if there is none before the end.
    pub async fn seek(&self, mut position: u64, to_data: bool) -> Result<Option<u64>> {
        let _ = self.file.flush().await;
        let start = position;
        loop {
            let page = self.file.volume.map_at(self.inode(), position, false).await?;
            if position >= page.size {
                return Ok((!to_data && start < page.size).then_some(page.size));
            }
            for extent in page.extents(&(position..page.map.end)) {
                if to_data || extent.offset > position {
                    return Ok(Some(if to_data { extent.offset } else { position }));
                }
                position = extent.end();
            }
            if !to_data && position < page.map.end {
                return Ok(Some(position));
            }
            position = page.map.end;
        }
    }
}

impl Volume {
    pub(super) async fn read(&self, inode: u64, range: Range<u64>) -> Result<Vec<Bytes>> {
        for _ in 0..MAX_RESTARTS {
            match self.read_once(inode, range.clone(), true).await {
                Err(failure) if matches!(failure.code(), Code::Conflict | Code::Stale) => {}
                result => return result,
            }
        }
        self.read_once(inode, range, false).await
    }

    async fn read_once(&self, inode: u64, range: Range<u64>, one_version: bool) -> Result<Vec<Bytes>> {
        let (mut pieces, mut position, mut version) = (Vec::new(), range.start, None);
        while position < range.end {
            let mut page = self.map_at(inode, position, false).await?;
            let is_missing = |extent: &Extent| self.cached(extent).1.is_some();
            if page.fetched.elapsed() > LAYOUT_LIFETIME && page.extents(&(position..range.end)).iter().any(is_missing) {
                page = self.map_at(inode, position, true).await?;
            }
            if one_version && *version.get_or_insert(page.version) != page.version {
                return Err(Code::Conflict.into());
            }
            let end = range.end.min(page.map.end);
            if position >= end {
                break;
            }
            let reads =
                stream::iter(page.extents(&(position..end))).map(|extent| self.read_extent(inode, extent, &page));
            let mut reads = reads.buffered(EXTENTS_AT_ONCE).boxed();
            while let Some((covered, read)) = reads.try_next().await? {
                pieces.extend(zeros(covered.start - position).chain(read));
                position = covered.end;
            }
            pieces.extend(zeros(end - position));
            position = if end >= page.size { range.end } else { end };
        }
        Ok(pieces)
    }

    /// A map of the file as it is now that covers `position`, or ends before it because the file does.
    async fn map_at(&self, inode: u64, position: u64, fresh: bool) -> Result<Arc<MapPage>> {
        let known = self.inner.metadata.lock().inode(inode).filter(|_| !fresh);
        if let Some(file) = known {
            if position >= file.size {
                let page = MapPage {
                    map: FileMap::default(),
                    size: file.size,
                    version: file.version,
                    fetched: Instant::now(),
                };
                return Ok(Arc::new(page));
            }
            if let Some((_, page)) = self.inner.maps.lock().get(file.version, position) {
                return Ok(page);
            }
        }
        // Boxed, or every read would copy the large state of a call that few make.
        let fetch = |offset| Box::pin(self.fetch_map(inode, offset));
        let page = fetch(position / MAP_ALIGNMENT * MAP_ALIGNMENT).await?;
        if position < page.map.end || position >= page.size { Ok(page) } else { fetch(position).await }
    }

    async fn fetch_map(&self, inode: u64, offset: u64) -> Result<Arc<MapPage>> {
        self.drain().await?;
        let asked = self.inner.metadata.lock().now();
        let request = ReadMapRequest {
            volume: self.client().volume(),
            inode,
            offset,
            length: u64::MAX,
            session: self.session_id(),
        };
        let map = self.client().ask(request, |mut meta, request| async move { meta.read_map(request).await }).await?;
        let file = map.inode.clone().unwrap_or_default();
        let bytes = map.encoded_len() + map.extents.len() * size_of::<Extent>() + (8 << 10);
        let page = Arc::new(MapPage { size: file.size, version: file.version, fetched: Instant::now(), map });
        if self.inner.metadata.lock().keep(asked, &file, page.map.lease).is_some() && offset < page.map.end {
            self.inner.maps.lock().insert(file.version, offset..page.map.end, page.clone(), bytes);
        }
        Ok(page)
    }

    /// Keeps the map of a file that is known to be exactly this inline extent.
    pub(super) fn keep_tiny_file(&self, file: &Inode, extent: &Extent) {
        let map =
            FileMap { inode: Some(file.clone()), extents: vec![extent.clone()], end: file.size, ..FileMap::default() };
        let bytes = size_of::<MapPage>() + size_of::<Extent>() + extent.length as usize;
        let page = MapPage { map, size: file.size, version: file.version, fetched: Instant::now() };
        self.inner.maps.lock().insert(file.version, 0..file.size, Arc::new(page), bytes);
    }

    /// The leading bytes of an extent that are at hand, and the rest of it.
    fn cached(&self, extent: &Extent) -> (Vec<Bytes>, Option<Extent>) {
        if let Some(Source::Inline(bytes)) = &extent.source {
            return (vec![bytes.clone()], None);
        }
        let Some((segment, offset)) = extent.stored() else { return (Vec::new(), Some(extent.clone())) };
        let (start, mut data, mut pieces) = (u64::from(offset), self.inner.data.lock(), Vec::new());
        let (mut position, end) = (start, start + u64::from(extent.length));
        while position < end
            && let Some((range, bytes)) = data.get((segment.group, segment.index), position)
        {
            let stop = end.min(range.end);
            pieces.push(bytes.slice((position - range.start) as usize..(stop - range.start) as usize));
            position = stop;
        }
        (pieces, extent.clip(extent.offset + (position - start), u64::MAX))
    }

    async fn read_extent(&self, inode: u64, extent: Extent, page: &MapPage) -> Result<(Range<u64>, Vec<Bytes>)> {
        let (mut pieces, rest) = self.cached(&extent);
        let traffic = &self.client().shared.traffic;
        traffic.count(if rest.is_none() { |it| &mut it.cache_hits } else { |it| &mut it.cache_misses }, 1);
        if let Some(rest) = rest {
            pieces.extend(match self.fetch(&rest, page).await {
                Ok(fetched) => fetched,
                Err(_) => {
                    self.map_at(inode, rest.offset, true).await?;
                    Box::pin(self.client().read_again(page.map.inode.as_ref().ok_or(Code::Internal)?, &rest)).await?
                }
            });
        }
        Ok((extent.offset..extent.end(), pieces))
    }

    /// Reads whole cells into the cache, since that is what the servers send anyway.
    async fn fetch(&self, extent: &Extent, page: &MapPage) -> Result<Vec<Bytes>> {
        let (segment, offset) = extent.stored().ok_or(Code::Internal)?;
        let wanted = offset as usize..(offset + extent.length) as usize;
        let start = offset / CELL_BYTES * CELL_BYTES;
        let end = (offset + extent.length).next_multiple_of(CELL_BYTES).min(segment.length);
        let cells = Extent::in_segment(0, end - start, segment, start);
        let (mut position, mut pieces) = (start as usize, Vec::new());
        for piece in self.client().read_extent(&cells, &page.map.groups).await? {
            // A copy weighs what it says, and any other slice could pin a far larger buffer.
            let fills_its_buffer = piece.len() >= UNCOPIED_BYTES.max(segment.shard_length as usize);
            let piece = if fills_its_buffer { piece } else { Bytes::copy_from_slice(&piece) };
            let range = position..position + piece.len();
            let clamp = |at: usize| at.clamp(range.start, range.end) - range.start;
            pieces.push(piece.slice(clamp(wanted.start)..clamp(wanted.end)));
            let place = range.start as u64..range.end as u64;
            self.inner.data.lock().insert((segment.group, segment.index), place, piece, range.len());
            position = range.end;
        }
        Ok(pieces)
    }
}
