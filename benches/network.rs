//! Measures a mount with 5 ms added to each round trip, and 12 throttled disks beside 4. It fails if a target is missed.
//! It needs root, and a network namespace of its own.

#[path = "../tests/system/support/mod.rs"]
#[allow(dead_code, unused_imports)]
mod support;

#[allow(dead_code)]
mod harness;

use std::collections::VecDeque;
use std::fs::File;
use std::io::{Read, Write};
use std::path::Path;
use std::process::{Command, ExitCode};
use std::time::{Duration, Instant};

use harness::disks::{Disks, Throttle};
use harness::{RUNS, fresh_mount, median_of, report, seconds, verdict};
use support::{Cluster, MIB, Sandbox, Spec, content, meanwhile, output_of};

const ONE_WAY: Duration = Duration::from_micros(2500);
const FILE_MIB: usize = 512;
const DISK_BYTES_PER_SECOND: usize = 12 * MIB;
const CLIENTS: usize = 6;
const CLIENT_MIB: usize = 96;

/// Holds each queued packet for a while, as netem would where the kernel has it.
fn start_delaying() {
    let mut queue = nfq::Queue::open().unwrap();
    queue.bind(0).unwrap();
    queue.set_copy_range(0, 0).and(queue.set_recv_gso(0, true)).and(queue.set_queue_max_len(0, 1 << 16)).unwrap();
    queue.set_nonblocking(true);
    std::thread::spawn(move || {
        // Packets are dropped if this thread falls behind.
        rustix::process::nice(-20).unwrap();
        let mut held = VecDeque::new();
        loop {
            held.extend(std::iter::from_fn(|| Some((queue.recv().ok()?, Instant::now()))));
            while let Some((mut packet, _)) = held.pop_front_if(|(_, since)| since.elapsed() >= ONE_WAY) {
                packet.set_verdict(nfq::Verdict::Accept);
                queue.verdict(packet).unwrap();
            }
            std::thread::sleep(ONE_WAY / 25);
        }
    });
}

/// Packets are held as they arrive. On their way out they would still count against their socket, and TCP would keep
/// only a few in flight.
fn with_delay<T>(work: impl FnOnce() -> T) -> T {
    let rule = |verb| output_of(Command::new("iptables").args([verb, "INPUT", "-i", "lo", "-j", "NFQUEUE"]));
    (rule("-A"), work(), rule("-D")).1
}

/// MiB/s of a write, and of a read by another process. The servers are new, since TCP remembers a path's earlier delay.
fn sequential_rates() -> [f64; 2] {
    let cluster = &Cluster::start(Spec { size: "10Gi", metadata_servers: 3, ..Spec::new("raid6", 6) });
    let block = &content(0, MIB)[..];
    let open = |open: fn(&Path) -> std::io::Result<File>| open(&fresh_mount(cluster).join("file")).unwrap();
    let mut file = open(|path| File::create(path));
    let write = seconds(move || (0..FILE_MIB).try_for_each(|_| file.write_all(block)).and(file.sync_all()).unwrap());
    let (mut file, mut buffer) = (open(|path| File::open(path)), vec![0; MIB]);
    let read = seconds(|| assert!((0..FILE_MIB).all(|_| file.read_exact(&mut buffer).is_ok() && buffer == block)));
    [write, read].map(|time| FILE_MIB as f64 / time)
}

/// The share of each rate that is kept.
fn under_delay() -> [f64; 2] {
    start_delaying();
    let turns = [(); RUNS].map(|()| [sequential_rates(), with_delay(sequential_rates)]);
    [(0, "write"), (1, "read")].map(|(nth, what)| {
        let [near, far] = [0, 1].map(|delay| median_of(turns.map(|turn| turn[delay][nth])));
        let near = report(&format!("sequential {what}, MiB/s"), near);
        report(&format!("sequential {what} with the delay, MiB/s"), far) / near
    })
}

/// MiB/s that all clients together write, and then read.
fn total_rates(servers: usize) -> [f64; 2] {
    let (sandbox, spec) = (Sandbox::new(), Spec { size: "1Gi", width: 4, ..Spec::new("raid5", servers) });
    let mounted = Disks::mount(&sandbox, servers);
    let cluster = Cluster::start_in(sandbox, spec, spec.yaml());
    // From here on they are unmounted before the cluster's directory is removed.
    let disks = mounted;
    let _throttle = Throttle::new(&cluster, &disks, &["read", "write"], DISK_BYTES_PER_SECOND);
    let bytes = content(0, CLIENT_MIB * MIB);
    let rate = |what: &str, work: fn(&Cluster, &str, &[u8])| {
        let (cluster, bytes) = (&cluster, &bytes);
        let time = seconds(|| {
            std::thread::scope(|scope| {
                (0..CLIENTS).for_each(|nth| _ = scope.spawn(move || work(cluster, &format!("/{nth}"), bytes)));
            });
        });
        report(&format!("{what} {servers} throttled disks, MiB/s"), (CLIENTS * CLIENT_MIB) as f64 / time)
    };
    let write = rate("writing to", Cluster::put);
    disks.evict();
    [write, meanwhile(|| disks.evict(), || rate("reading from", Cluster::assert_holds))]
}

fn main() -> ExitCode {
    let links = output_of(Command::new("ip").args(["-o", "link", "show", "up"]));
    assert!(links.is_empty(), "NOT RUN: this changes the firewall, so it needs a new network namespace");
    output_of(Command::new("ip").args(["link", "set", "lo", "up"]));
    let [write, read] = under_delay();
    let [few, many] = [4, 12].map(total_rates);
    verdict(&[
        ("12 disks give 2.5 times the writes of 4", many[0] >= 2.5 * few[0]),
        ("and 2.5 times the reads", many[1] >= 2.5 * few[1]),
        ("sequential writes keep 70% of their rate with 5 ms added", write >= 0.7),
        ("and so do reads", read >= 0.7),
    ])
}
