//! The data server's RPCs.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Weak};
use std::time::Instant;

use futures::stream::BoxStream;
use tonic::{Request, Response, Status, Streaming};
use weft_core::access::Peer;
use weft_core::limits::MAX_LISTED_SLOTS;
use weft_core::net::http::Observable;
use weft_core::net::{DataServers, answer_each};
use weft_core::pki::Role;
use weft_core::proto::data_server::Data;
use weft_core::proto::{
    BackupPage, Cells, Empty, Headroom, Holdings, HoldingsRequest, HotSlots, HotSlotsRequest, KeepBackupRequest,
    KeepCredentialsRequest, KeptBackups, PingReply, PingRequest, ReadBackupRequest, ReadShardRequest, RebuildReply,
    RebuildRequest, RepackRequest, Segment, ServerRequest, SweepRequest, ValidCredentials, WriteShardRequest,
};
use weft_core::stripe::Stripe;
use weft_core::ticket::{Grant, Operation, Verifier};
use weft_core::{Code, Failure, metrics};

use super::load::Load;
use super::slot::Origin;
use super::store::Store;
use crate::error::{Result, blocking};

pub struct Service {
    /// For streams, which outlive the call that opened them.
    pub this: Weak<Self>,
    pub store: Arc<Store>,
    pub peers: DataServers,
    pub load: Load,
    /// These three come from heartbeats.
    pub tickets: Verifier,
    pub admitted: AtomicBool,
    pub capacity_bytes: AtomicU64,
}

impl Observable for Service {
    fn is_ready(&self) -> bool {
        self.admitted.load(Ordering::Relaxed)
    }

    async fn refresh_metrics(&self) {
        metrics::SERVER_LOAD.set_exactly([], self.load.total(Instant::now()));
        metrics::DISK_USED.set([], self.store.used_bytes());
        metrics::DISK_CAPACITY.set([], self.capacity_bytes.load(Ordering::Relaxed));
        if let Ok(Some(age)) = self.on_disk(|store| Ok(store.backups.age_seconds())).await {
            metrics::BACKUP_AGE.set([], age);
        }
        let _ = self
            .on_disk(|store| {
                store.shelf.index.export_cache_sizes();
                Ok(())
            })
            .await;
        // A rate needs a sample from before the first failure.
        metrics::CHECKSUM_FAILURES.add([], 0);
        metrics::MENDED_SHARDS.add([], 0);
    }
}

impl Service {
    fn check_addressee(&self, server: u64) -> Result<()> {
        if server == self.store.id() { Ok(()) } else { Err(Code::WrongServer.into()) }
    }

    /// A holder needs a ticket for the slot, with a grant that `suffices`.
    async fn check_ticket(
        &self,
        peer: Peer,
        ticket: &[u8],
        slot: u64,
        suffices: impl Fn(&Grant) -> bool,
    ) -> Result<()> {
        let Peer::Holder(holder) = peer else { return Ok(()) };
        let grant = self.tickets.check(ticket, slot, holder).await?;
        if suffices(&grant) { Ok(()) } else { Err(Code::TicketRefused.into()) }
    }

    /// What other data servers ask for is upkeep, and no load.
    fn count(&self, peer: Peer, slot: u64, operation: Operation, bytes: usize) {
        let (is_upkeep, verb) =
            (peer == Peer::Role(Role::Data), if operation == Operation::Read { "read" } else { "write" });
        metrics::SHARD_BYTES.add([verb, if is_upkeep { "upkeep" } else { "client" }], bytes as u64);
        if !is_upkeep {
            self.load.record(slot, operation, bytes, Instant::now());
        }
    }

    async fn read(&self, peer: Peer, request: ReadShardRequest) -> Result<Cells, Status> {
        let ReadShardRequest { server, slot, segment, first_cell, cell_count, ticket } = request;
        self.check_addressee(server)?;
        self.check_ticket(peer, &ticket, slot, |grant| grant.allows_read(segment)).await?;
        let cells = self.on_disk(move |store| store.read(slot, segment, first_cell, cell_count)).await?;
        self.count(peer, slot, Operation::Read, cells.data.len());
        Ok(cells)
    }

    pub async fn on_disk<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Store) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let store = self.store.clone();
        blocking(move || work(&store)).await
    }
}

#[tonic::async_trait]
impl Data for Service {
    async fn ping(&self, request: Request<PingRequest>) -> Result<Response<PingReply>, Status> {
        let PingRequest { server, slot, ticket } = request.get_ref();
        self.check_addressee(*server)?;
        self.check_ticket(Peer::of(&request)?, ticket, *slot, |_| true).await?;
        let write_shortage = self.store.write_shortage().unwrap_or_default();
        Ok(Response::new(PingReply { used_bytes: self.store.used_bytes(), write_shortage }))
    }

    async fn write_shard(&self, request: Request<WriteShardRequest>) -> Result<Response<Empty>, Status> {
        let peer = Peer::of(&request)?;
        let headroom = request.get_ref().headroom();
        let WriteShardRequest { server, slot, segment, geometry, shard, cells, ticket, .. } = request.into_inner();
        self.check_addressee(server)?;
        self.check_ticket(peer, &ticket, slot, |grant| grant.allows_write(segment.unwrap_or_default())).await?;
        if headroom == Headroom::Upkeep && peer != Peer::Role(Role::Data) {
            return Err(Failure::denied("only data servers may use the room that is kept for upkeep").into());
        }
        let (stripe, cells) = (Stripe::new(segment, geometry)?, cells.unwrap_or_default());
        let bytes = cells.data.len();
        self.on_disk(move |store| store.write(slot, stripe, shard, &cells, Origin::Writer, headroom)).await?;
        self.count(peer, slot, Operation::Write, bytes);
        Ok(Response::new(Empty {}))
    }

