//! Makes small appends to Raft's log durable before RocksDB has them. All of it blocks.
//!
//! RocksDB's write-ahead log grows, so each of its syncs must store the file's new size too. This file is written over
//! in place, which saves that. It is used in laps, from its start. A lap begins once RocksDB has synced all earlier
//! records and then the lap's tag, which is random, so that no file's bytes in an old record can pass for a new one.

use std::fs::File;
use std::io::ErrorKind;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use rustix::fs::{Advice, fadvise};
use weft_core::stripe::checksum::crc32c;

use crate::disk;
use crate::error::{Error, Result};

const JOURNAL_BYTES: usize = 2 << 20;
/// A larger append gains less than it costs to write it twice.
const MAX_PAYLOAD_BYTES: usize = 128 << 10;
/// Records share no block, so a write that is torn cannot harm the one before it.
const BLOCK_BYTES: usize = 4096;
/// The tag, the CRC32C of what follows it, and the length of the payload.
const HEADER_BYTES: usize = 8 + 4 + 4;

struct Lap {
    tag: u64,
    end: usize,
}

pub struct Journal {
    path: PathBuf,
    file: File,
    lap: Option<Lap>,
}

fn encode(tag: u64, payload: &[u8]) -> Vec<u8> {
    let mut record = Vec::with_capacity(record_bytes(payload));
    record.extend([&tag.to_le_bytes()[..], &[0; 4], &(payload.len() as u32).to_le_bytes()].concat());
    record.extend_from_slice(payload);
    let checksum = crc32c(&record[12..]);
    record[8..12].copy_from_slice(&checksum.to_le_bytes());
    record.resize(record_bytes(payload), 0);
    record
}

fn record_bytes(payload: &[u8]) -> usize {
    (HEADER_BYTES + payload.len()).next_multiple_of(BLOCK_BYTES)
}

/// The payload of the record at the start of `bytes`, if that is whole and of this lap.
fn decode(tag: u64, bytes: &[u8]) -> Option<&[u8]> {
    let (checksum, checked) = bytes.strip_prefix(&tag.to_le_bytes())?.split_first_chunk()?;
    let length = u32::from_le_bytes(*checked.first_chunk()?) as usize;
    let checked = checked.get(..length.checked_add(4)?)?;
    (crc32c(checked) == u32::from_le_bytes(*checksum)).then_some(&checked[4..])
}

impl Journal {
    /// Passes each payload of the last lap to `replay`, in order. The journal takes nothing until a new lap begins.
    pub fn open(directory: &Path, last_tag: Option<u64>, replay: impl FnMut(&[u8]) -> Result<()>) -> Result<Self> {
        let path = directory.join("journal");
        match last_tag {
            Some(tag) => read_lap(&path, tag, replay)?,
            // Written out, since the first write to a block that is only reserved changes the file's map.
            None => disk::write_atomically(&path, &vec![0; JOURNAL_BYTES])?,
        }
        let file = File::options().write(true).open(&path).map_err(Error::at(&path))?;
        // The page cache has it in large pieces now, and each would be gone through for every sync.
        let _ = fadvise(&file, 0, None, Advice::DontNeed);
        Ok(Self { path, file, lap: None })
    }

    /// Returns true once the payload is durable, or false if it must be synced in RocksDB instead.
    pub fn append(&mut self, payload: &[u8]) -> Result<bool> {
        let fits = |lap: &Lap| payload.len() <= MAX_PAYLOAD_BYTES && lap.end + record_bytes(payload) <= JOURNAL_BYTES;
        let Some(Lap { tag, end }) = self.lap.take_if(|lap| fits(lap)) else { return Ok(false) };
        let record = encode(tag, payload);
        let written = self.file.write_all_at(&record, end as u64).and_then(|()| self.file.sync_data());
        written.map_err(Error::at(&self.path))?;
        self.lap = Some(Lap { tag, end: end + record.len() });
        Ok(true)
    }

    pub fn has_records(&self) -> bool {
        self.lap.as_ref().is_some_and(|lap| lap.end > 0)
    }

