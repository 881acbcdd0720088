//! Measures throughput, the cost of a frozen server and the speed of a rebuild, with every process on this machine.
//! It fails if a target is missed. `WEFT_BENCH_RUNS` sets the number of runs.

#[path = "../tests/system/support/mod.rs"]
#[allow(dead_code, unused_imports)]
mod support;

#[allow(dead_code)]
mod harness;

use std::fs::File;
use std::io::Write;
use std::process::ExitCode;
use std::time::{Duration, Instant};

use harness::{seconds, verdict};
use support::{Cluster, Ledger, MIB, Spec, content};
use weft_client::{Attributes, Client, Place};
use weft_core::proto::ROOT_INODE;

const LARGE_MIB: usize = 1024;
const DEFAULT_RUNS: usize = 3;
/// The layout of examples/benchmark.yaml, with a spare to rebuild on.
const SPEC: Spec =
    Spec { spares: 1, size: "10Gi", metadata_servers: 3, extra: &["rebuild: {rateLimit: 0}"], ..Spec::new("raid6", 6) };

#[derive(Default)]
struct Figures {
    rows: Vec<(&'static str, Vec<f64>)>,
}

impl Figures {
    fn add(&mut self, name: &'static str, value: f64) {
        match self.rows.iter_mut().find(|(known, _)| *known == name) {
            Some((_, values)) => values.push(value),
            None => self.rows.push((name, vec![value])),
        }
    }

    /// The least, the median and the most.
    fn spread(&self, name: &str) -> [f64; 3] {
        let mut values = self.rows.iter().find(|(known, _)| *known == name).unwrap().1.clone();
        values.sort_by(f64::total_cmp);
        [values[0], values[values.len() / 2], values[values.len() - 1]]
    }
}

const WRITE: &str = "sequential write, MiB/s of file data";
const REBUILD: &str = "rebuild, MiB/s written to the spare";
const FROZEN_READ: &str = "slowest read with a frozen server, s";
const FROZEN_WRITE: &str = "slowest write with a frozen server, s";

fn large_file(figures: &mut Figures) {
    let cluster = Cluster::start(SPEC);
    let mut large = File::create(cluster.path("large")).unwrap();
    (0..LARGE_MIB).for_each(|seed| large.write_all(&content(seed as u64, MIB)).unwrap());
    large.sync_all().unwrap();
    let rate = |arguments: &[&str]| LARGE_MIB as f64 / seconds(|| drop(cluster.ok(arguments)));
    figures.add(WRITE, rate(&["put", "large", "/large"]));
    figures.add("sequential read, MiB/s", rate(&["get", "/large", "/dev/null"]));

    let lost = cluster.fullest().remove(0);
    cluster.dev("kill", &lost.name);
    figures.add("degraded read, MiB/s", rate(&["get", "/large", "/dev/null"]));
    cluster.ok(&["repair", &lost.name]);
    // The events leave out the planner's pause before the swap, but not the one after the rebuild.
    let events: Vec<serde_json::Value> = cluster.json(&["events"]);
    let time_of = |reason: &str| {
        let event = events.iter().find(|event| event["reason"] == reason).unwrap();
        event["time"].as_str().unwrap().parse::<jiff::Timestamp>().unwrap()
    };
    let rebuild = time_of("Repaired").duration_since(time_of("Swapped")).as_secs_f64();
    figures.add(REBUILD, lost.shard_bytes as f64 / MIB as f64 / rebuild);
    cluster.settle();
    cluster.assert_clean();
}

fn tree(figures: &mut Figures) {
    let cluster = Cluster::start(SPEC);
    let rate = |arguments: &[&str]| {
        let started = Instant::now();
        cluster.json::<serde_json::Value>(arguments)["files"].as_f64().unwrap() / started.elapsed().as_secs_f64()
    };
    figures.add("put -r /usr/include, files/s", rate(&["put", "-r", "/usr/include", "/tree"]));
    figures.add("get -r of that, files/s", rate(&["get", "-r", "/tree", "copy"]));
}

/// The two slowest of a series of calls, by a client that last saw the server answer.
fn while_frozen(call: impl AsyncFn(&Client, u64)) -> [f64; 2] {
    const FILES: u64 = 24;
    let cluster = Cluster::start(SPEC);
    Ledger::store(&cluster, "/file", FILES, MIB);
    let client = cluster.client();
    let series = || (0..FILES).map(|number| seconds(|| cluster.block_on(call(&client, number)))).collect::<Vec<_>>();
    series();
    cluster.dev("freeze", &cluster.fullest()[0].name);
    let mut times = Vec::new();
    // Long enough to include the client's next try of the silent server.
    let frozen = Instant::now();
    while frozen.elapsed() < Duration::from_secs(10) {
        times.extend(series());
    }
    times.sort_by(|one, other| other.total_cmp(one));
    [times[0], times[1]]
}

fn frozen_server(figures: &mut Figures) {
    let [slowest, next] = while_frozen(async |client, number| {
        let mut reader = client.open(format!("/file-{number}").as_bytes()).await.unwrap();
        assert_eq!(reader.read_to_end().await.unwrap().len(), MIB);
    });
    figures.add(FROZEN_READ, slowest);
    figures.add("second slowest read, s", next);
    let bytes = content(0, MIB);
    let [slowest, next] = while_frozen(async |client, number| {
        let place = Place::new(ROOT_INODE, format!("file-{number}").as_bytes());
        client.put(&place, &Attributes::default(), &bytes[..]).await.unwrap();
    });
    figures.add(FROZEN_WRITE, slowest);
    figures.add("second slowest write, s", next);
}

fn main() -> ExitCode {
    let mut figures = Figures::default();
    let runs = std::env::var("WEFT_BENCH_RUNS").map_or(DEFAULT_RUNS, |runs| runs.parse().expect("a number")).max(1);
    for run in 1..=runs {
        eprintln!("run {run} of {runs}");
        large_file(&mut figures);
        tree(&mut figures);
        frozen_server(&mut figures);
    }
    println!("{:42} {:>9} {:>9} {:>9}", "raid6 4+2, 3 metadata servers", "least", "median", "most");
    for (name, _) in &figures.rows {
        let [least, median, most] = figures.spread(name);
        println!("{name:42} {least:9.2} {median:9.2} {most:9.2}");
    }
    let targets = [
        ("a frozen server delays a read by under 1 s", figures.spread(FROZEN_READ)[2] < 1.0),
        ("a frozen server delays a write by under 3 s", figures.spread(FROZEN_WRITE)[2] < 3.0),
        (
            "a rebuild writes at least half as fast as the pool",
            figures.spread(REBUILD)[1] >= figures.spread(WRITE)[1] / 2.0,
        ),
    ];
    verdict(&targets)
}
