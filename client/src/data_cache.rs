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

/// The bytes, and the memory that they keep alive. A slice keeps the whole buffer that it came in, so it is copied
/// unless it nearly fills that. What lies before a slice cannot be seen, and is known to be little only for a shard.
fn weighed(bytes: Bytes, shard_length: u32) -> (Bytes, usize) {
    let length = bytes.len();
    match bytes.try_into_mut().map(|own| (own.capacity(), own.freeze())) {
        Ok((capacity, bytes)) if length == shard_length as usize && capacity <= length + length / 3 => {
            (bytes, capacity)
        }
        Ok((_, bytes)) | Err(bytes) => (Bytes::copy_from_slice(&bytes), length),
    }
}

impl DataCache {
    pub fn enable(&self, bytes: usize) {
        self.0.get_or_init(|| Mutex::new(RangeCache::new(bytes)));
    }

    pub fn is_enabled(&self) -> bool {
        self.0.get().is_some()
    }

    /// Returns the bytes as they are kept.
    pub fn insert(&self, segment: Segment, offset: u64, bytes: Bytes) -> Bytes {
        let Some(cache) = self.0.get() else { return bytes };
        let (range, (bytes, weight)) = (offset..offset + bytes.len() as u64, weighed(bytes, segment.shard_length));
        cache.lock().insert((segment.group, segment.index), range, bytes.clone(), weight);
        bytes
    }

    pub fn evict_for(&self, bytes: usize) {
        self.0.get().inspect(|cache| cache.lock().evict_for(bytes));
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

#[cfg(test)]
mod tests {
    use bytes::BytesMut;

    use super::*;

    #[test]
    fn a_slice_is_copied_or_weighs_as_much_as_the_buffer_that_it_keeps() {
        let kept = |capacity, shard_length, is_shared: bool| {
            let mut buffer = BytesMut::with_capacity(capacity);
            buffer.resize(3000, 7);
            let bytes = buffer.freeze();
            let (address, _other) = (bytes.as_ptr(), is_shared.then(|| bytes.clone()));
            let (bytes, weight) = weighed(bytes, shard_length);
            assert_eq!(bytes, [7; 3000][..]);
            (bytes.as_ptr() == address, weight)
        };
        assert_eq!(kept(3500, 3000, false), (true, 3500));
        assert_eq!([kept(6000, 3000, false), kept(3500, 3000, true), kept(3500, 4000, false)], [(false, 3000); 3]);
    }
}
