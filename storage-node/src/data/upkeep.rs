//! Rebuilding and repacking, which the metadata leader directs and data servers carry out among themselves.

use bytes::{Bytes, BytesMut};
use futures::{StreamExt, TryStreamExt, stream};
use weft_core::limits::MAX_SEGMENT_BYTES;
use weft_core::proto::{
    Extent, GroupLayout, Headroom, RebuildReply, RebuildRequest, RepackRequest, Segment, ShardState,
};
use weft_core::stripe::{Stripe, StripeReader, write_stripe};
use weft_core::{Code, Failure, Result, metrics};

use super::service::Service;
use super::slot::Origin;

const SEGMENTS_IN_FLIGHT: usize = 4;
const EXTENTS_IN_FLIGHT: usize = 8;

impl Service {
    pub async fn rebuild_slot(&self, request: &RebuildRequest) -> Result<RebuildReply> {
        let group = request.group.as_ref().filter(|group| (request.position as usize) < group.slots.len());
        let group = group.ok_or_else(|| Failure::invalid("the group has no such position"))?;
        let shards = stream::iter(request.segments.clone()).map(|segment| self.rebuild_shard(request, group, segment));
        let outcomes: Vec<_> = shards.buffered(SEGMENTS_IN_FLIGHT).collect().await;
        let in_place = group.slots[request.position as usize].slot == request.slot;
        let lacks_space =
            |outcome: &Result<_>| in_place && outcome.as_ref().is_err_and(|failure| failure.code() == Code::NoSpace);
        let mut states = Vec::new();
        for (mut outcome, segment) in outcomes.into_iter().zip(&request.segments) {
            // Alone, a shard needs space only until the record that it supersedes is freed.
            if lacks_space(&outcome) {
                outcome = self.rebuild_shard(request, group, *segment).await;
            }
            // The damage must go on record even if there is no space to mend it.
            states.push(if lacks_space(&outcome) { ShardState::Unreachable } else { outcome? }.into());
        }
        Ok(RebuildReply { states })
    }

    async fn rebuild_shard(
        &self,
        request: &RebuildRequest,
        group: &GroupLayout,
        segment: Segment,
    ) -> Result<ShardState> {
        let stripe = Stripe::new(Some(segment), group.geometry)?;
        let (slot, shard) = (request.slot, stripe.shard_at(request.position));
        if self.on_disk(move |store| store.holds(slot, stripe, shard)).await? {
            return Ok(ShardState::Intact);
        }
        let in_place = group.slots[request.position as usize].slot == slot;
        metrics::CHECKSUM_FAILURES.add([], in_place.into());
        let cells = match StripeReader::new(&self.peers, group, segment)?.rebuild(request.position).await {
            Ok(cells) => cells,
            Err(failure) if failure.code() == Code::DataLost => return Ok(ShardState::BeyondRepair),
            Err(failure) if failure.is_transient() => return Ok(ShardState::Unreachable),
            Err(failure) => return Err(failure),
        };
        if !request.dry_run {
            self.on_disk(move |store| store.write(slot, stripe, shard, &cells, Origin::Repair, Headroom::Upkeep))
                .await?;
            metrics::MENDED_SHARDS.add([], in_place.into());
            metrics::SHARD_BYTES.add(["write", "upkeep"], segment.shard_length.into());
        }
        Ok(ShardState::Mended)
    }

    pub async fn repack_extents(&self, request: &RepackRequest) -> Result<Segment> {
        let length: u64 = request.sources.iter().map(|extent| u64::from(extent.length)).sum();
        let target = request.target.as_ref().filter(|_| length <= MAX_SEGMENT_BYTES.into());
        let target = target.ok_or_else(|| Failure::invalid("the extents do not make a segment"))?;
        let reads = stream::iter(0..request.sources.len()).map(|nth| self.read_source(request, &request.sources[nth]));
        let mut reads = reads.buffered(EXTENTS_IN_FLIGHT);
        let mut joined = BytesMut::with_capacity(length as usize);
        while let Some(pieces) = reads.try_next().await? {
            pieces.iter().for_each(|piece| joined.extend_from_slice(piece));
        }
        write_stripe(&self.peers, target, request.index, &joined.freeze(), Headroom::Upkeep)
            .await
            .map_err(|failed| failed.failure)
    }

    async fn read_source(&self, request: &RepackRequest, extent: &Extent) -> Result<Vec<Bytes>> {
        StripeReader::read_extent(&self.peers, &request.source_groups, extent).await.0
    }
}
