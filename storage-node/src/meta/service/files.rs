//! What clients ask: sessions, names, leases, locks, and where bytes are.

use std::time::Duration;

use prost::Message;
use tokio::time::{Instant, timeout_at};
use tonic::Request;
use weft_core::limits::MAX_MUTATION_BYTES;
use weft_core::proto::command::{Kind, RecordShards};
use weft_core::proto::meta_server::Meta;
use weft_core::proto::{
    AwaitLockRequest, DirectoryPage, Empty, FileMap, Inode, InodeRequest, Leased, LockList, LockProgress, LookupReply,
    LookupRequest, Mutation, MutationReply, ReadDirectoryRequest, ReadMapRequest, Recalls, Reservation, ReserveRequest,
    SessionId, SessionOptions, SessionRecord, ShardName, TestLockRequest, VolumeUsage, WatchRequest, Xattrs,
};
use weft_core::{Code, Failure};

use super::{Answer, Service, answer, usage};
use crate::error::{Error, Result};
use crate::meta::database::Frozen;
use crate::meta::leader::placement::{self, Purpose};
use crate::meta::leader::{Context, Leadership};
use crate::meta::state::{View, conflict, keys, query};

/// How long a call that waits for news is held open.
const HOLD: Duration = Duration::from_secs(1);

fn session(view: &Frozen, id: u64) -> Result<SessionRecord> {
    Ok(view.get(&keys::sessions().with(id))?.ok_or(Code::SessionExpired)?)
}

fn locks(view: &Frozen, volume: &str, inode: u64) -> Result<LockList> {
    Ok(view.get(&keys::locks(query::volume(view, volume)?.id).with(inode))?.unwrap_or_default())
}

impl Service {
    /// A linearizable read that can lease the inodes it finds to `session`.
    async fn read_and_lease<T: Send + 'static>(
        &self,
        session: u64,
        volume: String,
        read: impl FnOnce(&Frozen, &Leadership, &dyn Fn(Option<Inode>) -> Leased) -> Result<T> + Send + 'static,
    ) -> Answer<T> {
        let leadership = self.node.leadership()?;
        let moment = leadership.leases.now();
        let read = self.node.read(move |view| {
            let volume = query::volume(view, &volume)?.id;
            let grant = |inode: &Inode| leadership.leases.grant(session, volume, inode.number, moment);
            read(view, &leadership, &|inode| Leased { lease: inode.as_ref().map_or(0, grant), inode })
        });
        answer(read.await)
    }
}

#[tonic::async_trait]
impl Meta for Service {
    async fn open_session(&self, request: Request<SessionOptions>) -> Answer<SessionId> {
        answer(
            self.node
                .propose(Kind::OpenSession(request.into_inner()))
                .await
                .map(|reply| SessionId { id: reply.number }),
        )
    }

    async fn keep_alive(&self, request: Request<SessionId>) -> Answer<Empty> {
        let (id, leadership) = (request.get_ref().id, self.node.leadership()?);
        self.node.read(move |view| session(view, id)).await?;
        leadership.renew_session(id);
        answer(Ok(Empty {}))
    }

    async fn close_session(&self, request: Request<SessionId>) -> Answer<Empty> {
        let (id, leadership) = (request.get_ref().id, self.node.leadership()?);
        self.node.propose(Kind::CloseSession(id)).await?;
        leadership.leases.forget(id);
        leadership.locks_changed.notify_waiters();
        answer(Ok(Empty {}))
    }

    async fn watch(&self, request: Request<WatchRequest>) -> Answer<Recalls> {
        let (request, leadership) = (request.into_inner(), self.node.leadership()?);
        // The read proves that nobody else led when the client asked, which is when its leases start.
        if !self.node.read(move |view| session(view, request.session)).await?.caching {
            return answer(Err(Failure::invalid("the session was not opened for caching")));
        }
        let recalls = leadership.leases.watch(request, Instant::now() + HOLD).await;
        if self.node.metrics().current_term != leadership.leases.term {
            return answer(Err(Code::NotLeader.into()));
        }
        answer(Ok(recalls))
    }

    async fn mutate(&self, request: Request<Mutation>) -> Answer<MutationReply> {
        let mutation = request.into_inner();
        if mutation.encoded_len() > MAX_MUTATION_BYTES {
            return answer(Err(Failure::invalid(format!("a mutation has at most {MAX_MUTATION_BYTES} bytes"))));
        }
        let context = Context { node: self.node.clone(), leadership: self.node.leadership()? };
        answer(tokio::spawn(async move { context.mutate(mutation).await }).await.map_err(Failure::from).flatten())
    }

