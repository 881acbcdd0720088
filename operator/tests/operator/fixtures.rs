use std::sync::Arc;

use serde::Deserialize;
use serde_json::{Value, json};
use weft_operator::{api::Kind, controller::Admitted};

pub const QUICKSTART: &str = include_str!("../../../examples/quickstart.yaml");

fn quickstart_document(index: usize, changes: Value) -> Value {
    let mut object = Value::deserialize(serde_yaml::Deserializer::from_str(QUICKSTART).nth(index).unwrap()).unwrap();
    merge(&mut object, json!({"metadata": {"namespace": "team", "uid": format!("uid-{index}"), "generation": 1}}));
    merge(&mut object, json!({"spec": changes}));
    object
}

/// The quickstart's file system, with `changes` merged into its spec.
pub fn file_system(changes: Value) -> Value {
    quickstart_document(0, changes)
}

/// The quickstart's pool, with `changes` merged into its spec.
pub fn pool(changes: Value) -> Value {
    quickstart_document(1, changes)
}

/// A JSON merge patch: null removes a field.
pub fn merge(target: &mut Value, patch: Value) {
    let Value::Object(fields) = patch else { return *target = patch };
    for (name, value) in fields {
        match (value, target.as_object_mut()) {
            (Value::Null, Some(object)) => drop(object.remove(&name)),
            (value, _) => merge(&mut target[name], value),
        }
    }
}

pub fn admit<K: Kind>(object: Value) -> Admitted<K> {
    Admitted::new(Arc::new(serde_json::from_value(object).unwrap()))
}

#[track_caller]
pub fn assert_contains(text: impl ToString, expected: &str) {
    let text = text.to_string();
    assert!(text.contains(expected), "expected {expected:?} in {text:?}");
}
