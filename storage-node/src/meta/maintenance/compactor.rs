//! Gets space back: seals idle groups, frees deleted files, packs inline data, and rewrites wasteful groups.

use std::collections::{BTreeMap, HashMap};
use std::time::Duration;

use tokio::time::{Instant, sleep};
use weft_core::proto::command::Kind;
use weft_core::proto::{DataServer, Empty, GroupRecord, PoolConfig, SegmentRecord, ServerRole};
use weft_core::{Code, Result, ms_from_now};

use super::repack::{Destination, Owned};
use super::{Context, Leadership, defragmenter, note_failure, placement};
use crate::error;
use crate::meta::probe::Probe;
use crate::meta::state::{View, keys, query, takes_reservations};
use crate::meta::survey::margin;

const TICK: Duration = Duration::from_secs(1);
const SCAN_EVERY: Duration = Duration::from_secs(3);
const RETRY_AFTER: Duration = Duration::from_secs(10);
const RETRY_LOST_AFTER: Duration = Duration::from_secs(600);
const SEAL_IDLE_MS: u64 = 30_000;
/// For a group that will get no more reservations: longer than a client keeps one.
const SEAL_SPENT_MS: u64 = 10_000;
const PACK_INLINE_FROM_BYTES: u64 = 1 << 20;
const INLINE_EXTENTS_AT_ONCE: usize = 1024;
const REWRITES_AT_ONCE: usize = 64;
const SMALL_GROUP_BYTES: u64 = 1 << 20;
const SMALL_GROUPS_TOLERATED: usize = 16;
/// A record's header and index entry.
const RECORD_OVERHEAD_BYTES: u64 = 128;
const DISK_BLOCK_BYTES: u64 = 4096;

type Selector = fn(&SegmentRecord) -> bool;

pub async fn run(context: &Context) {
    let seal = async {
        loop {
            note_failure("seal", seal_idle_groups(context).await);
            sleep(TICK).await;
        }
    };
    let free = async {
        loop {
            note_failure("reap", reap(context).await);
            sleep(TICK).await;
        }
    };
    let pack = async {
        loop {
            let packed = note_failure("pack", pack_inline(context).await);
            if packed != Some(true) {
                sleep(if packed.is_some() { TICK } else { RETRY_AFTER }).await;
            }
        }
    };
    let rewrite = async {
        let mut postponed = HashMap::new();
        loop {
            if note_failure("compact", rewrite_groups(context, &mut postponed).await) != Some(true) {
                sleep(SCAN_EVERY).await;
            }
        }
    };
    let defragment = async {
        loop {
            let joined = note_failure("defragment", defragmenter::round(context).await);
            sleep(if joined.is_some() { TICK } else { RETRY_AFTER }).await;
        }
    };
    tokio::join!(seal, free, pack, rewrite, defragment);
}

/// Sealing is what frees segments that were written and never committed.
async fn seal_idle_groups(context: &Context) -> Result<()> {
    let due = context.node.probe(|view| {
        let mut due = Vec::new();
        for row in view.all(&keys::open_groups())? {
            let group = view.require(&keys::groups().with(row.number(0)))?;
            let narrow = query::pool(view, &group.pool)?.config.unwrap_or_default().geometry != group.geometry;
            let limit = if narrow || !takes_reservations(&group) { SEAL_SPENT_MS } else { SEAL_IDLE_MS };
            due.extend((ms_from_now(group.touched_ms) > limit).then_some(group.id));
        }
        Ok(due)
    });
    for group in due.await? {
        context.node.propose(Kind::Seal(group)).await?;
    }
    Ok(())
}

async fn reap(context: &Context) -> Result<()> {
    let has_work = |view: &Probe| Ok(view.first(&keys::trash())?.is_some() || query::volume_to_reap(view)?.is_some());
    while context.node.probe(has_work).await? {
        context.node.propose(Kind::Reap(Empty {})).await?;
    }
    Ok(())
}

/// Says whether it packed anything.
async fn pack_inline(context: &Context) -> Result<bool> {
    let work = context.node.probe(|view| {
        let cluster = view.require(&keys::cluster())?;
        let mut work: BTreeMap<(u64, String), Vec<Owned>> = BTreeMap::new();
        if cluster.inline_bytes < PACK_INLINE_FROM_BYTES || cluster.default_pool.is_empty() {
            return Ok(Vec::new());
        }
        for volume in query::volumes(view)? {
            for row in view.scan(&keys::inline_extents(volume.id), &[], INLINE_EXTENTS_AT_ONCE)? {
                let pool = view.get(&keys::inodes(volume.id).with(row.number(0)))?.unwrap_or_default().pool;
                let extent = view.require(&keys::extents(volume.id).named(&row.rest))?;
                work.entry((volume.id, pool)).or_default().push((row.number(0), extent));
            }
        }
        let configure =
            |((volume, pool), extents): ((u64, String), _)| Ok((volume, query::pool_of_file(view, &pool)?, extents));
        work.into_iter().map(configure).collect()
    });
    let work = work.await?;
    let packed = !work.is_empty();
    for (volume, pool, extents) in work {
        let min_parity = pool.geometry.unwrap_or_default().parity;
        context.repack(&Destination { volume, pool: &pool, min_parity }, extents).await?;
    }
    Ok(packed)
}

