//! Serves gRPC. Every call passes the rules of access and the check of its protocol version, and is counted.

use std::convert::Infallible;
use std::time::Instant;

use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt};
use tonic::body::Body;
use tonic::service::Routes;
use tonic::{Code, Status, Streaming};
use tower::ServiceExt;

use super::{Audience, Keyring, Listener, transport};
use crate::access::{Peer, Rule};
use crate::proto::diagnostics_server::DiagnosticsServer;
use crate::{Failure, diagnostics, metrics, protocol};

/// Serves `routes`, and the diagnostics that every server has.
pub async fn serve(routes: Routes, listener: Listener, keyring: Keyring) -> Result<(), tonic::transport::Error> {
    let routes = routes.add_service(DiagnosticsServer::new(diagnostics::Service)).prepare();
    let service = tower::service_fn(move |request| guard(routes.clone(), request));
    let connections = listener.accept(keyring, Audience::Peers).map(Ok::<_, Infallible>);
    transport::server().serve_with_incoming(service, connections).await
}

async fn guard(routes: Routes, mut request: http::Request<Body>) -> Result<http::Response<Body>, Infallible> {
    let Some(rule) = Rule::at(request.uri().path()) else {
        return Ok(Status::unimplemented("this version of Weft has no such call").into_http());
    };
    let (peer, started) = (request.extensions().get::<Option<Peer>>().copied().flatten(), Instant::now());
    let admitted = match peer.filter(|peer| rule.admits(*peer)) {
        Some(peer) => protocol::admit(request.headers(), peer, rule).map(|()| peer),
        None => Err(Failure::denied(format!("these credentials may not call {}", rule.method))),
    };
    let response = match admitted {
        Ok(peer) => {
            request.extensions_mut().insert(peer);
            routes.oneshot(request).await?
        }
        Err(refusal) => Status::from(refusal).into_http(),
    };
    // A call that succeeds has its status in the trailers.
    let code = response.headers().get("grpc-status").map_or(Code::Ok, |code| Code::from_bytes(code.as_bytes()));
    count_request(rule.method, code, started);
    Ok(response)
}

/// Answers the requests of a stream in turn, and counts each as a call of `method`.
pub fn answer_each<Request: Send + 'static, Reply, E: Into<Status>, F>(
    method: &'static str,
    requests: Streaming<Request>,
    answer: impl Fn(Request) -> F + Send + 'static,
) -> BoxStream<'static, Result<Reply, Status>>
where
    F: Future<Output = Result<Reply, E>> + Send + 'static,
{
    let counted = move |request| {
        let (started, reply) = (Instant::now(), answer(request));
        async move {
            let reply = reply.await.map_err(Into::<Status>::into);
            count_request(method, reply.as_ref().map_or_else(Status::code, |_| Code::Ok), started);
            reply
        }
    };
    requests.and_then(counted).boxed()
}

fn count_request(method: &str, code: Code, started: Instant) {
    let result = match code {
        Code::Ok => "ok",
        Code::Internal | Code::Unavailable | Code::DataLoss => "failed",
        _ => "refused",
    };
    metrics::REQUESTS.add([method, result], 1);
    metrics::REQUEST_DURATION.observe([method], started);
}
