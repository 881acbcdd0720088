//! Makes one file share the stored bytes of another, in as many bounded commits as that takes.

use std::ops::Range;

use s3s::S3Result;
use weft_client::{Inode, StagedFile};
use weft_core::limits::MAX_COPIED_EXTENTS;
use weft_core::proto::operation::Kind;
use weft_core::proto::{Concatenate, Operation};

use super::bucket::Bucket;
use super::conditions::Conditions;
use super::error::if_present;
use super::object::Object;

/// Half of the limit leaves room for extents that are split between the look at a map and the commit.
const EXTENTS_PER_COMMIT: usize = MAX_COPIED_EXTENTS / 2;

/// A range of a file that one commit can copy, and where it is to go.
pub struct Piece {
    source: u64,
    pub range: Range<u64>,
    offset: u64,
    extents: usize,
}

impl Piece {
    pub fn copy_to(&self, inode: u64) -> Operation {
        let (source, offset, Range { start, end }) = (self.source, Some(self.offset), self.range.clone());
        Kind::Concatenate(Concatenate { inode, source, offset, source_start: start, source_end: Some(end) }).into()
    }
}

/// Groups pieces into commits. There is always one.
pub fn commits<T>(pieces: &[T], piece: impl Fn(&T) -> &Piece) -> Vec<&[T]> {
    let (mut commits, mut start, mut extents) = (Vec::new(), 0, 0);
    for (nth, next) in pieces.iter().enumerate() {
        let cost = piece(next).extents.max(1);
        if extents + cost > EXTENTS_PER_COMMIT && nth > start {
            commits.push(&pieces[start..nth]);
            (start, extents) = (nth, 0);
        }
        extents += cost;
    }
    commits.push(&pieces[start..]);
    commits
}

impl Bucket {
    /// Cuts a range that is to go to `offset` into at least one piece. Fails with `Stale` if the file is gone.
    pub async fn pieces(&self, source: u64, range: Range<u64>, offset: u64) -> weft_core::Result<Vec<Piece>> {
        let (mut pieces, mut start) = (Vec::<Piece>::new(), range.start);
        loop {
            let map = self.client.read_map(source, start, range.end).await?;
            // A map makes no headway past the end of a file that has shrunk.
            let end = if map.end > start { map.end } else { range.end };
            let extents = map.extents.len();
            match pieces.last_mut().filter(|last| last.extents + extents <= EXTENTS_PER_COMMIT) {
                Some(last) => (last.range.end, last.extents) = (end, last.extents + extents),
                None => {
                    pieces.push(Piece { source, range: start..end, offset: offset + (start - range.start), extents })
                }
            }
            self.progress.report();
            if end == range.end {
                return Ok(pieces);
            }
            start = end;
        }
    }

    /// Fills the empty `file` with a range of `source`. Returns the source as it was at the moment that the bytes are
    /// of, or `None` if they are not of one moment.
    pub async fn share(&self, file: &StagedFile, source: u64, range: Range<u64>) -> weft_core::Result<Option<Inode>> {
        let mut first: Option<Inode> = None;
        for pieces in commits(&self.pieces(source, range, 0).await?, |piece| piece) {
            let copies = pieces.iter().map(|piece| piece.copy_to(file.inode()));
            // The last step's inode is the answer, so this tells what the source was at that very moment.
            let look = [Kind::Pin(source), Kind::Release(source)].map(Into::into);
            let now = self.client.mutate(&Vec::from_iter(copies.chain(look))).await?;
            if now.rewrites != first.get_or_insert(now.clone()).rewrites {
                return Ok(None);
            }
            self.progress.report();
        }
        Ok(first)
    }
}

/// The object that a range was taken from, if it still meets the request. `taken` is the file as it was then.
pub fn version_taken(
    object: Object,
    taken: weft_core::Result<Option<Inode>>,
    conditions: &Conditions,
    selects_same: impl FnOnce(&Object) -> bool,
) -> S3Result<Option<Object>> {
    let Some(inode) = if_present(taken)?.flatten() else { return Ok(None) };
    // A file that has only grown still has the bytes that it had.
    if inode.rewrites == object.inode.rewrites {
        return Ok(Some(object));
    }
    Ok(Some(object.at(inode)).filter(|now| conditions.check_read(now).is_ok() && selects_same(now)))
}
