//! Gives up the lead when nobody can call this member. Raft would not notice, since a leader only makes calls.

use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;
use parking_lot::Mutex;
use tokio::time::Instant;
use weft_core::Result;
use weft_core::proto::{DataServer, PingRequest, action};

use super::{Context, Duty, Next};
use crate::meta::cluster::{SILENCE_LIMIT, membership};
use crate::meta::state::query;

const PING_LIMIT: Duration = Duration::from_secs(2);
/// Raft cannot take a hand-over back, so it goes only to a member that has just answered.
const FRESH_ANSWER: Duration = Duration::from_secs(1);
/// If the fault is the data servers', every leader is isolated. Terms must still outlast the timeout of a session.
const REST: Duration = Duration::from_secs(120);

/// When this member last gave up the lead for being isolated, unless a data server has been heard since. It outlives
/// a term.
#[derive(Default)]
pub struct LastHandOver(Mutex<Option<Instant>>);

pub struct IsolationCheck<'a> {
    handed_over: &'a LastHandOver,
    /// A server that has just started answers a moment before it is heard, so one look proves nothing.
    was_isolated: bool,
}

impl<'a> IsolationCheck<'a> {
    pub fn new(handed_over: &'a LastHandOver) -> Self {
        Self { handed_over, was_isolated: false }
    }
}

impl Duty for IsolationCheck<'_> {
    const NAME: &'static str = "isolation check";
    const PERIOD: Duration = SILENCE_LIMIT;

    async fn round(&mut self, context: &Arc<Context>) -> Result<Next> {
        let was_isolated = std::mem::take(&mut self.was_isolated);
        let (liveness, servers) = (&context.cluster.liveness, context.node.probe(|view| query::servers(view)).await?);
        // At the start of a term, that is by the last leader's word. Either way, the lead is not going in a circle.
        if servers.iter().any(|server| liveness.answers(server.id())) {
            *self.handed_over.0.lock() = None;
        }
        self.was_isolated = !liveness.is_new() && is_isolated(context, &servers).await;
        if was_isolated && self.was_isolated {
            hand_over(context, self.handed_over).await?;
        }
        Ok(Next::Later)
    }
}

/// Whether no data server's heartbeats arrive, although some server runs.
async fn is_isolated(Context { node, cluster, .. }: &Context, servers: &[DataServer]) -> bool {
    // Without a quorum it refuses the heartbeats itself.
    if servers.iter().any(|server| cluster.liveness.is_heard(server.id())) || !node.leads(&node.metrics()) {
        return false;
    }
    let pings = servers.iter().filter(|server| !server.displaced).map(async |server| {
        let (address, ping) =
            (query::address(server, 0, true), PingRequest { server: server.id, ..PingRequest::default() });
        node.data_servers.call(&address, PING_LIMIT, |mut data| async move { data.ping(ping).await }).await
    });
    join_all(pings).await.iter().any(Result::is_ok)
}

async fn hand_over(Context { node, cluster, .. }: &Context, handed_over: &LastHandOver) -> Result<()> {
    let metrics = node.metrics();
    let last_answer = |id: u64| Some((metrics.heartbeat.as_ref()?.get(&id).copied()??, id));
    let others = metrics.membership_config.voter_ids().filter(|id| *id != metrics.id);
    let freshest =
        others.filter_map(last_answer).max().filter(|(at, _)| openraft::Instant::elapsed(&**at) < FRESH_ANSWER);
    let is_rested = handed_over.0.lock().is_none_or(|at| at.elapsed() > REST);
    let Some((_, successor)) = freshest.filter(|_| is_rested) else { return Ok(()) };
    tracing::warn!("data servers run and none can reach this leader, so it hands over");
    // Before the call, since the end of the term drops this task.
    *handed_over.0.lock() = Some(Instant::now());
    membership::change(cluster, action::Kind::HandOver(successor)).await
}
