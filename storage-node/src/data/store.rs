//! A data server's disk. All of it blocks.
//!
//! The disk has an identity, a file for each slot, and an index of the shards in those. A write returns once its shard is
//! on stable storage. A read returns cells as they are stored, and the reader checks them. Any error but a refusal or a lack
//! of space takes the server out of service, since after a failed sync nothing says what the disk has.

use std::collections::HashMap;
use std::fs::File;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering;
use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use parking_lot::Mutex;
use weft_core::limits::{MAX_LISTED_SLOTS, MAX_SEGMENT_BYTES};
use weft_core::proto::{Cells, Headroom, SweepRequest, Usage, holdings};
use weft_core::stripe::Stripe;
use weft_core::{Code, Failure, bitmap};

use super::backups::{self, Backups};
use super::credentials::Credentials;
use super::index::{self, Index};
use super::reading::{Reader, read_from_disk};
use super::record::{HEADER_BYTES, Header};
use super::recovery::{self, read_at_most};
use super::slot::{Origin, Shelf, Slot};
use crate::disk;
use crate::error::{Error, Result, is_exhaustion};
use crate::identity::DiskIdentity;

pub const SLOTS_DIRECTORY: &str = "slots";
const INDEX_DIRECTORY: &str = "index";
const KIND: &str = "data";
/// What shards leave free on the volume, so that the index can always record a deletion.
const INDEX_MARGIN_BYTES: u64 = 32 << 20;

pub struct Store {
    pub backups: Backups,
    pub credentials: Credentials,
    directory: PathBuf,
    id: u64,
    capacity_bytes: u64,
    file_system: OnceLock<String>,
    failure: OnceLock<String>,
    write_shortage: Mutex<Option<String>>,
    pub(super) shelf: Arc<Shelf>,
    reader: Reader,
    slots: Mutex<HashMap<u64, Arc<Slot>>>,
    _claim: File,
}

/// The identity on the disk, or a new one if the disk is empty or is to be erased.
fn establish_identity(directory: &Path) -> Result<DiskIdentity> {
    let slots = directory.join(SLOTS_DIRECTORY);
    match DiskIdentity::load(directory, KIND)? {
        Some(identity) if !identity.erase => return Ok(identity),
        Some(_) => disk::remove_tree(&slots).and_then(|()| disk::remove_tree(&directory.join(backups::DIRECTORY)))?,
        None if slots.is_dir() && !recovery::slot_files(&slots)?.is_empty() => {
            return Err(Error::Unusable {
                path: directory.into(),
                reason: "it has shards but no identity file".into(),
            });
        }
        None => {}
    }
    disk::remove_tree(&directory.join(INDEX_DIRECTORY))?;
    let identity = DiskIdentity::new(KIND);
    identity.save(directory)?;
    Ok(identity)
}

impl Store {
    pub fn open(directory: &Path, capacity_bytes: u64) -> Result<Self> {
        let claim = disk::claim_directory(directory)?;
        let identity = establish_identity(directory)?;
        let index = Index::open(&directory.join(INDEX_DIRECTORY))?;
        let shelf = Arc::new(Shelf::new(directory.join(SLOTS_DIRECTORY), index));
        disk::create_directory(&shelf.directory)?;
        disk::sync_directory(&shelf.directory)?;

        let mut states: HashMap<_, _> = shelf.index.slots()?.into_iter().collect();
        for (slot, path) in recovery::slot_files(&shelf.directory)? {
            if shelf.index.was_removed(slot)? {
                disk::remove_file(&path)?;
            } else {
                states.entry(slot).or_default();
            }
        }
        let recover = |(id, state)| Ok((id, Arc::new(Slot::recover(id, shelf.clone(), state)?)));
        let slots = states.into_iter().map(recover).collect::<Result<_>>()?;
        Ok(Self {
            backups: Backups::open(directory)?,
            credentials: Credentials::new(directory),
            directory: directory.to_owned(),
            id: identity.id,
            capacity_bytes,
            file_system: if identity.file_system.is_empty() { OnceLock::new() } else { identity.file_system.into() },
            failure: OnceLock::new(),
            write_shortage: Mutex::default(),
            shelf,
            reader: Reader::new(),
            slots: Mutex::new(slots),
            _claim: claim,
        })
    }

    pub fn id(&self) -> u64 {
        self.id
    }

