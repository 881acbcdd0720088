use std::fs;

use crate::support::*;

fn render(values: &str) -> Result<String, String> {
    attempt("helm", &["template", "weft", &repository("charts/weft"), "-n", SYSTEM.0, "--set", values], b"")
}

#[test]
#[ignore = "needs a cluster: make test-kubernetes"]
fn lints_and_renders_the_same_twice_without_hooks() {
    run("helm", &["lint", "--strict", &repository("charts/weft")]);
    let rendered = render("replicas=2").unwrap();
    assert_eq!(render("replicas=2").unwrap(), rendered);
    assert!(!rendered.contains("helm.sh/hook"));
    assert_eq!(documents(&rendered).iter().filter(|it| it["kind"] == "CustomResourceDefinition").count(), 2);
}

#[test]
#[ignore = "needs a cluster: make test-kubernetes"]
fn refuses_misspelt_values() {
    for (values, named) in [("image.tga=dev", "tga"), ("image.pullPolicy=Sometimes", "pullPolicy")] {
        let refusal = attempt("helm", &["lint", &repository("charts/weft"), "--set", values], b"").unwrap_err();
        assert!(refusal.contains(named), "{refusal}");
    }
}

#[test]
#[ignore = "needs a cluster: make test-kubernetes"]
fn one_watched_namespace_needs_no_cluster_rights_but_reading_nodes() {
    let objects = documents(&render("watchNamespace=team").unwrap());
    let cluster_roles: Vec<_> = objects.iter().filter(|it| it["kind"] == "ClusterRole").collect();
    let expected = serde_json::json!([{"apiGroups": [""], "resources": ["nodes"], "verbs": ["list", "watch"]}]);
    assert_eq!(cluster_roles.iter().map(|role| &role["rules"]).collect::<Vec<_>>(), [&expected]);
}

#[test]
#[ignore = "needs a cluster: make test-kubernetes"]
fn an_upgrade_upgrades_the_crds() {
    let _turn = chart_alone();
    let description = || {
        let crd = SYSTEM.get("crd/storagepools.weftfs.io");
        text(&crd["spec"]["versions"][0]["schema"]["openAPIV3Schema"]["description"])
    };
    let original = description();
    let directory = tempfile::tempdir().unwrap();
    let newer = directory.path().join("weft").display().to_string();
    run("cp", &["-r", &repository("charts/weft"), &newer]);
    let file = format!("{newer}/files/storagepools.yaml");
    fs::write(&file, fs::read_to_string(&file).unwrap().replace(&original, "A newer pool.")).unwrap();

    install_chart(&newer);
    assert_eq!(description(), "A newer pool.");
    install_chart(&repository("charts/weft"));
    assert_eq!(description(), original);
}

#[test]
#[ignore = "needs a cluster: make test-kubernetes"]
fn kubectl_explains_the_fields() {
    let _turn = chart();
    eventually(SOON, "the schema is published", || {
        let help = SYSTEM.attempt(&["explain", "storagepool.spec.failover.timeout"], b"")?;
        require(help.contains("How long a server may be down"), help)
    });
}

#[test]
#[ignore = "needs a cluster: make test-kubernetes"]
fn renders_dashboards_alerts_and_network_policies() {
    let values = "monitoring.podMonitor.enabled=true,monitoring.rules.enabled=true,networkPolicy.enabled=true";
    let objects = documents(&render(values).unwrap());
    let of_kind = |kind: &str| Vec::from_iter(objects.iter().filter(|it| it["kind"] == kind));
    let alerts = documents(include_str!("../../charts/weft/alerts.yaml")).remove(0);
    assert_eq!((&of_kind("PrometheusRule")[0]["spec"], of_kind("PodMonitor").is_empty()), (&alerts, false));
    assert_eq!(of_kind("ConfigMap").len(), 4);
    for map in of_kind("ConfigMap") {
        assert_eq!(map["metadata"]["labels"]["grafana_dashboard"], "1");
        let json = text(map["data"].as_object().unwrap().values().next().unwrap());
        let dashboard: serde_json::Value = serde_json::from_str(&json).unwrap();
        let queries = dashboard["panels"].as_array().unwrap().iter().map(|panel| text(&panel["targets"][0]["expr"]));
        queries.for_each(|query| {
            assert!(query.contains(r#"file_system="$file_system""#) && !query.contains("$own"), "{query}")
        });
    }
    let (_turn, policies) =
        (chart(), serde_json::json!({"apiVersion": "v1", "kind": "List", "items": of_kind("NetworkPolicy")}));
    let accepted = SYSTEM.attempt(&["create", "--dry-run=server", "-f", "-"], policies.to_string().as_bytes()).unwrap();
    assert!(accepted.contains("networkpolicy"), "{accepted}");
}

#[test]
#[ignore = "needs a cluster: make test-kubernetes"]
fn slow_uninstalling_keeps_the_objects_and_their_servers() {
    let (_turn, file_system) = quickstart_alone();
    let before = file_system.namespace.metadata("weft,pods", "uid");
    uninstall();
    await_no_operator();
    assert_eq!(file_system.namespace.metadata("weft,pods", "uid"), before);
    for name in ["filesystems", "storagepools"] {
        assert!(SYSTEM.get(&format!("crd/{name}.weftfs.io"))["metadata"]["deletionTimestamp"].is_null());
    }
    file_system.verify("main-data-0", &file_system.store("shared-meta-0", "/without-the-chart", 8));
}

#[test]
#[ignore = "needs a cluster: make test-kubernetes"]
fn pod_settings_reach_every_pod_and_openshift_gets_no_user_id() {
    let pods = |rendered: &str| {
        let templates = documents(rendered).into_iter().map(|mut object| object["spec"]["template"].take());
        Vec::from_iter(templates.filter(|template| template.is_object()))
    };
    let settings = [
        "podLabels.team=a",
        "podAnnotations.note=b",
        "affinity.nodeAffinity.preferredDuringSchedulingIgnoredDuringExecution[0].weight=7",
        "podSecurityContext.seLinuxOptions.level=s0",
        "securityContext.readOnlyRootFilesystem=false",
    ];
    let values = settings.map(|it| format!("{it},csi.{it}")).join(",") + ",imagePullSecrets[0].name=registry";
    let set = pods(&render(&values).unwrap());
    assert_eq!(set.len(), 3);
    for pod in set {
        let (metadata, spec) = (&pod["metadata"], &pod["spec"]);
        assert_eq!([&metadata["labels"]["team"], &metadata["annotations"]["note"]], ["a", "b"]);
        assert_eq!(
            [&spec["imagePullSecrets"][0]["name"], &spec["securityContext"]["seLinuxOptions"]["level"]],
            ["registry", "s0"]
        );
        assert_eq!(spec["affinity"]["nodeAffinity"]["preferredDuringSchedulingIgnoredDuringExecution"][0]["weight"], 7);
        assert_eq!(spec["containers"][0]["securityContext"]["readOnlyRootFilesystem"], false);
    }

    let arguments = [
        "template",
        &repository("charts/weft"),
        "--api-versions=security.openshift.io/v1",
        "-s",
        "templates/deployment.yaml",
    ];
    let operator = pods(&run("helm", &arguments)).remove(0)["spec"].to_string();
    assert!(operator.contains("--platform-assigns-user") && !operator.contains("65532"), "{operator}");
}
