//! Rolling updates, and the plugin and the mounter going at once.

use std::fs;
use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use super::node::*;
use crate::mount::harness::*;

fn has_ended(pid: u32) -> bool {
    !fs::exists(format!("/proc/{pid}")).unwrap()
}

#[test]
fn successors_start_beside_the_old_processes_and_no_call_fails() {
    on_cluster(Spec::mirror(), |cluster| {
        let (node, records) = (Node::with_pod(cluster), AtomicUsize::new(0));
        let start = || {
            let successors = PROGRAMS.map(|program| node.surge(program));
            wait_until("the hand-over", || successors.iter().all(|it| has_mounts(it.id())));
            wait_until("a FUSE process that waits", || node.fuse_processes().len() == 2);
            successors
        };
        // An update that is rolled back takes nothing away.
        let serving = node.fuse_processes();
        for mut successor in start() {
            signal(successor.id(), Signal::TERM);
            assert_eq!(exit_code(&mut successor), Some(0));
        }
        assert_eq!(node.fuse_processes(), serving);
        node.publish(publishing("early")).unwrap();

        let (successors, old) = (start(), PROGRAMS.map(|program| node.pid(program)));
        let mut log = open(path("pod/log"));
        let append = || {
            log.write_all(b"record").and_then(|()| fs::write(path("pod/other"), "")).unwrap();
            records.fetch_add(1, Relaxed);
        };
        meanwhile(append, || {
            PROGRAMS.into_iter().for_each(|program| node.hold(program, true));
            old.into_iter().for_each(|pid| signal(pid, Signal::TERM));
            wait_until("the old processes to end", || old.into_iter().all(has_ended));
            let before = records.load(Relaxed);
            wait_until("more records", || records.load(Relaxed) > before + 1);
        });
        sys::close(log).unwrap();
        node.wait_until_served();
        node.publish(publishing("late")).unwrap();
        assert!(fs::read(path("late/log")).unwrap() == b"record".repeat(records.into_inner()));
        assert!(successors.iter().all(|it| has_mounts(it.id())));
    });
}

/// `None` if nothing answers.
fn is_ready(port: u16) -> Option<bool> {
    let (mut probe, mut answer) = (TcpStream::connect(("127.0.0.1", port)).ok()?, String::new());
    probe.write_all(b"GET /readyz HTTP/1.0\r\n\r\n").and_then(|()| probe.read_to_string(&mut answer)).ok()?;
    Some(answer.split(' ').nth(1)? == "200")
}

#[test]
fn a_new_mounter_is_ready_only_once_a_fuse_process_has_opened_its_volume() {
    on_cluster(Spec::mirror(), |cluster| {
        let (node, image) = (Node::with_pod(cluster), path("image"));
        let port = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port();
        fs::write(&image, "").unwrap();
        rustix::mount::mount_bind(cluster.path("weft"), &image).unwrap();

        // It gets no mount until the program that it would start is one that fails.
        let old = PROGRAMS.map(|program| node.pid(program));
        old.into_iter().for_each(freeze);
        let mut successor = node.surge_from(&image, "mounter", port);
        rustix::mount::mount_bind("/bin/false", &image).unwrap();
        old.into_iter().for_each(|pid| signal(pid, Signal::CONT));
        wait_until("three failures", || node.log("mounter").matches("will start again").count() >= 3);
        assert_eq!(is_ready(port), Some(false));
        fs::write(path("pod/file"), "the old mounter serves").unwrap();

        rustix::mount::unmount(&image, rustix::mount::UnmountFlags::DETACH).unwrap();
        wait_until("the new mounter to be ready", || is_ready(port) == Some(true));
        signal(successor.id(), Signal::TERM);
        assert_eq!(exit_code(&mut successor), Some(0));
    });
}

#[test]
fn processes_that_stop_at_once_wait_for_either_successor() {
    on_cluster(Spec::mirror(), |cluster| {
        let node = Node::with_pod(cluster);
        for first in PROGRAMS {
            fs::write(path("pod/file"), first).unwrap();
            let waits = || PROGRAMS.map(|it| node.log(it).matches("staying until").count()).iter().sum::<usize>();
            let (old, before) = (PROGRAMS.map(|program| node.pid(program)), waits());
            PROGRAMS.into_iter().for_each(|program| node.hold(program, true));
            old.into_iter().for_each(|pid| signal(pid, Signal::TERM));
            wait_until("one to stay", || waits() > before);
            let mut successor = node.surge(first);
            wait_until("the old processes to end", || old.into_iter().all(has_ended));
            assert!(has_mounts(successor.id()));

            PROGRAMS.into_iter().for_each(|program| node.hold(program, false));
            signal(successor.id(), Signal::TERM);
            assert_eq!(exit_code(&mut successor), Some(0));
            node.wait_until_served();
            assert_eq!(fs::read_to_string(path("pod/file")).unwrap(), first);
        }
    });
}

#[test]
fn after_both_are_killed_new_pods_work_and_old_ones_are_reported() {
    on_cluster(Spec::mirror(), |cluster| {
        let (node, [old, new]) = (Node::start(cluster), ["old", "new"].map(|pod| kubelet_target(pod, "first")));
        let mut request = publishing(&old);
        for (key, value) in [("name", "web-0"), ("namespace", "shop")] {
            request.context.insert(format!("csi.storage.k8s.io/pod.{key}"), value.into());
        }
        node.stage(node.staging()).and(node.publish(request)).unwrap();
        fs::write(path(&old).join("file"), "stored").unwrap();
        let doomed = [&PROGRAMS.map(|program| node.pid(program))[..], &node.fuse_processes()].concat();
        doomed.iter().for_each(|pid| freeze(*pid));
        PROGRAMS.into_iter().for_each(|program| node.hold(program, true));
        doomed.iter().for_each(|pid| signal(*pid, Signal::KILL));
        wait_until("the mount to die", || {
            fs::read(path(&old).join("file")).is_err_and(|it| it.raw_os_error() == Some(libc::ENOTCONN))
        });
        PROGRAMS.into_iter().for_each(|program| node.hold(program, false));
        node.wait_until_served();

        node.publish(publishing(&new)).unwrap();
        assert_eq!(fs::read(path(&new).join("file")).unwrap(), b"stored");
        let condition =
            |target| node.call(async |it| it.node_get_volume_stats(at(target)).await).unwrap().condition.unwrap();
        assert!(condition(&old).abnormal && !condition(&new).abnormal);
        assert_mentions(&condition(&old).message, &["Delete the pod"]);
        let report = wait_for("the report", || {
            node.log("csi-node").lines().find(|it| it.contains("has died")).map(str::to_owned)
        });
        assert_mentions(&report, &["shop", "web-0", "PersistentVolume first"]);
        node.unpublish(&old);
        assert!(!path(&old).exists());
    });
}
