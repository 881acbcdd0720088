//! Which bytes of a segment are in which shard, and which shard is in which slot. Part of the stored format.

use std::ops::Range;

use super::checksum::ShardIdentity;
use crate::limits::{CELL_BYTES, MAX_GROUP_SEGMENTS, MAX_PARITY, MAX_SEGMENT_BYTES, MAX_STRIPE_WIDTH};
use crate::proto::{Geometry, Segment};
use crate::{Failure, Result};

/// Shards from this length on are whole cells, so that an aligned 4 KiB read meets one cell on one server.
/// Shorter ones would waste too much on padding.
const CELL_ALIGNED_FROM: u32 = 16 * CELL_BYTES;

impl Geometry {
    pub fn width(self) -> u32 {
        self.data.saturating_add(self.parity)
    }

    pub fn check(self) -> Result<Self> {
        if self.data == 0 || self.parity > MAX_PARITY || self.width() > MAX_STRIPE_WIDTH {
            return Err(Failure::invalid(format!("{self} is not a stripe geometry")));
        }
        Ok(self)
    }

    /// The best stripe on `servers` servers: it first narrows, and then gives up parity.
    pub fn fit(self, servers: u32) -> Option<Self> {
        let width = self.width().min(servers);
        let parity = self.parity.min(width.checked_sub(1)?);
        Some(Self { data: width - parity, parity })
    }
}

impl std::fmt::Display for Geometry {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(formatter, "{}+{}", self.data, self.parity)
    }
}

/// Bytes of one shard.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ShardRange {
    pub shard: u32,
    pub bytes: Range<u32>,
}

impl ShardRange {
    pub fn cells(&self) -> Range<u32> {
        self.bytes.start / CELL_BYTES..self.bytes.end.div_ceil(CELL_BYTES)
    }
}

/// A segment with a geometry that it has been checked against.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stripe {
    segment: Segment,
    geometry: Geometry,
}

impl Stripe {
    pub fn new(segment: Option<Segment>, geometry: Option<Geometry>) -> Result<Self> {
        let (segment, geometry) = (segment.unwrap_or_default(), geometry.unwrap_or_default().check()?);
        let sizes = 1..=MAX_SEGMENT_BYTES;
        if segment.index >= MAX_GROUP_SEGMENTS
            || !sizes.contains(&segment.length)
            || !sizes.contains(&segment.shard_length)
            || segment.shard_length * geometry.data < segment.length
        {
            return Err(Failure::invalid(format!("{segment:?} does not fit a {geometry} stripe")));
        }
        Ok(Self { segment, geometry })
    }

    /// Lays out a new segment of `length` bytes.
    pub fn plan(group: u64, index: u32, length: usize, geometry: Option<Geometry>) -> Result<Self> {
        let length = length.min(MAX_SEGMENT_BYTES as usize + 1) as u32;
        let share = length.div_ceil(geometry.unwrap_or_default().check()?.data);
        let shard_length = if share >= CELL_ALIGNED_FROM { share.next_multiple_of(CELL_BYTES) } else { share };
        Self::new(Some(Segment { group, index, length, shard_length }), geometry)
    }

    pub fn segment(&self) -> Segment {
        self.segment
    }

    pub fn geometry(&self) -> Geometry {
        self.geometry
    }

    /// The place of a shard in its group's list of slots. It rotates, so that every server holds some parity.
    pub fn position_of(&self, shard: u32) -> usize {
        ((shard + self.segment.index) % self.geometry.width()) as usize
    }

    pub fn shard_at(&self, position: u32) -> u32 {
        let width = self.geometry.width();
        (position % width + width - self.segment.index % width) % width
    }

    pub fn identity(&self, shard: u32) -> ShardIdentity {
        ShardIdentity { group: self.segment.group, segment: self.segment.index, shard }
    }

    pub fn whole_shard(&self, shard: u32) -> ShardRange {
        ShardRange { shard, bytes: 0..self.segment.shard_length }
    }

    /// The bytes of a shard that these cells cover. The last cell may be short.
    pub fn cell_bytes(&self, cells: &Range<u32>) -> Range<u32> {
        let offset = |cell: u32| cell.saturating_mul(CELL_BYTES).min(self.segment.shard_length);
        offset(cells.start)..offset(cells.end)
    }

    /// The parts of data shards that hold a range of the segment, in order.
    pub fn locate(&self, offset: u32, length: u32) -> Result<Vec<ShardRange>> {
        let end = offset.checked_add(length).filter(|&end| end <= self.segment.length);
        let end = end.ok_or_else(|| Failure::invalid("the range passes the end of its segment"))?;
        let unit = self.segment.shard_length;
        let part = |shard: u32| {
            let base = shard * unit;
            ShardRange { shard, bytes: offset.max(base) - base..end.min(base + unit) - base }
        };
        Ok((offset / unit..end.div_ceil(unit)).map(part).filter(|part| !part.bytes.is_empty()).collect())
    }
}
