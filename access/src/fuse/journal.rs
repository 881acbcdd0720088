//! What a process that serves a FUSE connection leaves for the next one, should it be killed.
//!
//! The file is a table of small records that are overwritten in place. None crosses a page, so a kill never tears
//! one. It lives in memory and no longer than the connection, so nothing is synced, and a write does not block.

use std::fs::File;
use std::io::{self, Read};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::Mutex;
use weft_client::cached::LockOwner;
use weft_client::{Fate, MutationId, ResumePoint};

const WORDS: usize = 4;
pub const PIECE_BYTES: usize = 16;
const RECORD_BYTES: usize = WORDS * 8;

/// What a handle would lose with its process.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Stakes {
    pub writes: bool,
    pub locks: bool,
}

/// The numbers in `encode` are read by later versions, after an upgrade of the mounter.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Record {
    Vacant,
    /// What FUSE_INIT settled.
    Terms {
        direct_io: bool,
    },
    Session(u64),
    Handle {
        number: u64,
        inode: u64,
        writable: bool,
        stakes: Stakes,
        restored_at: u64,
    },
    /// A handle whose stakes were lost.
    Broken(u64),
    /// The change of a request that has not been answered.
    Request {
        unique: u64,
        fate: Fate,
    },
    /// The nth piece of a deferred change, which has this position in the backlog.
    Piece {
        position: u64,
        nth: u16,
        bytes: [u8; PIECE_BYTES],
    },
    /// The session may be resumed. This is written after the two kinds below, and they mean nothing without it.
    Suspended(ResumePoint),
    /// An inode that the suspended session keeps alive.
    Held(u64),
    /// With the number of its handle, or zero if its locks are to be released.
    LockOwner(LockOwner, u64),
}

impl Record {
    fn encode(self) -> [u64; WORDS] {
        match self {
            Self::Vacant | Self::Request { fate: Fate::NotApplied, .. } => [0; WORDS],
            Self::Terms { direct_io } => [1, direct_io.into(), 0, 0],
            Self::Session(id) => [2, id, 0, 0],
            Self::Handle { number, inode, writable, stakes, restored_at } => {
                let flags = u64::from(writable) | u64::from(stakes.writes) << 1 | u64::from(stakes.locks) << 2;
                [3, number, inode, restored_at << 8 | flags]
            }
            Self::Request { unique, fate: Fate::Sent(id) } => [4, unique, id.session, id.sequence],
            Self::Request { unique, fate: Fate::Applied(inode) } => [5, unique, inode, 0],
            Self::Broken(number) => [6, number, 0, 0],
            Self::Piece { position, nth, bytes } => {
                let bytes = u128::from_le_bytes(bytes);
                [7, position << 16 | u64::from(nth), bytes as u64, (bytes >> 64) as u64]
            }
            // To a version that cannot resume a session, these are vacant.
            Self::Suspended(point) => [0, point.restored_at << 8 | 1, point.session, point.sequence],
            Self::Held(inode) => [0, 2, inode, 0],
            Self::LockOwner(it, handle) => [0, it.inode << 8 | (3 + u64::from(it.flock)), it.owner, handle],
        }
    }

    fn decode(words: [u64; WORDS]) -> io::Result<Self> {
        Ok(match words {
            [0, tagged, first, second] => match (tagged & 0xff, tagged >> 8) {
                (1, restored_at) => Self::Suspended(ResumePoint { session: first, sequence: second, restored_at }),
                (2, _) => Self::Held(first),
                (tag @ (3 | 4), inode) => Self::LockOwner(LockOwner { inode, owner: first, flock: tag == 4 }, second),
                _ => Self::Vacant,
            },
            [1, direct_io, ..] => Self::Terms { direct_io: direct_io != 0 },
            [2, id, ..] => Self::Session(id),
            [3, number, inode, flags] => Self::Handle {
                number,
                inode,
                writable: flags & 1 != 0,
                stakes: Stakes { writes: flags & 2 != 0, locks: flags & 4 != 0 },
                restored_at: flags >> 8,
            },
            [4, unique, session, sequence] => {
                Self::Request { unique, fate: Fate::Sent(MutationId { session, sequence }) }
            }
            [5, unique, inode, _] => Self::Request { unique, fate: Fate::Applied(inode) },
            [6, number, ..] => Self::Broken(number),
            [7, place, low, high] => Self::Piece {
                position: place >> 16,
                nth: place as u16,
                bytes: (u128::from(high) << 64 | u128::from(low)).to_le_bytes(),
            },
            _ => return Err(io::Error::other("the journal is not one that this version of Weft can read")),
        })
    }
}

struct Table {
    file: File,
    /// How many places there are, and which of them are vacant.
    places: Mutex<(u64, Vec<u64>)>,
    in_service: AtomicBool,
}

/// The default keeps nothing.
#[derive(Clone, Default)]
pub struct Journal(Option<Arc<Table>>);

/// A place in the journal. It is vacated when this is dropped while the journal is in service.
pub struct Slot(Option<(Arc<Table>, u64)>);

impl Journal {
    /// Blocks until the process that had the journal before has ended, and returns what it left.
    pub fn open(path: &Path) -> io::Result<(Self, Vec<(Record, Slot)>)> {
        let (mut file, mut bytes) =
            (File::options().read(true).write(true).create(true).truncate(false).open(path)?, Vec::new());
        file.lock()?;
        file.read_to_end(&mut bytes)?;
        let decode = |record: &[u8; RECORD_BYTES]| {
            Record::decode(std::array::from_fn(|nth| u64::from_le_bytes(record.as_chunks().0[nth])))
        };
        let records = bytes.as_chunks().0.iter().map(decode).collect::<io::Result<Vec<_>>>()?;
        let table = Arc::new(Table {
            file,
            places: Mutex::new((records.len() as u64, Vec::new())),
            in_service: AtomicBool::new(false),
        });
        let left =
            records.into_iter().zip(0..).map(|(record, place)| (record, Slot(Some((table.clone(), place))))).collect();
        Ok((Self(Some(table)), left))
    }

    pub fn is_kept(&self) -> bool {
        self.0.is_some()
    }

    /// Out of service, before a takeover is complete and after the last request, a process that ends drops nothing.
    pub fn set_in_service(&self, in_service: bool) {
        self.0.iter().for_each(|table| table.in_service.store(in_service, Ordering::SeqCst));
    }

    pub fn slot(&self) -> Slot {
        Slot(self.0.clone().map(|table| {
            let place = {
                let (count, vacant) = &mut *table.places.lock();
                vacant.pop().unwrap_or_else(|| std::mem::replace(count, *count + 1))
            };
            (table, place)
        }))
    }
}

impl Slot {
    pub fn write(&self, record: Record) {
        let Some((table, place)) = &self.0 else { return };
        let bytes = record.encode().map(u64::to_le_bytes);
        if let Err(error) = table.file.write_all_at(bytes.as_flattened(), place * RECORD_BYTES as u64) {
            // Going on would do what the journal does not tell. The successor starts from what it does.
            tracing::error!(%error, "cannot write the journal");
            std::process::abort();
        }
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        if let Some((table, place)) = self.0.as_ref().filter(|(table, _)| table.in_service.load(Ordering::SeqCst)) {
            self.write(Record::Vacant);
            table.places.lock().1.push(*place);
        }
    }
}