    async fn read_shard(&self, request: Request<ReadShardRequest>) -> Result<Response<Cells>, Status> {
        self.read(Peer::of(&request)?, request.into_inner()).await.map(Response::new)
    }

    type ReadShardEachStream = BoxStream<'static, Result<Cells, Status>>;

    async fn read_shard_each(
        &self,
        request: Request<Streaming<ReadShardRequest>>,
    ) -> Result<Response<Self::ReadShardEachStream>, Status> {
        let (peer, this) = (Peer::of(&request)?, self.this.clone());
        let answer = move |request| {
            let service = this.upgrade();
            async move { service.ok_or_else(|| Failure::unavailable("shutting down"))?.read(peer, request).await }
        };
        Ok(Response::new(answer_each("Data/ReadShard", request.into_inner(), answer)))
    }

    async fn list_hot_slots(&self, request: Request<HotSlotsRequest>) -> Result<Response<HotSlots>, Status> {
        let HotSlotsRequest { server, limit } = request.into_inner();
        self.check_addressee(server)?;
        Ok(Response::new(HotSlots { slots: self.load.hottest(MAX_LISTED_SLOTS.min(limit as usize), Instant::now()) }))
    }

    async fn list_holdings(&self, request: Request<HoldingsRequest>) -> Result<Response<Holdings>, Status> {
        let HoldingsRequest { server, after_slot } = request.into_inner();
        self.check_addressee(server)?;
        Ok(Response::new(Holdings { slots: self.on_disk(move |store| store.holdings(after_slot)).await? }))
    }

    async fn keep_backup(&self, request: Request<Streaming<KeepBackupRequest>>) -> Result<Response<Empty>, Status> {
        let (mut requests, (pages, mut incoming)) = (request.into_inner(), tokio::sync::mpsc::channel(2));
        let keep = self.on_disk(move |store| {
            store.backups.keep(std::iter::from_fn(|| incoming.blocking_recv()), store.examine()?.repair_bytes)
        });
        let receive = async move {
            while let Some(KeepBackupRequest { server, page }) = requests.message().await? {
                self.check_addressee(server)?;
                if pages.send(page.unwrap_or_default()).await.is_err() {
                    break;
                }
            }
            Ok::<_, Status>(())
        };
        let (received, kept) = tokio::join!(receive, keep);
        received.and(kept.map_err(Status::from)).map(|()| Response::new(Empty {}))
    }

    async fn list_backups(&self, request: Request<ServerRequest>) -> Result<Response<KeptBackups>, Status> {
        self.check_addressee(request.get_ref().server)?;
        Ok(Response::new(KeptBackups { backups: self.on_disk(|store| store.backups.list()).await? }))
    }

    type ReadBackupStream = BoxStream<'static, Result<BackupPage, Status>>;

    async fn read_backup(
        &self,
        request: Request<ReadBackupRequest>,
    ) -> Result<Response<Self::ReadBackupStream>, Status> {
        self.check_addressee(request.get_ref().server)?;
        let pages = self.on_disk(move |store| store.backups.read(&request.get_ref().name)).await?;
        // A page at a time, so that a reader that stalls holds no thread.
        let next = |mut pages: Box<dyn Iterator<Item = Result<BackupPage>> + Send>| async move {
            Ok(blocking(move || Ok(pages.next().transpose()?.map(|page| (page, pages)))).await?)
        };
        Ok(Response::new(Box::pin(futures::stream::try_unfold(Box::new(pages) as _, next))))
    }

    async fn keep_credentials(&self, request: Request<KeepCredentialsRequest>) -> Result<Response<Empty>, Status> {
        let KeepCredentialsRequest { server, credentials } = request.into_inner();
        self.check_addressee(server)?;
        let list = credentials.ok_or_else(|| Failure::invalid("the request has no list"))?;
        self.on_disk(move |store| store.credentials.keep(&list)).await?;
        Ok(Response::new(Empty {}))
    }

    async fn read_credentials(&self, request: Request<ServerRequest>) -> Result<Response<ValidCredentials>, Status> {
        self.check_addressee(request.get_ref().server)?;
        Ok(Response::new(self.on_disk(|store| store.credentials.read()).await?))
    }

    async fn restore(&self, request: Request<RebuildRequest>) -> Result<Response<RebuildReply>, Status> {
        self.check_addressee(request.get_ref().server)?;
        Ok(Response::new(self.rebuild_slot(request.get_ref()).await?))
    }

    async fn repack(&self, request: Request<RepackRequest>) -> Result<Response<Segment>, Status> {
        self.check_addressee(request.get_ref().server)?;
        Ok(Response::new(self.repack_extents(request.get_ref()).await?))
    }

    async fn sweep(&self, request: Request<SweepRequest>) -> Result<Response<Empty>, Status> {
        self.check_addressee(request.get_ref().server)?;
        if request.get_ref().remove {
            self.load.forget(request.get_ref().slot);
        }
        self.on_disk(move |store| store.sweep(request.get_ref())).await?;
        Ok(Response::new(Empty {}))
    }
}
