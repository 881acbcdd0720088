//! Reads cells from a slot's file, and keeps streams out of the page cache. All of it blocks.
//!
//! Caching a stream costs new pages and a copy for bytes that are read once, and pushes out what is read often.
//! So a large range enters the cache only when it is asked for again.

use std::fs::File;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::io;
use std::num::NonZeroU64;
use std::ops::Range;
use std::path::Path;

use bytes::Bytes;
use parking_lot::Mutex;
use rustix::fs::{Advice, Mode, OFlags};
use rustix::io::Errno;
use weft_core::limits::CELL_BYTES;
use weft_core::proto::Cells;
use weft_core::stripe::checksum::checksum_bytes;

use super::record::Location;
use super::recovery::read_at_most;
use super::slot::STREAMED_BYTES;

/// What direct I/O needs of offsets, lengths and addresses, on disks with sectors of up to this size.
const ALIGNMENT: usize = 4096;
/// The table takes 1 MiB. After 64 GiB of whole shards of 1 MiB, four in five are still known.
const REMEMBERED_READS: usize = 1 << 18;

pub struct Reader {
    /// Hashes of large reads, each where a later one may displace it. A mistake costs only time.
    seen: Mutex<Vec<u32>>,
}

impl Reader {
    pub fn new() -> Self {
        Self { seen: Mutex::new(vec![0; REMEMBERED_READS]) }
    }

    /// Those of `cells` that the record at `location` has. Fewer bytes if the file ends first.
    /// Appends wait for direct reads of their file, so one that `is_being_written` gets none.
    pub fn read(
        &self,
        path: &Path,
        location: Location,
        cells: Range<u32>,
        is_being_written: bool,
    ) -> io::Result<Cells> {
        let [start, end] = [cells.start, cells.end].map(|at| at.saturating_mul(CELL_BYTES).min(location.shard_length));
        let within = |base: u64, from: usize, to: usize| base + from as u64..base + to as u64;
        let checksums = within(location.checksums_offset(), checksum_bytes(start), checksum_bytes(end));
        let data = within(location.data_offset(), start as usize, end as usize);

        // Not every file system has direct I/O. Whatever goes wrong with it, an ordinary read has the last word.
        if length(&data) >= STREAMED_BYTES
            && self.note_first_read(path, data.start)
            && !is_being_written
            && let Ok(cells) = read_cells_directly(path, &checksums, &data)
        {
            return Ok(cells);
        }
        let file = File::open(path)?;
        let read = |range: &Range<u64>| read_at_most(&file, range.start, length(range));
        Ok(Cells { checksums: read(&checksums)?, data: read(&data)? })
    }

    /// Reads that start close together count as the same.
    fn note_first_read(&self, path: &Path, offset: u64) -> bool {
        let mut hasher = DefaultHasher::new();
        (path, offset / STREAMED_BYTES as u64).hash(&mut hasher);
        let (place, mark) = (hasher.finish() as usize % REMEMBERED_READS, (hasher.finish() >> 32) as u32);
        std::mem::replace(&mut self.seen.lock()[place], mark) != mark
    }
}

/// What the disk has in `range`, whatever the page cache has. Fewer bytes if the file ends first.
pub fn read_from_disk(path: &Path, range: &Range<u64>) -> io::Result<Bytes> {
    // Evicting sends the fallback below to the disk, and drops a copy that has gone bad in memory.
    let file = File::open(path)?;
    rustix::fs::fadvise(&file, range.start, NonZeroU64::new(range.end - range.start), Advice::DontNeed)?;
    match open_directly(path).and_then(|direct| read_directly(&direct, range)) {
        Err(error) if Errno::from_io_error(&error) != Some(Errno::IO) => {
            read_at_most(&file, range.start, length(range))
        }
        read => read,
    }
}

fn length(range: &Range<u64>) -> usize {
    (range.end - range.start) as usize
}

fn open_directly(path: &Path) -> io::Result<File> {
    Ok(rustix::fs::open(path, OFlags::RDONLY | OFlags::DIRECT | OFlags::CLOEXEC, Mode::empty())?.into())
}

fn read_cells_directly(path: &Path, checksums: &Range<u64>, data: &Range<u64>) -> io::Result<Cells> {
    let file = open_directly(path)?;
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

    fn reaches_the_disk(read: impl FnOnce()) -> bool {
        let bytes_from_disk = || {
            let counters = std::fs::read_to_string("/proc/thread-self/io").expect("NOT RUN: the kernel counts no I/O");
            counters.lines().find_map(|line| line.strip_prefix("read_bytes: ")).unwrap().parse::<u64>().unwrap()
        };
        let before = bytes_from_disk();
        read();
        bytes_from_disk() > before
    }

    fn uncached_record() -> NamedTempFile {
        let (file, _) = stored(RECORD.end());
        let evict = || rustix::fs::fadvise(file.as_file(), 0, None, Advice::DontNeed).unwrap();
        file.as_file().sync_all().unwrap();
        evict();
        let is_on_a_disk = reaches_the_disk(|| drop(std::fs::read(file.path()).unwrap()));
        assert!(is_on_a_disk, "NOT RUN: the build directory must be on a local disk");
        evict();
        file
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
                    let read = reader.read(file.path(), RECORD, cells.clone(), false).unwrap();
                    assert!(read == expected(&contents, &cells), "cells {cells:?} in a file of {bytes} bytes");
                }
            }
            let record = contents.slice(RECORD.offset.min(bytes) as usize..RECORD.end().min(bytes) as usize);
            assert!(read_from_disk(file.path(), &(RECORD.offset..RECORD.end())).unwrap() == record);
        }
    }

    /// How many reads it takes until the cells are cached. The kernel may evict a page at any time, which only adds.
    fn reads_until_cached(cells: Range<u32>, is_being_written: bool) -> usize {
        let count = |_| {
            let (file, reader) = (uncached_record(), Reader::new());
            let read = || drop(reader.read(file.path(), RECORD, cells.clone(), is_being_written).unwrap());
            (0..10).take_while(|_| reaches_the_disk(read)).count()
        };
        (0..3).map(count).min().unwrap()
    }

    #[test]
    fn a_large_range_of_a_file_at_rest_is_cached_only_once_it_is_read_again() {
        assert_eq!(reads_until_cached(ALL_CELLS, false), 2);
        assert_eq!(reads_until_cached(512..576, false), 2);
        assert_eq!(reads_until_cached(512..575, false), 1);
        assert_eq!(reads_until_cached(ALL_CELLS, true), 1);
    }

    #[test]
    fn each_read_of_a_stream_is_a_first_one() {
        let (reader, step) = (Reader::new(), STREAMED_BYTES as u64);
        for path in ["1", "2"].map(Path::new) {
            assert!((0..1000).all(|nth| reader.note_first_read(path, 100 + nth * step)));
            assert!(!reader.note_first_read(path, 5000 + 999 * step));
        }
    }

    #[test]
    fn a_check_reaches_the_disk_under_a_page_that_stays_cached() {
        let file = uncached_record();
        std::fs::read(file.path()).unwrap();
        assert!(reaches_the_disk(|| drop(read_from_disk(file.path(), &(100..200)).unwrap())));
    }
}
