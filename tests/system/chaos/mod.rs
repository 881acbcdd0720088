//! Faults that a seed chooses, within what the level survives. The seed does not fix the timing.

mod history;
pub mod hosts;
mod sharing;

use std::collections::VecDeque;
use std::path::Path;
use std::time::{Duration, Instant};

use rand::prelude::*;
use weft_client::Admin;
use weft_core::proto::action;

use self::history::{HALVES, History, REGISTERS, read_snapshot};
use self::hosts::{HostFault, Hosts};
use self::sharing::Sharing;
use crate::mount::harness::Mounted;
use crate::support::*;

const EPISODES: usize = 3;
const SNAPSHOTS_KEPT: usize = 5;
const PAUSE: Duration = Duration::from_millis(30);
/// Certificates allow for a clock that is a day behind.
const MAX_JUMP_SECONDS: i32 = 20 * 3600;
const LEVELS: [(&str, usize); 4] = [("raid1", 2), ("raid1", 3), ("raid5", 3), ("raid6", 4)];
/// So that moves go on all the time.
const RESTLESS: &[&str] = &["rebalance: {minLoad: 1, minSize: 64Ki, cooldown: 2s, threshold: 0}", "load: {window: 2s}"];

/// Keeps the logs of a run that fails.
struct Evidence<'a>(&'a Cluster, u64);

