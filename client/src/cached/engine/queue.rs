//! The commit queue: the one way to the leader for every change of the mount, and the record of all that is dirty.
//!
//! An entry is sent after the earlier ones that have an inode in common with it, and after every earlier creation and
//! unlink that was deferred. An unlock also comes after all that the mount has accepted. Other entries go side by side,
//! so one that waits for a frozen client or a data server holds up no unrelated file.
//!
//! A *deferred* entry was accepted under delegations, so the leader makes it wait for no other mount. It never comes
//! after an entry that might, and deferred entries share a mutation.

use std::collections::{HashSet, VecDeque};

use bytes::Bytes;
use tokio::sync::oneshot;
use tokio::time::Instant;
use weft_core::Result;
use weft_core::limits::GRANT_BYTES_A_WRITE;
use weft_core::proto::operation::Kind;
use weft_core::proto::{Extent, MutationReply, Operation, Write};

use crate::cached::intents::Receipt;

pub const BATCH_ENTRIES: usize = 128;
/// With one more entry and all their operations, this still fits a mutation.
const BATCH_INLINE_BYTES: usize = 512 << 10;
pub const MAX_PIECES: usize = 1024;

pub type Answer = oneshot::Receiver<Result<MutationReply>>;

/// A change that is answered only once it is committed.
#[derive(Clone, Default)]
pub struct Call {
    pub operations: Vec<Operation>,
    /// What it may change, beside its directories.
    pub inodes: Vec<u64>,
    /// The inode that may lose a name. If that is open, it is pinned in the same commit.
    pub victim: Option<u64>,
    /// The inode that takes the victim's place, which it must not do if it has lost writes.
    pub successor: Option<u64>,
    /// It comes after all that the mount has accepted.
    pub is_barrier: bool,
    /// It is sent even if its caller has gone.
    pub insists: bool,
    /// It makes sense only in this one.
    pub session: Option<u64>,
    /// It asks for a grant in this pool.
    pub grant_in: Option<String>,
}

/// A run of an entry's bytes.
pub struct Piece {
    /// Where it goes. For an append, that is known only under a delegation.
    pub offset: Option<u64>,
    pub append: bool,
    pub length: u64,
}

pub enum Data {
    Gathering(Vec<u8>),
    Uploading(Bytes),
    Stored(Bytes, Extent),
}

/// Writes to one file, of up to a segment together.
pub struct Writes {
    pub data: Data,
    pub pieces: Vec<Piece>,
    pub unprivileged_group: Option<u32>,
    pub unchanged_since: Option<u64>,
    /// Of the last write, if they are deferred.
    pub time_ns: u64,
    pub pool: String,
    /// The session whose grant pays for them, or zero.
    pub granted_to: u64,
    pub memory: usize,
    pub is_inherited: bool,
}

impl Writes {
    pub fn bytes(&self) -> &[u8] {
        match &self.data {
            Data::Gathering(bytes) => bytes,
            Data::Uploading(bytes) | Data::Stored(bytes, _) => bytes,
        }
    }

    fn inline_bytes(&self) -> usize {
        if matches!(&self.data, Data::Stored(_, extent) if extent.stored().is_none()) { self.bytes().len() } else { 0 }
    }

    pub fn cost(&self) -> u64 {
        self.bytes().len() as u64 + self.pieces.len() as u64 * GRANT_BYTES_A_WRITE
    }

    pub fn require_unchanged(&mut self, since: Option<u64>) {
        self.unchanged_since = self.unchanged_since.into_iter().chain(since).min();
    }

    pub fn add(&mut self, offset: Option<u64>, append: bool, bytes: &[u8]) {
        let Data::Gathering(gathered) = &mut self.data else { return };
        gathered.extend_from_slice(bytes);
        let length = bytes.len() as u64;
        match self.pieces.last_mut() {
            Some(last) if last.append == append && last.offset.map(|start| start + last.length) == offset => {
                last.length += length;
            }
            _ => self.pieces.push(Piece { offset, append, length }),
        }
    }

