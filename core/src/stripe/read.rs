//! Reads from a stripe: straight from the data shards while they answer well, and by decoding when they do not.
//!
//! A read first asks only for the cells that it wants, and leaves out servers that are in doubt. When one fails or is
//! late, it asks enough other shards to decode those cells, and takes whichever answers suffice first. So a slow server
//! costs a short wait and not a timeout. Data counts as lost only if no server was silent or refused.

use std::ops::Range;
use std::time::Duration;

use bytes::Bytes;
use futures::StreamExt;
use futures::stream::FuturesUnordered;
use tokio::time::timeout_at;

use super::gather::Gather;
use super::{ShardRange, Stripe};
use crate::net::DataServers;
use crate::proto::extent::Source;
use crate::proto::{Cells, Extent, GroupLayout, ReadShardRequest, Segment, ShardName, SlotAddress};
use crate::{Code, Failure, Result};

const READ_LIMIT: Duration = Duration::from_secs(30);

/// Where things stand with one shard during a read.
#[derive(Clone, Default)]
struct Progress {
    asked: Range<u32>,
    pending: u32,
    late: bool,
    failure: Option<Failure>,
}

impl Progress {
    fn is_expected(&self) -> bool {
        self.pending > 0 && !self.late
    }

    fn was_asked(&self, cells: &Range<u32>) -> bool {
        self.asked.start <= cells.start && cells.end <= self.asked.end
    }
}

pub struct StripeReader<'a> {
    servers: &'a DataServers,
    group: &'a GroupLayout,
    stripe: Stripe,
    /// Slots that answered with a bad or absent shard.
    damaged: Vec<u64>,
}

impl<'a> StripeReader<'a> {
    pub fn new(servers: &'a DataServers, group: &'a GroupLayout, segment: Segment) -> Result<Self> {
        let stripe = Stripe::new(Some(segment), group.geometry)?;
        if segment.group != group.id || group.slots.len() != stripe.geometry().width() as usize {
            return Err(Failure::invalid("the group's layout does not match the segment"));
        }
        Ok(Self { servers, group, stripe, damaged: Vec::new() })
    }

    /// The verified bytes of an extent, in pieces, and the damaged shards that the read met.
    /// Fails with `DataLost` only if no server was silent or refused.
    pub async fn read_extent(
        servers: &'a DataServers,
        groups: &'a [GroupLayout],
        extent: &Extent,
    ) -> (Result<Vec<Bytes>>, Vec<ShardName>) {
        let mut damaged = Vec::new();
        let read = async {
            if let Some(Source::Inline(bytes)) = &extent.source {
                return Ok(vec![bytes.clone()]);
            }
            let incomplete = || Failure::invalid("the extent's map is incomplete");
            let (segment, offset) = extent.stored().ok_or_else(incomplete)?;
            let group = groups.iter().find(|group| group.id == segment.group).ok_or_else(incomplete)?;
            let mut reader = Self::new(servers, group, segment)?;
            let pieces = reader.fetch(&reader.stripe.locate(offset, extent.length)?).await;
            damaged.extend(reader.damaged.iter().map(|&slot| ShardName {
                group: group.id,
                slot,
                segment: segment.index,
            }));
            pieces
        };
        (read.await, damaged)
    }

    /// The whole shard that belongs at `position`, with new checksums.
    pub async fn rebuild(&mut self, position: u32) -> Result<Cells> {
        let shard = self.stripe.shard_at(position);
        let bytes = self.fetch(&[self.stripe.whole_shard(shard)]).await?.pop().unwrap_or_default();
        Ok(self.stripe.identity(shard).protect(bytes))
    }