    pub fn file_system(&self) -> Option<&str> {
        self.file_system.get().map(String::as_str)
    }

    /// Why the disk takes no more writes, if so.
    pub fn failure(&self) -> Option<&str> {
        self.failure.get().map(String::as_str)
    }

    /// Why a write failed although the volume claimed to have space. Does not block.
    pub fn write_shortage(&self) -> Option<String> {
        self.write_shortage.lock().clone()
    }

    /// Clients go around a server that has refused them, so no write of theirs may come to show that it is over.
    pub fn review_write_shortage(&self) {
        if self.write_shortage().is_some() && disk::takes(&self.directory, MAX_SEGMENT_BYTES as usize) {
            self.write_shortage.lock().take();
        }
    }

    /// Binds the disk to its file system, for good.
    pub fn join(&self, file_system: String) -> Result<()> {
        let identity = DiskIdentity { file_system, ..self.identity()? };
        identity.save(&self.directory)?;
        self.file_system.get_or_init(|| identity.file_system);
        Ok(())
    }

    /// The next `open` starts from an empty disk.
    pub fn mark_for_erasure(&self) -> Result<()> {
        DiskIdentity { erase: true, ..self.identity()? }.save(&self.directory)
    }

    fn identity(&self) -> Result<DiskIdentity> {
        let identity = DiskIdentity::load(&self.directory, KIND)?.filter(|identity| identity.id == self.id);
        identity.ok_or_else(|| Error::Unusable { path: self.directory.clone(), reason: "its identity is gone".into() })
    }

    /// Checks that the disk is still the one that was opened.
    pub fn examine(&self) -> Result<Usage> {
        let identity = match self.identity() {
            Err(error) if error.as_shortage().is_some() => Ok(()),
            identity => identity.map(drop),
        };
        let usage = self.guarded(identity.and_then(|()| self.usage()))?;
        let [latest_backup, previous_backup] = self.backups.positions();
        Ok(Usage { backup_age_seconds: self.backups.age_seconds(), latest_backup, previous_backup, ..usage })
    }

    /// Whether the index has stopped for lack of space, and a new start would find enough.
    pub fn is_worth_reopening(&self) -> bool {
        self.shelf.index.stopped().is_some()
            && self.failure().is_none()
            && disk::takes(&self.directory, index::BYTES_TO_OPEN)
    }

    /// Does not block.
    pub fn used_bytes(&self) -> u64 {
        self.shelf.used_bytes.load(Ordering::Relaxed)
    }

    fn usage(&self) -> Result<Usage> {
        let used_bytes = self.used_bytes();
        let free = disk::available_bytes(&self.directory)?.saturating_sub(INDEX_MARGIN_BYTES);
        let capacity_bytes = self.capacity_bytes.min(used_bytes.saturating_add(free));
        let is_stopped = self.shelf.index.stopped().is_some();
        let repair_bytes = if is_stopped { 0 } else { capacity_bytes.saturating_sub(used_bytes) };
        let writable_bytes = repair_bytes.saturating_sub(capacity_bytes / 10);
        Ok(Usage { used_bytes, capacity_bytes, writable_bytes, repair_bytes, ..Usage::default() })
    }

    /// Checks the shard and returns once it is on stable storage.
    pub fn write(
        &self,
        slot: u64,
        stripe: Stripe,
        shard: u32,
        cells: &Cells,
        origin: Origin,
        headroom: Headroom,
    ) -> Result<()> {
        if let Some(failure) = self.failure() {
            return Err(Failure::unavailable(format!("the disk has failed: {failure}")).into());
        }
        let file_system = self.file_system_number()?;
        if shard >= stripe.geometry().width() || !stripe.identity(shard).is_intact(stripe.segment().shard_length, cells)
        {
            return Err(Failure::invalid("the shard does not match its checksums").into());
        }
        let usage = self.guarded(self.usage())?;
        if cells.data.len() as u64 > usage.free_bytes(headroom) {
            return Err(Code::NoSpace.into());
        }
        let header = Header { file_system, slot, offset: 0, stripe, shard };
        let written = self.slot(slot).and_then(|slot| slot.append(header, cells, origin));
        if let Some(shortage) = written.as_ref().err().and_then(Error::as_shortage) {
            *self.write_shortage.lock() = Some(shortage.message);
        }
        self.guarded(written)
    }

