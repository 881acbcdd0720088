//! Raft's calls to the other members.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::Duration;

use futures::Stream;
use futures::future::BoxFuture;
use futures::stream::BoxStream;
use openraft::errors::{RPCError, ReplicationClosed, StreamingError, Unreachable};
use openraft::network::{Backoff, RPCOption, stream_append_sequential};
use openraft::raft::{
    AppendEntriesRequest, AppendEntriesResponse, SnapshotResponse, StreamAppendResult, TransferLeaderRequest,
    TransferLeaderResponse, VoteRequest, VoteResponse,
};
use openraft::type_config::alias::{SnapshotOf, VoteOf};
use openraft::{RaftNetworkFactory, RaftNetworkV2};
use parking_lot::Mutex;
use prost::Message;
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tonic::transport::Channel;
use weft_core::config::Endpoint;
use weft_core::net::{Dialer, Exchange};
use weft_core::pki::Role;
use weft_core::proto::append_reply::Result as Appended;
use weft_core::proto::raft_client::RaftClient;
use weft_core::proto::snapshot_chunk::Pair;
use weft_core::proto::{self, AppendReply, AppendRequest, Member, SnapshotChunk};
use weft_core::{Failure, Result};

use super::pacing::pace;
use super::retention::Pins;
use super::snapshot::SnapshotData;
use super::{Types, convert};

/// openraft suggests the heartbeat interval, which one slow sync would pass.
const CALL_TIMEOUT: Duration = Duration::from_secs(5);
/// In bytes a second. A batch gets the time that it takes at this rate, or a slow link would fail it for ever.
const SLOWEST_LINK: u64 = 32 << 10;
const RETRY_PAUSE: Duration = Duration::from_millis(200);

/// Channels to the metadata members.
pub struct Peers {
    dialer: Dialer,
    configured: Vec<Endpoint>,
    channels: Mutex<HashMap<String, Channel>>,
    pub pins: Pins,
}

impl Peers {
    pub fn new(dialer: Dialer, configured: Vec<Endpoint>) -> Self {
        Self { dialer, configured, channels: Mutex::default(), pins: Pins::default() }
    }

    /// The configuration wins over the address that the member joined with, so that members can move.
    pub fn address<'a>(&'a self, member: &'a Member) -> &'a str {
        self.configured.iter().find(|peer| peer.name == member.name).map_or(&member.address, |peer| &peer.address)
    }

    pub fn channel(&self, member: &Member) -> Result<Channel> {
        let (address, mut channels) = (self.address(member), self.channels.lock());
        if let Some(channel) = channels.get(address) {
            return Ok(channel.clone());
        }
        let channel = self.dialer.channel(Role::Meta, address)?;
        channels.insert(address.to_owned(), channel.clone());
        Ok(channel)
    }
}

pub struct Factory {
    pub peers: Arc<Peers>,
    pub committed: Arc<AtomicU64>,
}

impl RaftNetworkFactory<Types> for Factory {
    type Network = Connection;

    async fn new_client(&mut self, target: u64, member: &Member) -> Connection {
        Connection {
            target,
            address: self.peers.address(member).into(),
            peers: self.peers.clone(),
            client: self.peers.channel(member).map(RaftClient::new),
            committed: self.committed.clone(),
            appends: None,
        }
    }
}

pub struct Connection {
    target: u64,
    address: String,
    peers: Arc<Peers>,
    client: Result<RaftClient<Channel>>,
    appends: Option<Exchange<AppendRequest, AppendReply>>,
    committed: Arc<AtomicU64>,
}

fn unreachable(failure: impl Into<Failure>) -> Unreachable<Types> {
    Unreachable::new(&failure.into())
}

fn append_timeout(request: &AppendRequest) -> Duration {
    CALL_TIMEOUT + Duration::from_secs(request.encoded_len() as u64 / SLOWEST_LINK)
}

async fn answer<T>(
    call: impl Future<Output = Result<tonic::Response<T>, tonic::Status>>,
) -> Result<T, RPCError<Types>> {
    let reply = tokio::time::timeout(CALL_TIMEOUT, call).await.map_err(|error| Unreachable::new(&error))?;
    Ok(reply.map_err(unreachable)?.into_inner())
}

impl Connection {
    fn client(&self) -> Result<RaftClient<Channel>, Unreachable<Types>> {
        self.client.clone().map_err(unreachable)
    }

    async fn append(&mut self, request: AppendRequest) -> Result<AppendReply> {
        let client = self.client.as_mut().map_err(|failure| failure.clone())?;
        let (reply, appends) = Exchange::ask(self.appends.take(), request, |sent| client.append_each(sent)).await?;
        self.appends = Some(appends);
        Ok(reply)
    }

    async fn ask_vote(
        &self,
        request: VoteRequest<Types>,
        pre_vote: bool,
    ) -> Result<VoteResponse<Types>, RPCError<Types>> {
        let request = proto::VoteRequest {
            target: self.target,
            vote: Some(convert::vote_to_proto(&request.vote)),
            last: request.last_log_id.map(convert::log_id_to_proto),
            pre_vote,
            leadership_transfer: request.leadership_transfer,
        };
        let reply = answer(self.client()?.vote(request)).await?;
        Ok(VoteResponse::new(convert::vote(reply.vote), reply.last.map(convert::log_id), reply.granted))
    }
}

