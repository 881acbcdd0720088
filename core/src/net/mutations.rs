//! Sends mutations to one leader, the small ones over streams that stay open.

use std::sync::Arc;

use prost::Message;
use tonic::Status;
use tonic::transport::Channel;

use super::exchange::Exchanges;
use crate::proto::meta_client::MetaClient;
use crate::proto::{Mutation, MutationReply};
use crate::sized;

/// A stream keeps buffers as large as its largest message, and a larger mutation gains little from one.
const MAX_STREAMED_BYTES: usize = 16 << 10;

#[derive(Default)]
pub struct MutationStreams(Exchanges<Mutation, MutationReply>);

impl MutationStreams {
    pub async fn send(self: Arc<Self>, channel: Channel, mutation: Mutation) -> Result<MutationReply, Status> {
        let mut meta = sized!(MetaClient::new(channel));
        if mutation.encoded_len() <= MAX_STREAMED_BYTES {
            // A broken stream may have carried the mutation, so only the caller may send it again.
            return self.0.ask(mutation, |sent| meta.mutate_each(sent)).await;
        }
        Ok(Box::pin(meta.mutate(mutation)).await?.into_inner())
    }
}