fn is_wasteful(stored_bytes: u64, live_bytes: u64) -> bool {
    stored_bytes * 100 > live_bytes * 115
}

/// Which segments of a sealed group are worth rewriting, if any.
fn worth_rewriting(group: &GroupRecord, pool: &PoolConfig) -> Option<Selector> {
    let segments = u64::from(group.live_segments);
    // Holes are whole blocks, so each live record can pin a block of its dead neighbours.
    let dead_in_slot = (group.committed_bytes - group.stored_bytes) / u64::from(group.geometry?.data);
    let overhead = dead_in_slot.min(segments * DISK_BLOCK_BYTES) + (segments - 1) * RECORD_OVERHEAD_BYTES;
    if group.geometry != pool.geometry || overhead * 20 > group.slot_bytes {
        return Some(|_| true);
    }
    is_wasteful(group.stored_bytes, group.live_bytes)
        .then_some(|record| is_wasteful(record.segment.unwrap_or_default().length.into(), record.live_bytes))
}

/// Only pools that can write whole stripes and have no repair under way are compacted.
fn find_rewrites(
    view: &impl View,
    leadership: &Leadership,
    postponed: &HashMap<u64, Instant>,
) -> error::Result<Vec<(GroupRecord, PoolConfig, Selector)>> {
    let servers = view.values(&keys::servers())?;
    let up = leadership.up_among(&servers);
    let is_calm = |pool: &PoolConfig| {
        let answering = servers.iter().filter(|server| up.contains(&server.id));
        let choice = placement::choose(pool, answering, |id| leadership.presence.has_room(id, true));
        let rebuilding = |server: &DataServer| {
            server.pool == pool.name && server.role() == ServerRole::Leaving && leadership.obstacle(server.id).is_none()
        };
        !pool.paused
            && choice.is_ok_and(|choice| Some(choice.geometry) == pool.geometry)
            && !servers.iter().any(rebuilding)
    };
    let pools: Vec<_> =
        view.values(&keys::pools())?.into_iter().filter_map(|pool| pool.config).filter(is_calm).collect();
    let mut rewrites = Vec::new();
    let mut small_groups: HashMap<(u64, String), Vec<GroupRecord>> = HashMap::new();
    view.each(&keys::groups(), |row| {
        let group = row.value;
        let Some(pool) = pools.iter().find(|pool| pool.name == group.pool) else { return Ok(()) };
        if !group.sealed
            || margin(&group, &up) < 0
            || postponed.contains_key(&group.id)
            || rewrites.len() >= REWRITES_AT_ONCE
        {
            return Ok(());
        }
        if let Some(selector) = worth_rewriting(&group, pool) {
            rewrites.push((group, pool.clone(), selector));
        } else if group.stored_bytes < SMALL_GROUP_BYTES {
            let small = small_groups.entry((group.volume, group.pool.clone())).or_default();
            small.push(group);
            if small.len() > SMALL_GROUPS_TOLERATED {
                rewrites.extend(small.drain(..).map(|group| (group, pool.clone(), (|_| true) as Selector)));
            }
        }
        Ok(())
    })?;
    Ok(rewrites)
}

/// Says whether it rewrote anything.
async fn rewrite_groups(context: &Context, postponed: &mut HashMap<u64, Instant>) -> Result<bool> {
    postponed.retain(|_, until| *until > Instant::now());
    let (leadership, skipped) = (context.leadership.clone(), postponed.clone());
    let mut progressed = false;
    for (group, pool, selector) in
        context.node.read_local(move |view| find_rewrites(view, &leadership, &skipped)).await?
    {
        match context.rewrite_group(&group, &pool, pool.geometry.unwrap_or_default().parity, selector).await {
            Ok(()) => progressed = true,
            Err(failure) => {
                // A range that was deleted under the copy looks lost too, so only recorded damage is a verdict.
                let damage = context.node.read_local(move |view| view.first(&keys::damage().with(group.id))).await?;
                let lost = failure.code() == Code::DataLost && damage.is_some();
                postponed.insert(group.id, Instant::now() + if lost { RETRY_LOST_AFTER } else { RETRY_AFTER });
                note_failure::<()>("compact", Err(failure));
            }
        }
    }
    Ok(progressed)
}
