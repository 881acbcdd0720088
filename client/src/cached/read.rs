//! Reads: the committed bytes through cached maps, with the queue's writes laid over them.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::future::join_all;
use prost::Message;
use tokio::time::Instant;
use weft_core::proto::{Extent, FileMap, Leased, ReadMapRequest};
use weft_core::{Code, Result};

use super::Volume;
use super::engine::{MapPage, Patches, Scope};

/// Slots move and servers change address without a recall, so an older map is not used to reach them.
const LAYOUT_LIFETIME: Duration = Duration::from_secs(5);
/// Maps start at multiples of this, so that nearby reads share one.
const MAP_ALIGNMENT: u64 = 1 << 20;
/// How often a read starts over because the file changed between two of its maps.
const MAX_RESTARTS: u32 = 8;

/// Bytes in pieces, and the committed version of the file that they are based on.
pub(super) struct Contents {
    pub pieces: Vec<Bytes>,
    pub version: u64,
}

/// The memory that a map keeps.
pub(super) fn weight(map: &FileMap) -> usize {
    map.encoded_len() + map.extents.len() * size_of::<Extent>() + (8 << 10)
}

fn patch(pieces: Vec<Bytes>, range: &Range<u64>, Patches { runs, size, .. }: Patches) -> Vec<Bytes> {
    let length = (size.clamp(range.start, range.end) - range.start) as usize;
    if runs.is_empty() && length <= pieces.iter().map(Bytes::len).sum() {
        return pieces;
    }
    let mut bytes = pieces.concat();
    bytes.resize(bytes.len().max(length), 0);
    for (offset, run) in runs {
        bytes[(offset - range.start) as usize..][..run.len()].copy_from_slice(&run);
    }
    vec![bytes.into()]
}

impl Volume {
    /// Up to `length` bytes, in pieces, all from one version of the file. Fewer only at its end.
    pub async fn read(&self, handle: u64, offset: u64, length: u32) -> Result<Vec<Bytes>> {
        let inode = self.engine(|engine| engine.handle(handle))?.inode;
        self.check_reader(handle).await?;
        Ok(self.read_for(handle, inode, offset, length).await?.pieces)
    }

    /// Fails if what is read through the handle was under a lock that has been lost.
    pub async fn check_reader(&self, handle: u64) -> Result<()> {
        if self.engine(|engine| engine.relies_on_locks(handle))? {
            self.confirmed().await?;
            self.engine(|engine| engine.relies_on_locks(handle))?;
        }
        Ok(())
    }

    pub(super) async fn read_for(&self, handle: u64, inode: u64, offset: u64, length: u32) -> Result<Contents> {
        let range = offset..offset.saturating_add(length.into());
        join_all(self.read_ahead(handle, inode, &range)).await;
        let contents = self.contents(inode, range).await?;
        let bytes = contents.pieces.iter().map(Bytes::len).sum();
        self.inner.servers.traffic().count(|traffic| &mut traffic.read_bytes, bytes);
        Ok(contents)
    }

    /// It waits for a commit only to learn where appends have landed, when other clients may be appending too.
    pub(super) async fn contents(&self, inode: u64, range: Range<u64>) -> Result<Contents> {
        // The patches come first. One that is committed meanwhile is then in both, and not in neither.
        let mut patches = self.engine(|engine| engine.patches(inode, &range));
        if patches.is_incomplete {
            self.flush(Scope::Inode(inode)).await?;
            patches = Patches::default();
        }
        let Contents { pieces, version } = self.committed_contents(inode, range.clone()).await?;
        Ok(Contents { pieces: patch(pieces, &range, patches), version })
    }

    /// The first offset from `position` on that is in data, or in a hole. `None` if there is none before the end.
    pub async fn seek(&self, inode: u64, mut position: u64, to_data: bool) -> Result<Option<u64>> {
        self.flush(Scope::Inode(inode)).await?;
        let start = position;
        loop {
            let page = self.map_at(inode, position, false).await?;
            if position >= page.size {
                return Ok((!to_data && start < page.size).then_some(page.size));
            }
            for extent in page.map.extents_in(position..page.map.end) {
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

    pub(super) async fn committed_contents(&self, inode: u64, range: Range<u64>) -> Result<Contents> {
        for _ in 0..MAX_RESTARTS {
            match self.read_once(inode, range.clone(), true).await {
                Err(failure) if matches!(failure.code(), Code::Conflict | Code::Stale) => {}
                result => return result,
            }
        }
        self.read_once(inode, range, false).await
    }

    async fn read_once(&self, inode: u64, range: Range<u64>, one_version: bool) -> Result<Contents> {
        let (servers, mut pieces, mut position, mut version) = (&self.inner.servers, Vec::new(), range.start, None);
        while position < range.end {
            let mut page = self.map_at(inode, position, false).await?;
            if page.fetched.elapsed() > LAYOUT_LIFETIME && !servers.has_cached(&page.map, position..range.end) {
                page = self.map_at(inode, position, true).await?;
            }
            if *version.get_or_insert(page.version) != page.version && one_version {
                return Err(Code::Conflict.into());
            }
            let end = range.end.min(page.map.end);
            if position >= end {
                break;
            }
            match servers.read(&page.map, position..end).await {
                Ok(read) => pieces.extend(read),
                // The next try must not get the same map.
                Err(failure) if failure.code() == Code::Stale => {
                    return self.map_at(inode, position, true).await.and(Err(failure));
                }
                Err(failure) => return Err(failure),
            }
            position = if end >= page.size { range.end } else { end };
        }
        Ok(Contents { pieces, version: version.unwrap_or(0) })
    }

    /// A map of the file as it is now that covers `position`, or ends before it because the file does.
    async fn map_at(&self, inode: u64, position: u64, fresh: bool) -> Result<Arc<MapPage>> {
        let known = self.engine(|engine| match engine.committed(inode).filter(|_| !fresh)? {
            file if position >= file.size => {
                Some(MapPage::new(FileMap { inode: Some(file), ..FileMap::default() }, Instant::now()))
            }
            file => engine.cache.map(file.version, position),
        });
        if let Some(page) = known {
            return Ok(page);
        }
        // Boxed, or every read would copy the large state of a call that few make.
        let fetch = |offset| Box::pin(self.fetch_map(inode, offset, fresh));
        let page = fetch(position / MAP_ALIGNMENT * MAP_ALIGNMENT).await?;
        if position < page.map.end || position >= page.size { Ok(page) } else { fetch(position).await }
    }

    async fn fetch_map(&self, inode: u64, offset: u64, fresh: bool) -> Result<Arc<MapPage>> {
        let (asked, session, leased_in) = self.begin_read(inode, !fresh);
        let (volume, neighbours) = (String::new(), self.engine(|engine| engine.cache.neighbours_to_fetch(inode)));
        let request = ReadMapRequest { volume, inode, offset, length: u64::MAX, session, neighbours, leased_in };
        let mut map = self.inner.servers.read_map(request).await?;
        if !map.neighbours.is_empty() {
            self.keep_neighbours(&mut map).await;
        }
        let bytes = weight(&map);
        let leased = Leased { inode: map.inode.clone(), lease: map.lease, delegated: false };
        let page = MapPage::new(map, Instant::now());
        self.engine(|engine| {
            engine.cache.keep(asked, &leased).inspect(|_| engine.cache.keep_map(offset, &page, bytes))
        });
        Ok(page)
    }
}
