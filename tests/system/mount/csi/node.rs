//! A node with its plugin and its mounter, each of which is started again when it ends, as a pod would be.

use std::collections::HashMap;
use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use tonic::transport::{Channel, Endpoint};
use tonic::{Code, Status};
use weft_core::csi::node_client::NodeClient;
use weft_core::csi::{self, Nothing, PathRequest, PublishRequest, StageRequest, Use};

use crate::mount::harness::*;

pub const VOLUME: &str = "claim";
pub const PROGRAMS: [&str; 2] = ["mounter", "csi-node"];
const RESTART_FOREVER: &str =
    r#"while :; do "$@" & echo $! >"$0.pid"; wait; sleep 0.1; while [ -e "$0.held" ]; do sleep 0.1; done; done"#;

pub struct Node<'a> {
    cluster: &'a Cluster,
    pub channel: Channel,
}

pub fn path(name: &str) -> PathBuf {
    scratch().join(name)
}

pub fn text(name: &str) -> String {
    path(name).display().to_string()
}

pub fn at(name: &str) -> PathRequest {
    PathRequest { id: VOLUME.into(), path: text(name) }
}

/// Makes the directory in which a kubelet has a PersistentVolume mounted for a pod, and returns the target.
pub fn kubelet_target(pod: &str, persistent_volume: &str) -> String {
    let directory = format!("pods/{pod}/volumes/kubernetes.io~csi/{persistent_volume}");
    fs::create_dir_all(path(&directory)).unwrap();
    directory + "/mount"
}

pub fn publishing(target: &str) -> PublishRequest {
    let (staging_path, target_path, use_as) = (text("staging"), text(target), Some(Use::mount(csi::MANY_WRITERS)));
    PublishRequest { id: VOLUME.into(), staging_path, target_path, use_as, ..Default::default() }
}

pub fn channel_to(cluster: &Cluster, socket: &str) -> Channel {
    wait_until("the socket", || path(socket).exists());
    let endpoint = Endpoint::from_shared(format!("unix://{}", text(socket))).unwrap();
    cluster.block_on(async { endpoint.connect_lazy() })
}

/// Has `command` run one of `PROGRAMS`.
fn launch(cluster: &Cluster, command: &mut Command, program: &str, more: &[&str]) -> Child {
    command.args([program, "--mounter-socket", &text("mounter.sock")]).args(more).env("TMPDIR", scratch());
    if program == "csi-node" {
        command.args(["--node=here", "--socket", &text("csi.sock")]);
    }
    let log = File::options().append(true).create(true).open(cluster.path(".weft/logs").join(program)).unwrap();
    command.stdin(Stdio::null()).stderr(log).spawn().unwrap()
}

impl<'a> Node<'a> {
    /// The processes end with the test's PID namespace.
    pub fn start(cluster: &'a Cluster) -> Self {
        cluster.ok(&["volume", "create", VOLUME, "--quota=1Gi"]);
        cluster.credential("secret", &[VOLUME]);
        fs::create_dir(path("staging")).unwrap();
        for program in PROGRAMS {
            let mut command = Command::new("sh");
            command.args(["-c", RESTART_FOREVER, &text(program)]).arg(cluster.path("weft"));
            let mut supervisor = launch(cluster, &mut command, program, &[]);
            std::thread::spawn(move || supervisor.wait());
        }
        let node = Self { cluster, channel: channel_to(cluster, "csi.sock") };
        node.wait_until_served();
        node
    }

    /// Also mounts the volume at `pod`.
    pub fn with_pod(cluster: &'a Cluster) -> Self {
        let node = Self::start(cluster);
        node.stage(node.staging()).and(node.publish(publishing("pod"))).unwrap();
        node
    }

    /// Starts a second process beside the first, as a rolling update does.
    pub fn surge(&self, program: &str) -> Child {
        launch(self.cluster, &mut Command::new(self.cluster.path("weft")), program, &[])
    }

    /// As `surge`, from another binary, and with its probes on a port of loopback.
    pub fn surge_from(&self, binary: &Path, program: &str, port: u16) -> Child {
        launch(self.cluster, &mut Command::new(binary), program, &[&format!("--http-listen=127.0.0.1:{port}")])
    }

