//! A gRPC stream that carries one request and its reply at a time. That costs less than a call for each.

use parking_lot::Mutex;
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Response, Status, Streaming};

const MAX_IDLE_STREAMS: usize = 16;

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

/// The idle streams of one method on one server, for callers that come side by side.
#[derive(Default)]
pub struct Exchanges<Request, Reply>(Mutex<Vec<Exchange<Request, Reply>>>);

impl<Request, Reply> Exchanges<Request, Reply> {
    pub async fn ask<F>(
        &self,
        request: Request,
        open: impl FnOnce(ReceiverStream<Request>) -> F,
    ) -> Result<Reply, Status>
    where
        F: Future<Output = Result<Response<Streaming<Reply>>, Status>>,
    {
        let idle = self.0.lock().pop();
        let (reply, exchange) = Exchange::ask(idle, request, open).await?;
        let mut idle = self.0.lock();
        if idle.len() < MAX_IDLE_STREAMS {
            idle.push(exchange);
        }
        Ok(reply)
    }

    pub fn close_idle(&self) {
        self.0.lock().clear();
    }
}
