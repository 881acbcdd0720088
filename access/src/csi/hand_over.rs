//! Descriptor hand-over: how a node's plugins and mounters, old and new, keep a copy of every mount.
//!
//! Each kind of process has one socket, and every process exchanges connections with whoever listens on the two.
//! One that is asked to stop first stops listening, and then stays until a listener has all that it has. Two that
//! stop at once therefore cannot count on each other, and both wait for a successor.

use std::io::{self, ErrorKind};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use tokio::task::spawn_blocking;
use tokio_util::sync::CancellationToken;
use weft_core::net::http::Observable;

use super::Error;
use super::connections::{Connection, Connections};
use super::socket::{Socket, is_vacant};

const EXCHANGE_EVERY: Duration = Duration::from_secs(1);
const RETRY_PAUSE: Duration = Duration::from_millis(100);

#[derive(Clone, Copy)]
pub enum Role {
    Plugin,
    Mounter,
}

pub struct HandOver {
    pub connections: Connections,
    mounter_socket: PathBuf,
    /// Is told of each connection that is new here.
    arrived: Box<dyn Fn(Arc<Connection>) + Send + Sync>,
    has_all: AtomicBool,
}

/// A process is ready once it has the node's mounts, and then stays so: a DaemonSet deletes an old pod that is not
/// ready, whatever has become of its successor.
impl Observable for HandOver {
    fn is_ready(&self) -> bool {
        self.has_all.load(Ordering::Relaxed)
    }
}

impl HandOver {
    pub fn new(mounter_socket: PathBuf, arrived: impl Fn(Arc<Connection>) + Send + Sync + 'static) -> Arc<Self> {
        let (connections, has_all) = Default::default();
        Arc::new(Self { connections, mounter_socket, arrived: Box::new(arrived), has_all })
    }

    fn socket_of(&self, role: Role) -> PathBuf {
        match role {
            Role::Plugin => self.mounter_socket.with_file_name("plugin.sock"),
            Role::Mounter => self.mounter_socket.clone(),
        }
    }

    /// Afterwards this process and the one that listens for `role` have the same connections. Blocks.
    pub fn exchange_with(&self, role: Role) -> io::Result<()> {
        self.connections.exchange(&UnixStream::connect(self.socket_of(role))?, true, &self.arrived)
    }

    /// Returns after `stopping`, once this process may end. If it fails, it cancels `stopping` itself.
    pub async fn run(self: &Arc<Self>, role: Role, stopping: &CancellationToken) -> Result<(), Error> {
        let own_socket = self.socket_of(role);
        let result = tokio::select! {
            answered = self.answer(&own_socket, stopping) => answered,
            () = self.keep_up() => Ok(()),
        };
        stopping.cancel();
        if !self.may_leave().await {
            tracing::info!("staying until a successor has the node's mounts");
            while !self.may_leave().await {
                tokio::time::sleep(RETRY_PAUSE).await;
            }
        }
        result
    }

    /// An exchange that has begun is finished, since the other side may leave on the strength of it.
    async fn answer(self: &Arc<Self>, path: &Path, stopping: &CancellationToken) -> Result<(), Error> {
        let mut socket = Socket::new(path);
        while let Some(stream) = stopping.run_until_cancelled(socket.accept()).await.transpose()? {
            let exchanged = self.blocking(|this| {
                let stream = stream.into_std()?;
                stream.set_nonblocking(false)?;
                this.connections.exchange(&stream, false, &this.arrived)
            });
            // A successor connects and hangs up to learn whether the socket is in use.
            if let Err(error) = exchanged.await
                && error.kind() != ErrorKind::UnexpectedEof
            {
                tracing::warn!(%error, "cannot exchange mounts");
            }
        }
        socket.close().await;
        Ok(())
    }

    async fn keep_up(self: &Arc<Self>) {
        loop {
            let results = self.exchange_with_both().await;
            match results.into_iter().filter_map(Result::err).find(|error| !is_vacant(error)) {
                Some(error) => tracing::warn!(%error, "cannot exchange mounts"),
                None => self.has_all.store(true, Ordering::Relaxed),
            }
            tokio::time::sleep(EXCHANGE_EVERY).await;
        }
    }

    async fn may_leave(self: &Arc<Self>) -> bool {
        self.connections.mounted().is_empty() || self.exchange_with_both().await.iter().any(Result::is_ok)
    }

    async fn exchange_with_both(self: &Arc<Self>) -> [io::Result<()>; 2] {
        let with = |role| self.blocking(move |this| this.exchange_with(role));
        tokio::join!(with(Role::Plugin), with(Role::Mounter)).into()
    }

    async fn blocking(self: &Arc<Self>, work: impl FnOnce(&Self) -> io::Result<()> + Send + 'static) -> io::Result<()> {
        let this = self.clone();
        spawn_blocking(move || work(&this)).await.map_err(io::Error::other).flatten()
    }
}
