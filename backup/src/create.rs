//! Makes a backup.
//!
//! The volume keeps the snapshot of its last backup, for the next to be compared with. A snapshot of this kind that has
//! no manifest is a backup that was interrupted. Nothing else is remembered.

use std::collections::BTreeSet;

use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use prost::Message;
use tokio::task::JoinSet;
use weft_client::{Admin, Client};
use weft_core::proto::action::{self, NoteBackup};
use weft_core::proto::tree_row::Value;
use weft_core::proto::{
    ChainLink, Extent, Manifest, Part, PartList, Period, SnapshotStatus, TreeRow, VolumeStatus, extent,
};
use weft_core::{Code, Failure, Result, hex};

use crate::Store;
use crate::series::{Series, directory_of, manifest_path};

const SNAPSHOT_PREFIX: &str = "backup-";
/// A part ends with the page that takes it past either.
const PART_BYTES: usize = 8 << 20;
const PART_ROWS: usize = 16_384;
const PARTS_AT_ONCE: usize = 3;
const EXTENTS_AT_ONCE: usize = 16;
/// A restore reads every link, and one that is damaged spoils all that follow it.
const MAX_CHAIN_LINKS: usize = 128;

#[derive(Clone, Copy, Debug, Default)]
pub struct Options {
    /// Sends everything, and so starts a new chain.
    pub full: bool,
    /// Deletes all but this many of the volume's backups afterwards.
    pub keep: Option<usize>,
}

struct Run<'a> {
    admin: &'a Admin,
    store: &'a Store,
    volume: VolumeStatus,
    series: String,
    place: u64,
}

/// What a backup has in the bucket so far.
#[derive(Default)]
struct Sent {
    parts: Vec<String>,
    /// Empty for a part that has none.
    data: Vec<String>,
    bytes: u64,
}

/// Backs up the volume as it is now. One that was interrupted is finished first, if it can be.
pub async fn back_up(admin: &Admin, store: &Store, volume: &str, options: Options) -> Result<Manifest> {
    let found = admin.volumes().await?.into_iter().find(|it| it.name == volume);
    let volume = found.ok_or_else(|| Failure::new(Code::NotFound, format!("there is no volume '{volume}'")))?;
    let (file_system, scope) = (admin.file_system().await?, admin.scope());
    let (series, place) = (directory_of(&file_system, &scope, &volume), store.location.place(&scope));
    let run = Run { admin, store, volume, series, place };
    let (mut backups, snapshots) = (Series::read(store, &run.series).await?.listing.backups, run.snapshots().await?);
    let has_snapshot = |backup: &&Manifest| snapshots.iter().any(|snapshot| name_of(snapshot) == backup.name);
    let mut base = backups.last().filter(has_snapshot).filter(|_| !options.full).cloned();
    if let Some(last) = snapshots.last()
        && run.is_unfinished(last).await?
    {
        // One that has sent nothing here may have been meant for another place.
        let resumed = if options.full || run.objects_of(last).await?.is_empty() {
            None
        } else {
            match run.send(last, base.as_ref(), backups.last()).await {
                // The snapshot keeps a lost file for ever, while the volume may be rid of it.
                Err(failure) if failure.code() == Code::DataLost => None,
                finished => Some(finished?),
            }
        };
        match resumed {
            Some(finished) => backups.push(base.insert(finished).clone()),
            None => run.abandon(last).await?,
        }
    }
    let manifest = run.send(&run.take_snapshot().await?, base.as_ref(), backups.last()).await?;
    if let Some(keep) = options.keep {
        run.prune(keep).await?;
    }
    Ok(manifest)
}

fn name_of(snapshot: &SnapshotStatus) -> &str {
    snapshot.name.strip_prefix(SNAPSHOT_PREFIX).unwrap_or(&snapshot.name)
}

/// So that no object is written twice, also by two runs at once.
fn unique(directory: &str, kind: &str) -> String {
    format!("{directory}/{kind}-{}", hex(&rand::random::<[u8; 8]>()))
}

/// A chain ends when its changes outweigh its full backup, so that what is kept stays within about twice the volume.
fn can_grow(chain: &[ChainLink]) -> bool {
    let fits =
        |(full, changes): (&ChainLink, &[ChainLink])| changes.iter().map(|it| it.bytes).sum::<u64>() <= full.bytes;
    chain.len() < MAX_CHAIN_LINKS && chain.split_first().is_some_and(fits)
}

fn extents(rows: &[TreeRow]) -> impl Iterator<Item = (u64, &Extent)> {
    rows.iter().filter_map(|row| match &row.value {
        Some(Value::Extent(extent)) => Some((row.inode, extent)),
        _ => None,
    })
}

fn data_bytes(rows: &[TreeRow]) -> usize {
    extents(rows).map(|(_, extent)| extent.length as usize).sum()
}

fn size(part: &Part) -> u64 {
    (part.encoded_len() + data_bytes(&part.rows)) as u64
}

