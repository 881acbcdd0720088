//! The S3 gateway. A bucket is a volume and a key is a path. It keeps no state, so any number can run.

mod access;
mod body;
mod bucket;
mod copy;
mod error;
mod expiry;
mod key;
mod listing;
mod object;
mod service;
mod uploads;

use std::collections::HashMap;
use std::net::SocketAddr;
use std::pin::pin;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures::StreamExt;
use http::{HeaderValue, Method, Request, header};
use hyper::body::{Body, Incoming};
use hyper_util::rt::{TokioIo, TokioTimer};
use parking_lot::Mutex;
use s3s::config::{S3Config, StaticConfigProvider};
use s3s::service::{S3Service, S3ServiceBuilder};
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;
use weft_client::{Admin, Client, ClientConfig, ConnectError};
use weft_core::metrics::{S3_REQUEST_DURATION, S3_REQUESTS};
use weft_core::net::{Accepted, Audience, Keyring, ListenError, Listener, TlsError};

use self::access::Guard;
use self::bucket::Bucket;

/// How long requests that are under way get at a shutdown.
const SHUTDOWN_PATIENCE: Duration = Duration::from_secs(8);
/// How long the rest of a refused request is read and discarded.
const LINGER: Duration = Duration::from_secs(10);
/// Enough for the list of 10,000 parts with their checksums.
const MAX_XML_BYTES: usize = 4 << 20;

pub struct Options {
    pub listen: SocketAddr,
    pub http_listen: Option<SocketAddr>,
    pub upload_expiry: Duration,
}

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Connect(#[from] ConnectError),
    #[error(transparent)]
    Tls(#[from] TlsError),
    #[error(transparent)]
    Listen(#[from] ListenError),
}

#[derive(Clone)]
struct Gateway {
    admin: Admin,
    connections: Client,
    /// By volume id. Each has a session and a memory budget of its own.
    buckets: Arc<Mutex<HashMap<u64, Bucket>>>,
}

impl Gateway {
    fn bucket(&self, name: &str, id: u64) -> Bucket {
        let open = || Bucket { name: name.to_owned(), client: self.connections.for_volume(name) };
        self.buckets.lock().entry(id).or_insert_with(open).clone()
    }

    fn service(&self) -> S3Service {
        let mut limits = S3Config::default();
        // Uploads from a form are not served, and the library would hold them in memory before it asks.
        (limits.post_object_max_file_size, limits.form_max_fields_size) = (64 << 10, 64 << 10);
        limits.xml_max_body_size = MAX_XML_BYTES;
        let (mut builder, guard) = (S3ServiceBuilder::new(service::Requests), Guard(self.clone()));
        builder.set_config(Arc::new(StaticConfigProvider::new(Arc::new(limits))));
        builder.set_auth(guard.clone());
        builder.set_access(guard.clone());
        builder.set_validation(guard);
        builder.build()
    }
}

pub async fn run(config: &ClientConfig, options: Options, shutdown: impl Future<Output = ()>) -> Result<(), Error> {
    let (admin, connections) = (Admin::connect(config).await?, Client::connect(config).await?);
    let gateway = Gateway { admin, connections, buckets: Arc::default() };
    let mut accepted =
        Listener::bind(options.listen).await?.accept(Keyring::follow(&config.tls).await?, Audience::Anybody);
    let (service, stopping, mut served) = (gateway.service(), CancellationToken::new(), JoinSet::new());
    let serve = async {
        while let Some(connection) = accepted.next().await {
            served.spawn(serve_connection(connection, service.clone(), stopping.clone()));
            while served.try_join_next().is_some() {}
        }
    };
    tokio::select! {
        error = weft_core::net::http::serve(options.http_listen, Arc::new(|| true)) => return Err(error.into()),
        () = serve => {}
        () = expiry::run(&gateway, options.upload_expiry) => {}
        () = shutdown => {}
    }
    drop(accepted);
    stopping.cancel();
    let buckets = Vec::from_iter(gateway.buckets.lock().values().cloned());
    let finish = async {
        served.join_all().await;
        futures::future::join_all(buckets.iter().map(|bucket| bucket.client.close())).await
    };
    let _ = tokio::time::timeout(SHUTDOWN_PATIENCE, finish).await;
    Ok(())
}

async fn answer(service: S3Service, request: Request<Incoming>) -> Result<s3s::HttpResponse, s3s::HttpError> {
    let known = [Method::GET, Method::HEAD, Method::PUT, Method::POST, Method::DELETE];
    let (method, started) = (known.into_iter().find(|known| known == request.method()), Instant::now());
    let has_body = !request.body().is_end_stream();
    let mut response = service.call(request.map(s3s::Body::from)).await?;
    if has_body && !response.status().is_success() {
        // Some of the body may be unread, so the connection can carry no other request.
        response.headers_mut().insert(header::CONNECTION, HeaderValue::from_static("close"));
    }
    let method = method.as_ref().map_or("other", Method::as_str);
    S3_REQUESTS.add([method, response.status().as_str()], 1);
    S3_REQUEST_DURATION.observe([method], started);
    Ok(response)
}

async fn serve_connection(mut connection: Accepted, service: S3Service, stopping: CancellationToken) {
    serve_requests(&mut connection, service, &stopping).await;
    // Closing with unread bytes resets the connection, and a client that is still sending would not see its error.
    let mut sink = tokio::io::sink();
    let discard = tokio::time::timeout(LINGER, tokio::io::copy(&mut connection, &mut sink));
    stopping.run_until_cancelled(discard).await;
}

async fn serve_requests(connection: &mut Accepted, service: S3Service, stopping: &CancellationToken) {
    let service = hyper::service::service_fn(move |request| answer(service.clone(), request));
    let serving = hyper::server::conn::http1::Builder::new()
        .timer(TokioTimer::new())
        .serve_connection(TokioIo::new(connection), service);
    let mut serving = pin!(serving);
    if stopping.run_until_cancelled(serving.as_mut()).await.is_none() {
        serving.as_mut().graceful_shutdown();
        let _ = serving.await;
    }
}
