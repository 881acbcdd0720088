//! `kill -9` keeps the page cache. These tests put the servers on disks that lose what was not synced.

use std::fs::{self, File};
use std::path::PathBuf;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use weft_client::{Attributes, Client, ClientConfig, Place};
use weft_core::proto::ROOT_INODE;

use super::harness::*;

const LENGTHS: [usize; 4] = [100, 20 * KIB, 300 * KIB, 5 * MIB];

/// A server's directory, on an ext4 of its own.
struct Disk {
    image: PathBuf,
    point: PathBuf,
}

impl Disk {
    /// The server must be down.
    fn under(cluster: &Cluster, server: &str) -> Self {
        let disk = Self { image: cluster.path(format!("{server}.ext4")), point: cluster.disk(server) };
        File::create(&disk.image).unwrap().set_len(2 << 30).unwrap();
        shell(&scratch(), r#"mkfs.ext4 -q -J size=8 -d "$2" "$1""#, &[&disk.image, &disk.point]);
        disk.mount();
        disk
    }

    /// The journal is committed only for a sync, so that a missing one cannot go unnoticed.
    fn mount(&self) {
        shell(&scratch(), r#"mount -o loop,commit=600,noinit_itable "$1" "$2""#, &[&self.image, &self.point]);
    }

    fn remount(&self) {
        shell(&scratch(), r#"umount "$1""#, &[&self.point]);
        self.mount();
    }
}

impl Drop for Disk {
    fn drop(&mut self) {
        let _ = rustix::mount::unmount(&self.point, rustix::mount::UnmountFlags::DETACH);
    }
}

#[test]
fn every_acknowledged_write_outlives_a_power_cut_of_all_servers() {
    on_cluster(Spec { metadata_servers: 3, ..Spec::new("raid5", 3) }, |cluster| {
        let servers = cluster.status().servers;
        cluster.ok(&["dev", "down"]);
        let disks = Vec::from_iter(servers.iter().map(|server| Disk::under(cluster, &server.name)));
        cluster.ok(&["dev", "up"]);
        let (acknowledged, bytes) =
            (AtomicUsize::new(0), |nth: usize| content(nth as u64, LENGTHS[nth % LENGTHS.len()]));
        for cut in 0..3 {
            let client =
                cluster.block_on(Client::connect(&ClientConfig { timeout_seconds: 3, ..cluster.config() })).unwrap();
            let write = || {
                let nth = acknowledged.load(SeqCst);
                let place = Place::new(ROOT_INODE, nth.to_string().as_bytes());
                if cluster.block_on(client.put(&place, &Attributes::default(), &bytes(nth)[..])).is_ok() {
                    acknowledged.fetch_add(1, SeqCst);
                }
            };
            let (goal, pids) = (
                acknowledged.load(SeqCst) + 9 + cut,
                Vec::from_iter(servers.iter().map(|it| cluster.pid(&it.name) as u32)),
            );
            cluster.dev("kill", "planner");
            meanwhile(write, || {
                wait_until("some writes", || acknowledged.load(SeqCst) >= goal);
                fs::write(disks[0].point.join("unsynced"), "lost").unwrap();
                pids.iter().for_each(|pid| signal(*pid, Signal::KILL));
                disks.iter().for_each(|disk| sys::cut_power(&disk.point));
            });
            cluster.ok(&["dev", "down"]);
            disks.iter().for_each(Disk::remount);
            assert_ne!(
                fs::read(disks[0].point.join("unsynced")).unwrap_or_default(),
                b"lost",
                "this disk loses nothing"
            );
            cluster.ok(&["dev", "up"]);
            (0..acknowledged.load(SeqCst)).for_each(|nth| cluster.assert_holds(&format!("/{nth}"), &bytes(nth)));
            cluster.assert_clean();
        }
        cluster.ok(&["dev", "down"]);
    });
}

#[test]
fn a_disk_that_fails_under_load_costs_no_write() {
    on_cluster(Spec { spares: 1, metadata_servers: 3, ..Spec::new("raid5", 3) }, |cluster| {
        let victims = [cluster.leader(), cluster.fullest().remove(0)];
        cluster.ok(&["dev", "down"]);
        let disks = victims.each_ref().map(|server| Disk::under(cluster, &server.name));
        cluster.ok(&["dev", "up"]);
        cluster.dev("kill", "planner");
        let mut load = Load::start(cluster);
        disks.iter().for_each(|disk| sys::cut_power(&disk.point));
        load.advance();
        cluster.wait_for_status("both to leave service", |status| victims.iter().all(|it| !status.server(&it.name).up));
        let ledger = load.finish();
        ledger.verify(cluster);

        cluster.ok(&["dev", "down"]);
        disks.iter().for_each(Disk::remount);
        cluster.ok(&["dev", "up"]);
        ledger.verify(cluster);
        cluster.assert_clean();
        cluster.ok(&["dev", "down"]);
    });
}
