//! What the groups add up to.
//!
//! A large file system has hundreds of thousands of groups, and status, placement and compaction ask about them many
//! times a second. So the leader reads them all once, and from then on only those that change: it takes the old record
//! out of the sums, and puts the new one in.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::ops::AddAssign;
use std::sync::Arc;

use weft_core::bitmap;
use weft_core::ids::{GroupId, ServerId, VolumeId};
use weft_core::proto::{DataServer, Geometry, GroupRecord, PoolConfig};
use weft_core::redundancy::survivable_node_losses;

use crate::error::Result;
use crate::meta::state::{Source, query};
use crate::meta::store::{Database, Frozen};

const SMALL_GROUP_BYTES: u64 = 1 << 20;
/// A record's header and index entry.
const RECORD_OVERHEAD_BYTES: u64 = 128;
const DISK_BLOCK_BYTES: u64 = 4096;

/// Why a sealed group is worth rewriting.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Waste {
    /// Its stripes are narrow, or it is to go for another reason.
    Whole,
    /// Its segments are tiny, or lie among dead ones.
    Scattered,
    /// Some of its segments are partly dead.
    Segments,
}

/// Groups that have their slots on the same servers, and so are readable or not all together.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct Placement {
    pool: Arc<str>,
    data_shards: u32,
    servers: Box<[ServerId]>,
}

/// What one volume has in one pool.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Footprint {
    groups: u64,
    /// Of all segments that are not freed.
    pub stored_bytes: u64,
    /// The part of that which only backups name.
    pub retained_bytes: u64,
    pub live_bytes: u64,
    /// The part of `stored_bytes` that former clones have, and whose quotas count it.
    pub clone_bytes: u64,
    pub open: BTreeMap<GroupId, GroupRecord>,
    pub wasteful: BTreeMap<GroupId, Waste>,
    /// The other sealed groups with little in them.
    pub small: BTreeSet<GroupId>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Holdings {
    pub slots: u64,
    pub shard_bytes: u64,
}

/// How a pool's groups with data stand, given which servers are up.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Redundancy {
    /// By how many more servers they may lose. Negative if they cannot be read.
    pub groups_by_margin: BTreeMap<i64, u64>,
    pub narrow_groups: u64,
    pub survivable_node_losses: Option<u32>,
    pub holders_of_unavailable_data: BTreeSet<ServerId>,
}

/// The node of each server that is up.
pub type Nodes = BTreeMap<ServerId, String>;
type ByPool = HashMap<Arc<str>, Redundancy>;

#[derive(Debug, Default)]
pub struct Survey {
    footprints: BTreeMap<(VolumeId, Arc<str>), Footprint>,
    pub servers: HashMap<ServerId, Holdings>,
    /// The number of groups with data.
    placements: HashMap<Placement, u64>,
    /// A pool's geometry never changes.
    pools: HashMap<Arc<str>, Option<Geometry>>,
    /// The last answer, until the placements change.
    redundancy: RefCell<Option<(Nodes, Arc<ByPool>)>>,
}

/// Whether any file has data in it.
pub fn has_data(group: &GroupRecord) -> bool {
    group.live_segments > group.retained_segments
}

/// How many more of the group's servers may fail. Negative if it cannot be read.
pub fn margin(group: &GroupRecord, up: &BTreeSet<ServerId>) -> i64 {
    let present = group.slots.iter().filter(|slot| up.contains(&slot.server())).count();
    present as i64 - i64::from(group.geometry.unwrap_or_default().data)
}

pub fn is_wasteful(stored_bytes: u64, live_bytes: u64) -> bool {
    u128::from(stored_bytes) * 100 > u128::from(live_bytes) * 115
}

/// What only backups name will go by itself, so it counts as gone.
fn waste(group: &GroupRecord, pool_geometry: Option<Geometry>) -> Option<Waste> {
    let segments = u64::from(group.live_segments - group.retained_segments);
    let (stored_bytes, data) = (group.stored_bytes - group.retained_bytes, u64::from(group.geometry?.data));
    // Holes are whole blocks, so each live record can pin a block of its dead neighbours.
    let dead_in_slot = (group.committed_bytes - stored_bytes) / data;
    let overhead = dead_in_slot.min(segments * DISK_BLOCK_BYTES) + segments.checked_sub(1)? * RECORD_OVERHEAD_BYTES;
    if group.geometry != pool_geometry {
        return Some(Waste::Whole);
    }
    if overhead * 20 > group.slot_bytes.saturating_sub(group.retained_bytes / data) {
        return Some(Waste::Scattered);
    }
    is_wasteful(stored_bytes, group.live_bytes).then_some(Waste::Segments)
}