impl Run<'_> {
    /// Oldest first.
    async fn snapshots(&self) -> Result<Vec<SnapshotStatus>> {
        let all = self.admin.snapshots(&self.volume.name, false).await?;
        Ok(all.into_iter().filter(|snapshot| snapshot.period() == Period::Backup).collect())
    }

    fn snapshot_name(&self, backup: &str) -> String {
        format!("{}@{SNAPSHOT_PREFIX}{backup}", self.volume.name)
    }

    fn directory(&self, backup: &str) -> String {
        format!("{}/{backup}", self.series)
    }

    async fn objects_of(&self, snapshot: &SnapshotStatus) -> Result<Vec<String>> {
        Ok(self.store.list(&self.directory(name_of(snapshot))).await?.1)
    }

    /// Not if its backup was deleted, or cannot be read with this key.
    async fn is_unfinished(&self, snapshot: &SnapshotStatus) -> Result<bool> {
        Ok(self.volume.backup.is_none_or(|state| state.last_ms != snapshot.created_ms)
            && !self.objects_of(snapshot).await?.contains(&manifest_path(&self.directory(name_of(snapshot)))))
    }

    /// Says whether it has gone. One that is mounted goes after a later backup.
    async fn delete_snapshot(&self, snapshot: &SnapshotStatus) -> Result<bool> {
        match self.admin.act(action::Kind::DeleteSnapshot(self.snapshot_name(name_of(snapshot)))).await {
            Err(failure) if failure.code() == Code::Conflict => Ok(false),
            deleted => deleted.map(|()| true),
        }
    }

    /// Its objects go now, since nothing is pruned for as long as backups fail.
    async fn abandon(&self, snapshot: &SnapshotStatus) -> Result<()> {
        if !self.delete_snapshot(snapshot).await? {
            return Ok(());
        }
        // Another run may have finished it. And restored metadata can bring back the snapshot of a link of a chain.
        let (series, directory) = (Series::read(self.store, &self.series).await?, self.directory(name_of(snapshot)));
        match series.needed().is_ok_and(|needed| !needed.contains(directory.as_str())) {
            true => self.store.remove(self.objects_of(snapshot).await?).await,
            false => Ok(()),
        }
    }

    async fn take_snapshot(&self) -> Result<SnapshotStatus> {
        let time = jiff::Timestamp::now().strftime("%Y-%m-%d-%H%M%S");
        let name = format!("{SNAPSHOT_PREFIX}{time}-{}", hex(&rand::random::<[u8; 3]>()));
        self.admin.create_snapshot(&self.volume.name, &name, Period::Backup).await?;
        let taken = self.snapshots().await?.into_iter().find(|snapshot| snapshot.name == name);
        taken.ok_or_else(|| Failure::conflict("the backup's snapshot was deleted"))
    }

    async fn send(
        &self,
        snapshot: &SnapshotStatus,
        base: Option<&Manifest>,
        last: Option<&Manifest>,
    ) -> Result<Manifest> {
        let (name, base) = (name_of(snapshot), base.filter(|base| can_grow(&base.chain)));
        let directory = self.directory(name);
        let Sent { parts, data, bytes } = self.send_parts(&directory, name, base.map_or("", |base| &base.name)).await?;
        let link = ChainLink { path: unique(&directory, "parts"), bytes };
        self.store.put(&link.path, PartList { paths: parts.clone() }.encode_to_vec()).await?;
        let present = BTreeSet::from_iter(self.objects_of(snapshot).await?);
        if let Some(gone) = parts.iter().chain(&data).find(|path| !path.is_empty() && !present.contains(*path)) {
            return Err(Failure::conflict(format!("object {gone} was deleted meanwhile; try again")));
        }
        // From now on a deletion of the base sees this directory, and leaves the chain alone.
        if let Some(base) = base {
            let path = manifest_path(&self.directory(&base.name));
            self.store
                .find_message::<Manifest>(&path)
                .await?
                .ok_or_else(|| Failure::conflict("the last backup was deleted meanwhile; try again"))?;
        }
        let manifest = Manifest {
            volume: self.volume.name.clone(),
            name: name.into(),
            claim: self.volume.claim.clone(),
            created_ms: snapshot.created_ms,
            sequence: last.map_or(0, |last| last.sequence) + 1,
            quota_bytes: self.volume.quota_bytes,
            used_bytes: snapshot.used_bytes,
            inodes: snapshot.inodes,
            chain: base.into_iter().flat_map(|base| base.chain.clone()).chain([link]).collect(),
        };
        self.store.put(&manifest_path(&directory), manifest.encode_to_vec()).await?;
        // A run that abandons this backup deletes the snapshot, and then reads the manifests. So one sees the other.
        let snapshots = self.snapshots().await?;
        let Some(older) = snapshots.iter().position(|it| it.name == snapshot.name) else {
            self.store.remove(vec![manifest_path(&directory)]).await?;
            return Err(Failure::conflict("the backup's snapshot was deleted meanwhile; try again"));
        };
        // A backup to another place must not stand in for the scheduled one, or silence its alert.
        if self.volume.backup.is_none_or(|state| state.interval_seconds == 0 || state.place == self.place) {
            let (volume, last_ms, place) = (self.volume.name.clone(), Some(snapshot.created_ms), Some(self.place));
            self.admin
                .act(action::Kind::NoteBackup(NoteBackup { volume, last_ms, place, ..NoteBackup::default() }))
                .await?;
        }
        for old in &snapshots[..older] {
            self.delete_snapshot(old).await?;
        }
        Ok(manifest)
    }

    /// The parts that an interrupted run left, as far as they follow each other, and the next cursor.
    async fn sent_parts(&self, directory: &str, base: &str) -> Result<(Sent, Option<Bytes>)> {
        let (mut objects, mut sent) = (self.store.list(directory).await?.1, Sent::default());
        let mut cursor = Some(Bytes::new());
        objects.sort();
        for path in &objects {
            if !path.starts_with(&format!("{directory}/part-{:08}-", sent.parts.len())) {
                continue;
            }
            let part = match self.store.get_message::<Part>(path).await {
                Err(failure) if failure.code() == Code::DataLost => continue,
                part => part?,
            };
            let has_data = part.data_path.is_empty() || objects.binary_search(&part.data_path).is_ok();
            if has_data && part.base == base && Some(&part.cursor) == cursor.as_ref() {
                sent.bytes += size(&part);
                sent.parts.push(path.clone());
                sent.data.push(part.data_path);
                cursor = part.next;
            }
        }
        Ok((sent, cursor))
    }

    async fn send_parts(&self, directory: &str, name: &str, base: &str) -> Result<Sent> {
        let (mut sent, mut cursor) = self.sent_parts(directory, base).await?;
        let snapshot = self.snapshot_name(name);
        let (client, mut uploads) = (self.admin.client(&snapshot), JoinSet::new());
        let base_snapshot = if base.is_empty() { String::new() } else { self.snapshot_name(base) };
        while cursor.is_some() || !uploads.is_empty() {
            if let Some(start) = cursor.take_if(|_| uploads.len() < PARTS_AT_ONCE) {
                let mut part = Part { base: base.into(), cursor: start.clone(), next: Some(start), ..Part::default() };
                while let Some(from) =
                    part.next.clone().filter(|_| size(&part) < PART_BYTES as u64 && part.rows.len() < PART_ROWS)
                {
                    let page = self.admin.changes(&snapshot, &base_snapshot, from).await?;
                    part.rows.extend(page.rows);
                    part.next = page.next;
                }
                cursor = part.next.clone();
                let path = unique(directory, &format!("part-{:08}", sent.parts.len()));
                sent.parts.push(path.clone());
                uploads.spawn(upload(self.store.clone(), client.clone(), directory.into(), path, part));
            } else if let Some(uploaded) = uploads.join_next().await {
                let (bytes, data) = uploaded??;
                sent.bytes += bytes;
                sent.data.push(data);
            }
        }
        Ok(sent)
    }

    async fn prune(&self, keep: usize) -> Result<()> {
        let directories = self.store.list(&self.series).await?.0;
        let unfinished = Vec::from_iter(self.snapshots().await?.iter().map(|it| self.directory(name_of(it))));
        // A snapshot goes only after a manifest has come, so in this order a backup is seen as one or the other.
        let series = Series::of(self.store, &self.series, directories).await?;
        series.prune(self.store, keep, &unfinished).await
    }
}

