//! Manifests for a file system named `shared` with a pool named `main`.

/// A second pool, to add to a manifest.
pub const MIRROR_POOL: &str = "---
apiVersion: weftfs.io/v1alpha1
kind: StoragePool
metadata:
  name: mirror
spec:
  fileSystem: shared
  raid: raid1
  servers: 2
  hotSpares: 0
  storage:
    size: 1Gi
";

#[derive(Clone, Copy)]
pub struct Spec {
    pub raid: &'static str,
    pub servers: usize,
    pub width: usize,
    pub spares: usize,
    pub size: &'static str,
    pub failover: &'static str,
    pub metadata_servers: usize,
    pub metadata_size: &'static str,
    /// Further fields of the pool, such as `scrub: {interval: 2s}`.
    pub extra: &'static [&'static str],
    pub file_system_extra: &'static [&'static str],
}

impl Spec {
    /// One metadata server and no spare, and nothing is replaced for being down.
    pub const fn new(raid: &'static str, servers: usize) -> Self {
        Self {
            raid,
            servers,
            width: servers,
            spares: 0,
            size: "4Gi",
            failover: "1h",
            metadata_servers: 1,
            metadata_size: "2Gi",
            extra: &[],
            file_system_extra: &[],
        }
    }

    /// The smallest file system there is.
    pub const fn mirror() -> Self {
        Self::new("raid1", 2)
    }

    /// For a test that waits for space. If a server is lost or stalls, another takes a backup, and data is kept for that.
    pub const fn without_backups(self) -> Self {
        assert!(self.extra.is_empty());
        Self { extra: &["metadataBackup: {interval: 0s}"], ..self }
    }

    /// The number of servers that the level may lose.
    pub fn parity(&self) -> usize {
        match self.raid {
            "raid1" => self.width - 1,
            "raid5" => 1,
            _ => 2,
        }
    }

    pub fn yaml(&self) -> String {
        let Self { raid, servers, width, spares, size, failover, metadata_servers, metadata_size, .. } = self;
        let [extra, file_system_extra] = [self.extra, self.file_system_extra].map(|fields| fields.join("\n  "));
        format!(
            "apiVersion: weftfs.io/v1alpha1
kind: FileSystem
metadata:
  name: shared
spec:
  metadataServers:
    replicas: {metadata_servers}
    storage:
      size: {metadata_size}
  defaultPool: main
  {file_system_extra}
---
apiVersion: weftfs.io/v1alpha1
kind: StoragePool
metadata:
  name: main
spec:
  fileSystem: shared
  raid: {raid}
  servers: {servers}
  stripeWidth: {width}
  hotSpares: {spares}
  storage:
    size: {size}
  failover:
    timeout: {failover}
  {extra}
"
        )
    }
}
