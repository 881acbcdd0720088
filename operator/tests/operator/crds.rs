use std::{env, fs, path::Path};

use serde_json::Value;
use weft_operator::api::{FileSystem, Kind, StoragePool};

#[test]
fn the_generated_files_are_current() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("..");
    let definitions =
        [("filesystems.yaml", FileSystem::definition()), ("storagepools.yaml", StoragePool::definition())];
    for directory in ["crds", "charts/weft/files"] {
        for (name, definition) in definitions {
            let (path, generated) = (root.join(directory).join(name), definition.to_yaml().unwrap());
            if env::var_os("WEFT_UPDATE_GENERATED").is_some() {
                fs::write(&path, &generated).unwrap();
            }
            let current = fs::read_to_string(&path).is_ok_and(|text| text == generated);
            assert!(current, "{directory}/{name} is stale; run `make generated`");
        }
    }
}

/// Every field beneath `schema`, with its path.
fn fields<'a>(schema: &'a Value, path: &str) -> Vec<(String, &'a Value)> {
    let parent = schema.get("items").unwrap_or(schema);
    let children = parent["properties"].as_object().into_iter().flatten();
    children
        .flat_map(|(name, field)| {
            let path = format!("{path}.{name}");
            fields(field, &path).into_iter().chain([(path, field)])
        })
        .collect()
}

fn schemas() -> [&'static Value; 2] {
    [FileSystem::definition().schema(), StoragePool::definition().schema()]
}

#[test]
fn every_field_is_documented_for_kubectl_explain() {
    for (path, field) in schemas().into_iter().flat_map(|schema| fields(schema, "")) {
        assert!(field["description"].as_str().is_some_and(|text| !text.is_empty()), "{path} has no description");
    }
}

#[test]
fn every_field_of_a_spec_is_in_the_manual() {
    let manual = include_str!("../../../docs/kubernetes.md");
    for (path, field) in schemas().into_iter().flat_map(|schema| fields(&schema["properties"]["spec"], "")) {
        // Kubernetes documents what is inside these.
        let path = [".requests", ".limits"].iter().fold(&path[..], |path, inner| path.split(inner).next().unwrap());
        let path = path.strip_suffix(".name").filter(|list| list.ends_with(".imagePullSecrets")).unwrap_or(path);
        let is_leaf = field.get("properties").is_none();
        // Pod settings are described once, for the three places that have them.
        let end = path.find(".pod.").map_or(path.len(), |start| start + ".pod".len());
        for name in [&path[..end], &path[end..]].into_iter().filter_map(|name| name.strip_prefix('.')) {
            assert!(!is_leaf || manual.contains(&format!("`{name}`")), "docs/kubernetes.md lacks {path}");
        }
    }
}

/// The API server refuses a CRD whose rules could cost too much, and takes an unbounded string to be 3 MiB long.
#[test]
fn every_string_of_a_spec_is_bounded() {
    for (path, field) in schemas().into_iter().flat_map(|schema| fields(&schema["properties"]["spec"], "")) {
        let bounded = field.get("maxLength").or(field.get("enum")).is_some();
        assert!(field["type"] != "string" || bounded, "{path} has no maxLength");
    }
}

/// The API server refuses a CRD with a rule that blames a field which does not exist.
#[test]
fn every_rule_blames_a_field() {
    for spec in schemas().map(|schema| &schema["properties"]["spec"]) {
        for rule in spec["x-kubernetes-validations"].as_array().unwrap() {
            assert!(fields(spec, "").iter().any(|(path, _)| rule["fieldPath"] == *path), "{rule}");
        }
    }
}

/// A status that the API server filled in or refused would never equal the operator's, which would write it for ever.
#[test]
fn a_status_is_stored_as_it_is_written() {
    for status in schemas().map(|schema| &schema["properties"]["status"]) {
        assert_eq!(status.get("required"), None);
        assert_eq!(status["properties"]["acceptedSpec"]["x-kubernetes-preserve-unknown-fields"], true);
        for (path, field) in fields(status, "") {
            assert_eq!(field.get("default"), None, "{path}");
        }
    }
}
