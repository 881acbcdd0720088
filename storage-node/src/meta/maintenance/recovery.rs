//! After a restore: finds the slots that have moved since the backup and the shards that are missing, and keeps every
//! other duty waiting.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;
use std::time::Duration;

use futures::future::try_join_all;
use weft_core::ids::{GroupId, ServerId, SlotId};
use weft_core::limits::MAX_LISTED_SLOTS;
use weft_core::proto::command::{Kind, Stray, Strays};
use weft_core::proto::holdings::Entry;
use weft_core::proto::{DataServer, HoldingsRequest, Note, RestoreReport, Slot};
use weft_core::{Failure, Result, bitmap};

use super::missing_shards::{self, Holdings};
use super::{Context, Duty, Next, revocations};
use crate::error;
use crate::meta::state::{Source, query};

const PAGE_LIMIT: Duration = Duration::from_secs(10);

/// It ends once there is no restore that waits to be accepted.
#[derive(Default)]
pub struct Recovery {
    asked: BTreeSet<ServerId>,
}

impl Duty for Recovery {
    const NAME: &str = "recovery";
    const PERIOD: Duration = Duration::from_millis(500);

    async fn round(&mut self, context: &Arc<Context>) -> Result<Next> {
        let Some(mut servers) = held_servers(context).await? else { return Ok(Next::Never) };
        servers.retain(|server| context.cluster.liveness.is_up(server));
        let up = BTreeSet::from_iter(servers.iter().map(DataServer::id));
        // Servers that joined after the backup get their time to call before anything is declared missing.
        let may_judge = !context.cluster.liveness.is_new();
        if !up.is_subset(&self.asked) || (may_judge && !context.cluster.has_examined(&up)) {
            self.asked.clear();
            examine(context, &servers, may_judge).await?;
            self.asked = up;
        }
        Ok(Next::Later)
    }
}

/// The last search before the hold ends.
pub async fn conclude(context: &Context, force: bool) -> Result<()> {
    let Some(mut servers) = held_servers(context).await? else { return Ok(()) };
    servers.retain(|server| if force { context.cluster.liveness.is_up(server) } else { !server.displaced });
    if !force {
        check_none_is_away(context, &servers).await?;
    }
    examine(context, &servers, !context.cluster.has_examined(&servers.iter().map(DataServer::id).collect())).await
}

pub async fn describe(context: &Context) -> Result<RestoreReport> {
    let read = context.node.read(|view| Ok((query::cluster(view)?, query::servers(view)?)));
    let (cluster, mut servers) = read.await?;
    servers.retain(|server| !server.displaced);
    let (mut examined, mut blocked_reason) = (true, String::new());
    if cluster.is_restored() {
        blocked_reason = check_none_is_away(context, &servers).await.err().unwrap_or_default().message;
        examined = !context.cluster.liveness.is_new()
            && context.cluster.has_examined(&context.cluster.up_among(&servers))
            && revocations::were_read(context, &servers);
    }
    // Last, so that it has all that the examination has found.
    let revoked = context.node.read_local(query::revoked_since_backup).await?;
    Ok(RestoreReport { backup: cluster.restored_from, examined, blocked_reason, revoked })
}

/// A server that takes no part may later lose the only copy of something.
async fn check_none_is_away(context: &Context, servers: &[DataServer]) -> Result<()> {
    match servers.iter().find(|server| !context.cluster.liveness.answers(server.id())) {
        Some(DataServer { name, .. }) => Err(Failure::conflict(format!(
            "{name} is away; wait for it, or run `weft restore --accept --force` if it is gone for good"
        ))),
        None => check_none_is_unseen(context).await,
    }
}

