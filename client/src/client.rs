//! The handle that the file API hangs on, and the opening and renewal of its session.

use std::sync::{Arc, Weak};
use std::time::Duration;

use tokio::time::Instant;
use tonic::transport::Channel;
use weft_core::config::{ClientConfig, ConfigError};
use weft_core::net::{DataServers, Dialer, Keyring, MetaLink, TlsError};
use weft_core::proto::meta_client::MetaClient;
use weft_core::proto::{SessionId, SessionOptions};
use weft_core::{Code, Failure, Result, sized};

use crate::data_cache::DataCache;
use crate::reservations::Reservations;
use crate::session::{KEEP_ALIVE_EVERY, Session};
use crate::traffic::TrafficMeter;
use crate::window::{READ_BYTES, WRITE_BYTES, Window};

const MAX_TIMEOUT: Duration = Duration::from_secs(365 * 24 * 3600);
const CLOSE_TIMEOUT: Duration = Duration::from_secs(3);
const RETRY_PAUSE: Duration = Duration::from_millis(50);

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
    Ok(Dialer(Keyring::for_client(config).await?))
}

pub(crate) fn configured_timeout(config: &ClientConfig) -> Duration {
    Duration::from_secs(config.timeout_seconds.max(1)).min(MAX_TIMEOUT)
}

pub(crate) struct Shared {
    pub link: Arc<MetaLink>,
    pub servers: Arc<DataServers>,
    pub volume: String,
    pub timeout: Duration,
    pub cache_bytes: usize,
    pub data: DataCache,
    session: tokio::sync::Mutex<Option<Arc<Session>>>,
    pub reservations: Reservations,
    pub traffic: TrafficMeter,
    pub write_window: Window,
    pub read_window: Window,
}

impl Shared {
    pub async fn keep_alive(&self, session: u64) -> Result<()> {
        let request = self.traffic.report(session);
        let renew = |channel| async move { MetaClient::new(channel).keep_alive(request).await };
        self.link.call(KEEP_ALIVE_EVERY, renew).await.map(drop)
    }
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
        let link = Arc::new(MetaLink::new(dialer.clone(), &config.metadata_servers)?);
        let cache_bytes = config.cache_bytes.try_into().unwrap_or(usize::MAX);
        Ok(Self::over(
            link,
            Arc::new(DataServers::new(dialer)),
            &config.volume,
            configured_timeout(config),
            cache_bytes,
        ))
    }

    /// A client of another volume over the same connections, with a session and a memory budget of its own.
    pub fn for_volume(&self, volume: &str) -> Self {
        let Shared { link, servers, timeout, cache_bytes, .. } = &*self.shared;
        Self::over(link.clone(), servers.clone(), volume, *timeout, *cache_bytes)
    }

    pub(crate) fn over(
        link: Arc<MetaLink>,
        servers: Arc<DataServers>,
        volume: &str,
        timeout: Duration,
        cache_bytes: usize,
    ) -> Self {
        let shared = Shared {
            link,
            servers,
            volume: volume.to_owned(),
            timeout,
            cache_bytes,
            data: DataCache::default(),
            session: tokio::sync::Mutex::default(),
            reservations: Reservations::default(),
            traffic: TrafficMeter::default(),
            write_window: Window::new(WRITE_BYTES),
            read_window: Window::new(READ_BYTES),
        };
        Self { shared: Arc::new(shared) }
    }

    /// How long a call waits for servers that are away.
    pub fn timeout(&self) -> Duration {
        self.shared.timeout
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
        self.shared.link.call(self.shared.timeout, call).await
    }

    /// Opens the session now, so that reads are reported to the metrics too.
    pub async fn open_session(&self) -> Result<()> {
        self.session().await.map(drop)
    }

    /// Ends the session, which frees unfinished files at once. Without this it times out.
    pub async fn close(&self) {
        let Some(session) = self.shared.session.lock().await.take() else { return };
        session.end();
        self.end_session(session.id).await;
    }

    pub(crate) async fn end_session(&self, id: u64) {
        let request = self.shared.traffic.report(id);
        let close = |channel| async move { MetaClient::new(channel).close_session(request).await };
        if let Err(failure) = self.shared.link.call(CLOSE_TIMEOUT, close).await {
            tracing::debug!(%failure, "the session is left to time out");
        }
    }

    pub(crate) async fn ask_for_session(&self, caching: bool) -> Result<SessionId> {
        let options = SessionOptions { caching, volume: self.volume(), credential: String::new() };
        self.ask(options, |mut meta, request| async move { meta.open_session(request).await }).await
    }

    pub(crate) async fn session(&self) -> Result<Arc<Session>> {
        // The limit covers the wait for the lock, or calls would queue for a timeout each.
        let open = async {
            let mut current = self.shared.session.lock().await;
            if let Some(session) = current.as_ref().filter(|session| !session.has_ended()) {
                return Ok(session.clone());
            }
            let sent = Instant::now();
            let session = Arc::new(Session::new(self.ask_for_session(false).await?.id, sent));
            tokio::spawn(keep_alive(Arc::downgrade(&self.shared), Arc::downgrade(&session)));
            Ok(current.insert(session).clone())
        };
        let limit = self.shared.timeout + Duration::from_secs(1);
        tokio::time::timeout(limit, open).await.map_err(|_| Failure::unavailable("no session could be opened"))?
    }
}

async fn keep_alive(shared: Weak<Shared>, session: Weak<Session>) {
    let mut pause = KEEP_ALIVE_EVERY;
    loop {
        tokio::time::sleep(pause).await;
        let (Some(shared), Some(session)) = (shared.upgrade(), session.upgrade()) else { return };
        let sent = Instant::now();
        match session.observe(shared.keep_alive(session.id).await) {
            Ok(_) => {
                session.note_renewal(sent);
                pause = KEEP_ALIVE_EVERY;
            }
            Err(_) if session.has_ended() => return,
            Err(failure) if failure.code() == Code::Denied => return session.end(),
            Err(_) => pause = RETRY_PAUSE,
        }
    }
}
