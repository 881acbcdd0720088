//! After a restore: finds the slots that have moved since the backup, and keeps every other duty waiting.

use std::collections::{BTreeSet, HashMap};
use std::time::Duration;

use futures::future::try_join_all;
use weft_core::Result;
use weft_core::limits::MAX_LISTED_SLOTS;
use weft_core::proto::command::{Kind, Stray, Strays};
use weft_core::proto::holdings::Entry;
use weft_core::proto::{DataServer, HoldingsRequest, Slot};

use super::{Context, note_failure};
use crate::error;
use crate::meta::state::{View, keys, query};

const TICK: Duration = Duration::from_millis(500);
const PAGE_LIMIT: Duration = Duration::from_secs(10);

/// Returns once there is no restore that waits to be accepted.
pub async fn hold(context: &Context) {
    let mut asked = BTreeSet::new();
    loop {
        match note_failure("recovery", servers_to_ask(context).await) {
            Some(None) => return,
            Some(Some(servers)) if servers.iter().any(|server| !asked.contains(&server.id)) => {
                let is_done = note_failure("recovery", find_strays(context).await).is_some();
                asked = servers.iter().filter(|_| is_done).map(|server| server.id).collect();
            }
            _ => {}
        }
        tokio::time::sleep(TICK).await;
    }
}

/// `None` without a hold.
async fn servers_to_ask(context: &Context) -> Result<Option<Vec<DataServer>>> {
    let read = context.node.read_local(|view| Ok((view.require(&keys::cluster())?, view.values(&keys::servers())?)));
    let (cluster, mut servers) = read.await?;
    servers.retain(|server| context.leadership.presence.is_up(server));
    Ok(cluster.is_restored().then_some(servers))
}

pub async fn find_strays(context: &Context) -> Result<()> {
    let servers = servers_to_ask(context).await?.unwrap_or_default();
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

/// Of the slots that claim one place in a group, that with the most shards gets it. One on a server that is away
/// counts as empty, and wins its place back when the server returns.
fn judge(view: &impl View, mut held: Vec<(u64, Entry)>) -> error::Result<Vec<Stray>> {
    let shards: HashMap<_, _> = held.iter().map(|(_, entry)| (entry.slot, entry.shards)).collect();
    held.sort_by_key(|(_, entry)| std::cmp::Reverse(entry.shards));
    let mut strays = Vec::new();
    for (server, Entry { slot, group, position, shards: own }) in held {
        if view.get(&keys::server_slots().with(server).with(slot))?.is_none() {
            let present =
                view.get(&keys::groups().with(group))?.and_then(|it| it.slots.get(position as usize).copied());
            let replaces = present.filter(|it| own > shards.get(&it.id).copied().unwrap_or(0)).map_or(0, |it| it.id);
            strays.push(Stray { slot: Some(Slot { id: slot, server, moved_ms: 0 }), group, position, replaces });
        }
    }
    Ok(strays)
}
