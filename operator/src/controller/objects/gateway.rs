//! The S3 gateway of a file system.

use kube::ResourceExt;
use serde_json::{Value, json};
use weft_core::{config::ClientConfig, pki::Role};

use super::{
    CLIENT_CONFIG_FILE, CLIENT_TLS_MOUNT, COMPONENT_LABEL, Error, FILE_SYSTEM_LABEL, HTTP_PORT, Options,
    TRUST_ANNOTATION, labels, metadata_endpoints, pod, tls_files,
};
use crate::api::{FileSystem, S3};

const S3_PORT: u16 = 7443;

/// The names in its certificate.
pub fn hosts(file_system: &FileSystem, options: &Options) -> Vec<String> {
    let (name, namespace) = (file_system.gateway_name(), file_system.namespace().unwrap_or_default());
    let suffixes = [
        "".into(),
        format!(".{namespace}"),
        format!(".{namespace}.svc"),
        format!(".{namespace}.svc.{}", options.cluster_domain),
    ];
    let given = file_system.spec.s3.iter().flat_map(|s3| s3.hosts.clone());
    suffixes.iter().map(|suffix| format!("{name}{suffix}")).chain(given).collect()
}

pub struct Gateway {
    pub config_map: Value,
    pub service: Value,
    pub deployment: Value,
}

pub fn objects(file_system: &FileSystem, s3: &S3, options: &Options, trust: &str) -> Result<Gateway, Error> {
    let (name, mut labels) = (file_system.gateway_name(), labels(file_system.name()));
    labels.insert(COMPONENT_LABEL, "s3");
    let selector = json!({FILE_SYSTEM_LABEL: file_system.name(), COMPONENT_LABEL: "s3"});
    let metadata = json!({"name": name, "labels": labels});

    let listen = format!("--listen=[::]:{S3_PORT}");
    let (probes, expiry) = (format!("--http-listen=[::]:{HTTP_PORT}"), format!("--upload-expiry={}", s3.upload_expiry));
    // The gateway needs its names only to tell a bucket's address from its own.
    let mut names = Vec::from_iter(hosts(file_system, options).iter().map(|host| format!("--host={host}")));
    names.retain(|_| s3.hosts.iter().any(|host| host.starts_with("*.")));
    let command = ["weft", "s3", &listen, &probes, &expiry].into_iter().chain(names.iter().map(String::as_str));
    let mut container = pod::container(&Vec::from_iter(command), options, s3.resources.as_ref());
    pod::extend(&mut container, json!({"ports": [{"name": "s3", "containerPort": S3_PORT, "protocol": "TCP"}]}));
    let mut spec = pod::confined(&name, file_system.name(), Role::Gateway, container, options);
    let apart = json!({"weight": 100, "podAffinityTerm": {"topologyKey": pod::NODE_LABEL, "labelSelector": {"matchLabels": selector}}});
    spec["affinity"] = json!({"podAntiAffinity": {"preferredDuringSchedulingIgnoredDuringExecution": [apart]}});

    let config = ClientConfig::new(metadata_endpoints(file_system, options), tls_files(CLIENT_TLS_MOUNT));
    let data = json!({CLIENT_CONFIG_FILE: serde_yaml::to_string(&config)?});
    let ports = json!([{"name": "s3", "port": 443, "targetPort": "s3", "protocol": "TCP"}]);
    let mut template = pod::with_settings(s3.pod.as_ref(), labels, spec);
    template["metadata"]["annotations"][TRUST_ANNOTATION] = trust.into();
    Ok(Gateway {
        config_map: json!({"apiVersion": "v1", "kind": "ConfigMap", "metadata": metadata, "data": data}),
        service: json!({
            "apiVersion": "v1",
            "kind": "Service",
            "metadata": metadata,
            "spec": {"selector": selector, "ports": ports, "ipFamilyPolicy": "PreferDualStack"},
        }),
        deployment: json!({
            "apiVersion": "apps/v1",
            "kind": "Deployment",
            "metadata": metadata,
            "spec": {"replicas": s3.replicas, "selector": {"matchLabels": selector}, "template": template},
        }),
    })
}
