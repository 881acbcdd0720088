//! What the planner and administrators ask.

use std::collections::BTreeMap;

use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Request, Status, Streaming};
use weft_core::proto::admin_server::Admin;
use weft_core::proto::command::Kind;
use weft_core::proto::{
    Action, BackupPage, BackupRequest, BootstrapRequest, CheckReport, ClusterStatus, Credential, CredentialId,
    CredentialList, CredentialsRequest, Empty, Endpoint, EventPage, EventsRequest, Identity, Member, ROOT_INODE,
    SlotList, SlotsRequest, StatusRequest, VolumeList, VolumeStatus, action,
};
use weft_core::{Code, Failure};

use super::{Answer, Service, answer, slots};
use crate::meta::caller::Caller;
use crate::meta::leader::{Context, check, membership, recovery};
use crate::meta::raft::backup;
use crate::meta::state::{View, events, keys, query};
use crate::meta::status::status;

const PAGE_EVENTS: usize = 500;

#[tonic::async_trait]
impl Admin for Service {
    type CheckStream = ReceiverStream<Result<CheckReport, Status>>;
    type BackupStream = ReceiverStream<Result<BackupPage, Status>>;

    async fn identify(&self, request: Request<Empty>) -> Answer<Identity> {
        let (node, caller) = (&self.node, Caller::of(&request)?);
        let led = node.leads(&node.metrics());
        let read = node.read_local(move |view| {
            caller.credential(view)?;
            Ok((view.get(&keys::cluster())?, view.database().usage()?))
        });
        let (cluster, (used_bytes, free_bytes)) = read.await.map_err(|failure| match failure.code() {
            // A follower may not have heard of a new credential.
            Code::Denied if !led => Failure::unavailable(failure.message),
            _ => failure,
        })?;
        let blank = cluster.is_none() && node.is_blank().await?;
        let metrics = node.metrics();
        let peer = |member: Member| Endpoint { name: member.name, address: member.address };
        answer(Ok(Identity {
            id: node.database.id,
            name: node.name.clone(),
            node: node.host_node.clone(),
            blank,
            file_system: cluster.unwrap_or_default().file_system,
            leads: node.leads(&metrics),
            peers: node.members(&metrics).into_iter().map(peer).collect(),
            used_bytes,
            free_bytes,
            term: metrics.current_term,
            apply_version: crate::meta::state::APPLY_VERSION,
        }))
    }

    async fn bootstrap(&self, request: Request<BootstrapRequest>) -> Answer<Empty> {
        let members = request.into_inner().members.into_iter().map(|member| (member.id, Member { id: 0, ..member }));
        let founded = self.node.raft.initialize(BTreeMap::from_iter(members)).await;
        answer(founded.map(|()| Empty {}).map_err(|error| Failure::conflict(error.to_string())))
    }

    async fn backup(&self, request: Request<BackupRequest>) -> Answer<Self::BackupStream> {
        let (node, stale) = (self.node.clone(), request.get_ref().allow_stale);
        if !stale {
            node.read(|_| Ok(())).await?;
        }
        answer(Ok(backup::stream(node, stale)))
    }

    async fn load_backup(&self, request: Request<Streaming<BackupPage>>) -> Answer<Empty> {
        backup::load(&self.node, request.into_inner()).await?;
        answer(Ok(Empty {}))
    }

    async fn status(&self, request: Request<StatusRequest>) -> Answer<ClusterStatus> {
        answer(status(&self.node, request.into_inner()).await)
    }

    async fn act(&self, request: Request<Action>) -> Answer<Empty> {
        let (node, leadership) = (self.node.clone(), self.node.leadership()?);
        let action = request.into_inner();
        match action.kind {
            Some(
                change @ (action::Kind::AddLearner(_)
                | action::Kind::RemoveLearner(_)
                | action::Kind::SetVoters(_)
                | action::Kind::HandOver(_)),
            ) => {
                // A joint change has two steps, and the caller's hanging up must not stop it between them.
                let changing = tokio::spawn(async move { membership::change(&node, &leadership, change).await });
                changing.await.map_err(Failure::from)??;
            }
            Some(action::Kind::AcceptRestore(accept)) => {
                recovery::conclude(&Context { node: node.clone(), leadership }, accept.force).await?;
                node.propose(Kind::Act(action)).await?;
            }
            Some(action::Kind::Replace(_)) => {
                node.propose(Kind::Act(action)).await?;
                leadership.server_given_up.notify_one();
            }
            _ => drop(node.propose(Kind::Act(action)).await?),
        }
        answer(Ok(Empty {}))
    }

    async fn list_volumes(&self, _: Request<Empty>) -> Answer<VolumeList> {
        let read = self.node.read(|view| {
            let mut volumes = Vec::new();
            for volume in query::volumes(view)? {
                volumes.push(VolumeStatus {
                    pool: query::inode(view, volume.id, ROOT_INODE)?.pool,
                    id: volume.id,
                    name: volume.name,
                    quota_bytes: volume.quota_bytes,
                    used_bytes: volume.allocated_bytes,
                    inodes: volume.inodes,
                    claim: volume.claim,
                });
            }
            Ok(VolumeList { volumes })
        });
        answer(read.await)
    }

    async fn list_credentials(&self, request: Request<CredentialsRequest>) -> Answer<CredentialList> {
        let name = request.into_inner().volume;
        let mut credentials =
            self.node.read(move |view| query::credentials_of(view, &query::volume(view, &name)?.name)).await?;
        credentials.iter_mut().for_each(|credential| credential.secret.clear());
        answer(Ok(CredentialList { credentials }))
    }

    async fn find_credential(&self, request: Request<CredentialId>) -> Answer<Credential> {
        let key = keys::credentials().named(request.into_inner().id);
        let read = self.node.read(move |view| {
            let found = view.get(&key)?.and_then(|record| record.credential);
            let found = found.ok_or_else(|| Failure::new(Code::NotFound, "no such credential"))?;
            Ok(Credential { volume_id: query::volume(view, &found.volume)?.id, ..found })
        });
        answer(read.await)
    }

    async fn list_slots(&self, request: Request<SlotsRequest>) -> Answer<SlotList> {
        answer(self.node.read(move |view| slots::list(view, request.get_ref())).await)
    }

    async fn events(&self, request: Request<EventsRequest>) -> Answer<EventPage> {
        let after = request.get_ref().after;
        let mut events = self.node.read(move |view| events::after(view, after, PAGE_EVENTS + 1)).await?;
        let more = events.len() > PAGE_EVENTS;
        events.truncate(PAGE_EVENTS);
        answer(Ok(EventPage { events, more }))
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
