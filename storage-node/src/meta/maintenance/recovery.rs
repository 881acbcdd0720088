//! After a restore: finds the slots that have moved since the backup, and keeps every other duty waiting.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;
use std::time::Duration;

use futures::future::try_join_all;
use weft_core::ids::{GroupId, ServerId, SlotId};
use weft_core::limits::MAX_LISTED_SLOTS;
use weft_core::proto::command::{Kind, Stray, Strays};
use weft_core::proto::holdings::Entry;
use weft_core::proto::{DataServer, HoldingsRequest, Note, Slot};
use weft_core::{Failure, Result, bitmap};

use super::{Context, Duty, Next};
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
        if servers.iter().any(|server| !self.asked.contains(&server.id())) {
            self.asked.clear();
            find_strays(context, &servers).await?;
            self.asked = servers.iter().map(DataServer::id).collect();
        }
        Ok(Next::Later)
    }
}

/// The last search before the hold ends. A server that takes no part may later lose the only copy of something.
pub async fn conclude(context: &Context, force: bool) -> Result<()> {
    let (mut servers, liveness) = (held_servers(context).await?.unwrap_or_default(), &context.cluster.liveness);
    servers.retain(|server| if force { liveness.is_up(server) } else { !server.displaced });
    if let Some(absent) = servers.iter().find(|server| !liveness.answers(server.id())) {
        let name = &absent.name;
        return Err(Failure::conflict(format!("{name} is away; wait for it, or add --force if it is gone for good")));
    }
    if !force {
        check_none_is_unseen(context).await?;
    }
    find_strays(context, &servers).await
}

/// Only the planner knows of servers that joined after the backup and have not been heard from since.
async fn check_none_is_unseen(context: &Context) -> Result<()> {
    let read = context.node.read_local(|view| Ok((query::cluster(view)?, query::notes(view)?)));
    let (cluster, notes) = read.await?;
    let note = |reason| notes.iter().find(|note| note.reason == reason);
    if cluster.is_restored() && note(Note::RESTORED).is_none() {
        return Err(Failure::unavailable("the planner has not seen the restore; wait for it, or add --force"));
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

async fn find_strays(context: &Context, servers: &[DataServer]) -> Result<()> {
    let held = try_join_all(servers.iter().map(|server| holdings(context, server))).await?.concat();
    for strays in context.node.read(move |view| judge(view, held)).await?.chunks(MAX_LISTED_SLOTS) {
        context.node.propose(Kind::SortStrays(Strays { strays: strays.into() })).await?;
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
