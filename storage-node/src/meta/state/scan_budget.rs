//! Bounds how many rows a command may pass over in a clone or a snapshot.
//!
//! A scan of either passes what the clone has removed, and what the origin has added since. That can be any number of
//! rows. A command that passes too many is refused, and the clone is flattened, after which it passes none. So only that
//! volume waits.

use std::cell::Cell;

use weft_core::ids::VolumeId;
use weft_core::{Code, Failure};

use super::layers::{self, Layer};
use super::{Page, Pair, Source};
use crate::error::Result;

pub(super) const MAX_PASSED_ROWS: usize = 1 << 17;

pub(super) struct ScanBudget<'a> {
    base: &'a dyn Source,
    left: Cell<usize>,
    pub to_flatten: Cell<Option<Layer>>,
}

impl<'a> ScanBudget<'a> {
    pub fn new(base: &'a dyn Source, rows: usize) -> Self {
        Self { base, left: Cell::new(rows), to_flatten: Cell::new(None) }
    }
}

impl Source for ScanBudget<'_> {
    fn read(&self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        self.base.read(key)
    }

    fn read_range(&self, start: &[u8], end: &[u8], limit: usize) -> Result<Vec<Pair>> {
        self.base.read_range(start, end, limit)
    }

    fn read_page(&self, start: &[u8]) -> Result<Page> {
        self.base.read_page(start)
    }

    fn pass(&self, volume: VolumeId, snapshot: u64) -> Result<()> {
        if self.left.replace(self.left.get().saturating_sub(1)) > 0 {
            return Ok(());
        }
        if snapshot != 0 {
            return Err(Failure::new(Code::TooLarge, "too much of this range has changed since the snapshot").into());
        }
        // Without a base, it passes only what this command has removed.
        if layers::base(self.base, volume)?.is_none() {
            return Ok(());
        }
        self.to_flatten.set(Some(Layer::present(volume)));
        Err(Failure::unavailable("the clone is getting its own copy of the metadata").into())
    }
}
