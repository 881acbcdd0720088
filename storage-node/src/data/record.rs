//! The stored form of a shard: a header, the cell checksums, and the bytes. See docs/formats.md.

use bytes::{Buf, BufMut, Bytes};
use weft_core::proto::{Cells, Geometry, Segment};
use weft_core::stripe::Stripe;
use weft_core::stripe::checksum::{checksum_bytes, crc32c};

use crate::error::{Error, Result};

pub const MAGIC: &[u8; 8] = b"WEFTSHRD";
pub const HEADER_BYTES: usize = 72;
const FORMAT: u16 = 1;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header {
    pub file_system: u128,
    /// Where the record was written. A copy of it anywhere else, such as inside a stored file, is not a record.
    pub slot: u64,
    pub offset: u64,
    pub stripe: Stripe,
    pub shard: u32,
}

/// Where a record is in its slot's file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Location {
    pub offset: u64,
    pub shard_length: u32,
}

impl Location {
    pub fn checksums_offset(self) -> u64 {
        self.offset + HEADER_BYTES as u64
    }

    pub fn data_offset(self) -> u64 {
        self.checksums_offset() + checksum_bytes(self.shard_length) as u64
    }

    pub fn end(self) -> u64 {
        self.data_offset() + u64::from(self.shard_length)
    }
}

impl Header {
    pub fn location(&self) -> Location {
        Location { offset: self.offset, shard_length: self.stripe.segment().shard_length }
    }

    /// Whether all cells are there and good in `record`, the stored bytes from this header on.
    pub fn has_intact_cells(&self, record: &Bytes) -> bool {
        let length = self.stripe.segment().shard_length;
        let [checksums_at, data_at] = [0, checksum_bytes(length)].map(|at| record.len().min(HEADER_BYTES + at));
        let cells = Cells { checksums: record.slice(checksums_at..data_at), data: record.slice(data_at..) };
        self.stripe.identity(self.shard).is_intact(length, &cells)
    }

    pub fn encode(&self) -> Vec<u8> {
        let (segment, geometry) = (self.stripe.segment(), self.stripe.geometry());
        let mut bytes = MAGIC.to_vec();
        bytes.put_u16_le(FORMAT);
        for small in [geometry.data, geometry.parity, self.shard] {
            bytes.put_u16_le(small as u16);
        }
        bytes.put_u128_le(self.file_system);
        for wide in [self.slot, self.offset, segment.group] {
            bytes.put_u64_le(wide);
        }
        for number in [segment.index, segment.length, segment.shard_length] {
            bytes.put_u32_le(number);
        }
        bytes.put_u32_le(crc32c(&bytes));
        bytes
    }

    /// The header that was written at this place, if `bytes` start with one.
    pub fn decode(bytes: &[u8], slot: u64, offset: u64) -> Result<Option<Self>> {
        let Some((fields, crc)) = bytes.get(..HEADER_BYTES).map(|header| header.split_at(HEADER_BYTES - 4)) else {
            return Ok(None);
        };
        let Some(mut fields) = fields.strip_prefix(MAGIC).filter(|_| crc32c(fields).to_le_bytes() == crc) else {
            return Ok(None);
        };
        let format = fields.get_u16_le();
        let geometry = Geometry { data: fields.get_u16_le().into(), parity: fields.get_u16_le().into() };
        let (shard, file_system) = (u32::from(fields.get_u16_le()), fields.get_u128_le());
        if (fields.get_u64_le(), fields.get_u64_le()) != (slot, offset) {
            return Ok(None);
        }
        if format > FORMAT {
            let what = format!("the shard record at byte {offset} of slot {slot}");
            return Err(Error::NewerFormat { what, found: format.into(), known: FORMAT.into() });
        }
        let (group, index) = (fields.get_u64_le(), fields.get_u32_le());
        let segment = Segment { group, index, length: fields.get_u32_le(), shard_length: fields.get_u32_le() };
        let stripe = Stripe::new(Some(segment), Some(geometry)).ok().filter(|_| shard < geometry.width());
        Ok(stripe.map(|stripe| Self { file_system, slot, offset, stripe, shard }))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig {
            rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::with_cases(5000)
        })]

        /// The checksum is made to fit, so that the edits reach the code behind it.
        #[test]
        fn any_header_is_refused_or_understood_exactly(
            edits in prop::collection::vec((10..HEADER_BYTES - 4, any::<u8>()), 0..4),
            length in prop_oneof![Just(HEADER_BYTES), 0..HEADER_BYTES],
        ) {
            let stripe = Stripe::plan(7, 3, 100_000, Some(Geometry { data: 3, parity: 1 })).unwrap();
            let mut bytes = Header { file_system: 1, slot: 9, offset: 72, stripe, shard: 2 }.encode();
            bytes.truncate(HEADER_BYTES - 4);
            edits.iter().for_each(|&(at, byte)| bytes[at] = byte);
            bytes.put_u32_le(crc32c(&bytes));
            bytes.truncate(length);
            match Header::decode(&bytes, 9, 72).unwrap() {
                Some(header) => prop_assert!(header.encode() == bytes && header.location().end() < 8 << 20),
                None => prop_assert!(!edits.is_empty() || length < HEADER_BYTES),
            }
        }
    }
}
