//! What was acknowledged survives crashes and restarts.

use rustix::process::{Pid, Signal, kill_process};

use crate::support::*;

#[test]
fn a_data_server_killed_in_the_middle_of_writes_keeps_all_that_it_acknowledged() {
    // With two copies on two servers, every acknowledged byte must be on both.
    let cluster = Cluster::start(Spec::mirror());
    let (victim, mut ledger) = ("main-data-0", Ledger::default());
    for crash in 0..4 {
        let written = || tree::allocated_bytes(&cluster.disk(victim).join("slots"));
        let before = written();
        std::thread::scope(|scope| {
            let writer = scope.spawn(|| Ledger::store(&cluster, &format!("/crash-{crash}"), 3, 13 * MIB));
            wait_until("writes to be under way", || written() > before + (5 + 3 * crash) * MIB as u64);
            kill_process(Pid::from_raw(cluster.pid(victim)).unwrap(), Signal::KILL).unwrap();
            cluster.dev("kill", victim);
            cluster.dev("start", victim);
            ledger = std::mem::take(&mut ledger).and(writer.join().unwrap());
        });
    }
    cluster.settle();
    cluster.assert_clean();
    cluster.dev("kill", "main-data-1");
    ledger.verify(&cluster);
}

#[test]
fn everything_survives_all_processes_dying_at_once_and_a_clean_restart() {
    let cluster = Cluster::start(Spec { metadata_servers: 3, ..Spec::new("raid5", 3) });
    let (stored, mut load) = (Ledger::store(&cluster, "/stored", 4, MIB), Load::start(&cluster));
    let before = cluster.status();
    let names = Vec::from_iter(before.servers.iter().map(|server| server.name.as_str()).chain(["planner"]));
    for name in &names {
        kill_process(Pid::from_raw(cluster.pid(name)).unwrap(), Signal::KILL).unwrap();
    }
    names.iter().for_each(|name| cluster.dev("kill", name));
    cluster.ok(&["dev", "up"]);
    load.advance();
    let ledger = stored.and(load.finish());
    ledger.verify(&cluster);

    let pids = Vec::from_iter(names.iter().map(|name| cluster.pid(name)));
    cluster.ok(&["dev", "down"]);
    wait_until("the processes to be gone", || pids.iter().all(|pid| !is_running(*pid)));
    cluster.ok(&["dev", "up"]);
    let after = cluster.status();
    assert_eq!(
        (after.ids(), &after.file_system, after.health.as_str()),
        (before.ids(), &before.file_system, "healthy")
    );
    ledger.verify(&cluster);
    cluster.assert_clean();
}
