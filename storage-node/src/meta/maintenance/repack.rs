//! Copies extents into new segments, on a data server, and commits by compare-and-swap.

use std::time::Duration;

use rand::seq::IndexedRandom;
use weft_core::limits::MAX_SEGMENT_BYTES;
use weft_core::proto::command::{Kind, Relocate};
use weft_core::proto::{Extent, GroupRecord, PoolConfig, RepackRequest, ReserveRequest, SegmentRecord};
use weft_core::{Code, Failure, Result};

use super::Context;
use super::pacer::Pace;
use super::placement::{self, Purpose};
use crate::meta::state::{View, keys, query, relocation};

const EXTENTS_PER_ROUND: usize = 16_384;
const EXTENTS_PER_SEGMENT: usize = 1024;
/// Inline bytes travel in the request, and before version 2 in the commit too.
const INLINE_BYTES_PER_SEGMENT: u32 = 1 << 20;
const REPACK_LIMIT: Duration = Duration::from_secs(120);

/// An extent, and the inode that has it.
pub type Owned = (u64, Extent);

/// Where extents are copied to.
pub struct Destination<'a> {
    pub volume: u64,
    pub pool: &'a PoolConfig,
    pub min_parity: u32,
}

impl Context {
    /// Moves the live ranges of the chosen segments to open groups. The old segments die with their last range.
    pub async fn rewrite_group(
        &self,
        group: &GroupRecord,
        pool: &PoolConfig,
        min_parity: u32,
        chosen: fn(&SegmentRecord) -> bool,
    ) -> Result<()> {
        let (volume, id) = (group.volume, group.id);
        let extents = self.node.read_local(move |view| {
            let mut extents = Vec::new();
            for record in view.values(&keys::segments(volume).with(id))?.into_iter().filter(chosen) {
                let index = record.segment.unwrap_or_default().index;
                extents.extend(query::referrers(view, volume, id, index, &[], EXTENTS_PER_ROUND - extents.len())?);
            }
            Ok(extents)
        });
        self.repack(&Destination { volume, pool, min_parity }, extents.await?).await
    }

    /// Neighbours in a file become neighbours in a segment, and so one extent.
    pub async fn repack(&self, destination: &Destination<'_>, mut extents: Vec<Owned>) -> Result<()> {
        extents.sort_by_key(|(inode, extent)| (*inode, extent.offset));
        let mut batches = Vec::new();
        let mut rest = &extents[..];
        while !rest.is_empty() {
            let (mut bytes, mut inline) = (0, 0);
            let fitting = rest.iter().take(EXTENTS_PER_SEGMENT).take_while(|(_, extent)| {
                bytes += extent.length;
                inline += if extent.stored().is_none() { extent.length } else { 0 };
                bytes <= MAX_SEGMENT_BYTES && inline <= INLINE_BYTES_PER_SEGMENT
            });
            let batch;
            (batch, rest) = rest.split_at(fitting.count().max(1));
            batches.push(batch);
        }
        batches.reverse();
        let mut result = Ok(());
        while let Some(batch) = batches.pop() {
            match self.repack_batch(destination, batch).await {
                // An unreadable extent stays where it is, and must not hold back its neighbours.
                Err(failure) if failure.code() == Code::DataLost => match batch.len() {
                    1 => result = Err(failure),
                    count => batches.extend([&batch[count / 2..], &batch[..count / 2]]),
                },
                repacked => repacked?,
            }
        }
        result
    }

    async fn repack_batch(&self, destination: &Destination<'_>, batch: &[Owned]) -> Result<()> {
        let (&Destination { volume, pool, min_parity }, leadership) = (destination, self.leadership.clone());
        self.leadership
            .pacers
            .admit(&Pace::rebuild(pool), batch.iter().map(|(_, extent)| u64::from(extent.length)).sum())
            .await;
        let mut batch = batch.to_vec();
        let read = self.node.read_local(move |view| {
            let mut current = Vec::new();
            for (inode, extent) in batch.drain(..) {
                current.extend(query::is_current(view, volume, inode, &extent)?.then_some((inode, extent)));
            }
            let sources: Vec<_> = current.iter().map(|(_, extent)| extent.clone()).collect();
            let groups = query::layouts_of(view, &sources, |server| leadership.presence.is_up(server))?;
            Ok((query::volume_by_id(view, volume)?.name, current, sources, groups))
        });
        let (volume_name, batch, sources, source_groups) = read.await?;
        if batch.is_empty() {
            return Ok(());
        }

        let request = ReserveRequest { volume: volume_name, pool: pool.name.clone(), count: 1, ..Default::default() };
        let reserved =
            placement::reserve(&self.node, &self.leadership, request, Purpose::Upkeep { min_parity }).await?;
        let target = reserved.group.unwrap_or_default();
        let worker =
            target.slots.choose(&mut rand::rng()).cloned().ok_or_else(|| Failure::internal("an empty group"))?;
        let request = RepackRequest {
            server: worker.server,
            sources,
            source_groups,
            target: Some(target),
            index: reserved.first,
        };
        let call =
            self.node.data_servers.call(&worker, REPACK_LIMIT, |mut data| async move { data.repack(request).await });
        let segment = call.await?;

        let (version, mut end) = (self.node.probe(|view| view.require(&keys::cluster())).await?.version, 0);
        let relocate = |(inode, extent): Owned| {
            let start = end;
            end += extent.length;
            relocation(version, inode, extent, start)
        };
        let relocations = batch.into_iter().map(relocate).collect();
        self.node.propose(Kind::Relocate(Relocate { volume, segment: Some(segment), relocations })).await.map(drop)
    }
}
