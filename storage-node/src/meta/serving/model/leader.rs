//! The real state machine and the real lease table, with elections and the expiry of sessions, and without Raft.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use tokio::time::{Instant, sleep};
use weft_core::ids::{InodeId, SessionId, VolumeId};
use weft_core::limits::{LISTEN_TIME, MAX_GRANT_BYTES, SESSION_TIMEOUT};
use weft_core::proto::command::{Kind, Recalled};
use weft_core::proto::{
    Command, Inode, Leased, Mutation, MutationReply, Recalls, Reply, WatchRequest, operation, watch_request,
};
use weft_core::{Code, Result};

use crate::error;
use crate::meta::serving::Caller;
use crate::meta::serving::leases::{Freshness, Leases, Moment, Reach};
use crate::meta::state::tests::Rows;
use crate::meta::state::{self, APPLY_VERSION, Pair, Source, Txn, query};

pub const VOLUME: VolumeId = VolumeId(1);

pub struct World {
    pub rows: Mutex<Rows>,
    pub heard: Mutex<BTreeMap<u64, Instant>>,
    leases: Mutex<Arc<Leases>>,
    /// The last leader as it was, which answers those who are cut off with it.
    pub deposed: Mutex<Option<Arc<World>>>,
    random: Mutex<StdRng>,
    started: Instant,
    is_deposed: bool,
}

/// It notes the inodes that are read, as the store's does.
pub struct View<'a>(&'a Rows, Mutex<Vec<InodeId>>);

impl Source for View<'_> {
    fn read(&self, key: &[u8]) -> error::Result<Option<Vec<u8>>> {
        self.1.lock().extend(state::inode_of(key));
        self.0.read(key)
    }

    fn read_range(&self, start: &[u8], end: &[u8], limit: usize) -> error::Result<Vec<Pair>> {
        self.0.read_range(start, end, limit)
    }
}

pub struct Lessor<'a> {
    leases: &'a Leases,
    session: SessionId,
    moment: Moment,
    delegations: bool,
}

impl Lessor<'_> {
    pub fn lease(&self, view: &impl Source, inode: Option<Inode>) -> Leased {
        let Some(number) = inode.as_ref().map(Inode::id) else { return Leased::default() };
        let lease = self.leases.grant(self.session, VOLUME, number, self.moment);
        let is_unpinned = query::pinners(view, VOLUME, number, 2).unwrap().iter().all(|pinner| *pinner == self.session);
        let delegated =
            lease != 0 && self.delegations && is_unpinned && self.leases.delegate(self.session, VOLUME, number);
        Leased { inode, lease, delegated }
    }
}

impl World {
    pub fn new(seed: u64) -> Arc<Self> {
        let world = Self {
            rows: Mutex::default(),
            heard: Mutex::default(),
            leases: Mutex::new(Arc::new(Leases::new(1, [].into_iter()))),
            deposed: Mutex::default(),
            random: Mutex::new(StdRng::seed_from_u64(seed)),
            started: Instant::now(),
            is_deposed: false,
        };
        world.apply(Kind::Found("ab".into())).and(world.apply(Kind::RaiseVersion(APPLY_VERSION))).unwrap();
        Arc::new(world)
    }

    pub fn below(&self, limit: u64) -> u64 {
        self.random.lock().random_range(0..limit)
    }

    /// Lets other things happen first.
    pub async fn delay(&self) {
        let limit = if self.below(50) == 0 { 80 } else { 3 };
        sleep(Duration::from_millis(self.below(limit))).await;
    }

    pub fn leases(&self) -> Arc<Leases> {
        self.leases.lock().clone()
    }

    fn check_term(&self, leases: &Leases) -> Result<()> {
        if self.leases().term == leases.term { Ok(()) } else { Err(Code::NotLeader.into()) }
    }

    fn time_ns(&self) -> u64 {
        1_000_000_000 + self.started.elapsed().as_nanos() as u64
    }

    pub fn apply(&self, kind: Kind) -> Result<Reply> {
        self.commit(Command { time_ns: self.time_ns(), kind: Some(kind), ..Command::default() })
    }

    fn commit(&self, command: Command) -> Result<Reply> {
        let mut reply = self.rows.lock().apply(&command).0;
        reply.failure.take().map_or(Ok(reply), Err)
    }

    pub fn elect(&self) {
        let sessions = query::sessions(&*self.rows.lock()).unwrap().into_iter().map(|(id, _)| (id, VOLUME));
        let next = Arc::new(Leases::new(self.leases().term + 1, sessions));
        let last = std::mem::replace(&mut *self.leases.lock(), next);
        last.close();
        *self.deposed.lock() = Some(Arc::new(Self {
            rows: self.rows.lock().clone().into(),
            heard: Mutex::default(),
            leases: last.into(),
            deposed: Mutex::default(),
            random: self.random.lock().clone().into(),
            started: self.started,
            is_deposed: true,
        }));
    }

