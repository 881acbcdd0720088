//! What clients ask: sessions, names, and where bytes are.

use prost::Message;
use tonic::Request;
use weft_core::limits::MAX_MUTATION_BYTES;
use weft_core::proto::command::{Kind, RecordShards};
use weft_core::proto::meta_server::Meta;
use weft_core::proto::{
    DirectoryPage, Empty, FileMap, Inode, InodeRequest, LookupRequest, Mutation, MutationReply, ReadDirectoryRequest,
    ReadMapRequest, Reservation, ReserveRequest, SessionId, ShardName, Xattrs,
};
use weft_core::{Code, Failure};

use super::{Answer, Service, answer};
use crate::meta::leader::placement::{self, Purpose};
use crate::meta::state::{View, keys, query};

#[tonic::async_trait]
impl Meta for Service {
    async fn open_session(&self, _: Request<Empty>) -> Answer<SessionId> {
        answer(self.node.propose(Kind::OpenSession(Empty {})).await.map(|reply| SessionId { id: reply.number }))
    }

    async fn keep_alive(&self, request: Request<SessionId>) -> Answer<Empty> {
        let (id, leadership) = (request.get_ref().id, self.node.leadership()?);
        self.node.read(move |view| Ok(view.get(&keys::sessions().with(id))?.ok_or(Code::SessionExpired)?)).await?;
        leadership.renew_session(id);
        answer(Ok(Empty {}))
    }

    async fn close_session(&self, request: Request<SessionId>) -> Answer<Empty> {
        answer(self.node.propose(Kind::CloseSession(request.get_ref().id)).await.map(|_| Empty {}))
    }

    async fn mutate(&self, request: Request<Mutation>) -> Answer<MutationReply> {
        let mutation = request.into_inner();
        if mutation.operations.is_empty() || mutation.encoded_len() > MAX_MUTATION_BYTES {
            return answer(Err(Failure::invalid(format!(
                "a mutation has operations of at most {MAX_MUTATION_BYTES} bytes"
            ))));
        }
        self.node.leadership()?;
        answer(self.node.propose(Kind::Mutate(mutation)).await.map(|reply| MutationReply { inode: reply.inode }))
    }

    async fn lookup(&self, request: Request<LookupRequest>) -> Answer<Inode> {
        answer(self.node.read(move |view| query::lookup(view, request.get_ref())).await)
    }

    async fn read_directory(&self, request: Request<ReadDirectoryRequest>) -> Answer<DirectoryPage> {
        answer(self.node.read(move |view| query::read_directory(view, request.get_ref())).await)
    }

    async fn read_map(&self, request: Request<ReadMapRequest>) -> Answer<FileMap> {
        let leadership = self.node.leadership()?;
        let read = move |view: &_| query::read_map(view, request.get_ref(), |server| leadership.presence.is_up(server));
        answer(self.node.read(read).await)
    }

    async fn read_xattrs(&self, request: Request<InodeRequest>) -> Answer<Xattrs> {
        let InodeRequest { volume, inode } = request.into_inner();
        let read = self.node.read(move |view| {
            let volume = query::volume(view, &volume)?.id;
            query::inode(view, volume, inode)?;
            Ok(Xattrs { xattrs: view.values(&keys::xattrs(volume).with(inode))? })
        });
        answer(read.await)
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
