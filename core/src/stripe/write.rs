//! Writes one whole stripe.

use std::time::Duration;

use bytes::Bytes;
use futures::future::try_join_all;

use super::{Stripe, parity};
use crate::Failure;
use crate::net::DataServers;
use crate::proto::{GroupLayout, Headroom, Segment, WriteShardRequest};

/// A server that answers pings but takes this long has a stuck disk.
const WRITE_LIMIT: Duration = Duration::from_secs(20);

#[derive(Debug)]
pub struct WriteFailure {
    /// The server that failed, unless the request itself was at fault.
    pub server: Option<u64>,
    pub failure: Failure,
}

impl From<Failure> for WriteFailure {
    fn from(failure: Failure) -> Self {
        Self { server: None, failure }
    }
}

/// Returns once every shard is synced. After a failure, `index` must not be used again.
pub async fn write_stripe(
    servers: &DataServers,
    group: &GroupLayout,
    index: u32,
    bytes: &Bytes,
    headroom: Headroom,
) -> Result<Segment, WriteFailure> {
    let stripe = Stripe::plan(group.id, index, bytes.len(), group.geometry)?;
    if group.slots.len() != stripe.geometry().width() as usize {
        return Err(Failure::invalid("the group's slots do not match its geometry").into());
    }
    let writes = (0..).zip(parity::encode(&stripe, bytes)?).map(|(shard, data)| {
        let slot = &group.slots[stripe.position_of(shard)];
        let request = WriteShardRequest {
            server: slot.server,
            slot: slot.slot,
            segment: Some(stripe.segment()),
            geometry: group.geometry,
            shard,
            cells: Some(stripe.identity(shard).protect(data)),
            headroom: headroom.into(),
            ticket: slot.ticket.clone(),
        };
        async move {
            let written = servers.call(slot, WRITE_LIMIT, |mut data| async move { data.write_shard(request).await });
            written.await.map_err(|failure| WriteFailure { server: Some(slot.server), failure })
        }
    });
    try_join_all(writes).await?;
    Ok(stripe.segment())
}
