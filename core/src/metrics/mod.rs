//! Every metric that Weft exports. The table in docs/metrics.md is made from this list.

mod kinds;

use futures::future::BoxFuture;
pub use kinds::{Counter, Gauge, Histogram};

pub struct Description {
    pub name: &'static str,
    pub kind: &'static str,
    pub labels: &'static [&'static str],
    /// The processes that export it.
    pub source: &'static str,
    pub help: &'static str,
}

macro_rules! catalog {
    ($($source:literal { $($handle:ident: $kind:ident $name:literal [$($label:ident),*] $help:literal;)* })*) => {
        $($(
            #[doc = $help]
            pub static $handle: $kind<{ <[&str]>::len(&[$(stringify!($label)),*]) }> =
                $kind::new($name, $help, [$(stringify!($label)),*]);
        )*)*

        pub const CATALOG: &[Description] = &[$($(Description {
            name: $name,
            kind: stringify!($kind),
            labels: &[$(stringify!($label)),*],
            source: $source,
            help: $help,
        },)*)*];
    };
}

catalog! {
    "Servers" {
        REQUESTS: Counter "weft_requests_total" [method, result]
            "Calls served. The result is ok, refused or failed.";
        REQUEST_DURATION: Histogram "weft_request_duration_seconds" [method]
            "The time to answer a call. Watch, AwaitLock and Heartbeat are held open on purpose.";
        DISK_USED: Gauge "weft_disk_used_bytes" []
            "The bytes that the server stores.";
        DISK_CAPACITY: Gauge "weft_disk_capacity_bytes" []
            "The bytes that the server may store.";
        CACHE_USED: Gauge "weft_cache_used_bytes" [cache]
            "The memory in one of RocksDB's caches: blocks or write_buffers.";
        CACHE_CAPACITY: Gauge "weft_cache_capacity_bytes" [cache]
            "The size to which that cache may grow.";
    }
    "Servers, gateway" {
        CERTIFICATE_EXPIRY: Gauge "weft_certificate_expiry_timestamp_seconds" []
            "When the certificate in use expires.";
        REFUSED_CONNECTIONS: Counter "weft_refused_connections_total" []
            "Connections that were closed at once, because too many were open.";
    }
    "Data server" {
        BACKUP_AGE: Gauge "weft_metadata_backup_age_seconds" []
            "The age of the latest backup of the metadata on the server, if it has one.";
        SERVER_LOAD: Gauge "weft_server_load" []
            "The decaying, weighted rate of clients' reads, writes and bytes.";
        SHARD_BYTES: Counter "weft_shard_bytes_total" [operation, origin]
            "Shard bytes read or written, for a client or for upkeep.";
        CHECKSUM_FAILURES: Counter "weft_checksum_failures_total" []
            "Checks that found a stored shard bad or missing.";
        MENDED_SHARDS: Counter "weft_mended_shards_total" []
            "Bad or missing shards that were rebuilt in place.";
    }
    "Metadata server" {
        RAFT_LEADER: Gauge "weft_raft_leader" []
            "1 on the leader, and 0 on the other members.";
        RAFT_TERM: Gauge "weft_raft_term" []
            "The Raft term, which grows with each election.";
    }
    "Leader" {
        RAFT_LAG: Gauge "weft_raft_lag_entries" [member]
            "The log entries that a member lacks.";
        COMMIT_DURATION: Histogram "weft_raft_commit_duration_seconds" []
            "The time from proposing a change until it is applied.";
        HEALTH: Gauge "weft_health" []
            "2 for healthy, 1 for degraded and 0 for unavailable.";
        NODE_LOSSES: Gauge "weft_survivable_node_losses" []
            "How many more nodes can be lost with the metadata quorum and all data intact. Absent while unknown.";
        POOL_NODE_LOSSES: Gauge "weft_pool_survivable_node_losses" [pool]
            "How many more nodes can be lost with every stripe of a pool still readable.";
        SERVER_UP: Gauge "weft_server_up" [server]
            "Whether a metadata or data server is in service.";
        METADATA_USED: Gauge "weft_metadata_used_bytes" []
            "The size of all metadata.";
        METADATA_LIMIT: Gauge "weft_metadata_limit_bytes" []
            "The size at which metadata stops growing.";
        POOL_LIVE: Gauge "weft_pool_live_bytes" [pool]
            "The file data in a pool, without parity.";
        POOL_USED: Gauge "weft_pool_used_bytes" [pool]
            "The bytes that a pool's active servers store.";
        POOL_CAPACITY: Gauge "weft_pool_capacity_bytes" [pool]
            "The bytes that a pool's active servers may store.";
        GROUPS: Gauge "weft_groups" [pool, redundancy]
            "Stripe groups, by the further losses that they survive: 0, 1, 2 or unavailable.";
        DAMAGED_SEGMENTS: Gauge "weft_damaged_segments" [pool]
            "Stripes with a shard that is known to be bad.";
        LOST_SEGMENTS: Gauge "weft_lost_segments" [pool]
            "Damaged stripes that have too few shards left to be repaired.";
        REBUILD_REMAINING: Gauge "weft_rebuild_remaining_bytes" [pool]
            "Shard bytes that are still on servers which were given up.";
        SCRUB_CHECKED: Gauge "weft_scrub_checked_bytes" [pool]
            "The bytes that the running or the last scrub has checked.";
        SCRUB_FINISHED: Gauge "weft_scrub_finished_timestamp_seconds" [pool]
            "When the last scrub ended, or else when the pool was made.";
        PENDING_MOVES: Gauge "weft_pending_moves" [pool]
            "Moves for balance that are planned or under way.";
        MOVED_BYTES: Counter "weft_moved_bytes_total" [pool]
            "Shard bytes that were moved for balance.";
        VOLUME_USED: Gauge "weft_volume_used_bytes" [volume, claim]
            "The file data in a volume.";
        VOLUME_QUOTA: Gauge "weft_volume_quota_bytes" [volume, claim]
            "The quota of a volume that has one.";
        VOLUME_GRANTED: Gauge "weft_volume_granted_bytes" [volume, claim]
            "The quota that is set aside for the writes of a volume's mounts.";
        SNAPSHOTS: Gauge "weft_volume_snapshots" [volume, claim]
            "The snapshots of a volume.";
        SCHEDULE_STOPPED: Gauge "weft_volume_schedule_stopped" [volume, claim]
            "1 while a volume's scheduled snapshots are not taken, for lack of space.";
        BACKED_UP: Gauge "weft_volume_backup_timestamp_seconds" [volume, claim]
            "The time that a volume's last complete backup shows. Zero if one is scheduled, and there has been none.";
        BACKUP_INTERVAL: Gauge "weft_volume_backup_interval_seconds" [volume, claim]
            "How often a volume is to be backed up.";
        VOLUME_IO: Counter "weft_volume_io_bytes_total" [volume, claim, operation]
            "File bytes read or written, as clients with a session report them.";
        CACHE_READS: Counter "weft_cache_reads_total" [volume, claim, result]
            "Reads of an extent by mounts, as a hit or a miss in their caches.";
    }
    "Mount" {
        MOUNT_REQUEST_DURATION: Histogram "weft_mount_request_duration_seconds" [operation]
            "The time to answer the kernel.";
    }
    "Gateway" {
        S3_REQUESTS: Counter "weft_s3_requests_total" [method, code]
            "S3 requests, by HTTP method and status.";
        S3_REQUEST_DURATION: Histogram "weft_s3_request_duration_seconds" [method]
            "The time until the answer to an S3 request starts.";
    }
    "Node plugin, mounter" {
        NODE_MOUNTS: Gauge "weft_node_mounts" []
            "The mounts that the process keeps alive.";
    }
    "Mounter" {
        MOUNT_RESTARTS: Counter "weft_mount_restarts_total" []
            "FUSE processes that ended and were started again.";
    }
    "Operator" {
        RECONCILES: Counter "weft_reconciles_total" [result]
            "Passes over a file system. The result is ok or failed.";
        RECONCILE_DURATION: Histogram "weft_reconcile_duration_seconds" []
            "The time of a pass.";
        HAS_LEADER: Gauge "weft_file_system_has_leader" [file_system_namespace, file_system]
            "1 if the operator reaches a metadata leader, and 0 if not. It ends with the file system.";
    }
}

