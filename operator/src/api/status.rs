//! What the operator reports. Nothing here changes while the cluster is settled, so that it causes no writes.

use k8s_openapi::apimachinery::pkg::apis::meta::v1::Condition;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::common::any_object;

/// The state of the file system, as the operator last saw it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct FileSystemStatus {
    /// The generation of the spec that this status describes.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub observed_generation: Option<i64>,
    /// Ready, Degraded, Progressing and UpToDate.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(extend("x-kubernetes-list-type" = "map", "x-kubernetes-list-map-keys" = ["type"]))]
    pub conditions: Vec<Condition>,
    /// The id that every disk of the file system carries. Once it is set, no second Raft group is ever founded.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub file_system_id: Option<String>,
    /// The health of metadata and all pools together: healthy, degraded or unavailable.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub health: Option<String>,
    /// How many more nodes can be lost with the metadata quorum and all data intact.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub survivable_node_losses: Option<u32>,
    /// The metadata server that leads the Raft group.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub leader: Option<String>,
    /// The members that are up, out of those wanted.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub up: Option<String>,
    /// The metadata servers.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub servers: Vec<ServerStatus>,
    /// The last entry of the file system's event log that was published as a Kubernetes Event.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub last_event: Option<u64>,
    /// The last valid spec. The servers keep running by it while the current spec is invalid.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(schema_with = "any_object")]
    pub accepted_spec: Option<Value>,
}

/// The state of the pool, as the operator last saw it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct StoragePoolStatus {
    /// The generation of the spec that this status describes.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub observed_generation: Option<i64>,
    /// Ready, Degraded, Progressing and UpToDate.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(extend("x-kubernetes-list-type" = "map", "x-kubernetes-list-map-keys" = ["type"]))]
    pub conditions: Vec<Condition>,
    /// The health of the pool's data: healthy, degraded or unavailable.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub health: Option<String>,
    /// How many more nodes can be lost with every stripe of the pool still readable.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub survivable_node_losses: Option<u32>,
    /// The level, with the data and parity shards of a stripe.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub layout: Option<String>,
    /// The servers that are up, out of those wanted, spares included.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub up: Option<String>,
    /// The servers, when all were last up at once. A new pool is not Ready before that has happened.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub started_servers: Option<u32>,
    /// The number of active servers that are up.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub active_servers: Option<u32>,
    /// The number of spares that are up.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub spare_servers: Option<u32>,
    /// The label selector of the pool's pods.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub selector: Option<String>,
    /// The data servers.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub servers: Vec<ServerStatus>,
    /// The servers whose data is being rebuilt.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub repairs: Vec<RepairStatus>,
    /// The last valid spec. The servers keep running by it while the current spec is invalid.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(schema_with = "any_object")]
    pub accepted_spec: Option<Value>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct ServerStatus {
    /// The name of the server and of its pod.
    pub name: String,
    /// The server's role, as `weft status` shows it.
    pub role: String,
    /// Whether the server answers.
    pub up: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct RepairStatus {
    /// The server that is being replaced.
    pub server: String,
    /// The share of its data that has been rebuilt, such as 40%.
    pub progress: String,
    /// An estimate of the time until the rebuild ends.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub time_left: Option<String>,
}
