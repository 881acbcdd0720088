//! The backups of one volume of one file system: finding them, and deleting them.
//!
//! Their directory has the ids of both. So a new file system that uses the same bucket and the same names can read what
//! an old one left, and never prunes it. A copy of the disks has the same ids, so the directory has the scope too.

use std::collections::BTreeSet;

use futures::{StreamExt, stream};
use weft_core::proto::{Manifest, VolumeStatus};
use weft_core::{Code, Failure, Result, path};

use crate::Store;
use crate::store::digest;

const MANIFESTS_AT_ONCE: usize = 16;

pub(crate) fn directory_of(file_system: &str, scope: &str, volume: &VolumeStatus) -> String {
    format!("{}.{file_system}-{:016x}-{:x}", volume.name, digest(scope), volume.id)
}

pub(crate) fn manifest_path(backup: &str) -> String {
    format!("{backup}/manifest")
}

fn parent(path: &str) -> &str {
    path.rsplit_once('/').map_or("", |(parent, _)| parent)
}

#[derive(Default)]
pub struct Listing {
    /// Of each volume, the oldest first.
    pub backups: Vec<Manifest>,
    /// The manifests that cannot be read.
    pub damage: Vec<Failure>,
}

pub(crate) struct Series {
    directory: String,
    /// Also those without a manifest, which are unfinished or only links of a chain.
    directories: Vec<String>,
    pub listing: Listing,
}

impl Series {
    pub async fn read(store: &Store, directory: &str) -> Result<Self> {
        Self::of(store, directory, store.list(directory).await?.0).await
    }

    /// Reads the manifests of directories that were listed before.
    pub async fn of(store: &Store, directory: &str, directories: Vec<String>) -> Result<Self> {
        Ok(Self { listing: read_manifests(store, &directories).await?, directory: directory.into(), directories })
    }

    /// The directories that some backup needs. Nothing is known to be unneeded while a manifest cannot be read.
    pub fn needed(&self) -> Result<BTreeSet<&str>> {
        if let Some(damage) = self.listing.damage.first() {
            return Err(damage.clone().context("nothing is pruned"));
        }
        Ok(self.listing.backups.iter().flat_map(|backup| &backup.chain).map(|link| parent(&link.path)).collect())
    }

    /// Keeps the newest backups, and the directories that are `unfinished`.
    pub async fn prune(mut self, store: &Store, keep: usize, unfinished: &[String]) -> Result<()> {
        self.needed()?;
        let expired = self.listing.backups.drain(..self.listing.backups.len().saturating_sub(keep.max(1)));
        store.remove(expired.map(|it| manifest_path(&format!("{}/{}", self.directory, it.name))).collect()).await?;
        let needed = self.needed()?;
        remove_all(
            store,
            self.directories
                .iter()
                .filter(|it| !needed.contains(it.as_str()) && !unfinished.contains(it))
                .cloned()
                .collect(),
        )
        .await
    }
}

async fn read_manifests(store: &Store, directories: &[String]) -> Result<Listing> {
    let paths = Vec::from_iter(directories.iter().map(|directory| manifest_path(directory)));
    let read = |path: String| async move { store.find_message::<Manifest>(&path).await };
    let (mut found, mut listing) = (stream::iter(paths).map(read).buffered(MANIFESTS_AT_ONCE), Listing::default());
    while let Some(manifest) = found.next().await {
        match manifest {
            Err(failure) if failure.code() == Code::DataLost => listing.damage.push(failure),
            manifest => listing.backups.extend(manifest?),
        }
    }
    listing.backups.sort_by_key(|backup| backup.sequence);
    Ok(listing)
}

async fn remove_all(store: &Store, directories: Vec<String>) -> Result<()> {
    for directory in directories {
        store.remove(store.list(&directory).await?.1).await?;
    }
    Ok(())
}

async fn series_of(store: &Store, volume: Option<&str>) -> Result<Vec<String>> {
    let is_meant =
        |it: &String| it.rsplit_once('.').is_some_and(|(name, _)| volume.is_none_or(|volume| volume == name));
    Ok(store.list("").await?.0.into_iter().filter(is_meant).collect())
}

/// The complete backups of all volumes, or of all that had one name.
pub async fn list(store: &Store, volume: Option<&str>) -> Result<Listing> {
    let mut all = Listing::default();
    for directory in series_of(store, volume).await? {
        let Listing { backups, damage } = Series::read(store, &directory).await?.listing;
        all.backups.extend(backups);
        all.damage.extend(damage);
    }
    Ok(all)
}

/// The backup's directory, and its manifest unless that is damaged.
async fn locate(store: &Store, backup: &str) -> Result<(String, Result<Manifest>)> {
    let (volume, name) = path::split_snapshot(backup).map_err(|_| Failure::invalid("a backup is named VOLUME@NAME"))?;
    for series in series_of(store, Some(volume)).await? {
        let directory = format!("{series}/{name}");
        match store.find_message(&manifest_path(&directory)).await.transpose() {
            Some(Err(failure)) if failure.code() != Code::DataLost => return Err(failure),
            Some(manifest) => return Ok((directory, manifest)),
            None => {}
        }
    }
    Err(Failure::new(Code::NotFound, format!("the bucket has no backup {backup}")))
}

/// By VOLUME@NAME.
pub async fn find(store: &Store, backup: &str) -> Result<Manifest> {
    locate(store, backup).await?.1
}

/// Deletes a backup, and what no other needs of its chain. `force` is for one whose manifest cannot be read.
pub async fn delete(store: &Store, backup: &str, force: bool) -> Result<()> {
    let (directory, manifest) = locate(store, backup).await?;
    let chain = if force { manifest.unwrap_or_default() } else { manifest? }.chain;
    store.remove(vec![manifest_path(&directory)]).await?;
    let series = Series::read(store, parent(&directory)).await?;
    let Ok(needed) = series.needed() else { return Ok(()) };
    let own = BTreeSet::from_iter(chain.iter().map(|link| parent(&link.path)).chain([directory.as_str()]));
    let unneeded = Vec::from_iter(series.directories.iter().filter(|it| !needed.contains(it.as_str())).cloned());
    // Any other may be a backup that is being made on top of this one. It prunes when it ends.
    if unneeded.iter().all(|it| own.contains(it.as_str())) { remove_all(store, unneeded).await } else { Ok(()) }
}
