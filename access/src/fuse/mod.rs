//! A volume as a FUSE mount.
//!
//! The kernel caches mapped pages, and names and attributes for a moment. For all else it asks this process. Taking
//! something back from the kernel needs locks that a blocked call may hold, so no recall waits for that without a
//! limit: two mounts could deadlock.

mod admission;
mod contests;
mod convert;
mod current;
mod deferral;
mod device;
mod directory;
mod filesystem;
mod handles;
mod journal;
mod mappings;
mod nodes;
mod ownership;
mod state;
mod succession;
mod suspension;
mod wire;
mod xattrs;

use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use fuse_backend_rs::transport::FuseSession;
use tokio::task::spawn_blocking;
use weft_client::cached::Volume;
use weft_client::{Client, Failure};

use self::device::Device;
use self::journal::{Journal, Record, Slot};
pub use self::ownership::Ownership;
use self::state::WeftFs;

const UPKEEP_EVERY: Duration = Duration::from_secs(1);
const LEAVE_PATIENCE: Duration = Duration::from_secs(10);

#[derive(Debug, thiserror::Error)]
pub enum MountError {
    #[error("cannot mount on {path}: {reason}")]
    Mount { path: PathBuf, reason: String },
    #[error("the FUSE device: {0}")]
    Device(#[from] std::io::Error),
    #[error("the journal: {0}")]
    Journal(std::io::Error),
    #[error(transparent)]
    Volume(#[from] Failure),
}

pub struct Mount {
    volume: Volume,
    device: Arc<Device>,
    /// Absent if somebody else mounted the device, and so unmounts it.
    session: Option<FuseSession>,
}

/// A journal, with what the last process that had it left there. The default keeps nothing.
#[derive(Default)]
pub struct Takeover(Journal, Vec<(Record, Slot)>);

impl Takeover {
    /// Waits until that process has ended. Nothing is changed yet, so the wait may be given up.
    pub async fn wait_for(journal: PathBuf) -> Result<Self, MountError> {
        let opened = spawn_blocking(move || Journal::open(&journal)).await.map_err(Failure::from)?;
        opened.map(|(journal, left)| Self(journal, left)).map_err(MountError::Journal)
    }
}

fn mount_device(path: &Path) -> Result<(FuseSession, OwnedFd), fuse_backend_rs::transport::Error> {
    let mut session = FuseSession::new(path, "weft", "weft", false)?;
    // fusermount refuses this to other users unless the machine is set up for it.
    session.set_allow_other(rustix::process::geteuid().is_root());
    session.mount()?;
    let device = session.clone_fuse_file()?.into();
    Ok((session, device))
}

impl Mount {
    /// Mounts the client's volume on a directory, and starts serving it.
    pub async fn at(client: Client, path: &Path, ownership: Ownership) -> Result<Self, MountError> {
        let (volume, target) = (Volume::open(client).await?, path.to_owned());
        match spawn_blocking(move || mount_device(&target)).await.map_err(Failure::from)? {
            Ok((session, device)) => {
                let filesystem = WeftFs::new(volume.clone(), Journal::default(), ownership);
                Ok(Self { device: Device::serve(device, Arc::new(filesystem))?, volume, session: Some(session) })
            }
            Err(error) => {
                volume.close().await?;
                Err(MountError::Mount { path: path.into(), reason: error.to_string() })
            }
        }
    }

    /// Serves a `/dev/fuse` descriptor that somebody else has mounted, with `default_permissions`.
    /// With a journal, it carries on from the last process that had the same one.
    pub async fn take_over(
        client: Client,
        device: OwnedFd,
        Takeover(journal, left): Takeover,
        ownership: Ownership,
    ) -> Result<Self, MountError> {
        let estate = succession::finish_changes(&client, &journal, left).await?;
        let volume = Volume::open(client).await?;
        let filesystem = WeftFs::new(volume.clone(), journal.clone(), ownership);
        filesystem.inherit(estate).await?;
        let filesystem = Arc::new(filesystem);
        let device = Device::serve(device, filesystem.clone()).inspect_err(|_| journal.set_in_service(false))?;
        Ok(Self { device, volume, session: None })
    }

    /// Serves until `shutdown` or an unmount, and then commits what is buffered. Fails if any of that was lost.
    pub async fn serve_until(self, shutdown: impl Future<Output = ()>) -> Result<(), MountError> {
        let Self { volume, device, session } = self;
        let upkeep = async {
            loop {
                device.filesystem().contests.expire();
                device.filesystem().update_journal();
                device.invalidate(device.filesystem().changed_mappings().await).await;
                tokio::time::sleep(UPKEEP_EVERY).await;
            }
        };
        let ended = tokio::select! {
            ended = device.ended() => ended,
            () = upkeep => Ok(()),
            () = shutdown => {
                // Dropping a mapping's pages makes the kernel write the dirty ones first.
                let pages = device.invalidate(device.filesystem().written_inodes());
                let written = tokio::time::timeout(volume.client().patience(), pages).await;
                if device.filesystem().journal.is_kept() {
                    // Dropping the open files would release those without a name before the successor holds them.
                    std::mem::forget(device.clone());
                    return hand_over(&device).await;
                }
                written.map_err(|_| std::io::Error::other("the dirty pages of mappings could not be written in time"))
            }
        };
        device.filesystem().journal.set_in_service(false);
        let mut closed = volume.close().await;
        if closed.is_ok()
            && device.filesystem().files.all().iter().any(|it| it.writable && it.handle.has_unsettled_writes())
        {
            closed = Err(Failure::internal("writes have failed, and their programs may not know"));
        }
        if let Some(mut session) = session {
            let path = session.mountpoint().to_owned();
            let unmounted = spawn_blocking(move || session.umount()).await.map_err(Failure::from)?;
            unmounted.map_err(|error| MountError::Mount { path, reason: error.to_string() })?;
        }
        Ok(closed.map(|()| ended)??)
    }
}

/// Commits what is buffered. The session stays, since it keeps open files alive until the successor holds them.
async fn hand_over(device: &Device) -> Result<(), MountError> {
    let filesystem = device.filesystem();
    let is_idle = device.retire().await;
    let drained = filesystem.volume.drain().await;
    filesystem.journal.set_in_service(false);
    let files = filesystem.files.all();
    let flushed =
        futures::future::join_all(files.iter().filter(|file| file.writable).map(|file| file.handle.flush())).await;
    filesystem.update_journal();
    let leave_session = async {
        if is_idle {
            // Or whoever reads next, the successor too, would wait out a lease.
            let _ = filesystem.volume.client().abandon_delegations(filesystem.volume.session_id()).await;
        }
        filesystem.suspend_session().await;
    };
    if drained.is_ok() && tokio::time::timeout(LEAVE_PATIENCE, leave_session).await.is_err() {
        tracing::warn!("the session could not be passed on in time, so its locks are lost");
    }
    Ok(flushed.into_iter().chain([drained]).collect::<Result<(), _>>()?)
}