    async fn lookup(&self, request: Request<LookupRequest>) -> Answer<LookupReply> {
        let request = request.into_inner();
        let read = self.read_and_lease(request.session, request.volume.clone(), move |view, _, lease| {
            let caching = request.session != 0;
            let found = match query::lookup(view, &request) {
                Err(Error::Failure(failure)) if caching && failure.code() == Code::NotFound => None,
                found => Some(lease(Some(found?))),
            };
            let key = keys::inodes(query::volume(view, &request.volume)?.id).with(request.start);
            let start = if caching && !request.path.is_empty() { Some(lease(view.get(&key)?)) } else { None };
            Ok(LookupReply { found, start })
        });
        read.await
    }

    async fn read_directory(&self, request: Request<ReadDirectoryRequest>) -> Answer<DirectoryPage> {
        let request = request.into_inner();
        let read = self.read_and_lease(request.session, request.volume.clone(), move |view, _, lease| {
            let mut page = query::read_directory(view, &request)?;
            page.directory = page.directory.map(|directory| lease(directory.inode));
            for entry in &mut page.entries {
                Leased { inode: entry.inode, lease: entry.lease } = lease(entry.inode.take());
            }
            Ok(page)
        });
        read.await
    }

    async fn read_map(&self, request: Request<ReadMapRequest>) -> Answer<FileMap> {
        let request = request.into_inner();
        let read = self.read_and_lease(request.session, request.volume.clone(), move |view, leadership, lease| {
            let map = query::read_map(view, &request, |server| leadership.presence.is_up(server))?;
            let Leased { inode, lease } = lease(map.inode);
            Ok(FileMap { inode, lease, ..map })
        });
        read.await
    }

    async fn read_xattrs(&self, request: Request<InodeRequest>) -> Answer<Xattrs> {
        let InodeRequest { volume, inode } = request.into_inner();
        let read = self.node.read(move |view| {
            let volume = query::volume(view, &volume)?.id;
            let version = query::inode(view, volume, inode)?.version;
            Ok(Xattrs { xattrs: view.values(&keys::xattrs(volume).with(inode))?, version })
        });
        answer(read.await)
    }

    async fn read_usage(&self, request: Request<InodeRequest>) -> Answer<VolumeUsage> {
        let (leadership, limit) = (self.node.leadership()?, self.node.metadata_limit());
        answer(self.node.read(move |view| usage::usage(view, &leadership, limit, request.get_ref())).await)
    }

    async fn test_lock(&self, request: Request<TestLockRequest>) -> Answer<LockList> {
        let TestLockRequest { volume, inode, lock } = request.into_inner();
        let LockList { held, waiting } = self.node.read(move |view| locks(view, &volume, inode)).await?;
        let first = held.into_iter().find(|other| lock.is_some_and(|lock| conflict(other, &lock)));
        answer(Ok(LockList { held: Vec::from_iter(first), waiting }))
    }

    async fn await_lock(&self, request: Request<AwaitLockRequest>) -> Answer<LockProgress> {
        let (leadership, until) = (self.node.leadership()?, Instant::now() + HOLD);
        loop {
            let (changed, request) = (leadership.locks_changed.notified(), request.get_ref().clone());
            let is_granted = self.node.read(move |view| {
                session(view, request.session)?;
                let waiting = locks(view, &request.volume, request.inode)?.waiting;
                Ok(!waiting.iter().any(|lock| (lock.session, lock.ticket) == (request.session, request.ticket)))
            });
            let granted = is_granted.await?;
            if granted || Instant::now() >= until || timeout_at(until, changed).await.is_err() {
                return answer(Ok(LockProgress { granted }));
            }
        }
    }

    async fn reserve(&self, request: Request<ReserveRequest>) -> Answer<Reservation> {
        answer(placement::reserve(&self.node, &self.node.leadership()?, request.into_inner(), Purpose::Client).await)
    }

    async fn report_damage(&self, request: Request<ShardName>) -> Answer<Empty> {
        let ShardName { group, slot, segment } = request.into_inner();
        let report = RecordShards { group, slot, bad: vec![segment], ..RecordShards::default() };
        answer(self.node.propose(Kind::RecordShards(report)).await.map(|_| Empty {}))
    }
}