pub fn nodes_up(servers: &[DataServer], up: &BTreeSet<ServerId>) -> Nodes {
    servers.iter().filter(|server| up.contains(&server.id())).map(|server| (server.id(), server.node.clone())).collect()
}

impl Footprint {
    /// Segment indexes that clients hold and have not committed.
    pub fn reserved_segments(&self) -> u64 {
        let used = |group: &GroupRecord| group.live_segments + bitmap::count(&group.dead);
        self.open.values().map(|group| u64::from(group.reserved.saturating_sub(used(group)))).sum()
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Sign {
    Add,
    Remove,
}

impl Sign {
    fn apply(self, sum: &mut u64, amount: u64) {
        *sum = if self == Self::Add { *sum + amount } else { *sum - amount };
    }
}

impl Survey {
    /// Reads every group.
    pub fn of(view: &impl Source) -> Result<Self> {
        let mut survey = Self::default();
        survey.learn_pools(&query::pool_configs(view)?);
        query::each_group(view, |group| {
            survey.replace(None, Some(&group));
            Ok(())
        })?;
        Ok(survey)
    }

    fn learn_pools(&mut self, pools: &[PoolConfig]) {
        self.pools = pools.iter().map(|pool| (pool.name.as_str().into(), pool.geometry)).collect();
    }

    /// The name, shared with all that use it, and the geometry.
    fn pool(&self, name: &str) -> (Arc<str>, Option<Geometry>) {
        self.pools.get_key_value(name).map_or_else(|| (name.into(), None), |(name, geometry)| (name.clone(), *geometry))
    }

    fn placement(&self, group: &GroupRecord) -> Option<Placement> {
        let mut servers: Box<[_]> = group.slots.iter().map(|slot| slot.server()).collect();
        servers.sort_unstable();
        has_data(group).then_some(Placement {
            pool: self.pool(&group.pool).0,
            data_shards: group.geometry?.data,
            servers,
        })
    }

    fn replace(&mut self, old: Option<&GroupRecord>, new: Option<&GroupRecord>) {
        old.into_iter().for_each(|group| self.count(group, Sign::Remove));
        new.into_iter().for_each(|group| self.count(group, Sign::Add));
        let [old, new] = [old, new].map(|group| self.placement(group?));
        if old != new {
            self.redundancy.take();
            new.into_iter().for_each(|placement| self.placements.entry(placement).or_default().add_assign(1));
            if let Some(placement) = old
                && let Some(count @ 2..) = self.placements.remove(&placement)
            {
                self.placements.insert(placement, count - 1);
            }
        }
    }

    fn count(&mut self, group: &GroupRecord, sign: Sign) {
        let (id, (pool, geometry)) = (group.id(), self.pool(&group.pool));
        for slot in &group.slots {
            let holdings = self.servers.entry(slot.server()).or_default();
            sign.apply(&mut holdings.slots, 1);
            sign.apply(&mut holdings.shard_bytes, group.slot_bytes);
        }
        if let Some(target) = group.moving.and_then(|moving| moving.target) {
            sign.apply(&mut self.servers.entry(target.server()).or_default().slots, 1);
        }
        let key = (group.volume(), pool);
        let footprint = self.footprints.entry(key.clone()).or_default();
        sign.apply(&mut footprint.groups, 1);
        sign.apply(&mut footprint.stored_bytes, group.stored_bytes);
        sign.apply(&mut footprint.retained_bytes, group.retained_bytes);
        sign.apply(&mut footprint.live_bytes, group.live_bytes);
        sign.apply(&mut footprint.clone_bytes, group.clone_bytes.min(group.stored_bytes));
        if sign == Sign::Remove {
            footprint.open.remove(&id);
            footprint.small.remove(&id);
            footprint.wasteful.remove(&id);
        } else if !group.sealed {
            footprint.open.insert(id, group.clone());
        } else if let Some(waste) = waste(group, geometry) {
            footprint.wasteful.insert(id, waste);
        } else if has_data(group) && group.stored_bytes - group.retained_bytes < SMALL_GROUP_BYTES {
            footprint.small.insert(id);
        }
        if footprint.groups == 0 {
            self.footprints.remove(&key);
        }
    }

    pub fn footprint(&self, volume: VolumeId, pool: &str) -> Option<&Footprint> {
        self.footprints.get(&(volume, self.pool(pool).0))
    }

    pub fn footprints_in<'a>(&'a self, pool: &'a str) -> impl Iterator<Item = (VolumeId, &'a Footprint)> {
        self.footprints.iter().filter(move |((_, name), _)| **name == *pool).map(|((volume, _), it)| (*volume, it))
    }

    pub fn retained_bytes(&self, pool: &str) -> u64 {
        self.footprints_in(pool).map(|(_, footprint)| footprint.retained_bytes).sum()
    }

    pub fn redundancy(&self, nodes: &Nodes) -> Arc<ByPool> {
        if let Some((_, known)) = self.redundancy.borrow().as_ref().filter(|(same, _)| same == nodes) {
            return known.clone();
        }
        let mut pools = HashMap::<_, Redundancy>::new();
        for (Placement { pool, data_shards, servers }, &groups) in &self.placements {
            let (sum, up) = (pools.entry(pool.clone()).or_default(), servers.iter().filter_map(|id| nodes.get(id)));
            let margin = up.clone().count() as i64 - i64::from(*data_shards);
            *sum.groups_by_margin.entry(margin).or_default() += groups;
            let geometry = Geometry { data: *data_shards, parity: servers.len() as u32 - data_shards };
            sum.narrow_groups += if self.pool(pool).1 == Some(geometry) { 0 } else { groups };
            let losses = survivable_node_losses(up, *data_shards);
            sum.survivable_node_losses = Some(sum.survivable_node_losses.map_or(losses, |least| least.min(losses)));
            sum.holders_of_unavailable_data.extend(servers.iter().filter(|_| margin < 0));
        }
        self.redundancy.borrow_mut().insert((nodes.clone(), Arc::new(pools))).1.clone()
    }

    /// Goes from the survey of `before` to that of `after`. No other groups than `changed` may differ.
    fn update(&mut self, before: &impl Source, after: &impl Source, changed: BTreeSet<GroupId>) -> Result<()> {
        if !changed.is_empty() {
            self.learn_pools(&query::pool_configs(after)?);
        }
        for id in changed {
            self.replace(query::group(before, id)?.as_ref(), query::group(after, id)?.as_ref());
        }
        Ok(())
    }
}

/// A survey, and the state that it is of.
#[derive(Default)]
pub(super) struct Surveyor {
    known: Option<(Frozen, Survey)>,
    last_call: u64,
}

impl Surveyor {
    /// It blocks.
    pub fn catch_up(&mut self, database: &Arc<Database>) -> Result<(&Frozen, &Survey)> {
        let (view, changed) = database.follow_groups(&mut self.last_call);
        let survey = match self.known.take().zip(changed) {
            Some(((before, mut survey), changed)) => survey.update(&before, &view, changed).map(|()| survey)?,
            None => Survey::of(&view)?,
        };
        let (view, survey) = self.known.insert((view, survey));
        Ok((view, survey))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::meta::state::group_of;
    use crate::meta::state::tests::{Rows, recorded};

    #[test]
    fn a_survey_that_follows_the_changes_is_the_one_that_reads_every_group() {
        let (mut state, mut survey, mut most_groups) = (Rows::default(), Survey::default(), 0);
        let nodes = Nodes::from([1, 2, 4].map(|id| (ServerId(id), id.to_string())));
        for commands in recorded::commands(3).chunks(7) {
            let before = state.clone();
            let changed = commands.iter().flat_map(|command| state.apply(command).1.into_keys());
            let changed = changed.filter_map(|key| group_of(&key)).collect();
            survey.update(&before, &state, changed).unwrap();
            let whole = Survey::of(&state).unwrap();
            assert_eq!(survey.footprints, whole.footprints);
            assert_eq!(survey.redundancy(&nodes), whole.redundancy(&nodes));
            assert!(survey.servers.iter().all(|(id, it)| whole.servers.get(id).copied().unwrap_or_default() == *it));
            most_groups = most_groups.max(survey.placements.values().sum());
        }
        assert!(most_groups > 5);
    }
}
