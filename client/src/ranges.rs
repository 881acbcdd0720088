//! A cache of ranges within named things, bounded in bytes. The least recently used range goes first.

use std::collections::BTreeMap;
use std::hash::Hash;
use std::ops::Range;

use lru::LruCache;

/// What the two tables spend on an entry.
const ENTRY_BYTES: usize = 192;

pub struct RangeCache<K, V> {
    /// By start. No range lies wholly inside another.
    ranges: BTreeMap<(K, u64), (u64, V)>,
    weights: LruCache<(K, u64), usize>,
    weight: usize,
    capacity: usize,
}

impl<K: Copy + Ord + Hash, V: Clone> RangeCache<K, V> {
    pub fn new(capacity: usize) -> Self {
        Self { ranges: BTreeMap::new(), weights: LruCache::unbounded(), weight: 0, capacity }
    }

    /// A range that covers `position`.
    pub fn get(&mut self, name: K, position: u64) -> Option<(Range<u64>, V)> {
        let (key, (end, value)) = self.ranges.range((name, 0)..=(name, position)).next_back()?;
        (position < *end).then(|| {
            self.weights.promote(key);
            (key.1..*end, value.clone())
        })
    }

    pub fn insert(&mut self, name: K, range: Range<u64>, value: V, bytes: usize) {
        let before = self.ranges.range((name, 0)..=(name, range.start)).next_back();
        let covering = before.filter(|(_, (end, _))| *end >= range.end).map(|(key, _)| *key);
        let inside =
            self.ranges.range((name, range.start)..(name, range.end)).filter(|(_, (end, _))| *end <= range.end);
        // The newer copy wins either way, since a map is inserted again to refresh it.
        for key in Vec::from_iter(inside.map(|(key, _)| *key).chain(covering)) {
            self.remove(key);
        }
        self.ranges.insert((name, range.start), (range.end, value));
        self.weights.put((name, range.start), bytes + ENTRY_BYTES);
        self.weight += bytes + ENTRY_BYTES;
        self.evict_for(0);
    }

    /// Evicts until this many bytes are free.
    pub fn evict_for(&mut self, bytes: usize) {
        while self.weight > self.capacity.saturating_sub(bytes)
            && let Some((&oldest, _)) = self.weights.peek_lru()
        {
            self.remove(oldest);
        }
    }

    fn remove(&mut self, key: (K, u64)) {
        self.ranges.remove(&key);
        self.weight -= self.weights.pop(&key).unwrap_or(0);
    }
}

#[cfg(test)]
mod tests {
    use rand::{Rng, SeedableRng};

    use super::*;

    #[test]
    fn it_hits_exactly_when_lru_does() {
        let (mut cache, mut recent) = (RangeCache::new(16 * (4096 + ENTRY_BYTES)), Vec::new());
        let (mut random, mut hits) = (rand::rngs::StdRng::seed_from_u64(1), 0);
        for _ in 0..5000 {
            let block = random.random_range(0..40u64).min(random.random_range(0..40));
            let hit = cache.get(1, block * 4096 + 17).map(|(_, value)| value);
            assert_eq!(hit, recent.iter().rev().take(16).find(|known| **known == block).copied());
            match hit {
                Some(_) => hits += 1,
                None => cache.insert(1, block * 4096..(block + 1) * 4096, block, 4096),
            }
            recent.retain(|known| *known != block);
            recent.push(block);
        }
        assert!((1000..4000).contains(&hits), "the trace must both hit and miss");
    }

    #[test]
    fn room_is_made_by_evicting_the_oldest() {
        let mut cache = RangeCache::new(4 * ENTRY_BYTES);
        (0..3).for_each(|at| cache.insert(1, at..at + 1, (), 0));
        cache.evict_for(2 * ENTRY_BYTES);
        assert_eq!([0, 1, 2].map(|at| cache.get(1, at).is_some()), [false, true, true]);
    }

    #[test]
    fn overlapping_ranges_never_hide_each_other_or_count_twice() {
        let mut cache = RangeCache::new(usize::MAX);
        for (range, value) in [(10..20, 'a'), (15..30, 'b'), (12..14, 'c'), (0..25, 'd')] {
            cache.insert(1, range, value, 0);
        }
        assert_eq!(
            [0, 14, 29, 30].map(|at| cache.get(1, at).map(|(_, value)| value)),
            [Some('d'), Some('d'), Some('b'), None]
        );
        assert_eq!((cache.get(2, 0), cache.weight), (None, 2 * ENTRY_BYTES));
    }
}
