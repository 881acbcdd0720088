//! Fetches into the cache what a reader will want next.
//!
//! Within a file, that is what follows a sequential read. Small files that were made together have inode numbers close
//! together, are stored side by side, and tend to be read together. So a second miss among them fetches the rest, with one
//! call for their maps and one read for each run of their bytes.

use std::collections::VecDeque;
use std::ops::Range;
use std::time::Duration;

use futures::FutureExt;
use futures::future::{BoxFuture, Shared, join_all};
use prost::Message;
use tokio::time::Instant;
use weft_core::limits::MAX_SEGMENT_BYTES;
use weft_core::proto::{Extent, FileMap};

use super::Volume;
use super::engine::MapPage;
use super::read::weight;

const MIN_AHEAD_BYTES: u64 = 128 << 10;
const STREAM_ENDS_AFTER: Duration = Duration::from_secs(2);
const SEGMENT_BYTES: u64 = MAX_SEGMENT_BYTES as u64;
/// Bytes that nobody wants are read along, if that joins two reads.
const MAX_GAP_BYTES: u32 = 32 << 10;
/// A file must not wait long for a server that only its neighbours need.
const PREFETCH_TIMEOUT: Duration = Duration::from_millis(200);

type Fetch = Shared<BoxFuture<'static, ()>>;

#[derive(Default)]
pub struct ReadAhead {
    /// The present run of reads that each began where the last one ended.
    run: Range<u64>,
    requested_to: u64,
    last_read: Option<Instant>,
    under_way: VecDeque<(Range<u64>, Fetch)>,
}

impl ReadAhead {
    /// Up to where to fetch now, at most `max_ahead` past the run. `None` while enough has been asked for.
    fn goal(&self, max_ahead: u64, size: u64) -> Option<u64> {
        let distance = (self.run.end - self.run.start).saturating_mul(2).max(MIN_AHEAD_BYTES).min(max_ahead);
        if self.run.end >= size || distance < MIN_AHEAD_BYTES {
            return None;
        }
        let horizon = self.run.end.saturating_add(distance);
        // A segment at a time keeps the disks busy, where bursts would leave them idle in between.
        let goal = match distance >= 2 * SEGMENT_BYTES {
            true => Some(horizon / SEGMENT_BYTES * SEGMENT_BYTES),
            false => (self.requested_to < self.run.end + distance / 2).then_some(horizon),
        };
        goal.map(|goal| goal.min(size)).filter(|goal| *goal > self.requested_to)
    }
}

/// As few extents as cover the stored bytes of these.
fn runs<'a>(extents: impl Iterator<Item = &'a Extent>) -> Vec<Extent> {
    let mut stored = Vec::from_iter(extents.filter_map(|it| it.stored().map(|(segment, at)| (segment, at, it.length))));
    stored.sort_by_key(|(segment, start, _)| (segment.group, segment.index, *start));
    let neighbours = stored.chunk_by(|one, next| one.0 == next.0 && next.1 <= one.1 + one.2 + MAX_GAP_BYTES);
    let join = |run: &[(_, u32, u32)]| {
        let (segment, start, _) = run[0];
        let end = run.iter().map(|(_, start, length)| start + length).max().unwrap_or(start);
        Extent::in_segment(0, end - start, segment, start)
    };
    neighbours.map(join).collect()
}

impl Volume {
    /// Notes a read, starts the fetches that are due, and returns those that the read needs.
    pub(super) fn read_ahead(&self, handle: u64, inode: u64, range: &Range<u64>) -> Vec<Fetch> {
        let mut handles = self.inner.read_ahead.lock();
        let now = Instant::now();
        let is_streaming = |it: &&ReadAhead| it.last_read.is_some_and(|at| now - at < STREAM_ENDS_AFTER);
        let goes_on = range.start > 0 && handles.get(&handle).is_some_and(|it| it.run.end == range.start);
        let streams = if goes_on { handles.values().filter(is_streaming).count() as u64 } else { 0 };
        let ahead = handles.entry(handle).or_default();
        if range.start != ahead.run.end {
            *ahead = ReadAhead { run: range.clone(), ..ReadAhead::default() };
            return Vec::new();
        }
        ahead.run.end = range.end;
        ahead.under_way.retain(|(fetched, _)| fetched.end > range.start);
        // Without a lease the file is changing, and what is fetched now may not be what is read later.
        let size = self.engine(|engine| engine.cache.inode(inode).map_or(0, |inode| inode.size));
        // What has been read stays in the cache for as long as what is to be read, so that takes as much room again.
        let (window, share) = (self.inner.servers.read_window(), self.inner.servers.cache_bytes() as u64 / 4);
        let max_ahead = (window.size() as u64 / 2).min(share / streams.max(1));
        ahead.last_read = Some(now);
        let (mut start, goal) = (ahead.requested_to.max(range.start), ahead.goal(max_ahead, size).unwrap_or(0));
        while start < goal {
            let end = (start + 1).next_multiple_of(SEGMENT_BYTES).min(goal);
            let Ok(budget) = window.permits.clone().try_acquire_many_owned((end - start) as u32) else {
                break;
            };
            let volume = self.clone();
            let fetch =
                tokio::spawn(async move { (volume.committed_contents(inode, start..end).await.is_ok(), drop(budget)) });
            ahead.under_way.push_back((start..end, fetch.map(drop).boxed().shared()));
            (start, ahead.requested_to) = (end, end);
        }
        let needed = ahead.under_way.iter().filter(|(fetched, _)| fetched.start < range.end);
        needed.map(|(_, fetch)| fetch.clone()).collect()
    }