    fn slot(&self, shard: u32) -> &'a SlotAddress {
        &self.group.slots[self.stripe.position_of(shard)]
    }

    async fn fetch(&mut self, wanted: &[ShardRange]) -> Result<Vec<Bytes>> {
        let mut gather = Gather::new(self.stripe);
        let mut progress = vec![Progress::default(); self.group.slots.len()];
        let mut replies = FuturesUnordered::new();
        let mut timer = self.servers.hedging.timer(self.stripe.geometry().parity);
        // The cells that must be decoded. It only grows, so the loop ends.
        let mut window: Option<Range<u32>> = None;

        for part in wanted.iter().filter(|part| !self.servers.is_doubtful(self.slot(part.shard))) {
            replies.push(self.ask(part.shard, part.cells(), &mut progress));
        }
        while wanted.iter().any(|part| gather.lacking(part).is_some()) {
            let overdue = wanted.iter().filter(|part| !progress[part.shard as usize].is_expected());
            window = overdue.filter_map(|part| gather.lacking(part)).chain(window).reduce(hull);
            if let Some(window) = &window {
                for shard in self.helpers(window, &gather, &progress) {
                    let own = wanted.iter().filter(|part| part.shard == shard).map(ShardRange::cells);
                    replies.push(self.ask(shard, own.fold(window.clone(), hull), &mut progress));
                    timer.restart();
                }
            }
            match timeout_at(timer.due, replies.next()).await {
                Ok(Some((shard, cells, reply))) => {
                    let state = &mut progress[shard as usize];
                    state.pending -= 1;
                    timer.note_answer();
                    let intact = match reply {
                        Ok(reply) => gather.add(shard, &cells, reply),
                        Err(failure) => !is_damage(state.failure.insert(failure)),
                    };
                    let slot = self.slot(shard);
                    if !intact && !slot.address.is_empty() && !self.damaged.contains(&slot.slot) {
                        self.damaged.push(slot.slot);
                    }
                }
                Ok(None) => return Err(self.explain(&progress)),
                Err(_) => {
                    if timer.expire(progress.iter().filter(|state| state.pending > 0).count()) {
                        progress.iter_mut().for_each(|state| state.late |= state.pending > 0);
                    }
                }
            }
        }
        for (shard, _) in (0..).zip(&progress).filter(|(_, state)| state.late && state.pending > 0) {
            self.servers.note_lag(self.slot(shard).server);
        }
        wanted.iter().map(|part| gather.assemble(part)).collect()
    }

    /// The shards to ask next, so that enough are here or on their way to decode `window`.
    fn helpers(&self, window: &Range<u32>, gather: &Gather, progress: &[Progress]) -> Vec<u32> {
        let shards = || (0u32..).zip(progress);
        let hopeful = shards()
            .filter(|(shard, state)| {
                gather.has_all(*shard, window.clone()) || (state.is_expected() && state.was_asked(window))
            })
            .count();
        let mut untried: Vec<_> =
            shards().filter(|(_, state)| state.failure.is_none() && !state.was_asked(window)).collect();
        untried.sort_by_cached_key(|(shard, state)| state.late || self.servers.is_doubtful(self.slot(*shard)));
        let short = (self.stripe.geometry().data as usize).saturating_sub(hopeful);
        // A late server cannot be counted on, so asking it does not stand in for asking another.
        let enough = untried.iter().take(short).all(|(_, state)| !state.late);
        untried.into_iter().take(if enough { short } else { usize::MAX }).map(|(shard, _)| shard).collect()
    }

    fn ask(
        &self,
        shard: u32,
        cells: Range<u32>,
        progress: &mut [Progress],
    ) -> impl Future<Output = (u32, Range<u32>, Result<Cells>)> + use<'a> {
        let state = &mut progress[shard as usize];
        state.asked = cells.clone();
        state.pending += 1;
        let (servers, slot) = (self.servers, self.slot(shard));
        let request = ReadShardRequest {
            server: slot.server,
            slot: slot.slot,
            segment: self.stripe.segment().index,
            first_cell: cells.start,
            cell_count: cells.end - cells.start,
            ticket: slot.ticket.clone(),
        };
        async move { (shard, cells, servers.read_shard(slot, READ_LIMIT, request).await) }
    }

    fn explain(&self, progress: &[Progress]) -> Failure {
        let failures = progress.iter().filter_map(|state| state.failure.as_ref());
        let silent: Vec<_> = failures.filter(|failure| !is_damage(failure)).map(ToString::to_string).collect();
        let (segment, geometry) = (self.stripe.segment(), self.stripe.geometry());
        let name = format!("segment {}/{} ({geometry})", segment.group, segment.index);
        if silent.is_empty() {
            Failure::new(Code::DataLost, format!("input/output error: {name} is damaged past what parity can repair"))
        } else {
            Failure::unavailable(format!("too few shards of {name} can be read ({})", silent.join("; ")))
        }
    }
}

/// Any other refusal says nothing of the shard.
fn is_damage(failure: &Failure) -> bool {
    matches!(failure.code(), Code::NotFound | Code::DataLost)
}

fn hull(first: Range<u32>, second: Range<u32>) -> Range<u32> {
    first.start.min(second.start)..first.end.max(second.end)
}
