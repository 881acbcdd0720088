//! The intent log: what the next process of a mount needs to carry on, should this one be killed.
//!
//! It has the session, the open files with their locks, and the commit queue with the bytes of its writes. So a
//! takeover loses nothing, and a planned one is no different from a kill. The log lives in memory and no longer than
//! the FUSE connection. Nothing is synced, and a write does not block.
//!
//! The file is a row of cells, each with a header of its size and the length of its record. A record is never changed.
//! It is written before its header, and a kill cannot tear a write within one page, so it is there whole or not at all.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use bytes::{Buf, Bytes};
use parking_lot::Mutex;
use prost::{Message, Oneof};
use rustix::fs::{FallocateFlags, fallocate};
use weft_core::proto::{Lock, Operation, SessionId};

/// A log that starts otherwise is from a release with another format.
const MAGIC: &[u8] = b"weft intent log 1\n";
const HEADER_BYTES: usize = 8;
const MIN_CELL_BYTES: u32 = 64;
const PAGE_BYTES: u64 = 4096;
/// A vacant cell of this size gives its memory back.
const LARGE_CELL_BYTES: u32 = 16 << 10;

/// Later versions read these after an upgrade of the mounter: add fields, and change none.
#[derive(Clone, PartialEq, Oneof)]
pub enum Intent {
    #[prost(message, tag = "2")]
    Session(Session),
    #[prost(message, tag = "3")]
    Handle(Handle),
    /// An inode that the session pins, once for each time.
    #[prost(uint64, tag = "4")]
    Pin(u64),
    #[prost(message, tag = "5")]
    Lock(LockOwner),
    /// An inode with a loss that is still to be reported.
    #[prost(uint64, tag = "6")]
    Loss(u64),
    #[prost(message, tag = "7")]
    Change(Change),
    /// Its bytes follow the record.
    #[prost(message, tag = "8")]
    Write(Write),
    #[prost(message, tag = "9")]
    Sent(Sent),
    #[prost(message, tag = "10")]
    Outcome(Outcome),
    /// Of whoever serves the kernel. It is the bytes that follow the record.
    #[prost(bool, tag = "11")]
    Note(bool),
    #[prost(message, tag = "12")]
    Cover(Cover),
    #[prost(message, tag = "13")]
    Pages(Pages),
}

/// The oldest version that the pages of a file were filled from, if they may be dirty.
#[derive(Clone, Copy, PartialEq, Message)]
pub struct Pages {
    #[prost(uint64, tag = "1")]
    pub inode: u64,
    #[prost(uint64, tag = "2")]
    pub version: u64,
}

#[derive(Clone, PartialEq, Message)]
pub struct Session {
    #[prost(message, required, tag = "1")]
    pub terms: SessionId,
    /// How many processes have used it before.
    #[prost(uint64, tag = "2")]
    pub takeovers: u64,
    /// See `Mutation::writer`.
    #[prost(uint64, tag = "3")]
    pub writer: u64,
}

#[derive(Clone, Copy, PartialEq, Message)]
pub struct Handle {
    #[prost(uint64, tag = "1")]
    pub number: u64,
    #[prost(uint64, tag = "2")]
    pub inode: u64,
    #[prost(bool, tag = "3")]
    pub readable: bool,
    #[prost(bool, tag = "4")]
    pub writable: bool,
    /// It may change nothing any more.
    #[prost(bool, tag = "5")]
    pub fenced: bool,
    /// Its file had locks that were lost, so it may not read either.
    #[prost(bool, tag = "6")]
    pub lost_locks: bool,
}

#[derive(Clone, Copy, PartialEq, Message)]
pub struct LockOwner {
    #[prost(uint64, tag = "1")]
    pub inode: u64,
    #[prost(uint64, tag = "2")]
    pub owner: u64,
    #[prost(bool, tag = "3")]
    pub flock: bool,
    #[prost(uint64, tag = "4")]
    pub handle: u64,
}

