//! After a restore: finds the slots that have moved since the backup, and keeps every other duty waiting.

use std::collections::{BTreeSet, HashMap};
use std::time::Duration;

use futures::future::try_join_all;
use weft_core::limits::MAX_LISTED_SLOTS;
use weft_core::proto::command::{Kind, Stray, Strays};
use weft_core::proto::holdings::Entry;
use weft_core::proto::{DataServer, HoldingsRequest, Note, Slot};
use weft_core::{Failure, Result, bitmap};

use super::{Context, note_failure};
use crate::error;
use crate::meta::state::{View, keys, query};

const TICK: Duration = Duration::from_millis(500);
const PAGE_LIMIT: Duration = Duration::from_secs(10);

/// Returns once there is no restore that waits to be accepted.
pub async fn hold(context: &Context) {
    let mut asked = BTreeSet::new();
    loop {
        match note_failure("recovery", held_servers(context).await) {
            Some(None) => return,
            Some(Some(mut servers)) => {
                servers.retain(|server| context.leadership.presence.is_up(server));
                if servers.iter().any(|server| !asked.contains(&server.id)) {
                    let is_done = note_failure("recovery", find_strays(context, &servers).await).is_some();
                    asked = servers.iter().filter(|_| is_done).map(|server| server.id).collect();
                }
            }
            None => {}
        }
        tokio::time::sleep(TICK).await;
    }
}

/// The last search before the hold ends. A server that takes no part may later lose the only copy of something.
pub async fn conclude(context: &Context, force: bool) -> Result<()> {
    let (mut servers, presence) = (held_servers(context).await?.unwrap_or_default(), &context.leadership.presence);
    servers.retain(|server| if force { presence.is_up(server) } else { !server.displaced });
    if let Some(absent) = servers.iter().find(|server| !presence.answers(server.id)) {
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
    let read = context.node.read_local(|view| Ok((view.require(&keys::cluster())?, view.get(&keys::notes())?)));
    let (cluster, notes) = read.await?;
    let notes = notes.unwrap_or_default().notes;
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
    let read = context.node.read_local(|view| Ok((view.require(&keys::cluster())?, view.values(&keys::servers())?)));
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
fn judge(view: &impl View, held: Vec<(u64, Entry)>) -> error::Result<Vec<Stray>> {
    let bitmaps: HashMap<_, _> = held.iter().map(|(_, entry)| (entry.slot, entry.segments.clone())).collect();
    let mut strays = Vec::new();
    for (server, Entry { slot, group, position, segments }) in held {
        if view.get(&keys::server_slots().with(server).with(slot))?.is_some() {
            continue;
        }
        let record = view.get(&keys::groups().with(group))?;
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
