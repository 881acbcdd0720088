//! Joins the pieces of files that were written in many small writes, once they have come to rest.

use std::collections::BTreeSet;

use weft_core::limits::MAX_SEGMENT_BYTES;
use weft_core::proto::Extent;
use weft_core::proto::command::{Defragmented, Kind};
use weft_core::{Result, ms_from_now};

use super::Context;
use super::repack::Destination;
use crate::meta::state::{View, keys, query};

const AT_REST_MS: u64 = 5000;
const FILES_AT_ONCE: usize = 256;
const PAGE_EXTENTS: usize = 8192;
/// A pass misses the pieces that the compactor moves under it, out of the very groups that the pass is emptying.
const MAX_PASSES: usize = 4;
/// A segment's worth of a file is rewritten once it has this many seams.
const SEAMS_TOLERATED: usize = 8;
/// And once its pieces are on average so short that fetching one costs more than its bytes do. Otherwise a few
/// scattered writes would have a whole large file rewritten.
const SHORT_PIECE_BYTES: usize = 64 << 10;

pub async fn round(context: &Context) -> Result<()> {
    let due = context.node.probe(|view| {
        let mut due = Vec::new();
        for volume in query::volumes(view)? {
            view.each(&keys::fragmented(volume.id), |row| {
                if due.len() < FILES_AT_ONCE && ms_from_now(row.value.value) > AT_REST_MS {
                    due.push(Defragmented { volume: volume.id, inode: row.number(0), marked_ms: row.value.value });
                }
                Ok(())
            })?;
        }
        Ok(due)
    });
    let mut result = Ok(());
    for file in due.await? {
        // One file that cannot be rewritten must not hold back the rest.
        result = defragment(context, file).await.and(result);
    }
    result
}

async fn defragment(context: &Context, file: Defragmented) -> Result<()> {
    let mut begun = BTreeSet::new();
    for _ in 0..MAX_PASSES {
        if !join_pieces(context, file.volume, file.inode, &mut begun).await? {
            break;
        }
    }
    context.node.propose(Kind::Defragmented(file)).await.map(drop)
}

/// Says whether it found any. `begun` has the windows that earlier passes worked on.
async fn join_pieces(context: &Context, volume: u64, inode: u64, begun: &mut BTreeSet<u64>) -> Result<bool> {
    let (mut position, mut found) = (0, false);
    loop {
        let page = context.node.read_local(move |view| {
            let Some(record) = view.get(&keys::inodes(volume).with(inode))? else { return Ok(None) };
            let extents = query::extents(view, volume, inode, position, u64::MAX, PAGE_EXTENTS)?;
            Ok(Some((query::pool_of_file(view, &record.pool)?, extents)))
        });
        let Some((pool, extents)) = page.await?.filter(|(_, extents)| !extents.is_empty()) else { break };
        position = extents.last().map_or(u64::MAX, Extent::end);
        let destination = Destination { volume, pool: &pool, min_parity: pool.geometry.unwrap_or_default().parity };
        let window = |extent: &Extent| extent.offset / u64::from(MAX_SEGMENT_BYTES);
        let seams = |extents: &[Extent]| extents.windows(2).filter(|pair| pair[0].end() == pair[1].offset).count();
        let ragged = extents.chunk_by(|a, b| window(a) == window(b)).filter(|extents| {
            let (seams, bytes) = (seams(extents), extents.iter().map(|extent| extent.length as usize).sum::<usize>());
            if seams * SHORT_PIECE_BYTES > bytes {
                begun.insert(window(&extents[0]));
            }
            seams >= SEAMS_TOLERATED && begun.contains(&window(&extents[0]))
        });
        let pieces = ragged.flatten().filter(|extent| extent.length < MAX_SEGMENT_BYTES / 4);
        let pieces: Vec<_> = pieces.map(|extent| (inode, extent.clone())).collect();
        found |= !pieces.is_empty();
        context.repack(&destination, pieces).await?;
    }
    Ok(found)
}
