//! How a mount begins and ends.

use std::fs;
use std::io::Write;

use super::harness::*;

#[test]
fn a_signal_flushes_unmounts_and_releases_locks() {
    on_cluster(Spec::mirror(), |cluster| {
        for (seed, request) in [(0, Signal::TERM), (1, Signal::INT)] {
            let (mut mount, bytes) = (Mounted::new(cluster, &[]), content(seed, 5 * MIB + 1));
            let mut file = open(mount.path("file"));
            file.lock().unwrap();
            file.write_all(&bytes).unwrap();
            mount.stop(request);
            assert!(!is_mounted(&mount.root));
            cluster.assert_holds("/file", &bytes);
            cluster.ok(&["lock", "--nonblock", "/file", "--", "true"]);
        }
    });
}

#[test]
fn a_signal_stores_the_dirty_pages_of_mappings() {
    on_cluster(Spec::mirror(), |cluster| {
        cluster.put("/file", b"lost");
        let mut mount = Mounted::new(cluster, &[]);
        sys::with_dirty_pages(&open(mount.path("file")), &[0], b'm', || mount.stop(Signal::TERM));
        cluster.assert_holds("/file", b"most");
    });
}

#[test]
fn a_flush_that_fails_at_the_end_fails_the_command() {
    on_cluster(Spec::mirror(), |cluster| {
        let mut mount = Mounted::new(cluster, &["--timeout", "3"]);
        let mut file = open(mount.path("file"));
        ["main-data-0", "main-data-1"].iter().for_each(|server| freeze(cluster.pid(server) as u32));
        file.write_all(&content(0, 100 * KIB)).unwrap();
        signal(mount.pid(), Signal::TERM);
        assert!(exit_code(&mut mount.process).is_some_and(|code| code != 0));
        assert!(!is_mounted(&mount.root));
    });
}

#[test]
fn a_user_other_than_root_gets_a_mount_that_is_theirs_to_write() {
    // Distributions open /dev/fuse to every user, and containers may not. The copy is in this test's namespace alone.
    const SCRIPT: &str = r#"
        mkdir devices && mount -t tmpfs none devices && mknod -m 666 devices/fuse c 10 229
        mount --bind devices/fuse /dev/fuse
        install -d -o nobody home && cp "$1" home/weft && cd home && cp "$2" manifest.yaml
        # A shared RocksDB is in the home directory of whoever built the binary.
        mkdir lib && mount --bind "${ROCKSDB_LIB_DIR:-lib}" lib && export LD_LIBRARY_PATH=$PWD/lib
        setpriv --reuid nobody --regid 65534 --clear-groups bash -euc '
            ./weft dev up -f manifest.yaml --mount mnt >/dev/null
            echo mine >mnt/file
            stat -c %U mnt mnt/file
            ./weft --config .weft/client.yaml cat /file
            ./weft dev down >/dev/null
            ls -A mnt'
    "#;
    isolated(|| {
        let sandbox = Sandbox::new();
        sandbox.write("manifest.yaml", Spec::mirror().yaml());
        let output = shell(&scratch(), SCRIPT, &[&sandbox.path("weft"), &sandbox.path("manifest.yaml")]);
        assert_eq!(output, "nobody\nnobody\nmine\n");
    });
}

