//! Builds the children of a file system or a pool. Nothing here does I/O.

pub mod gateway;
mod pod;

use std::{collections::BTreeMap, net::Ipv6Addr, path::Path};

use k8s_openapi::api::core::v1::{ObjectReference, PersistentVolumeClaim};
use kube::{Resource, ResourceExt};
use serde_json::{Value, json};
use weft_core::{
    config::{ClientConfig, Endpoint, ServerConfig, TlsFiles},
    pki::Role,
    proto::{ClusterStatus, Health, ServerRole},
};

use super::{Error, MANAGER, Options};
use crate::{
    api::{FailureDomain, FileSystem, PodSettings, Resources, Storage, StoragePool},
    names,
    plan::ordinal_in,
};

/// On every child, pod and claim. The operator watches nothing without it.
pub const FILE_SYSTEM_LABEL: &str = "weftfs.io/file-system";
pub const POOL_LABEL: &str = "weftfs.io/pool";
/// On each pod, a checksum of what its template says of a running server.
pub const REVISION_ANNOTATION: &str = "weftfs.io/revision";
pub const ZONE_LABEL: &str = "topology.kubernetes.io/zone";
const COMPONENT_LABEL: &str = "app.kubernetes.io/component";

/// On a pod: the revision of the certificates that it started with.
pub const TRUST_ANNOTATION: &str = "weftfs.io/trust";

pub const CA_FILE: &str = "ca.crt";
pub const CERT_FILE: &str = "tls.crt";
pub const KEY_FILE: &str = "tls.key";

const RPC_PORT: u16 = 7400;
const HTTP_PORT: u16 = 7401;
const DATA_VOLUME: &str = "data";
const DATA_MOUNT: &str = "/var/lib/weft";
const CONFIG_MOUNT: &str = "/etc/weft/config";
const SERVER_TLS_MOUNT: &str = "/etc/weft/server-tls";
const CLIENT_TLS_MOUNT: &str = "/etc/weft/client-tls";
const SERVER_CONFIG_FILE: &str = "server.yaml";
const CLIENT_CONFIG_FILE: &str = "client.yaml";

/// The metadata servers of a file system, or the data servers of one pool.
pub struct Tier<'a> {
    /// The name of the StatefulSet, the Service and the ConfigMap.
    pub name: String,
    pub owner: ObjectReference,
    pub servers: Vec<String>,
    pub storage: &'a Storage,
    pub paused: bool,
    pub file_system: &'a FileSystem,
    pod: Option<&'a PodSettings>,
    pub pool: Option<&'a StoragePool>,
    resources: Option<&'a Resources>,
    failure_domain: FailureDomain,
}

impl<'a> Tier<'a> {
    pub fn metadata(file_system: &'a FileSystem) -> Self {
        let spec = &file_system.spec.metadata_servers;
        Self {
            name: file_system.set_name(),
            owner: file_system.object_ref(&()),
            servers: file_system.server_names(),
            storage: &spec.storage,
            file_system,
            paused: file_system.spec.paused,
            pod: spec.pod.as_ref(),
            pool: None,
            resources: spec.resources.as_ref(),
            failure_domain: FailureDomain::Pod,
        }
    }

    pub fn data(file_system: &'a FileSystem, pool: &'a StoragePool) -> Self {
        Self {
            name: pool.set_name(),
            owner: pool.object_ref(&()),
            servers: pool.server_names(),
            storage: &pool.spec.storage,
            file_system,
            paused: file_system.spec.paused || pool.spec.paused,
            pod: pool.spec.pod.as_ref(),
            pool: Some(pool),
            resources: pool.spec.resources.as_ref(),
            failure_domain: pool.spec.failure_domain,
        }
    }

    pub fn service(&self) -> Value {
        json!({
            "apiVersion": "v1",
            "kind": "Service",
            "metadata": self.child_metadata(),
            "spec": {
                "clusterIP": "None",
                // Members must find each other to elect a leader, and none is ready before that.
                "publishNotReadyAddresses": true,
                "selector": self.selector(),
                "ports": [{"name": "rpc", "port": RPC_PORT, "targetPort": "rpc", "protocol": "TCP"}],
            },
        })
    }

