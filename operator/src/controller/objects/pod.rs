//! The pod of a server. It meets the `restricted` Pod Security profile.

use serde_json::{Value, json};
use weft_core::pki::Role;

use super::{
    CLIENT_CONFIG_FILE, CLIENT_TLS_MOUNT, CONFIG_MOUNT, DATA_MOUNT, DATA_VOLUME, HTTP_PORT, Options, RPC_PORT,
    SERVER_CONFIG_FILE, SERVER_TLS_MOUNT, Tier, checksum, secret_name,
};
use crate::{api::FailureDomain, controller::environment::ZONE_LABEL};

const NODE_LABEL: &str = "kubernetes.io/hostname";
const USER: u32 = 65532;

pub(super) fn template(tier: &Tier<'_>, options: &Options, authority: &str) -> Value {
    let role = if tier.pool.is_some() { Role::Data } else { Role::Meta };
    let secret = |role| json!({"secretName": secret_name(tier.file_system.name(), role), "defaultMode": 0o440});
    // What a server reads only when it starts. It learns of new metadata members by itself.
    let settings = checksum(&[authority, &tier.storage.size.bytes().to_string()]);
    let mut spec = json!({
        "automountServiceAccountToken": false,
        "enableServiceLinks": false,
        "securityContext": {
            "runAsNonRoot": true,
            "runAsUser": USER,
            "runAsGroup": USER,
            "fsGroup": USER,
            "fsGroupChangePolicy": "OnRootMismatch",
            "seccompProfile": {"type": "RuntimeDefault"},
        },
        "affinity": {"podAntiAffinity": anti_affinity(tier)},
        "containers": [container(tier, options)],
        "volumes": [
            {"name": "config", "configMap": {"name": tier.name}},
            {"name": "server-tls", "secret": secret(role)},
            {"name": "client-tls", "secret": secret(Role::Admin)},
            {"name": "tmp", "emptyDir": {}},
        ],
    });
    // A pool may have more servers than there are zones, so they are spread evenly rather than kept apart.
    if tier.failure_domain == FailureDomain::Zone {
        spec["topologySpreadConstraints"] = json!([{
            "topologyKey": ZONE_LABEL,
            "maxSkew": 1,
            "whenUnsatisfiable": "DoNotSchedule",
            "labelSelector": {"matchLabels": tier.selector()},
        }]);
    }
    json!({"metadata": {"labels": tier.labels(), "annotations": {"weftfs.io/settings": settings}}, "spec": spec})
}

fn anti_affinity(tier: &Tier<'_>) -> Value {
    let apart = |key| json!({"topologyKey": key, "labelSelector": {"matchLabels": tier.selector()}});
    let prefer_apart = |key, weight| json!({"weight": weight, "podAffinityTerm": apart(key)});
    match tier.failure_domain {
        FailureDomain::Node => json!({
            "requiredDuringSchedulingIgnoredDuringExecution": [apart(NODE_LABEL)],
            "preferredDuringSchedulingIgnoredDuringExecution": [prefer_apart(ZONE_LABEL, 20)],
        }),
        FailureDomain::Pod | FailureDomain::Zone => json!({
            "preferredDuringSchedulingIgnoredDuringExecution": [
                prefer_apart(NODE_LABEL, 100),
                prefer_apart(ZONE_LABEL, 20),
            ],
        }),
    }
}

fn container(tier: &Tier<'_>, options: &Options) -> Value {
    let config = format!("{CONFIG_MOUNT}/{SERVER_CONFIG_FILE}");
    let mut command = vec!["weft", "meta-server", "--server-config", &config, "--name", "$(POD_NAME)"];
    if tier.pool.is_some() {
        command[1] = "data-server";
        command.extend(["--advertise", "$(POD_IP)", "--node", "$(NODE_NAME)"]);
    }
    let from_field = |name, path| json!({"name": name, "valueFrom": {"fieldRef": {"fieldPath": path}}});
    let probe = |path, period, failures| {
        json!({
            "httpGet": {"path": path, "port": "http"},
            "periodSeconds": period,
            "timeoutSeconds": 5,
            "failureThreshold": failures,
        })
    };
    let default_resources = json!({"requests": {"cpu": "50m", "memory": "128Mi"}});
    json!({
        "name": "weft",
        "image": options.image,
        "imagePullPolicy": options.image_pull_policy,
        "command": command,
        "workingDir": "/tmp",
        "env": [
            from_field("POD_NAME", "metadata.name"),
            from_field("POD_IP", "status.podIP"),
            from_field("NODE_NAME", "spec.nodeName"),
            {"name": "WEFT_CONFIG", "value": format!("{CONFIG_MOUNT}/{CLIENT_CONFIG_FILE}")},
            {"name": "WEFT_LOG_FORMAT", "value": "json"},
        ],
        "ports": [
            {"name": "rpc", "containerPort": RPC_PORT, "protocol": "TCP"},
            {"name": "http", "containerPort": HTTP_PORT, "protocol": "TCP"},
        ],
        // Opening a large volume after a crash may take minutes.
        "startupProbe": probe("/healthz", 2, 900),
        "livenessProbe": probe("/healthz", 10, 6),
        "readinessProbe": probe("/readyz", 3, 3),
        "resources": tier.resources.map_or(default_resources, |resources| json!(resources)),
        "securityContext": {
            "allowPrivilegeEscalation": false,
            "readOnlyRootFilesystem": true,
            "capabilities": {"drop": ["ALL"]},
        },
        "terminationMessagePolicy": "FallbackToLogsOnError",
        "volumeMounts": [
            {"name": DATA_VOLUME, "mountPath": DATA_MOUNT},
            {"name": "config", "mountPath": CONFIG_MOUNT, "readOnly": true},
            {"name": "server-tls", "mountPath": SERVER_TLS_MOUNT, "readOnly": true},
            {"name": "client-tls", "mountPath": CLIENT_TLS_MOUNT, "readOnly": true},
            {"name": "tmp", "mountPath": "/tmp"},
        ],
    })
}
