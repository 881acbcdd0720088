//! CRC32C over cells, bound to where each cell belongs. Part of the stored format.

use bytes::Bytes;

use crate::limits::CELL_BYTES;
use crate::proto::Cells;

pub const CHECKSUM_BYTES: usize = 4;

pub fn crc32c(bytes: &[u8]) -> u32 {
    crc_fast::crc32_iscsi(bytes)
}

/// Names a shard wherever it is stored, so its checksums stay valid when it moves.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ShardIdentity {
    pub group: u64,
    pub segment: u32,
    pub shard: u32,
}

impl ShardIdentity {
    /// The CRC of the bytes XOR the CRC of their address: the right bytes in the wrong place fail too.
    fn checksum(self, cell: u32, bytes: &[u8]) -> [u8; CHECKSUM_BYTES] {
        let mut address = [0; 20];
        address[..8].copy_from_slice(&self.group.to_le_bytes());
        address[8..12].copy_from_slice(&self.segment.to_le_bytes());
        address[12..16].copy_from_slice(&self.shard.to_le_bytes());
        address[16..].copy_from_slice(&cell.to_le_bytes());
        (crc32c(&address) ^ crc32c(bytes)).to_le_bytes()
    }

    /// Adds checksums to a whole shard.
    pub fn protect(self, data: Bytes) -> Cells {
        let cells = data.chunks(CELL_BYTES as usize).zip(0..);
        let checksums: Vec<u8> = cells.flat_map(|(bytes, cell)| self.checksum(cell, bytes)).collect();
        Cells { data, checksums: checksums.into() }
    }

    /// Which of the cells from `first_cell` on are good, given that they should hold `length` bytes.
    /// Cells that are cut short or absent are bad.
    pub fn verify(self, first_cell: u32, length: usize, cells: &Cells) -> Vec<bool> {
        let cell_bytes = CELL_BYTES as usize;
        let is_good = |nth: usize| {
            let bytes = cells.data.get(nth * cell_bytes..length.min((nth + 1) * cell_bytes))?;
            let stored = cells.checksums.get(nth * CHECKSUM_BYTES..(nth + 1) * CHECKSUM_BYTES)?;
            Some(stored == self.checksum(first_cell + nth as u32, bytes))
        };
        (0..length.div_ceil(cell_bytes)).map(|nth| is_good(nth).unwrap_or(false)).collect()
    }

    /// Whether `cells` is exactly a good shard of `length` bytes.
    pub fn is_intact(self, length: u32, cells: &Cells) -> bool {
        cells.data.len() == length as usize
            && cells.checksums.len() == checksum_bytes(length)
            && !self.verify(0, length as usize, cells).contains(&false)
    }
}

/// The length of the checksums of a shard.
pub fn checksum_bytes(shard_length: u32) -> usize {
    shard_length.div_ceil(CELL_BYTES) as usize * CHECKSUM_BYTES
}