/// What an owner really has of a file on which the leader may have a wider lock for it.
#[derive(Clone, PartialEq, Message)]
pub struct Cover {
    #[prost(uint64, tag = "1")]
    pub inode: u64,
    #[prost(message, repeated, tag = "2")]
    pub ranges: Vec<Lock>,
}

/// A deferred creation, unlink or change of attributes.
#[derive(Clone, PartialEq, Message)]
pub struct Change {
    #[prost(uint64, tag = "1")]
    pub position: u64,
    #[prost(uint64, tag = "2")]
    pub request: u64,
    #[prost(uint64, repeated, tag = "3")]
    pub inodes: Vec<u64>,
    #[prost(message, repeated, tag = "4")]
    pub operations: Vec<Operation>,
    /// A creation with `O_EXCL`.
    #[prost(bool, tag = "5")]
    pub exclusive: bool,
}

#[derive(Clone, Copy, PartialEq, Message)]
pub struct Write {
    #[prost(uint64, tag = "1")]
    pub position: u64,
    #[prost(uint64, tag = "2")]
    pub request: u64,
    #[prost(uint64, tag = "3")]
    pub inode: u64,
    /// Absent for an append.
    #[prost(uint64, optional, tag = "4")]
    pub offset: Option<u64>,
    #[prost(uint32, optional, tag = "5")]
    pub unprivileged_group: Option<u32>,
    /// Zero unless it is deferred.
    #[prost(uint64, tag = "6")]
    pub time_ns: u64,
    #[prost(uint64, optional, tag = "7")]
    pub unchanged_since: Option<u64>,
}

/// A mutation that may have been applied.
#[derive(Clone, PartialEq, Message)]
pub struct Sent {
    #[prost(uint64, tag = "1")]
    pub session: u64,
    #[prost(uint64, tag = "2")]
    pub sequence: u64,
    #[prost(uint64, repeated, tag = "3")]
    pub positions: Vec<u64>,
    /// For an entry that has no record of its own, because its request comes again.
    #[prost(message, optional, tag = "4")]
    pub call: Option<Change>,
}

/// A request that has had its effect, and that the kernel may send again.
#[derive(Clone, Copy, PartialEq, Message)]
pub struct Outcome {
    #[prost(uint64, tag = "1")]
    pub request: u64,
    #[prost(uint64, tag = "2")]
    pub inode: u64,
}

#[derive(Clone, PartialEq, Message)]
struct Record {
    #[prost(uint64, tag = "1")]
    serial: u64,
    #[prost(oneof = "Intent", tags = "2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13")]
    intent: Option<Intent>,
}

/// Where a log is kept. Going on after a failed write would do what the log does not tell, so there is no error.
pub trait Medium: Send + Sync {
    fn write_at(&self, bytes: &[u8], offset: u64);
    /// These bytes will not be read before they are written again.
    fn discard(&self, _offset: u64, _length: u64) {}
}

impl Medium for File {
    fn write_at(&self, bytes: &[u8], offset: u64) {
        if let Err(error) = self.write_all_at(bytes, offset) {
            tracing::error!(%error, "cannot write the intent log");
            std::process::abort();
        }
    }

    fn discard(&self, offset: u64, length: u64) {
        let _ = fallocate(self, FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE, offset, length);
    }
}

struct Cells {
    medium: Box<dyn Medium>,
    end: u64,
    /// Offsets, by the logarithm of the size.
    vacant: [Vec<u64>; 32],
    last_serial: u64,
    is_sealed: bool,
}

fn header(size: u32, length: usize) -> [u8; HEADER_BYTES] {
    (u64::from(size) | (length as u64) << 32).to_le_bytes()
}

/// The default keeps nothing.
#[derive(Clone, Default)]
pub struct IntentLog(Option<Arc<Mutex<Cells>>>);

/// A record stays in the log until this is dropped.
#[derive(Default)]
pub struct Receipt(Option<(Arc<Mutex<Cells>>, u64, u32)>);

