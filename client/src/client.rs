//! The handle that the file API hangs on.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Semaphore;
use tonic::transport::Channel;
use weft_core::config::{ClientConfig, ConfigError};
use weft_core::net::{DataServers, Dialer, MetaLink, TlsError};
use weft_core::proto::meta_client::MetaClient;
use weft_core::{Failure, Result, sized};

use crate::segments::Reservations;
use crate::session::Sessions;

/// File bytes in flight, over all files. Parity and wire buffers come on top, up to three times as much.
const WRITE_BUDGET_BYTES: usize = 24 << 20;
const READ_BUDGET_BYTES: usize = 32 << 20;
const MAX_TIMEOUT: Duration = Duration::from_secs(365 * 24 * 3600);

#[derive(Debug, thiserror::Error)]
pub enum ConnectError {
    #[error(transparent)]
    Config(#[from] ConfigError),
    #[error(transparent)]
    Tls(#[from] TlsError),
    #[error(transparent)]
    Endpoint(#[from] Failure),
}

pub(crate) async fn dialer(config: &ClientConfig) -> Result<Dialer, ConnectError> {
    let files = config.tls.clone();
    let material = tokio::task::spawn_blocking(move || files.read()).await.map_err(Failure::from)??;
    Ok(Dialer::new(&material)?)
}

pub(crate) fn patience(config: &ClientConfig) -> Duration {
    Duration::from_secs(config.timeout_seconds.max(1)).min(MAX_TIMEOUT)
}

pub(crate) struct Shared {
    pub link: MetaLink,
    pub servers: DataServers,
    pub volume: String,
    pub patience: Duration,
    pub cache_bytes: usize,
    pub sessions: Sessions,
    pub reservations: Reservations,
    pub write_budget: Arc<Semaphore>,
    pub read_budget: Arc<Semaphore>,
}

/// One volume of a file system. Clones share connections, a session and a memory budget.
#[derive(Clone)]
pub struct Client {
    pub(crate) shared: Arc<Shared>,
}

impl Client {
    /// Reads the credentials. Connections are opened as they are needed.
    pub async fn connect(config: &ClientConfig) -> Result<Self, ConnectError> {
        let dialer = dialer(config).await?;
        let shared = Shared {
            link: MetaLink::new(dialer.clone(), &config.metadata_servers)?,
            servers: DataServers::new(dialer),
            volume: config.volume.clone(),
            patience: patience(config),
            cache_bytes: config.cache_bytes.try_into().unwrap_or(usize::MAX),
            sessions: Sessions::default(),
            reservations: Reservations::default(),
            write_budget: Arc::new(Semaphore::new(WRITE_BUDGET_BYTES)),
            read_budget: Arc::new(Semaphore::new(READ_BUDGET_BYTES)),
        };
        Ok(Self { shared: Arc::new(shared) })
    }

    pub(crate) fn volume(&self) -> String {
        self.shared.volume.clone()
    }

    /// Sends `request` to the metadata leader, again if need be.
    pub(crate) async fn ask<R: Clone, T, F>(&self, request: R, rpc: impl Fn(MetaClient<Channel>, R) -> F) -> Result<T>
    where
        F: Future<Output = Result<tonic::Response<T>, tonic::Status>>,
    {
        let call = |channel| rpc(sized!(MetaClient::new(channel)), request.clone());
        self.shared.link.call(self.shared.patience, call).await
    }
}
