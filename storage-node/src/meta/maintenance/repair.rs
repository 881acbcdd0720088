//! The repair of one group: repairing its damaged shards, and rebuilding the slots of leaving servers elsewhere.
//!
//! A new slot is filled beside the old one, and takes its place in one commit. The move is recorded before it begins,
//! so another leader can go on with it. If no server can take the slot, the group's data is rewritten in narrower
//! stripes with the same parity.

use std::collections::{BTreeSet, HashMap};

use weft_core::ids::{GroupId, ServerId};
use weft_core::limits::MAX_SEGMENT_BYTES;
use weft_core::proto::command::{BeginMove, EndMove, Kind};
use weft_core::proto::{DataServer, GroupRecord, Headroom, PoolConfig, ServerRole, Slot, SlotAddress};
use weft_core::{Code, Failure, Result};

use super::Context;
use super::pacer::Pace;
use super::rebuild_slot::{GroupView, Rebuild};
use super::repack::Destination;
use crate::meta::cluster::Cluster;
use crate::meta::cluster::survey::Waste;
use crate::meta::state::query;

pub struct Job {
    pub group: GroupId,
    pub pool: PoolConfig,
    /// How many more losses the group survives.
    pub margin: i64,
    pub leaving: Vec<ServerId>,
}

/// The new slot that is being filled for `position`, if any.
fn begun(group: &GroupRecord, position: usize) -> Option<Slot> {
    group.moving.filter(|moving| moving.position as usize == position)?.target
}

/// The servers that can take the slot at `position`, the best first: a leaving server's successor if possible.
pub fn fitting_targets<'a>(
    cluster: &Cluster,
    pool: &PoolConfig,
    servers: &'a [DataServer],
    group: &GroupRecord,
    position: usize,
) -> Vec<&'a DataServer> {
    let holder = |slot: &Slot| servers.iter().find(|server| server.id == slot.server);
    let (Some(source), liveness) = (holder(&group.slots[position]), &cluster.liveness) else { return Vec::new() };
    let others = group.slots.iter().filter_map(holder).filter(|other| other.id != source.id && !other.displaced);
    let taken: BTreeSet<_> = others.clone().map(|other| other.domain(pool.failure_domain())).collect();
    let is_begun = |server: &DataServer| begun(group, position).is_some_and(|slot| slot.server == server.id);
    let fits = |server: &&DataServer| {
        let domain = server.domain(pool.failure_domain());
        let needed = if is_begun(server) { group.slot_bytes.min(MAX_SEGMENT_BYTES.into()) } else { group.slot_bytes };
        server.pool == pool.name
            && server.takes_data()
            && liveness.is_up(server)
            && group.slots.iter().all(|slot| slot.server != server.id)
            && domain.is_some()
            && !taken.contains(&domain)
            && liveness.has_space_for(server.id(), needed, Headroom::Upkeep)
    };
    let mut targets = Vec::from_iter(servers.iter().filter(fits));
    targets.sort_by_cached_key(|server| {
        let used = liveness.usage(server.id()).unwrap_or_default().used_bytes;
        let on_its_node = others.clone().filter(|other| other.node == server.node).count();
        (!is_begun(server), server.id != source.successor, server.role() == ServerRole::Spare, on_its_node, used)
    });
    targets
}

impl Context {
    pub async fn repair_group(&self, job: &Job) -> Result<()> {
        let repaired = self.repair_shards(job).await;
        let mut moved = Ok(());
        for &server in &job.leaving {
            moved = self.vacate(job, server).await.and(moved);
        }
        // A segment that only backups name may be what cannot be rebuilt, or all that is left of a rewritten group.
        let id = job.group;
        if let Some(group) = self.node.read_local(move |view| query::group(view, id)).await?
            && group.retained_segments > 0
            && group.slots.iter().any(|slot| job.leaving.contains(&slot.server()))
        {
            self.cluster.shortage.lock().volumes.insert(group.volume());
        }
        moved.and(repaired)
    }

    /// Repairs reported shards where they are.
    async fn repair_shards(&self, job: &Job) -> Result<()> {
        let group = job.group;
        let damage = self.node.read_local(move |view| query::damage_of(view, group)).await?;
        let damage: HashMap<_, _> = damage.into_iter().collect();
        if damage.is_empty() {
            return Ok(());
        }
        let Some(GroupView { layout, segments, .. }) = self.view_group(group).await? else { return Ok(()) };
        let mut result = Ok(());
        for (position, slot) in layout.slots.iter().enumerate() {
            let is_bad =
                |index| damage.get(&index).is_some_and(|bad| !bad.beyond_repair && bad.positions & 1 << position != 0);
            let segments: Vec<_> = segments.iter().filter(|segment| is_bad(segment.index)).copied().collect();
            if segments.is_empty() {
                continue;
            }
            let waiting =
                || Err(Failure::unavailable(format!("a shard on {} waits for servers that are down", slot.name)));
            if !slot.up {
                result = waiting();
                continue;
            }
            let pace = &Pace::rebuild(&job.pool);
            match self
                .rebuild(Rebuild { group: &layout, position, slot, segments: &segments, pace, dry_run: false })
                .await
            {
                Ok(outcome) => {
                    result = if outcome.bad.is_empty() { result } else { waiting() };
                    self.node.propose(Kind::RecordShards(outcome)).await?;
                }
                Err(failure) if failure.code() == Code::Sealed => {
                    result = self.renew_slot(job, position, slot).await.and(result);
                }
                Err(failure) => result = Err(failure),
            }
        }
        result
    }