/// A log, and what the last process left in it, oldest first.
#[derive(Default)]
pub struct Inherited {
    pub(super) log: IntentLog,
    pub(super) records: Vec<(Intent, Bytes, Receipt)>,
}

impl Drop for Inherited {
    fn drop(&mut self) {
        // A takeover that is given up leaves everything to the next.
        if !self.records.is_empty() {
            self.log.seal();
        }
    }
}

impl Inherited {
    /// Blocks until the process that had the file before has ended.
    pub fn wait_for(file: File) -> io::Result<Self> {
        file.lock()?;
        let mut magic = [0; MAGIC.len()];
        if file.metadata()?.len() > 0 && (file.read_exact_at(&mut magic, 0).is_err() || magic != MAGIC) {
            tracing::warn!("the last process was of another release, so the files that were open give EIO");
            file.set_len(0)?;
        }
        let reader = file.try_clone()?;
        Self::load(Box::new(file), |buffer, offset| reader.read_exact_at(buffer, offset))
    }

    pub fn load(medium: Box<dyn Medium>, read_at: impl Fn(&mut [u8], u64) -> io::Result<()>) -> io::Result<Self> {
        medium.write_at(MAGIC, 0);
        let mut cells =
            Cells { medium, end: MIN_CELL_BYTES.into(), vacant: Default::default(), last_serial: 0, is_sealed: false };
        let (mut found, mut header) = (Vec::new(), [0; HEADER_BYTES]);
        loop {
            match read_at(&mut header, cells.end) {
                Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => break,
                read => read?,
            }
            let (size, length) = (u64::from_le_bytes(header) as u32, u64::from_le_bytes(header) >> 32);
            match (size, length) {
                (0, _) => break,
                _ if !size.is_power_of_two() || length > size.into() => return Err(io::ErrorKind::InvalidData.into()),
                (_, 0) => cells.vacant[size.ilog2() as usize].push(cells.end),
                _ => {
                    let mut bytes = vec![0; length as usize];
                    read_at(&mut bytes, cells.end + HEADER_BYTES as u64)?;
                    let mut rest = &bytes[..];
                    // From a slice, so that no operation keeps the whole buffer.
                    let Record { serial, intent } = Record::decode_length_delimited(&mut rest)?;
                    let intent = intent.ok_or_else(|| io::Error::other("it is from a newer version of Weft"))?;
                    cells.last_serial = cells.last_serial.max(serial);
                    found.push((serial, intent, rest.copy_to_bytes(rest.len()), cells.end, size));
                }
            }
            cells.end += u64::from(size);
        }
        found.sort_by_key(|(serial, ..)| *serial);
        let cells = Arc::new(Mutex::new(cells));
        let receipt = |offset, size| Receipt(Some((cells.clone(), offset, size)));
        let records = found.into_iter().map(|(_, intent, bytes, offset, size)| (intent, bytes, receipt(offset, size)));
        Ok(Self { records: records.collect(), log: IntentLog(Some(cells)) })
    }

    /// Takes out what [`super::Volume::note`] recorded.
    pub fn take_notes(&mut self) -> Vec<(Bytes, Receipt)> {
        let notes = self.records.extract_if(.., |(intent, ..)| matches!(intent, Intent::Note(_)));
        notes.map(|(_, bytes, receipt)| (bytes, receipt)).collect()
    }
}

impl IntentLog {
    pub fn is_kept(&self) -> bool {
        self.0.is_some()
    }

    pub fn record(&self, intent: impl FnOnce() -> Intent) -> Receipt {
        self.record_with(intent, &[])
    }

