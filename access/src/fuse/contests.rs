//! Names that other clients replace under this mount's callers.
//!
//! The kernel looks a name up, and then uses its inode in further requests. If the inode has gone in between, it gets
//! ESTALE and tries once more. That second try must not lose too, so lookups of such a name keep what they find.

use std::collections::HashMap;
use std::hash::{BuildHasher, RandomState};
use std::num::NonZeroUsize;
use std::time::{Duration, Instant};

use lru::LruCache;
use parking_lot::Mutex;
use weft_client::cached::FileHandle;

const REMEMBERED_NAMES: NonZeroUsize = NonZeroUsize::new(8192).unwrap();
/// Long enough for a try that has to wait for a new leader.
const CONTEST_TIME: Duration = Duration::from_secs(60);
/// The kernel may forget a lookup from before the contest just after the one that kept the file.
const KEPT_AT_LEAST: Duration = Duration::from_secs(2);

/// The hash of a directory and a name in it. A collision only keeps a file for no reason.
type NameKey = u64;

struct Table {
    /// By inode, for those that the kernel was last told of.
    names: LruCache<u64, NameKey>,
    /// When a caller last lost the name's inode.
    lost: HashMap<NameKey, Instant>,
    /// By inode, until the kernel forgets it.
    kept: HashMap<u64, Kept>,
}

struct Kept {
    _file: FileHandle,
    since: Instant,
    /// That the kernel has not forgotten.
    lookups: u64,
}

pub struct Contests {
    hasher: RandomState,
    table: Mutex<Table>,
}

impl Default for Contests {
    fn default() -> Self {
        let table = Table { names: LruCache::new(REMEMBERED_NAMES), lost: HashMap::new(), kept: HashMap::new() };
        Self { hasher: RandomState::new(), table: Mutex::new(table) }
    }
}

impl Contests {
    pub fn note_name(&self, inode: u64, parent: u64, name: &[u8]) {
        self.table.lock().names.put(inode, self.hasher.hash_one((parent, name)));
    }

    pub fn note_loss(&self, inode: u64) {
        let mut table = self.table.lock();
        if let Some(&name) = table.names.peek(&inode) {
            table.lost.insert(name, Instant::now());
        }
    }

    pub fn contest(&self, parent: u64, name: &[u8]) {
        self.table.lock().lost.insert(self.hasher.hash_one((parent, name)), Instant::now());
    }

    pub fn is_contested(&self, parent: u64, name: &[u8]) -> bool {
        self.table.lock().lost.contains_key(&self.hasher.hash_one((parent, name)))
    }

    pub fn keep(&self, file: FileHandle) {
        let (mut table, inode) = (self.table.lock(), file.inode());
        let lookups = table.kept.get(&inode).map_or(0, |kept| kept.lookups) + 1;
        table.kept.insert(inode, Kept { _file: file, since: Instant::now(), lookups });
    }

    pub fn forget(&self, inode: u64, count: u64) {
        if let Some(kept) = self.table.lock().kept.get_mut(&inode) {
            kept.lookups = kept.lookups.saturating_sub(count);
        }
    }

    pub fn expire(&self) {
        let mut table = self.table.lock();
        table.lost.retain(|_, at| at.elapsed() < CONTEST_TIME);
        table.kept.retain(|_, kept| kept.since.elapsed() < if kept.lookups > 0 { CONTEST_TIME } else { KEPT_AT_LEAST });
    }
}