    pub fn operations(&self, inode: u64) -> Vec<Operation> {
        let (Data::Stored(_, stored), mut end) = (&self.data, 0) else { return Vec::new() };
        let write = |&Piece { offset, append, length }: &Piece| {
            end += length;
            let extent = stored.clip(end - length, end).map(|part| Extent { offset: offset.unwrap_or(0), ..part });
            let kind = Some(Kind::Write(Write { inode, extent, append, unchanged_since: self.unchanged_since }));
            Operation { kind, time_ns: self.time_ns, unprivileged_group: self.unprivileged_group }
        };
        self.pieces.iter().map(write).collect()
    }
}

pub enum Role {
    /// A deferred creation or removal. Its inodes are the file and the directory.
    Name {
        exclusive: bool,
        lapses: u64,
        /// The directory's counts of links and of names after it. An earlier process leaves none.
        counts: Option<(u32, Option<u64>)>,
    },
    /// A deferred change of attributes.
    Attributes,
    Write(Writes),
    Call(Call),
    /// The session keeps an open file alive, or stops doing so.
    Pin,
    Release,
}

pub struct Entry {
    pub position: u64,
    pub role: Role,
    pub inodes: Vec<u64>,
    pub operations: Vec<Operation>,
    pub deferred: bool,
    /// Until then it is sent only along with others.
    pub due: Instant,
    /// A mutation that it shared was refused.
    pub alone: bool,
    pub sent: bool,
    /// The engine's count when it was added.
    pub fences: u64,
    pub request: u64,
    pub waiter: Option<oneshot::Sender<Result<MutationReply>>>,
    pub intents: Vec<Receipt>,
}

impl Entry {
    pub fn new(role: Role, inodes: Vec<u64>, due: Instant, fences: u64) -> Self {
        Self {
            position: 0,
            role,
            inodes,
            operations: Vec::new(),
            deferred: false,
            due,
            alone: false,
            sent: false,
            fences,
            request: 0,
            waiter: None,
            intents: Vec::new(),
        }
    }

    pub fn inode(&self) -> u64 {
        self.inodes.first().copied().unwrap_or(0)
    }

    /// Whether its caller has been told that it succeeded.
    pub fn is_accepted(&self) -> bool {
        self.waiter.is_none() && matches!(self.role, Role::Name { .. } | Role::Attributes | Role::Write(_))
    }

    pub fn is_name(&self) -> bool {
        matches!(self.role, Role::Name { .. })
    }

    pub fn is_pin_or_release(&self) -> bool {
        matches!(self.role, Role::Pin | Role::Release)
    }

    pub fn writes(&self) -> Option<&Writes> {
        if let Role::Write(writes) = &self.role { Some(writes) } else { None }
    }

    pub fn last_operation(&self) -> Option<&Kind> {
        self.operations.last()?.kind.as_ref()
    }
}

/// Which entries to commit, or to wait for.
#[derive(Clone, Copy)]
pub enum Scope {
    /// What was accepted for one inode.
    Inode(u64),
    /// That, and the deferred names.
    InodeAndNames(u64),
    Names,
    /// Those of one file, or in one directory.
    NamesOf(u64),
    Deferred,
    Accepted,
    /// Calls and pins too.
    AllOf(u64),
    All,
}

impl Scope {
    pub(super) fn has(self, entry: &Entry) -> bool {
        match self {
            Self::Inode(inode) => entry.is_accepted() && entry.inodes.contains(&inode),
            Self::InodeAndNames(inode) => entry.is_name() || Self::Inode(inode).has(entry),
            Self::Names => entry.is_name(),
            Self::NamesOf(inode) => entry.is_name() && entry.inodes.contains(&inode),
            Self::Deferred => entry.deferred,
            Self::Accepted => entry.is_accepted(),
            Self::AllOf(inode) => entry.inodes.contains(&inode),
            Self::All => true,
        }
    }
}

