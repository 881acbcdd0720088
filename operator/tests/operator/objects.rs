use k8s_openapi::api::{
    apps::v1::{Deployment, StatefulSet},
    core::v1::Service,
};
use serde_json::{Value, json};
use weft_core::{
    config::{ClientConfig, ServerConfig},
    proto::{ClusterStatus, DataServer, Health, PoolConfig, PoolStatus, ServerRole, ServerStatus},
};
use weft_operator::{
    api::{FileSystem, decode},
    controller::{
        Options,
        objects::{Tier, gateway},
    },
};

use crate::fixtures::{file_system, pool};

fn options() -> Options {
    Options {
        image: "weft:test".into(),
        image_pull_policy: "Never".into(),
        watch_namespace: None,
        lease_namespace: "weft-system".into(),
        identity: "operator".into(),
        http_listen: ([127, 0, 0, 1], 0).into(),
        cluster_domain: "example.internal".into(),
        serve_claims: true,
        platform_assigns_user: false,
    }
}

fn with_pool<T>(changes: Value, build: impl Fn(&Tier<'_>) -> T) -> T {
    build(&Tier::data(&decode(&file_system(json!({}))).unwrap(), &decode(&pool(changes)).unwrap()))
}

fn template(changes: Value) -> Value {
    with_pool(changes, |tier| tier.stateful_set(&options(), "ca")["spec"]["template"].take())
}

/// The builders write JSON, and the typed round trip drops any field that Kubernetes does not have.
#[test]
fn children_have_only_fields_that_kubernetes_knows() {
    for domain in ["Pod", "Node", "Zone"] {
        let changes = json!({"failureDomain": domain, "storage": {"storageClassName": "fast"}});
        let (set, service) = with_pool(changes, |tier| (tier.stateful_set(&options(), "ca"), tier.service()));
        let mut typed = json!(serde_json::from_value::<StatefulSet>(set.clone()).unwrap());
        let claim = typed["spec"]["volumeClaimTemplates"][0].as_object_mut().unwrap();
        claim.retain(|field, _| field != "apiVersion" && field != "kind");
        assert_eq!(typed, set);
        assert_eq!(json!(serde_json::from_value::<Service>(service.clone()).unwrap()), service);
        assert_eq!(set["spec"]["replicas"], 5);
    }
}

#[test]
fn the_failure_domain_binds_the_scheduler() {
    let required = |domain| {
        let pod = &template(json!({"failureDomain": domain}))["spec"];
        let apart = &pod["affinity"]["podAntiAffinity"]["requiredDuringSchedulingIgnoredDuringExecution"];
        json!([apart[0]["topologyKey"], pod["topologySpreadConstraints"][0]["topologyKey"]])
    };
    assert_eq!(required("Pod"), json!([null, "kubernetes.io/hostname"]));
    assert_eq!(required("Node"), json!(["kubernetes.io/hostname", null]));
    assert_eq!(required("Zone"), json!([null, "topology.kubernetes.io/zone"]));
}

#[test]
fn only_what_a_server_reads_at_its_start_outdates_its_pod() {
    let original = template(json!({}));
    assert_eq!(template(json!({"servers": 9, "rebuild": {"rateLimit": 0}})), original);
    assert_ne!(template(json!({"storage": {"size": "20Gi"}})), original);
    assert_ne!(template(json!({"resources": {"limits": {"memory": "1Gi"}}})), original);
}

#[test]
fn a_metadata_server_is_told_its_memory_limit_or_else_its_request() {
    let source = |resources: Value| {
        let spec = decode(&file_system(json!({"metadataServers": {"resources": resources}}))).unwrap();
        let set = Tier::metadata(&spec).stateful_set(&options(), "ca");
        let variables = set["spec"]["template"]["spec"]["containers"][0]["env"].as_array().unwrap();
        let memory = variables.iter().find(|variable| variable["name"] == "WEFT_MEMORY_BYTES").unwrap();
        memory["valueFrom"]["resourceFieldRef"]["resource"].clone()
    };
    assert_eq!(source(json!({"requests": {"memory": "1Gi"}, "limits": {"cpu": 1}})), "requests.memory");
    assert_eq!(source(json!({"requests": {"memory": "1Gi"}, "limits": {"memory": "2Gi"}})), "limits.memory");
}

#[test]
fn no_pod_mounts_the_key_of_the_authority() {
    let pod = template(json!({}));
    let volumes = pod["spec"]["volumes"].as_array().unwrap();
    let secrets: Vec<_> = volumes.iter().filter_map(|volume| volume["secret"]["secretName"].as_str()).collect();
    assert_eq!(secrets, ["shared-admin-tls", "shared-data-tls"]);
}

#[test]
fn servers_and_clients_can_read_their_configuration() {
    let files = with_pool(json!({}), |tier| tier.config_map(&options()).unwrap()["data"].take());
    let server: ServerConfig = serde_yaml::from_str(files["server.yaml"].as_str().unwrap()).unwrap();
    let client: ClientConfig = serde_yaml::from_str(files["client.yaml"].as_str().unwrap()).unwrap();
    assert_eq!((server.pool.as_deref(), server.capacity_bytes), (Some("main"), 10 << 30));
    assert_eq!(server.metadata_servers[2].address, "shared-meta-2.shared-meta.team.svc.example.internal:7400");
    assert_eq!(client.metadata_servers, server.metadata_servers);
}

#[test]
fn pod_settings_pass_through_and_cannot_replace_wefts_own() {
    let apart = json!({"topologyKey": "rack", "labelSelector": {}});
    let settings = json!({
        "labels": {"team": "a", "weftfs.io/pool": "other"},
        "annotations": {"note": "b"},
        "nodeSelector": {"disk": "fast"},
        "tolerations": [{"operator": "Exists"}],
        "affinity": {"podAntiAffinity": {"requiredDuringSchedulingIgnoredDuringExecution": [apart]}},
        "priorityClassName": "high",
        "imagePullSecrets": [{"name": "registry"}],
    });
    let Value::Object(pod) = template(json!({"pod": settings, "failureDomain": "Node"})) else { unreachable!() };
    for field in ["nodeSelector", "tolerations", "priorityClassName", "imagePullSecrets"] {
        assert_eq!(pod["spec"][field], settings[field]);
    }
    let (labels, annotations) = (&pod["metadata"]["labels"], &pod["metadata"]["annotations"]);
    assert_eq!([&labels["team"], &labels["weftfs.io/pool"], &annotations["note"]], ["a", "main", "b"]);
    let required = &pod["spec"]["affinity"]["podAntiAffinity"]["requiredDuringSchedulingIgnoredDuringExecution"];
    assert_eq!([&required[0]["topologyKey"], &required[1]["topologyKey"]], ["rack", "kubernetes.io/hostname"]);
}

#[test]
fn the_gateway_gets_its_own_certificate_alone() {
    let file_system: FileSystem = decode(&file_system(json!({"s3": {"replicas": 3}}))).unwrap();
    let deployment =
        gateway::objects(&file_system, file_system.spec.s3.as_ref().unwrap(), &options(), "").unwrap().deployment;
    assert_eq!(json!(serde_json::from_value::<Deployment>(deployment.clone()).unwrap()), deployment);
    let volumes = deployment["spec"]["template"]["spec"]["volumes"].as_array().unwrap();
    let secrets: Vec<_> = volumes.iter().filter_map(|volume| volume["secret"]["secretName"].as_str()).collect();
    assert_eq!((secrets, &deployment["spec"]["replicas"]), (vec!["shared-gateway-tls"], &json!(3)));
}

#[test]
fn pods_name_no_user_where_the_platform_assigns_one() {
    let ids = |platform_assigns_user| {
        let set = with_pool(json!({}), |tier| tier.stateful_set(&Options { platform_assigns_user, ..options() }, "ca"));
        let context = &set["spec"]["template"]["spec"]["securityContext"];
        json!(["runAsUser", "runAsGroup", "fsGroup", "runAsNonRoot"].map(|field| &context[field]))
    };
    assert_eq!(ids(false), json!([65532, 65532, 65532, true]));
    assert_eq!(ids(true), json!([null, null, null, true]));
}

#[test]
fn a_budget_allows_one_eviction_and_none_until_a_rebuild_has_ended() {
    let allowed = |role: ServerRole, up, health: Health| {
        let server = Some(DataServer { pool: "main".into(), role: role.into(), ..DataServer::default() });
        let config = Some(PoolConfig { name: "main".into(), ..PoolConfig::default() });
        let cluster = ClusterStatus {
            servers: vec![ServerStatus { server, up, ..ServerStatus::default() }],
            pools: vec![PoolStatus { config, health: health.into(), ..PoolStatus::default() }],
            ..ClusterStatus::default()
        };
        with_pool(json!({}), |tier| tier.budget(Some(&cluster))["spec"]["maxUnavailable"].take())
    };
    assert_eq!(allowed(ServerRole::Active, true, Health::Healthy), 1);
    assert_eq!(allowed(ServerRole::Active, false, Health::Healthy), 0);
    assert_eq!(allowed(ServerRole::Active, true, Health::Degraded), 0);
    assert_eq!(allowed(ServerRole::Leaving, true, Health::Healthy), 0);
    assert_eq!(with_pool(json!({}), |tier| tier.budget(None))["spec"]["maxUnavailable"], 0);
}

#[test]
fn the_gateway_learns_its_names_if_buckets_can_have_their_own() {
    let pod = |hosts: &[&str]| {
        let file_system: FileSystem = decode(&file_system(json!({"s3": {"hosts": hosts}}))).unwrap();
        let objects = gateway::objects(&file_system, file_system.spec.s3.as_ref().unwrap(), &options(), "").unwrap();
        objects.deployment["spec"]["template"].to_string()
    };
    assert!(!pod(&["s3.example"]).contains("--host="));
    let hosted = pod(&["s3.example", "*.s3.example"]);
    assert!(hosted.contains(r#""--host=s3.example","--host=*.s3.example""#), "{hosted}");
}
