//! Finds the metadata leader, and follows it across elections.
//!
//! The link asks all members at once who leads, so a dead member costs no time. A frozen leader gives no error, so a
//! call that goes unanswered also looks for a leader of a later term. Calls are repeated until their time limit, and
//! must be safe to repeat. The link learns of new members from the answers, and so outlives those that it was
//! configured with.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use futures::stream::FuturesUnordered;
use futures::{StreamExt, TryFutureExt};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep, timeout, timeout_at};
use tonic::transport::Channel;

use super::Dialer;
use super::mutations::MutationStreams;
use crate::config::Endpoint;
use crate::limits::LISTEN_TIME;
use crate::pki::Role;
use crate::proto::admin_client::AdminClient;
use crate::proto::{Empty, Identity, Mutation, MutationReply};
use crate::{Failure, Result};

const IDENTIFY_TIMEOUT: Duration = Duration::from_millis(1500);
const SEARCH_PAUSE: Duration = Duration::from_millis(100);
const ATTEMPT_TIMEOUT: Duration = Duration::from_secs(15);

struct Pace {
    /// How long a call goes unanswered before the link looks for a later leader.
    suspect_after: Duration,
    /// How often it asks the leader for new members, so that it can outlive the ones it started with.
    refresh_every: Duration,
}

/// No election can end sooner than this pace suspects one.
const IN_USE: Pace = Pace { suspect_after: Duration::from_millis(1200), refresh_every: Duration::from_secs(1) };
const AT_REST: Pace =
    Pace { suspect_after: LISTEN_TIME.saturating_add(IN_USE.suspect_after), refresh_every: Duration::from_secs(25) };

#[derive(Clone)]
struct Leader {
    name: String,
    term: u64,
    channel: Channel,
    mutations: Arc<MutationStreams>,
}

struct Members {
    dialer: Dialer,
    configured: Vec<String>,
    channels: Mutex<BTreeMap<String, Channel>>,
}

impl Members {
    fn learn(&self, identity: &Identity) {
        let mut channels = self.channels.lock();
        if identity.leads {
            let is_member = |name: &String| identity.peers.iter().any(|peer| peer.name == *name);
            channels.retain(|name, _| self.configured.contains(name) || is_member(name));
        }
        for peer in &identity.peers {
            if !channels.contains_key(&peer.name)
                && let Ok(channel) = self.dialer.channel(Role::Meta, &peer.address)
            {
                channels.insert(peer.name.clone(), channel);
            }
        }
    }
}

pub struct MetaLink {
    members: Arc<Members>,
    refreshed: Mutex<Instant>,
    leader: Mutex<Option<Leader>>,
    latest_term: AtomicU64,
    /// One search serves all the calls that wait for it.
    search: tokio::sync::Mutex<()>,
}

impl MetaLink {
    pub fn new(dialer: Dialer, endpoints: &[Endpoint]) -> Result<Self> {
        if endpoints.is_empty() {
            return Err(Failure::invalid("metadataServers is empty"));
        }
        let channels = endpoints
            .iter()
            .map(|endpoint| Ok((endpoint.name.clone(), dialer.channel(Role::Meta, &endpoint.address)?)))
            .collect::<Result<_>>()?;
        let configured = endpoints.iter().map(|endpoint| endpoint.name.clone()).collect();
        let members = Arc::new(Members { dialer, configured, channels: Mutex::new(channels) });
        Ok(Self {
            members,
            refreshed: Mutex::new(Instant::now()),
            leader: Mutex::default(),
            latest_term: AtomicU64::new(0),
            search: Default::default(),
        })
    }

    pub fn dialer(&self) -> &Dialer {
        &self.members.dialer
    }

    /// Of all the leaders that it has called. It can come back to a deposed one that does not know of its successor.
    pub fn latest_term(&self) -> u64 {
        self.latest_term.load(Ordering::SeqCst)
    }

    pub fn members(&self) -> BTreeMap<String, Channel> {
        self.members.channels.lock().clone()
    }

    /// Asks every member who it is, and yields the answers as they come.
    pub fn identify(
        &self,
    ) -> FuturesUnordered<impl Future<Output = (String, Channel, Result<Identity>)> + Send + use<>> {
        let ask = |((name, channel), members): ((String, Channel), Arc<Members>)| async move {
            let mut client = AdminClient::new(channel.clone());
            let identity = match timeout(IDENTIFY_TIMEOUT, client.identify(Empty {})).await {
                Ok(Ok(reply)) if reply.get_ref().name == name => Ok(reply.into_inner()),
                Ok(Ok(_)) => Err(crate::Code::WrongServer.into()),
                Ok(Err(status)) => Err(Failure::from(status)),
                Err(_) => Err(Failure::unavailable("no answer")),
            };
            identity.iter().for_each(|identity| members.learn(identity));
            (name, channel, identity)
        };
        self.members().into_iter().zip(std::iter::repeat(self.members.clone())).map(ask).collect()
    }

