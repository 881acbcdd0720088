//! Who learns of a write that fails after it was accepted.

use std::fs::{self, File};
use std::io::Write;
use std::process::Command;

use weft_core::proto::SetAttributes;

use super::harness::*;

/// Has an accepted append fail: while its bytes are on their way, another client makes the file as long as can be.
pub fn lose_an_append(cluster: &Cluster, volume: &str, name: &str, mut file: &File) {
    let client = cluster.client().for_volume(volume);
    // This takes the mount's delegation and its grant, and the next write brings a new grant.
    let inode = cluster.block_on(client.stat(name.as_bytes())).unwrap().number;
    file.write_all(b"x").and_then(|()| file.sync_all()).unwrap();
    let resize = |size| {
        cluster
            .block_on(client.set_attributes(SetAttributes { inode, size: Some(size), ..Default::default() }))
            .unwrap()
    };
    let servers = ["main-data-0", "main-data-1"].map(|name| cluster.pid(name) as u32);
    servers.into_iter().for_each(freeze);
    file.write_all(&content(0, 128 * KIB)).unwrap();
    resize(i64::MAX as u64);
    servers.into_iter().for_each(|pid| signal(pid, Signal::CONT));
    // A `stat` waits until the append has ended, and says nothing of its failure.
    assert_eq!(file.metadata().unwrap().len(), i64::MAX as u64);
    resize(1);
    // Or the kernel would refuse the next append by itself.
    assert_eq!(file.metadata().unwrap().len(), 1);
}

pub fn log(path: impl AsRef<std::path::Path>) -> File {
    File::options().append(true).create(true).open(path).unwrap()
}

#[test]
fn each_descriptor_that_was_open_fails_until_its_own_sync_has_reported_the_loss() {
    on_cluster(Spec::mirror(), |cluster| {
        let mut mount = Mounted::new(cluster, &[]);
        let [mut writer, synced, closed] = [(); 3].map(|()| log(mount.path("file")));
        lose_an_append(cluster, "default", "/file", &writer);
        assert_eq!([errno(writer.write_all(b"after a hole")), errno(writer.sync_all())], [Errno::FBIG; 2]);
        assert_eq!([errno(synced.sync_all()), errno(sys::close(closed))], [Errno::FBIG; 2]);
        writer.write_all(b"y").and_then(|()| writer.sync_all()).and(sys::close(synced)).unwrap();
        log(mount.path("file")).sync_all().unwrap();
        mount.assert_holds("file", "xy");
        mount.stop(Signal::TERM);
    });
}

#[test]
fn syncfs_commits_and_reports_a_loss_where_the_kernel_sends_it() {
    on_cluster(Spec::mirror(), |cluster| {
        // Before Linux 7.4 it sends it only for a mount on a block device, which is never read.
        cluster.write("disk", vec![0; MIB]);
        let device = output_of(Command::new("losetup").args(["--find", "--show"]).arg(cluster.path("disk")));
        let mut mount = Mounted::adopting(cluster, Some(device.trim()));
        output_of(Command::new("losetup").args(["--detach", device.trim()]));
        let [mut kept, lost] = ["kept", "lost"].map(|name| log(mount.path(name)));
        lose_an_append(cluster, "default", "/lost", &lost);
        kept.write_all(b"first").and_then(|()| kept.write_all(b", second")).unwrap();
        let synced = rustix::fs::syncfs(&kept);
        if synced.is_err() || !kernel_is_before([6, 18]) {
            assert_eq!(synced, Err(Errno::IO));
            mount.kill();
            cluster.assert_holds("/kept", b"first, second");
        }
    });
}

#[test]
fn a_loss_that_no_sync_has_reported_fails_the_next_one_a_replacement_and_the_command() {
    on_cluster(Spec::mirror(), |cluster| {
        let mut mount = Mounted::new(cluster, &[]);
        mount.write("precious", "old");
        for name in ["/new", "/forgotten"] {
            lose_an_append(cluster, "default", name, &log(mount.path(&name[1..])));
        }
        assert_eq!(errno(fs::rename(mount.path("new"), mount.path("precious"))), Errno::FBIG);
        mount.assert_holds("precious", "old");
        let later = File::open(mount.path("new")).unwrap();
        assert_eq!(errno(later.sync_all()), Errno::FBIG);
        later.sync_all().and(fs::rename(mount.path("new"), mount.path("precious"))).unwrap();
        signal(mount.pid(), Signal::TERM);
        assert!(exit_code(&mut mount.process).is_some_and(|code| code != 0));
    });
}
