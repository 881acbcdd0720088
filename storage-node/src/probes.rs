//! The listeners of a server: one for gRPC, and one for the kubelet's probes.

use std::net::SocketAddr;

use axum::Router;
use axum::http::StatusCode;
use axum::routing::get;
use tokio::net::TcpListener;
use tonic::transport::server::TcpIncoming;

use crate::error::{Error, Result};

async fn bind(address: SocketAddr) -> Result<TcpListener> {
    TcpListener::bind(address).await.map_err(|cause| Error::Listen { address, cause })
}

pub async fn listen(address: SocketAddr) -> Result<TcpIncoming> {
    Ok(TcpIncoming::from(bind(address).await?).with_nodelay(Some(true)))
}

/// Answers `/healthz` and `/readyz`. Returns only with an error.
pub async fn serve(address: Option<SocketAddr>, is_ready: impl Fn() -> bool + Clone + Send + Sync + 'static) -> Error {
    let Some(address) = address else { return std::future::pending().await };
    let listener = match bind(address).await {
        Ok(listener) => listener,
        Err(error) => return error,
    };
    let ready = move || std::future::ready(if is_ready() { StatusCode::OK } else { StatusCode::SERVICE_UNAVAILABLE });
    let routes = Router::new().route("/healthz", get(async || StatusCode::OK)).route("/readyz", get(ready));
    let cause = axum::serve(listener, routes).await.err().unwrap_or_else(|| std::io::ErrorKind::NotConnected.into());
    Error::Listen { address, cause }
}
