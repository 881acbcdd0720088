//! Disruption budgets that follow the real health, so that a drain never takes what the data cannot spare.

use std::time::Duration;

use kube::{
    Api, Client,
    api::{ApiResource, DynamicObject, GroupVersionKind},
};
use weft_core::proto::ClusterStatus;

use super::{Context, Error, children::Children, objects::Tier};

const RETRY_PAUSE: Duration = Duration::from_secs(2);

/// Kubernetes has `policy/v1` from 1.21 on.
pub async fn discover_version(client: &Client) -> &'static str {
    loop {
        match client.list_api_group_resources("policy/v1").await {
            Ok(_) => return "v1",
            Err(kube::Error::Api(status)) if status.code == 404 => return "v1beta1",
            Err(error) => tracing::warn!(%error, "cannot find out the version of PodDisruptionBudget"),
        }
        tokio::time::sleep(RETRY_PAUSE).await;
    }
}

pub async fn ensure(
    context: &Context,
    children: &mut Children,
    tier: &Tier<'_>,
    cluster: Option<&ClusterStatus>,
) -> Result<(), Error> {
    let kind = ApiResource::from_gvk(&GroupVersionKind::gvk("policy", context.budget_version, "PodDisruptionBudget"));
    let namespace = tier.owner.namespace.as_deref().unwrap_or_default();
    let api = Api::<DynamicObject>::namespaced_with(context.client.clone(), namespace, &kind);
    children.ensure_through(&api, context, &tier.owner, tier.budget(context.budget_version, cluster), None).await
}
