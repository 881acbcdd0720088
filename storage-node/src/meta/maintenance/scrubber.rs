//! Reads every shard against its checksums, on a schedule or on demand. The cursor is in Raft.

use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;
use weft_core::ids::GroupId;
use weft_core::proto::command::{AdvanceScrub, Kind, RecordShards};
use weft_core::proto::{PoolConfig, PoolRecord, Scrub, action};
use weft_core::{Code, Result, ms_from_now};

use super::pacer::Pace;
use super::rebuild_slot::Rebuild;
use super::{Context, Duty, Next, note_failure};
use crate::meta::state::query;

const GROUPS_SEARCHED_AT_ONCE: usize = 256;

pub struct Scrubber;

impl Duty for Scrubber {
    const NAME: &str = "scrub";
    const PERIOD: Duration = Duration::from_millis(500);

    async fn round(&mut self, context: &Arc<Context>) -> Result<Next> {
        let pools = context.node.probe(|view| query::pools(view)).await?;
        let steps = join_all(pools.into_iter().map(|pool| step(context, pool))).await;
        Ok(Next::now_if(steps.into_iter().filter_map(|step| note_failure(Self::NAME, step)).fold(false, |a, b| a | b)))
    }
}

/// Scrubs one group of the pool, if a pass is due. Says whether there was anything to do.
async fn step(context: &Context, pool: PoolRecord) -> Result<bool> {
    let (config, mut scrub) = (pool.config.unwrap_or_default(), pool.scrub.unwrap_or_default());
    if !scrub.running {
        let idle_seconds = ms_from_now(scrub.finished_ms) / 1000;
        let due = !config.paused && (1..=idle_seconds).contains(&config.scrub_interval_seconds);
        if due {
            context.node.propose(Kind::Act(action::Kind::StartScrub(config.name).into())).await?;
        }
        return Ok(due);
    }
    let after = GroupId(scrub.cursor);
    let mut ahead =
        context.node.read_local(move |view| query::groups_after(view, after, GROUPS_SEARCHED_AT_ONCE)).await?;
    ahead.retain(|group| group.id <= scrub.last_group);
    match ahead.iter().find(|group| group.pool == config.name).or(ahead.last()) {
        None => scrub.running = false,
        Some(group) => {
            scrub.cursor = group.id;
            if group.pool == config.name {
                scrub_group(context, &config, &mut scrub).await?;
            }
        }
    }
    match context.node.propose(Kind::AdvanceScrub(AdvanceScrub { pool: config.name, scrub: Some(scrub) })).await {
        Err(failure) if failure.code() != Code::Conflict => Err(failure),
        _ => Ok(true),
    }
}

async fn scrub_group(context: &Context, pool: &PoolConfig, scrub: &mut Scrub) -> Result<()> {
    for position in 0.. {
        // Read again for each slot, since a slow scrub sees the group change.
        let Some(viewed) = context.view_group(GroupId(scrub.cursor)).await? else { break };
        let (group, segments) = (&viewed.layout, &viewed.segments);
        let Some(slot) = group.slots.get(position).filter(|_| !segments.is_empty()) else { break };
        let rebuild = Rebuild { group, position, slot, segments, pace: &Pace::scrub(pool), dry_run: false };
        match if slot.up { context.rebuild(rebuild).await } else { Err(Code::Unavailable.into()) } {
            Ok(outcome) => {
                scrub.checked_bytes += viewed.record.slot_bytes;
                scrub.mended_shards += outcome.mended.len() as u64;
                scrub.unmended_shards += (outcome.bad.len() + outcome.beyond_repair.len()) as u64;
                context.node.propose(Kind::RecordShards(outcome)).await?;
            }
            Err(failure) if failure.code() == Code::NotLeader => return Err(failure),
            Err(failure) if failure.code() == Code::Sealed => {
                // Otherwise the slot was freed under the scrub.
                if context.group_with(GroupId(group.id), slot.slot).await?.is_some() {
                    let bad = Vec::from_iter(segments.iter().map(|segment| segment.index));
                    scrub.unmended_shards += bad.len() as u64;
                    let gone = RecordShards { group: group.id, slot: slot.slot, bad, ..RecordShards::default() };
                    context.node.propose(Kind::RecordShards(gone)).await?;
                }
            }
            Err(failure) => {
                tracing::warn!(group = group.id, server = slot.name, %failure, "a slot was not scrubbed");
                scrub.skipped_slots += 1;
            }
        }
    }
    Ok(())
}
