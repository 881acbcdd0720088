//! Compares what restored metadata names with what the data servers hold, so that status shows the damage at once.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use bytes::Bytes;
use weft_core::bitmap;
use weft_core::ids::{GroupId, ServerId, SlotId};
use weft_core::proto::command::{Kind, RecordShards};
use weft_core::proto::{DamageRecord, GroupRecord};

use super::Context;
use crate::error::Result;
use crate::meta::state::{Source, query};

const GROUPS_AT_ONCE: usize = 64;

#[derive(Default)]
pub struct Holdings {
    /// The servers that have listed their slots.
    pub asked: BTreeSet<ServerId>,
    /// Those whose disks are gone. Any other server is away, and is taken to have its shards.
    pub gone: BTreeSet<ServerId>,
    /// The segments that each slot has a shard of, as a bitmap.
    pub slots: HashMap<SlotId, Bytes>,
}

/// Looks only at groups from before the restore. They are sealed, so they have not changed since the servers were asked.
pub async fn record(context: &Context, holdings: Holdings) -> weft_core::Result<()> {
    let (holdings, mut cursor) = (Arc::new(holdings), Some(GroupId(0)));
    while let Some(after) = cursor {
        let holdings = holdings.clone();
        let found;
        (found, cursor) = context.node.read_local(move |view| find(view, &holdings, after)).await?;
        for shards in found {
            context.node.propose(Kind::RecordShards(shards)).await?;
        }
    }
    Ok(())
}

fn find(view: &impl Source, holdings: &Holdings, after: GroupId) -> Result<(Vec<RecordShards>, Option<GroupId>)> {
    let (restored_at, mut groups) =
        (query::cluster(view)?.restored_at, query::groups_after(view, after, GROUPS_AT_ONCE)?);
    groups.retain(|group| group.id <= restored_at);
    let mut found = Vec::new();
    for group in &groups {
        // What no file refers to may have been freed since the backup, and is no loss.
        let live = query::segment_records(view, group)?.into_iter().filter(|record| record.references > 0);
        let indexes = live.filter_map(|record| Some(record.segment?.index));
        found.extend(judge(group, indexes, &query::damage_of(view, group.id())?.into_iter().collect(), holdings));
    }
    Ok((found, groups.last().map(GroupRecord::id)))
}

/// What is news about each slot.
///
/// A lost stripe has all its absent shards recorded, also those of a disk that is gone. If one then turns up on a server
/// that was away, the stripe no longer counts as lost.
fn judge(
    group: &GroupRecord,
    indexes: impl Iterator<Item = u32>,
    damage: &HashMap<u32, DamageRecord>,
    holdings: &Holdings,
) -> Vec<RecordShards> {
    let blank = |slot| RecordShards { group: group.id, slot, ..RecordShards::default() };
    let mut news = Vec::from_iter(group.slots.iter().map(|slot| blank(slot.id)));
    for index in indexes {
        let is_gone = |position: usize| holdings.gone.contains(&group.slots[position].server());
        let is_missing = |position: usize| {
            let slot = &group.slots[position];
            holdings.asked.contains(&slot.server())
                && !holdings.slots.get(&slot.id()).is_some_and(|held| bitmap::contains(held, index))
        };
        let absent =
            Vec::from_iter((0..group.slots.len()).filter(|&position| is_gone(position) || is_missing(position)));
        let is_lost = absent.len() > group.geometry.unwrap_or_default().parity as usize;
        let known = damage.get(&index).copied().unwrap_or_default();
        for position in absent {
            let is_known = known.positions & 1 << position != 0;
            if is_lost && !(is_known && known.beyond_repair) {
                news[position].beyond_repair.push(index);
            } else if !is_known && !is_gone(position) {
                news[position].bad.push(index);
            }
        }
    }
    news.retain(|shards| !shards.bad.is_empty() || !shards.beyond_repair.is_empty());
    news
}

#[cfg(test)]
mod tests {
    use weft_core::proto::{Geometry, Slot};

    use super::*;

    /// Each character is a slot of a 2+1 stripe: `+` has its shard, `-` lacks it, `?` is away and `x` is gone.
    /// In the result, `b` is recorded as bad and `L` as lost.
    fn verdicts(slots: &str, known: DamageRecord) -> String {
        let mut holdings = Holdings::default();
        for (state, id) in slots.chars().zip(0..) {
            holdings.asked.extend("+-".contains(state).then_some(ServerId(id)));
            holdings.gone.extend((state == 'x').then_some(ServerId(id)));
            holdings.slots.extend((state == '+').then_some((SlotId(id), Bytes::from_static(&[1]))));
        }
        let slots = (0..3).map(|id| Slot { id, server: id, moved_ms: 0 }).collect();
        let group = GroupRecord { slots, geometry: Some(Geometry { data: 2, parity: 1 }), ..GroupRecord::default() };
        let news = judge(&group, [0].into_iter(), &[(0, known)].into(), &holdings);
        let verdict =
            |id| news.iter().find(|it| it.slot == id).map_or('.', |it| if it.bad.is_empty() { 'L' } else { 'b' });
        (0..3).map(verdict).collect()
    }

    #[test]
    fn a_stripe_is_lost_only_if_the_servers_that_are_away_could_not_save_it() {
        let cases = [
            ("+++", "..."),
            ("+-+", ".b."),
            ("?-?", ".b."),
            ("x++", "..."),
            ("x-?", "LL."),
            ("+--", ".LL"),
            ("xx+", "LL."),
        ];
        for (slots, expected) in cases {
            assert_eq!(verdicts(slots, DamageRecord::default()), expected, "{slots}");
        }
    }

    #[test]
    fn only_news_is_recorded() {
        let known = |positions, beyond_repair| DamageRecord { positions, beyond_repair };
        assert_eq!(verdicts("+-+", known(0b010, false)), "...");
        assert_eq!(verdicts("+--", known(0b110, false)), ".LL");
        assert_eq!(verdicts("+--", known(0b110, true)), "...");
    }
}
