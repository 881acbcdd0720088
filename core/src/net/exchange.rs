//! A gRPC stream that carries one request and its reply at a time. That costs less than a call for each.

use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Response, Status, Streaming};

pub struct Exchange<Request, Reply> {
    requests: mpsc::Sender<Request>,
    replies: Streaming<Reply>,
}

fn ended() -> Status {
    Status::unavailable("the server ended the stream")
}

impl<Request, Reply> Exchange<Request, Reply> {
    /// Sends `request` on `idle`, or on a stream that `open` makes. The stream comes back only with the reply, so
    /// that no reply is ever taken for another request's.
    pub async fn ask<F>(
        idle: Option<Self>,
        request: Request,
        open: impl FnOnce(ReceiverStream<Request>) -> F,
    ) -> Result<(Reply, Self), Status>
    where
        F: Future<Output = Result<Response<Streaming<Reply>>, Status>>,
    {
        let mut exchange = match idle.filter(|idle| !idle.requests.is_closed()) {
            Some(idle) => idle.requests.try_send(request).map(|()| idle).map_err(|_| ended())?,
            None => {
                let (requests, outgoing) = mpsc::channel(1);
                requests.try_send(request).map_err(|_| ended())?;
                Self { requests, replies: Box::pin(open(ReceiverStream::new(outgoing))).await?.into_inner() }
            }
        };
        Ok((exchange.replies.message().await?.ok_or_else(ended)?, exchange))
    }
}
