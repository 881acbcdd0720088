//! Tells data servers what Raft has declared dead. Orders wait in Raft for a server that is away.

use std::time::Duration;

use futures::future::join_all;
use weft_core::Result;
use weft_core::proto::command::{Kind, Swept, SweptList};
use weft_core::proto::{DataServer, SweepRequest};

use super::{Context, note_failure};
use crate::error;
use crate::meta::state::{View, keys, query};

const TICK: Duration = Duration::from_millis(500);
const ORDERS_AT_ONCE: usize = 64;
const SWEEP_LIMIT: Duration = Duration::from_secs(30);

type Order = (SweepRequest, Swept);

pub async fn run(context: &Context) {
    loop {
        if note_failure("sweep", round(context).await) != Some(true) {
            tokio::time::sleep(TICK).await;
        }
    }
}

/// Says whether more is waiting.
async fn round(context: &Context) -> Result<bool> {
    let leadership = context.leadership.clone();
    let work = context.node.probe(move |view| {
        let servers = view.values(&keys::servers())?.into_iter().filter(|server| leadership.presence.is_up(server));
        servers.map(|server| Ok((orders(view, server.id)?, server))).collect::<error::Result<Vec<_>>>()
    });
    let work = work.await?;
    let done = join_all(work.iter().map(|(orders, server)| deliver(context, server, orders))).await;
    let more = done.iter().any(|swept| swept.len() == ORDERS_AT_ONCE);
    let slots = done.concat();
    if !slots.is_empty() {
        context.node.propose(Kind::Swept(SweptList { slots })).await?;
    }
    Ok(more)
}

/// Death is final, so an order is right however old the view is, and whoever leads when it arrives.
fn orders(view: &impl View, server: u64) -> error::Result<Vec<Order>> {
    let mut orders = Vec::new();
    for row in view.scan(&keys::sweeps().with(server), &[], ORDERS_AT_ONCE)? {
        let slot = row.number(0);
        let request = match view.get(&keys::server_slots().with(server).with(slot))? {
            None => SweepRequest { server, slot, remove: true, ..SweepRequest::default() },
            Some(group) => {
                let group = view.require(&keys::groups().with(group.value))?;
                SweepRequest { server, slot, remove: false, sealed: group.sealed, dead: group.dead }
            }
        };
        orders.push((request, Swept { server, slot, round: row.value.round }));
    }
    Ok(orders)
}

async fn deliver(context: &Context, server: &DataServer, orders: &[Order]) -> Vec<Swept> {
    let mut done = Vec::new();
    for (request, receipt) in orders.iter().cloned() {
        let address = query::address(server, request.slot, true);
        let call =
            context.node.data_servers.call(&address, SWEEP_LIMIT, |mut data| async move { data.sweep(request).await });
        match note_failure("sweep", call.await) {
            Some(_) => done.push(receipt),
            None => break,
        }
    }
    done
}
