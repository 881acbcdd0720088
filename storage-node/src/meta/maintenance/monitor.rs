//! Turns what the leader notices into recorded facts: outages, expired sessions, and lack of room.

use std::collections::BTreeSet;
use std::time::Duration;

use tokio::time::{Instant, sleep};
use weft_core::Result;
use weft_core::limits::SESSION_TIMEOUT;
use weft_core::proto::command::{Kind, SetAvailable, SetReachable};
use weft_core::proto::{DataServer, Event};

use super::presence::SILENCE_LIMIT;
use super::{Context, membership, note_failure, room};
use crate::meta::state::{View, events, keys};

const TICK: Duration = Duration::from_millis(500);
/// After a longer gap between rounds it was the leader that was away, and others' silence means nothing.
const DEAF_AFTER: Duration = Duration::from_secs(3);

pub async fn run(context: &Context) {
    let mut monitor = Monitor {
        context,
        last_round: Instant::now(),
        logged_event: context.leadership.inherited_events,
        membership: None,
        membership_since: Instant::now(),
    };
    loop {
        note_failure("monitor", monitor.round().await);
        sleep(TICK).await;
    }
}

struct Monitor<'a> {
    context: &'a Context,
    last_round: Instant,
    logged_event: u64,
    /// The log index of the membership, and when it was first seen.
    membership: Option<u64>,
    membership_since: Instant,
}

impl Monitor<'_> {
    async fn round(&mut self) -> Result<()> {
        let Context { node, leadership } = self.context;
        // Heartbeats show that the quorum is there, without a call for the purpose.
        if node.metrics().last_quorum_acked.is_none_or(|acked| openraft::Instant::elapsed(&*acked) > TICK) {
            node.confirm_lead().await?;
        }
        let read = node.probe(|view| Ok((view.values(&keys::servers())?, view.all(&keys::unreachable())?)));
        let (servers, unreachable) = read.await?;
        let unreachable: BTreeSet<_> = unreachable.iter().map(|row| row.number(0)).collect();
        if std::mem::replace(&mut self.last_round, Instant::now()).elapsed() > DEAF_AFTER {
            leadership.presence.listen_anew(unreachable.iter().copied());
            leadership.sessions.lock().clear();
        }
        *leadership.room.lock() = room::measure(node).await?;
        self.expire_sessions().await?;
        self.record_outages(&servers, unreachable).await?;
        self.record_availability(&servers).await?;
        self.log_events().await?;
        membership::finish_joint_change(node, leadership).await
    }

    async fn expire_sessions(&self) -> Result<()> {
        let Context { node, leadership } = self.context;
        let open = node.probe(|view| view.all(&keys::sessions())).await?;
        let expired: Vec<_> = {
            let (mut heard, now) = (leadership.sessions.lock(), Instant::now());
            *heard =
                open.iter().map(|row| (row.number(0), heard.get(&row.number(0)).copied().unwrap_or(now))).collect();
            leadership.leases.forget_expired(|id| heard.contains_key(&id));
            heard
                .iter()
                .filter(|(_, at)| self.last_round.duration_since(**at) > SESSION_TIMEOUT)
                .map(|(id, _)| *id)
                .collect()
        };
        futures::future::try_join_all(expired.into_iter().take(256).map(|id| node.propose(Kind::CloseSession(id))))
            .await?;
        Ok(())
    }

    async fn record_outages(&mut self, servers: &[DataServer], mut unreachable: BTreeSet<u64>) -> Result<()> {
        let Context { node, leadership } = self.context;
        let presence = &leadership.presence;
        presence.forget_all_but(|id| servers.iter().any(|server| server.id == id));
        let mut seen: Vec<_> = servers
            .iter()
            .map(|server| SetReachable {
                id: server.id,
                name: server.name.clone(),
                pool: server.pool.clone(),
                reachable: presence.answers(server.id),
            })
            .collect();
        let metrics = node.metrics();
        // A learner is not lost before it has had time to answer.
        if std::mem::replace(&mut self.membership, metrics.membership_config.log_id().map(|id| id.index))
            != self.membership
        {
            self.membership_since = Instant::now();
        }
        let early = presence.is_new() || self.membership_since.elapsed() < SILENCE_LIMIT;
        for member in node.members(&metrics) {
            let acked = metrics.heartbeat.as_ref().and_then(|all| *all.get(&member.id)?);
            let answers =
                member.id == metrics.id || acked.is_some_and(|at| openraft::Instant::elapsed(&*at) < SILENCE_LIMIT);
            let reachable = answers || (early && !unreachable.contains(&member.id));
            seen.push(SetReachable { id: member.id, name: member.name, pool: String::new(), reachable });
        }
        seen.retain(|change| unreachable.remove(&change.id) == change.reachable);
        seen.extend(unreachable.into_iter().map(|id| SetReachable { id, reachable: true, ..SetReachable::default() }));
        for change in seen {
            node.propose(Kind::SetReachable(change)).await?;
        }
        Ok(())
    }

    async fn record_availability(&self, servers: &[DataServer]) -> Result<()> {
        let Context { node, leadership } = self.context.clone();
        let (up, count) = (leadership.up_among(servers), servers.len());
        let changes = node.probe(move |view| {
            let survey = || view.insist_on_blocking().and_then(|()| leadership.survey(view, &up));
            let survey = (up.len() < count).then(survey).transpose()?;
            let mut changes = Vec::new();
            for record in view.values(&keys::pools())? {
                let pool = record.config.unwrap_or_default().name;
                let status = survey.as_ref().and_then(|survey| survey.pools.get(&pool));
                let available = status.is_none_or(|status| status.unavailable_groups == 0);
                changes.extend((available == record.unavailable).then_some(SetAvailable { pool, available }));
            }
            Ok(changes)
        });
        for change in changes.await? {
            node.propose(Kind::SetAvailable(change)).await?;
        }
        Ok(())
    }

    /// Only the leader logs events, so that each is one line in the file system's logs.
    async fn log_events(&mut self) -> Result<()> {
        let logged = self.logged_event;
        for event in self.context.node.probe(move |view| events::after(view, logged, 256)).await? {
            let Event { sequence, reason, pool, server, message, warning, .. } = event;
            self.logged_event = sequence;
            match warning {
                true => tracing::warn!(event = reason, pool, server, "{message}"),
                false => tracing::info!(event = reason, pool, server, "{message}"),
            }
        }
        Ok(())
    }
}
