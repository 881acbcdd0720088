//! Restarts servers for a new image or new settings: one at a time, and only while all the others are well.

use weft_core::proto::action::Kind;
use weft_core::proto::{Health, MemberStatus, ServerRole};

use super::members::{id, name};
use super::{Cluster, Desired, Environment, Observed, Plan};

/// An outdated member that does not run. Restarting it risks nothing, and is how a failed rollout is reverted.
pub fn broken_member(desired: &Desired, environment: &Environment, observed: &Observed) -> Option<String> {
    let is_stuck = |name: &String| environment.hosts.get(name).is_some_and(|host| host.outdated && !host.ready);
    desired.metadata_names().find(|name| is_stuck(name) && !observed.identities.contains_key(name))
}

pub fn plan(plan: &mut Plan, cluster: &Cluster, desired: &Desired, observed: &Observed) {
    let status = cluster.status;
    let is_outdated = |name: &str| cluster.host(name).is_some_and(|host| host.outdated);
    let is_ready = |name: &str| cluster.host(name).is_some_and(|host| host.ready);
    let is_up =
        |name: &str| status.servers.iter().any(|it| it.up && it.server.as_ref().is_some_and(|it| it.name == name));
    let running = desired.pools.iter().filter(|pool| !pool.config.paused && !pool.unwanted);
    let servers = Vec::from_iter(running.flat_map(|pool| pool.server_names()));

    let broken = servers.iter().find(|name| is_outdated(name) && !is_ready(name) && !is_up(name)).cloned();
    plan.restart = broken.or_else(|| broken_member(desired, cluster.environment, observed));
    let all_is_well = status.health() == Health::Healthy
        && plan.actions.is_empty()
        && status.recycles.is_empty()
        && status.members.iter().all(|member| member.caught_up && is_ready(name(member)))
        && servers.iter().all(|name| is_up(name) && is_ready(name))
        && status.servers.iter().flat_map(|it| &it.server).all(|server| server.role() != ServerRole::Leaving);
    if plan.restart.is_some() || !all_is_well {
        return;
    }
    let (leaders, followers): (Vec<&MemberStatus>, Vec<_>) = status.members.iter().partition(|member| member.leader);
    let next = servers.iter().map(String::as_str).chain(followers.iter().map(|it| name(it))).find(|it| is_outdated(it));
    match (next, leaders.first().map(|leader| name(leader)).filter(|it| is_outdated(it)), followers.first()) {
        (Some(server), ..) | (None, Some(server), None) => plan.restart = Some(server.to_owned()),
        (None, Some(_), Some(successor)) => plan.actions.push(Kind::HandOver(id(successor))),
        (None, None, _) => {}
    }
}
