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
    if *previous == status {
        return Ok(report::is_settled(&current));
    }
    // The write carries the cached resourceVersion, so a status that was derived from a stale one is refused.
    let mut updated = DynamicObject::clone(&object.stored);
    updated.data["status"] = status;
    let resource = ApiResource::erase::<K>(&());
    let api = Api::namespaced_with(context.client.clone(), &updated.namespace().unwrap_or_default(), &resource);
    let options = PostParams { field_manager: Some(MANAGER.to_owned()), ..PostParams::default() };
    let written: Option<DynamicObject> =
        unless_raced(api.replace_status(&updated.name_any(), &options, &updated).await)?;
    if let Some(subject) = written.map(|written| written.object_ref(&resource)) {
        for notice in report::notices(&conditions(previous), &current) {
            events::publish(context, &subject, notice).await;
        }
    }
    Ok(false)
}

fn conditions(status: &Value) -> Vec<Condition> {
    Vec::deserialize(&status["conditions"]).unwrap_or_default()
}
