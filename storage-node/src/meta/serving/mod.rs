//! What only the leader knows and does. All progress is in Raft, so the next leader carries on.

mod archivist;
pub mod check;
mod compactor;
mod deafness;
mod defragmenter;
mod leases;
pub mod membership;
mod mender;
mod monitor;
mod mover;
mod mutation;
mod pacer;
pub mod placement;
mod presence;
pub mod reading;
pub mod recovery;
mod repack;
mod repair;
mod restore;
mod room;
mod scrubber;
mod sweeper;
mod traffic;
mod upgrader;

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;
use std::time::Duration;

use openraft::async_runtime::WatchReceiver;
use parking_lot::Mutex;
use tokio::time::Instant;
use weft_core::proto::cluster_record::Recovery;
use weft_core::proto::command::{Kind, Room};
use weft_core::proto::{DataServer, Empty, RaftLogId, SecretRecord};
use weft_core::ticket::TicketKey;
use weft_core::{Code, Result};

use self::leases::Leases;
use self::pacer::Pacers;
pub use self::presence::Presence;
use super::node::Node;
use super::state::{View, keys};
use super::survey::{Survey, survey};
use crate::error::{self, Error};

const RETRY_PAUSE: Duration = Duration::from_millis(100);

struct Surveyed {
    applied: Option<RaftLogId>,
    up: BTreeSet<u64>,
    survey: Arc<Survey>,
}

/// The soft state of one term.
pub struct Leadership {
    pub presence: Presence,
    pub leases: Leases,
    pub locks_changed: tokio::sync::Notify,
    pub server_given_up: tokio::sync::Notify,
    pub tickets: TicketKey,
    pub traffic: traffic::TrafficTotals,
    /// The last event before this term.
    inherited_events: u64,
    /// When each session was last heard from.
    sessions: Mutex<HashMap<u64, Instant>>,
    room: Mutex<Room>,
    /// Why a leaving server's rebuild is stuck.
    obstacles: Mutex<HashMap<u64, String>>,
    surveyed: Mutex<Option<Surveyed>>,
    pacers: Pacers,
    opening_group: tokio::sync::Mutex<()>,
    changing_members: tokio::sync::Mutex<()>,
}

impl Leadership {
    pub fn room(&self) -> Room {
        *self.room.lock()
    }

    fn has_room(&self) -> bool {
        self.room() == Room::Plenty
    }

    pub fn renew_session(&self, id: u64) {
        self.sessions.lock().insert(id, Instant::now());
    }

    pub fn obstacle(&self, server: u64) -> Option<String> {
        self.obstacles.lock().get(&server).cloned()
    }

    /// A survey reads every group, so the last one is kept for as long as nothing changes. It blocks.
    pub fn survey(&self, view: &impl View, up: &BTreeSet<u64>) -> error::Result<Arc<Survey>> {
        let applied = view.require(&keys::applied())?.last;
        let mut surveyed = self.surveyed.lock();
        if let Some(last) = surveyed.as_ref().filter(|last| last.applied == applied && last.up == *up) {
            return Ok(last.survey.clone());
        }
        let survey = Arc::new(survey(view, up)?);
        *surveyed = Some(Surveyed { applied, up: up.clone(), survey: survey.clone() });
        Ok(survey)
    }

    fn up_among(&self, servers: &[DataServer]) -> BTreeSet<u64> {
        servers.iter().filter(|server| self.presence.is_up(server)).map(|server| server.id).collect()
    }
}

/// What a duty works with.
#[derive(Clone)]
pub struct Context {
    pub node: Arc<Node>,
    pub leadership: Arc<Leadership>,
}

/// Does the leader's duties whenever this member leads. Returns only when Raft has stopped.
pub async fn serve_terms(node: &Arc<Node>) -> Error {
    let mut roles = node.raft.server_metrics();
    loop {
        let (leads, vote) = {
            let role = roles.borrow_watched();
            (role.state.is_leader(), role.vote)
        };
        let term_ends = roles.wait_until(|role| role.state.is_leader() != leads || role.vote != vote);
        let ended = tokio::select! {
            ended = term_ends => ended.is_ok(),
            () = lead(node, vote.leader_id.term), if leads => true,
        };
        if node.leadership.lock().take().is_some() {
            tracing::info!("no longer the leader");
        }
        match node.metrics().running_state {
            Err(fatal) => return Error::Raft(fatal.to_string()),
            Ok(()) if !ended => return Error::Raft("its task ended".into()),
            Ok(()) => {}
        }
    }
}

async fn lead(node: &Arc<Node>, term: u64) {
    let leadership = loop {
        match take_office(node, term).await {
            Ok(leadership) => break Arc::new(leadership),
            Err(failure) => tracing::debug!(%failure, "cannot take office yet"),
        }
        tokio::time::sleep(RETRY_PAUSE).await;
    };
    *node.leadership.lock() = Some(leadership.clone());
    tracing::info!(term, "leading");
    let context = &Context { node: node.clone(), leadership };
    let upkeep = async {
        recovery::hold(context).await;
        tokio::join!(
            archivist::run(context),
            sweeper::run(context),
            mender::run(context),
            mover::run(context),
            scrubber::run(context),
            compactor::run(context),
            upgrader::run(context)
        )
    };
    tokio::join!(monitor::run(context), deafness::run(context), upkeep);
}

async fn take_office(node: &Node, term: u64) -> Result<Leadership> {
    let cluster = node.read(|view| view.get(&keys::cluster())).await?;
    if cluster.is_none() {
        node.propose(Kind::Found(format!("{:032x}", rand::random::<u128>()))).await?;
    }
    if cluster.as_ref().is_some_and(|cluster| cluster.recovery() == Recovery::Loaded) {
        node.propose(Kind::BeginRecovery(Empty {})).await?;
    }
    if node.read_local(|view| view.get(&keys::ticket_key())).await?.is_none() {
        node.propose(Kind::TicketKey(SecretRecord { value: rand::random::<[u8; 32]>().to_vec().into() })).await?;
    }
    let ticket_key = node.read_local(|view| view.require(&keys::ticket_key())).await?;
    let unreachable = node.read_local(|view| view.all(&keys::unreachable())).await?;
    let caching = node.read_local(|view| {
        let volume_of = |name: &str| Ok::<_, Error>(view.get(&keys::volumes().named(name))?.unwrap_or_default().id);
        let sessions = view.all(&keys::sessions())?.into_iter().filter(|row| row.value.caching);
        sessions.map(|row| Ok((row.number(0), volume_of(&row.value.volume)?))).collect::<error::Result<Vec<_>>>()
    });
    Ok(Leadership {
        leases: Leases::new(term, caching.await?.into_iter()),
        locks_changed: Default::default(),
        server_given_up: Default::default(),
        tickets: TicketKey::new(&ticket_key.value),
        traffic: Default::default(),
        presence: Presence::new(unreachable.iter().map(|row| row.number(0))),
        inherited_events: cluster.unwrap_or_default().last_event,
        sessions: Mutex::default(),
        room: Mutex::new(room::measure(node).await?),
        obstacles: Mutex::default(),
        surveyed: Mutex::default(),
        pacers: Pacers::default(),
        opening_group: Default::default(),
        changing_members: Default::default(),
    })
}

/// Logs why a round of a duty failed. The next round tries again.
fn note_failure<T>(duty: &str, result: Result<T>) -> Option<T> {
    match &result {
        Err(failure) if failure.code() != Code::NotLeader => tracing::warn!(duty, %failure, "will try again"),
        _ => {}
    }
    result.ok()
}
