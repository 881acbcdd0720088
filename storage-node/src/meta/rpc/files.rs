//! What clients ask: sessions, names, leases, locks, and where bytes are.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use futures::stream::BoxStream;
use tokio::time::{Instant, timeout_at};
use tonic::{Request, Status, Streaming};
use weft_core::ids::{GroupId, InodeId, SessionId};
use weft_core::limits::{LEASE_SLACK, LISTEN_TIME};
use weft_core::net::answer_each;
use weft_core::proto::command::{Kind, RecordShards};
use weft_core::proto::meta_server::Meta;
use weft_core::proto::{
    self, AwaitLockRequest, DirectoryPage, Empty, FileMap, InodeRequest, Leased, LockList, LockProgress, LookupReply,
    LookupRequest, Mutation, MutationReply, ReadDirectoryRequest, ReadMapRequest, Recalls, RefreshedRequest,
    Reservation, ReserveRequest, SessionOptions, SessionRecord, SessionReport, ShardName, SurrenderRequest,
    TestLockRequest, VolumeUsage, WatchRequest, Xattrs, watch_request,
};
use weft_core::ticket::Grant;
use weft_core::ticket::Operation::{Read, Write};
use weft_core::{Code, Failure};

use super::{Answer, Service, answer, requests, usage};
use crate::error::{Error, Result};
use crate::meta::cluster::placement::{self, Purpose};
use crate::meta::serving::{Caller, Leader, Visitor};
use crate::meta::state::{Source, conflict, query};
use crate::meta::store::{Frozen, Probe};

/// How long a call that waits for news is held open.
const HOLD: Duration = Duration::from_secs(1);
const HOLDS_END_EVERY: Duration = Duration::from_millis(100);

/// The servers that a client may ask a reservation to keep off.
const MAX_SERVERS_AVOIDED: usize = 8192;

/// A little under `hold` later. Holds end together, since to wake up costs an idle leader more than to answer.
fn end_of_hold(arrived: Instant, hold: Duration) -> Instant {
    static ORIGIN: OnceLock<Instant> = OnceLock::new();
    let end = arrived + hold;
    let late = (end - *ORIGIN.get_or_init(|| arrived)).as_nanos() % HOLDS_END_EVERY.as_nanos();
    end - Duration::from_nanos(late as u64)
}

fn session(view: &impl Source, caller: Caller, id: u64) -> Result<SessionRecord> {
    Ok(caller.session(view, SessionId(id))?.ok_or(Code::SessionExpired)?)
}

fn locks(view: &Frozen, caller: Caller, volume: &str, inode: u64) -> Result<LockList> {
    query::locks(view, caller.volume(view, volume, Read)?.id(), InodeId(inode))
}

fn open<T>(request: Request<T>) -> weft_core::Result<(Caller, T)> {
    Ok((Caller::of(&request)?, request.into_inner()))
}

fn reader(caller: Caller, volume: &str, session: u64) -> Visitor {
    Visitor {
        caller,
        volume: volume.into(),
        need: Read,
        session: SessionId(session),
        wants_delegations: false,
        deferred: false,
    }
}

impl Service {
    /// The leader, for a linearizable read. See `LookupRequest::leased_in`.
    async fn confirmed_leader(&self, leased_in: u64) -> weft_core::Result<Arc<Leader>> {
        let leader = self.server.leader()?;
        if leased_in != leader.leases.term {
            self.node.confirm_lead().await?;
        }
        Ok(leader)
    }

    async fn commit(self, caller: Caller, mutation: Mutation) -> weft_core::Result<MutationReply> {
        requests::check_mutation(&mutation)?;
        let leader = self.server.leader()?;
        tokio::spawn(async move { leader.mutate(caller, mutation).await }).await?
    }
}

#[tonic::async_trait]
impl Meta for Service {
    async fn open_session(&self, request: Request<SessionOptions>) -> Answer<proto::SessionId> {
        let (caller, options) = open(request)?;
        let (volume, is_snapshot) = (options.volume.clone(), options.volume.contains('@'));
        self.server.leader()?;
        let credential = move |view: &Frozen| caller.volume(view, &volume, Read).and_then(|_| caller.credential(view));
        let read_only =
            self.node.read_local(credential).await?.is_some_and(|credential| credential.read_only) || is_snapshot;
        let (options, volume) =
            (SessionOptions { credential: caller.credential_id(), ..options.clone() }, options.volume);
        let id = self.node.propose(Kind::OpenSession(options)).await?.number;
        let restored_at = self.node.read_local(move |view| query::history_start(view, &volume)).await?;
        answer(Ok(proto::SessionId { id, restored_at, read_only }))
    }

    async fn keep_alive(&self, request: Request<SessionReport>) -> Answer<Empty> {
        let ((caller, SessionReport { id, traffic }), leader) = (open(request)?, self.server.leader()?);
        let session = leader.renew_session(caller, SessionId(id)).await?;
        leader.traffic.add(session.volume, traffic.unwrap_or_default());
        answer(Ok(Empty {}))
    }

