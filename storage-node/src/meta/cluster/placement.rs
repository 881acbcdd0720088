//! Where new stripes go.
//!
//! A stripe is as wide as the failure domains that answer allow, and has each shard in a different one. Lack of space
//! never narrows it: the writer is refused, or waits if space may come back. A writer joins an open group that suits
//! the servers as they are now. A new group goes to the least burdened servers, and to spares only in place of
//! servers that are away.

use std::collections::BTreeSet;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::sync::Arc;

use rand::seq::SliceRandom;
use weft_core::ids::{ServerId, VolumeId};
use weft_core::limits::MAX_SEGMENT_BYTES;
use weft_core::proto::command::{Kind, Reserve};
use weft_core::proto::{
    DataServer, Geometry, GroupRecord, Headroom, PoolConfig, Reservation, ReserveRequest, ServerRole, VolumeRecord,
};
use weft_core::redundancy::survivable_node_losses;
use weft_core::{Code, Failure, Result};

use super::Cluster;
use super::space::Allowance;
use super::survey::Survey;
use crate::error;
use crate::meta::state::{Source, query, takes_reservations};

const MAX_RESERVATION: u32 = 64;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    Client,
    /// Compaction and repair may use the space that is kept for them, and never lower protection.
    Upkeep {
        volume: VolumeId,
        min_parity: u32,
    },
}

/// What a new stripe may look like now.
#[derive(Debug)]
pub struct Choice<'a> {
    pub geometry: Geometry,
    /// The most that these servers allow, and so what every new stripe gets.
    pub survivable_node_losses: u32,
    eligible: Vec<&'a DataServer>,
    /// Spares stand in for active servers that are away, not for those that are full.
    spares_needed: usize,
}

fn is_spare(server: &DataServer) -> bool {
    server.role() == ServerRole::Spare
}

/// The best stripe on the servers that answer. Lack of space never narrows it.
pub fn choose<'a>(
    pool: &PoolConfig,
    answering: impl Iterator<Item = &'a DataServer>,
    has_space: impl Fn(ServerId) -> bool,
) -> Result<Choice<'a>> {
    let domains = |servers: &[&DataServer], spares: bool| {
        let counted = servers.iter().filter(|server| spares || !is_spare(server));
        counted.filter_map(|server| server.domain(pool.failure_domain())).collect::<BTreeSet<_>>().len()
    };
    let mut eligible: Vec<_> = answering.filter(|server| server.pool == pool.name && server.takes_data()).collect();
    let reachable = domains(&eligible, true);
    let geometry = pool.geometry.unwrap_or_default().fit(reachable as u32);
    let geometry =
        geometry.filter(|geometry| geometry.parity > 0 || pool.allow_unprotected_writes).ok_or_else(|| {
            Failure::unavailable(format!(
                "pool {} has servers up in {reachable} failure domains: too few to write safely",
                pool.name
            ))
        })?;
    let width = geometry.width() as usize;
    let spares_needed = width.saturating_sub(domains(&eligible, false));
    eligible.retain(|server| has_space(server.id()) && server.domain(pool.failure_domain()).is_some());
    if domains(&eligible, true) < width || domains(&eligible, false) + spares_needed < width {
        return Err(Failure::new(Code::NoSpace, format!("no space left in pool {}", pool.name)));
    }
    let survivable_node_losses = node_losses(&select(pool, &eligible, width, true), geometry);
    Ok(Choice { geometry, survivable_node_losses, eligible, spares_needed })
}

fn node_losses(servers: &[&DataServer], geometry: Geometry) -> u32 {
    survivable_node_losses(servers.iter().map(|server| &server.node), geometry.data)
}

/// The first `width` servers that are in different domains, with spares last. With `spread`, nodes take turns.
fn select<'a>(pool: &PoolConfig, servers: &[&'a DataServer], width: usize, spread: bool) -> Vec<&'a DataServer> {
    let mut chosen: Vec<&DataServer> = Vec::new();
    while chosen.len() < width {
        let is_apart = |server: &&&DataServer| {
            chosen.iter().all(|other| other.domain(pool.failure_domain()) != server.domain(pool.failure_domain()))
        };
        let neighbours =
            |server: &DataServer| chosen.iter().filter(|other| spread && other.node == server.node).count();
        match servers.iter().filter(is_apart).min_by_key(|server| (is_spare(server), neighbours(server))) {
            Some(server) => chosen.push(server),
            None => break,
        }
    }
    chosen
}

