//! What a leader knows of the servers and the pools beyond the stored state: who is up, where there is space, and what
//! the groups add up to. It is all rebuilt in each term, and decides where data goes.

mod ages;
mod client_check;
pub mod health;
mod liveness;
pub mod membership;
pub mod placement;
mod promises;
pub mod space;
pub mod survey;

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

pub use ages::Ages;
pub use liveness::{Liveness, SILENCE_LIMIT};
use parking_lot::Mutex;
use tokio::time::Instant;
use weft_core::Result;
use weft_core::ids::ServerId;
use weft_core::proto::DataServer;
use weft_core::ticket::Issuer;

use self::survey::{Survey, Surveyor};
use super::raft::Node;
use super::state::query;
use super::store::Frozen;
use crate::error::{self, blocking};

pub struct Cluster {
    pub node: Arc<Node>,
    pub liveness: Liveness,
    pub tickets: Issuer,
    pub shortage: Mutex<space::Shortage>,
    /// When retained segments were last freed.
    pub last_freed: Mutex<Option<Instant>>,
    /// Why a leaving server's rebuild is stuck.
    pub blocked_reasons: Mutex<HashMap<ServerId, String>>,
    /// After a restore: the data servers whose holdings were last compared with the metadata.
    pub examined: Mutex<BTreeSet<ServerId>>,
    client_checks: client_check::ClientChecks,
    disk_is_full: AtomicBool,
    /// What is left of it is for deletions, and not even downloads may borrow.
    disk_is_spent: AtomicBool,
    promises: promises::Promises,
    surveyor: Mutex<Surveyor>,
    reserving: [tokio::sync::Mutex<()>; 32],
    changing_members: tokio::sync::Mutex<()>,
}

impl Cluster {
    pub async fn new(node: Arc<Node>, tickets: Issuer) -> Result<Arc<Self>> {
        let outages = node.read_local(query::outages).await?;
        let cluster = Self {
            node,
            tickets,
            liveness: Liveness::new(outages.into_keys().map(ServerId)),
            shortage: Mutex::default(),
            last_freed: Mutex::default(),
            blocked_reasons: Mutex::default(),
            examined: Mutex::default(),
            client_checks: Default::default(),
            disk_is_full: AtomicBool::new(false),
            disk_is_spent: AtomicBool::new(false),
            promises: Default::default(),
            surveyor: Mutex::default(),
            reserving: Default::default(),
            changing_members: Default::default(),
        };
        cluster.check_disk().await.map(|()| Arc::new(cluster))
    }

    pub fn blocked_reason(&self, server: ServerId) -> Option<String> {
        self.blocked_reasons.lock().get(&server).cloned()
    }

    pub fn has_examined(&self, servers: &BTreeSet<ServerId>) -> bool {
        servers.is_subset(&self.examined.lock())
    }

    pub fn up_among(&self, servers: &[DataServer]) -> BTreeSet<ServerId> {
        servers.iter().filter(|server| self.liveness.is_up(server)).map(DataServer::id).collect()
    }

    /// A local read with the survey of the very state that it sees. Others wait meanwhile, so it must be short.
    pub async fn survey<T: Send + 'static>(
        self: &Arc<Self>,
        read: impl FnOnce(&Self, &Frozen, &Survey) -> error::Result<T> + Send + 'static,
    ) -> Result<T> {
        let cluster = self.clone();
        let read = blocking(move || {
            let mut surveyor = cluster.surveyor.lock();
            let (view, survey) = surveyor.catch_up(&cluster.node.database)?;
            read(&cluster, view, survey)
        });
        Ok(read.await?)
    }
}