type Refresh = Box<dyn Fn() -> BoxFuture<'static, ()> + Send + Sync>;

/// It belongs to the whole process, as the metrics do. Its lock lets one scrape run at a time.
static REFRESH: tokio::sync::Mutex<Option<Refresh>> = tokio::sync::Mutex::const_new(None);

/// Has each scrape begin with `refresh`, which sets the gauges that are worked out only when somebody asks.
pub(crate) async fn refresh_with(refresh: impl Fn() -> BoxFuture<'static, ()> + Send + Sync + 'static) {
    *REFRESH.lock().await = Some(Box::new(refresh));
}

/// This process's metrics, in Prometheus' text format.
pub(crate) async fn scrape() -> String {
    let turn = REFRESH.lock().await;
    if let Some(refresh) = &*turn {
        refresh().await;
    }
    prometheus::TextEncoder::new().encode_to_string(&prometheus::gather()).unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use super::*;

    /// `make generated` rewrites the table.
    #[test]
    fn generated_table_in_the_docs_is_current() {
        const HEADER: &str = "| Metric | Type | Labels | From | Meaning |\n|---|---|---|---|---|\n";
        let path = concat!(env!("CARGO_MANIFEST_DIR"), "/../docs/metrics.md");
        let row = |Description { name, kind, labels, source, help }: &Description| {
            format!("| `{name}` | {kind} | {} | {source} | {help} |\n", labels.join(", "))
        };
        let page = std::fs::read_to_string(path).unwrap();
        let wanted = [page.split(HEADER).next().unwrap(), HEADER, &String::from_iter(CATALOG.iter().map(row))].concat();
        if std::env::var_os("WEFT_UPDATE_GENERATED").is_some() {
            return std::fs::write(path, wanted).unwrap();
        }
        assert!(page == wanted, "docs/metrics.md is out of date; run `make generated`");
    }
}
