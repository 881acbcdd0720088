//! Gives up the lead when nobody can call this member. Raft would not notice, since a leader only makes calls.

use std::time::Duration;

use futures::future::join_all;
use tokio::time::{Instant, sleep};
use weft_core::Result;
use weft_core::proto::{PingRequest, action};

use super::presence::SILENCE_LIMIT;
use super::{Context, membership, note_failure};
use crate::meta::state::{View, keys, query};

const PING_LIMIT: Duration = Duration::from_secs(2);
/// Raft cannot take a hand-over back, so it goes only to a member that has just answered.
const FRESH_ANSWER: Duration = Duration::from_secs(1);
/// If the fault is the data servers', every leader is deaf. Terms must still outlast the timeout of a session.
const REST: Duration = Duration::from_secs(120);

pub async fn run(context: &Context) {
    // A server that has just started answers a moment before it is heard, so one look proves nothing.
    let mut was_deaf = false;
    loop {
        sleep(SILENCE_LIMIT).await;
        let is_deaf = note_failure("listen", is_deaf(context).await).unwrap_or(false);
        if std::mem::replace(&mut was_deaf, is_deaf) && is_deaf {
            note_failure("hand over", hand_over(context).await);
        }
    }
}

/// Whether no data server's heartbeats arrive, although some server runs.
async fn is_deaf(Context { node, leadership }: &Context) -> Result<bool> {
    let servers = node.probe(|view| view.values(&keys::servers())).await?;
    // Without a quorum it refuses the heartbeats itself.
    if servers.iter().any(|server| leadership.presence.is_heard(server.id)) || !node.leads(&node.metrics()) {
        return Ok(false);
    }
    let pings = servers.iter().filter(|server| !server.displaced).map(async |server| {
        let (address, ping) =
            (query::address(server, 0, true), PingRequest { server: server.id, ..PingRequest::default() });
        node.data_servers.call(&address, PING_LIMIT, |mut data| async move { data.ping(ping).await }).await
    });
    Ok(join_all(pings).await.iter().any(Result::is_ok))
}

async fn hand_over(Context { node, leadership }: &Context) -> Result<()> {
    let metrics = node.metrics();
    let last_answer = |id: u64| Some((metrics.heartbeat.as_ref()?.get(&id).copied()??, id));
    let others = metrics.membership_config.voter_ids().filter(|id| *id != metrics.id);
    let freshest =
        others.filter_map(last_answer).max().filter(|(at, _)| openraft::Instant::elapsed(&**at) < FRESH_ANSWER);
    let is_rested = node.left_for_deafness.lock().is_none_or(|at| at.elapsed() > REST);
    let Some((_, successor)) = freshest.filter(|_| is_rested) else { return Ok(()) };
    tracing::warn!("data servers run and none can reach this leader, so it hands over");
    // Before the call, since the end of the term drops this task.
    *node.left_for_deafness.lock() = Some(Instant::now());
    membership::change(node, leadership, action::Kind::HandOver(successor)).await
}
