//! Reads a data server's load from the metrics that it exports, as Prometheus would.

use std::error::Error;
use std::time::Duration;

use http_body_util::{BodyExt, Empty, Limited};
use hyper::body::Bytes;
use hyper_util::rt::TokioIo;
use tokio::net::TcpStream;
use weft_core::metrics::SERVER_LOAD;

const PATIENCE: Duration = Duration::from_secs(2);
const MAX_PAGE_BYTES: usize = 1 << 20;

/// `None` if the server does not answer, or not with a load.
pub async fn load(address: &str) -> Option<f64> {
    let page = tokio::time::timeout(PATIENCE, fetch(address)).await.ok()?;
    let page = page.inspect_err(|error| tracing::debug!(address, %error, "cannot scrape")).ok()?;
    let value =
        str::from_utf8(&page).ok()?.lines().find_map(|line| line.strip_prefix(SERVER_LOAD.name())?.strip_prefix(' '));
    value?.parse().ok().filter(|load: &f64| load.is_finite())
}

async fn fetch(address: &str) -> Result<Bytes, Box<dyn Error + Send + Sync>> {
    let (mut sender, connection) =
        hyper::client::conn::http1::handshake(TokioIo::new(TcpStream::connect(address).await?)).await?;
    let request = http::Request::get("/metrics").header(http::header::HOST, address).body(Empty::<Bytes>::new())?;
    // The connection ends when the sender and the body have been dropped.
    let exchange = async move {
        let body = sender.send_request(request).await?.into_body();
        Ok(Limited::new(body, MAX_PAGE_BYTES).collect().await?.to_bytes())
    };
    tokio::join!(exchange, connection).0
}
