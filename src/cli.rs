//! The top of the command line. Each group of commands declares its own arguments.

use std::path::PathBuf;

use clap::{Parser, Subcommand};

use crate::output::Format;
use crate::{admin, dev, exit, files, serve};

/// Shared storage for Kubernetes: striped, checksummed and self-healing.
#[derive(Parser)]
#[command(name = "weft", version, after_long_help = exit::HELP)]
pub struct Cli {
    /// The client configuration [default: .weft/client.yaml]
    #[arg(long, global = true, env = "WEFT_CONFIG", value_name = "FILE", help_heading = "Global options")]
    pub config: Option<PathBuf>,
    /// How results are printed
    #[arg(short, long, global = true, value_name = "FORMAT", default_value = "text", help_heading = "Global options")]
    pub output: Format,
    /// Set by `weft dev` on the processes that it starts.
    #[arg(long, hide = true)]
    pub daemon: bool,
    #[command(subcommand)]
    pub command: Command,
}

#[derive(Subcommand)]
pub enum Command {
    #[command(flatten)]
    Files(files::Command),
    #[command(flatten)]
    Admin(admin::Command),
    /// Run a file system as local processes, and inject faults
    Dev(dev::Arguments),
    /// Run a metadata server
    MetaServer(serve::ServerArguments),
    /// Run a data server
    DataServer(serve::DataArguments),
    /// Run the Kubernetes operator
    Operator(serve::OperatorArguments),
    /// Print the CustomResourceDefinitions
    Crds,
    /// Print a completion script for a shell
    Completions { shell: clap_complete::Shell },
}

impl Command {
    /// Whether the command runs until it is stopped, and so reports through its log.
    pub fn is_service(&self) -> bool {
        match self {
            Self::MetaServer(_) | Self::DataServer(_) | Self::Operator(_) => true,
            Self::Dev(arguments) => arguments.is_planner(),
            _ => false,
        }
    }
}

#[cfg(test)]
mod tests {
    use clap::CommandFactory;

    #[test]
    fn arguments_do_not_clash() {
        super::Cli::command().debug_assert();
    }
}
