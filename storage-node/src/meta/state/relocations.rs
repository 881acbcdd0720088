//! The compare-and-swap by which compaction commits.

use bytes::Bytes;
use weft_core::access::Fingerprint;
use weft_core::proto::Extent;
use weft_core::proto::command::{Relocate, Relocation};
use weft_core::proto::extent::Source;

use super::extents::check_within;
use super::{Machine, View, keys};
use crate::error::Result;

/// From this version on, inline bytes need not go through Raft's log a second time.
const DIGESTS_SINCE: u32 = 2;

/// An inline extent without its bytes, and their digest.
fn abridged(extent: &Extent) -> Option<(Extent, Bytes)> {
    let Some(Source::Inline(bytes)) = &extent.source else { return None };
    Some((Extent { source: None, ..*extent }, Bytes::copy_from_slice(&Fingerprint::of(bytes).0)))
}

/// The order to point an extent at its copy, in a form that `version` of the state machine knows.
pub fn relocation(version: u32, inode: u64, extent: Extent, segment_offset: u32) -> Relocation {
    let (expected, inline_digest) =
        abridged(&extent).filter(|_| version >= DIGESTS_SINCE).unwrap_or((extent, Bytes::new()));
    Relocation { inode, expected: Some(expected), segment_offset, inline_digest }
}

fn is_expected(found: &Extent, Relocation { expected, inline_digest, .. }: &Relocation) -> bool {
    match inline_digest.is_empty() {
        true => expected.as_ref() == Some(found),
        false => abridged(found).is_some_and(|(place, digest)| Some(place) == *expected && digest == inline_digest),
    }
}

impl Machine<'_> {
    /// Points extents at a new segment that holds a copy of their bytes. Extents that changed meanwhile stay.
    pub(super) fn relocate(&mut self, relocate: &Relocate) -> Result<()> {
        let (volume, segment) = (relocate.volume, relocate.segment.unwrap_or_default());
        self.commit_segment(volume, segment)?;
        // If every extent has changed, the copy dies at once.
        self.released.insert((volume, segment.group, segment.index));
        for relocation in &relocate.relocations {
            let (inode, end) = (relocation.inode, relocation.expected.as_ref().map_or(0, Extent::end));
            let found = self.txn.get(&keys::extents(volume).with(inode).with(end))?;
            let Some(old) = found.filter(|found| is_expected(found, relocation)) else { continue };
            check_within(segment, relocation.segment_offset, old.length)?;
            self.remove_extent(volume, inode, &old)?;
            let mut new = Extent::in_segment(old.offset, old.length, segment, relocation.segment_offset);
            if let Some(before) = self.txn.get(&keys::extents(volume).with(inode).with(old.offset))?
                && let Some((same, start)) = before.stored()
                && (same, start + before.length) == (segment, relocation.segment_offset)
            {
                self.remove_extent(volume, inode, &before)?;
                new = Extent::in_segment(before.offset, before.length + old.length, segment, start);
            }
            self.add_extent(volume, inode, &new)?;
        }
        Ok(())
    }
}
