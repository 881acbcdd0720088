//! Ends the sessions of clients that have gone silent.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use futures::future::try_join_all;
use parking_lot::Mutex;
use tokio::time::Instant;
use weft_core::Result;
use weft_core::ids::SessionId;
use weft_core::limits::SESSION_TIMEOUT;
use weft_core::proto::command::Kind;

use super::Leader;
use crate::meta::maintenance::{Context, Duty, Next};
use crate::meta::state::query;

/// After a longer gap between rounds it was the leader that was away, and the clients' silence means nothing.
const AWAY_AFTER: Duration = Duration::from_secs(3);
const CLOSED_AT_ONCE: usize = 256;

/// When each session was last heard from.
#[derive(Default)]
pub struct Sessions(Mutex<HashMap<SessionId, Instant>>);

impl Sessions {
    pub fn renew(&self, id: SessionId) {
        self.0.lock().insert(id, Instant::now());
    }
}

pub struct Expiry<'a> {
    leader: &'a Leader,
    last_round: Instant,
}

impl<'a> Expiry<'a> {
    pub fn new(leader: &'a Leader) -> Self {
        Self { leader, last_round: Instant::now() }
    }
}

impl Duty for Expiry<'_> {
    const NAME: &'static str = "expire sessions";
    const PERIOD: Duration = Duration::from_secs(1);

    async fn round(&mut self, _: &Arc<Context>) -> Result<Next> {
        let Leader { node, sessions, leases, .. } = self.leader;
        node.confirm_lead_since(self.last_round).await?;
        let open = node.probe(|view| query::sessions(view)).await?;
        let expired = {
            let (mut heard, now) = (sessions.0.lock(), Instant::now());
            if now - std::mem::replace(&mut self.last_round, now) > AWAY_AFTER {
                heard.clear();
            }
            *heard = open.iter().map(|(id, _)| (*id, heard.get(id).copied().unwrap_or(now))).collect();
            leases.forget_expired(|id| heard.contains_key(&id));
            Vec::from_iter(heard.iter().filter(|(_, at)| now - **at > SESSION_TIMEOUT).map(|(id, _)| *id))
        };
        try_join_all(expired.iter().take(CLOSED_AT_ONCE).map(|id| node.propose(Kind::CloseSession(id.0)))).await?;
        Ok(Next::now_if(expired.len() > CLOSED_AT_ONCE))
    }
}
