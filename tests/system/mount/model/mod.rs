//! Seeded random calls from two mounts. The reference is a local directory that gets the same calls.

mod call;

use std::fs;

use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

use self::call::{Call, Caller, snapshot};
use super::harness::*;

/// The last renames a directory that the other mount has just moved. `WEFT_TEST_SEED` tries another.
const SEEDS: [u64; 4] = [1, 2, 3, 5056578847182292905];
const CALLS: usize = 1500;

fn run(cluster: &Cluster, mounts: [&Mounted; 2], seed: u64) {
    let (name, mut random) = (format!("seed-{seed}"), StdRng::seed_from_u64(seed));
    let reference = cluster.path(&name);
    fs::create_dir(&reference).and(fs::create_dir(mounts[0].path(&name))).unwrap();
    let mut callers = mounts.map(|mount| (Caller::new(mount.path(&name)), Caller::new(reference.clone())));
    let (mut turn, mut history, mut successes) = (0, Vec::new(), 0);
    for _ in 0..CALLS {
        if random.random_ratio(1, 3) {
            // Only what was synced or closed is promised to the other mount.
            callers[turn].0.sync();
            turn = 1 - turn;
        }
        let (call, (actual, expected)) = (Call::random(&mut random), &mut callers[turn]);
        let (found, wanted) = (actual.make(&call), expected.make(&call));
        history.push(format!("mount {turn}: {call:?} -> {found:?}"));
        let recent = || history[history.len().saturating_sub(40)..].join("\n");
        assert!(found == wanted, "{}\nseed {seed}, call {}: expected {wanted:?}", recent(), history.len());
        successes += usize::from(found.is_ok());
    }
    assert!(successes > CALLS / 4, "only {successes} calls of seed {seed} did anything");
    drop(callers);
    for mount in mounts {
        assert_eq!(snapshot(&mount.path(&name)), snapshot(&reference), "seed {seed}");
    }
}

#[test]
fn random_calls_from_two_mounts_agree_with_a_local_directory() {
    on_cluster(Spec::new("raid5", 3), |cluster| {
        let (roomy, cramped) = (Mounted::new(cluster, &[]), Mounted::new(cluster, &["--cache-size", "2Mi"]));
        let seeds = match std::env::var("WEFT_TEST_SEED") {
            Ok(seed) => vec![seed.parse().expect("a number")],
            Err(_) => SEEDS.into(),
        };
        seeds.into_iter().for_each(|seed| run(cluster, [&roomy, &cramped], seed));
        cluster.assert_clean();
    });
}