impl Drop for Evidence<'_> {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let kept = Path::new(env!("CARGO_TARGET_TMPDIR")).join(format!("chaos-{}-{}", self.1, std::process::id()));
            tree::copy(&self.0.path(".weft/logs"), &kept);
            eprintln!(
                "seed {0} failed: see {1}, and repeat it with `make chaos SEEDS={0}-{0}`",
                self.1,
                kept.display()
            );
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Fault {
    /// A subcommand of `weft dev`.
    Process(&'static str),
    Host(HostFault),
}

impl Fault {
    fn choose(random: &mut StdRng, of_processes: &[&'static str], on_hosts: bool) -> Self {
        use HostFault::*;
        if !on_hosts || random.random_bool(0.4) {
            return Self::Process(of_processes.choose(random).unwrap());
        }
        let jump = ClockJump(random.random_range(-MAX_JUMP_SECONDS..MAX_JUMP_SECONDS));
        Self::Host(*[InboundBlocked, OutboundBlocked, Apart, CutOff, jump, FullDisk].choose(random).unwrap())
    }
}

fn episode(cluster: &Cluster, hosts: Option<&Hosts>, history: &History, random: &mut StdRng) {
    let advance = |random: &mut StdRng| {
        let goal = history.len() + random.random_range(5..60);
        wait_until("the clients to make progress", || history.len() >= goal);
    };
    while hosts.is_some_and(|hosts| hosts.recapture_one(cluster)) {
        wait_until("health", || is_whole(cluster));
    }
    let (status, mut faults) = (cluster.status(), Vec::new());
    for server in status.with_role("active").choose_multiple(random, cluster.spec.parity()) {
        let fault = Fault::choose(random, &["kill", "freeze", "wipe", "corrupt"], hosts.is_some());
        faults.push((fault, server.name.clone()));
    }
    let member = if random.random_bool(0.7) { cluster.leader() } else { status.with_role("follower").remove(0) };
    faults.push((Fault::choose(random, &["kill", "freeze", "wipe"], hosts.is_some()), member.name));
    faults.extend(random.random_bool(0.3).then(|| (Fault::Process("kill"), "planner".into())));
    faults.shuffle(random);
    println!("{faults:?}");
    for (fault, name) in &faults {
        match *fault {
            Fault::Host(fault) => hosts.unwrap().inject(fault, name),
            Fault::Process(fault) => {
                // A server without shards cannot be corrupted.
                let output = cluster.run(&["dev", fault, name], b"");
                assert!(output.status.success() || fault == "corrupt", "{}", String::from_utf8_lossy(&output.stderr));
            }
        }
        advance(random);
    }
    if let Some(hosts) = hosts {
        // Long enough, at times, for elections and replacements to happen in the partition.
        let end = Instant::now() + Duration::from_secs(random.random_range(0..12));
        wait_until("the faults to last", || Instant::now() > end);
        hosts.heal();
    }
    // The planner replaces what is left alone. It may have done so already, and then the remedy is refused.
    for (fault, name) in faults.iter().filter(|(_, name)| name == "planner" || random.random_bool(0.6)) {
        cluster.run(&["dev", if *fault == Fault::Process("freeze") { "thaw" } else { "start" }, name], b"");
    }
    wait_until("health, and a whole scrub", || {
        is_whole(cluster) && cluster.run(&["scrub"], b"").status.success() && is_whole(cluster)
    });
}

fn is_whole(cluster: &Cluster) -> bool {
    let mut status = cluster.status();
    status.jobs.retain(|job| job["kind"] != "rebalance");
    cluster.is_settled(&status)
}

/// Without `on_hosts` only processes and shards suffer and nothing is mounted, which needs no root.
pub fn run(seed: u64, on_hosts: bool) {
    let mut random = StdRng::seed_from_u64(seed);
    let (raid, width) = LEVELS[seed as usize % LEVELS.len()];
    let mut spec =
        Spec { width, spares: 1, metadata_servers: 3, failover: "4s", extra: RESTLESS, ..Spec::new(raid, width + 1) };
    if on_hosts {
        // A full server never narrows a stripe, so writes need as many others as the stripe is wide.
        spec.servers = width + spec.parity();
    }
    let mut cluster = Cluster::start(spec);
    let hosts = on_hosts.then(|| Hosts::under(&cluster));
    let (evidence, history) = (Evidence(&cluster, seed), History::default());
    let at_rest = Ledger::store_in_groups(&cluster, 3, MIB);
    let [one, two, three] = [(); 3].map(|()| {
        let (client, mut random, cluster, history) =
            (cluster.client(), StdRng::from_rng(&mut random), &cluster, &history);
        move || {
            let register = random.random_range(0..REGISTERS);
            match random.random_bool(0.3) {
                true => cluster.block_on(history.write(&client, register)),
                false => cluster.block_on(history.read(&client, register, HALVES.choose(&mut random).unwrap())),
            }
            std::thread::sleep(PAUSE);
        }
    });
    let (mount, mut choices) = (on_hosts.then(|| Mounted::new(&cluster, &[])), StdRng::from_rng(&mut random));
    let through_mount = || {
        if let Some(mount) = &mount {
            history.read_mounted(&mount.root, choices.random_range(0..REGISTERS), HALVES.choose(&mut choices).unwrap());
        }
        std::thread::sleep(PAUSE);
    };
    let episodes = || (0..EPISODES).for_each(|_| episode(&cluster, hosts.as_ref(), &history, &mut random));
    let sharing = on_hosts.then(|| Sharing::new(&cluster));
    let share = |nth| {
        sharing.iter().for_each(|sharing| sharing.take_turn(nth));
        std::thread::sleep(PAUSE);
    };
    let (admin, client) = (cluster.block_on(Admin::connect(&cluster.config())).unwrap(), cluster.client());
    let (mut snapshots, mut names) = (VecDeque::new(), (0..).map(|nth| format!("s{nth}")));
    let take_snapshot = || {
        let name = names.next().unwrap();
        snapshots.push_back((cluster.block_on(history.take_snapshot(&admin, &client, &name)), name));
        if snapshots.len() > SNAPSHOTS_KEPT {
            let (found, name) = snapshots.pop_front().unwrap();
            assert!(cluster.block_on(read_snapshot(&client, &name)) == found, "snapshot {name} has changed");
            cluster.block_on(admin.act(action::Kind::DeleteSnapshot(format!("default@{name}")))).unwrap();
        }
        std::thread::sleep(30 * PAUSE);
    };
    let episodes = || meanwhile(take_snapshot, episodes);
    let episodes = || meanwhile(|| share(0), || meanwhile(|| share(1), episodes));
    meanwhile(one, || meanwhile(two, || meanwhile(three, || meanwhile(through_mount, episodes))));
    sharing.into_iter().for_each(Sharing::verify);
    drop(mount);

    let client = cluster.client();
    for register in 0..REGISTERS {
        HALVES.into_iter().for_each(|half| cluster.block_on(history.read(&client, register, half)));
    }
    assert!(history.is_linearizable());
    at_rest.verify(&cluster);
    drop(evidence);
    cluster.update(Spec { extra: &["rebalance: {mode: 'Off'}"], ..spec });
    let _evidence = Evidence(&cluster, seed);
    cluster.settle();
    cluster.assert_clean();
    println!("seed {seed}: {} operations", history.len());
}

#[test]
fn a_short_run_on_mirrors() {
    run(0, false);
}

#[test]
#[ignore = "slow: make test-slow"]
fn slow_a_short_run_on_parity() {
    run(3, false);
}
