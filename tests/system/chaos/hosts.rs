//! Faults of the machine under a server: its network, its clock and its disk.
//!
//! Each server runs in a group of its own, by which the firewall knows its connections, with libfaketime, and on a
//! tmpfs. That takes root, and mount and network namespaces that belong to the test.

use std::fs::{self, File};
use std::io::{ErrorKind, Write};
use std::os::unix::fs::MetadataExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use rustix::mount::{MountFlags, UnmountFlags};

use crate::support::*;

const FIRST_GROUP: u32 = 61_000;
/// The dynamic linker expands this.
const FAKETIME: &str = "/usr/$LIB/faketime/libfaketimeMT.so.1";
const ROOMY: &std::ffi::CStr = c"size=2g";
const BALLAST: &str = "ballast";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum HostFault {
    /// Nobody can call it.
    InboundBlocked,
    /// It can call nobody.
    OutboundBlocked,
    /// Only clients reach it. A leader is deposed without hearing of that.
    Apart,
    CutOff,
    /// By this many seconds. The monotonic clock runs on.
    ClockJump(i32),
    FullDisk,
}

struct Host {
    name: String,
    group: u32,
    port: String,
    disk: PathBuf,
    clock: PathBuf,
}

pub struct Hosts(Vec<Host>);

fn iptables(rule: &str) {
    output_of(Command::new("iptables").args(rule.split(' ')));
}

fn resize(disk: &Path, options: &std::ffi::CStr) -> rustix::io::Result<()> {
    rustix::mount::mount_remount(disk, MountFlags::empty(), options)
}

impl Host {
    fn move_to_tmpfs(&self) {
        let saved = self.disk.with_extension("saved");
        fs::rename(&self.disk, &saved).unwrap();
        fs::create_dir(&self.disk).unwrap();
        rustix::mount::mount("tmpfs", &self.disk, "tmpfs", MountFlags::empty(), ROOMY).unwrap();
        tree::copy(&saved.join("."), &self.disk);
        fs::remove_dir_all(saved).unwrap();
    }

    fn set_clock(&self, seconds: i32) {
        let next = self.clock.with_extension("next");
        fs::write(&next, format!("{seconds:+}")).unwrap();
        fs::rename(next, &self.clock).unwrap();
    }

    fn start(&self, cluster: &Cluster) {
        let mut start = cluster.command(&["dev", "start", &self.name]);
        start.gid(self.group).env("LD_PRELOAD", FAKETIME).env("FAKETIME_TIMESTAMP_FILE", &self.clock);
        start.env("FAKETIME_CACHE_DURATION", "1").env("FAKETIME_DONT_FAKE_MONOTONIC", "1");
        output_of(start.env("NO_FAKE_STAT", "1").env("FAKETIME_DISABLE_SHM", "1"));
    }

    fn runs_here(&self, cluster: &Cluster) -> bool {
        let pid = fs::read_to_string(cluster.path(format!(".weft/{}.pid", self.name))).unwrap_or_default();
        fs::metadata(format!("/proc/{}", pid.trim())).is_ok_and(|process| process.gid() == self.group)
    }

    fn shrink_disk(&self, free_bytes: usize) {
        // A tmpfs refuses a size below its use, which grows meanwhile.
        wait_until("the disk to shrink", || {
            let usage = rustix::fs::statvfs(&self.disk).unwrap();
            let size = (usage.f_blocks - usage.f_bfree) * usage.f_frsize + free_bytes as u64;
            resize(&self.disk, &std::ffi::CString::new(format!("size={size}")).unwrap()).is_ok()
        });
    }

    fn fill_disk(&self) {
        self.shrink_disk(MIB);
        let mut ballast = File::create(self.disk.join(BALLAST)).unwrap();
        let full = std::iter::repeat_with(|| ballast.write_all(&[1; 4 * KIB])).find_map(Result::err).unwrap();
        assert_eq!(full.kind(), ErrorKind::StorageFull);
    }
}

impl Hosts {
    /// Restarts the whole file system on hosts.
    pub fn under(cluster: &Cluster) -> Self {
        let host = |(group, server): (u32, Server)| Host {
            group,
            port: server.address.rsplit(':').next().unwrap().to_owned(),
            disk: cluster.disk(&server.name),
            clock: cluster.path(format!("{}.clock", server.name)),
            name: server.name,
        };
        let hosts = Self((FIRST_GROUP..).zip(cluster.settle().servers).map(host).collect());
        cluster.ok(&["dev", "down"]);
        for host in &hosts.0 {
            host.move_to_tmpfs();
            host.set_clock(0);
            host.start(cluster);
        }
        cluster.dev("start", "planner");
        cluster.settle();
        hosts
    }

    /// Restarts a server that somebody else has started, and that faults would therefore miss. Says if there was one.
    pub fn recapture_one(&self, cluster: &Cluster) -> bool {
        let Some(host) = self.0.iter().find(|host| !host.runs_here(cluster)) else { return false };
        cluster.dev("kill", &host.name);
        host.start(cluster);
        true
    }

    fn of(&self, server: &str) -> &Host {
        self.0.iter().find(|host| host.name == server).unwrap()
    }

    pub fn shrink_disk(&self, server: &str, free_bytes: usize) {
        self.of(server).shrink_disk(free_bytes);
    }

    pub fn inject(&self, fault: HostFault, server: &str) {
        let host @ Host { group, port, .. } = self.of(server);
        let drop = |packets: &str| iptables(&format!("-A OUTPUT -p tcp {packets} -j DROP"));
        let (calls_in, calls_out) =
            (format!("--dport {port}"), format!("-m owner --gid-owner {group} ! --sport {port}"));
        let from_servers = format!("{calls_in} -m owner --gid-owner {FIRST_GROUP}-{}", FIRST_GROUP + 99);
        match fault {
            HostFault::InboundBlocked => drop(&calls_in),
            HostFault::OutboundBlocked => drop(&calls_out),
            HostFault::Apart => [from_servers, calls_out].iter().for_each(|packets| drop(packets)),
            HostFault::CutOff => [calls_in, calls_out].iter().for_each(|packets| drop(packets)),
            HostFault::ClockJump(seconds) => host.set_clock(seconds),
            HostFault::FullDisk => host.fill_disk(),
        }
    }

    /// Ends every fault. For a clock, that is another jump.
    pub fn heal(&self) {
        iptables("-F OUTPUT");
        for host in &self.0 {
            host.set_clock(0);
            resize(&host.disk, ROOMY).unwrap();
            let _ = fs::remove_file(host.disk.join(BALLAST));
        }
    }
}

impl Drop for Hosts {
    fn drop(&mut self) {
        for host in &self.0 {
            let _ = rustix::mount::unmount(&host.disk, UnmountFlags::DETACH);
        }
    }
}
