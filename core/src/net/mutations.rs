//! Sends mutations to one leader, the small ones over streams that stay open.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use prost::Message;
use tonic::transport::Channel;
use tonic::{Code, Status};

use super::exchange::Exchanges;
use crate::proto::meta_client::MetaClient;
use crate::proto::{Mutation, MutationReply};
use crate::sized;

/// A stream keeps buffers as large as its largest message, and a larger mutation gains little from one.
const MAX_STREAMED_BYTES: usize = 16 << 10;

#[derive(Default)]
pub struct MutationStreams {
    streams: Exchanges<Mutation, MutationReply>,
    leader_is_too_old: AtomicBool,
}

impl MutationStreams {
    pub async fn send(self: Arc<Self>, channel: Channel, mutation: Mutation) -> Result<MutationReply, Status> {
        let mut meta = sized!(MetaClient::new(channel));
        if mutation.encoded_len() <= MAX_STREAMED_BYTES && !self.leader_is_too_old.load(Ordering::Relaxed) {
            match self.streams.ask(mutation.clone(), |sent| meta.mutate_each(sent)).await {
                Err(status) if status.code() == Code::Unimplemented => {
                    self.leader_is_too_old.store(true, Ordering::Relaxed)
                }
                // A broken stream may have carried the mutation, so only the caller may send it again.
                reply => return reply,
            }
        }
        Ok(Box::pin(meta.mutate(mutation)).await?.into_inner())
    }
}
