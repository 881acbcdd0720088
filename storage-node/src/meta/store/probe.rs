//! A view of the state for short reads. It can refuse to touch the disk, and it notes which inodes were looked at.

use std::cell::{Cell, RefCell};

use rocksdb::{ReadOptions, ReadTier};
use weft_core::Failure;

use super::frozen::Frozen;
use super::state::{Pair, Source, keys};
use crate::error::{Error, Result};

/// What a read may do on the async runtime, in rows. Each takes a few microseconds.
const ROWS_IN_MEMORY: usize = 256;

pub struct Probe<'a> {
    view: &'a Frozen,
    /// `None` on a thread that may block.
    rows_left: Option<Cell<usize>>,
    gave_up: Cell<bool>,
    inodes: RefCell<Vec<u64>>,
}

impl<'a> Probe<'a> {
    pub fn blocking(view: &'a Frozen) -> Self {
        Self { view, rows_left: None, gave_up: Cell::new(false), inodes: RefCell::default() }
    }

    pub fn in_memory(view: &'a Frozen) -> Self {
        Self { rows_left: Some(Cell::new(ROWS_IN_MEMORY)), ..Self::blocking(view) }
    }

    /// Whether whatever was read through this must be read again, on a thread that may block.
    pub fn gave_up(&self) -> bool {
        self.gave_up.get()
    }

    /// For work that takes long however few rows it reads.
    pub fn insist_on_blocking(&self) -> Result<()> {
        if self.rows_left.is_none() { Ok(()) } else { Err(self.give_up()) }
    }

    fn give_up(&self) -> Error {
        self.gave_up.set(true);
        Failure::unavailable("the read needs a thread that may block").into()
    }

    /// The numbers of the inodes that were read so far, whether or not they exist.
    pub fn inodes(&self) -> Vec<u64> {
        self.inodes.borrow().clone()
    }

    fn within_limit<T>(&self, read: impl FnOnce(ReadOptions, usize) -> Result<(T, usize)>) -> Result<T> {
        let mut options = ReadOptions::default();
        let Some(left) = &self.rows_left else { return Ok(read(options, usize::MAX)?.0) };
        options.set_read_tier(ReadTier::BlockCache);
        options.set_max_skippable_internal_keys(ROWS_IN_MEMORY as u64);
        match read(options, left.get()) {
            Ok((found, rows)) if rows < left.get() => {
                left.set(left.get() - rows);
                Ok(found)
            }
            _ => Err(self.give_up()),
        }
    }
}

impl Source for Probe<'_> {
    fn read(&self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        self.inodes.borrow_mut().extend(keys::inode_number(key));
        self.within_limit(|options, _| Ok((self.view.read_with(key, options)?, 1)))
    }

    fn read_range(&self, start: &[u8], end: &[u8], limit: usize) -> Result<Vec<Pair>> {
        self.within_limit(|options, left| {
            let pairs = self.view.read_range_with(start, end, limit.min(left), options)?;
            self.inodes.borrow_mut().extend(pairs.iter().filter_map(|(key, _)| keys::inode_number(key)));
            let rows = pairs.len() + 1;
            Ok((pairs, rows))
        })
    }
}

#[cfg(test)]
mod tests {
    use weft_core::proto::Inode;

    use super::*;
    use crate::meta::database::Database;
    use crate::meta::state::{View, encode};

    #[test]
    fn it_gives_up_rather_than_read_the_disk_or_cut_a_scan_short() {
        let directory = tempfile::TempDir::new().unwrap();
        let (database, key) = (Database::open(directory.path()).unwrap(), |number: u64| keys::inodes(1).with(number));
        (0..1000).for_each(|number| database.db.put(key(number).as_bytes(), encode(&Inode::default())).unwrap());
        let view = database.freeze();
        let probe = Probe::in_memory(&view);
        assert!(probe.get(&key(7)).unwrap().is_some() && probe.get(&key(1000)).unwrap().is_none());
        assert_eq!((probe.gave_up(), probe.inodes()), (false, vec![7, 1000]));
        assert!(probe.all(&keys::inodes(1)).is_err() && probe.gave_up());

        database.db.flush().unwrap();
        let (point, scan) = (Probe::in_memory(&view), Probe::in_memory(&view));
        assert!(point.get(&key(700)).is_err() && scan.first(&keys::inodes(1)).is_err());
        assert_eq!(Probe::blocking(&view).all(&keys::inodes(1)).unwrap().len(), 1000);
    }
}
