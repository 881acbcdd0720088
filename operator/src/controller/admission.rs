//! Decides which spec an object runs by. The API server cannot check every rule, so it may store an invalid edit.
//! That leaves the last valid spec in force.

use std::sync::Arc;

use kube::{ResourceExt, api::DynamicObject};
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use crate::api::{self, Invalid, Kind};

const LAST_APPLIED: &str = "kubectl.kubernetes.io/last-applied-configuration";

pub struct Admitted<K> {
    /// The object as the API server has it.
    pub stored: Arc<DynamicObject>,
    /// The object with the spec in force. `None` if it has never had a valid one.
    pub accepted: Option<K>,
    /// Why the stored spec is not the one in force.
    pub refusal: Option<Invalid>,
}

impl<K: Kind> Admitted<K> {
    pub fn new(stored: Arc<DynamicObject>) -> Self {
        let with_spec = |spec: &Value| api::decode::<K>(&json!({"metadata": stored.metadata, "spec": spec}));
        let previous = with_spec(&stored.data["status"]["acceptedSpec"]).ok();
        let current =
            pruned_fields::<K>(&stored).and_then(|()| with_spec(&stored.data["spec"])).and_then(
                |object| match &previous {
                    Some(previous) => api::check_update(&object, previous),
                    None => api::check(&object).map(|()| object.with_defaults_of(&object)),
                },
            );
        match current {
            Ok(object) => Self { stored, accepted: Some(object), refusal: None },
            Err(invalid) => Self { stored, accepted: previous, refusal: Some(invalid) },
        }
    }

    pub fn accepted_spec(&self) -> Option<Value> {
        self.accepted.as_ref().map(|object| json!(object)["spec"].take())
    }

    pub fn stored_status<S: Default + DeserializeOwned>(&self) -> S {
        S::deserialize(&self.stored.data["status"]).unwrap_or_default()
    }
}

/// Without strict validation the API server drops a misspelt field silently, but `kubectl apply` records what it sent.
fn pruned_fields<K: Kind>(stored: &DynamicObject) -> Result<(), Invalid> {
    let applied = stored.annotations().get(LAST_APPLIED).and_then(|text| serde_json::from_str::<Value>(text).ok());
    Invalid::unless_empty(applied.map(|applied| api::unknown_fields::<K>(&applied)).unwrap_or_default())
}

/// Whether the disks go with the object. After an invalid edit, both the new spec and the one in force must say so.
pub fn destroys_disks(object: &DynamicObject) -> bool {
    let (stored, accepted) = (&object.data["spec"], &object.data["status"]["acceptedSpec"]);
    stored["deletionPolicy"] == "Delete" && (accepted.is_null() || accepted["deletionPolicy"] == "Delete")
}

/// The file system that a pool belongs to, even after an invalid edit of that field.
pub fn file_system_of(pool: &DynamicObject) -> &str {
    let accepted = pool.data["status"]["acceptedSpec"]["fileSystem"].as_str();
    accepted.or(pool.data["spec"]["fileSystem"].as_str()).unwrap_or_default()
}
