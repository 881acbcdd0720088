//! Raft's calls from the other members.

use std::sync::Arc;

use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt};
use openraft::Snapshot;
use openraft::raft::{AppendEntriesRequest, AppendEntriesResponse, TransferLeaderRequest};
use tokio::sync::mpsc;
use tonic::{Request, Response, Status, Streaming};
use weft_core::proto::append_reply::{Partial, Result as Appended};
use weft_core::proto::{
    AppendReply, AppendRequest, Empty, HandOverRequest, RaftVote, SnapshotChunk, VoteReply, VoteRequest, raft_server,
};
use weft_core::{Code, Failure};

use super::snapshot::{SnapshotData, Spool};
use super::{Raft, convert};
use crate::error::{Result, blocking};
use crate::meta::store::Database;

#[derive(Clone)]
pub struct RaftService {
    pub id: u64,
    pub raft: Raft,
    pub database: Arc<Database>,
}

fn stopped(error: impl std::fmt::Display) -> Failure {
    Failure::unavailable(error.to_string())
}

impl RaftService {
    fn check_addressee(&self, target: u64) -> Result<()> {
        if target == self.id { Ok(()) } else { Err(Code::WrongServer.into()) }
    }

    async fn take_entries(&self, request: AppendRequest) -> Result<AppendReply, Status> {
        self.check_addressee(request.target)?;
        let request = AppendEntriesRequest {
            vote: convert::vote(request.vote),
            prev_log_id: request.previous.map(convert::log_id),
            entries: request.entries.into_iter().map(convert::entry).collect::<Result<_>>()?,
            leader_commit: request.committed.map(convert::log_id),
        };
        let result = match self.raft.append_entries(request).await.map_err(stopped)? {
            AppendEntriesResponse::Success => Appended::Success(true),
            AppendEntriesResponse::PartialSuccess(matched) => {
                Appended::Partial(Partial { matched: matched.map(convert::log_id_to_proto) })
            }
            AppendEntriesResponse::Conflict => Appended::Conflict(true),
            AppendEntriesResponse::HigherVote(vote) => Appended::HigherVote(convert::vote_to_proto(&vote)),
        };
        Ok(AppendReply { result: Some(result) })
    }
}

#[tonic::async_trait]
impl raft_server::Raft for RaftService {
    async fn append(&self, request: Request<AppendRequest>) -> Result<Response<AppendReply>, Status> {
        self.take_entries(request.into_inner()).await.map(Response::new)
    }

    type AppendEachStream = BoxStream<'static, Result<AppendReply, Status>>;

    async fn append_each(
        &self,
        request: Request<Streaming<AppendRequest>>,
    ) -> Result<Response<Self::AppendEachStream>, Status> {
        let service = Arc::new(self.clone());
        let answer = move |request| {
            let service = service.clone();
            async move { service.take_entries(request).await }
        };
        Ok(Response::new(request.into_inner().and_then(answer).boxed()))
    }

    async fn vote(&self, request: Request<VoteRequest>) -> Result<Response<VoteReply>, Status> {
        let VoteRequest { target, vote, last, pre_vote, leadership_transfer } = request.into_inner();
        self.check_addressee(target)?;
        let (vote, last_log_id) = (convert::vote(vote), last.map(convert::log_id));
        let request = openraft::raft::VoteRequest { vote, last_log_id, leadership_transfer };
        let reply = if pre_vote { self.raft.pre_vote(request).await } else { self.raft.vote(request).await };
        let reply = reply.map_err(stopped)?;
        Ok(Response::new(VoteReply {
            vote: Some(convert::vote_to_proto(&reply.vote)),
            granted: reply.vote_granted,
            last: reply.last_log_id.map(convert::log_id_to_proto),
        }))
    }

    async fn hand_over(&self, request: Request<HandOverRequest>) -> Result<Response<Empty>, Status> {
        let HandOverRequest { target, vote, successor, last } = request.into_inner();
        self.check_addressee(target)?;
        let request = TransferLeaderRequest::new(convert::vote(vote), successor, last.map(convert::log_id));
        self.raft.handle_transfer_leader(request).await.map_err(stopped)?.map_err(stopped)?;
        Ok(Response::new(Empty {}))
    }

    async fn install_snapshot(&self, request: Request<Streaming<SnapshotChunk>>) -> Result<Response<RaftVote>, Status> {
        let mut chunks = request.into_inner();
        let (pages, mut incoming) = mpsc::channel(2);
        let database = self.database.clone();
        let write = blocking(move || Spool::write(&database, std::iter::from_fn(|| incoming.blocking_recv().map(Ok))));
        let receive = async move {
            loop {
                let chunk = chunks.message().await?.ok_or_else(|| Failure::invalid("the snapshot is cut short"))?;
                self.check_addressee(chunk.target)?;
                let page = chunk.pairs.into_iter().map(|pair| (pair.key.into(), pair.value.into())).collect();
                pages.send(page).await.map_err(|_| Failure::unavailable("the snapshot cannot be stored"))?;
                if let Some(end) = chunk.end {
                    return Ok::<_, Status>((convert::vote(chunk.vote), convert::applied(end)?));
                }
            }
        };
        let (received, spool) = tokio::join!(receive, write);
        let (vote, meta) = received?;
        tracing::info!(last = ?meta.last_log_id.map(|id| id.index), "installing a snapshot from the leader");
        let snapshot = Snapshot { meta, snapshot: SnapshotData::Received(spool?) };
        let reply = self.raft.install_full_snapshot(vote, snapshot).await.map_err(stopped)?;
        Ok(Response::new(convert::vote_to_proto(&reply.vote)))
    }
}