    pub fn config_map(&self, options: &Options) -> Result<Value, Error> {
        let endpoints = metadata_endpoints(self.file_system, options);
        let server = ServerConfig {
            listen: (Ipv6Addr::UNSPECIFIED, RPC_PORT).into(),
            http_listen: Some((Ipv6Addr::UNSPECIFIED, HTTP_PORT).into()),
            // A subdirectory, because the root of a new volume may hold lost+found.
            data_dir: Path::new(DATA_MOUNT).join("server"),
            capacity_bytes: self.storage.size.bytes(),
            tls: tls_files(SERVER_TLS_MOUNT),
            namespace: self.file_system.namespace(),
            metadata_servers: endpoints.clone(),
            pool: self.pool.map(|pool| pool.name().to_owned()),
            ticket_seconds: self.file_system.spec.security.ticket_lifetime.duration().as_secs(),
        };
        let cache_bytes = self.file_system.spec.client.cache_size.bytes();
        let client = ClientConfig { cache_bytes, ..ClientConfig::new(endpoints, tls_files(CLIENT_TLS_MOUNT)) };
        Ok(json!({
            "apiVersion": "v1",
            "kind": "ConfigMap",
            "metadata": self.child_metadata(),
            "data": {
                SERVER_CONFIG_FILE: serde_yaml::to_string(&server)?,
                CLIENT_CONFIG_FILE: serde_yaml::to_string(&client)?,
            },
        }))
    }

    /// `trust` is the revision of the certificates: pods that started under another one are outdated.
    pub fn stateful_set(&self, options: &Options, trust: &str) -> Value {
        let mut claim = json!({
            "accessModes": ["ReadWriteOnce"],
            "resources": {"requests": {"storage": self.storage.size}},
        });
        if let Some(class) = &self.storage.storage_class_name {
            claim["storageClassName"] = json!(class);
        }
        let mut template = pod::template(self, options, trust);
        // Taken before the rule below is added, so that lifting that restarts no server.
        template["metadata"]["annotations"][REVISION_ANNOTATION] = checksum(&[&template.to_string()]).into();
        if self.is_spread_over_nodes() {
            template["spec"]["topologySpreadConstraints"] = json!([{
                "topologyKey": pod::NODE_LABEL,
                "maxSkew": 1,
                "whenUnsatisfiable": "DoNotSchedule",
                // Nodes that are cordoned, dead or reserved for others do not count as empty ones.
                "nodeTaintsPolicy": "Honor",
                "labelSelector": {"matchLabels": self.selector()},
            }]);
        }
        json!({
            "apiVersion": "apps/v1",
            "kind": "StatefulSet",
            "metadata": self.child_metadata(),
            "spec": {
                "replicas": self.servers.len(),
                "serviceName": self.name,
                "podManagementPolicy": "Parallel",
                "updateStrategy": {"type": "OnDelete"},
                "selector": {"matchLabels": self.selector()},
                "template": template,
                "volumeClaimTemplates": [{"metadata": {"name": DATA_VOLUME, "labels": self.labels()}, "spec": claim}],
            },
        })
    }

    /// One server may be evicted while everything has its full redundancy, and otherwise none. A count of the servers
    /// that must stay would allow two whenever one returns before the operator has looked.
    pub fn budget(&self, cluster: Option<&ClusterStatus>) -> Value {
        let spare = u32::from(cluster.is_some_and(|cluster| self.is_whole(cluster)));
        json!({
            "apiVersion": "policy/v1",
            "kind": "PodDisruptionBudget",
            "metadata": self.child_metadata(),
            "spec": {"maxUnavailable": spare, "selector": {"matchLabels": self.selector()}},
        })
    }

