use serde_json::{Value, json};

use super::{Namespace, SOON, condition, eventually, require, text};

/// Keeps the FileSystem and StoragePool objects, and runs the reconciler over them. Objects are named `kind/name`.
pub trait Driver: Sync {
    /// Where the driver's copy of the quickstart lives.
    fn home(&self) -> Namespace;

    /// Classes belong to the whole cluster, so each driver's quickstart has its own.
    fn storage_class(&self) -> &'static str;

    fn apply(&self, namespace: Namespace, objects: &[Value]) -> Result<(), String>;

    /// Applies a JSON merge patch.
    fn patch(&self, namespace: Namespace, object: &str, patch: Value) -> Result<(), String>;

    fn list(&self, namespace: Namespace) -> Result<Vec<Value>, String>;

    /// Asks for the deletion of an object, if it exists, and with it of its children.
    fn delete(&self, namespace: Namespace, object: &str);

    /// Returns once no reconciler runs.
    fn stop_operator(&self);

    /// Does nothing if it runs already.
    fn start_operator(&self);

    fn find(&self, namespace: Namespace, object: &str) -> Result<Value, String> {
        self.list(namespace)?.into_iter().find(|it| name_of(it) == object).ok_or(format!("there is no {object}"))
    }

    fn delete_all(&self, namespace: Namespace) {
        self.list(namespace).unwrap_or_default().iter().for_each(|object| self.delete(namespace, &name_of(object)));
    }

    /// Waits until a condition, as `Status Reason: message`, contains `expected`.
    fn await_condition(&self, namespace: Namespace, object: &str, kind: &str, expected: &str) -> String {
        eventually(SOON, &format!("{object} has {kind} {expected}"), || {
            let seen = condition(&self.find(namespace, object)?, kind);
            require(seen.contains(expected), &seen).map(|()| seen)
        })
    }
}

pub fn name_of(object: &Value) -> String {
    format!("{}/{}", text(&object["kind"]).to_lowercase(), text(&object["metadata"]["name"]))
}

pub fn object(kind: &str, name: &str, spec: Value) -> Value {
    json!({"apiVersion": "weftfs.io/v1alpha1", "kind": kind, "metadata": {"name": name}, "spec": spec})
}
