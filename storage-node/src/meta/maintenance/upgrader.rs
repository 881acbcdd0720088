//! Switches newer behaviour of the state machine on, once every member has it.

use std::time::Duration;

use futures::future::join_all;
use weft_core::Result;
use weft_core::proto::command::Kind;

use super::{Context, note_failure};
use crate::meta::state::{APPLY_VERSION, View, keys};
use crate::meta::status::identify;

const TICK: Duration = Duration::from_secs(2);

pub async fn run(context: &Context) {
    while note_failure("upgrade", try_raise(context).await) != Some(true) {
        tokio::time::sleep(TICK).await;
    }
}

/// Says whether this build's version is in force. A member that does not answer may be an older one.
async fn try_raise(Context { node, .. }: &Context) -> Result<bool> {
    if node.probe(|view| view.require(&keys::cluster())).await?.version >= APPLY_VERSION {
        return Ok(true);
    }
    let members = node.members(&node.metrics());
    let identities = join_all(members.iter().map(|member| identify(node, member))).await;
    if !identities.into_iter().all(|identity| identity.is_some_and(|it| it.apply_version >= APPLY_VERSION)) {
        return Ok(false);
    }
    node.propose(Kind::RaiseVersion(APPLY_VERSION)).await?;
    tracing::info!(version = APPLY_VERSION, "every member has this version of the state machine, so it is in force");
    Ok(true)
}