impl RaftNetworkV2<Types> for Connection {
    type SnapshotData = SnapshotData;

    async fn append_entries(
        &mut self,
        request: AppendEntriesRequest<Types>,
        _: RPCOption,
    ) -> Result<AppendEntriesResponse<Types>, RPCError<Types>> {
        if request.entries.first().is_some_and(|first| self.peers.pins.is_abandoned(first.log_id.index)) {
            return Err(unreachable(Failure::unavailable("the member is too far behind for the log")).into());
        }
        let request = AppendRequest {
            target: self.target,
            vote: Some(convert::vote_to_proto(&request.vote)),
            previous: request.prev_log_id.map(convert::log_id_to_proto),
            entries: request.entries.into_iter().map(convert::entry_to_proto).collect(),
            committed: request.leader_commit.map(convert::log_id_to_proto),
        };
        let reply = tokio::time::timeout(append_timeout(&request), self.append(request)).await;
        let reply = reply.map_err(|error| Unreachable::new(&error))?.map_err(unreachable)?;
        Ok(match reply.result.ok_or_else(|| unreachable(Failure::invalid("an empty reply")))? {
            Appended::Success(_) => AppendEntriesResponse::Success,
            Appended::Partial(partial) => AppendEntriesResponse::PartialSuccess(partial.matched.map(convert::log_id)),
            Appended::Conflict(_) => AppendEntriesResponse::Conflict,
            Appended::HigherVote(vote) => AppendEntriesResponse::HigherVote(convert::vote(Some(vote))),
        })
    }

    fn stream_append<'s, S>(
        &'s mut self,
        requests: S,
        option: RPCOption,
    ) -> BoxFuture<'s, Result<BoxStream<'s, Result<StreamAppendResult<Types>, RPCError<Types>>>, RPCError<Types>>>
    where
        S: Stream<Item = AppendEntriesRequest<Types>> + Send + Unpin + 'static,
    {
        let paced = pace(requests, self.committed.clone());
        stream_append_sequential(self, paced, option)
    }

    async fn vote(
        &mut self,
        request: VoteRequest<Types>,
        _: RPCOption,
    ) -> Result<VoteResponse<Types>, RPCError<Types>> {
        self.ask_vote(request, false).await
    }

    async fn pre_vote(
        &mut self,
        request: VoteRequest<Types>,
        _: RPCOption,
    ) -> Result<VoteResponse<Types>, RPCError<Types>> {
        self.ask_vote(request, true).await
    }

    async fn transfer_leader(
        &mut self,
        request: TransferLeaderRequest<Types>,
        _: RPCOption,
    ) -> Result<TransferLeaderResponse<Types>, RPCError<Types>> {
        let request = proto::HandOverRequest {
            target: self.target,
            vote: Some(convert::vote_to_proto(request.from_leader())),
            successor: *request.to_node_id(),
            last: request.last_log_id().copied().map(convert::log_id_to_proto),
        };
        answer(self.client()?.hand_over(request)).await.map(|_| Ok(()))
    }

    async fn full_snapshot(
        &mut self,
        vote: VoteOf<Types>,
        snapshot: SnapshotOf<Types, SnapshotData>,
        cancel: impl Future<Output = ReplicationClosed> + Send + 'static,
        _: RPCOption,
    ) -> Result<SnapshotResponse<Types>, StreamingError<Types>> {
        let SnapshotData::Local(view) = snapshot.snapshot else {
            return Err(unreachable(Failure::internal("only a local snapshot can be sent")).into());
        };
        // On a connection of its own, so that heartbeats and probes do not queue behind it.
        let mut client = RaftClient::new(self.peers.dialer.channel(Role::Meta, &self.address).map_err(unreachable)?);
        self.peers.pins.pin(self.target, snapshot.meta.last_log_id.map_or(0, |last| last.index));
        let blank =
            SnapshotChunk { target: self.target, vote: Some(convert::vote_to_proto(&vote)), ..Default::default() };
        let end = SnapshotChunk { end: Some(convert::applied_to_proto(&snapshot.meta)), ..blank.clone() };
        let (chunks, outgoing) = mpsc::channel(2);
        // A stream that stops before its end is refused by the receiver.
        tokio::task::spawn_blocking(move || {
            for page in view.pages() {
                let page = page.inspect_err(|error| tracing::error!(%error, "cannot read a snapshot")).ok()?;
                let pairs = page.into_iter().map(|(key, value)| Pair { key: key.into(), value: value.into() });
                chunks.blocking_send(SnapshotChunk { pairs: pairs.collect(), ..blank.clone() }).ok()?;
            }
            chunks.blocking_send(end).ok()
        });
        let reply = tokio::select! {
            reply = client.install_snapshot(ReceiverStream::new(outgoing)) => reply,
            // The pin stays, since it may be that of the next attempt by now.
            closed = cancel => return Err(closed.into()),
        };
        let vote = reply.inspect_err(|_| self.peers.pins.unpin(self.target)).map_err(unreachable)?;
        Ok(SnapshotResponse::new(convert::vote(Some(vote.into_inner()))))
    }

    fn backoff(&self) -> Option<Backoff> {
        Some(Backoff::new(std::iter::repeat(RETRY_PAUSE)))
    }
}