    /// All that the journal has must be durable elsewhere. `sync` must make the tag so.
    pub fn begin_lap(&mut self, sync: impl FnOnce(u64) -> Result<()>) -> Result<()> {
        self.lap = None;
        let tag = rand::random_range(1..=u64::MAX);
        sync(tag)?;
        self.lap = Some(Lap { tag, end: 0 });
        Ok(())
    }
}

fn read_lap(path: &Path, tag: u64, mut replay: impl FnMut(&[u8]) -> Result<()>) -> Result<()> {
    let damaged = || Error::Damaged(path.display().to_string());
    let bytes = match std::fs::read(path) {
        Err(error) if error.kind() != ErrorKind::NotFound => return Err(Error::at(path)(error)),
        bytes => bytes.ok().filter(|bytes| bytes.len() == JOURNAL_BYTES).ok_or_else(damaged)?,
    };
    let mut rest = &bytes[..];
    while let Some(payload) = decode(tag, rest) {
        replay(payload)?;
        rest = &rest[record_bytes(payload)..];
    }
    // Each record is synced before the next is written, so only the last can be torn.
    match rest.chunks(BLOCK_BYTES).skip(1).any(|block| block.starts_with(&tag.to_le_bytes())) {
        true => Err(damaged()),
        false => Ok(()),
    }
}

#[cfg(test)]
mod tests {
    use tempfile::TempDir;

    use super::*;

    fn begin_lap(journal: &mut Journal) -> u64 {
        journal.begin_lap(|_| Ok(())).unwrap();
        journal.lap.as_ref().unwrap().tag
    }

    fn replayed(directory: &TempDir, tag: u64) -> Result<Vec<Vec<u8>>> {
        let mut payloads = Vec::new();
        Journal::open(directory.path(), Some(tag), |payload| {
            payloads.push(payload.to_vec());
            Ok(())
        })?;
        Ok(payloads)
    }

    fn blank() -> (TempDir, Journal) {
        let directory = TempDir::new().unwrap();
        let journal = Journal::open(directory.path(), None, |_| panic!("it is new")).unwrap();
        (directory, journal)
    }

    #[test]
    fn a_lap_ends_with_the_file_and_the_next_shows_nothing_of_it() {
        let (directory, mut journal) = blank();
        assert!(!journal.append(b"before any lap").unwrap());
        let (first, payload) = (begin_lap(&mut journal), vec![1; 16 * BLOCK_BYTES - HEADER_BYTES]);
        let taken = (0..).take_while(|_| journal.append(&payload).unwrap()).count();
        assert_eq!(taken, JOURNAL_BYTES / (16 * BLOCK_BYTES));
        assert!(replayed(&directory, first).unwrap() == vec![payload; taken]);

        let second = begin_lap(&mut journal);
        assert!(replayed(&directory, second).unwrap().is_empty());
        assert!(journal.append(b"new").unwrap() && !journal.append(&vec![2; MAX_PAYLOAD_BYTES + 1]).unwrap());
        assert_eq!(replayed(&directory, second).unwrap(), [b"new"]);
    }

    #[test]
    fn a_torn_last_record_is_dropped_and_any_other_damage_is_refused() {
        let (directory, mut journal) = blank();
        let (tag, path) = (begin_lap(&mut journal), directory.path().join("journal"));
        (0..3).for_each(|nth| assert!(journal.append(&[nth; 5000]).unwrap()));
        let whole = std::fs::read(&path).unwrap();
        for (record, offset) in (0..3).flat_map(|record| [0, 8, 12, 15, 16, 5015].map(|offset| (record, offset))) {
            let mut bytes = whole.clone();
            bytes[record * 2 * BLOCK_BYTES + offset] ^= 1;
            std::fs::write(&path, bytes).unwrap();
            assert_eq!(replayed(&directory, tag).ok().map(|found| found.len()), (record == 2).then_some(2));
        }
        std::fs::write(&path, &whole[..8 * BLOCK_BYTES]).unwrap();
        assert!(matches!(replayed(&directory, tag), Err(Error::Damaged(_))));
        std::fs::remove_file(&path).unwrap();
        assert!(matches!(replayed(&directory, tag), Err(Error::Damaged(_))));
    }
}
