//! kube's `finalizer`, for a caller that does its other work elsewhere.

use std::{fmt::Debug, sync::Arc};

use kube::{
    Api, Resource,
    runtime::{
        controller::Action,
        finalizer::{self, Event, finalizer},
    },
};
use serde::{Serialize, de::DeserializeOwned};

use super::Error;

/// Puts the finalizer on an object that stays. On a deleted one it runs `cleanup`, and takes the finalizer off if that
/// gives true. Returns false if the object is still held, or has changed since it was read.
pub async fn finalize<K: Resource + Clone + Debug + Serialize + DeserializeOwned>(
    api: &Api<K>,
    name: &str,
    object: Arc<K>,
    cleanup: impl Future<Output = Result<bool, Error>>,
) -> Result<bool, Error> {
    let handle = async |event| match event {
        Event::Cleanup(_) if !cleanup.await? => Err(Error::Held),
        _ => Ok(Action::await_change()),
    };
    match finalizer(api, name, object, handle).await {
        Ok(_) => Ok(true),
        Err(finalizer::Error::CleanupFailed(Error::Held)) => Ok(false),
        Err(finalizer::Error::ApplyFailed(error) | finalizer::Error::CleanupFailed(error)) => Err(error),
        Err(finalizer::Error::AddFinalizer(error) | finalizer::Error::RemoveFinalizer(error)) => match error {
            // The patch tests the list of finalizers that it was made for.
            kube::Error::Api(status) if matches!(status.code, 404 | 409 | 422) => Ok(false),
            error => Err(error.into()),
        },
        Err(other) => Err(Error::Unusable(other.to_string())),
    }
}