    async fn close_session(&self, request: Request<SessionReport>) -> Answer<Empty> {
        let ((caller, SessionReport { id, traffic }), leader) = (open(request)?, self.server.leader()?);
        let session = self.node.read_local(move |view| caller.session(view, SessionId(id))).await?;
        self.node.propose(Kind::CloseSession(id)).await?;
        leader.leases.forget(SessionId(id));
        leader.locks_changed.notify_waiters();
        session.into_iter().for_each(|session| leader.traffic.add(session.volume, traffic.unwrap_or_default()));
        answer(Ok(Empty {}))
    }

    async fn watch(&self, request: Request<WatchRequest>) -> Answer<Recalls> {
        let ((caller, request), leader) = (open(request)?, self.server.leader()?);
        let arrived = Instant::now();
        let id = request.session;
        let read = move |view: &Probe| {
            let session = session(view, caller, id)?;
            Ok((session.caching, query::find_volume(view, &session.volume)?.unwrap_or_default().id()))
        };
        // Only a refusal needs the lead confirmed first.
        let (caching, volume) = match self.node.probe(read).await {
            Ok(found) => found,
            Err(_) => {
                self.node.confirm_lead().await?;
                self.node.probe(read).await?
            }
        };
        if !caching {
            return answer(Err(Failure::invalid("the session was not opened for caching")));
        }
        let until = match request.kind() {
            watch_request::Kind::Renew => end_of_hold(arrived, HOLD),
            watch_request::Kind::Resume => arrived,
            watch_request::Kind::Listen => {
                leader.renew_session(caller, SessionId(id)).await?;
                end_of_hold(arrived, LISTEN_TIME)
            }
        };
        let recalls = leader.leases.watch(&request, volume, until).await;
        // This proves that nobody else led just before the client asked, which is when its leases start.
        self.node.confirm_lead_since(arrived.checked_sub(LEASE_SLACK).unwrap_or(arrived)).await?;
        self.server.leader()?;
        if self.node.metrics().current_term != leader.leases.term {
            return answer(Err(Code::NotLeader.into()));
        }
        answer(Ok(recalls))
    }

    async fn surrender(&self, request: Request<SurrenderRequest>) -> Answer<Empty> {
        let ((caller, request), leader) = (open(request)?, self.server.leader()?);
        self.node.probe(move |view| caller.session(view, SessionId(request.session))).await?;
        leader.leases.surrender(request);
        leader.grants.retain(|session| session.0 != request.session);
        answer(Ok(Empty {}))
    }

    async fn refreshed(&self, request: Request<RefreshedRequest>) -> Answer<Empty> {
        let ((caller, request), leader) = (open(request)?, self.server.leader()?);
        let session = SessionId(request.session);
        self.node.probe(move |view| caller.session(view, session)).await?;
        leader.leases.refreshed(&request);
        answer(Ok(Empty {}))
    }

    async fn mutate(&self, request: Request<Mutation>) -> Answer<MutationReply> {
        let (caller, mutation) = open(request)?;
        answer(self.clone().commit(caller, mutation).await)
    }

    type MutateEachStream = BoxStream<'static, std::result::Result<MutationReply, Status>>;

    async fn mutate_each(&self, request: Request<Streaming<Mutation>>) -> Answer<Self::MutateEachStream> {
        let ((caller, mutations), service) = (open(request)?, self.clone());
        answer(Ok(answer_each("Meta/Mutate", mutations, move |mutation| service.clone().commit(caller, mutation))))
    }

    async fn lookup(&self, request: Request<LookupRequest>) -> Answer<LookupReply> {
        let (caller, request) = open(request)?;
        let wants_delegations = request.wants_delegations;
        let visitor = Visitor { wants_delegations, ..reader(caller, &request.volume, request.session) };
        let leader = self.confirmed_leader(request.leased_in).await?;
        let read = leader.visit(visitor, move |view, lessor| {
            let caching = request.session != 0;
            let found = match query::lookup(view, &request) {
                Err(Error::Failure(failure)) if caching && failure.code() == Code::NotFound => None,
                found => Some(lessor.lease(view, Some(found?))?),
            };
            let start = || query::find_inode(view, lessor.volume, InodeId(request.start));
            let start = if caching && !request.path.is_empty() { Some(lessor.lease(view, start()?)?) } else { None };
            Ok(LookupReply { found, start })
        });
        answer(read.await)
    }

    async fn read_directory(&self, request: Request<ReadDirectoryRequest>) -> Answer<DirectoryPage> {
        let (caller, request) = open(request)?;
        let visitor = Visitor {
            wants_delegations: request.wants_delegations,
            ..reader(caller, &request.volume, request.session)
        };
        answer(self.confirmed_leader(request.leased_in).await?.list(visitor, request).await)
    }