/// Returns the part's size, and the path of its data.
async fn upload(
    store: Store,
    client: Client,
    directory: String,
    path: String,
    mut part: Part,
) -> Result<(u64, String)> {
    let (wanted, client) =
        (Vec::from_iter(extents(&part.rows).map(|(inode, extent)| (inode, extent.clone()))), &client);
    let read = |(inode, extent): (u64, Extent)| async move {
        let bytes = match extent.source {
            Some(extent::Source::Inline(bytes)) => bytes,
            _ => client.read_range(inode, extent.offset, extent.length.into()).await?.read_to_end().await?.into(),
        };
        let is_whole = bytes.len() == extent.length as usize;
        is_whole
            .then_some(bytes)
            .ok_or_else(|| Failure::internal(format!("an extent of inode {inode} lies past its end")))
    };
    let (mut pieces, mut data) =
        (stream::iter(wanted).map(read).buffered(EXTENTS_AT_ONCE), Vec::with_capacity(data_bytes(&part.rows)));
    while let Some(piece) = pieces.try_next().await? {
        data.extend_from_slice(&piece);
    }
    for row in &mut part.rows {
        if let Some(Value::Extent(extent)) = &mut row.value {
            extent.source = None;
        }
    }
    if !data.is_empty() {
        part.data_path = unique(&directory, "data");
        store.put(&part.data_path, data).await?;
    }
    store.put(&path, part.encode_to_vec()).await?;
    Ok((size(&part), part.data_path))
}
