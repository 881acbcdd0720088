//! What the groups add up to, given which servers are up.

use std::collections::{BTreeSet, HashMap};

use weft_core::limits::MAX_PARITY;
use weft_core::proto::{GroupRecord, PoolStatus};
use weft_core::redundancy::survivable_node_losses;

use super::state::{View, keys};
use crate::error::Result;

#[derive(Clone, Copy, Debug, Default)]
pub struct Holdings {
    pub slots: u64,
    pub shard_bytes: u64,
    pub holds_unavailable_data: bool,
}

#[derive(Clone, Debug, Default)]
pub struct Survey {
    /// Only the counts are filled in.
    pub pools: HashMap<String, PoolStatus>,
    pub servers: HashMap<u64, Holdings>,
}

/// How many more of the group's servers may fail. Negative if it cannot be read.
pub fn margin(group: &GroupRecord, up: &BTreeSet<u64>) -> i64 {
    let present = group.slots.iter().filter(|slot| up.contains(&slot.server)).count();
    present as i64 - i64::from(group.geometry.unwrap_or_default().data)
}

/// Lowers the pool's survivable node losses to those of a stripe.
pub fn count_stripe(pool: &mut PoolStatus, losses: u32) {
    pool.survivable_node_losses = Some(pool.survivable_node_losses.map_or(losses, |least| least.min(losses)));
}

pub fn survey(view: &impl View, up: &BTreeSet<u64>) -> Result<Survey> {
    let mut survey = Survey::default();
    let servers = view.values(&keys::servers())?.into_iter().filter(|server| up.contains(&server.id));
    let nodes: HashMap<_, _> = servers.map(|server| (server.id, server.node)).collect();
    // `bad` has a bit for each position whose shard is known to be bad.
    let node_losses = |group: &GroupRecord, bad: u32| {
        let good = group.slots.iter().enumerate().filter(|(position, _)| bad & 1 << position == 0);
        survivable_node_losses(
            good.filter_map(|(_, slot)| nodes.get(&slot.server)),
            group.geometry.unwrap_or_default().data,
        )
    };
    for pool in view.values(&keys::pools())? {
        let name = pool.config.as_ref().map(|config| config.name.clone()).unwrap_or_default();
        let status = PoolStatus {
            pending_moves: view.all(&keys::planned_moves(&name))?.len() as u64,
            moved_slots: pool.moved_slots,
            moved_bytes: pool.moved_bytes,
            groups_by_margin: vec![0; MAX_PARITY as usize + 1],
            config: pool.config,
            scrub: pool.scrub,
            ..PoolStatus::default()
        };
        survey.pools.insert(name, status);
    }
    view.each(&keys::groups(), |row| {
        let group = row.value;
        let (margin, has_data) = (margin(&group, up), group.live_segments > 0);
        for slot in &group.slots {
            let holdings = survey.servers.entry(slot.server).or_default();
            holdings.slots += 1;
            holdings.shard_bytes += group.slot_bytes;
            holdings.holds_unavailable_data |= has_data && margin < 0;
        }
        if let Some(target) = group.moving.and_then(|moving| moving.target) {
            survey.servers.entry(target.server).or_default().slots += 1;
        }
        let pool = survey.pools.entry(group.pool.clone()).or_default();
        let wanted = pool.config.as_ref().and_then(|config| config.geometry);
        if has_data {
            pool.groups += 1;
            pool.live_bytes += group.live_bytes;
            pool.unavailable_groups += u64::from(margin < 0);
            pool.degraded_groups += u64::from((0..wanted.unwrap_or_default().parity.into()).contains(&margin));
            if let Some(count) = usize::try_from(margin).ok().and_then(|nth| pool.groups_by_margin.get_mut(nth)) {
                *count += 1;
            }
            pool.narrow_groups += u64::from(group.geometry != wanted);
            count_stripe(pool, node_losses(&group, 0));
        }
        Ok(())
    })?;
    view.each(&keys::damage(), |row| {
        let group = view.require(&keys::groups().with(row.number(0)))?;
        let pool = survey.pools.entry(group.pool.clone()).or_default();
        pool.damaged_segments += 1;
        count_stripe(pool, node_losses(&group, row.value.positions));
        Ok(())
    })?;
    Ok(survey)
}
