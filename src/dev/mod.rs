//! `weft dev`: the manifests as local processes, under the same planner as on Kubernetes.

mod cluster;
mod disk;
mod faults;
mod layout;
mod mount;
mod planner;
mod ports;
mod process;
mod ready;
mod up;

use std::ffi::OsString;
use std::path::PathBuf;

use anyhow::Result;
use serde_json::json;
use weft_operator::api::Interval;

use self::faults::Fault;
use self::layout::Layout;
pub use self::process::become_daemon;
use crate::connect::DEV_DIRECTORY;
use crate::output::Format;

#[derive(clap::Args)]
pub struct Arguments {
    /// Where the data, logs and configuration are kept
    #[arg(long, global = true, env = "WEFT_DEV_DIR", default_value = DEV_DIRECTORY)]
    dir: PathBuf,
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Start, restart or update the file system, and wait until it is ready
    Up {
        /// The manifests, or - for standard input [default: those that ran last, or else the quickstart]
        #[arg(short, long, value_name = "FILE")]
        file: Option<PathBuf>,
        /// How long to wait
        #[arg(long, value_name = "TIME", default_value = "2m")]
        timeout: Interval,
        /// Also mount the volume here. The directory is made if there is none
        #[arg(long, value_name = "PATH")]
        mount: Option<PathBuf>,
    },
    /// Unmount, stop every process, and keep the data
    Down,
    /// Kill a server, the gateway or the planner. A server stays down until it is started or replaced
    Kill { server: String },
    /// Start a server, the gateway or the planner
    Start { server: String },
    /// Suspend a server or the planner, so that it answers nothing
    Freeze { server: String },
    /// Let a frozen process run again
    Thaw { server: String },
    /// Kill a server, erase its disk, and start it empty
    Wipe { server: String },
    /// Flip a stored byte in each shard on a data server
    Corrupt {
        server: String,
        /// Only in the shards of this file
        #[arg(long, value_name = "REMOTE")]
        file: Option<OsString>,
    },
    /// Run one round of the planner, to follow a swap step by step after `kill planner`
    Step,
    /// Run the planner. `up` starts this.
    #[command(hide = true)]
    Planner,
}

impl Arguments {
    pub fn is_planner(&self) -> bool {
        matches!(self.command, Command::Planner)
    }
}

pub async fn run(Arguments { dir, command }: Arguments, format: Format) -> Result<()> {
    let layout = Layout::at(&dir)?;
    let (server, fault) = match command {
        Command::Up { file, timeout, mount } => return up::up(&layout, file, mount, &timeout, format).await,
        Command::Down => return format.print(&json!({"stopped": layout.locked(up::down).await?}), "").await,
        Command::Planner => return planner::run(&layout).await,
        Command::Step => return planner::step(&layout, format).await,
        Command::Corrupt { server, file } => return faults::corrupt(&layout, server, file, format).await,
        Command::Kill { server } => (server, Fault::Kill),
        Command::Start { server } => (server, Fault::Start),
        Command::Freeze { server } => (server, Fault::Freeze),
        Command::Thaw { server } => (server, Fault::Thaw),
        Command::Wipe { server } => (server, Fault::Wipe),
    };
    let result = layout.locked(move |layout| faults::inject(layout, &server, fault)).await?;
    format.print(&result, "").await
}
