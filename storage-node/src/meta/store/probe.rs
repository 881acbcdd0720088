//! A view of the state for short reads. It can refuse to touch the disk, and it notes which inodes were looked at.

use std::cell::{Cell, RefCell};

use rocksdb::{ReadOptions, ReadTier};
use weft_core::Failure;
use weft_core::ids::InodeId;

use super::database::Frozen;
use crate::error::{Error, Result};
use crate::meta::state::{Pair, Source, inode_of};

/// What a read may do on the async runtime, in rows. Each takes a few microseconds.
const ROWS_IN_MEMORY: usize = 256;

pub struct Probe<'a> {
    view: &'a Frozen,
    /// `None` on a thread that may block.
    rows_left: Option<Cell<usize>>,
    gave_up: Cell<bool>,
    inodes: RefCell<Vec<InodeId>>,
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

    /// The bytes of the database's files, and those that are free on their volume.
    pub fn disk_usage(&self) -> Result<(u64, u64)> {
        self.insist_on_blocking().and_then(|()| self.view.database().usage())
    }

    fn give_up(&self) -> Error {
        self.gave_up.set(true);
        Failure::unavailable("the read needs a thread that may block").into()
    }

    /// The numbers of the inodes that were read so far, whether or not they exist.
    pub fn inodes(&self) -> Vec<InodeId> {
        self.inodes.borrow().clone()
    }

    fn options(&self) -> ReadOptions {
        let mut options = ReadOptions::default();
        if self.rows_left.is_some() {
            options.set_read_tier(ReadTier::BlockCache);
            options.set_max_skippable_internal_keys(ROWS_IN_MEMORY as u64);
        }
        options
    }

    fn within_limit<T>(&self, read: impl FnOnce(usize) -> Result<(T, usize)>) -> Result<T> {
        let Some(left) = &self.rows_left else { return Ok(read(usize::MAX)?.0) };
        match read(left.get()) {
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
        self.inodes.borrow_mut().extend(inode_of(key));
        self.within_limit(|_| Ok((self.view.read_with(key, self.options())?, 1)))
    }

    fn read_range(&self, start: &[u8], end: &[u8], limit: usize) -> Result<Vec<Pair>> {
        self.within_limit(|left| {
            let pairs = self.view.read_range_with(start, end, limit.min(left), || self.options())?;
            self.inodes.borrow_mut().extend(pairs.iter().filter_map(|(key, _)| inode_of(key)));
            let rows = pairs.len() + 1;
            Ok((pairs, rows))
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::meta::store::Database;

    #[test]
    fn it_gives_up_rather_than_read_the_disk_or_cut_a_scan_short() {
        let directory = tempfile::TempDir::new().unwrap();
        let database = Database::open(directory.path()).unwrap();
        let key = |inode: u64| [&1u64.to_be_bytes()[..], b"i", &inode.to_be_bytes()].concat();
        let scan = |probe: &Probe, limit| probe.read_range(&key(0), &key(1000), limit);
        (0..1000).for_each(|inode| database.db.put(key(inode), [1]).unwrap());
        let view = database.freeze();
        let probe = Probe::in_memory(&view);
        assert!(probe.read(&key(7)).unwrap().is_some() && probe.read(&key(1000)).unwrap().is_none());
        assert_eq!((probe.gave_up(), probe.inodes()), (false, vec![InodeId(7), InodeId(1000)]));
        assert!(scan(&probe, usize::MAX).is_err() && probe.gave_up());

        database.db.flush().unwrap();
        assert!(Probe::in_memory(&view).read(&key(700)).is_err() && scan(&Probe::in_memory(&view), 1).is_err());
        assert_eq!(scan(&Probe::blocking(&view), usize::MAX).unwrap().len(), 1000);
    }
}
