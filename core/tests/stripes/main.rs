//! The stored form of a stripe: layout, parity and checksums.

mod isal;

use bytes::Bytes;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use rand::rngs::StdRng;
use rand::{RngCore, SeedableRng};
use weft_core::Code;
use weft_core::limits::{CELL_BYTES, MAX_SEGMENT_BYTES};
use weft_core::proto::{Geometry, Segment};
use weft_core::stripe::checksum::{ShardIdentity, crc32c};
use weft_core::stripe::{Stripe, parity};

fn random_bytes(seed: u64, length: usize) -> Bytes {
    let mut bytes = vec![0; length];
    StdRng::seed_from_u64(seed).fill_bytes(&mut bytes);
    bytes.into()
}

/// raid1, raid5 and raid6 at every width, and all that they narrow to.
fn geometries() -> impl Iterator<Item = Geometry> {
    (1..=2).flat_map(|parity| (1..=20 - parity).map(move |data| Geometry { data, parity }))
}

fn encoded(geometry: Geometry, segment: &Bytes) -> (Stripe, Vec<Bytes>) {
    let stripe = Stripe::plan(1, 0, segment.len(), Some(geometry)).unwrap();
    (stripe, parity::encode(&stripe, segment).unwrap())
}

fn decoded(stripe: &Stripe, shards: &[Bytes], lost: &[usize], wanted: usize) -> Result<Vec<u8>, Code> {
    let present: Vec<_> =
        shards.iter().enumerate().map(|(nth, shard)| (!lost.contains(&nth)).then_some(&shard[..])).collect();
    let mut output = vec![0; shards[0].len()];
    parity::decode(stripe, &present, wanted as u32, &mut output).map_err(|failure| failure.code())?;
    Ok(output)
}

fn seeded(cases: u32) -> ProptestConfig {
    ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::with_cases(cases) }
}

proptest! {
    #![proptest_config(seeded(8))]

    #[test]
    fn every_loss_within_the_level_is_recovered(seed: u64, length in 1usize..20_000) {
        let segment = random_bytes(seed, length);
        for geometry in geometries() {
            let (stripe, shards) = encoded(geometry, &segment);
            let pairs = (0..shards.len()).flat_map(|first| (first..shards.len()).map(move |second| [first, second]));
            for lost in pairs.filter(|lost| geometry.parity == 2 || lost[0] == lost[1]) {
                for wanted in lost {
                    prop_assert!(decoded(&stripe, &shards, &lost, wanted).unwrap() == shards[wanted], "{geometry} {lost:?}");
                }
            }
        }
    }
}

proptest! {
    #![proptest_config(seeded(64))]

    #[test]
    fn located_ranges_join_to_the_bytes_asked_for(
        data in 1u32..=18,
        length in prop_oneof![1usize..100, 1usize..2_000_000],
        ends in (0.0..1.0, 0.0..=1.0),
    ) {
        let segment = random_bytes(2, length);
        let (stripe, shards) = encoded(Geometry { data, parity: 2 }, &segment);
        let offset = (ends.0 * length as f64) as usize;
        let count = (ends.1 * (length - offset) as f64) as usize;
        let parts = stripe.locate(offset as u32, count as u32).unwrap();
        let joined: Vec<_> =
            parts.iter().map(|part| &shards[part.shard as usize][part.bytes.start as usize..part.bytes.end as usize]).collect();
        prop_assert!(joined.concat() == segment[offset..offset + count]);
    }
}

#[test]
fn one_loss_too_many_is_an_error() {
    for geometry in geometries() {
        let (stripe, shards) = encoded(geometry, &random_bytes(1, 1000));
        let lost: Vec<_> = (0..=geometry.parity as usize).collect();
        assert_eq!(decoded(&stripe, &shards, &lost, 0), Err(Code::DataLost), "{geometry}");
    }
}

#[test]
fn parity_is_that_of_isa_l() {
    let library = isal::Library::open();
    for geometry in geometries().filter(|geometry| geometry.data > 1) {
        // Lengths on both sides of the SIMD kernels' block sizes.
        for shard_length in [1, 31, 64, 1000, 70_000] {
            let (_, shards) = encoded(geometry, &random_bytes(3, shard_length * geometry.data as usize));
            let (data, parity) = shards.split_at(geometry.data as usize);
            assert!(library.encode(data, parity.len()) == parity, "{geometry} with shards of {shard_length}");
        }
    }
}

