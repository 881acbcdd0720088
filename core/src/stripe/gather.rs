//! Collects verified cells of one stripe, and decodes those that are missing. No I/O.
//!
//! It works cell by cell, so damage in several shards is repaired as long as it is in different cells.

use std::ops::Range;

use bytes::Bytes;

use super::{ShardRange, Stripe, parity};
use crate::limits::CELL_BYTES;
use crate::proto::Cells;
use crate::{Code, Result};

struct Piece {
    shard: u32,
    first_cell: u32,
    data: Bytes,
    good: Vec<bool>,
}

impl Piece {
    fn has(&self, cell: u32) -> bool {
        cell.checked_sub(self.first_cell).is_some_and(|nth| self.good.get(nth as usize) == Some(&true))
    }

    fn within(&self, bytes: &Range<u32>) -> Range<usize> {
        let base = self.first_cell * CELL_BYTES;
        (bytes.start - base) as usize..(bytes.end - base) as usize
    }
}

pub struct Gather {
    stripe: Stripe,
    pieces: Vec<Piece>,
}

impl Gather {
    pub fn new(stripe: Stripe) -> Self {
        Self { stripe, pieces: Vec::new() }
    }

    /// Keeps the good cells of a reply, and says whether all were good.
    pub fn add(&mut self, shard: u32, cells: &Range<u32>, reply: Cells) -> bool {
        let good = self.stripe.identity(shard).verify(cells.start, self.stripe.cell_bytes(cells).len(), &reply);
        let intact = !good.contains(&false);
        self.pieces.push(Piece { shard, first_cell: cells.start, data: reply.data, good });
        intact
    }

    pub fn has_all(&self, shard: u32, mut cells: Range<u32>) -> bool {
        cells.all(|cell| self.piece_with(shard, cell).is_some())
    }

    /// From the first to the last cell of `wanted` that is neither here nor decodable.
    pub fn lacking(&self, wanted: &ShardRange) -> Option<Range<u32>> {
        let needed = self.stripe.geometry().data as usize;
        let mut lacking = wanted.cells().filter(|&cell| {
            self.piece_with(wanted.shard, cell).is_none() && self.sources(cell).iter().flatten().count() < needed
        });
        let first = lacking.next()?;
        Some(first..lacking.next_back().unwrap_or(first) + 1)
    }

    pub fn assemble(&self, wanted: &ShardRange) -> Result<Bytes> {
        let cells = wanted.cells();
        let covers = |piece: &&Piece| piece.shard == wanted.shard && cells.clone().all(|cell| piece.has(cell));
        if let Some(piece) = self.pieces.iter().find(covers) {
            return Ok(piece.data.slice(piece.within(&wanted.bytes)));
        }
        if self.lacking(wanted).is_some() {
            return Err(Code::DataLost.into());
        }
        let mut output = vec![0; wanted.bytes.len()];
        let mut cell = cells.start;
        while cell < cells.end {
            // One decode for each run of cells that come from the same pieces.
            let sources = self.sources(cell);
            let run_end = (cell + 1..cells.end).find(|&next| self.sources(next) != sources).unwrap_or(cells.end);
            let run = self.stripe.cell_bytes(&(cell..run_end));
            let run = run.start.max(wanted.bytes.start)..run.end.min(wanted.bytes.end);
            let part = |nth: usize| &self.pieces[nth].data[self.pieces[nth].within(&run)];
            let target = &mut output[(run.start - wanted.bytes.start) as usize..][..run.len()];
            match sources[wanted.shard as usize] {
                Some(own) => target.copy_from_slice(part(own)),
                None => {
                    let shards: Vec<_> = sources.iter().map(|source| source.map(part)).collect();
                    parity::decode(&self.stripe, &shards, wanted.shard, target)?;
                }
            }
            cell = run_end;
        }
        Ok(output.into())
    }

    fn piece_with(&self, shard: u32, cell: u32) -> Option<usize> {
        self.pieces.iter().position(|piece| piece.shard == shard && piece.has(cell))
    }

    /// For each shard, a piece that has a good copy of this cell.
    fn sources(&self, cell: u32) -> Vec<Option<usize>> {
        (0..self.stripe.geometry().width()).map(|shard| self.piece_with(shard, cell)).collect()
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;
    use crate::proto::Geometry;

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::with_cases(200) })]

        #[test]
        fn a_range_is_right_unless_too_many_copies_of_one_of_its_cells_are_bad(
            data in 1u32..5,
            parity_shards in 1u32..3,
            length in 1usize..60_000,
            flips in prop::collection::btree_set((0u32..6, 0u32..3), 0..6),
            ends in (0.0f64..1.0, 0.0f64..1.0),
        ) {
            let geometry = Geometry { data, parity: parity_shards };
            let stripe = Stripe::plan(7, 3, length, Some(geometry)).unwrap();
            let segment: Bytes = (0..length).map(|nth| (nth * 31 + nth / 251) as u8).collect();
            let mut gather = Gather::new(stripe);
            for (shard, bytes) in (0..).zip(parity::encode(&stripe, &segment).unwrap()) {
                let mut cells = stripe.identity(shard).protect(bytes);
                let mut stored = cells.data.to_vec();
                for (_, cell) in flips.iter().filter(|(flipped, _)| *flipped == shard) {
                    stored.get_mut((cell * CELL_BYTES) as usize).into_iter().for_each(|byte| *byte ^= 1);
                }
                cells.data = stored.into();
                gather.add(shard, &stripe.whole_shard(shard).cells(), cells);
            }
            let mut at = (ends.0 * length as f64) as usize;
            let size = (ends.1 * (length - at) as f64).ceil() as u32;
            for part in stripe.locate(at as u32, size).unwrap() {
                let bad_copies = |cell| flips.iter().filter(|flip| flip.1 == cell && flip.0 < geometry.width()).count();
                let lost = |cell| flips.contains(&(part.shard, cell)) && bad_copies(cell) > parity_shards as usize;
                match part.cells().any(lost) {
                    true => prop_assert_eq!(gather.assemble(&part).unwrap_err().code(), Code::DataLost),
                    false => prop_assert!(gather.assemble(&part).unwrap() == segment[at..][..part.bytes.len()]),
                }
                at += part.bytes.len();
            }
        }
    }
}
