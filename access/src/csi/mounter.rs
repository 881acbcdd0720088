//! Runs one `weft mount` for each volume on the node, and starts it again whenever it ends. It needs no privileges.

use std::io;
use std::net::SocketAddr;
use std::os::fd::{AsRawFd, OwnedFd};
use std::path::Path;
use std::process::Command;
use std::sync::Arc;
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, kill_process};
use tokio::net::UnixListener;
use tokio::process::Child;
use tokio::sync::mpsc;
use tokio::task::{JoinSet, spawn_blocking};
use tokio_util::sync::CancellationToken;
use weft_core::metrics::MOUNT_RESTARTS;
use weft_core::net::http;

use super::custody::{Connection, Custody};
use super::{Error, listen};

/// A process that cannot start is tried again this often.
const SHORTEST_LIFE: Duration = Duration::from_secs(1);

/// `program` gives a command that runs `weft`.
pub async fn run(
    socket: &Path,
    http_listen: Option<SocketAddr>,
    program: fn() -> Command,
    shutdown: impl Future<Output = ()>,
) -> Result<(), Error> {
    let (listener, (arrived, mut arrivals)) = (listen(socket).await?, mpsc::unbounded_channel());
    let (mut workers, stopping) = (JoinSet::new(), CancellationToken::new());
    MOUNT_RESTARTS.add([], 0);
    let start_workers = async {
        while let Some(connection) = arrivals.recv().await {
            workers.spawn(keep_serving(connection, program, stopping.clone()));
            while workers.try_join_next().is_some() {}
        }
    };
    let result = tokio::select! {
        error = http::serve(http_listen, Arc::new(|| true)) => Err(error.into()),
        () = answer(listener, arrived) => Ok(()),
        () = start_workers => Ok(()),
        () = shutdown => Ok(()),
    };
    stopping.cancel();
    workers.join_all().await;
    result
}

async fn answer(listener: UnixListener, arrived: mpsc::UnboundedSender<Arc<Connection>>) {
    let custody = Arc::new(Custody::default());
    loop {
        let (custody, arrived, accepted) = (custody.clone(), arrived.clone(), listener.accept().await);
        let exchange = move || {
            let socket = accepted?.0.into_std()?;
            socket.set_nonblocking(false)?;
            custody.exchange(&socket, false, |connection| drop(arrived.send(connection)))
        };
        if let Err(error) = spawn_blocking(exchange).await.map_err(io::Error::other).flatten() {
            tracing::warn!(%error, "cannot talk to the plugin");
            tokio::time::sleep(Duration::from_millis(100)).await;
        }
    }
}

async fn keep_serving(connection: Arc<Connection>, program: fn() -> Command, stopping: CancellationToken) {
    let volume = &connection.label.volume;
    loop {
        let started = Instant::now();
        let ended = async {
            let mut child = start(&connection, program)?;
            tracing::info!(volume, pid = child.id(), "started a FUSE process");
            if let Some(ended) = stopping.run_until_cancelled(child.wait()).await {
                return ended;
            }
            if let Some(pid) = child.id().and_then(|id| Pid::from_raw(id as i32)) {
                kill_process(pid, Signal::TERM)?;
            }
            child.wait().await
        };
        let ended = ended.await.map_or_else(|error| error.to_string(), |status| status.to_string());
        if stopping.is_cancelled() || !connection.is_mounted() {
            return;
        }
        tracing::warn!(volume, ended, "a FUSE process ended, and will start again");
        MOUNT_RESTARTS.add([], 1);
        if stopping
            .run_until_cancelled(tokio::time::sleep(SHORTEST_LIFE.saturating_sub(started.elapsed())))
            .await
            .is_none()
        {
            return;
        }
    }
}

fn start(connection: &Connection, program: fn() -> Command) -> io::Result<Child> {
    // Opened by name, the journal is a new open file, whose lock ends with the child.
    let path = |file: &OwnedFd| format!("/proc/{}/fd/{}", std::process::id(), file.as_raw_fd());
    let mut command = program();
    command.args([
        "mount",
        "/dev/fd/0",
        "--journal",
        &path(&connection.journal),
        "--config",
        &path(&connection.config),
    ]);
    command.arg(format!("--volume={}", connection.label.volume)).stdin(connection.device.try_clone()?);
    tokio::process::Command::from(command).spawn()
}
