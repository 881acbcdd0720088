//! The commands that look at a file system as a whole, or ask it for upkeep.

mod backup;
mod credentials;
mod doctor;
mod events;
mod fsck;
mod rebalance;
mod recover;
mod repair;
pub mod report;
mod scrub;
mod snapshot;
mod status;
mod top;
mod volume;
mod watch;

use anyhow::Result;
use weft_client::{Admin, ClientConfig};
use weft_operator::api::Interval;

use self::watch::Watch;
use crate::output::Format;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Show the health of servers, pools and jobs
    Status,
    /// Check servers, failure domains, space, backups, clocks, versions and kernels, and say what to do
    Doctor(doctor::Arguments),
    /// Show the history of failures and repairs
    Events {
        /// Skip the events up to this sequence number
        #[arg(long, value_name = "SEQUENCE", default_value_t = 0)]
        after: u64,
        /// Keep printing new events. In JSON, each is a line of its own
        #[arg(short, long)]
        follow: bool,
    },
    /// Replace a server now, and wait until its data is rebuilt
    Repair {
        server: String,
        /// Stop waiting after this long, such as 10m. The repair goes on
        #[arg(long, value_name = "TIME")]
        timeout: Option<Interval>,
    },
    /// Check every stored shard, repair the bad ones, and wait for the end
    Scrub {
        /// Only this pool
        pool: Option<String>,
        /// Stop waiting after this long, such as 10m. The scrub goes on
        #[arg(long, value_name = "TIME")]
        timeout: Option<Interval>,
    },
    /// Check all metadata and every shard, and name the damaged files. Changes nothing
    Fsck,
    /// Move data from busy or full servers to others, and wait for the end
    Rebalance {
        /// Only this pool
        pool: Option<String>,
        /// Print the plan, with each server's figures before and after, and move nothing
        #[arg(long)]
        dry_run: bool,
        /// Stop waiting after this long, such as 10m. The moves go on
        #[arg(long, value_name = "TIME")]
        timeout: Option<Interval>,
    },
    /// Show the load of the data servers, live
    Top {
        /// Print it once, and end
        #[arg(long)]
        once: bool,
    },
    /// Write all the metadata to a file
    Backup(backup::BackupArguments),
    /// Found a new metadata group from a backup, when every member is empty
    Restore(backup::RestoreArguments),
    /// Bring the file system back from its newest backup, when most metadata disks are lost
    Recover {
        /// Stop waiting for data servers after this long. Run the command again to carry on
        #[arg(long, value_name = "TIME", default_value = "5m")]
        timeout: Interval,
    },
    /// Make, list, resize and delete volumes, and give out credentials for them
    #[command(subcommand)]
    Volume(volume::Command),
    /// Take, list, compare and delete snapshots of volumes, and roll back to them
    #[command(subcommand)]
    Snapshot(snapshot::Command),
}

pub async fn run(command: Command, config: &ClientConfig, format: Format) -> Result<()> {
    let admin = Admin::connect(config).await?;
    match command {
        Command::Status => status::show(&admin, format).await,
        Command::Doctor(arguments) => doctor::run(&admin, arguments, format).await,
        Command::Events { after, follow } => events::show(&admin, after, follow, format).await,
        Command::Repair { server, timeout } => {
            repair::repair(&admin, Watch::new(&admin, config, timeout), &server, format).await
        }
        Command::Scrub { pool, timeout } => {
            scrub::scrub(&admin, Watch::new(&admin, config, timeout), pool.as_deref(), format).await
        }
        Command::Fsck => fsck::check(&admin, format).await,
        Command::Rebalance { pool, dry_run, timeout } => {
            rebalance::rebalance(&admin, Watch::new(&admin, config, timeout), pool.as_deref(), dry_run, format).await
        }
        Command::Top { once } => top::show(Watch::new(&admin, config, None), once, format).await,
        Command::Backup(arguments) => backup::backup(&admin, arguments, format).await,
        Command::Restore(arguments) => {
            backup::restore(&admin, Watch::new(&admin, config, None), arguments, format).await
        }
        Command::Recover { timeout } => {
            recover::recover(&admin, || Watch::new(&admin, config, Some(timeout)), format).await
        }
        Command::Snapshot(command) => snapshot::run(&admin, Watch::new(&admin, config, None), command, format).await,
        Command::Volume(command) => volume::run(&admin, config, command, format).await,
    }
}
