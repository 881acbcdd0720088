//! Switches newer behaviour of the state machine on, once every member has it.

use std::sync::Arc;
use std::time::Duration;

use weft_core::Result;
use weft_core::proto::command::Kind;

use super::{Context, Duty, Next};
use crate::meta::raft::Node;
use crate::meta::state::{APPLY_VERSION, query};

pub struct Upgrader;

impl Duty for Upgrader {
    const NAME: &str = "upgrade";
    const PERIOD: Duration = Duration::from_secs(2);

    async fn round(&mut self, context: &Arc<Context>) -> Result<Next> {
        Ok(if try_raise(&context.node).await? { Next::Never } else { Next::Later })
    }
}

/// Says whether this build's version is in force. A member that does not answer may be an older one.
pub async fn try_raise(node: &Node) -> Result<bool> {
    if node.probe(|view| query::cluster(view)).await?.version >= APPLY_VERSION {
        return Ok(true);
    }
    let members = node.identify_members().await;
    if !members.into_iter().all(|(_, identity)| identity.is_some_and(|it| it.apply_version >= APPLY_VERSION)) {
        return Ok(false);
    }
    node.propose(Kind::RaiseVersion(APPLY_VERSION)).await?;
    tracing::info!(version = APPLY_VERSION, "every member has this version of the state machine, so it is in force");
    Ok(true)
}
