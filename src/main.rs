//! The `weft` binary: the servers, the operator, the command line and `weft dev`.

mod admin;
mod cli;
mod connect;
mod csi;
mod dev;
mod exit;
mod files;
mod heap;
mod lock;
mod logging;
mod mount;
mod offsite;
mod output;
mod progress;
mod runtime;
mod serve;
mod signals;

use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Context, Result};
use clap::{CommandFactory, Parser};
use weft_storage_node::Exit;

use crate::cli::{Cli, Command};

/// Lets cancelled tasks remove their temporary files, without waiting for a blocked read of standard input.
const SHUTDOWN_GRACE: Duration = Duration::from_millis(500);

fn main() -> ExitCode {
    let cli = Cli::parse();
    let format = cli.output;
    match run(cli) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => exit::report(&error, format),
    }
}

fn run(cli: Cli) -> Result<()> {
    // It needs no runtime.
    if let Command::MountNotifier { has_successor } = cli.command {
        return Ok(weft_access::fuse::notify(has_successor)?);
    }
    let is_server = matches!(cli.command, Command::MetaServer(_) | Command::DataServer(_));
    if is_server {
        heap::limit_count(runtime::cores());
    } else if matches!(cli.command, Command::Mount(_)) {
        // Its bound on memory holds for any number of cores, and leaves no room for a second heap's free space.
        heap::limit_count(1);
    }
    if matches!(cli.command, Command::DataServer(_) | Command::Mount(_) | Command::S3(_)) {
        heap::reuse_large_buffers();
    }
    if cli.daemon {
        dev::become_daemon().context("cannot run as a daemon")?;
    }
    logging::init(cli.command.is_service());
    // Other commands pass their limit on to the user's programs, some of which cannot use high descriptors.
    if cli.command.is_service()
        && let Err(error) = weft_core::open_files::raise_limit()
    {
        tracing::warn!(%error, "cannot raise the limit on open files");
    }
    let runtime = if is_server { runtime::for_server() } else { runtime::for_command() };
    let runtime = runtime.context("cannot start the runtime")?;
    let exit = runtime.block_on(dispatch(cli));
    runtime.shutdown_timeout(SHUTDOWN_GRACE);
    match exit? {
        Exit::Stopped => Ok(()),
        Exit::Restart => Err(serve::restart()).context("cannot restart"),
    }
}

async fn dispatch(Cli { config, volume, output: format, command, .. }: Cli) -> Result<Exit> {
    let config = connect::load_config_for(config, volume);
    match command {
        Command::MetaServer(arguments) => return serve::meta(arguments).await,
        Command::DataServer(arguments) => return serve::data(arguments).await,
        Command::Operator(arguments) => serve::operator(arguments).await?,
        Command::S3(arguments) => serve::gateway(arguments, config.await?).await?,
        Command::CsiController(arguments) => csi::controller(arguments, &config.await?).await?,
        Command::CsiNode(arguments) => csi::node(arguments).await?,
        Command::Mounter(arguments) => csi::mounter(arguments).await?,
        Command::Files(command) => files::run(command, &config.await?, format).await?,
        Command::Mount(arguments) => mount::run(arguments, config.await?).await?,
        Command::MountNotifier { .. } => {}
        Command::Lock(arguments) => lock::run(arguments, &config.await?).await?,
        Command::Admin(command) => admin::run(command, &config.await?, format).await?,
        Command::Offsite(arguments) => offsite::run(arguments, config, format).await?,
        Command::Dev(arguments) => dev::run(arguments, format).await?,
        Command::Crds => output::print(weft_operator::api::crds_yaml()?).await?,
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "weft", &mut script);
            output::print(script).await?;
        }
    }
    Ok(Exit::Stopped)
}
