//! Sends mutations to one leader, the small ones over streams that stay open.

use std::sync::Arc;

use parking_lot::Mutex;
use prost::Message;
use tonic::transport::Channel;
use tonic::{Code, Status};

use super::Exchange;
use crate::proto::meta_client::MetaClient;
use crate::proto::{Mutation, MutationReply};
use crate::sized;

/// A stream keeps buffers as large as its largest message, and a larger mutation gains little from one.
const MAX_STREAMED_BYTES: usize = 16 << 10;
const MAX_IDLE_STREAMS: usize = 8;

#[derive(Default)]
pub struct MutationStreams(Mutex<Vec<Exchange<Mutation, MutationReply>>>);

impl MutationStreams {
    pub async fn send(self: Arc<Self>, channel: Channel, mutation: Mutation) -> Result<MutationReply, Status> {
        let mut meta = sized!(MetaClient::new(channel));
        if mutation.encoded_len() <= MAX_STREAMED_BYTES {
            let idle = self.0.lock().pop();
            match Exchange::ask(idle, mutation.clone(), |sent| meta.mutate_each(sent)).await {
                Ok((reply, stream)) => {
                    let mut idle = self.0.lock();
                    if idle.len() < MAX_IDLE_STREAMS {
                        idle.push(stream);
                    }
                    return Ok(reply);
                }
                // The leader is too old for streams. Any other failure is the caller's to count as a send.
                Err(status) if status.code() == Code::Unimplemented => {}
                Err(status) => return Err(status),
            }
        }
        Ok(Box::pin(meta.mutate(mutation)).await?.into_inner())
    }
}