    /// While it is held, a program that ends is not started again.
    pub fn hold(&self, program: &str, is_held: bool) {
        let flag = path(&format!("{program}.held"));
        if is_held { fs::write(flag, "") } else { fs::remove_file(flag) }.unwrap();
    }

    pub fn log(&self, program: &str) -> String {
        String::from_utf8(self.cluster.read(&format!(".weft/logs/{program}"))).unwrap()
    }

    pub fn wait_until_served(&self) {
        let listens = |socket| std::os::unix::net::UnixStream::connect(path(socket)).is_ok();
        wait_until("the plugin and the mounter", || {
            listens("mounter.sock")
                && listens("plugin.sock")
                && self.call(async |it| it.node_get_info(Nothing {}).await).is_ok()
        });
    }

    /// The Secret that holds one of the cluster's files.
    pub fn secret(&self, file: &str) -> HashMap<String, String> {
        [(csi::CONFIG_KEY.into(), String::from_utf8(self.cluster.read(file)).unwrap())].into()
    }

    pub fn staging(&self) -> StageRequest {
        let PublishRequest { id, staging_path, use_as, context, .. } = publishing("");
        StageRequest { id, staging_path, use_as, secrets: self.secret("secret"), context }
    }

    pub fn call<T>(
        &self,
        call: impl AsyncFnOnce(&mut NodeClient<Channel>) -> Result<tonic::Response<T>, Status>,
    ) -> Result<T, Code> {
        let answer = self.cluster.block_on(call(&mut NodeClient::new(self.channel.clone())));
        answer
            .map(tonic::Response::into_inner)
            .inspect_err(|status| println!("{status}"))
            .inspect_err(|status| assert_eq!(status.details(), b"", "Go's gRPC would report INTERNAL"))
            .map_err(|status| status.code())
    }

    pub fn stage(&self, request: StageRequest) -> Result<(), Code> {
        self.call(async |node| node.node_stage_volume(request).await).map(drop)
    }

    pub fn publish(&self, request: PublishRequest) -> Result<(), Code> {
        self.call(async |node| node.node_publish_volume(request).await).map(drop)
    }

    pub fn unpublish(&self, target: &str) {
        self.call(async |node| node.node_unpublish_volume(at(target)).await).unwrap();
    }

    pub fn unstage(&self) {
        self.call(async |node| node.node_unstage_volume(at("staging")).await).unwrap();
    }

    /// Of one of `PROGRAMS`.
    pub fn pid(&self, program: &str) -> u32 {
        wait_for("a process id", || fs::read_to_string(path(&format!("{program}.pid"))).ok()?.trim().parse().ok())
    }

    pub fn fuse_processes(&self) -> Vec<u32> {
        let is_fuse = |pid: &u32| {
            fs::read(format!("/proc/{pid}/cmdline"))
                .is_ok_and(|line| String::from_utf8_lossy(&line).contains("--journal"))
        };
        let names = fs::read_dir("/proc").unwrap().flatten().map(|entry| entry.file_name());
        names.filter_map(|name| name.to_str()?.parse().ok()).filter(is_fuse).collect()
    }

    /// Returns once the next one has started.
    pub fn kill_fuse_process(&self) {
        let old = wait_for("a FUSE process", || self.fuse_processes().pop());
        signal(old, Signal::KILL);
        wait_until("the next FUSE process", || self.fuse_processes().iter().any(|pid| *pid != old));
    }

    /// Returns once its successor serves, and has the mounts.
    pub fn restart(&self, program: &str, request: Signal) {
        let (old, children) = (self.pid(program), self.fuse_processes());
        signal(old, request);
        // All the processes of a pod die together.
        if (program, request) == ("mounter", Signal::KILL) {
            children.into_iter().for_each(|child| signal(child, request));
        }
        wait_until("the next process", || self.pid(program) != old);
        self.wait_until_served();
        wait_until("the hand-over", || has_mounts(self.pid(program)));
    }
}

/// Whether a process keeps a FUSE connection alive.
pub fn has_mounts(pid: u32) -> bool {
    let mut descriptors = fs::read_dir(format!("/proc/{pid}/fd")).into_iter().flatten().flatten();
    descriptors.any(|descriptor| fs::read_link(descriptor.path()).is_ok_and(|file| file.as_os_str() == "/dev/fuse"))
}
