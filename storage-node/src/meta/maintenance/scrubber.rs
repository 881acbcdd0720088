//! Reads every shard against its checksums, on a schedule or on demand. The cursor is in Raft.
//!
//! Each pool's pass is a task of its own, so that a pool with a low rate does not hold up another.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use futures::future::try_join_all;
use tokio::task::{AbortHandle, JoinSet};
use weft_core::ids::GroupId;
use weft_core::proto::command::{AdvanceScrub, Kind, RecordShards};
use weft_core::proto::{PoolConfig, Scrub, action};
use weft_core::{Code, Result, ms_from_now};

use super::pacer::Pace;
use super::rebuild_slot::Rebuild;
use super::{Context, Duty, Next, note_failure};
use crate::meta::state::query;

const GROUPS_SEARCHED_AT_ONCE: usize = 256;
/// The bytes a second that any one disk is taken to read beside its other work.
const DISK_RATE: u64 = 50 << 20;

#[derive(Default)]
pub struct Scrubber {
    /// They end with the term, when this is dropped.
    tasks: JoinSet<()>,
    passes: HashMap<String, AbortHandle>,
}

impl Duty for Scrubber {
    const NAME: &str = "scrub";
    const PERIOD: Duration = Duration::from_millis(500);

    async fn round(&mut self, context: &Arc<Context>) -> Result<Next> {
        while self.tasks.try_join_next().is_some() {}
        self.passes.retain(|_, pass| !pass.is_finished());
        for pool in context.node.probe(|view| query::pools(view)).await? {
            let (config, scrub) = (pool.config.unwrap_or_default(), pool.scrub.unwrap_or_default());
            let idle_seconds = ms_from_now(scrub.finished_ms) / 1000;
            let is_due =
                !scrub.running && !config.paused && (1..=idle_seconds).contains(&config.scrub_interval_seconds);
            if is_due {
                let start = Kind::Act(action::Kind::StartScrub(config.name.clone()).into());
                note_failure(Self::NAME, context.node.propose(start).await);
            }
            if (is_due || scrub.running) && !self.passes.contains_key(&config.name) {
                let pass = self.tasks.spawn(pass(context.clone(), config.name.clone()));
                self.passes.insert(config.name, pass);
            }
        }
        Ok(Next::Later)
    }
}

/// Ends with the pass, or at a failure.
async fn pass(context: Arc<Context>, pool: String) {
    while note_failure(Scrubber::NAME, step(&context, pool.clone()).await) == Some(true) {}
}

/// A group is read from one disk at a time, so a higher rate takes more groups.
fn groups_at_once(rate: u64, servers: usize) -> usize {
    let wanted = if rate == 0 { usize::MAX } else { usize::try_from(rate.div_ceil(DISK_RATE)).unwrap_or(usize::MAX) };
    wanted.min(servers).max(1)
}

/// Scrubs the next groups of the pool. Says whether the pass goes on.
async fn step(context: &Context, name: String) -> Result<bool> {
    let read = context.node.read_local(move |view| {
        let pool = query::pool(view, &name)?;
        let (config, scrub) = (pool.config.unwrap_or_default(), pool.scrub.unwrap_or_default());
        let servers = query::servers(view)?.iter().filter(|server| server.pool == name).count();
        let at_once = groups_at_once(config.scrub_rate, servers);
        let ahead = query::groups_after(view, GroupId(scrub.cursor), GROUPS_SEARCHED_AT_ONCE.max(at_once))?;
        Ok((config, scrub, ahead, at_once))
    });
    let (config, mut scrub, mut ahead, at_once) = read.await?;
    if !scrub.running {
        return Ok(false);
    }
    ahead.retain(|group| group.id <= scrub.last_group);
    let own = Vec::from_iter(ahead.iter().filter(|group| group.pool == config.name).take(at_once));
    match own.last().copied().or(ahead.last()) {
        None => scrub.running = false,
        Some(last) => scrub.cursor = last.id,
    }
    for found in try_join_all(own.iter().map(|group| scrub_group(context, &config, group.id()))).await? {
        scrub.checked_bytes += found.checked_bytes;
        scrub.mended_shards += found.mended_shards;
        scrub.unmended_shards += found.unmended_shards;
        scrub.skipped_slots += found.skipped_slots;
    }
    match context.node.propose(Kind::AdvanceScrub(AdvanceScrub { pool: config.name, scrub: Some(scrub) })).await {
        Err(failure) if failure.code() != Code::Conflict => Err(failure),
        _ => Ok(true),
    }
}

/// Returns the counts of this group alone.
async fn scrub_group(context: &Context, pool: &PoolConfig, id: GroupId) -> Result<Scrub> {
    let mut scrub = Scrub::default();
    for position in 0.. {
        // Read again for each slot, since a slow scrub sees the group change.
        let Some(viewed) = context.view_group(id).await? else { break };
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
    Ok(scrub)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_higher_rate_reads_from_more_servers_at_once() {
        let rates = [1, DISK_RATE, 2 * DISK_RATE, 100 * DISK_RATE, 0];
        assert_eq!(rates.map(|rate| groups_at_once(rate, 12)), [1, 1, 2, 12, 12]);
    }
}
