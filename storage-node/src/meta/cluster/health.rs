//! The health of members, servers and pools.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;
use weft_core::proto::admin_client::AdminClient;
use weft_core::proto::command::Room;
use weft_core::proto::{
    Awaited, ClusterStatus, DataServer, Empty, Health, Identity, Member, MemberStatus, PingRequest, ServerRole,
    ServerStatus, StatusRequest,
};
use weft_core::redundancy::survivable_node_losses;
use weft_core::{Code, Result, ms_from_now};

use super::ages::Ages;
use super::frozen::Frozen;
use super::leader::{Leadership, placement};
use super::node::Node;
use super::state::{View, keys, query};
use super::survey::{count_stripe, survey};

const PROBE_TIMEOUT: Duration = Duration::from_millis(1500);
/// A learner this close to the leader's log may vote.
const CAUGHT_UP_ENTRIES: u64 = 500;

pub async fn status(node: &Node, request: StatusRequest) -> Result<ClusterStatus> {
    let leadership = if request.allow_stale { None } else { Some(node.leadership()?) };
    let servers = node.read_local(|view| view.values(&keys::servers())).await?;
    let probes = join_all(servers.into_iter().map(|server| probe_server(node, leadership.as_deref(), request, server)));
    let (servers, members) = tokio::join!(probes, probe_members(node));
    let (stale, ages) = (leadership.is_none(), node.ages.clone());
    let voter_sets = node.metrics().membership_config.get_joint_config().clone();
    let assemble = move |view: &Frozen| {
        let mut status = assemble(view, leadership, &ages, members, servers)?;
        status.survivable_node_losses = least_node_losses(&status, &voter_sets).filter(|_| !stale);
        Ok(status)
    };
    if stale { node.read_local(assemble).await } else { node.read(assemble).await }
}

/// Over all pools and the quorum. While the voters change there are two sets of them, and each needs its majority.
fn least_node_losses(status: &ClusterStatus, voter_sets: &[BTreeSet<u64>]) -> Option<u32> {
    let of_quorum = |voters: &BTreeSet<u64>| {
        let votes = |state: &&MemberStatus| state.up && state.member.as_ref().is_some_and(|it| voters.contains(&it.id));
        let nodes = Vec::from_iter(status.members.iter().filter(votes).map(|state| state.node.as_str()));
        (!nodes.contains(&"")).then(|| survivable_node_losses(nodes, voters.len() as u32 / 2 + 1))
    };
    let of_pools = status.pools.iter().map(|pool| pool.survivable_node_losses).filter(Option::is_some);
    let all = Vec::from_iter(voter_sets.iter().map(of_quorum).chain(of_pools));
    // An unknown figure could be the least, unless another is zero.
    if all.contains(&Some(0)) { Some(0) } else { all.into_iter().min().flatten() }
}

async fn probe_server(
    node: &Node,
    leadership: Option<&Leadership>,
    request: StatusRequest,
    server: DataServer,
) -> ServerStatus {
    let mut up = leadership.map_or(!server.disk_failed, |leadership| leadership.presence.is_up(&server));
    let mut usage = leadership.and_then(|leadership| leadership.presence.usage(server.id));
    // A new leader assumes that servers are up until their heartbeats are due. Status must not.
    if up && (request.fresh || usage.is_none()) {
        let (address, ping) =
            (query::address(&server, 0, true), PingRequest { server: server.id, ..Default::default() });
        match node.data_servers.call(&address, PROBE_TIMEOUT, |mut data| async move { data.ping(ping).await }).await {
            Ok(reply) => usage.get_or_insert_default().used_bytes = reply.used_bytes,
            Err(_) => up = false,
        }
    }
    ServerStatus { server: Some(server), up, usage, ..ServerStatus::default() }
}

/// `None` unless that very member answers promptly.
pub async fn identify(node: &Node, member: &Member) -> Option<Identity> {
    let ask = async { AdminClient::new(node.peers.channel(member).ok()?).identify(Empty {}).await.ok() };
    Some(tokio::time::timeout(PROBE_TIMEOUT, ask).await.ok()??.into_inner()).filter(|it| it.id == member.id)
}

