//! The Secrets that come with staging, each kept for the one PersistentVolume that names it. All of it blocks.
//!
//! The kubelet stages once for each handle, however many PersistentVolumes have that, and does not say whose Secret
//! it passes. But it works on one pod of a handle at a time, and publishes straight after it has staged. So the
//! Secret belongs to the PersistentVolume of the next publication, and no other gets it.
//!
//! It is then kept in a tmpfs at the staging path. That outlives Weft's pods, and keeps keys off the node's disk.

use std::collections::{BTreeSet, HashMap};
use std::fs;
use std::io::ErrorKind;
use std::path::Path;

use parking_lot::Mutex;
use rustix::mount::{MountFlags, mount};
use tonic::Status;

use super::failed;
use super::mounts::{CONFINED, Mounts, detach, inspect, table};
use super::pod_volume::{KUBELET_KEYS, PodVolume};
use crate::mount_table::Mounted;

const TMPFS_SOURCE: &str = "weft-secrets";

pub struct Staged {
    pub config: String,
    pub context: HashMap<String, String>,
}

/// What has been staged and not yet published, by staging path. It is not stored, because the publication that
/// follows a restart may be another pod's.
#[derive(Default)]
pub struct Staging(Mutex<HashMap<String, Staged>>);

/// Other callers than the kubelet give each volume an id of its own, so one name does for them.
fn owner(target: &Path) -> &str {
    PodVolume::at(target).map_or("volume", |it| it.persistent_volume)
}

fn is_tmpfs(mounted: &Mounted) -> bool {
    mounted.kind == "tmpfs" && mounted.source == TMPFS_SOURCE
}

impl Staging {
    pub fn stage(&self, path: String, staged: Option<Staged>) {
        let mut unpublished = self.0.lock();
        unpublished.remove(&path);
        unpublished.extend(staged.map(|staged| (path, staged)));
    }

    pub fn unstage(&self, path: &str) -> Result<(), Status> {
        self.0.lock().remove(path);
        while let (point, Some(mounted)) = inspect(path)?
            && (is_tmpfs(&mounted) || mounted.is_volume())
        {
            detach(&point)?;
        }
        Ok(())
    }

    /// The configuration that was staged for the target's PersistentVolume. Every publication must start with this,
    /// so that none leaves its Secret to the next.
    pub fn config_for(
        &self,
        mounts: &Mounts,
        path: &str,
        target: &Path,
        context: &HashMap<String, String>,
    ) -> Result<Option<String>, Status> {
        let staged = self.0.lock().remove(path);
        convert_staged_mount(mounts, path)?;
        let mut attributes = context.clone();
        attributes.retain(|key, _| !key.starts_with(KUBELET_KEYS));
        if let Some(staged) = staged.filter(|staged| staged.context == attributes) {
            store(path, owner(target), &staged.config)?;
        }
        match fs::read_to_string(Path::new(path).join(owner(target))) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            config => config.map(Some).map_err(failed("read the staged Secret")),
        }
    }
}

fn store(path: &str, owner: &str, config: &str) -> Result<(), Status> {
    if let (point, mounted) = inspect(path)?
        && !mounted.is_some_and(|it| is_tmpfs(&it))
    {
        mount(TMPFS_SOURCE, point, "tmpfs", CONFINED | MountFlags::NOEXEC, c"mode=700,size=16m")
            .map_err(failed("mount a tmpfs at the staging path"))?;
    }
    let (draft, file) = (Path::new(path).join(".draft"), Path::new(path).join(owner));
    fs::write(&draft, config).and_then(|()| fs::rename(draft, file)).map_err(failed("keep the staged Secret"))
}

/// Version 0.1.0 mounted the volume itself at the staging path, and the kubelet does not stage again after an upgrade.
fn convert_staged_mount(mounts: &Mounts, path: &str) -> Result<(), Status> {
    let (point, mounted) = inspect(path)?;
    let Some(staged) = mounted.filter(Mounted::is_volume) else { return Ok(()) };
    mounts.synchronize()?;
    let config = mounts.connection_of(&staged).map(|connection| connection.config_text());
    let (config, table) = (config.transpose().map_err(failed("read a mount's configuration"))?, table()?);
    let users = table.iter().filter(|it| it.device == staged.device).filter_map(|it| PodVolume::at(&it.point));
    let owners = Vec::from_iter(BTreeSet::from_iter(users.map(|it| it.persistent_volume)));
    detach(&point)?;
    match (&owners[..], config) {
        ([owner], Some(config)) => store(path, owner, &config),
        // Between two pods. A claim's own PersistentVolume has the name of its volume. A static one's may be any other's.
        ([], Some(config)) if staged.source.starts_with("pvc-") => store(path, &staged.source, &config),
        _ => Ok(()),
    }
}