    /// Takes the neighbours out of a map, into the caches.
    pub(super) async fn keep_neighbours(&self, map: &mut FileMap) {
        let (neighbours, groups) = (std::mem::take(&mut map.neighbours), std::mem::take(&mut map.groups));
        let with_groups = |map: FileMap| {
            let is_used = |id| map.extents.iter().filter_map(Extent::stored).any(|(segment, _)| segment.group == id);
            let groups = groups.iter().filter(|group| is_used(group.id)).cloned().collect();
            // A copy, or each would keep the whole reply in memory.
            let map = FileMap { groups, ..map };
            FileMap::decode(&map.encode_to_vec()[..]).unwrap_or(map)
        };
        let wanted = runs(neighbours.iter().flat_map(|map| &map.extents));
        let read = async |run: Extent| {
            let (range, extents) = (0..run.end(), vec![run]);
            // It has no inode, so a failure is left to the read that needs these bytes.
            let map = with_groups(FileMap { extents, ..FileMap::default() });
            let _ = tokio::time::timeout(PREFETCH_TIMEOUT, self.inner.servers.read(&map, range)).await;
        };
        join_all(wanted.into_iter().map(read)).await;
        let maps = Vec::from_iter(neighbours.into_iter().map(with_groups).map(|map| (weight(&map), map)));
        let keep = |engine: &mut super::Engine| {
            for (bytes, map) in maps {
                engine.cache.keep_map(0, &MapPage::new(map, Instant::now()), bytes);
            }
        };
        self.engine(keep);
        *map = with_groups(std::mem::take(map));
    }
}

#[cfg(test)]
mod tests {
    use weft_core::proto::Segment;

    use super::*;

    const MAX_AHEAD_BYTES: u64 = 16 << 20;
    const SIZE: u64 = (100 << 20) + 5;

    /// The reader's position and the range that is asked for, at each fetch of a pass over the file.
    fn fetches(read_bytes: u64, max_ahead: u64) -> Vec<(u64, Range<u64>)> {
        let mut ahead = ReadAhead::default();
        let read = |_| {
            ahead.run.end += read_bytes;
            let goal = ahead.goal(max_ahead, SIZE)?;
            Some((ahead.run.end, std::mem::replace(&mut ahead.requested_to, goal)..goal))
        };
        (0..SIZE.div_ceil(read_bytes)).filter_map(read).collect()
    }

    #[test]
    fn a_long_run_is_fetched_in_single_whole_segments_before_the_window_drains() {
        for read_bytes in [4096, 100_000, 1 << 20] {
            let steady = fetches(read_bytes, MAX_AHEAD_BYTES).into_iter().filter(|(at, _)| *at > MAX_AHEAD_BYTES);
            let steady = Vec::from_iter(steady);
            assert!(steady.len() > 16);
            for (position, fetched) in steady {
                assert_eq!(fetched.start % SEGMENT_BYTES, 0);
                assert_eq!(fetched.end, SIZE.min(fetched.start + SEGMENT_BYTES));
                assert!(fetched.start + read_bytes >= position + MAX_AHEAD_BYTES - SEGMENT_BYTES);
            }
        }
    }

    #[test]
    fn it_reaches_the_end_within_its_limit_and_fetches_no_slivers() {
        for max_ahead in [MIN_AHEAD_BYTES, 1 << 20, 2 * SEGMENT_BYTES, MAX_AHEAD_BYTES] {
            let fetches = fetches(4096, max_ahead);
            assert_eq!(fetches.last().unwrap().1.end, SIZE);
            assert!(fetches.iter().all(|(position, fetched)| fetched.end <= position + max_ahead));
            assert!(fetches.len() as u64 <= 2 * SIZE / max_ahead.min(2 * SEGMENT_BYTES) + 16, "{}", fetches.len());
        }
        assert!(fetches(4096, MIN_AHEAD_BYTES - 1).is_empty());
    }

    #[test]
    fn bytes_that_lie_close_in_one_segment_are_read_together() {
        let at = |index, start, length| Extent::in_segment(0, length, Segment { index, ..Segment::default() }, start);
        let extents = [at(1, 900, 50), at(2, 0, 10), Extent::inline(0, "x".into()), at(1, 0, 100), at(1, 1 << 20, 5)];
        assert_eq!(runs(extents.iter()), [at(1, 0, 950), at(1, 1 << 20, 5), at(2, 0, 10)]);
    }
}