impl Choice<'_> {
    fn suits(&self, group: &GroupRecord) -> bool {
        let servers =
            group.slots.iter().map(|slot| self.eligible.iter().copied().find(|server| server.id == slot.server));
        group.geometry == Some(self.geometry)
            && servers.collect::<Option<Vec<_>>>().is_some_and(|servers| {
                servers.iter().filter(|server| is_spare(server)).count() <= self.spares_needed
                    && self.is_spread(&servers)
            })
    }

    fn is_spread(&self, servers: &[&DataServer]) -> bool {
        node_losses(servers, self.geometry) >= self.survivable_node_losses
    }

    /// So that a pool wider than its stripes writes to all of its servers at once.
    fn groups_wanted(&self) -> usize {
        (self.eligible.iter().filter(|server| !is_spare(server)).count() / self.geometry.width() as usize).max(1)
    }

    /// Servers in different domains, the least burdened first. Where domains share nodes, a more burdened server is
    /// taken only if the stripe then survives the loss of more nodes.
    fn pick(mut self, pool: &PoolConfig, burden: impl Fn(ServerId) -> u64) -> Vec<u64> {
        self.eligible.shuffle(&mut rand::rng());
        self.eligible.sort_by_cached_key(|server| burden(server.id()));
        let select = |spread| select(pool, &self.eligible, self.geometry.width() as usize, spread);
        let servers = Some(select(false)).filter(|servers| self.is_spread(servers)).unwrap_or_else(|| select(true));
        servers.iter().map(|server| server.id).collect()
    }
}

/// What all mounts together may be granted in a pool: no more than its headroom takes, and nothing once it is full.
pub fn grantable_bytes(cluster: &Cluster, pool: &PoolConfig, servers: &[DataServer]) -> u64 {
    let has_space = |id| cluster.liveness.has_space(id, Headroom::None);
    let Ok(choice) = choose(pool, servers.iter(), has_space) else { return 0 };
    let own = servers.iter().filter(|server| server.pool == pool.name && server.role() == ServerRole::Active);
    let usages = own.filter_map(|server| cluster.liveness.usage(server.id())).filter(|it| it.writable_bytes > 0);
    let headrooms = Vec::from_iter(usages.map(|it| it.free_bytes(Headroom::Granted).saturating_sub(it.writable_bytes)));
    let headroom = headrooms.iter().min().map_or(0, |least| least.saturating_mul(headrooms.len() as u64));
    let Geometry { data, parity } = choice.geometry;
    (headroom / u64::from(data + parity) * u64::from(data)).min(cluster.free_bytes(pool, servers).unwrap_or(0))
}

/// What a client that announced `bytes` can commit under `count` indexes.
fn promise(bytes: u64, count: u32) -> u64 {
    bytes.min(u64::from(count.max(1)) * u64::from(MAX_SEGMENT_BYTES))
}

