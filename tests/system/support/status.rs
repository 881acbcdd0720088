//! The output of `weft status` and `weft events`, as a script would read it.

use serde::Deserialize;
use serde_json::Value;

#[derive(Debug, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Status {
    pub health: String,
    pub file_system: String,
    pub inline_bytes: u64,
    pub metadata_full: bool,
    pub servers: Vec<Server>,
    pub pools: Vec<Pool>,
    pub jobs: Vec<Value>,
    pub notes: Vec<Value>,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Server {
    pub name: String,
    pub id: String,
    pub role: String,
    pub up: bool,
    pub used_bytes: u64,
    pub address: String,
    pub down_seconds: u64,
    #[serde(default)]
    pub shard_bytes: u64,
    #[serde(default)]
    pub voter: bool,
    #[serde(default)]
    pub caught_up: bool,
    #[serde(default)]
    pub load: f64,
}

#[derive(Debug, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Pool {
    pub name: String,
    pub health: String,
    pub write_geometry: Option<String>,
    pub full: bool,
    pub live_bytes: u64,
    pub retained_bytes: u64,
    pub narrow_groups: u64,
    pub damaged_segments: u64,
    pub lost_segments: u64,
    pub pending_moves: u64,
    pub moved_slots: u64,
    pub scrub: Scrub,
}

#[derive(Debug, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Scrub {
    pub pass: u64,
    pub running: bool,
    pub checked_bytes: u64,
    pub mended_shards: u64,
    pub unmended_shards: u64,
}

#[derive(Debug, Deserialize)]
pub struct Event {
    pub sequence: u64,
    pub reason: String,
    pub server: Option<String>,
}

impl Server {
    pub fn number(&self) -> u64 {
        u64::from_str_radix(&self.id, 16).unwrap()
    }
}

impl Status {
    pub fn find(&self, name: &str) -> Option<&Server> {
        self.servers.iter().find(|server| server.name == name)
    }

    #[track_caller]
    pub fn server(&self, name: &str) -> &Server {
        self.find(name).unwrap_or_else(|| panic!("no {name} in {self:#?}"))
    }

    pub fn with_role(&self, role: &str) -> Vec<Server> {
        self.servers.iter().filter(|server| server.role == role).cloned().collect()
    }

    pub fn ids(&self) -> Vec<String> {
        self.servers.iter().map(|server| server.id.clone()).collect()
    }

    /// What the data servers have on their disks.
    pub fn used_bytes(&self) -> u64 {
        self.servers.iter().filter(|server| server.name.contains("-data-")).map(|server| server.used_bytes).sum()
    }

    pub fn job(&self, kind: &str) -> Option<&Value> {
        self.jobs.iter().find(|job| job["kind"] == kind)
    }

    pub fn note(&self, reason: &str) -> Option<&str> {
        self.notes.iter().find(|note| note["reason"] == reason)?["message"].as_str()
    }
}