#[test]
fn a_mirror_holds_plain_copies() {
    let segment = random_bytes(4, 5000);
    assert_eq!(encoded(Geometry { data: 1, parity: 2 }, &segment).1, [segment.clone(), segment.clone(), segment]);
}

#[test]
fn every_slot_takes_its_turn_at_parity() {
    let stripe = |index| Stripe::plan(1, index, 100, Some(Geometry { data: 3, parity: 1 })).unwrap();
    assert_eq!([0, 1, 2, 3, 4].map(|index| stripe(index).position_of(3)), [3, 0, 1, 2, 3]);
    for (index, shard) in (0..9).flat_map(|index| (0..4).map(move |shard| (index, shard))) {
        assert_eq!(stripe(index).shard_at(stripe(index).position_of(shard) as u32), shard);
    }
}

#[test]
fn an_aligned_page_of_a_full_segment_is_one_cell_of_one_shard() {
    for geometry in geometries() {
        let stripe = Stripe::plan(1, 0, MAX_SEGMENT_BYTES as usize, Some(geometry)).unwrap();
        for offset in (0..MAX_SEGMENT_BYTES).step_by(CELL_BYTES as usize) {
            let cells: Vec<_> =
                stripe.locate(offset, CELL_BYTES).unwrap().iter().map(|part| part.cells().len()).collect();
            assert_eq!(cells, [1]);
        }
    }
}

#[test]
fn impossible_segments_are_refused() {
    let geometry = Some(Geometry { data: 3, parity: 1 });
    let good = Segment { group: 1, index: 0, length: 30, shard_length: 10 };
    assert!(Stripe::new(Some(good), geometry).is_ok());
    for bad in [
        Segment { length: 0, ..good },
        Segment { length: 31, ..good },
        Segment { shard_length: u32::MAX, ..good },
        Segment { index: u32::MAX, ..good },
    ] {
        assert!(Stripe::new(Some(bad), geometry).is_err(), "{bad:?}");
    }
    for (data, parity) in [(0, 1), (20, 1), (3, 3), (u32::MAX, 2)] {
        assert!(Stripe::new(Some(good), Some(Geometry { data, parity })).is_err());
    }
}

#[test]
fn a_checksum_is_the_crc32c_of_the_cell_xor_that_of_its_address() {
    // The check value of CRC-32C.
    assert_eq!(crc32c(b"123456789"), 0xe306_9283);
    let cells = ShardIdentity { group: 1, segment: 2, shard: 3 }.protect(Bytes::from_static(b"123456789"));
    let address = [1, 0, 0, 0, 0, 0, 0, 0, 2, 0, 0, 0, 3, 0, 0, 0, 0, 0, 0, 0];
    assert_eq!(cells.checksums[..], (0xe306_9283 ^ crc32c(&address)).to_le_bytes());
}

#[test]
fn flipped_cut_and_misplaced_cells_fail_and_the_others_pass() {
    let (identity, length) = (ShardIdentity { group: 1, segment: 2, shard: 3 }, 10_000);
    let cells = identity.protect(random_bytes(5, length));
    assert_eq!(identity.verify(0, length, &cells), [true; 3]);

    let mut flipped = cells.clone();
    flipped.data = cells.data.iter().enumerate().map(|(nth, byte)| byte ^ u8::from(nth == 5000)).collect();
    assert_eq!(identity.verify(0, length, &flipped), [true, false, true]);
    let mut cut = cells.clone();
    cut.data.truncate(length - 1);
    assert_eq!(identity.verify(0, length, &cut), [true, true, false]);

    assert_eq!(identity.verify(1, length, &cells), [false; 3]);
    for other in [
        ShardIdentity { group: 2, ..identity },
        ShardIdentity { segment: 3, ..identity },
        ShardIdentity { shard: 2, ..identity },
    ] {
        assert_eq!(other.verify(0, length, &cells), [false; 3]);
    }
}