/// Only the planner knows of servers that joined after the backup and have not been heard from since.
async fn check_none_is_unseen(context: &Context) -> Result<()> {
    let read = context.node.read_local(|view| Ok((query::cluster(view)?, query::notes(view)?)));
    let (cluster, notes) = read.await?;
    let note = |reason| notes.iter().find(|note| note.reason == reason);
    if cluster.is_restored() && note(Note::RESTORED).is_none() {
        return Err(Failure::unavailable("the planner has not seen the restore; wait for it, or accept with --force"));
    }
    note(Note::UNSEEN_SERVERS)
        .filter(|_| cluster.is_restored())
        .map_or(Ok(()), |it| Err(Failure::conflict(&it.message)))
}

/// `None` without a hold.
async fn held_servers(context: &Context) -> Result<Option<Vec<DataServer>>> {
    let read = context.node.read_local(|view| Ok((query::cluster(view)?, query::servers(view)?)));
    let (cluster, servers) = read.await?;
    Ok(cluster.is_restored().then_some(servers))
}

/// Puts the slots that have moved in their places, and with `judges` then records what is still missing.
async fn examine(context: &Context, servers: &[DataServer], judges: bool) -> Result<()> {
    let _only_examination = context.examining.lock().await;
    let held = try_join_all(servers.iter().map(|server| holdings(context, server))).await?.concat();
    let slots = held.iter().map(|(_, entry)| (SlotId(entry.slot), entry.segments.clone())).collect();
    for strays in context.node.read(move |view| judge(view, held)).await?.chunks(MAX_LISTED_SLOTS) {
        context.node.propose(Kind::SortStrays(Strays { strays: strays.into() })).await?;
    }
    if judges {
        let asked = BTreeSet::from_iter(servers.iter().map(DataServer::id));
        let known = context.node.read_local(query::servers).await?;
        let gone = known.iter().filter(|server| server.displaced).map(DataServer::id).collect();
        missing_shards::record(context, Holdings { asked: asked.clone(), gone, slots }).await?;
        *context.cluster.examined.lock() = asked;
    }
    Ok(())
}

async fn holdings(context: &Context, server: &DataServer) -> Result<Vec<(u64, Entry)>> {
    let (address, mut held) = (query::address(server, 0, true), Vec::<(u64, Entry)>::new());
    loop {
        let request = HoldingsRequest { server: server.id, after_slot: held.last().map_or(0, |(_, entry)| entry.slot) };
        let call = context
            .node
            .data_servers
            .call(&address, PAGE_LIMIT, |mut data| async move { data.list_holdings(request).await });
        match call.await?.slots {
            page if page.is_empty() => return Ok(held),
            page => held.extend(page.into_iter().map(|entry| (server.id, entry))),
        }
    }
}

/// Of the slots that claim one place in a group, that with the most shards of live segments gets it. One on a server
/// that is away counts as empty, and wins its place back when the server returns.
fn judge(view: &impl Source, held: Vec<(u64, Entry)>) -> error::Result<Vec<Stray>> {
    let bitmaps: HashMap<_, _> = held.iter().map(|(_, entry)| (entry.slot, entry.segments.clone())).collect();
    let mut strays = Vec::new();
    for (server, Entry { slot, group, position, segments }) in held {
        if query::group_of_slot(view, ServerId(server), SlotId(slot))?.is_some() {
            continue;
        }
        let record = query::group(view, GroupId(group))?;
        let live = record.as_ref().map(|record| query::segments(view, record)).transpose()?.unwrap_or_default();
        let worth = |slot: u64| {
            bitmaps.get(&slot).map_or(0, |held| live.iter().filter(|it| bitmap::contains(held, it.index)).count())
        };
        let present = record.and_then(|record| record.slots.get(position as usize).copied());
        let replaces = present.filter(|present| worth(slot) > worth(present.id)).map_or(0, |present| present.id);
        let (worth, slot) = (worth(slot), Some(Slot { id: slot, server, moved_ms: 0 }));
        let segments = if replaces == 0 { Default::default() } else { segments };
        strays.push((worth, Stray { slot, group, position, replaces, segments }));
    }
    // Only the first that names a slot takes its place.
    strays.sort_by_key(|(worth, _)| std::cmp::Reverse(*worth));
    Ok(strays.into_iter().map(|(_, stray)| stray).collect())
}