/// With the number of groups that the pool wants open.
fn plan(
    cluster: &Cluster,
    view: &impl Source,
    survey: &Survey,
    request: &ReserveRequest,
    purpose: Purpose,
) -> error::Result<(Reserve, usize)> {
    let volume = match purpose {
        Purpose::Client => query::writable_volume(view, &request.volume)?,
        // It may be deleted, and live on in its clones.
        Purpose::Upkeep { volume, .. } => VolumeRecord { id: volume.0, ..VolumeRecord::default() },
    };
    let pool = query::pool_or_default(view, &request.pool)?;
    let (name, servers, liveness) = (pool.name.clone(), query::servers(view)?, &cluster.liveness);
    let waiting = |message: String| Failure { short_of_space: true, ..Failure::unavailable(message) };
    let answering = servers.iter().filter(|server| liveness.is_up(server) && !request.avoid.contains(&server.id));
    let headroom = match purpose {
        Purpose::Upkeep { .. } => Headroom::Upkeep,
        Purpose::Client if request.granted => Headroom::Granted,
        Purpose::Client => Headroom::None,
    };
    let has_space = |id| liveness.has_space(id, headroom) && !request.full.contains(&id.0);
    // A writer gives up at once for lack of space, and waits if some may come back.
    let choice = choose(&pool, answering, has_space).map_err(|failure| match failure.code() {
        Code::NoSpace if cluster.will_free_space(survey, &name) => {
            waiting(format!("{failure}, until what only backups name is freed"))
        }
        Code::NoSpace if purpose == Purpose::Client && choose(&pool, servers.iter(), has_space).is_ok() => {
            waiting(format!("{failure}, unless servers that are away come back"))
        }
        _ => failure,
    })?;
    let (footprint, mut count) = (survey.footprint(volume.id(), &name), request.count.min(MAX_RESERVATION));
    match purpose {
        Purpose::Upkeep { min_parity, .. } if choice.geometry.parity < min_parity => {
            return Err(
                Failure::unavailable(format!("pool {name} has too few servers up to keep its protection")).into()
            );
        }
        Purpose::Upkeep { .. } => {}
        Purpose::Client => match Allowance::of(&volume, footprint, cluster.free_bytes(&pool, &servers)).segments {
            0 => {
                let message = format!("volume {} must wait until its dead data in pool {name} is freed", volume.name);
                let has_snapshots = !query::snapshots(view, volume.id())?.is_empty();
                let message = if has_snapshots { format!("{message}, or snapshots are deleted") } else { message };
                return Err(waiting(message).into());
            }
            allowed => count = count.min(allowed),
        },
    }

    let open = footprint.into_iter().flat_map(|footprint| footprint.open.values());
    let fits =
        |group: &GroupRecord| takes_reservations(group) && cluster.promises.fits(group, promise(request.bytes, count));
    let mut open = Vec::from_iter(open.filter(|group| fits(group) && choice.suits(group)));
    open.shuffle(&mut rand::rng());
    let reserve = Reserve { volume: volume.id, pool: name, count, ..Reserve::default() };
    let (joined, wanted) = (open.iter().min_by_key(|it| request.busy_groups.contains(&it.id)), choice.groups_wanted());
    if let Some(group) = joined.filter(|_| open.len() >= wanted) {
        return Ok((Reserve { group: group.id, ..reserve }, wanted));
    }
    let loads = choice.eligible.iter().map(|server| liveness.usage(server.id()).unwrap_or_default().load);
    let usual_load =
        (loads.sum::<f64>() / choice.eligible.len() as f64).max(pool.rebalance.unwrap_or_default().min_load);
    // In percent. Load lags behind placement, so an open group counts at once, and writers do not herd.
    let burden = |server: ServerId| {
        let writing = open.iter().filter(|group| group.slots.iter().any(|slot| slot.server() == server)).count();
        let usage = liveness.usage(server).unwrap_or_default();
        let load = if usage.load < usual_load / 2.0 { 0 } else { (100.0 * usage.load / usual_load.max(1.0)) as u64 };
        (100 * writing as u64 + usage.used_bytes / (usage.capacity_bytes / 100).max(1)).saturating_add(load)
    };
    Ok((Reserve { geometry: Some(choice.geometry), servers: choice.pick(&pool, burden), ..reserve }, wanted))
}

pub async fn reserve(cluster: &Arc<Cluster>, request: ReserveRequest, purpose: Purpose) -> Result<Reservation> {
    // One at a time in a volume, so that each sees what the last took of its allowance, and the group that it opened.
    let lane =
        BuildHasherDefault::<DefaultHasher>::default().hash_one(&request.volume) as usize % cluster.reserving.len();
    let (_turn, bytes) = (cluster.reserving[lane].lock().await, request.bytes);
    let (reserve, wanted) =
        cluster.survey(move |cluster, view, survey| plan(cluster, view, survey, &request, purpose)).await?;
    let reply = cluster.node.propose(Kind::Reserve(reserve)).await.map_err(|failure| match failure.code() {
        Code::Sealed => Failure::unavailable("the chosen group has just closed"),
        _ => failure,
    })?;
    let (group, first) = (reply.group.unwrap_or_default(), reply.number as u32);
    let count = group.reserved - first;
    cluster.promises.add(&group, promise(bytes, count));
    let layout = cluster.node.read_local(move |view| query::layout(view, &group, |_| true)).await;
    // A server of the group may have retired since, which is no fault of the request.
    let group = Some(layout.map_err(|failure| Failure::unavailable(failure.message))?);
    Ok(Reservation { group, first, count, parallel_groups: wanted as u32 })
}