    /// The cells as they are stored, good or not. The reader checks them.
    pub fn read(&self, slot: u64, segment: u32, first_cell: u32, cell_count: u32) -> Result<Cells> {
        let missing = || Error::from(Failure::new(Code::NotFound, "no such shard"));
        let location = self.guarded(self.shelf.index.find(slot, segment))?.ok_or_else(missing)?;
        let cells = first_cell..first_cell.saturating_add(cell_count);
        let is_being_written = self.slots.lock().get(&slot).is_some_and(|slot| slot.is_being_written());
        self.reader.read(&self.shelf.path(slot), location, cells, is_being_written).map_err(|error| {
            match error.kind() {
                ErrorKind::NotFound => missing(),
                _ if is_exhaustion(&error) => Failure::unavailable(error.to_string()).into(),
                _ => Failure::new(Code::DataLost, format!("cannot read the shard: {error}")).into(),
            }
        })
    }

    /// Whether the slot has a whole and good record of exactly this shard.
    pub fn holds(&self, slot: u64, stripe: Stripe, shard: u32) -> Result<bool> {
        let Some(location) = self.guarded(self.shelf.index.find(slot, stripe.segment().index))? else {
            return Ok(false);
        };
        let expected = Header { file_system: self.file_system_number()?, slot, offset: location.offset, stripe, shard };
        let check = |record: Bytes| record.starts_with(&expected.encode()) && expected.has_intact_cells(&record);
        match read_from_disk(&self.shelf.path(slot), &(location.offset..location.end())).map(check) {
            Err(error) if is_exhaustion(&error) => Err(Failure::unavailable(error.to_string()).into()),
            intact => Ok(intact.unwrap_or(false)),
        }
    }

    /// The next slots after this one, with the place in a group that their records claim.
    pub fn holdings(&self, after: u64) -> Result<Vec<holdings::Entry>> {
        let mut ids = Vec::from_iter(self.slots.lock().keys().copied().filter(|id| *id > after));
        ids.sort_unstable();
        let describe = |slot| {
            let (shards, file) = (self.shelf.index.shards(slot)?, File::open(self.shelf.path(slot)).ok());
            let header = shards.iter().find_map(|(_, location)| {
                let bytes = read_at_most(file.as_ref()?, location.offset, HEADER_BYTES).ok()?;
                Header::decode(&bytes, slot, location.offset).ok()?
            });
            let (group, position) =
                header.map_or((0, 0), |it| (it.stripe.segment().group, it.stripe.position_of(it.shard)));
            let mut entry = holdings::Entry { slot, group, position: position as u32, ..Default::default() };
            bitmap::insert_all(&mut entry.segments, shards.iter().map(|(index, _)| *index));
            Ok(entry)
        };
        ids.into_iter().take(MAX_LISTED_SLOTS).map(describe).collect()
    }

    pub fn sweep(&self, request: &SweepRequest) -> Result<()> {
        let swept = self.slot(request.slot).and_then(|slot| match request.remove {
            true => slot.remove().map(|()| drop(self.slots.lock().remove(&request.slot))),
            false => slot.sweep(&request.dead, request.sealed),
        });
        match self.guarded(swept) {
            // The slot is already gone.
            Err(Error::Failure(failure)) if failure.code() == Code::Sealed => Ok(()),
            swept => swept,
        }
    }

    fn slot(&self, id: u64) -> Result<Arc<Slot>> {
        let mut slots = self.slots.lock();
        if !slots.contains_key(&id) && self.shelf.index.was_removed(id)? {
            return Err(Code::Sealed.into());
        }
        Ok(slots.entry(id).or_insert_with(|| Arc::new(Slot::new(id, self.shelf.clone()))).clone())
    }

    fn file_system_number(&self) -> Result<u128> {
        let number = self.file_system().and_then(|id| u128::from_str_radix(id, 16).ok());
        Ok(number.ok_or_else(|| Failure::unavailable("the server has not joined a file system"))?)
    }

    /// Takes the server out of service on any error that is neither a plain refusal nor a shortage.
    fn guarded<T>(&self, result: Result<T>) -> Result<T> {
        let result = result.map_err(|error| error.as_shortage().map_or(error, Error::Failure));
        if let Err(error) = &result
            && !matches!(error, Error::Failure(_))
            && self.failure.set(error.to_string()).is_ok()
        {
            tracing::error!(%error, "the disk has failed, and takes no more writes");
        }
        result
    }
}