    async fn read_map(&self, request: Request<ReadMapRequest>) -> Answer<FileMap> {
        let (caller, request) = open(request)?;
        let leader = self.confirmed_leader(request.leased_in).await?;
        let read = leader.visit(reader(caller, &request.volume, request.session), move |view, lessor| {
            let leader = lessor.leader;
            let mut map = query::read_map(view, &request, |server| leader.cluster.liveness.is_up(server))?;
            for group in &mut map.groups {
                let extents = map.extents.iter().chain(map.neighbours.iter().flat_map(|other| &other.extents));
                let segments = extents.filter_map(|extent| Some(extent.stored()?.0));
                let grant = match lessor.volume.is_clone() || lessor.volume.is_snapshot() {
                    true if query::named_group(view, GroupId(group.id))?.volume() != lessor.volume => {
                        Grant::reading_only(segments.filter(|it| it.group == group.id).map(|it| it.index))
                    }
                    _ => Grant::whole_slot(Read),
                };
                caller.add_tickets(&leader.cluster.tickets, group, &grant);
            }
            let Leased { inode, lease, .. } = lessor.lease(view, map.inode)?;
            Ok(FileMap { inode, lease, ..map })
        });
        answer(read.await)
    }

    async fn read_xattrs(&self, request: Request<InodeRequest>) -> Answer<Xattrs> {
        let (caller, InodeRequest { volume, inode }) = open(request)?;
        let read = self.node.read(move |view| {
            let volume = caller.volume(view, &volume, Read)?.id();
            let version = query::inode(view, volume, InodeId(inode))?.version;
            Ok(Xattrs { xattrs: query::xattrs(view, volume, InodeId(inode))?, version })
        });
        answer(read.await)
    }

    async fn read_usage(&self, request: Request<InodeRequest>) -> Answer<VolumeUsage> {
        let (leader, (caller, InodeRequest { volume, inode })) = (self.server.leader()?, open(request)?);
        self.node.confirm_lead().await?;
        let read = leader.cluster.survey(move |cluster, view, survey| {
            usage::usage(cluster, view, survey, &caller.volume(view, &volume, Read)?, InodeId(inode))
        });
        answer(read.await)
    }

    async fn test_lock(&self, request: Request<TestLockRequest>) -> Answer<LockList> {
        let (caller, TestLockRequest { volume, inode, lock }) = open(request)?;
        let LockList { held, waiting } = self.node.read(move |view| locks(view, caller, &volume, inode)).await?;
        let first = held.into_iter().find(|other| lock.is_some_and(|lock| conflict(other, &lock)));
        answer(Ok(LockList { held: Vec::from_iter(first), waiting }))
    }

    async fn await_lock(&self, request: Request<AwaitLockRequest>) -> Answer<LockProgress> {
        let (leader, until) = (self.server.leader()?, Instant::now() + HOLD);
        let caller = Caller::of(&request)?;
        loop {
            let (changed, request) = (leader.locks_changed.notified(), request.get_ref().clone());
            let is_granted = self.node.read(move |view| {
                session(view, caller, request.session)?;
                let waiting = locks(view, caller, &request.volume, request.inode)?.waiting;
                Ok(!waiting.iter().any(|lock| (lock.session, lock.ticket) == (request.session, request.ticket)))
            });
            let granted = is_granted.await?;
            if granted || Instant::now() >= until || timeout_at(until, changed).await.is_err() {
                return answer(Ok(LockProgress { granted }));
            }
        }
    }

    async fn reserve(&self, request: Request<ReserveRequest>) -> Answer<Reservation> {
        let ((caller, request), leader) = (open(request)?, self.server.leader()?);
        if request.avoid.len() + request.full.len() + request.busy_groups.len() > MAX_SERVERS_AVOIDED {
            return answer(Err(Failure::invalid(format!(
                "at most {MAX_SERVERS_AVOIDED} servers and groups can be avoided"
            ))));
        }
        let volume = request.volume.clone();
        self.node.read_local(move |view| caller.volume(view, &volume, Write)).await?;
        let mut reservation = placement::reserve(&leader.cluster, request, Purpose::Client).await?;
        let grant = Grant::reserved(&reservation)?;
        caller.add_tickets(&leader.cluster.tickets, reservation.group.get_or_insert_default(), &grant);
        answer(Ok(reservation))
    }

    async fn report_damage(&self, request: Request<ShardName>) -> Answer<Empty> {
        let (caller, ShardName { group, slot, segment }) = open(request)?;
        self.server.leader()?;
        let check = self.node.read_local(move |view| {
            let Some(own) = caller.credential(view)? else { return Ok(()) };
            let volume = query::volume(view, &own.volume)?.id();
            match query::group(view, GroupId(group))? {
                Some(group) if !query::may_read(view, volume, &group, segment)? => {
                    Err(Failure::denied("the group is another volume's").into())
                }
                _ => Ok(()),
            }
        });
        check.await?;
        let report = RecordShards { group, slot, bad: vec![segment], ..RecordShards::default() };
        answer(self.node.propose(Kind::RecordShards(report)).await.map(|_| Empty {}))
    }
}
