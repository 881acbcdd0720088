use serde_json::{Value, json};

use super::items;

/// Checks what Weft adds to the `restricted` Pod Security profile, which the tests' namespaces enforce.
pub fn assert_confined(pod: &Value) {
    let (name, spec) = (&pod["metadata"]["name"], &pod["spec"]);
    let confined = json!({
        "allowPrivilegeEscalation": false,
        "readOnlyRootFilesystem": true,
        "capabilities": {"drop": ["ALL"]},
    });
    for container in items(&spec["containers"]) {
        assert_eq!(container["securityContext"], confined, "{name}");
        assert!(container["livenessProbe"].is_object() && container["readinessProbe"].is_object(), "{name}");
    }
}

/// Whether a pod or a node has the condition Ready.
pub fn is_ready(object: &Value) -> bool {
    items(&object["status"]["conditions"]).iter().any(|it| it["type"] == "Ready" && it["status"] == "True")
}
