//! Has a data server check and fill a slot. Rebuild, read repair, scrub and fsck all come down to this.

use std::collections::BTreeSet;
use std::time::Duration;

use weft_core::ids::GroupId;
use weft_core::proto::command::RecordShards;
use weft_core::proto::{GroupLayout, GroupRecord, RebuildRequest, Segment, ShardState, SlotAddress};
use weft_core::{Failure, Result};

use super::Context;
use super::pacer::Pace;
use crate::meta::state::query;

const BATCH_SEGMENTS: usize = 256;
const BATCH_LIMIT: Duration = Duration::from_secs(300);

/// A group as it was at one moment.
#[derive(Clone)]
pub struct GroupView {
    pub record: GroupRecord,
    pub layout: GroupLayout,
    pub segments: Vec<Segment>,
}

pub struct Rebuild<'a> {
    pub group: &'a GroupLayout,
    pub position: usize,
    /// The group's own slot at `position`, or the one that is to replace it.
    pub slot: &'a SlotAddress,
    pub segments: &'a [Segment],
    pub pace: &'a Pace,
    pub dry_run: bool,
}

impl Context {
    /// `None` if the group has been freed.
    pub async fn view_group(&self, group: GroupId) -> Result<Option<GroupView>> {
        let cluster = self.cluster.clone();
        let read = self.node.read(move |view| {
            let Some(record) = query::group(view, group)? else { return Ok(None) };
            let layout = query::layout(view, &record, |server| cluster.liveness.is_up(server))?;
            Ok(Some(GroupView { segments: query::segments(view, &record)?, layout, record }))
        });
        read.await
    }

    /// The group, if it still has this slot.
    pub async fn group_with(&self, group: GroupId, slot: u64) -> Result<Option<GroupRecord>> {
        let record = self.node.read(move |view| query::group(view, group)).await?;
        Ok(record.filter(|record| record.slots.iter().any(|it| it.id == slot)))
    }

    /// Sorts the segments by what became of their shards. `bad` are those whose helpers did not answer.
    pub async fn rebuild(&self, rebuild: Rebuild<'_>) -> Result<RecordShards> {
        let Rebuild { group, position, slot, mut segments, pace, dry_run } = rebuild;
        let mut outcome = RecordShards { group: group.id, slot: slot.slot, ..RecordShards::default() };
        while !segments.is_empty() {
            let (mut count, mut bytes) = (0, 0);
            while count < segments.len().min(BATCH_SEGMENTS) && (count == 0 || bytes < pace.batch_bytes()) {
                bytes += u64::from(segments[count].shard_length);
                count += 1;
            }
            let batch;
            (batch, segments) = segments.split_at(count);
            self.pacers.admit(pace, bytes).await;
            let request = RebuildRequest {
                server: slot.server,
                slot: slot.slot,
                group: Some(group.clone()),
                position: position as u32,
                segments: batch.to_vec(),
                dry_run,
            };
            let call =
                self.node.data_servers.call(slot, BATCH_LIMIT, |mut data| async move { data.restore(request).await });
            let reply = call.await?;
            if reply.states.len() != batch.len() {
                return Err(Failure::internal(format!("{} did not answer for every shard", slot.name)));
            }
            for (segment, state) in batch.iter().zip(&reply.states) {
                match ShardState::try_from(*state).unwrap_or(ShardState::Unreachable) {
                    ShardState::Intact => outcome.intact.push(segment.index),
                    ShardState::Mended => outcome.mended.push(segment.index),
                    ShardState::Unreachable => outcome.bad.push(segment.index),
                    ShardState::BeyondRepair => outcome.beyond_repair.push(segment.index),
                }
            }
        }
        if outcome.bad.len() + outcome.beyond_repair.len() + outcome.mended.len() > 0 {
            self.discount_changes(group, &mut outcome).await?;
        }
        Ok(outcome)
    }

    /// A segment that died meanwhile looks damaged, and so does one whose other slots have moved.
    async fn discount_changes(&self, group: &GroupLayout, outcome: &mut RecordShards) -> Result<()> {
        let now = self.view_group(GroupId(group.id)).await?;
        let live: BTreeSet<_> = now.iter().flat_map(|now| &now.segments).map(|segment| segment.index).collect();
        let slots = |layout: &GroupLayout| {
            layout.slots.iter().map(|slot| (slot.slot, slot.address.is_empty())).collect::<Vec<_>>()
        };
        if now.is_some_and(|now| slots(&now.layout) != slots(group)) {
            outcome.bad.append(&mut outcome.beyond_repair);
        }
        for indexes in [&mut outcome.mended, &mut outcome.bad, &mut outcome.beyond_repair] {
            indexes.retain(|index| live.contains(index));
        }
        Ok(())
    }
}
