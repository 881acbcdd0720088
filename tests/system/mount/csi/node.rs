//! A node with its plugin and its mounter, each of which is started again when it ends, as a pod would be.

use std::fs::{self, File};
use std::path::PathBuf;
use std::process::{Command, Stdio};

use tonic::transport::{Channel, Endpoint};
use tonic::{Code, Status};
use weft_core::csi::node_client::NodeClient;
use weft_core::csi::{self, PathRequest, PublishRequest, StageRequest, Use};

use crate::mount::harness::*;

pub const VOLUME: &str = "claim";
const RESTART_FOREVER: &str = r#"while :; do "$@" & echo $! >"$0.pid"; wait; sleep 0.1; done"#;

pub struct Node<'a> {
    cluster: &'a Cluster,
    pub channel: Channel,
}

pub fn path(name: &str) -> PathBuf {
    scratch().join(name)
}

fn text(name: &str) -> String {
    path(name).display().to_string()
}

pub fn at(name: &str) -> PathRequest {
    PathRequest { id: VOLUME.into(), path: text(name) }
}

pub fn publishing(target: &str) -> PublishRequest {
    let use_as = Some(Use::mount(csi::MANY_WRITERS));
    PublishRequest {
        id: VOLUME.into(),
        staging_path: text("staging"),
        target_path: text(target),
        use_as,
        read_only: false,
    }
}

impl<'a> Node<'a> {
    /// The processes end with the test's PID namespace.
    pub fn start(cluster: &'a Cluster) -> Self {
        cluster.ok(&["volume", "create", VOLUME, "--quota=1Gi"]);
        cluster.credential("secret", &[VOLUME]);
        fs::create_dir(path("staging")).unwrap();
        for arguments in [&["mounter"][..], &["csi-node", "--node=here", "--socket", &text("csi.sock")]] {
            let log = File::create(cluster.path(".weft/logs").join(arguments[0])).unwrap();
            let mut command = Command::new("sh");
            command.args(["-c", RESTART_FOREVER, &text(arguments[0])]).arg(cluster.path("weft")).args(arguments);
            command.args(["--mounter-socket", &text("mounter.sock")]).env("TMPDIR", scratch());
            let mut supervisor = command.stdin(Stdio::null()).stderr(log).spawn().unwrap();
            std::thread::spawn(move || supervisor.wait());
        }
        wait_until("the sockets", || path("csi.sock").exists() && path("mounter.sock").exists());
        let endpoint = Endpoint::from_shared(format!("unix://{}", text("csi.sock"))).unwrap();
        Self { cluster, channel: cluster.block_on(async { endpoint.connect_lazy() }) }
    }

    /// Also mounts the volume at `pod`.
    pub fn with_pod(cluster: &'a Cluster) -> Self {
        let node = Self::start(cluster);
        wait_until("the volume to be staged", || node.stage(node.staging()).is_ok());
        node.publish(publishing("pod")).unwrap();
        node
    }

    pub fn staging(&self) -> StageRequest {
        let secrets = [(csi::CONFIG_KEY.into(), String::from_utf8(self.cluster.read("secret")).unwrap())].into();
        StageRequest { id: VOLUME.into(), staging_path: text("staging"), use_as: publishing("").use_as, secrets }
    }

    pub fn call<T>(
        &self,
        call: impl AsyncFnOnce(&mut NodeClient<Channel>) -> Result<tonic::Response<T>, Status>,
    ) -> Result<T, Code> {
        let answer = self.cluster.block_on(call(&mut NodeClient::new(self.channel.clone())));
        answer
            .map(tonic::Response::into_inner)
            .inspect_err(|status| println!("{status}"))
            .map_err(|status| status.code())
    }

    pub fn stage(&self, request: StageRequest) -> Result<(), Code> {
        self.call(async |node| node.node_stage_volume(request).await).map(drop)
    }

    pub fn publish(&self, request: PublishRequest) -> Result<(), Code> {
        self.call(async |node| node.node_publish_volume(request).await).map(drop)
    }

    /// Of `mounter` or `csi-node`.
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

    /// Returns once its successor and the other program have each other's mounts.
    pub fn restart(&self, program: &str, request: Signal) {
        let (old, children) = (self.pid(program), self.fuse_processes());
        signal(old, request);
        // All the processes of a pod die together.
        if (program, request) == ("mounter", Signal::KILL) {
            children.into_iter().for_each(|child| signal(child, request));
        }
        wait_until("the next process", || self.pid(program) != old && self.stage(self.staging()).is_ok());
    }
}
