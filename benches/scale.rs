//! Measures what a file system costs at rest and under load, with a server down, and with a million files. It needs
//! /dev/fuse, and fails if a target is missed.

#[path = "../tests/system/support/mod.rs"]
#[allow(dead_code, unused_imports)]
mod support;

mod harness;

use std::cell::Cell;
use std::fs::{self, File};
use std::io::{Read, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::Duration;

use futures::{StreamExt, TryStreamExt, stream};
use harness::{RUNS, TURNS, cpu_seconds, fresh_mount, median, median_of, report, seconds, verdict};
use rand::seq::index::sample;
use support::{Cluster, KIB, MIB, Spec, content, memory_of, repository};
use weft_core::proto::operation::Kind;
use weft_core::proto::{Create, FileKind, Operation, Place, ROOT_INODE};

/// The layout of examples/benchmark.yaml, with no server replaced for being down.
const SPEC: Spec = Spec { size: "10Gi", metadata_servers: 3, ..Spec::new("raid6", 6) };
const REST: Duration = Duration::from_secs(30);
const FILE_MIB: usize = 1024;
const FILES_A_DIRECTORY: usize = 1000;
const SAMPLE: usize = 2000;
const DIRECTORIES_VISITED: usize = 50;
/// A metadata server's block caches and write buffers, and what it may hold at rest.
const METADATA_MIB: f64 = (32 + 4 + 4 * 16 + 64) as f64;

/// The largest value, in MiB, of a line of the process status among the servers whose names have `part`.
fn memory(cluster: &Cluster, part: &str, line: &str) -> f64 {
    let of = |name: &str| memory_of(cluster.pid(name), line).unwrap() as f64 / MIB as f64;
    let servers = cluster.status().servers;
    servers.iter().filter(|server| server.name.contains(part)).map(|server| of(&server.name)).fold(0.0, f64::max)
}

/// The quickstart's percentage of a core, and its largest server in MiB.
fn at_rest() -> (f64, f64) {
    let cluster = Cluster::start_from(SPEC, fs::read(repository("examples/quickstart.yaml")).unwrap());
    let names = cluster.status().servers.into_iter().map(|server| server.name).chain(["planner".into()]);
    let processes = Vec::from_iter(names.map(|name| cluster.pid(&name)));
    let used = || processes.iter().copied().map(cpu_seconds).sum::<f64>();
    // The planner looks more often just after a start.
    std::thread::sleep(REST / 2);
    let before = used();
    std::thread::sleep(REST);
    let share = report("the quickstart at rest, % of a core", (used() - before) / REST.as_secs_f64() * 100.0);
    report("a data server at rest, MiB", memory(&cluster, "-data-", "VmRSS"));
    report("a metadata server at rest, MiB", memory(&cluster, "-meta-", "VmRSS"));
    report("of that, not shared with other processes, MiB", memory(&cluster, "-meta-", "RssAnon"));
    (share, memory(&cluster, "", "VmRSS"))
}

/// The speed of a sequential read with a data server down, as a share of the usual.
fn degraded_share(cluster: &Cluster) -> f64 {
    let (piece, written) = (content(0, MIB), Cell::new(0));
    // Each read is of a new file, or the later ones would find it in the servers' page cache.
    let unread_file = || {
        let name = format!("large-{}", written.replace(written.get() + 1));
        let mut file = File::create(fresh_mount(cluster).join(&name)).unwrap();
        (0..FILE_MIB).try_for_each(|_| file.write_all(&piece)).and(file.sync_all()).unwrap();
        drop(file);
        fresh_mount(cluster).join(name)
    };
    let time_reading = |path: &Path| {
        let (mut file, mut buffer) = (File::open(path).unwrap(), vec![0; MIB]);
        seconds(|| (0..FILE_MIB).for_each(|_| assert!(file.read_exact(&mut buffer).is_ok() && buffer == piece)))
    };
    let whole = report("sequential read, MiB/s", FILE_MIB as f64 / median(|| time_reading(&unread_file())));
    let degraded = median(|| {
        let path = unread_file();
        cluster.dev("kill", "main-data-0");
        let time = time_reading(&path);
        cluster.dev("start", "main-data-0");
        cluster.settle();
        time
    });
    report("the same with a data server down, MiB/s", FILE_MIB as f64 / degraded) / whole
}

/// Makes each directory's empty files in one commit.
fn populate(cluster: &Cluster, directories: usize) {
    let client = cluster.client();
    let create = |parent, name: String, kind: FileKind| -> Operation {
        let place = Some(Place::new(parent, name.as_bytes()));
        Kind::Create(Create { place, kind: kind.into(), mode: 0o755, ..Create::default() }).into()
    };
    let fill = async |number: usize| {
        let directory = client.mutate(&[create(ROOT_INODE, format!("d{number}"), FileKind::Directory)]).await?.number;
        let files = (0..FILES_A_DIRECTORY).map(|file| create(directory, format!("f{file}"), FileKind::Regular));
        client.mutate(&Vec::from_iter(files)).await.map(drop)
    };
    cluster.block_on(stream::iter(0..directories).map(fill).buffer_unordered(2).try_collect::<()>()).unwrap();
    cluster.block_on(client.close());
}

/// Files created, looked up and listed a second on cold mounts, in directories chosen at random.
fn rates(cluster: &Cluster, directories: usize) -> [f64; 3] {
    let rate = |count: usize, work: &dyn Fn(&[PathBuf])| {
        // As many directories in either tree, so that the mount's cache helps alike.
        let (root, chosen) = (fresh_mount(cluster), sample(&mut rand::rng(), directories, DIRECTORIES_VISITED));
        let chosen = Vec::from_iter(chosen.into_iter().map(|number| root.join(format!("d{number}"))));
        count as f64 / seconds(|| work(&chosen))
    };
    let bytes = content(0, 4 * KIB);
    let create = |chosen: &[PathBuf]| {
        for directory in chosen.iter().cycle().take(SAMPLE) {
            fs::write(directory.join(format!("new-{}", rand::random::<u64>())), &bytes).unwrap();
        }
    };
    let stat = |chosen: &[PathBuf]| {
        for directory in chosen.iter().cycle().take(SAMPLE) {
            directory.join(format!("f{}", rand::random_range(0..FILES_A_DIRECTORY))).metadata().unwrap();
        }
    };
    let list = |chosen: &[PathBuf]| {
        for directory in chosen {
            assert_eq!(directory.read_dir().unwrap().flatten().take(FILES_A_DIRECTORY).count(), FILES_A_DIRECTORY);
        }
    };
    [rate(SAMPLE, &create), rate(SAMPLE, &stat), rate(DIRECTORIES_VISITED * FILES_A_DIRECTORY, &list)]
}

/// The lowest share of a rate among 100,000 files that is left among a million.
fn share_at_scale(large: &Cluster) -> f64 {
    let small = Cluster::start(SPEC);
    let trees = [(&small, 100), (large, 1000)];
    trees.iter().for_each(|(cluster, directories)| populate(cluster, *directories));
    let turns = [(); TURNS].map(|()| trees.map(|(cluster, directories)| rates(cluster, directories)));
    let share = |(nth, verb): (usize, &str)| {
        let [few, many] = [0, 1].map(|tree| {
            let rate = median_of(turns.map(|turn| turn[tree][nth]));
            report(&format!("among {} files, {verb} a second", trees[tree].1 * FILES_A_DIRECTORY), rate)
        });
        many / few
    };
    ["created", "looked up", "listed"].into_iter().enumerate().map(share).fold(f64::INFINITY, f64::min)
}

/// From the start of a killed leader until it serves in a quorum that cannot do without it.
fn restart_seconds(cluster: &Cluster) -> f64 {
    let (leader, follower) = (cluster.leader().name, cluster.status().with_role("follower").remove(0).name);
    [&leader, &follower].into_iter().for_each(|member| cluster.dev("kill", member));
    let time = seconds(|| {
        cluster.dev("start", &leader);
        cluster.put("/restarted", b"a commit");
    });
    cluster.dev("start", &follower);
    cluster.settle();
    time
}

fn main() -> ExitCode {
    let (cpu, resting) = at_rest();
    let cluster = Cluster::start(SPEC);
    println!("raid6 4+2, 3 metadata servers; reads are the median of {RUNS} cold mounts, and rates of {TURNS}");
    let degraded = degraded_share(&cluster);
    let at_scale = share_at_scale(&cluster);
    let peak = report("the peak of a data server, MiB", memory(&cluster, "-data-", "VmHWM"));
    let metadata_peak = report("the peak of a metadata server, MiB", memory(&cluster, "-meta-", "VmHWM"));
    let restart = report("a metadata restart, s", median(|| restart_seconds(&cluster)));
    verdict(&[
        ("the quickstart at rest uses under 3% of a core", cpu < 3.0),
        ("a server at rest holds under 64 MiB", resting < 64.0),
        ("no server passes 512 MiB", peak.max(metadata_peak) < 512.0),
        ("a sequential read keeps 70% of its speed with a data server down", degraded >= 0.7),
        ("ten times the files cost under 20% of each rate", at_scale > 0.8),
        ("a metadata server stays within its caches", metadata_peak <= METADATA_MIB),
        ("a metadata restart takes under 5 s", restart < 5.0),
    ])
}
