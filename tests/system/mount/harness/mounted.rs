//! A running `weft mount`.

use std::fs::File;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use super::{Cluster, Signal, exit_code, scratch, signal, sys, wait_until};

pub fn is_mounted(point: &Path) -> bool {
    let point = point.to_str().unwrap().replace(' ', "\\040");
    std::fs::read_to_string("/proc/self/mounts").unwrap().lines().any(|line| line.split(' ').nth(1) == Some(&point))
}

pub struct Mounted {
    pub root: PathBuf,
    pub process: Child,
}

fn new_point() -> PathBuf {
    tempfile::Builder::new().prefix("mount-").tempdir_in(scratch()).unwrap().keep()
}

impl Mounted {
    #[track_caller]
    pub fn new(cluster: &Cluster, options: &[&str]) -> Self {
        Self::at(cluster, new_point(), options)
    }

    #[track_caller]
    pub fn at(cluster: &Cluster, root: PathBuf, options: &[&str]) -> Self {
        let arguments = [&[root.to_str().unwrap()], options].concat();
        let mut mount = Self::spawn(cluster, root.clone(), &arguments, Stdio::null());
        wait_until("the mount", || {
            assert_eq!(mount.process.try_wait().unwrap(), None, "weft mount has ended");
            is_mounted(&root) && root.metadata().is_ok()
        });
        mount
    }

    /// Mounts first, as a privileged helper would, and hands the descriptor to `weft mount`.
    pub fn adopting(cluster: &Cluster, block_device: Option<&str>) -> Self {
        let root = new_point();
        let device = sys::mount_fuse(&root, block_device);
        Self::spawn(cluster, root, &["/dev/fd/0"], device.into())
    }

    fn spawn(cluster: &Cluster, root: PathBuf, arguments: &[&str], input: Stdio) -> Self {
        // The cluster prints these logs if the test fails.
        let log = cluster.path(".weft/logs").join(root.file_name().unwrap());
        let log = File::options().create(true).append(true).open(log).unwrap();
        let mut command = Command::new(cluster.path("weft"));
        command.arg("mount").args(arguments).env("WEFT_CONFIG", cluster.path(".weft/client.yaml"));
        Self { root, process: command.stdin(input).stdout(Stdio::null()).stderr(log).spawn().unwrap() }
    }

    pub fn path(&self, name: impl AsRef<Path>) -> PathBuf {
        self.root.join(name)
    }

    /// Writes and syncs, so that an error is not lost in `close`.
    #[track_caller]
    pub fn write(&self, name: &str, bytes: impl AsRef<[u8]>) {
        self.try_write(name, bytes).unwrap();
    }

    pub fn try_write(&self, name: &str, bytes: impl AsRef<[u8]>) -> std::io::Result<()> {
        let mut file = File::create(self.path(name))?;
        std::io::Write::write_all(&mut file, bytes.as_ref())?;
        file.sync_all()
    }

    #[track_caller]
    pub fn read(&self, name: &str) -> Vec<u8> {
        std::fs::read(self.path(name)).unwrap()
    }

    #[track_caller]
    pub fn assert_holds(&self, name: &str, bytes: impl AsRef<[u8]>) {
        let (found, bytes) = (self.read(name), bytes.as_ref());
        let difference = || found.iter().zip(bytes).position(|(one, other)| one != other);
        assert!(found == bytes, "{name}: {} bytes for {}, differing at {:?}", found.len(), bytes.len(), difference());
    }

    pub fn pid(&self) -> u32 {
        self.process.id()
    }

    /// Asks the process to end, which it must do cleanly.
    #[track_caller]
    pub fn stop(&mut self, request: Signal) {
        signal(self.pid(), request);
        assert_eq!(exit_code(&mut self.process), Some(0));
    }

    pub fn kill(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}

impl Drop for Mounted {
    fn drop(&mut self) {
        self.kill();
    }
}
