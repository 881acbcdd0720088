//! Writes a status when it has changed.

use k8s_openapi::apimachinery::pkg::apis::meta::v1::Condition;
use kube::{
    Resource,
    api::{ApiResource, DynamicObject},
};
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::{Admitted, Context, Error, events, report};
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
    if context.resources.write_status(kind, updated).await? {
        for notice in report::notices(&conditions(previous), &current) {
            events::publish(context, &subject, notice).await;
        }
    }
    Ok(false)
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