    pub fn record_with(&self, intent: impl FnOnce() -> Intent, bytes: &[u8]) -> Receipt {
        let Some(shared) = &self.0 else { return Receipt(None) };
        let cells = &mut *shared.lock();
        cells.last_serial += 1;
        let record = Record { serial: cells.last_serial, intent: Some(intent()) }.encode_length_delimited_to_vec();
        let length = record.len() + bytes.len();
        let size = ((HEADER_BYTES + length) as u32).next_power_of_two().max(MIN_CELL_BYTES);
        let offset = cells.vacant[size.ilog2() as usize].pop().unwrap_or_else(|| {
            // Vacant at first, so that what a kill leaves of the record is never taken for a header.
            cells.medium.write_at(&header(size, 0), cells.end);
            cells.end += u64::from(size);
            cells.end - u64::from(size)
        });
        if offset % PAGE_BYTES + (HEADER_BYTES + length) as u64 <= PAGE_BYTES {
            cells.medium.write_at(&[&header(size, length), &record[..], bytes].concat(), offset);
        } else {
            cells.medium.write_at(&record, offset + HEADER_BYTES as u64);
            cells.medium.write_at(bytes, offset + (HEADER_BYTES + record.len()) as u64);
            cells.medium.write_at(&header(size, length), offset);
        }
        Receipt(Some((shared.clone(), offset, size)))
    }

    /// From now on nothing is erased, so that a process that ends leaves all as it is.
    pub fn seal(&self) {
        self.0.iter().for_each(|cells| cells.lock().is_sealed = true);
    }
}

impl Drop for Receipt {
    fn drop(&mut self) {
        let Some((cells, offset, size)) = self.0.take() else { return };
        let cells = &mut *cells.lock();
        if !cells.is_sealed {
            cells.medium.write_at(&header(size, 0), offset);
            if size >= LARGE_CELL_BYTES {
                cells.medium.discard(offset + HEADER_BYTES as u64, u64::from(size) - HEADER_BYTES as u64);
            }
            cells.vacant[size.ilog2() as usize].push(offset);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// It takes a number of writes, and tears the next one at a page's end.
    #[derive(Clone, Default)]
    struct Memory(Arc<Mutex<(Vec<u8>, usize)>>);

    impl Medium for Memory {
        fn write_at(&self, bytes: &[u8], offset: u64) {
            let (file, writes_left) = &mut *self.0.lock();
            let first_page = (PAGE_BYTES - offset % PAGE_BYTES) as usize;
            let length = match std::mem::replace(writes_left, writes_left.saturating_sub(1)) {
                0 => return,
                1 => bytes.len().min(first_page),
                _ => bytes.len(),
            };
            file.resize(file.len().max(offset as usize + length), 0);
            file[offset as usize..][..length].copy_from_slice(&bytes[..length]);
        }
    }

    fn load(memory: &Memory, writes: usize) -> Inherited {
        let file = memory.0.lock().0.clone();
        memory.0.lock().1 = writes;
        let read_at = |buffer: &mut [u8], offset| {
            io::Read::read_exact(&mut file.get(offset as usize..).unwrap_or_default(), buffer)
        };
        Inherited::load(Box::new(memory.clone()), read_at).unwrap()
    }

    #[test]
    fn a_kill_at_any_write_leaves_whole_records_in_order() {
        let (lengths, mut seen) = ([10, 9000, 0, 3000, 9001, 70], Vec::new());
        for writes in 1..40 {
            let memory = Memory::default();
            let (log, mut receipts) = (load(&memory, writes).log.clone(), Vec::new());
            for (nth, length) in lengths.into_iter().enumerate() {
                receipts.push(log.record_with(|| Intent::Pin(nth as u64), &vec![nth as u8 + 1; length]));
                if nth == 2 {
                    receipts.remove(1);
                }
            }
            log.seal();
            let found = Vec::from_iter(load(&memory, 0).records.iter().map(|(intent, bytes, _)| {
                let Intent::Pin(nth) = *intent else { panic!("another record") };
                assert!(*bytes == vec![nth as u8 + 1; lengths[nth as usize]]);
                nth
            }));
            seen.push(found);
        }
        seen.dedup();
        let stages: [&[u64]; 8] =
            [&[], &[0], &[0, 1], &[0, 1, 2], &[0, 2], &[0, 2, 3], &[0, 2, 3, 4], &[0, 2, 3, 4, 5]];
        assert_eq!(seen, stages);
    }
}