async fn probe_members(node: &Node) -> Vec<MemberStatus> {
    let metrics = &node.metrics();
    let probe = async |member: Member| {
        let identity = identify(node, &member).await;
        let matched = metrics.replication.as_ref().and_then(|all| *all.get(&member.id)?);
        MemberStatus {
            voter: metrics.membership_config.voter_ids().any(|id| id == member.id),
            leader: identity.as_ref().is_some_and(|identity| identity.leads),
            up: identity.is_some(),
            caught_up: matched.is_some_and(|matched| Some(matched.index + CAUGHT_UP_ENTRIES) >= metrics.last_log_index),
            used_bytes: identity.as_ref().map_or(0, |identity| identity.used_bytes),
            node: identity.map(|identity| identity.node).unwrap_or_default(),
            member: Some(member),
            down_ms: 0,
        }
    };
    join_all(node.members(metrics).into_iter().map(probe)).await
}

fn assemble(
    view: &Frozen,
    leadership: Option<Arc<Leadership>>,
    ages: &Ages,
    mut members: Vec<MemberStatus>,
    probed: Vec<ServerStatus>,
) -> crate::error::Result<ClusterStatus> {
    let cluster = view.get(&keys::cluster())?.ok_or(Code::Unavailable)?;
    let since: HashMap<_, _> =
        view.all(&keys::unreachable())?.iter().map(|row| (row.number(0), row.value.value)).collect();
    let down_ms = |id: u64, up: bool| since.get(&id).filter(|_| !up).map_or(0, |since| ages.of(*since));

    let member_name = |status: &MemberStatus| status.member.as_ref().map(|member| member.name.clone());
    for name in &cluster.expected_members {
        if !members.iter().any(|status| member_name(status).as_ref() == Some(name)) {
            let member = Some(Member { name: name.clone(), ..Member::default() });
            members.push(MemberStatus { member, ..MemberStatus::default() });
        }
    }
    members.sort_by_key(member_name);
    for status in &mut members {
        status.down_ms = down_ms(status.member.as_ref().map_or(0, |member| member.id), status.up);
    }

    // The records are read again, as the probes took time.
    let mut records = view.values(&keys::servers())?;
    records.sort_by_key(|server| (server.pool.clone(), server.name.len(), server.name.clone(), !server.displaced));
    let probed: HashMap<_, _> = probed.iter().filter_map(|status| Some((status.server.as_ref()?.id, status))).collect();
    let is_up = |server: &&DataServer| {
        probed.get(&server.id).is_some_and(|status| status.up) && !server.displaced && !server.disk_failed
    };
    let up: BTreeSet<_> = records.iter().filter(is_up).map(|server| server.id).collect();
    let survey = match &leadership {
        Some(leadership) => leadership.survey(view, &up)?,
        None => Arc::new(survey(view, &up)?),
    };
    let describe = |server: &DataServer| {
        let holdings = survey.servers.get(&server.id).copied().unwrap_or_default();
        let moved = server.leaving_bytes.saturating_sub(holdings.shard_bytes);
        let seconds = ms_from_now(server.leaving_since_ms) as f64 / 1000.0;
        let leaving = server.role() == ServerRole::Leaving;
        ServerStatus {
            up: up.contains(&server.id),
            down_ms: down_ms(server.id, up.contains(&server.id)),
            usage: probed.get(&server.id).and_then(|status| status.usage),
            slots: holdings.slots,
            shard_bytes: holdings.shard_bytes,
            holds_unavailable_data: holdings.holds_unavailable_data,
            seconds_left: (leaving && moved > 0)
                .then(|| (seconds * holdings.shard_bytes as f64 / moved as f64).ceil() as u64),
            obstacle: leadership.as_ref().and_then(|leadership| leadership.obstacle(server.id)).unwrap_or_default(),
            answers: leadership.as_ref().is_some_and(|leadership| leadership.presence.is_heard(server.id)),
            server: Some(server.clone()),
        }
    };

    let mut pools: Vec<_> = survey.pools.values().cloned().collect();
    pools.sort_by_key(|pool| pool.config.as_ref().map(|config| config.name.clone()));
    for pool in &mut pools {
        let record = query::pool(view, pool.config.as_ref().map_or("", |config| &config.name))?;
        let recovered_ms = if record.unavailable { 0 } else { ages.of(record.changed_ms) };
        pool.recovered_ms = (record.changed_ms > 0).then_some(recovered_ms);
        pool.rested_ms = (record.moved_ms > 0).then(|| ms_from_now(record.moved_ms));
        pool.set_health(match (pool.unavailable_groups, pool.degraded_groups + pool.damaged_segments) {
            (0, 0) => Health::Healthy,
            (0, _) => Health::Degraded,
            _ => Health::Unavailable,
        });
        if let (Some(leadership), Some(config)) = (&leadership, &pool.config) {
            let answering = records.iter().filter(|server| up.contains(&server.id));
            let choice = placement::choose(config, answering, |id| leadership.presence.has_room(id, false));
            pool.full = choice.as_ref().is_err_and(|failure| failure.code() == Code::NoSpace);
            if let Ok(choice) = choice {
                pool.write_geometry = Some(choice.geometry);
                count_stripe(pool, choice.survivable_node_losses);
            }
        } else {
            // Only the leader knows which servers are up.
            pool.survivable_node_losses = None;
        }
    }
    let of_members = match &leadership {
        None => Health::Unavailable,
        Some(_) if members.iter().all(|member| member.up && member.voter) => Health::Healthy,
        Some(_) => Health::Degraded,
    };
    let text = |name: Vec<u8>| String::from_utf8_lossy(&name).into_owned();
    let awaited = view.all(&keys::awaited())?.into_iter();
    Ok(ClusterStatus {
        health: pools.iter().map(|pool| pool.health()).fold(of_members, Health::min).into(),
        members,
        servers: records.iter().map(describe).collect(),
        pools,
        recycles: view.values(&keys::recycles())?,
        notes: view.get(&keys::notes())?.unwrap_or_default().notes,
        metadata_bytes: view.get(&keys::metadata_bytes())?.unwrap_or_default().value,
        metadata_full: leadership.as_ref().is_some_and(|leadership| leadership.room() == Room::None),
        awaited: awaited.map(|row| Awaited { waited_ms: ages.of(row.value.value), name: text(row.rest) }).collect(),
        foreign_disks: view.all(&keys::foreign_disks())?.into_iter().map(|row| text(row.rest)).collect(),
        restored: cluster.is_restored(),
        file_system: cluster.file_system,
        default_pool: cluster.default_pool,
        last_event: cluster.last_event,
        inline_bytes: cluster.inline_bytes,
        expected_members: cluster.expected_members,
        survivable_node_losses: None,
    })
}

