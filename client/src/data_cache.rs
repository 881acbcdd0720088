//! The bytes that a mount has read. A segment never changes, so nothing here can be out of date.

use std::sync::OnceLock;

use bytes::Bytes;
use parking_lot::Mutex;
use weft_core::proto::extent::Source;
use weft_core::proto::{Extent, Segment};

use crate::ranges::RangeCache;

/// Parts of segments, by group and index. It keeps nothing until it is enabled.
#[derive(Default)]
pub(crate) struct DataCache(OnceLock<Mutex<RangeCache<(u64, u32), Bytes>>>);

impl DataCache {
    pub fn enable(&self, bytes: usize) {
        self.0.get_or_init(|| Mutex::new(RangeCache::new(bytes)));
    }

    pub fn is_enabled(&self) -> bool {
        self.0.get().is_some()
    }

    pub fn insert(&self, segment: Segment, offset: u64, bytes: Bytes) {
        if let Some(cache) = self.0.get() {
            let length = bytes.len();
            cache.lock().insert((segment.group, segment.index), offset..offset + length as u64, bytes, length);
        }
    }

    /// The leading bytes of an extent that are at hand, and the rest of it.
    pub fn find(&self, extent: &Extent) -> (Vec<Bytes>, Option<Extent>) {
        if let Some(Source::Inline(bytes)) = &extent.source {
            return (vec![bytes.clone()], None);
        }
        let Some(((segment, offset), cache)) = extent.stored().zip(self.0.get()) else {
            return (Vec::new(), Some(extent.clone()));
        };
        let (start, mut cache, mut pieces) = (u64::from(offset), cache.lock(), Vec::new());
        let (mut position, end) = (start, start + u64::from(extent.length));
        while position < end
            && let Some((range, bytes)) = cache.get((segment.group, segment.index), position)
        {
            let stop = end.min(range.end);
            pieces.push(bytes.slice((position - range.start) as usize..(stop - range.start) as usize));
            position = stop;
        }
        (pieces, extent.clip(extent.offset + (position - start), u64::MAX))
    }
}
