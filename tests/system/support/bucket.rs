//! A real S3 server on this machine, with one bucket: SeaweedFS.

use std::net::TcpListener;
use std::process::{Child, Command, Output, Stdio};

use futures::TryStreamExt;
use object_store::aws::{AmazonS3, AmazonS3Builder};
use object_store::{ObjectStore, ObjectStoreExt, RetryConfig};
use serde_json::{Value, json};

use super::gateway::tools;
use super::{RUNTIME, Sandbox, wait_until};

const NAME: &str = "backups";
pub const KEYS: [(&str, &str); 3] = [
    ("AWS_ACCESS_KEY_ID", "tester"),
    ("AWS_SECRET_ACCESS_KEY", "a-secret-for-tests"),
    ("WEFT_BACKUP_KEY", "0123456789abcdef0123456789abcdef"),
];
const PORTS: [&str; 8] = [
    "s3.port",
    "s3.port.grpc",
    "master.port",
    "master.port.grpc",
    "volume.port",
    "volume.port.grpc",
    "filer.port",
    "filer.port.grpc",
];

pub struct Bucket {
    /// It has no file system, which some commands must not need.
    pub sandbox: Sandbox,
    ports: [u16; 8],
    server: Option<Child>,
}

/// Below those that the kernel gives to outgoing connections, one of which could take it before the server has started.
fn free_port() -> TcpListener {
    std::iter::repeat_with(|| TcpListener::bind(("127.0.0.1", rand::random_range(1024..32768))))
        .flatten()
        .next()
        .unwrap()
}

impl Bucket {
    pub fn new() -> Self {
        let ports = PORTS.map(|_| free_port()).map(|it| it.local_addr().unwrap().port());
        let mut bucket = Self { sandbox: Sandbox::new(), ports, server: None };
        let credentials = json!([{"accessKey": KEYS[0].1, "secretKey": KEYS[1].1}]);
        let identity =
            json!({"name": "tester", "credentials": credentials, "actions": ["Admin", "Read", "Write", "List"]});
        bucket.sandbox.write("s3.json", json!({"identities": [identity]}).to_string());
        bucket.start();
        bucket
    }

    pub fn start(&mut self) {
        let mut command = Command::new(tools().join("weed"));
        command.env_clear().current_dir(self.sandbox.path("")).env("HOME", self.sandbox.path(""));
        command.args(["server", "-dir=.", "-ip=127.0.0.1", "-s3", "-s3.config=s3.json", "-s3.port.iceberg=0"]);
        command.args([
            "-master.telemetry=false",
            "-master.volumeSizeLimitMB=1024",
            "-volume.max=32",
            "-volume.minFreeSpace=0",
        ]);
        command.args(["-filer.localSocket=filer.sock", "-s3.localSocket=s3.sock", "-master.electionTimeout=1s"]);
        command.args(PORTS.iter().zip(self.ports).map(|(name, port)| format!("-{name}={port}")));
        let log = std::fs::File::create(self.sandbox.path("weed.log")).unwrap();
        let server = command.stdout(Stdio::null()).stderr(log).spawn();
        self.server = Some(server.expect("NOT RUN: `make test-tools` installs SeaweedFS"));
        // The first write makes the bucket.
        let (client, probe) = (self.client(), "probe".into());
        wait_until("the S3 server", || {
            let has_ended = self.server.as_mut().unwrap().try_wait().unwrap().is_some();
            assert!(!has_ended, "{}", String::from_utf8_lossy(&self.sandbox.read("weed.log")));
            RUNTIME.block_on(client.put(&probe, vec![0; 4096].into())).is_ok()
        });
    }

    pub fn kill(&mut self) {
        self.server.take().into_iter().for_each(|mut server| drop(server.kill().and_then(|()| server.wait())));
    }

    fn endpoint(&self) -> String {
        format!("http://127.0.0.1:{}", self.ports[0])
    }

    fn client(&self) -> AmazonS3 {
        let builder =
            AmazonS3Builder::new().with_endpoint(self.endpoint()).with_allow_http(true).with_bucket_name(NAME);
        let builder = builder.with_access_key_id(KEYS[0].1).with_secret_access_key(KEYS[1].1);
        builder.with_retry(RetryConfig { max_retries: 0, ..RetryConfig::default() }).build().unwrap()
    }

    /// For a FileSystem's `spec.backup`.
    pub fn spec(&self) -> Value {
        json!({"endpoint": self.endpoint(), "bucket": NAME, "secretName": "backup"})
    }

    /// `weft offsite`, for the file system of a sandbox.
    pub fn command(&self, sandbox: &Sandbox, arguments: &[&str]) -> Command {
        let mut command =
            sandbox.command(&[&["offsite", "--bucket", NAME, "--endpoint", &self.endpoint()], arguments].concat());
        command.envs(KEYS).env("NO_PROXY", "127.0.0.1").env_remove("WEFT_BACKUP_PREFIX").env_remove("WEFT_BACKUP_CA");
        command
    }

    #[track_caller]
    pub fn expect(&self, code: i32, sandbox: &Sandbox, arguments: &[&str]) -> Output {
        let output = self.command(sandbox, arguments).output().unwrap();
        assert_eq!(output.status.code(), Some(code), "{arguments:?}: {}", String::from_utf8_lossy(&output.stderr));
        output
    }

    #[track_caller]
    pub fn json(&self, sandbox: &Sandbox, arguments: &[&str]) -> Value {
        serde_json::from_slice(&self.expect(0, sandbox, &[arguments, &["-o", "json"]].concat()).stdout).unwrap()
    }

    /// The paths under the default prefix, with their sizes, in order.
    pub fn objects(&self) -> Vec<(String, u64)> {
        let listed: Vec<_> = RUNTIME.block_on(self.client().list(Some(&"weft".into())).try_collect()).unwrap();
        let mut all =
            Vec::from_iter(listed.into_iter().map(|it| (it.location.as_ref()["weft/".len()..].to_owned(), it.size)));
        all.sort();
        all
    }

    pub fn read(&self, path: &str) -> Vec<u8> {
        RUNTIME
            .block_on(async { self.client().get(&format!("weft/{path}").into()).await?.bytes().await })
            .unwrap()
            .into()
    }

    /// `None` deletes it.
    pub fn replace(&self, path: &str, bytes: Option<Vec<u8>>) {
        let (client, path) = (self.client(), format!("weft/{path}").into());
        match bytes {
            Some(bytes) => drop(RUNTIME.block_on(client.put(&path, bytes.into())).unwrap()),
            None => RUNTIME.block_on(client.delete(&path)).unwrap(),
        }
    }
}

impl Drop for Bucket {
    fn drop(&mut self) {
        self.kill();
    }
}
