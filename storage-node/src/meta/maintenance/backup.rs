//! Backs the metadata up into each pool, on as many servers as it takes to survive what the pool survives.
//!
//! The servers report the age of what they have, so a new leader keeps the schedule.

use std::collections::{BTreeSet, HashMap};
use std::time::Duration;

use tokio::time::{Instant, sleep};
use tokio_stream::StreamExt;
use weft_core::Result;
use weft_core::proto::{DataServer, KeepBackupRequest, PoolConfig};

use super::{Context, note_failure};
use crate::meta::raft::backup;
use crate::meta::state::{View, keys, query};

const TICK: Duration = Duration::from_secs(2);
/// The least time between two tries on a server, unless the interval is shorter. Its reports lag behind.
const REST: Duration = Duration::from_secs(60);
const TRANSFER_LIMIT: Duration = Duration::from_secs(600);

pub async fn run(context: &Context) {
    let mut resting = HashMap::<u64, Instant>::new();
    loop {
        sleep(TICK).await;
        resting.retain(|_, until| *until > Instant::now());
        let read = context.node.probe(|view| {
            let bytes = view.get(&keys::metadata_bytes())?.unwrap_or_default().value;
            Ok((view.values(&keys::pools())?, view.values(&keys::servers())?, bytes))
        });
        let Some((pools, mut servers, bytes)) = note_failure("backup", read.await) else { continue };
        let presence = &context.leadership.presence;
        // A backup's framing takes less than its pairs.
        servers
            .retain(|it| it.takes_data() && presence.is_heard(it.id) && presence.has_room_for(it.id, 2 * bytes, false));
        for pool in pools.into_iter().filter_map(|pool| pool.config).filter(|pool| !pool.paused) {
            let (interval, keepers) = (pool.backup_interval_seconds, keepers(&pool, &servers));
            for server in servers.iter().filter(|server| server.pool == pool.name && interval > 0) {
                // A server that once stood in stays current, or its copy could be taken for the newest.
                let age = presence.usage(server.id).and_then(|usage| usage.backup_age_seconds);
                if age.map_or(keepers.contains(&server), |age| age >= interval) && !resting.contains_key(&server.id) {
                    note_failure("backup", send(context, server).await);
                    resting.insert(server.id, Instant::now() + REST.min(Duration::from_secs(interval)));
                }
            }
        }
    }
}

/// The lowest ordinals in different failure domains, so that a person knows where to look.
fn keepers<'a>(pool: &PoolConfig, servers: &'a [DataServer]) -> Vec<&'a DataServer> {
    let mut candidates = Vec::from_iter(servers.iter().filter(|server| server.pool == pool.name));
    candidates.sort_by_key(|server| (server.name.len(), &server.name));
    let mut domains = BTreeSet::new();
    candidates.retain(|server| server.domain(pool.failure_domain()).is_some_and(|domain| domains.insert(domain)));
    candidates.truncate(pool.geometry.unwrap_or_default().parity as usize + 1);
    candidates
}

async fn send(Context { node, .. }: &Context, server: &DataServer) -> Result<()> {
    // A deposed leader's state must not displace a newer backup.
    node.confirm_lead().await?;
    let (address, server) = (query::address(server, 0, true), server.id);
    let keep = node.data_servers.call(&address, TRANSFER_LIMIT, |mut data| async move {
        let pages =
            backup::stream(node.clone(), false).map_while(|page| note_failure("backup", page.map_err(Into::into)));
        data.keep_backup(pages.map(move |page| KeepBackupRequest { server, page: Some(page) })).await
    });
    keep.await.map(drop)
}

#[cfg(test)]
mod tests {
    use weft_core::proto::Geometry;

    use super::*;

    #[test]
    fn no_two_copies_share_a_node_and_low_ordinals_come_first() {
        let server =
            |(name, node): (&str, &str)| DataServer { name: name.into(), node: node.into(), ..Default::default() };
        let servers = [("d-10", "d"), ("d-3", "c"), ("d-2", "b"), ("d-1", "a"), ("d-0", "a")].map(server);
        let pool = PoolConfig { geometry: Some(Geometry { data: 2, parity: 2 }), ..PoolConfig::default() };
        assert_eq!(Vec::from_iter(keepers(&pool, &servers).iter().map(|it| &it.name)), ["d-0", "d-2", "d-3"]);
    }
}