    /// Restored metadata can name a slot that its server has removed for good. A new one there takes its place.
    async fn renew_slot(&self, job: &Job, position: usize, slot: &SlotAddress) -> Result<()> {
        let Some(group) = self.group_with(job.group, slot.slot).await? else { return Ok(()) };
        let server = self.node.read_local(query::servers).await?.into_iter().find(|server| server.id == slot.server);
        let server = server.ok_or_else(|| Failure::conflict(format!("{} has retired", slot.name)))?;
        self.copy_slot(&group, position, &server, &Pace::rebuild(&job.pool)).await.map(drop)
    }

    /// Leaves `server` without a slot of the group.
    async fn vacate(&self, job: &Job, server: ServerId) -> Result<()> {
        let id = job.group;
        self.node.propose(Kind::Seal(id.0)).await?;
        let Some(GroupView { record, layout, .. }) = self.view_group(id).await? else { return Ok(()) };
        let Some(position) = record.slots.iter().position(|slot| slot.server() == server) else {
            if let Some(target) =
                record.moving.and_then(|moving| moving.target).filter(|target| target.server() == server)
            {
                self.node
                    .propose(Kind::EndMove(EndMove { group: id.0, slot: target.id, ..EndMove::default() }))
                    .await?;
            }
            return Ok(());
        };
        let geometry = record.geometry.unwrap_or_default();
        // A server with a failed disk may still be read, so only those that do not answer are counted out.
        let readable = layout
            .slots
            .iter()
            .filter(|slot| !slot.address.is_empty() && self.cluster.liveness.answers(ServerId(slot.server)));
        if readable.count() < geometry.data as usize {
            return Err(Failure::unavailable("more servers are down than its stripes can be rebuilt from"));
        }
        let servers = self.node.read_local(query::servers).await?;
        let Some(target) = fitting_targets(&self.cluster, &job.pool, &servers, &record, position).first().copied()
        else {
            // With no server left for the slot, narrower stripes on the others keep the same protection.
            let destination = Destination { pool: &job.pool, min_parity: geometry.parity };
            return self.rewrite_group(&record, &destination, Waste::Whole).await.map(drop);
        };
        self.copy_slot(&record, position, target, &Pace::rebuild(&job.pool)).await.map(drop)
    }

    /// Fills a slot on `target`, or goes on with one that was begun there, and puts it at `position`. False if the
    /// group turns out to have no data.
    pub async fn copy_slot(
        &self,
        group: &GroupRecord,
        position: usize,
        target: &DataServer,
        pace: &Pace,
    ) -> Result<bool> {
        let slot = match begun(group, position).filter(|slot| slot.server == target.id) {
            Some(slot) => Some(slot),
            None => {
                let begin = BeginMove { group: group.id, position: position as u32, server: target.id };
                self.node.propose(Kind::BeginMove(begin)).await?.group.and_then(|group| group.moving?.target)
            }
        };
        let (Some(slot), Some(GroupView { layout, segments, record })) = (slot, self.view_group(group.id()).await?)
        else {
            return Ok(false);
        };
        // The target was chosen for its failure domain, beside the slots as they were then.
        if !record.slots.iter().map(|slot| slot.id).eq(group.slots.iter().map(|slot| slot.id)) {
            return Err(Failure::conflict("another slot of the group has moved meanwhile"));
        }
        let slot = query::address(target, slot.id, true);
        let outcome = self
            .rebuild(Rebuild { group: &layout, position, slot: &slot, segments: &segments, pace, dry_run: false })
            .await?;
        if !outcome.bad.is_empty() {
            return Err(Failure::unavailable(
                "some stripes need shards from servers that are down; weft fsck names the files",
            ));
        }
        // While the old slot exists, it may have cells that nothing else has.
        let old = &layout.slots[position];
        if !outcome.beyond_repair.is_empty() && !old.address.is_empty() && old.server != target.id {
            let message =
                "some stripes are past repair; weft fsck names the files, and removing them lets the rebuild end";
            return Err(Failure::new(Code::DataLost, message));
        }
        let end = EndMove { group: group.id, slot: slot.slot, commit: true, lost: outcome.beyond_repair };
        self.node.propose(Kind::EndMove(end)).await.map(|_| true)
    }
}