#[cfg(test)]
mod tests {
    use weft_core::proto::PoolStatus;

    use super::*;

    /// Each character is a member's node, with the ids from 1. `?` is an unknown node, and `-` a member that is down.
    fn least(nodes: &str, voter_sets: &[&[u64]], pools: &[Option<u32>]) -> Option<u32> {
        let member = |(node, id): (char, u64)| MemberStatus {
            member: Some(Member { id, ..Member::default() }),
            up: node != '-',
            node: if node.is_alphabetic() { node.into() } else { String::new() },
            ..MemberStatus::default()
        };
        let pool = |&survivable_node_losses| PoolStatus { survivable_node_losses, ..PoolStatus::default() };
        let (members, pools) = (nodes.chars().zip(1..).map(member).collect(), pools.iter().map(pool).collect());
        let voter_sets = Vec::from_iter(voter_sets.iter().map(|ids| ids.iter().copied().collect()));
        least_node_losses(&ClusterStatus { members, pools, ..ClusterStatus::default() }, &voter_sets)
    }

    #[test]
    fn the_quorum_counts_the_nodes_of_voters_that_are_up() {
        assert_eq!(least("abc", &[&[1, 2, 3]], &[]), Some(1));
        assert_eq!(least("aab", &[&[1, 2, 3]], &[]), Some(0));
        assert_eq!(least("ab-d", &[&[1, 2, 3]], &[]), Some(0));
        assert_eq!(least("abca", &[&[1, 2, 3], &[1, 2, 4]], &[]), Some(0));
    }

    #[test]
    fn the_weakest_part_decides_and_an_unknown_node_is_not_guessed() {
        assert_eq!(least("abcde", &[&[1, 2, 3, 4, 5]], &[Some(2), None, Some(1)]), Some(1));
        assert_eq!(least("abc", &[&[1, 2, 3]], &[Some(2)]), Some(1));
        assert_eq!(least("ab?", &[&[1, 2, 3]], &[Some(2)]), None);
        assert_eq!(least("ab?", &[&[1, 2, 3]], &[Some(0)]), Some(0));
    }
}