    pub async fn expire_sessions(self: Arc<Self>) {
        loop {
            sleep(Duration::from_secs(1)).await;
            for (session, _) in self.heard.lock().extract_if(.., |_, at| at.elapsed() > SESSION_TIMEOUT) {
                self.apply(Kind::CloseSession(session)).unwrap();
                self.leases().forget(SessionId(session));
            }
        }
    }

    pub fn check_session(&self, session: u64) -> Result<()> {
        self.heard.lock().get(&session).map(drop).ok_or(Code::SessionExpired.into())
    }

    pub async fn watch(&self, request: WatchRequest) -> Result<Recalls> {
        let leases = self.check_session(request.session).map(|()| self.leases())?;
        let hold = match request.kind() {
            watch_request::Kind::Renew => Duration::from_secs(1),
            watch_request::Kind::Resume => Duration::ZERO,
            watch_request::Kind::Listen => {
                self.heard.lock().insert(request.session, Instant::now());
                LISTEN_TIME
            }
        };
        let recalls = leases.watch(&request, VOLUME, Instant::now() + hold).await;
        self.check_term(&leases).map(|()| recalls)
    }

    /// Reads until no other session's delegation was in the way.
    pub async fn visit<T>(
        &self,
        (session, delegations, deferred): (u64, bool, bool),
        read: impl Fn(&View, &Lessor) -> error::Result<T>,
    ) -> Result<T> {
        let (leases, session) = (self.leases(), SessionId(session));
        loop {
            let moment = leases.now();
            let (found, inodes) = {
                let rows = self.rows.lock();
                let view = View(&rows, Mutex::default());
                (read(&view, &Lessor { leases: &leases, session, moment, delegations }), view.1.into_inner())
            };
            let reach = Reach { session, volume: VOLUME, inodes, deferred };
            let freshness = leases.outlast_delegations(&reach, moment).await;
            self.check_term(&leases)?;
            // These need a quorum.
            if self.is_deposed && freshness != Freshness::Current {
                return Err(Code::NotLeader.into());
            }
            if freshness != Freshness::Outdated {
                return Ok(found?);
            }
        }
    }

    pub async fn mutate(&self, mutation: Mutation) -> Result<MutationReply> {
        let (leases, session, deferred) = (self.leases(), SessionId(mutation.session), mutation.deferred);
        let (moment, time_ns, delegations) = (leases.now(), self.time_ns(), mutation.wants_delegations);
        let command = Command { time_ns, kind: Some(Kind::Mutate(mutation.clone())), ..Command::default() };
        let rehearse = |view: &View, _: &Lessor| {
            let last = query::volume(view, &mutation.volume)?.last_inode;
            let changed = state::apply(&mut Txn::new(view), &command)?.changed;
            Ok(Vec::from_iter(changed.into_iter().filter(|inode| *inode <= last).map(InodeId)))
        };
        let is_for_readers = Caller::need_of(&mutation.operations) == weft_core::ticket::Operation::Read;
        let inodes =
            if is_for_readers { Vec::new() } else { self.visit((session.0, false, deferred), rehearse).await? };
        let kinds = || mutation.operations.iter().filter_map(|operation| operation.kind.as_ref());
        let names = Vec::from_iter(kinds().flat_map(operation::Kind::places).cloned());
        let change = leases.recall(session, VOLUME, &inodes, &names).await;
        let recalled = Some(Recalled { term: leases.term, inodes: inodes.iter().map(|inode| inode.0).collect() });
        if !inodes.is_empty() {
            leases.outlast_delegations(&Reach { session, volume: VOLUME, inodes, deferred }, moment).await;
        }
        self.delay().await;
        self.check_term(&leases)?;
        let reply = self.commit(Command { recalled, grantable: MAX_GRANT_BYTES, ..command })?;
        drop(change);
        let pinners = |&inode: &u64| {
            let pinners = query::pinners(&*self.rows.lock(), VOLUME, InodeId(inode), usize::MAX).unwrap();
            pinners.into_iter().filter(|pinner| *pinner != session).map(move |pinner| (pinner, InodeId(inode)))
        };
        if kinds().any(operation::Kind::changes_bytes) {
            let pinners = Vec::from_iter(reply.changed.iter().flat_map(pinners));
            let refreshed = leases.refresh(&pinners);
            if !deferred {
                refreshed.await;
            }
        }
        leases.share_alike(VOLUME, &reply.changed);
        let Reply { inode, queued, reserved_inode, granted, owner_is_free, number, .. } = reply;
        let mut answer = MutationReply { inode, queued, reserved_inode, granted, owner_is_free, ..Default::default() };
        let (rows, lessor) = (self.rows.lock(), Lessor { leases: &leases, session, moment: leases.now(), delegations });
        for changed in reply.changed {
            match query::find_inode(&*rows, VOLUME, InodeId(changed))? {
                None => answer.deleted.push(changed),
                Some(inode) if inode.version <= number => answer.changed.push(lessor.lease(&*rows, Some(inode))),
                inode => answer.changed.push(Leased { inode, ..Leased::default() }),
            }
        }
        Ok(MutationReply { time_ns: self.time_ns(), ..answer })
    }
}
