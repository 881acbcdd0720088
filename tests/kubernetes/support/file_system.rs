use std::{thread, time::Duration};

use serde_json::{Value, json};

use super::{Namespace, SOON, condition, eventually, is_ready, items, name_of, object, require, text};

const KINDS: &str = "filesystems.weftfs.io,storagepools.weftfs.io";

/// The file system `shared` of a namespace, whose default pool is `main`.
pub struct FileSystem {
    pub namespace: Namespace,
}

/// A stored file, and the digest of what was written to it.
pub struct Sample {
    path: String,
    digest: String,
}

impl FileSystem {
    /// One metadata server and a mirror of two, whose StorageClass has the name of the namespace.
    pub fn small_manifests(namespace: Namespace) -> [Value; 2] {
        let storage = json!({"size": "1Gi"});
        let file_system = json!({"metadataServers": {"replicas": 1, "storage": storage}, "defaultPool": "main"});
        let class = json!({"name": namespace.0});
        let pool =
            json!({"fileSystem": "shared", "raid": "raid1", "servers": 2, "storage": storage, "storageClass": class});
        [object("FileSystem", "shared", file_system), object("StoragePool", "main", pool)]
    }

    /// Applies the manifests in a new namespace. The test ends with `destroy`.
    pub fn start(namespace: Namespace, manifests: &[Value]) -> Self {
        let file_system = Self { namespace };
        file_system.destroy();
        namespace.create();
        namespace.apply_all(manifests).unwrap();
        file_system
    }

    /// Starts `small_manifests`, and waits until they are settled.
    pub fn small(namespace: Namespace) -> Self {
        let file_system = Self::start(namespace, &Self::small_manifests(namespace));
        file_system.await_settled(SOON);
        file_system
    }

    /// Removes the namespace with all that is in it, the disks included.
    pub fn destroy(&self) {
        if self.namespace.find(&format!("namespace/{}", self.namespace.0)).is_ok() {
            self.delete_objects();
            self.await_deletion();
            self.namespace.kubectl(&["delete", "pvc", "--all", "--timeout=2m"]);
            self.namespace.delete();
        }
    }

    pub fn delete_objects(&self) {
        self.namespace.remove(&[KINDS, "--all"]);
    }

    /// The FileSystems and StoragePools of the namespace.
    pub fn objects(&self) -> Result<Vec<Value>, String> {
        Ok(items(&self.namespace.find(KINDS)?["items"]).to_vec())
    }

    #[track_caller]
    pub fn await_deletion(&self) {
        eventually(SOON, "the objects and their pods are gone", || {
            require(self.objects()?.is_empty(), self.conditions())?;
            require(self.namespace.list("pods").is_empty(), "pods remain")
        });
    }

    pub fn object(&self, name: &str) -> Value {
        self.namespace.get(name)
    }

    pub fn change_spec(&self, object: &str, changes: Value) -> Result<(), String> {
        self.namespace.patch(object, json!({"spec": changes})).map(drop)
    }

    /// Waits until a condition, as `Status Reason: message`, contains `expected`.
    #[track_caller]
    pub fn await_condition(&self, object: &str, kind: &str, expected: &str) -> String {
        eventually(SOON, &format!("{object} has {kind} {expected}"), || {
            let seen = condition(&self.namespace.find(object)?, kind);
            require(seen.contains(expected), &seen).map(|()| seen)
        })
    }

    /// Every condition of every object, for the message of a failure.
    fn conditions(&self) -> String {
        let lines = |object: Value| {
            ["Ready", "Degraded", "Progressing", "UpToDate"]
                .map(|kind| format!("{} {kind} {}\n", name_of(&object), condition(&object, kind)))
        };
        self.objects().unwrap_or_default().into_iter().flat_map(lines).collect()
    }

    #[track_caller]
    pub fn shell(&self, pod: &str, script: &str) -> String {
        self.namespace.kubectl(&["exec", pod, "--", "sh", "-ec", script])
    }

    /// When each object's Ready last changed.
    pub fn ready_since(&self) -> Vec<Value> {
        let since = |object: &Value| object["status"]["conditions"][0]["lastTransitionTime"].clone();
        self.objects().unwrap().iter().map(since).collect()
    }

    pub fn status(&self, pod: &str) -> Value {
        serde_json::from_str(&self.shell(pod, "weft status -o json")).unwrap()
    }

    /// The servers of an object that have a role, by its status.
    pub fn servers(&self, object: &str, role: &str) -> Vec<String> {
        let object = self.object(object);
        items(&object["status"]["servers"]).iter().filter(|it| it["role"] == role).map(|it| text(&it["name"])).collect()
    }

