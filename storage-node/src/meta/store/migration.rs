//! Moves the journal of a disk from Weft 0.1.0 into RocksDB. All of it blocks.
//!
//! That release synced small appends to Raft's log in a file of its own, so RocksDB may lack the latest of them.

use std::io::ErrorKind;
use std::path::Path;

use rocksdb::{ColumnFamily, DB, WriteBatch};
use weft_core::proto::Number;
use weft_core::stripe::checksum::crc32c;

use crate::disk;
use crate::error::{Error, Result};
use crate::meta::state;

const FILE: &str = "journal";
/// In the log's column family: the tag of the records that count. The others are left from earlier laps of the file.
const LAP: &[u8] = b"j";
const JOURNAL_BYTES: usize = 2 << 20;
const BLOCK_BYTES: usize = 4096;
/// The tag, the CRC32C of what follows it, and the length of the payload.
const HEADER_BYTES: usize = 8 + 4 + 4;

/// Must come before any other change to the log. It can be cut short anywhere and repeated.
pub fn absorb_journal(db: &DB, log: &ColumnFamily, directory: &Path, sync: impl Fn() -> Result<()>) -> Result<()> {
    let path = directory.join(FILE);
    if let Some(tag) = db.get_cf(log, LAP)? {
        let tag = state::decode::<Number>(&tag)?.value;
        read_lap(&path, tag, |appended| Ok(db.write(WriteBatch::from_data(appended))?))?;
        // Apart, since a power cut could keep the tag's removal and lose some of what came before it.
        sync()?;
        db.delete_cf(log, LAP)?;
        sync()?;
    }
    disk::remove_file(&path)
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
    use crate::meta::store::Database;

    const TAG: u64 = 7;
    const VALUE: [u8; 5000] = [1; 5000];

    /// Three records that RocksDB lacks, of two blocks each, and then one of an earlier lap.
    fn old_disk() -> TempDir {
        let directory = TempDir::new().unwrap();
        let database = Database::open(directory.path()).unwrap();
        let log = database.log().unwrap();
        database.db.put_cf(log, LAP, state::encode(&Number { value: TAG })).unwrap();
        let mut bytes = Vec::new();
        for (nth, tag) in (0u8..).zip([TAG, TAG, TAG, TAG - 1]) {
            let mut batch = WriteBatch::default();
            batch.put_cf(log, [b'e', nth], VALUE);
            let checked = [&(batch.data().len() as u32).to_le_bytes()[..], batch.data()].concat();
            bytes.extend_from_slice(&tag.to_le_bytes());
            bytes.extend_from_slice(&crc32c(&checked).to_le_bytes());
            bytes.extend_from_slice(&checked);
            bytes.resize(bytes.len().next_multiple_of(BLOCK_BYTES), 0);
        }
        bytes.resize(JOURNAL_BYTES, 0);
        std::fs::write(directory.path().join(FILE), bytes).unwrap();
        directory
    }

    fn entries(directory: &TempDir) -> Result<Vec<u8>> {
        let database = Database::open(directory.path())?;
        let log = database.log()?;
        let has = |nth: &u8| database.db.get_cf(log, [b'e', *nth]).unwrap().is_some_and(|value| value == VALUE);
        Ok((0..4).filter(has).collect())
    }

    #[test]
    fn the_last_lap_is_replayed_once_and_never_over_a_later_change() {
        let directory = old_disk();
        let path = directory.path().join(FILE);
        let journal = std::fs::read(&path).unwrap();
        assert_eq!(entries(&directory).unwrap(), [0, 1, 2]);
        assert!(!path.exists());

        let database = Database::open(directory.path()).unwrap();
        database.db.delete_cf(database.log().unwrap(), [b'e', 2]).unwrap();
        drop(database);
        std::fs::write(&path, journal).unwrap();
        assert_eq!(entries(&directory).unwrap(), [0, 1]);
        assert!(!path.exists());
    }

    #[test]
    fn a_torn_last_record_is_dropped_and_any_other_damage_is_refused() {
        for (record, offset) in (0..3).flat_map(|record| [0, 8, 12, 5015].map(|offset| (record, offset))) {
            let directory = old_disk();
            let path = directory.path().join(FILE);
            let mut bytes = std::fs::read(&path).unwrap();
            bytes[record * 2 * BLOCK_BYTES + offset] ^= 1;
            std::fs::write(&path, bytes).unwrap();
            assert_eq!(entries(&directory).ok(), (record == 2).then(|| vec![0, 1]));
        }
        let directory = old_disk();
        std::fs::remove_file(directory.path().join(FILE)).unwrap();
        assert!(matches!(entries(&directory), Err(Error::Damaged(_))));
    }
}
