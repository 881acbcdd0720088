//! One process of a mount, as the world sees it: its link to the leader, its intent log, and its death.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::{Instant, sleep};
use weft_client::cached::{Kernel, Medium, Notice, Servers, TrafficMeter, Window};
use weft_core::ids::InodeId;
use weft_core::proto::command::Kind;
use weft_core::proto::extent::Source;
use weft_core::proto::*;
use weft_core::{Code, Failure, Result};

use super::caches::Caches;
use super::leader::{VOLUME, World};
use crate::error::Error;
use crate::meta::state::query;

const TIMEOUT: Duration = Duration::from_secs(120);

/// What outlives a process.
pub struct Node {
    pub world: Arc<World>,
    pub caches: Caches,
    pub log: Mutex<Vec<u8>>,
    pub cut_off_until: Mutex<Instant>,
    pub loses_messages: bool,
}

pub struct Process {
    pub node: Arc<Node>,
    pub is_dead: watch::Sender<bool>,
    /// It is killed in place of the write to its log that brings this to zero.
    pub writes_left: AtomicU64,
    pub traffic: TrafficMeter,
    pub read_window: Window,
    pub latest_term: AtomicU64,
}

pub struct Log(pub Arc<Process>);

impl Medium for Log {
    fn write_at(&self, bytes: &[u8], offset: u64) {
        if self.0.writes_left.fetch_sub(1, Relaxed) == 1 {
            self.0.is_dead.send_replace(true);
        }
        if !*self.0.is_dead.borrow() {
            let (log, end) = (&mut *self.0.node.log.lock(), offset as usize + bytes.len());
            log.resize(log.len().max(end), 0);
            log[offset as usize..end].copy_from_slice(bytes);
        }
    }
}

#[tonic::async_trait]
impl Kernel for Process {
    async fn notify(&self, notices: Vec<Notice>) -> bool {
        self.live().await;
        self.node.world.delay().await;
        self.node.caches.notify(notices).await
    }
}

impl Process {
    async fn live(&self) {
        if *self.is_dead.borrow() {
            std::future::pending().await
        }
    }

    async fn travel(&self) -> Result<()> {
        let Node { world, cut_off_until, loses_messages, .. } = &*self.node;
        world.delay().await;
        if Instant::now() < *cut_off_until.lock() || (*loses_messages && world.below(40) == 0) {
            sleep(Duration::from_millis(100)).await;
            return Err(Failure::unavailable("lost"));
        }
        Ok(())
    }

    async fn attempt<T: Send + 'static, F>(&self, serve: impl FnOnce(Arc<World>) -> F) -> Result<T>
    where
        F: Future<Output = Result<T>> + Send + 'static,
    {
        self.live().await;
        self.travel().await?;
        let reply = tokio::spawn(serve(self.node.world.clone())).await.unwrap();
        self.travel().await?;
        self.latest_term.store(self.node.world.leases().term, Relaxed);
        reply
    }

    /// A deposed leader cannot tell that it is, so it answers whatever needs no quorum.
    async fn ask_any<R: Clone, T: Send + 'static, F>(
        &self,
        (request, leased_in): (R, u64),
        serve: impl Fn(Arc<World>, R) -> F,
    ) -> Result<T>
    where
        F: Future<Output = Result<T>> + Send + 'static,
    {
        let deposed = self.node.world.deposed.lock().clone().filter(|deposed| deposed.leases().term == leased_in);
        if let Some(deposed) = deposed.filter(|_| Instant::now() < *self.node.cut_off_until.lock()) {
            // Its answer can be on the way for longer than a lease lasts.
            sleep(Duration::from_millis(self.node.world.below(2) * 7000)).await;
            match serve(deposed, request.clone()).await {
                Err(failure) if failure.is_transient() => {}
                answer => return answer,
            }
        }
        self.ask(request, serve).await
    }

    async fn ask<R: Clone, T: Send + 'static, F>(&self, request: R, serve: impl Fn(Arc<World>, R) -> F) -> Result<T>
    where
        F: Future<Output = Result<T>> + Send + 'static,
    {
        loop {
            let request = request.clone();
            match self.attempt(|world| serve(world, request)).await {
                Err(failure) if failure.is_transient() => {}
                reply => return reply,
            }
        }
    }
}

#[tonic::async_trait]
impl Servers for Process {
    fn timeout(&self) -> Duration {
        TIMEOUT
    }

    fn traffic(&self) -> &TrafficMeter {
        &self.traffic
    }

    fn latest_term(&self) -> u64 {
        self.latest_term.load(Relaxed)
    }

    async fn open_session(&self) -> Result<SessionId> {
        let open = |world: Arc<World>, ()| async move {
            let options = SessionOptions { caching: true, volume: DEFAULT_VOLUME.into(), ..SessionOptions::default() };
            let id = world.apply(Kind::OpenSession(options))?.number;
            world.heard.lock().insert(id, Instant::now());
            Ok(SessionId { id, ..SessionId::default() })
        };
        self.ask((), open).await
    }

    async fn keep_alive(&self, session: u64) -> Result<()> {
        let renew = |world: Arc<World>, session| async move {
            world.check_session(session).map(|()| world.heard.lock().extend([(session, Instant::now())]))
        };
        self.ask(session, renew).await
    }

    async fn close_session(&self, session: u64) {
        self.node.world.apply(Kind::CloseSession(session)).unwrap();
    }

