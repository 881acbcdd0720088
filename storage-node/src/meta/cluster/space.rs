//! How much more the metadata may grow. A leader whose own volume is full leaves that question to another member.

use futures::future::join_all;
use weft_core::proto::command::Room;
use weft_core::{Code, Result};

use crate::meta::node::{Node, not_leader};
use crate::meta::state::{View, keys};
use crate::meta::status::identify;

const MIN_FREE_BYTES: u64 = 256 << 20;

/// Fails with `NotLeader` if it hands over instead.
pub async fn measure(node: &Node) -> Result<Room> {
    let read = node.read_local(|view| {
        Ok((view.get(&keys::metadata_bytes())?.unwrap_or_default().value, view.database().usage()?.1))
    });
    let ((bytes, free), limit) = (read.await?, node.metadata_limit());
    let needed = MIN_FREE_BYTES.min(limit);
    // With a margin, so that members that are about as full do not pass the lead around.
    if free < needed
        && let Some(successor) = voter_with_room(node, needed + needed / 4).await
    {
        tracing::warn!(free, "this leader's volume is nearly full, so it hands over");
        node.raft.trigger().transfer_leader(successor).await.map_err(not_leader)?;
        return Err(Code::NotLeader.into());
    }
    Ok(if bytes > limit || free < needed {
        Room::None
    } else if bytes > limit / 2 {
        Room::NotForInline
    } else {
        Room::Plenty
    })
}

async fn voter_with_room(node: &Node, bytes: u64) -> Option<u64> {
    let metrics = node.metrics();
    let mut others = node.members(&metrics);
    others.retain(|member| member.id != metrics.id && metrics.membership_config.voter_ids().any(|id| id == member.id));
    let identities = join_all(others.iter().map(|member| identify(node, member))).await.into_iter().flatten();
    identities.filter(|it| it.free_bytes >= bytes).max_by_key(|it| it.free_bytes).map(|it| it.id)
}