/// What some earlier entries make a later one wait for.
#[derive(Default)]
struct Earlier {
    inodes: HashSet<u64>,
    /// The inodes that are being created, pinned or released.
    lives: HashSet<u64>,
    names: bool,
    accepted: bool,
}

impl Earlier {
    fn add(&mut self, entry: &Entry) {
        self.inodes.extend(&entry.inodes);
        self.lives.extend((entry.is_name() || entry.is_pin_or_release()).then(|| entry.inode()));
        self.names |= entry.is_name();
        self.accepted |= entry.is_accepted();
    }

    fn block(&self, entry: &Entry) -> bool {
        match &entry.role {
            // A recall waits for it, so it must not wait for a change that waits for another mount.
            Role::Pin | Role::Release => self.lives.contains(&entry.inode()),
            Role::Call(call) if call.is_barrier && self.accepted => true,
            _ => self.names || entry.inodes.iter().any(|inode| self.inodes.contains(inode)),
        }
    }
}

#[derive(Default)]
pub struct Queue {
    pub entries: VecDeque<Entry>,
    pub last_position: u64,
    /// Counts the uploads that have ended, which shows that a long wait is not a stall.
    pub uploads: u64,
}

impl Queue {
    pub fn of(&self, inode: u64) -> impl DoubleEndedIterator<Item = &Entry> {
        self.entries.iter().filter(move |entry| entry.inodes.contains(&inode))
    }

    fn index(&self, position: u64) -> Option<usize> {
        self.entries.binary_search_by_key(&position, |entry| entry.position).ok()
    }

    pub fn get(&self, position: u64) -> Option<&Entry> {
        self.entries.get(self.index(position)?)
    }

    pub fn get_mut(&mut self, position: u64) -> Option<&mut Entry> {
        self.index(position).and_then(|index| self.entries.get_mut(index))
    }

    pub fn remove(&mut self, position: u64) -> Option<Entry> {
        self.entries.remove(self.index(position)?)
    }

    /// The room that is left in the buffers of writes.
    pub fn spare_bytes(&self) -> usize {
        let spare =
            |it: &Writes| if let Data::Gathering(bytes) = &it.data { bytes.capacity() - bytes.len() } else { 0 };
        self.entries.iter().filter_map(Entry::writes).map(spare).sum()
    }

    pub fn next_due(&self, now: Instant) -> Option<Instant> {
        self.entries.iter().map(|entry| entry.due).filter(|due| *due > now).min()
    }

    /// The positions of the entries to send now, by mutation.
    pub fn ready(&self, now: Instant) -> Vec<Vec<u64>> {
        let (mut mutations, mut shared, mut operations, mut is_due) = (Vec::new(), Vec::new(), 0, false);
        let mut inline = 0;
        // All earlier entries, and those of them that are not in `shared`.
        let (mut earlier, mut left_out) = (Earlier::default(), Earlier::default());
        for entry in &self.entries {
            let is_ready = !entry.sent && entry.writes().is_none_or(|writes| matches!(writes.data, Data::Stored(..)));
            let shares = entry.deferred && !entry.alone && !entry.is_pin_or_release();
            let fits = shared.len() < BATCH_ENTRIES && operations < MAX_PIECES && inline < BATCH_INLINE_BYTES;
            if is_ready && shares && fits && !left_out.block(entry) {
                shared.push(entry.position);
                operations += entry.writes().map_or(entry.operations.len(), |writes| writes.pieces.len());
                inline += entry.writes().map_or(0, Writes::inline_bytes);
                is_due |= entry.due <= now;
            } else {
                match is_ready && entry.due <= now {
                    true if !shares && !earlier.block(entry) => mutations.push(vec![entry.position]),
                    true => is_due |= !shares || !fits,
                    false => {}
                }
                left_out.add(entry);
            }
            earlier.add(entry);
        }
        mutations.extend((!shared.is_empty() && (is_due || shared.len() == BATCH_ENTRIES)).then_some(shared));
        mutations
    }
}
