//! What a mount asks of the servers. A model of them stands in for [`Client`] in tests.

use std::ops::Range;
use std::time::Duration;

use bytes::Bytes;
use tokio::time::Instant;
use weft_core::proto::meta_client::MetaClient;
use weft_core::proto::{
    AwaitLockRequest, DirectoryPage, FileMap, Headroom, InodeRequest, LockList, LookupReply, LookupRequest, Mutation,
    MutationReply, ReadDirectoryRequest, ReadMapRequest, Recalls, RefreshedRequest, Segment, SessionId,
    SurrenderRequest, TestLockRequest, VolumeUsage, WatchRequest, Xattrs, watch_request,
};
use weft_core::{Result, sized};

use crate::Client;
use crate::traffic::TrafficMeter;
use crate::window::Window;

/// Requests come without their volume. All but `watch` try again until [`Servers::timeout`] is spent.
#[tonic::async_trait]
pub trait Servers: Send + Sync {
    fn timeout(&self) -> Duration;
    fn traffic(&self) -> &TrafficMeter;
    /// No answer has come from the leader of a later one.
    fn latest_term(&self) -> u64;
    async fn open_session(&self) -> Result<SessionId>;
    async fn keep_alive(&self, session: u64) -> Result<()>;
    async fn close_session(&self, session: u64);
    async fn watch(&self, request: WatchRequest) -> Result<Recalls>;
    async fn surrender(&self, request: SurrenderRequest) -> Result<()>;
    async fn refreshed(&self, request: RefreshedRequest) -> Result<()>;
    async fn mutate(&self, mutation: &Mutation) -> Result<MutationReply>;
    async fn lookup(&self, request: LookupRequest) -> Result<LookupReply>;
    async fn read_directory(&self, request: ReadDirectoryRequest) -> Result<DirectoryPage>;
    async fn read_map(&self, request: ReadMapRequest) -> Result<FileMap>;
    async fn read_xattrs(&self, inode: u64) -> Result<Xattrs>;
    async fn read_usage(&self, inode: u64) -> Result<VolumeUsage>;
    async fn test_lock(&self, request: TestLockRequest) -> Result<LockList>;
    /// Says whether it has been granted, after a moment at most.
    async fn await_lock(&self, request: AwaitLockRequest) -> Result<bool>;
    async fn store(&self, pool: &str, bytes: &Bytes, headroom: Headroom, sealed_group: Option<u64>) -> Result<Segment>;
    /// The bytes of a range that the map covers.
    async fn read(&self, map: &FileMap, range: Range<u64>) -> Result<Vec<Bytes>>;
    /// Whether that would need no data server.
    fn has_cached(&self, map: &FileMap, range: Range<u64>) -> bool;
    fn cache_bytes(&self) -> usize;
    fn read_window(&self) -> &Window;
    /// In bytes.
    fn write_window(&self) -> usize;
}

impl Client {
    /// For a mount, whose reads go through a cache of the configured size.
    pub fn into_servers(self) -> std::sync::Arc<dyn Servers> {
        self.shared.data.enable(self.shared.cache_bytes);
        std::sync::Arc::new(Mounted(self))
    }
}

struct Mounted(Client);

#[tonic::async_trait]
impl Servers for Mounted {
    fn timeout(&self) -> Duration {
        self.0.timeout()
    }

    fn traffic(&self) -> &TrafficMeter {
        &self.0.shared.traffic
    }

    fn latest_term(&self) -> u64 {
        self.0.shared.link.latest_term()
    }

    async fn open_session(&self) -> Result<SessionId> {
        self.0.ask_for_session(true).await
    }

    async fn keep_alive(&self, session: u64) -> Result<()> {
        self.0.shared.keep_alive(session).await
    }

    async fn close_session(&self, session: u64) {
        self.0.end_session(session).await;
    }

    async fn watch(&self, request: WatchRequest) -> Result<Recalls> {
        let kind = request.kind();
        let watch = |channel| async move { sized!(MetaClient::new(channel)).watch(request).await };
        match kind {
            watch_request::Kind::Listen => self.0.shared.link.listen(watch).await,
            _ => self.0.shared.link.attempt(watch).await,
        }
    }

    async fn surrender(&self, request: SurrenderRequest) -> Result<()> {
        self.0.ask(request, |mut meta, request| async move { meta.surrender(request).await }).await.map(drop)
    }

    async fn refreshed(&self, request: RefreshedRequest) -> Result<()> {
        self.0.ask(request, |mut meta, request| async move { meta.refreshed(request).await }).await.map(drop)
    }

    async fn mutate(&self, mutation: &Mutation) -> Result<MutationReply> {
        self.0.shared.link.mutate(self.timeout(), || Mutation { volume: self.0.volume(), ..mutation.clone() }).await
    }

    async fn lookup(&self, request: LookupRequest) -> Result<LookupReply> {
        let request = LookupRequest { volume: self.0.volume(), ..request };
        self.0.ask(request, |mut meta, request| async move { meta.lookup(request).await }).await
    }

    async fn read_directory(&self, request: ReadDirectoryRequest) -> Result<DirectoryPage> {
        let request = ReadDirectoryRequest { volume: self.0.volume(), ..request };
        self.0.ask(request, |mut meta, request| async move { meta.read_directory(request).await }).await
    }

    async fn read_map(&self, request: ReadMapRequest) -> Result<FileMap> {
        self.0.ask_for_map(ReadMapRequest { volume: self.0.volume(), ..request }).await
    }

    async fn read_xattrs(&self, inode: u64) -> Result<Xattrs> {
        let request = InodeRequest { volume: self.0.volume(), inode };
        self.0.ask(request, |mut meta, request| async move { meta.read_xattrs(request).await }).await
    }

    async fn read_usage(&self, inode: u64) -> Result<VolumeUsage> {
        self.0.usage(inode).await
    }

    async fn test_lock(&self, request: TestLockRequest) -> Result<LockList> {
        let request = TestLockRequest { volume: self.0.volume(), ..request };
        self.0.ask(request, |mut meta, request| async move { meta.test_lock(request).await }).await
    }

    async fn await_lock(&self, request: AwaitLockRequest) -> Result<bool> {
        let request = AwaitLockRequest { volume: self.0.volume(), ..request };
        Ok(self.0.ask(request, |mut meta, request| async move { meta.await_lock(request).await }).await?.granted)
    }

    async fn store(&self, pool: &str, bytes: &Bytes, headroom: Headroom, sealed_group: Option<u64>) -> Result<Segment> {
        if let Some(group) = sealed_group {
            self.0.shared.reservations.drop_group(group).await;
        }
        self.0.store(pool, bytes, headroom, Instant::now() + self.timeout()).await
    }

    async fn read(&self, map: &FileMap, range: Range<u64>) -> Result<Vec<Bytes>> {
        self.0.read_mapped(map, range).await
    }

    fn has_cached(&self, map: &FileMap, range: Range<u64>) -> bool {
        map.extents_in(range).all(|extent| self.0.shared.data.find(&extent).1.is_none())
    }

    fn cache_bytes(&self) -> usize {
        self.0.shared.cache_bytes
    }

    fn read_window(&self) -> &Window {
        &self.0.shared.read_window
    }

    fn write_window(&self) -> usize {
        self.0.shared.write_window.size()
    }
}
