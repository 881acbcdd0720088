//! File contents that a seed and a length stand for.

use std::sync::LazyLock;

use rand::rngs::StdRng;
use rand::{Rng, RngCore, SeedableRng};

pub const KIB: usize = 1 << 10;
pub const MIB: usize = 1 << 20;

/// A prime, so that runs line up with no cell or shard.
const RUN_BYTES: usize = 65_521;

/// Copying runs of this is far faster than generating bytes in an unoptimised test.
static NOISE: LazyLock<Vec<u8>> = LazyLock::new(|| {
    let mut noise = vec![0; 2 * MIB];
    StdRng::seed_from_u64(0).fill_bytes(&mut noise);
    noise
});

pub fn content(seed: u64, length: usize) -> Vec<u8> {
    let (mut random, mut bytes) = (StdRng::seed_from_u64(seed), Vec::with_capacity(length));
    while bytes.len() < length {
        let start = random.random_range(0..NOISE.len() - RUN_BYTES);
        bytes.extend_from_slice(&NOISE[start..start + RUN_BYTES.min(length - bytes.len())]);
    }
    bytes
}