    pub fn node_of(&self, server: &str) -> String {
        text(&self.namespace.get(&format!("pod/{server}"))["spec"]["nodeName"])
    }

    /// The PersistentVolumes of the servers.
    pub fn disks(&self) -> Vec<String> {
        self.namespace.list("pvc").iter().map(|claim| format!("pv/{}", text(&claim["spec"]["volumeName"]))).collect()
    }

    pub fn disk_of(&self, server: &str) -> Result<String, String> {
        self.namespace.find(&format!("pvc/data-{server}")).map(|claim| text(&claim["metadata"]["uid"]))
    }

    #[track_caller]
    pub fn await_new_disk(&self, limit: Duration, server: &str, old_disk: &str) {
        eventually(limit, &format!("{server} has a new claim"), || {
            require(self.disk_of(server)? != old_disk, self.conditions())
        });
    }

    /// Waits until every object is Ready and healthy with nothing under way, and every pod is ready.
    #[track_caller]
    pub fn await_settled(&self, limit: Duration) {
        eventually(limit, "the file system is healthy and settled", || {
            self.objects()?.iter().try_for_each(is_settled)?;
            items(&self.namespace.find("pods")?["items"]).iter().try_for_each(|pod| {
                let running = is_ready(pod) && pod["metadata"]["deletionTimestamp"].is_null();
                require(running, format!("{} is not ready", name_of(pod)))
            })
        });
    }

    /// Stores random bytes through `pod`.
    pub fn store(&self, pod: &str, path: &str, mebibytes: u32) -> Sample {
        let fill = format!("dd if=/dev/urandom of=/tmp/sample bs=1M count={mebibytes}");
        let digest =
            self.shell(pod, &format!("{fill}; weft put /tmp/sample {path} >&2; md5sum </tmp/sample; rm /tmp/sample"));
        Sample { path: path.to_owned(), digest }
    }

    #[track_caller]
    pub fn verify(&self, pod: &str, sample: &Sample) {
        // A pipe alone would pass a failed read off as other bytes.
        let read = format!("{{ weft cat {} || touch /tmp/unread; }} | md5sum", sample.path);
        let digest = self.shell(pod, &format!("rm -f /tmp/unread; {read}; test ! -e /tmp/unread"));
        assert_eq!(digest, sample.digest, "{} has other bytes", sample.path);
    }

    /// The sequence number of the last entry of the event log that the operator has published.
    pub fn last_event(&self) -> u64 {
        self.object("filesystem/shared")["status"]["lastEvent"].as_u64().unwrap_or(0)
    }

    /// The Events that mirror the log after entry `after`, as `Reason: message`. None may be missing or repeated.
    pub fn story_since(&self, after: u64) -> Vec<String> {
        let last = self.last_event();
        let sequence = |name: &str| name.split('.').nth(2)?.parse().ok().filter(|it| (after + 1..=last).contains(it));
        let mut story: Vec<(u64, String)> =
            self.namespace.events().into_iter().filter_map(|(name, line)| Some((sequence(&name)?, line))).collect();
        story.sort();
        assert!(story.iter().map(|(sequence, _)| *sequence).eq(after + 1..=last), "up to {last}: {story:#?}");
        story.into_iter().map(|(_, line)| line).collect()
    }

    /// Waits until Events with these reasons, in this order, have told of `server`.
    #[track_caller]
    pub fn await_story(&self, after: u64, server: &str, reasons: &[&str]) {
        eventually(SOON, &format!("Events tell {reasons:?} of {server}"), || {
            let story = self.story_since(after);
            let mut lines = story.iter().filter(|line| line.contains(server));
            require(reasons.iter().all(|reason| lines.any(|line| line.starts_with(reason))), story.join("\n"))
        });
    }
}

fn is_settled(object: &Value) -> Result<(), String> {
    let name = &object["metadata"]["name"];
    [("Ready", "True"), ("Degraded", "False"), ("Progressing", "False Settled"), ("UpToDate", "True")]
        .into_iter()
        .try_for_each(|(kind, expected)| {
            let seen = condition(object, kind);
            require(seen.starts_with(expected), format!("{name} has {kind} {seen}"))
        })
}

impl Drop for FileSystem {
    fn drop(&mut self) {
        if thread::panicking() {
            let show = |arguments| self.namespace.attempt(arguments, b"").unwrap_or_else(|error| error);
            eprintln!("{}", self.conditions());
            eprintln!("{}", show(&["get", "pods,pvc", "-o", "wide"]));
            eprintln!(
                "{}",
                show(&[
                    "get",
                    "events",
                    "--field-selector=source=weft-operator",
                    "--sort-by=metadata.creationTimestamp"
                ])
            );
        }
    }
}
