//! Reads cells from a slot's file, and keeps streams out of the page cache. All of it blocks.
//!
//! Caching a stream costs new pages and a copy for bytes that are read once, and pushes out what is read often.
//! So a large range enters the cache only when it is asked for again.

use std::fs::File;
use std::io;
use std::num::NonZeroUsize;
use std::ops::Range;
use std::path::Path;

use bytes::Bytes;
use lru::LruCache;
use parking_lot::Mutex;
use rustix::fs::{Mode, OFlags};
use weft_core::limits::CELL_BYTES;
use weft_core::proto::Cells;
use weft_core::stripe::checksum::checksum_bytes;

use super::record::Location;
use super::recovery::read_at_most;
use super::slot::STREAMED_BYTES;

/// What direct I/O needs of offsets, lengths and addresses, on disks with sectors of up to this size.
const ALIGNMENT: usize = 4096;
/// That is 2 GiB of shards or more, in under 1 MiB.
const REMEMBERED_READS: NonZeroUsize = NonZeroUsize::new(8192).unwrap();

pub struct Reader {
    /// The slot and file offset of each recent large read.
    recent: Mutex<LruCache<(u64, u64), ()>>,
}

impl Reader {
    pub fn new() -> Self {
        Self { recent: Mutex::new(LruCache::new(REMEMBERED_READS)) }
    }

    /// Those of `cells` that the record at `location` has. Fewer bytes if the file ends first.
    pub fn read(&self, path: &Path, slot: u64, location: Location, cells: Range<u32>) -> io::Result<Cells> {
        let [start, end] = [cells.start, cells.end].map(|at| at.saturating_mul(CELL_BYTES).min(location.shard_length));
        let within = |base: u64, from: usize, to: usize| base + from as u64..base + to as u64;
        let checksums = within(location.checksums_offset(), checksum_bytes(start), checksum_bytes(end));
        let data = within(location.data_offset(), start as usize, end as usize);

        // Not every file system has direct I/O. Whatever goes wrong with it, an ordinary read has the last word.
        if length(&data) >= STREAMED_BYTES
            && self.recent.lock().put((slot, data.start), ()).is_none()
            && let Ok(cells) = read_cells_directly(path, &checksums, &data)
        {
            return Ok(cells);
        }
        let file = File::open(path)?;
        let read = |range: &Range<u64>| read_at_most(&file, range.start, length(range));
        Ok(Cells { checksums: read(&checksums)?, data: read(&data)? })
    }
}

fn length(range: &Range<u64>) -> usize {
    (range.end - range.start) as usize
}

fn read_cells_directly(path: &Path, checksums: &Range<u64>, data: &Range<u64>) -> io::Result<Cells> {
    let file = File::from(rustix::fs::open(path, OFlags::RDONLY | OFlags::DIRECT | OFlags::CLOEXEC, Mode::empty())?);
    if data.start - checksums.end > ALIGNMENT as u64 {
        return Ok(Cells { checksums: read_directly(&file, checksums)?, data: read_directly(&file, data)? });
    }
    let both = read_directly(&file, &(checksums.start..data.end))?;
    Ok(Cells { checksums: both.slice(..length(checksums)), data: both.slice(both.len() - length(data)..) })
}

/// All of `range`, or an error.
fn read_directly(file: &File, range: &Range<u64>) -> io::Result<Bytes> {
    let lead = range.start as usize % ALIGNMENT;
    let span = (lead + length(range)).next_multiple_of(ALIGNMENT);
    let mut buffer = Vec::<u8>::with_capacity(ALIGNMENT + span);
    let padding = buffer.as_ptr().addr().wrapping_neg() % ALIGNMENT;
    buffer.resize(padding, 0);
    let (filled, _) = rustix::io::pread(file, &mut buffer.spare_capacity_mut()[..span], range.start - lead as u64)?;
    let filled = filled.len();
    if filled < lead + length(range) {
        return Err(io::ErrorKind::UnexpectedEof.into());
    }
    // SAFETY: `pread` has just initialised that many bytes after the padding. Zeroing them first would cost as much
    // as the copy that direct I/O spares.
    #[allow(unsafe_code)]
    unsafe {
        buffer.set_len(padding + filled);
    }
    Ok(Bytes::from(buffer).slice(padding + lead..padding + lead + length(range)))
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use rand::{Rng, RngCore, SeedableRng};
    use rustix::fs::Advice;
    use tempfile::NamedTempFile;

    use super::*;

    const RECORD: Location = Location { offset: 12_345, shard_length: (4 << 20) - 7 };
    const ALL_CELLS: Range<u32> = 0..u32::MAX;

    /// Beside the test binary, since `/tmp` may be in memory.
    fn stored(bytes: u64) -> (NamedTempFile, Bytes) {
        let mut contents = vec![0; bytes as usize];
        rand::rngs::StdRng::seed_from_u64(1).fill_bytes(&mut contents);
        let mut file = NamedTempFile::new_in(std::env::current_exe().unwrap().parent().unwrap()).unwrap();
        file.write_all(&contents).unwrap();
        (file, contents.into())
    }

    fn expected(contents: &Bytes, cells: &Range<u32>) -> Cells {
        let part = |area: Range<u64>, unit: u64| {
            let at = |cell: u32| (area.start + u64::from(cell) * unit).min(area.end).min(contents.len() as u64);
            contents.slice(at(cells.start) as usize..at(cells.end) as usize)
        };
        Cells {
            checksums: part(RECORD.checksums_offset()..RECORD.data_offset(), 4),
            data: part(RECORD.data_offset()..RECORD.end(), 4096),
        }
    }

    fn bytes_from_disk() -> u64 {
        let counters = std::fs::read_to_string("/proc/thread-self/io").unwrap();
        counters.lines().find_map(|line| line.strip_prefix("read_bytes: ")).unwrap().parse().unwrap()
    }

    #[test]
    fn first_and_later_reads_give_the_same_cells_wherever_the_file_ends() {
        let mut random = rand::rngs::StdRng::seed_from_u64(2);
        for bytes in [RECORD.end() + 10_000, RECORD.end(), RECORD.end() - 1, 2 << 20, RECORD.data_offset() - 1, 0] {
            let (file, contents) = stored(bytes);
            let mut any = || {
                let start = random.random_range(0..1100);
                start..start + random.random_range(0..400)
            };
            for cells in Vec::from_iter((0..40).map(|_| any()).chain([ALL_CELLS, 0..64, 1..65, 960..1024])) {
                let reader = Reader::new();
                for _ in 0..2 {
                    let read = reader.read(file.path(), 1, RECORD, cells.clone()).unwrap();
                    assert!(read == expected(&contents, &cells), "cells {cells:?} in a file of {bytes} bytes");
                }
            }
        }
    }

    #[test]
    fn a_large_range_is_cached_only_once_it_is_read_again() {
        for cells in [ALL_CELLS, 512..768] {
            let ((file, _), reader) = (stored(RECORD.end()), Reader::new());
            file.as_file().sync_all().unwrap();
            rustix::fs::fadvise(file.as_file(), 0, None, Advice::DontNeed).unwrap();
            let mut reaches_the_disk = std::iter::repeat_with(|| {
                let before = bytes_from_disk();
                reader.read(file.path(), 1, RECORD, cells.clone()).unwrap();
                bytes_from_disk() - before >= STREAMED_BYTES as u64
            });
            assert_eq!(Vec::from_iter(reaches_the_disk.by_ref().take(2)), [true, true]);
            // The kernel may evict a page at any time, so no single read is sure to hit.
            assert!(reaches_the_disk.take(10).any(|reached| !reached));
        }
    }
}
