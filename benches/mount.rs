//! Measures a mount: throughput, a large directory, a file that was written in random pieces, and its memory. It needs
//! /dev/fuse, and fails if a target is missed.

#[path = "../tests/system/support/mod.rs"]
#[allow(dead_code, unused_imports)]
mod support;

mod harness;

use std::fs::File;
use std::io::{Read, Write};
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::{Duration, Instant};

use futures::{StreamExt, TryStreamExt, stream};
use harness::{RUNS, TURNS, fresh_mount, median, median_of, report, seconds, verdict};
use rand::seq::SliceRandom;
use support::{Cluster, KIB, MIB, Spec, content, memory_of};
use weft_client::{Attributes, IfExists, Place};

const SPEC: Spec = Spec { size: "10Gi", metadata_servers: 3, ..Spec::new("raid5", 4) };
const DIRECTORY_SIZES: [usize; 3] = [10_000, 30_000, 100_000];
const PIECES: usize = 100_000;
const PIECE: usize = 4 * KIB;
const FILE_MIB: f64 = (PIECES * PIECE) as f64 / MIB as f64;
const COMPACTION_TIMEOUT: Duration = Duration::from_secs(1800);
/// The writers that work at once, and as many readers.
const STREAMS: usize = 32;
const STREAM_MIB: usize = 32;
const MIB_BESIDE_CACHE: f64 = 256.0;

/// Microseconds an entry.
fn listing(cluster: &Cluster, entries: usize) -> f64 {
    let (client, name, attributes) = (cluster.client(), format!("directory-{entries}"), Attributes::default());
    cluster.ok(&["mkdir", &name]);
    let directory = cluster.block_on(client.stat(name.as_bytes())).unwrap().number;
    let create = async |number: usize| {
        let place = Place::new(directory, format!("entry-{number}").as_bytes());
        client.create_file(&place, &attributes, IfExists::Fail).await.map(drop)
    };
    cluster.block_on(stream::iter(0..entries).map(create).buffer_unordered(64).try_collect::<()>()).unwrap();
    cluster.block_on(client.close());
    let time = median(|| {
        let directory = fresh_mount(cluster).join(&name);
        seconds(|| assert_eq!(directory.read_dir().unwrap().flatten().count(), entries))
    });
    report(&format!("listing {entries} entries, µs an entry"), time * 1e6 / entries as f64)
}

/// MiB/s, on a cold mount.
fn read_rate(cluster: &Cluster, name: &str, expected: &[u8]) -> f64 {
    let root = fresh_mount(cluster);
    let read = || {
        let (mut file, mut buffer) = (File::open(root.join(name)).unwrap(), vec![0; MIB]);
        for chunk in expected.chunks(MIB) {
            file.read_exact(&mut buffer[..chunk.len()]).unwrap();
            assert!(buffer[..chunk.len()] == *chunk);
        }
    };
    FILE_MIB / seconds(read)
}

/// How fast a file of random pieces reads after compaction, as a share of one that was written in order.
fn fragmented_share(cluster: &Cluster) -> f64 {
    let (root, bytes) = (fresh_mount(cluster), content(0, PIECES * PIECE));
    let time = seconds(|| {
        let mut file = File::create(root.join("sequential")).unwrap();
        bytes.chunks(MIB).try_for_each(|chunk| file.write_all(chunk)).and(file.sync_all()).unwrap();
    });
    report("sequential write, MiB/s", FILE_MIB / time);

    let mut pieces = Vec::from_iter(bytes.chunks(PIECE).enumerate());
    pieces.shuffle(&mut rand::rng());
    let time = seconds(|| {
        let file = File::create(root.join("compacted")).unwrap();
        pieces.iter().for_each(|(nth, piece)| file.write_all_at(piece, (nth * PIECE) as u64).unwrap());
        file.sync_all().unwrap();
    });
    report("random 4 KiB writes a second, with one fsync at the end", PIECES as f64 / time);
    report("extents after the writes", cluster.count_extents("compacted") as f64);

    let written = Instant::now();
    while cluster.count_extents("compacted") > FILE_MIB as usize {
        assert!(written.elapsed() < COMPACTION_TIMEOUT, "the file was not compacted");
        std::thread::sleep(Duration::from_secs(2));
    }
    report("until there is at most one extent a MiB, s", written.elapsed().as_secs_f64());
    let names = ["sequential", "compacted"];
    let turns = [(); TURNS].map(|()| names.map(|name| read_rate(cluster, name, &bytes)));
    let [sequential, compacted] = [0, 1]
        .map(|nth| report(&format!("reading the {} file, MiB/s", names[nth]), median_of(turns.map(|it| it[nth]))));
    compacted / sequential
}

/// The peak of a mount's resident memory in MiB, under writers, sequential readers and a walk of the largest directory.
fn peak_memory(cluster: &Cluster) -> f64 {
    let (piece, entries) = (content(0, MIB), DIRECTORY_SIZES[2]);
    let write = |path: PathBuf| {
        let mut file = File::create(path).unwrap();
        (0..STREAM_MIB).try_for_each(|_| file.write_all(&piece)).and(file.sync_all()).unwrap();
    };
    let read = |path: PathBuf| {
        let (mut file, mut buffer) = (File::open(path).unwrap(), vec![0; MIB]);
        (0..STREAM_MIB).for_each(|_| assert!(file.read_exact(&mut buffer).is_ok() && buffer == piece));
    };
    let root = fresh_mount(cluster);
    (0..STREAMS).for_each(|nth| write(root.join(format!("old-{nth}"))));

    let root = fresh_mount(cluster);
    let walk = || {
        let listed = root.join(format!("directory-{entries}")).read_dir().unwrap();
        assert_eq!(listed.flatten().filter(|entry| entry.metadata().is_ok()).count(), entries);
    };
    // The streams start with the metadata cache already full.
    walk();
    std::thread::scope(|scope| {
        for nth in 0..STREAMS {
            let (old, new) = (root.join(format!("old-{nth}")), root.join(format!("new-{nth}")));
            scope.spawn(|| read(old));
            scope.spawn(|| write(new));
        }
        walk();
    });
    let peak = memory_of(cluster.pid("mount"), "VmHWM").unwrap() as f64 / MIB as f64;
    report(&format!("peak memory with {STREAMS} writers, {STREAMS} readers and a walk, MiB"), peak)
}

fn main() -> ExitCode {
    let cluster = Cluster::start(SPEC);
    println!("raid5 3+1, 3 metadata servers; reads are the median of {TURNS} cold mounts, and listings of {RUNS}");
    let share = fragmented_share(&cluster);
    let [small, _, large] = DIRECTORY_SIZES.map(|entries| listing(&cluster, entries));
    let peak = peak_memory(&cluster);
    let cache = report("the mount's cache size, MiB", cluster.config().cache_bytes as f64 / MIB as f64);
    verdict(&[
        ("a compacted file reads at least 0.8 times as fast as one written in order", share >= 0.8),
        ("an entry among 100,000 lists in at most 1.5 times the time of one among 10,000", large <= 1.5 * small),
        ("a mount stays within its cache size plus 256 MiB", peak <= cache + MIB_BESIDE_CACHE),
    ])
}
