//! `weft mount`.

pub mod point;

use std::net::SocketAddr;
use std::os::fd::{BorrowedFd, OwnedFd, RawFd};
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result};
use tokio::task::spawn_blocking;
use weft_access::csi::readiness;
use weft_access::fuse::{Ending, Mount, Ownership, wait_for_journal};
use weft_client::{Client, ClientConfig};
use weft_core::net::http;
use weft_operator::api::Quantity;

use crate::exit::Status;
use crate::output::{self, local_name};
use crate::signals::stop_requested;

/// The major and minor number of `/dev/fuse`.
const FUSE_DEVICE: (u32, u32) = (10, 229);

#[derive(clap::Args)]
pub struct Arguments {
    /// A directory, or /dev/fd/N for an inherited /dev/fuse descriptor that is mounted already
    path: PathBuf,
    /// The most file data to keep in memory, such as 512Mi [default: cacheBytes of the configuration]
    #[arg(long, value_name = "QUANTITY")]
    cache_size: Option<Quantity>,
    /// How long a call waits while too many servers are away [default: timeoutSeconds of the configuration]
    #[arg(long, value_name = "SECONDS", value_parser = clap::value_parser!(u64).range(1..))]
    timeout: Option<u64>,
    /// Give what is created to this group, and let the group write wherever the umask lets it read
    #[arg(long, value_name = "GID", value_parser = clap::value_parser!(u32).range(..i64::from(u32::MAX)))]
    group: Option<u32>,
    /// Allow id-mapped mounts of this one, where the kernel has them
    #[arg(long)]
    allow_idmap: bool,
    /// Serve /metrics on this address
    #[arg(long, value_name = "ADDRESS")]
    metrics_listen: Option<SocketAddr>,
    /// With /dev/fd/N: a file in which each process that serves the descriptor leaves what the next one needs
    #[arg(long, value_name = "FILE")]
    journal: Option<PathBuf>,
}

enum Target {
    Directory(PathBuf),
    Device(OwnedFd),
}

pub async fn run(arguments: Arguments, mut config: ClientConfig) -> Result<()> {
    let Arguments { path, cache_size, timeout, group, allow_idmap, metrics_listen, journal } = arguments;
    config.cache_bytes = cache_size.map_or(config.cache_bytes, |size| size.bytes());
    config.timeout_seconds = timeout.unwrap_or(config.timeout_seconds);
    let name = local_name(&path);
    let target = spawn_blocking(move || Target::at(&path)).await?.with_context(|| name.clone())?;
    if journal.is_some() && matches!(target, Target::Directory(_)) {
        return Err(Status::Usage.error("--journal needs a /dev/fd/N that somebody else keeps open"));
    }
    let client = Client::connect(&config).await?;

    let mut stop = Box::pin(stop_requested()?);
    // A wrong volume or an outage is reported here, rather than by a mount on which every call fails.
    let checked = tokio::select! {
        checked = client.check_volume() => checked,
        status = &mut stop => return Err(status.error("interrupted")),
    };
    if journal.is_some() {
        // Whoever started this process need not listen.
        let _ = output::print(format!("{}\n", readiness::report(&checked))).await;
    }
    checked.with_context(|| format!("cannot open the volume {}", config.volume))?;
    let mut notifier = crate::serve::own_program();
    notifier.arg("mount-notifier").args(journal.is_some().then_some("--has-successor"));
    let inherited = match journal {
        Some(journal) => tokio::select! {
            inherited = wait_for_journal(journal) => Some(inherited.with_context(|| name.clone())?),
            status = &mut stop => return Err(status.error("interrupted")),
        },
        None => None,
    };
    let ownership = Ownership { group, allows_idmap: allow_idmap };
    let mounted = match target {
        Target::Directory(directory) => Mount::at(client, &directory, ownership, notifier).await,
        Target::Device(device) => Mount::take_over(client, device, inherited, ownership, notifier).await,
    };
    let mount = mounted.with_context(|| name.clone())?;
    tracing::info!(path = name, volume = config.volume, "mounted");
    // Losing the metrics is no reason to take the files away.
    tokio::spawn(async move {
        let error = http::serve(metrics_listen, Arc::new(|| true)).await;
        tracing::error!(%error, "no metrics are served");
    });
    match mount.serve_until(async move { _ = stop.await }).await.context(name)? {
        Ending::Closed => Ok(()),
        Ending::HandOver => std::process::exit(0),
    }
}

impl Target {
    /// Blocks.
    fn at(path: &Path) -> Result<Self> {
        match path.strip_prefix("/dev/fd").ok().and_then(|number| number.to_str()?.parse().ok()) {
            Some(descriptor) => inherited_device(descriptor).map(Self::Device),
            None => point::claim(path).map(Self::Directory),
        }
    }
}

fn inherited_device(descriptor: RawFd) -> Result<OwnedFd> {
    let is_fuse = std::fs::metadata(format!("/proc/self/fd/{descriptor}")).is_ok_and(|file| {
        file.file_type().is_char_device() && file.rdev() == rustix::fs::makedev(FUSE_DEVICE.0, FUSE_DEVICE.1)
    });
    if !is_fuse {
        return Err(Status::Usage.error("not an open descriptor of /dev/fuse"));
    }
    #[allow(unsafe_code)]
    // SAFETY: it is open. This process has not opened /dev/fuse yet, so it was inherited, and nothing here closes it.
    let device = unsafe { BorrowedFd::borrow_raw(descriptor) };
    Ok(device.try_clone_to_owned()?)
}
