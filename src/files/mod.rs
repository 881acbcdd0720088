//! The commands that work on files without a mount.

mod entry;
mod get;
mod local;
mod names;
mod pool;
mod put;
mod remote;
mod remove;
mod tally;
mod txn;
mod walk;

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use anyhow::Result;
use weft_client::{Client, ClientConfig};

pub use self::remote::{NEW_FILE_MODE, new_attributes, place_for};
use crate::output::Format;
use crate::signals::stop_requested;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Store a file or a tree. Each file is replaced atomically
    Put {
        /// Copy a directory. A destination that does not exist becomes the copy
        #[arg(short, long, short_alias = 'R')]
        recursive: bool,
        /// Store the data in this pool [default: that of the directory]
        #[arg(long)]
        pool: Option<String>,
        /// What to store, or - for standard input
        local: PathBuf,
        /// The new name, or a directory to store it in
        remote: OsString,
    },
    /// Fetch a file or a tree
    Get {
        /// Copy a directory. A destination that does not exist becomes the copy
        #[arg(short, long, short_alias = 'R')]
        recursive: bool,
        /// What to fetch
        remote: OsString,
        /// The new name, a directory to store it in, or - for standard output
        local: PathBuf,
    },
    /// List a directory
    Ls {
        /// Show modes, owners, sizes and times
        #[arg(short, long)]
        long: bool,
        #[arg(default_value = "/")]
        path: OsString,
    },
    /// Write files to standard output
    Cat {
        /// Start at this byte of each file
        #[arg(long, value_name = "BYTES")]
        offset: Option<u64>,
        /// Write at most this much of each file
        #[arg(long, value_name = "BYTES")]
        length: Option<u64>,
        #[arg(required = true, value_name = "PATH")]
        paths: Vec<OsString>,
    },
    /// Add to the end of a file, in one piece and exactly once
    #[command(allow_missing_positional = true)]
    Append {
        /// What to add, or - for standard input
        #[arg(default_value = "-")]
        local: PathBuf,
        /// The file to add to. It is created if there is none
        remote: OsString,
    },
    /// Make directories
    Mkdir {
        /// Make missing parents too, and accept a directory that exists
        #[arg(short, long)]
        parents: bool,
        /// The pool for what is made in them [default: that of the parent]
        #[arg(long)]
        pool: Option<String>,
        #[arg(required = true, value_name = "PATH")]
        paths: Vec<OsString>,
    },
    /// Rename a file or a directory, atomically
    Mv {
        /// Fail if the new name exists
        #[arg(short, long)]
        no_clobber: bool,
        from: OsString,
        /// The new name, or a directory to move it into
        to: OsString,
    },
    /// Remove files
    Rm {
        /// Remove directories, with all that they hold
        #[arg(short, long, short_alias = 'R')]
        recursive: bool,
        /// Accept a path that does not exist
        #[arg(short, long)]
        force: bool,
        #[arg(required = true, value_name = "PATH")]
        paths: Vec<OsString>,
    },
    /// Show a file's attributes
    Stat {
        /// Follow a symbolic link
        #[arg(short = 'L', long)]
        dereference: bool,
        path: OsString,
    },
    /// Show or choose the pool of a directory or an empty file
    Pool {
        path: OsString,
        /// The pool for new data, or '' for the default pool. Files that exist keep theirs
        pool: Option<String>,
    },
    /// Change several files all at once, or not at all
    #[command(after_help = txn::HELP)]
    Txn {
        #[arg(required = true, value_name = "STEP")]
        steps: Vec<OsString>,
    },
}

pub async fn run(command: Command, config: &ClientConfig, format: Format) -> Result<()> {
    let client = Client::connect(config).await?;
    let stop = stop_requested()?;
    let result = tokio::select! {
        result = execute(command, &client, format) => result,
        status = stop => Err(status.error("interrupted")),
    };
    client.close().await;
    result
}

async fn execute(command: Command, client: &Client, format: Format) -> Result<()> {
    match command {
        Command::Put { recursive, pool, local, remote } => {
            put::put(client, &local, remote.as_bytes(), recursive, pool.unwrap_or_default(), format).await
        }
        Command::Get { recursive, remote, local } => {
            get::get(client, remote.as_bytes(), &local, recursive, format).await
        }
        Command::Ls { long, path } => entry::list(client, path.as_bytes(), long, format).await,
        Command::Cat { offset, length, paths } => get::cat(client, &paths, offset, length).await,
        Command::Append { local, remote } => put::append(client, &local, remote.as_bytes(), format).await,
        Command::Mkdir { parents, pool, paths } => {
            names::make_directories(client, &paths, parents, &pool.unwrap_or_default(), format).await
        }
        Command::Mv { no_clobber, from, to } => {
            names::rename(client, from.as_bytes(), to.as_bytes(), no_clobber, format).await
        }
        Command::Rm { recursive, force, paths } => remove::remove(client, &paths, recursive, force, format).await,
        Command::Stat { dereference, path } => entry::stat(client, path.as_bytes(), dereference, format).await,
        Command::Pool { path, pool } => pool::show_or_choose(client, path.as_bytes(), pool, format).await,
        Command::Txn { steps } => txn::commit(client, &steps, format).await,
    }
}