    /// Runs `call` on the leader until it gives a final answer, or `limit` is spent.
    /// It may run more than once, also after it took effect.
    pub async fn call<T, F>(&self, limit: Duration, call: impl Fn(Channel) -> F) -> Result<T>
    where
        F: Future<Output = Result<tonic::Response<T>, tonic::Status>>,
    {
        self.persist(limit, |leader| call(leader.channel).map_ok(tonic::Response::into_inner)).await
    }

    /// Like [`MetaLink::call`] of `Mutate`, and cheaper for a small mutation. `mutation` is called for each try.
    pub async fn mutate(&self, limit: Duration, mutation: impl Fn() -> Mutation) -> Result<MutationReply> {
        self.persist(limit, |leader| leader.mutations.send(leader.channel, mutation())).await
    }

    async fn persist<T, F>(&self, limit: Duration, call: impl Fn(Leader) -> F) -> Result<T>
    where
        F: Future<Output = Result<T, tonic::Status>>,
    {
        let deadline = Instant::now() + limit;
        let mut last = Failure::unavailable("no answer");
        loop {
            match timeout_at(deadline, self.try_once(IN_USE, &call)).await {
                Ok(Err(failure)) if failure.is_transient() => last = failure,
                Ok(result) => return result,
                Err(_) => break,
            }
            if timeout_at(deadline, sleep(SEARCH_PAUSE)).await.is_err() {
                break;
            }
        }
        Err(last.outlasted(limit))
    }

    /// Runs `call` once, on the leader if one can be found.
    pub async fn attempt<T, F>(&self, call: impl FnOnce(Channel) -> F) -> Result<T>
    where
        F: Future<Output = Result<tonic::Response<T>, tonic::Status>>,
    {
        self.try_once(IN_USE, |leader| call(leader.channel).map_ok(tonic::Response::into_inner)).await
    }

    /// Like [`MetaLink::attempt`], for a call that the leader holds for long. Its silence is no reason to look for another.
    pub async fn listen<T, F>(&self, call: impl FnOnce(Channel) -> F) -> Result<T>
    where
        F: Future<Output = Result<tonic::Response<T>, tonic::Status>>,
    {
        self.try_once(AT_REST, |leader| call(leader.channel).map_ok(tonic::Response::into_inner)).await
    }

    async fn try_once<T, F>(&self, pace: Pace, call: impl FnOnce(Leader) -> F) -> Result<T>
    where
        F: Future<Output = Result<T, tonic::Status>>,
    {
        let known = self.leader.lock().clone();
        let leader = match known {
            Some(leader) => leader,
            None => self.find_leader(0).await?,
        };
        self.refresh_members(&leader, pace.refresh_every);
        let failure = tokio::select! {
            result = call(leader.clone()) => match result {
                Ok(reply) => return Ok(reply),
                Err(status) => Failure::from(status),
            },
            () = self.superseded(&leader, pace.suspect_after) => crate::Code::NotLeader.into(),
            () = sleep(ATTEMPT_TIMEOUT) => Failure::unavailable(format!("{} does not answer", leader.name)),
        };
        if failure.is_transient() {
            self.leader.lock().take_if(|known| known.term == leader.term);
        }
        Err(failure)
    }

    /// Ends when a later leader is found. A frozen or cut-off leader never says that it was deposed.
    async fn superseded(&self, leader: &Leader, suspect_after: Duration) {
        sleep(suspect_after).await;
        while self.find_leader(leader.term + 1).await.is_err() {
            sleep(SEARCH_PAUSE).await;
        }
    }

    async fn find_leader(&self, min_term: u64) -> Result<Leader> {
        let _search = self.search.lock().await;
        if let Some(leader) = self.leader.lock().clone().filter(|leader| leader.term >= min_term) {
            return Ok(leader);
        }
        let mut answers = self.identify();
        let mut problems = Vec::new();
        while let Some((name, channel, identity)) = answers.next().await {
            match identity {
                Ok(identity) => {
                    if identity.leads && identity.term >= min_term {
                        let leader = Leader { name, term: identity.term, channel, mutations: Arc::default() };
                        self.latest_term.fetch_max(leader.term, Ordering::SeqCst);
                        *self.leader.lock() = Some(leader.clone());
                        return Ok(leader);
                    }
                    problems.push(format!("{name} is up"));
                }
                // Only a leader says this of a credential. Any member says it of a protocol version.
                Err(failure) if failure.code() == crate::Code::Denied => return Err(failure),
                Err(failure) => problems.push(format!("{name}: {failure}")),
            }
        }
        problems.sort();
        Err(Failure::unavailable(format!("no metadata leader ({})", problems.join("; "))))
    }

    fn refresh_members(&self, leader: &Leader, every: Duration) {
        let mut refreshed = self.refreshed.lock();
        if refreshed.elapsed() >= every {
            *refreshed = Instant::now();
            let (members, mut leader) = (self.members.clone(), AdminClient::new(leader.channel.clone()));
            tokio::spawn(async move {
                if let Ok(Ok(identity)) = timeout(IDENTIFY_TIMEOUT, leader.identify(Empty {})).await {
                    members.learn(identity.get_ref());
                }
            });
        }
    }
}
