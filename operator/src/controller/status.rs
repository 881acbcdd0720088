//! Writes a status when it has changed.

use k8s_openapi::apimachinery::pkg::apis::meta::v1::Condition;
use kube::{
    Api, Resource, ResourceExt,
    api::{ApiResource, DynamicObject, PostParams},
};
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::{Admitted, Context, Error, MANAGER, events, report, unless_raced};
use crate::api::Kind;

/// Says whether the object is settled: its status was already this one, and nothing is under way.
pub async fn write<K: Kind>(context: &Context, object: &Admitted<K>, status: &impl Serialize) -> Result<bool, Error> {
    let (previous, status) = (&object.stored.data["status"], serde_json::to_value(status)?);
    let current = conditions(&status);
    if is_same(previous, &status) {
        return Ok(report::is_settled(&current));
    }
    // The write carries the cached resourceVersion, so a status that was derived from a stale one is refused.
    let mut updated = DynamicObject::clone(&object.stored);
    updated.data["status"] = status;
    let kind = ApiResource::erase::<K>(&());
    let subject = updated.object_ref(&kind);
    let api =
        Api::<DynamicObject>::namespaced_with(context.client.clone(), &updated.namespace().unwrap_or_default(), &kind);
    let options = PostParams { field_manager: Some(MANAGER.to_owned()), ..PostParams::default() };
    if unless_raced(api.replace_status(&updated.name_any(), &options, &updated).await)?.is_some() {
        for notice in report::notices(&conditions(previous), &current) {
            events::publish(context, &subject, notice).await;
        }
    }
    Ok(false)
}

/// Whether the stored status says Ready of the present spec.
pub fn is_ready(object: &DynamicObject) -> bool {
    let is_current = |condition: &Condition| condition.observed_generation == object.metadata.generation;
    conditions(&object.data["status"]).iter().any(|it| it.type_ == "Ready" && it.status == "True" && is_current(it))
}

/// The API server stores 1.0 as 1.
fn is_same(one: &Value, other: &Value) -> bool {
    match (one, other) {
        (Value::Number(one), Value::Number(other)) if one.is_f64() || other.is_f64() => one.as_f64() == other.as_f64(),
        (Value::Object(one), Value::Object(other)) => {
            one.len() == other.len()
                && one.iter().all(|(name, it)| other.get(name).is_some_and(|that| is_same(it, that)))
        }
        _ => one == other,
    }
}

fn conditions(status: &Value) -> Vec<Condition> {
    Vec::deserialize(&status["conditions"]).unwrap_or_default()
}