#[cfg(test)]
mod tests {
    use weft_core::proto::FailureDomain;

    use super::*;

    /// One server for each character: `a` is active, `s` a spare. Digits give each one's node.
    fn servers(roles: &str, nodes: &str) -> Vec<DataServer> {
        let server = |((role, node), id): ((char, char), u64)| DataServer {
            id,
            name: id.to_string(),
            node: node.into(),
            role: if role == 'a' { ServerRole::Active } else { ServerRole::Spare }.into(),
            ..DataServer::default()
        };
        roles.chars().zip(nodes.chars()).zip(1..).map(server).collect()
    }

    fn stripe(data: u32, parity: u32, servers: &[DataServer], full: u64) -> Result<(String, Vec<u64>), Code> {
        let pool = PoolConfig { geometry: Some(Geometry { data, parity }), ..PoolConfig::default() };
        let choice = choose(&pool, servers.iter(), |id| id.0 != full).map_err(|failure| failure.code())?;
        Ok((choice.geometry.to_string(), choice.pick(&pool, |id| id.0)))
    }

    #[test]
    fn a_spare_stands_in_before_the_stripe_narrows_and_parity_goes_last() {
        assert_eq!(stripe(3, 1, &servers("saaaa", "12345"), 0), Ok(("3+1".into(), vec![2, 3, 4, 5])));
        assert_eq!(stripe(3, 1, &servers("saaa", "1234"), 0), Ok(("3+1".into(), vec![2, 3, 4, 1])));
        assert_eq!(stripe(3, 1, &servers("aaa", "123"), 0), Ok(("2+1".into(), vec![1, 2, 3])));
        assert_eq!(stripe(4, 2, &servers("aaa", "123"), 0), Ok(("1+2".into(), vec![1, 2, 3])));
        assert_eq!(stripe(4, 2, &servers("aa", "12"), 0), Ok(("1+1".into(), vec![1, 2])));
        assert_eq!(stripe(4, 2, &servers("a", "1"), 0), Err(Code::Unavailable));
    }

    #[test]
    fn no_two_shards_share_a_failure_domain() {
        assert_eq!(stripe(3, 1, &servers("aaaa", "1123"), 0), Ok(("2+1".into(), vec![1, 3, 4])));
        assert_eq!(stripe(1, 1, &servers("aa", "11"), 0), Err(Code::Unavailable));
    }

    #[test]
    fn pods_on_different_nodes_are_preferred_where_that_survives_a_node_more() {
        let on_pods = |data, parity, servers: Vec<DataServer>| {
            let (geometry, failure_domain) = (Some(Geometry { data, parity }), FailureDomain::Pod.into());
            let pool = PoolConfig { geometry, failure_domain, ..PoolConfig::default() };
            let choice = choose(&pool, servers.iter(), |_| true).unwrap();
            (choice.survivable_node_losses, choice.pick(&pool, |id| id.0))
        };
        assert_eq!(on_pods(1, 1, servers("aaaa", "1122")), (1, vec![1, 3]));
        assert_eq!(on_pods(4, 2, servers("aaaaaaaa", "11112233")), (1, vec![1, 5, 7, 2, 6, 8]));
        assert_eq!(on_pods(3, 1, servers("aaaaaa", "111222")), (0, vec![1, 2, 3, 4]));
        assert_eq!(on_pods(1, 1, servers("aas", "112")), (0, vec![1, 2]));
    }

    #[test]
    fn a_full_server_neither_narrows_the_stripe_nor_spends_the_spare() {
        assert_eq!(stripe(3, 1, &servers("aaaas", "12345"), 2), Err(Code::NoSpace));
        assert_eq!(stripe(3, 1, &servers("aaaaa", "12345"), 2), Ok(("3+1".into(), vec![1, 3, 4, 5])));
    }
}
