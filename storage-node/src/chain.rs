//! Notices a hole in what RocksDB recovered. All of it blocks.
//!
//! After a power cut, the unsynced end of its write-ahead log can lack some writes and have later ones, and RocksDB may
//! replay past the gap. So each change removes the link that the one before it left, and leaves its own.

use std::sync::atomic::{AtomicU64, Ordering};

use rocksdb::{ColumnFamily, DB, Direction, IteratorMode, WriteBatch};

use crate::error::{Error, Result};

/// After every other key of its column family.
const LINK: u8 = b'w';

#[derive(Default)]
pub struct Chain(AtomicU64);

fn link(number: u64) -> Vec<u8> {
    [&[LINK][..], &number.to_be_bytes()].concat()
}

impl Chain {
    /// The database must be synced before the chain is extended.
    pub fn check(db: &DB, family: &ColumnFamily) -> Result<Self> {
        match Self::find(db, family)? {
            Some(chain) => Ok(chain),
            None => Ok(db.put_cf(family, link(0), []).map(|()| Self::default())?),
        }
    }

    /// Like `check`, without starting a chain where there is none.
    pub fn find(db: &DB, family: &ColumnFamily) -> Result<Option<Self>> {
        let links = db.iterator_cf(family, IteratorMode::From(&[LINK], Direction::Forward)).take(2);
        let number = |key: &[u8]| Some(u64::from_be_bytes(key.strip_prefix(&[LINK])?.try_into().ok()?));
        let last = match &links.collect::<Result<Vec<_>, _>>()?[..] {
            [] => return Ok(None),
            [(key, _)] => number(key),
            _ => None,
        };
        last.map(|last| Some(Self(last.into())))
            .ok_or_else(|| Error::Damaged("the write-ahead log has a hole, so the database".into()))
    }

    /// Batches must be written in the order of these calls.
    pub fn extend(&self, batch: &mut WriteBatch, family: &ColumnFamily) {
        let last = self.0.fetch_add(1, Ordering::Relaxed);
        batch.delete_cf(family, link(last));
        batch.put_cf(family, link(last + 1), []);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_lost_end_passes_and_a_lost_middle_does_not() {
        for (kept, passes) in [(&[0, 1, 2][..], true), (&[0], true), (&[], true), (&[0, 2], false), (&[1, 2], false)] {
            let directory = tempfile::TempDir::new().unwrap();
            let mut options = crate::disk::rocks_options(1 << 20, 1 << 20);
            options.create_if_missing(true);
            let db = DB::open_cf(&options, directory.path(), ["log"]).unwrap();
            let family = db.cf_handle("log").unwrap();
            let chain = Chain::check(&db, family).unwrap();
            for nth in 0..3 {
                let mut batch = WriteBatch::default();
                chain.extend(&mut batch, family);
                if kept.contains(&nth) {
                    db.write(batch).unwrap();
                }
            }
            assert_eq!(Chain::check(&db, family).is_ok(), passes, "{kept:?}");
        }
    }
}
