//! The metadata server's RPCs.

mod admin;
mod files;
mod registry;
mod slots;
mod trust;
mod usage;

use std::sync::Arc;

pub use self::trust::TrustService;
use super::node::Node;

#[derive(Clone)]
pub struct Service {
    pub node: Arc<Node>,
}

type Answer<T> = Result<tonic::Response<T>, tonic::Status>;

fn answer<T>(result: weft_core::Result<T>) -> Answer<T> {
    Ok(tonic::Response::new(result?))
}
