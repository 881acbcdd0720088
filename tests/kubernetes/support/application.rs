//! An application team's namespace, with a claim and the pods that use it.

use std::thread;

use serde_json::{Value, json};

use super::{FileSystem, Namespace, SOON, documents, eventually, image, is_ready, require, text};

const IDLE: &str = "exec sleep 3600";
/// Ends, and so fails its pod, at the first error or wrong byte.
const WRITE_AND_VERIFY: &str = r#"
round=0
while :; do
  round=$((round + 1)) file=/data/$HOSTNAME-$((round % 5))
  head -c 200000 /dev/urandom >/tmp/sample
  dd if=/tmp/sample of="$file" bs=64k conv=fsync 2>/tmp/said || { cat /tmp/said; exit 1; }
  cmp /tmp/sample "$file"
  echo "$round"
  sleep 0.5
done"#;

pub struct Application {
    pub namespace: Namespace,
}

impl Application {
    /// With the claim of `examples/claim.yaml` for the class of the pool `main`. It is not yet bound.
    pub fn new(file_system: &FileSystem) -> Self {
        Self::with_claim(file_system, |_| {})
    }

    /// `change` edits the claim's spec.
    pub fn with_claim(file_system: &FileSystem, change: impl FnOnce(&mut Value)) -> Self {
        let namespace = Namespace(format!("{}-application", file_system.namespace.0).leak());
        namespace.create();
        namespace.kubectl(&["delete", "pods,pvc", "--all"]);
        let mut claim = documents(include_str!("../../../examples/claim.yaml")).remove(0);
        claim["spec"]["storageClassName"] =
            file_system.object("storagepool/main")["spec"]["storageClass"]["name"].take();
        change(&mut claim["spec"]);
        namespace.apply(&claim).unwrap();
        Self { namespace }
    }

    /// Waits until the claim is bound, and returns the name of its volume.
    pub fn volume(&self) -> String {
        eventually(SOON, "the claim is bound", || {
            let claim = self.namespace.find("pvc/files")?;
            require(claim["status"]["phase"] == "Bound", &claim).map(|()| text(&claim["spec"]["volumeName"]))
        })
    }

    /// The claim is at `/data`, and also read-only at `/read-only`, and its directory `part` at `/part`.
    fn start(&self, name: &str, script: &str) {
        let apart = json!({"topologyKey": "kubernetes.io/hostname", "labelSelector": {"matchLabels": {"app": "test"}}});
        let container = json!({
            "name": "main",
            "image": image(),
            "command": ["sh", "-ec", script],
            "securityContext": {"allowPrivilegeEscalation": false, "capabilities": {"drop": ["ALL"]}},
            "volumeMounts": [
                {"name": "files", "mountPath": "/data"},
                {"name": "files", "mountPath": "/read-only", "readOnly": true},
                {"name": "files", "mountPath": "/part", "subPath": "part"},
                {"name": "tmp", "mountPath": "/tmp"},
            ],
        });
        let spec = json!({
            "restartPolicy": "Never",
            "terminationGracePeriodSeconds": 0,
            "affinity": {"podAntiAffinity": {"requiredDuringSchedulingIgnoredDuringExecution": [apart]}},
            "securityContext": {"runAsNonRoot": true, "runAsUser": 1000, "fsGroup": 2000, "seccompProfile": {"type": "RuntimeDefault"}},
            "containers": [container],
            "volumes": [{"name": "files", "persistentVolumeClaim": {"claimName": "files"}}, {"name": "tmp", "emptyDir": {}}],
        });
        self.namespace.apply(&json!({"apiVersion": "v1", "kind": "Pod", "metadata": {"name": name, "labels": {"app": "test"}}, "spec": spec})).unwrap();
        eventually(SOON, &format!("{name} runs"), || require(is_ready(&self.pod(name)), &self.pod(name)["status"]));
    }

    /// Each pod gets a node of its own.
    pub fn start_idle(&self, name: &str) {
        self.start(name, IDLE);
    }

    pub fn start_writer(&self) {
        self.start("writer", WRITE_AND_VERIFY);
        self.advance();
    }

    /// Waits until the writer, which has seen no error so far, has done two more rounds.
    #[track_caller]
    pub fn advance(&self) {
        let rounds = || self.namespace.kubectl(&["logs", "writer"]).lines().count();
        let before = rounds();
        eventually(SOON, "the writer goes on", || {
            assert_eq!(
                self.pod("writer")["status"]["phase"],
                "Running",
                "{}",
                self.namespace.kubectl(&["logs", "--tail=3", "writer"])
            );
            require(rounds() >= before + 2, "it stands still")
        });
    }

    pub fn expand_to(&self, gibibytes: u64, pod: &str) {
        let request = json!({"resources": {"requests": {"storage": format!("{gibibytes}Gi")}}});
        self.namespace.patch("pvc/files", json!({"spec": request})).unwrap();
        self.await_size(gibibytes, pod);
    }

    #[track_caller]
    pub fn await_size(&self, gibibytes: u64, pod: &str) {
        eventually(SOON, &format!("the claim and its mount have {gibibytes} GiB"), || {
            let claimed = self.namespace.find("pvc/files")?["status"]["capacity"]["storage"].take();
            require(claimed == format!("{gibibytes}Gi"), claimed)?;
            let kibibytes = self.shell(pod, "df -Pk /data | awk 'END {print $2}'")?;
            require(kibibytes.trim().parse() == Ok(gibibytes << 20), kibibytes)
        });
    }

    pub fn pod(&self, name: &str) -> Value {
        self.namespace.get(&format!("pod/{name}"))
    }

    pub fn shell(&self, pod: &str, script: &str) -> Result<String, String> {
        self.namespace.attempt(&["exec", pod, "--", "sh", "-ec", script], b"")
    }
}

impl Drop for Application {
    fn drop(&mut self) {
        if thread::panicking() {
            eprintln!("{}", self.namespace.attempt(&["get", "pods,pvc,events"], b"").unwrap_or_else(|error| error));
        }
        drop(self.namespace.attempt(&["delete", "pods,pvc", "--all", "--timeout=2m"], b""));
    }
}
