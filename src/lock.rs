//! `weft lock`.

use std::ffi::OsString;
use std::io::ErrorKind;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::process::ExitStatusExt;
use std::process::ExitStatus;
use std::time::Duration;

use anyhow::{Context, Result};
use futures::stream::{self, Stream, StreamExt};
use rustix::process::{Pid, Signal, kill_process, set_parent_process_death_signal};
use tokio::process::{Child, Command};
use tokio::signal::unix::{SignalKind, signal};
use weft_client::{Client, ClientConfig, Code, FileLock, IfExists};
use weft_core::path::display;
use weft_core::proto::ROOT_INODE;
use weft_core::proto::lock::Mode;

use crate::exit::{CommandFailed, Status};
use crate::files::{NEW_FILE_MODE, new_attributes, place_for};
use crate::output::local_name;

const PASSED_ON: [Signal; 6] = [Signal::HUP, Signal::INT, Signal::QUIT, Signal::TERM, Signal::USR1, Signal::USR2];
/// Short, since somebody else may have the lock already.
const GRACE_AFTER_LOSS: Duration = Duration::from_secs(2);

#[derive(clap::Args)]
pub struct Arguments {
    /// Share the lock with others who pass this option
    #[arg(short, long)]
    shared: bool,
    /// Fail rather than wait if somebody else has the lock
    #[arg(short, long)]
    nonblock: bool,
    /// The file to lock, as a path in the volume. It is created if there is none
    path: OsString,
    /// The program to run, and its arguments
    #[arg(last = true, required = true)]
    command: Vec<OsString>,
}

pub async fn run(arguments: Arguments, config: &ClientConfig) -> Result<()> {
    let client = Client::connect(config).await?;
    let result = lock_and_run(&client, arguments).await;
    // This releases the lock, or gives up the place in its queue.
    client.close().await;
    result
}

async fn lock_and_run(client: &Client, Arguments { shared, nonblock, path, command }: Arguments) -> Result<()> {
    let (path, mode) = (path.as_bytes(), if shared { Mode::Shared } else { Mode::Exclusive });
    let mut signals = signals()?;
    let lock = tokio::select! {
        lock = acquire(client, path, mode, !nonblock) => lock.with_context(|| display(path))?,
        Some(signal) = signals.next() => return Err(CommandFailed(code_for_signal(signal.as_raw())).into()),
    };
    let mut child = spawn(&command)?;
    let mut lost = std::pin::pin!(lock.lost());
    loop {
        tokio::select! {
            biased;
            _ = &mut lost => break,
            status = child.wait() => return outcome(status?),
            Some(signal) = signals.next() => send(&child, signal),
        }
    }
    send(&child, Signal::TERM);
    if tokio::time::timeout(GRACE_AFTER_LOSS, child.wait()).await.is_err() {
        child.kill().await?;
    }
    Err(Status::Unavailable.error(format!("{}: the lock was lost, so the command was stopped", display(path))))
}

async fn acquire(client: &Client, path: &[u8], mode: Mode, wait: bool) -> weft_core::Result<FileLock> {
    let file = match client.lookup(ROOT_INODE, path, true).await {
        Err(failure) if failure.code() == Code::NotFound => {
            let place = place_for(client, path, false).await?;
            client.create_file(&place, &new_attributes(NEW_FILE_MODE), IfExists::Keep).await?
        }
        found => found?,
    };
    // On a mount, the kernel keeps the locks of other kinds to itself, so they would not exclude this one.
    if file.is_directory() {
        return Err(Code::IsDirectory.into());
    }
    client.lock_file(file.number, mode, wait).await
}

fn signals() -> Result<impl Stream<Item = Signal> + Unpin> {
    let listen = |kind: Signal| {
        let mut listener = signal(SignalKind::from_raw(kind.as_raw())).context("cannot handle signals")?;
        Ok(stream::poll_fn(move |context| listener.poll_recv(context).map(|heard| heard.map(|()| kind))))
    };
    Ok(stream::select_all(PASSED_ON.into_iter().map(listen).collect::<Result<Vec<_>>>()?))
}

fn spawn(words: &[OsString]) -> Result<Child> {
    let (program, arguments) = words.split_first().ok_or_else(|| Status::Usage.error("no command was given"))?;
    let mut command = Command::new(program);
    // If this process is killed, its lock expires, and the command must not go on without it.
    #[allow(unsafe_code)]
    // SAFETY: the closure makes one system call, and neither allocates nor locks.
    unsafe {
        command.pre_exec(|| Ok(set_parent_process_death_signal(Some(Signal::KILL))?));
    }
    command.args(arguments).spawn().map_err(|error| {
        let status = if error.kind() == ErrorKind::NotFound { Status::NoSuchCommand } else { Status::CannotRun };
        status.error(format!("cannot run {}: {error}", local_name(program)))
    })
}

/// A child has an id only until it is collected, so this never reaches another process.
fn send(child: &Child, signal: Signal) {
    if let Some(pid) = child.id().and_then(|id| Pid::from_raw(id as i32))
        && let Err(error) = kill_process(pid, signal)
    {
        tracing::warn!(%error, "cannot signal the command");
    }
}

/// As a shell reports it.
fn code_for_signal(signal: i32) -> u8 {
    128 + signal as u8
}

fn outcome(status: ExitStatus) -> Result<()> {
    match status.code() {
        Some(0) => Ok(()),
        Some(code) => Err(CommandFailed(code as u8).into()),
        None => Err(CommandFailed(code_for_signal(status.signal().unwrap_or_default())).into()),
    }
}