    /// Whether no member and no shard is missing.
    fn is_whole(&self, cluster: &ClusterStatus) -> bool {
        let Some(name) = self.pool.map(StoragePool::name) else {
            return cluster.members.iter().all(|member| member.up && member.voter && member.caught_up);
        };
        let mut own =
            cluster.servers.iter().filter_map(|it| Some((it.up, it.server.as_ref().filter(|it| it.pool == name)?)));
        let pool = cluster.pools.iter().find(|pool| pool.config.as_ref().is_some_and(|config| config.name == name));
        // An active server that is down counts even if it holds nothing yet, since writes need it.
        pool.is_some_and(|pool| pool.health() == Health::Healthy)
            && own.all(|(up, it)| it.role() == ServerRole::Spare || (up && it.role() == ServerRole::Active))
    }

    /// The other failure domains have stricter rules.
    pub fn is_spread_over_nodes(&self) -> bool {
        self.failure_domain == FailureDomain::Pod
    }

    pub fn selector(&self) -> BTreeMap<&'static str, &'a str> {
        let mut selector = BTreeMap::from([(FILE_SYSTEM_LABEL, self.file_system.name())]);
        selector.insert(COMPONENT_LABEL, if self.pool.is_some() { "data" } else { "meta" });
        selector.extend(self.pool.map(|pool| (POOL_LABEL, pool.name())));
        selector
    }

    fn labels(&self) -> BTreeMap<&'static str, &'a str> {
        labels(self.file_system.name()).into_iter().chain(self.selector()).collect()
    }

    fn child_metadata(&self) -> Value {
        json!({"name": self.name, "labels": self.labels()})
    }
}

pub fn labels(file_system: &str) -> BTreeMap<&'static str, &str> {
    BTreeMap::from([
        ("app.kubernetes.io/name", "weft"),
        ("app.kubernetes.io/managed-by", MANAGER),
        (FILE_SYSTEM_LABEL, file_system),
    ])
}

pub fn metadata_endpoints(file_system: &FileSystem, options: &Options) -> Vec<Endpoint> {
    first_endpoints(file_system, options, file_system.spec.metadata_servers.replicas)
}

/// Those of the first `count` ordinals, whether or not they exist.
pub fn first_endpoints(file_system: &FileSystem, options: &Options, count: u32) -> Vec<Endpoint> {
    let namespace = file_system.namespace().unwrap_or_default();
    let domain = format!("{}.{namespace}.svc.{}", file_system.set_name(), options.cluster_domain);
    let endpoint = |name| Endpoint { address: format!("{name}.{domain}:{RPC_PORT}"), name };
    names::servers(file_system.set_name(), count).map(endpoint).collect()
}

pub fn secret_name(file_system: &str, role: Role) -> String {
    format!("{file_system}-{}-tls", role.word())
}

pub fn claim_name(server: &str) -> String {
    format!("{DATA_VOLUME}-{server}")
}

/// Tools that copy labels, as to a claim for a backup, do not copy its name.
pub fn is_claim_of_a_server(claim: &PersistentVolumeClaim) -> bool {
    let labels = claim.labels();
    let set = (labels.get(POOL_LABEL).map(|pool| names::data_set(pool)))
        .or_else(|| labels.get(FILE_SYSTEM_LABEL).map(|file_system| names::metadata_set(file_system)));
    set.is_some_and(|set| ordinal_in(&claim_name(&set), &claim.name_any()).is_some())
}

/// FNV-1a, which unlike the standard hasher is the same in every build. It detects accidents, not forgery.
pub fn checksum(parts: &[&str]) -> String {
    let bytes = parts.iter().flat_map(|part| part.bytes().chain([0]));
    let hash =
        bytes.fold(0xcbf2_9ce4_8422_2325_u64, |hash, byte| (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3));
    format!("{hash:016x}")
}

fn tls_files(directory: &str) -> TlsFiles {
    let file = |name| (&Path::new(directory).join(name)).into();
    TlsFiles { ca: file(CA_FILE), cert: file(CERT_FILE), key: file(KEY_FILE) }
}