    async fn watch(&self, request: WatchRequest) -> Result<Recalls> {
        self.attempt(|world| async move { world.watch(request).await }).await
    }

    async fn surrender(&self, request: SurrenderRequest) -> Result<()> {
        self.ask(request, |world, request| async move { Ok(world.leases()).map(|it| it.surrender(request)) }).await
    }

    async fn refreshed(&self, request: RefreshedRequest) -> Result<()> {
        self.ask(request, |world, request| async move { Ok(world.leases()).map(|it| it.refreshed(&request)) }).await
    }

    async fn mutate(&self, mutation: &Mutation) -> Result<MutationReply> {
        let mutation = Mutation { volume: DEFAULT_VOLUME.into(), ..mutation.clone() };
        self.ask(mutation, |world, mutation| async move { world.mutate(mutation).await }).await
    }

    async fn lookup(&self, request: LookupRequest) -> Result<LookupReply> {
        let look_up = |world: Arc<World>, request: LookupRequest| async move {
            let visit = world.visit((request.session, request.wants_delegations, false), |view, lessor| {
                let found = match query::lookup(view, &request) {
                    Err(Error::Failure(failure)) if failure.code() == Code::NotFound => None,
                    found => Some(lessor.lease(view, Some(found?))),
                };
                let start = query::find_inode(view, VOLUME, InodeId(request.start))?;
                Ok(LookupReply { found, start: (!request.path.is_empty()).then(|| lessor.lease(view, start)) })
            });
            visit.await
        };
        self.ask_any((LookupRequest { volume: DEFAULT_VOLUME.into(), ..request }, request.leased_in), look_up).await
    }

    async fn read_directory(&self, request: ReadDirectoryRequest) -> Result<DirectoryPage> {
        let list = |world: Arc<World>, request: ReadDirectoryRequest| async move {
            if request.wants_delegations {
                let page = query::read_directory(&*world.rows.lock(), &request)?;
                let inodes = page.entries.iter().flat_map(|entry| &entry.inode).map(Inode::id);
                let inodes = inodes.chain([InodeId(request.inode)]).collect();
                world.leases().clear_for(weft_core::ids::SessionId(request.session), VOLUME, inodes).await;
            }
            let visit = world.visit((request.session, request.wants_delegations, false), |view, lessor| {
                let mut page = query::read_directory(view, &request)?;
                page.directory = page.directory.map(|directory| lessor.lease(view, directory.inode));
                for entry in &mut page.entries {
                    query::inode(view, VOLUME, entry.inode.as_ref().unwrap().id())?;
                    Leased { inode: entry.inode, lease: entry.lease, delegated: entry.delegated } =
                        lessor.lease(view, entry.inode.take());
                }
                Ok(page)
            });
            visit.await
        };
        self.ask_any((ReadDirectoryRequest { volume: DEFAULT_VOLUME.into(), ..request }, request.leased_in), list).await
    }

    async fn read_map(&self, request: ReadMapRequest) -> Result<FileMap> {
        let read = |world: Arc<World>, request: ReadMapRequest| async move {
            let visit = world.visit((request.session, false, false), |view, lessor| {
                let map = query::read_map(view, &request, |_| true)?;
                Ok(FileMap { lease: lessor.lease(view, map.inode.clone()).lease, ..map })
            });
            visit.await
        };
        self.ask_any((ReadMapRequest { volume: DEFAULT_VOLUME.into(), ..request }, request.leased_in), read).await
    }

    async fn test_lock(&self, request: TestLockRequest) -> Result<LockList> {
        self.ask(
            request.inode,
            |world, inode| async move { Ok(query::locks(&*world.rows.lock(), VOLUME, InodeId(inode))?) },
        )
        .await
    }

    async fn await_lock(&self, AwaitLockRequest { inode, session, ticket, .. }: AwaitLockRequest) -> Result<bool> {
        sleep(Duration::from_millis(20)).await;
        let waiting = self.test_lock(TestLockRequest { inode, ..TestLockRequest::default() }).await?.waiting;
        self.node.world.check_session(session)?;
        Ok(!waiting.iter().any(|lock| (lock.session, lock.ticket) == (session, ticket)))
    }

    async fn read(&self, map: &FileMap, range: Range<u64>) -> Result<Vec<Bytes>> {
        let mut bytes = vec![0; (range.end - range.start) as usize];
        for Extent { offset, source, .. } in map.extents_in(range.clone()) {
            let Some(Source::Inline(inline)) = source else { panic!("an extent in a segment") };
            bytes[(offset - range.start) as usize..][..inline.len()].copy_from_slice(&inline);
        }
        self.node.world.delay().await;
        Ok(vec![bytes.into()])
    }

    fn has_cached(&self, _: &FileMap, _: Range<u64>) -> bool {
        true
    }

    fn read_window(&self) -> &Window {
        &self.read_window
    }

    fn write_window(&self) -> usize {
        24 << 20
    }

    fn cache_bytes(&self) -> usize {
        0
    }

    async fn store(&self, _: &str, _: &Bytes, _: Headroom, _: Option<u64>) -> Result<Segment> {
        Err(Failure::internal("the model has no data servers"))
    }

    async fn read_xattrs(&self, _: u64) -> Result<Xattrs> {
        Err(Failure::internal("the model sets no attributes"))
    }

    async fn read_usage(&self, _: u64) -> Result<VolumeUsage> {
        Err(Failure::internal("the model has no pools"))
    }
}
