//! What the planner and administrators ask.

use std::collections::BTreeMap;

use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Request, Status};
use weft_core::Failure;
use weft_core::proto::admin_server::Admin;
use weft_core::proto::command::Kind;
use weft_core::proto::{
    Action, BootstrapRequest, CheckReport, ClusterStatus, Empty, Endpoint, EventPage, EventsRequest, Identity, Member,
    StatusRequest, VolumeList, VolumeStatus, action,
};

use super::{Answer, Service, answer};
use crate::meta::leader::{Context, check, membership};
use crate::meta::state::{View, keys};
use crate::meta::status::status;

const PAGE_EVENTS: usize = 500;

#[tonic::async_trait]
impl Admin for Service {
    type CheckStream = ReceiverStream<Result<CheckReport, Status>>;

    async fn identify(&self, _: Request<Empty>) -> Answer<Identity> {
        let node = &self.node;
        let read = node.read_local(|view| Ok((view.get(&keys::cluster())?, view.borrow_owner().usage()?.0)));
        let (cluster, used_bytes) = read.await?;
        // Asked of Raft itself, since its metrics are empty for a moment after a start.
        let has_log = node.raft.with_raft_state(|state| state.membership_state.effective().log_id().is_some());
        let has_log = has_log.await.map_err(|error| Failure::unavailable(error.to_string()))?;
        let metrics = node.metrics();
        let peer = |member: Member| Endpoint { name: member.name, address: member.address };
        answer(Ok(Identity {
            id: node.database.id,
            name: node.name.clone(),
            blank: !has_log && cluster.is_none(),
            file_system: cluster.unwrap_or_default().file_system,
            leads: node.leads(&metrics),
            peers: node.members(&metrics).into_iter().map(peer).collect(),
            used_bytes,
            term: metrics.current_term,
        }))
    }

    async fn bootstrap(&self, request: Request<BootstrapRequest>) -> Answer<Empty> {
        let members = request.into_inner().members.into_iter().map(|member| (member.id, Member { id: 0, ..member }));
        let founded = self.node.raft.initialize(BTreeMap::from_iter(members)).await;
        answer(founded.map(|()| Empty {}).map_err(|error| Failure::conflict(error.to_string())))
    }

    async fn status(&self, request: Request<StatusRequest>) -> Answer<ClusterStatus> {
        answer(status(&self.node, request.into_inner()).await)
    }

    async fn act(&self, request: Request<Action>) -> Answer<Empty> {
        let (node, leadership) = (self.node.clone(), self.node.leadership()?);
        let action = request.into_inner();
        match action.kind {
            Some(
                change @ (action::Kind::AddLearner(_) | action::Kind::RemoveLearner(_) | action::Kind::SetVoters(_)),
            ) => {
                // A joint change has two steps, and the caller's hanging up must not stop it between them.
                let changing = tokio::spawn(async move { membership::change(&node, &leadership, change).await });
                changing.await.map_err(Failure::from)??;
            }
            _ => drop(node.propose(Kind::Act(action)).await?),
        }
        answer(Ok(Empty {}))
    }

    async fn list_volumes(&self, _: Request<Empty>) -> Answer<VolumeList> {
        let volumes =
            self.node.read(|view| view.values(&keys::volumes())).await?.into_iter().map(|volume| VolumeStatus {
                name: volume.name,
                quota_bytes: volume.quota_bytes,
                used_bytes: volume.allocated_bytes,
                inodes: volume.inodes,
            });
        answer(Ok(VolumeList { volumes: volumes.collect() }))
    }

    async fn events(&self, request: Request<EventsRequest>) -> Answer<EventPage> {
        let from = request.get_ref().after.saturating_add(1).to_be_bytes();
        let rows = self.node.read(move |view| view.scan(&keys::events(), &from, PAGE_EVENTS + 1)).await?;
        let more = rows.len() > PAGE_EVENTS;
        answer(Ok(EventPage { events: rows.into_iter().take(PAGE_EVENTS).map(|row| row.value).collect(), more }))
    }

    async fn check(&self, _: Request<Empty>) -> Answer<Self::CheckStream> {
        let context = Context { node: self.node.clone(), leadership: self.node.leadership()? };
        let (reports, stream) = mpsc::channel(16);
        tokio::spawn(async move {
            if let Err(failure) = check::check(&context, &reports).await {
                // Nobody is listening if this fails.
                let _ = reports.send(Err(failure.into())).await;
            }
        });
        answer(Ok(ReceiverStream::new(stream)))
    }
}
