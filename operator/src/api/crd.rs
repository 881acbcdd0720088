//! The CustomResourceDefinitions, generated from the types and the rules.

use std::{fmt::Debug, sync::LazyLock};

use k8s_openapi::NamespaceResourceScope;
use kube::{
    CustomResourceExt, Resource,
    core::cel::{CompiledSchema, compile_schema},
};
use serde::{Serialize, de::DeserializeOwned};
use serde_json::{Value, json};

use super::{FileSystem, Problem, StoragePool, rules};

const SCHEMA: &str = "/spec/versions/0/schema/openAPIV3Schema";

/// One of Weft's two kinds.
pub trait Kind:
    Resource<DynamicType = (), Scope = NamespaceResourceScope> + Clone + Debug + Serialize + DeserializeOwned
{
    fn definition() -> &'static Definition;

    /// What is wrong with the sizes, rates and durations of the spec.
    fn amount_problems(&self, previous: Option<&Self>) -> Vec<Problem>;

    /// Fills in the fields whose default is chosen once, when the object is created.
    fn with_defaults_of(&self, _previous: &Self) -> Self {
        self.clone()
    }
}

impl Kind for FileSystem {
    fn definition() -> &'static Definition {
        static DEFINITION: LazyLock<Definition> = LazyLock::new(|| Definition::of::<FileSystem>(rules::FILE_SYSTEM));
        &DEFINITION
    }

    fn amount_problems(&self, previous: Option<&Self>) -> Vec<Problem> {
        rules::file_system_amounts(self, previous)
    }
}

impl Kind for StoragePool {
    fn definition() -> &'static Definition {
        static DEFINITION: LazyLock<Definition> = LazyLock::new(|| Definition::of::<StoragePool>(rules::POOL));
        &DEFINITION
    }

    fn amount_problems(&self, previous: Option<&Self>) -> Vec<Problem> {
        rules::pool_amounts(self, previous)
    }

    fn with_defaults_of(&self, previous: &Self) -> Self {
        let mut pool = self.clone();
        pool.spec.stripe_width.get_or_insert(previous.spec.width());
        pool
    }
}

pub struct Definition {
    crd: Value,
    pub(super) rules: CompiledSchema,
}

impl Definition {
    fn of<K: CustomResourceExt>(rules: &[rules::Rule]) -> Self {
        let mut crd = json!(K::crd());
        // Deleting a CRD deletes every object of its kind, so `helm uninstall` must leave it.
        crd["metadata"]["annotations"] = json!({"helm.sh/resource-policy": "keep"});
        let schema = crd.pointer_mut(SCHEMA).expect("a derived CRD has a schema");
        use_kubernetes_conventions(schema);
        schema["x-kubernetes-validations"] = json!([rules::name_rule()]);
        schema["properties"]["spec"]["x-kubernetes-validations"] = rules.iter().map(rules::Rule::to_json).collect();
        let rules = compile_schema(schema);
        crd.sort_all_objects();
        Self { crd, rules }
    }

    /// The OpenAPI schema of a whole object.
    pub fn schema(&self) -> &Value {
        self.crd.pointer(SCHEMA).unwrap_or(&Value::Null)
    }

    pub fn to_yaml(&self) -> Result<String, serde_yaml::Error> {
        let lines: String = serde_yaml::to_string(&self.crd)?.lines().map(quote_old_booleans).collect();
        Ok(format!("# Generated from operator/src/api. Do not edit.\n{lines}"))
    }
}

/// Kubernetes reads YAML 1.1, where these words are booleans. The library writes YAML 1.2, and leaves them bare.
fn quote_old_booleans(line: &str) -> String {
    let is_boolean = |word: &str| ["y", "n", "yes", "no", "on", "off"].iter().any(|it| word.eq_ignore_ascii_case(it));
    match line.rsplit_once(' ') {
        Some((start, word)) if start.ends_with([':', '-']) && is_boolean(word) => format!("{start} '{word}'\n"),
        _ => format!("{line}\n"),
    }
}

/// Both definitions as one YAML stream.
pub fn crds_yaml() -> Result<String, serde_yaml::Error> {
    Ok(format!("{}---\n{}", FileSystem::definition().to_yaml()?, StoragePool::definition().to_yaml()?))
}

fn use_kubernetes_conventions(schema: &mut Value) {
    let Some(keywords) = schema.as_object_mut() else { return };
    // OpenAPI v2 cannot describe a nullable field, so `kubectl explain` and validation would lose its subfields.
    keywords.remove("nullable");
    if let Some(Value::Array(choices)) = keywords.get_mut("enum") {
        choices.retain(|choice| !choice.is_null());
    }
    if let Some(Value::String(format)) = keywords.get_mut("format")
        && format.starts_with("uint")
    {
        format.remove(0);
    }
    if let Some(Value::String(description)) = keywords.get_mut("description") {
        *description = description.split_whitespace().collect::<Vec<_>>().join(" ");
    }
    if let Some(Value::Object(properties)) = keywords.get_mut("properties") {
        properties.values_mut().for_each(use_kubernetes_conventions);
    }
    if let Some(items) = keywords.get_mut("items") {
        use_kubernetes_conventions(items);
    }
}
