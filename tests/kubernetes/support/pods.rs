use serde_json::{Value, json};

use super::{SOON, SYSTEM, eventually, items, require};

/// Checks the `restricted` Pod Security profile, which an old cluster does not enforce, and the probes.
pub fn assert_restricted(pod: &Value) {
    let (name, spec) = (&pod["metadata"]["name"], &pod["spec"]);
    assert_eq!(spec["securityContext"]["runAsNonRoot"], true, "{name}");
    assert_eq!(spec["securityContext"]["seccompProfile"]["type"], "RuntimeDefault", "{name}");
    for field in ["hostNetwork", "hostPID", "hostIPC", "initContainers"] {
        assert!(spec[field].is_null(), "{name} has {field}");
    }
    for volume in items(&spec["volumes"]) {
        let allowed = ["configMap", "emptyDir", "persistentVolumeClaim", "projected", "secret"];
        assert!(allowed.iter().any(|kind| volume.get(kind).is_some()), "{name} has {volume}");
    }
    let confined = json!({
        "allowPrivilegeEscalation": false,
        "readOnlyRootFilesystem": true,
        "capabilities": {"drop": ["ALL"]},
    });
    for container in items(&spec["containers"]) {
        assert_eq!(container["securityContext"], confined, "{name}");
        assert!(items(&container["ports"]).iter().all(|port| port["hostPort"].is_null()), "{name}");
        assert!(container["livenessProbe"].is_object() && container["readinessProbe"].is_object(), "{name}");
    }
}

/// Whether a pod or a node has the condition Ready.
pub fn is_ready(object: &Value) -> bool {
    items(&object["status"]["conditions"]).iter().any(|it| it["type"] == "Ready" && it["status"] == "True")
}

pub fn await_no_operator() {
    eventually(SOON, "the operator's pods are gone", || require(SYSTEM.list("pods").is_empty(), "pods remain"));
}
