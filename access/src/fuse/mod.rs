//! A volume as a FUSE mount.
//!
//! This layer only translates. What may be cached, deferred or accepted is decided by [`Volume`]. The kernel keeps
//! names and attributes for a second, and the pages of files that are opened read-only or mapped. Writable files bypass
//! its cache, so that each `write` can be refused. The kernel has checked permissions before any request comes.

mod admission;
mod convert;
mod current;
mod device;
mod directory;
mod filesystem;
mod nodes;
mod notifier;
mod ownership;
mod polling;
mod state;
mod wire;
mod xattrs;

use std::fs::File;
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Arc;

use fuse_backend_rs::transport::FuseSession;
use rustix::fs::{AtFlags, CWD, StatxFlags, statx};
use tokio::task::spawn_blocking;
use weft_client::cached::{Inherited, Volume};
use weft_client::{Client, Failure};

use self::device::Device;
use self::directory::Directories;
use self::notifier::Notifier;
pub use self::notifier::serve as notify;
pub use self::ownership::Ownership;
use self::state::WeftFs;

#[derive(Debug, thiserror::Error)]
pub enum MountError {
    #[error("cannot mount on {path}: {reason}")]
    Mount { path: PathBuf, reason: String },
    #[error("the FUSE device: {0}")]
    Device(#[from] std::io::Error),
    #[error("the journal: {0}")]
    Journal(std::io::Error),
    #[error("the process that notifies the kernel has ended")]
    Notifier,
    #[error(transparent)]
    Volume(#[from] Failure),
}

pub struct Mount {
    volume: Volume,
    device: Arc<Device>,
    notifier: Arc<Notifier>,
    has_successor: bool,
    /// Absent if somebody else mounted the device, and so unmounts it.
    session: Option<FuseSession>,
}

/// How [`Mount::serve_until`] has ended.
pub enum Ending {
    Closed,
    /// The mount is still serving. The process must exit without unwinding, which to its successor is like a kill.
    HandOver,
}

/// Waits until the last process that had this intent log has ended. Nothing is changed yet, so it may be given up.
pub async fn wait_for_journal(path: PathBuf) -> Result<Inherited, MountError> {
    let open =
        move || Inherited::wait_for(File::options().read(true).write(true).create(true).truncate(false).open(path)?);
    spawn_blocking(open).await.map_err(Failure::from)?.map_err(MountError::Journal)
}

/// Lets the kernel fill a stream's pages with requests of the largest size, and not of 128 KiB. Only root can, and
/// only before the mount is served.
pub fn widen_read_ahead(point: &Path) {
    // Without this flag, the kernel would ask the mount.
    if let Ok(root) = statx(CWD, point, AtFlags::STATX_DONT_SYNC, StatxFlags::empty()) {
        let setting = format!("/sys/class/bdi/{}:{}/read_ahead_kb", root.stx_dev_major, root.stx_dev_minor);
        if let Err(error) = std::fs::write(setting, (wire::MAX_WRITE_BYTES >> 10).to_string()) {
            tracing::debug!(%error, "the kernel keeps its default read-ahead");
        }
    }
}

fn mount_device(path: &Path) -> Result<(FuseSession, OwnedFd), fuse_backend_rs::transport::Error> {
    let mut session = FuseSession::new(path, "weft", "weft", false)?;
    // fusermount refuses this to other users unless the machine is set up for it.
    session.set_allow_other(rustix::process::geteuid().is_root());
    session.mount()?;
    widen_read_ahead(path);
    let device = session.clone_fuse_file()?.into();
    Ok((session, device))
}

impl Mount {
    /// Mounts the client's volume on a directory, and starts serving it. `notifier` must run [`notify`].
    pub async fn at(client: Client, path: &Path, ownership: Ownership, notifier: Command) -> Result<Self, MountError> {
        let target = path.to_owned();
        let mounted = spawn_blocking(move || mount_device(&target)).await.map_err(Failure::from)?;
        let (session, device) =
            mounted.map_err(|error| MountError::Mount { path: path.into(), reason: error.to_string() })?;
        Ok(Self { session: Some(session), ..Self::take_over(client, device, None, ownership, notifier).await? })
    }

    /// Serves a `/dev/fuse` descriptor that somebody else has mounted, with `default_permissions`.
    /// With an intent log, it carries on from the last process that had the same one.
    pub async fn take_over(
        client: Client,
        device: OwnedFd,
        inherited: Option<Inherited>,
        ownership: Ownership,
        notifier: Command,
    ) -> Result<Self, MountError> {
        let (has_successor, mut inherited) = (inherited.is_some(), inherited.unwrap_or_default());
        let (notifier, notes) = (Notifier::start(notifier, device.try_clone()?)?, inherited.take_notes());
        let volume = Volume::open(client.into_servers(), notifier.clone(), inherited).await?;
        let device = Device::serve(device, WeftFs::new(volume.clone(), Directories::from_notes(notes), ownership))?;
        Ok(Self { volume, device, notifier, has_successor, session: None })
    }

    /// Serves until `shutdown` or an unmount, and then commits what it has accepted. Fails if any of that was lost.
    pub async fn serve_until(self, shutdown: impl Future<Output = ()>) -> Result<Ending, MountError> {
        let Self { volume, device, notifier, has_successor, session } = self;
        let (is_mounted, mut ended) = tokio::select! {
            ended = device.ended() => (false, ended.map_err(MountError::from)),
            () = notifier.ended.cancelled() => (true, Err(MountError::Notifier)),
            () = shutdown => (true, Ok(())),
        };
        if is_mounted && ended.is_ok() && tokio::time::timeout(volume.timeout(), volume.write_back_all()).await.is_err()
        {
            ended = Err(Failure::unavailable("the dirty pages of mappings could not be written in time").into());
        }
        if is_mounted && has_successor {
            // The successor would do it, but there may be none.
            if let Err(failure) = ended.and(volume.sync_all().await.map_err(MountError::from)) {
                tracing::warn!(%failure, "the next process must see to this");
            }
            return Ok(Ending::HandOver);
        }
        let closed = volume.close(is_mounted).await;
        if let Some(mut session) = session {
            let path = session.mountpoint().to_owned();
            let unmounted = spawn_blocking(move || session.umount()).await.map_err(Failure::from)?;
            unmounted.map_err(|error| MountError::Mount { path, reason: error.to_string() })?;
        }
        closed?;
        ended.map(|()| Ending::Closed)
    }
}