#[test]
fn umount_ends_the_process() {
    on_cluster(Spec::mirror(), |cluster| {
        let mut mount = Mounted::new(cluster, &[]);
        let options = shell(&scratch(), r#"findmnt -no OPTIONS "$1""#, &[&mount.root]);
        assert_mentions(&options, &["nosuid", "nodev"]);
        mount.write("file", "kept");
        shell(&scratch(), r#"umount "$1""#, &[&mount.root]);
        assert_eq!(exit_code(&mut mount.process), Some(0));
        cluster.assert_holds("/file", b"kept");
    });
}

#[test]
fn a_killed_mount_keeps_what_it_closed_and_can_be_mounted_again() {
    on_cluster(Spec::mirror(), |cluster| {
        let (mut killed, bytes) = (Mounted::new(cluster, &[]), content(0, 5 * MIB));
        let mut file = open(killed.path("file"));
        file.write_all(&bytes).and(sys::close(file)).unwrap();
        killed.kill();
        wait_until("the mount to die", || rustix::fs::statfs(&killed.root).err() == Some(Errno::NOTCONN));

        let mut again = Mounted::at(cluster, killed.root.clone(), &[]);
        again.assert_holds("file", &bytes);
        again.stop(Signal::TERM);
        assert!(!is_mounted(&again.root));
    });
}

#[test]
fn a_descriptor_that_is_mounted_already_is_adopted() {
    on_cluster(Spec::mirror(), |cluster| {
        cluster.put("/before", b"before");
        let (mut mount, bytes) = (Mounted::adopting(cluster, None), content(0, 3 * MIB));
        mount.assert_holds("before", "before");
        let mut file = open(mount.path("after"));
        file.write_all(&bytes).unwrap();
        mount.stop(Signal::TERM);
        cluster.assert_holds("/after", &bytes);
    });
}

#[test]
fn what_cannot_be_mounted_is_refused_by_name() {
    on_cluster(Spec::mirror(), |cluster| {
        let mount = Mounted::new(cluster, &[]);
        cluster.write("file", "");
        fs::create_dir(cluster.path("empty")).unwrap();
        for (code, arguments, word) in [
            (exit::NOT_FOUND, &["absent"][..], "absent"),
            (exit::IN_THE_WAY, &["file"], "not a directory"),
            (exit::IN_THE_WAY, &[mount.root.to_str().unwrap()], "already"),
            (exit::USAGE, &["/dev/fd/0"], "/dev/fuse"),
            (exit::USAGE, &["/dev/fd/999"], "/dev/fuse"),
            (exit::USAGE, &["empty", "--cache-size", "much"], "much"),
            (exit::NOT_FOUND, &["empty", "--volume", "other"], "other"),
        ] {
            assert_mentions(&cluster.fails(code, &[&["mount"], arguments].concat()), &[word]);
        }
        cluster.dev("kill", "shared-meta-0");
        cluster.fails(exit::UNAVAILABLE, &["mount", "empty", "--timeout", "1"]);
        assert!(!is_mounted(&cluster.path("empty")));
    });
}

#[test]
fn dev_mounts_moves_cleans_and_unmounts() {
    isolated(|| {
        let cluster = Cluster::start(Spec { file_system_extra: &["client: {cacheSize: 48Mi}"], ..Spec::mirror() });
        assert_eq!(cluster.config().cache_bytes, 48 << 20);
        let (first, second) = (scratch().join("new/first one"), scratch().join("second"));
        let up = |point: &std::path::Path| cluster.ok(&["dev", "up", "--mount", point.to_str().unwrap()]);
        assert_mentions(&cluster.fails(exit::USAGE, &["dev", "up", "--mount", "."]), &["would hide"]);

        assert_mentions(&up(&first), &["mounted at"]);
        fs::write(first.join("file"), "kept").unwrap();
        let pid = cluster.pid("mount");
        up(&first);
        cluster.ok(&["dev", "up"]);
        assert_eq!(cluster.pid("mount"), pid);

        signal(pid as u32, Signal::KILL);
        wait_until("the mount to die", || first.metadata().is_err());
        up(&first);
        assert_eq!(fs::read(first.join("file")).unwrap(), b"kept");
        up(&second);
        assert!(!is_mounted(&first));

        // Another process has the file open and unflushed, since a child of this one would flush it on starting.
        let script = r#"exec 3>"$1/open"; exec dd of=/dev/fd/3 bs=1 status=none"#;
        let mut writer = std::process::Command::new("sh");
        let mut writer =
            writer.args(["-c", script, "sh"]).arg(&second).stdin(std::process::Stdio::piped()).spawn().unwrap();
        writer.stdin.as_mut().unwrap().write_all(b"x").unwrap();
        let io = format!("/proc/{}/io", writer.id());
        wait_until("the write", || fs::read_to_string(&io).unwrap().contains("wchar: 1\n"));
        cluster.ok(&["dev", "down"]);
        assert!(!is_mounted(&second));
        writer.kill().and(writer.wait()).unwrap();
        cluster.ok(&["dev", "up"]);
        assert!(!is_mounted(&second));
        cluster.assert_holds("/open", b"x");

        up(&second);
        signal(cluster.pid("mount") as u32, Signal::KILL);
        cluster.ok(&["dev", "down"]);
        assert!(!is_mounted(&second));
    });
}

#[test]
fn after_a_restore_mounts_make_files_and_open_descriptors_write_no_more() {
    on_cluster(Spec::mirror(), |cluster| {
        let old = Mounted::new(cluster, &[]);
        old.write("before", content(0, MIB));
        let mut log = open(old.path("log"));
        log.write_all(b"kept").and_then(|()| log.sync_all()).unwrap();
        let mut unsynced = open(old.path("unsynced"));
        unsynced.sync_all().unwrap();
        cluster.ok(&["backup", "saved"]);
        log.write_all(b"gone").and_then(|()| log.sync_all()).unwrap();
        unsynced.write_all(b"gone").unwrap();
        wait_until("the mount to commit by itself", || cluster.count_extents("unsynced") == 1);
        cluster.wipe_members();
        cluster.ok(&["restore", "saved"]);
        cluster.ok(&["restore", "--accept"]);
        cluster.settle();
        assert_eq!(errno(log.write_all(b"after a hole").and_then(|()| log.sync_all())), Errno::IO);
        cluster.assert_holds("/log", b"kept");
        cluster.assert_holds("/unsynced", b"");
        assert_eq!([errno(unsynced.sync_all()), errno(sys::close(unsynced))], [Errno::IO; 2]);
        let new = Mounted::new(cluster, &[]);
        for (name, writer, reader) in [("new", &new, &old), ("old", &old, &new)] {
            let file = format!("{name}/file");
            fs::create_dir(writer.path(name)).unwrap();
            writer.write(&file, content(1, MIB));
            reader.assert_holds(&file, content(1, MIB));
            reader.assert_holds("before", content(0, MIB));
            assert_eq!(tree::names(&reader.path(name)), ["file"]);
        }
    });
}
