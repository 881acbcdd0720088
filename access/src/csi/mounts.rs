//! Mounting and unmounting for the kubelet. The table of mounts is the only record. All of it blocks.

use std::ffi::CString;
use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::fd::AsRawFd;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustix::mount::{MountFlags, UnmountFlags, mount, mount_bind, mount_remount, unmount};
use tonic::Status;

use super::custody::{Connection, Custody};
use crate::mount_table::{self, FILE_SYSTEM_TYPE, Mounted};

/// A tenant's files give nobody rights on the node.
const CONFINED: MountFlags = MountFlags::NOSUID.union(MountFlags::NODEV);

pub struct Mounts {
    pub custody: Custody,
    pub mounter_socket: PathBuf,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Restrictions {
    pub read_only: bool,
    pub no_exec: bool,
}

fn failed<E: Into<io::Error>>(task: &'static str) -> impl Fn(E) -> Status {
    move |error| Status::internal(format!("cannot {task}: {}", error.into()))
}

/// The path as the kernel lists it, and the volume that is mounted there.
fn inspect(path: &str) -> Result<(PathBuf, Option<Mounted>), Status> {
    let path = Path::new(path);
    let resolved = path.parent().and_then(|parent| Some(parent.canonicalize().ok()?.join(path.file_name()?)));
    let point = resolved.unwrap_or_else(|| path.to_owned());
    let mounted = mount_table::volume_at(&point).map_err(failed("read the table of mounts"))?;
    Ok((point, mounted))
}

fn detach(point: &Path) -> Result<(), Status> {
    unmount(point, UnmountFlags::DETACH | UnmountFlags::NOFOLLOW).map_err(failed("unmount"))
}

fn taken() -> Status {
    Status::already_exists("something else is mounted at this path, or with other options")
}

impl Mounts {
    /// Afterwards the plugin and the mounter have the same connections.
    pub fn synchronize(&self) -> Result<(), Status> {
        let socket = std::os::unix::net::UnixStream::connect(&self.mounter_socket);
        let exchanged = socket.and_then(|socket| self.custody.exchange(&socket, true, drop));
        exchanged.map_err(|error| Status::unavailable(format!("the node's mounter does not answer: {error}")))
    }

    /// A mount is dead if the plugin and the mounter were both away at once.
    fn is_alive(&self, mounted: &Mounted) -> Result<bool, Status> {
        self.synchronize()?;
        Ok(self.custody.mounted().iter().any(|connection| connection.label.mount_device == mounted.device))
    }

    pub fn stage(&self, volume: &str, path: &str, config: &str) -> Result<(), Status> {
        let (point, mounted) = inspect(path)?;
        match mounted {
            Some(other) if other.source != volume => return Err(taken()),
            Some(own) if self.is_alive(&own)? => return Ok(()),
            Some(_) => detach(&point)?,
            None => self.synchronize()?,
        }
        let device = File::options().read(true).write(true).open("/dev/fuse").map_err(failed("open /dev/fuse"))?;
        let options =
            format!("fd={},rootmode=40000,user_id=0,group_id=0,allow_other,default_permissions", device.as_raw_fd());
        let options = CString::new(options).map_err(failed("mount"))?;
        mount(volume, &point, FILE_SYSTEM_TYPE, CONFINED, options.as_c_str()).map_err(failed("mount"))?;
        let hand_over = || {
            let mounted = inspect(path)?.1.ok_or_else(|| Status::internal("the new mount is not listed"))?;
            let connection =
                Connection::new(volume, mounted.device, device.into(), config).map_err(failed("keep the mount"))?;
            self.custody.keep(Arc::new(connection));
            self.synchronize()
        };
        hand_over().or_else(|status| detach(&point).and(Err(status)))
    }

    pub fn publish(&self, volume: &str, staging_path: &str, path: &str, wanted: Restrictions) -> Result<(), Status> {
        let ((source, staged), (point, mounted)) = (inspect(staging_path)?, inspect(path)?);
        // Binding the bare directory would send the pod's writes to the node's own disk.
        let staged = staged
            .filter(|staged| staged.source == volume)
            .ok_or_else(|| Status::failed_precondition("the volume is not staged"))?;
        if !self.is_alive(&staged)? {
            return Err(Status::failed_precondition("the volume's mount has died, and must be staged again"));
        }
        if let Some(mounted) = mounted {
            let has = |option: &str| mounted.options.iter().any(|it| it == option);
            match mounted.source == volume && wanted == (Restrictions { read_only: has("ro"), no_exec: has("noexec") })
            {
                false => return Err(taken()),
                true if mounted.device == staged.device => return Ok(()),
                true => detach(&point)?,
            }
        }
        std::fs::create_dir_all(&point).map_err(failed("make the target directory"))?;
        let mut flags = CONFINED | MountFlags::BIND;
        flags.set(MountFlags::RDONLY, wanted.read_only);
        flags.set(MountFlags::NOEXEC, wanted.no_exec);
        // A change of flags does not propagate to the node, and a new mount does. So they are set on a detour.
        let detour = std::env::temp_dir().join(format!("weft-{:016x}", rand::random::<u64>()));
        std::fs::create_dir(&detour).map_err(failed("make a temporary directory"))?;
        let bound = mount_bind(&source, &detour)
            .and_then(|()| mount_remount(&detour, flags, ""))
            .and_then(|()| mount_bind(&detour, &point));
        let _ = (detach(&detour), std::fs::remove_dir(&detour));
        bound.map_err(failed("bind the volume"))
    }

    pub fn unmount(&self, volume: &str, path: &str) -> Result<(), Status> {
        while let (point, Some(mounted)) = inspect(path)? {
            if mounted.source != volume {
                return Err(Status::failed_precondition("another volume is mounted at this path"));
            }
            detach(&point)?;
        }
        Ok(())
    }

    pub fn unpublish(&self, volume: &str, path: &str) -> Result<(), Status> {
        self.unmount(volume, path)?;
        match std::fs::remove_dir(path) {
            Err(error) if error.kind() != ErrorKind::NotFound => Err(failed("remove the target directory")(error)),
            _ => Ok(()),
        }
    }

    pub fn statistics(&self, volume: &str, path: &str) -> Result<rustix::fs::StatVfs, Status> {
        match inspect(path)? {
            (point, Some(mounted)) if mounted.source == volume => {
                rustix::fs::statvfs(point).map_err(failed("ask the mount"))
            }
            _ => Err(Status::not_found("the volume is not mounted at this path")),
        }
    }
}
