//! The data server's RPCs.

use std::sync::Arc;

use tonic::{Request, Response, Status};
use weft_core::Code;
use weft_core::net::DataServers;
use weft_core::proto::data_server::Data;
use weft_core::proto::{
    Cells, Empty, PingReply, PingRequest, ReadShardRequest, RepackRequest, RestoreReply, RestoreRequest, Segment,
    SweepRequest, WriteShardRequest,
};
use weft_core::stripe::Stripe;

use super::slot::Origin;
use super::store::Store;
use crate::error::{Result, blocking};

pub struct Service {
    pub store: Arc<Store>,
    pub peers: DataServers,
}

impl Service {
    fn check_addressee(&self, server: u64) -> Result<()> {
        if server == self.store.id() { Ok(()) } else { Err(Code::WrongServer.into()) }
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
        self.check_addressee(request.get_ref().server)?;
        Ok(Response::new(PingReply { used_bytes: self.store.used_bytes() }))
    }

    async fn write_shard(&self, request: Request<WriteShardRequest>) -> Result<Response<Empty>, Status> {
        let WriteShardRequest { server, slot, segment, geometry, shard, cells, upkeep } = request.into_inner();
        self.check_addressee(server)?;
        let (stripe, cells) = (Stripe::new(segment, geometry)?, cells.unwrap_or_default());
        self.on_disk(move |store| store.write(slot, stripe, shard, &cells, Origin::Writer, upkeep)).await?;
        Ok(Response::new(Empty {}))
    }

    async fn read_shard(&self, request: Request<ReadShardRequest>) -> Result<Response<Cells>, Status> {
        let ReadShardRequest { server, slot, segment, first_cell, cell_count } = request.into_inner();
        self.check_addressee(server)?;
        Ok(Response::new(self.on_disk(move |store| store.read(slot, segment, first_cell, cell_count)).await?))
    }

    async fn restore(&self, request: Request<RestoreRequest>) -> Result<Response<RestoreReply>, Status> {
        self.check_addressee(request.get_ref().server)?;
        Ok(Response::new(self.restore_slot(request.get_ref()).await?))
    }

    async fn repack(&self, request: Request<RepackRequest>) -> Result<Response<Segment>, Status> {
        self.check_addressee(request.get_ref().server)?;
        Ok(Response::new(self.repack_extents(request.get_ref()).await?))
    }

    async fn sweep(&self, request: Request<SweepRequest>) -> Result<Response<Empty>, Status> {
        self.check_addressee(request.get_ref().server)?;
        self.on_disk(move |store| store.sweep(request.get_ref())).await?;
        Ok(Response::new(Empty {}))
    }
}
