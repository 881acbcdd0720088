//! Changes that are answered before they are committed, and what the mount shows of them meanwhile.
//!
//! Nothing is accepted that can be known to fail. Names and attributes need a delegation, and writes need a grant.
//! The queue is the only record: a lookup, a `stat` or a read lays its entries over what the leader has said.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use tokio::sync::oneshot;
use weft_core::ids::InodeId;
use weft_core::limits::{GRANT_BYTES_A_WRITE, MAX_FILE_BYTES, MAX_SEGMENT_BYTES, MODE_BITS, SET_GROUP_ID, SET_USER_ID};
use weft_core::proto::operation::Kind;
use weft_core::proto::{
    Create, Expect, FileKind, Inode, Operation, ROOT_INODE, Remove, SNAPSHOTS_DIRECTORY, SetAttributes, Timestamp,
};
use weft_core::{Code, Failure, Result};

use super::queue::{Answer, BATCH_ENTRIES, Data, Entry, MAX_PIECES, Role, Scope, Writes};
use super::{Engine, Listing};
use crate::cached::intents::{self, Change, Intent};

const NAMES_WAIT: Duration = Duration::from_millis(20);
const WRITES_WAIT: Duration = Duration::from_secs(1);
const MAX_DEFERRED: usize = 2 * BATCH_ENTRIES;
const MAX_WRITE_ENTRIES: usize = 1024;
/// What a tiny write counts, for its record in the intent log.
const MIN_WRITE_MEMORY: usize = 128;
const LARGE_WRITE_BYTES: usize = 512 << 10;
/// The room that buffers are given ahead of their bytes, which the write window does not count.
const MAX_SPARE_BYTES: usize = 2 * MAX_SEGMENT_BYTES as usize;

#[derive(Clone, Copy, Default)]
pub struct WriteOptions {
    /// The bytes go to wherever the end of the file is when they are committed.
    pub append: bool,
    /// They are committed before the call returns.
    pub sync: bool,
    /// See `Operation::unprivileged_group`.
    pub unprivileged_group: Option<u32>,
    /// The kernel is writing dirty pages back.
    pub is_write_back: bool,
    /// See `Write::unchanged_since`. Such a write is a conflict unless it can be deferred.
    pub unchanged_since: Option<u64>,
}

pub enum Acceptance {
    Accepted,
    /// The write is answered by its commit.
    Through(Answer),
}

/// What accepted writes lay over a range of a file, oldest first.
#[derive(Default)]
pub struct Patches {
    pub runs: Vec<(u64, Bytes)>,
    /// The file is at least this long.
    pub size: u64,
    /// There are appends that have no place yet.
    pub is_incomplete: bool,
}

/// What a deferred entry will make of its file.
fn fold(mut inode: Inode, entry: &Entry) -> Option<Inode> {
    let time_ns = entry.writes().map(|writes| writes.time_ns).or(entry.operations.last().map(|it| it.time_ns));
    let now = time_ns.map(Timestamp::from_nanos);
    match (entry.writes(), entry.last_operation()) {
        (Some(writes), _) => {
            let ends = writes.pieces.iter().filter_map(|piece| Some(piece.offset? + piece.length));
            inode.size = ends.fold(inode.size, u64::max);
            inode.allocated = inode.size.min(inode.allocated + writes.bytes().len() as u64);
            inode.modified = now;
        }
        (_, Some(Kind::SetAttributes(change))) => {
            inode.mode = change.mode.unwrap_or(inode.mode) & MODE_BITS;
            (inode.uid, inode.gid) = (change.uid.unwrap_or(inode.uid), change.gid.unwrap_or(inode.gid));
            inode.accessed = if change.accessed_now { now } else { change.accessed.or(inode.accessed) };
            inode.modified = if change.modified_now { now } else { change.modified.or(inode.modified) };
        }
        (_, Some(Kind::Remove(_))) if entry.inode() == inode.number => return None,
        _ => inode.modified = now,
    }
    if let Role::Name { counts: Some(counts), .. } = entry.role
        && inode.is_directory()
    {
        (inode.links, inode.entries) = counts;
    }
    Some(Inode { changed: now, ..inode })
}

/// Whether a change does to it only what [`fold`] knows of.
fn is_plain(file: &Inode) -> bool {
    file.kind() == FileKind::Regular && file.xattrs == 0 && file.mode & (SET_USER_ID | SET_GROUP_ID) == 0
}

impl Engine {
    /// The inode without what the queue has for it, if that is known. A deferred creation counts as made.
    pub fn committed(&mut self, number: u64) -> Option<Inode> {
        let created = self.files.get(&number).and_then(|file| file.created.clone());
        created.or_else(|| self.cache.inode(number).cloned())
    }

    /// The inode with every change that was accepted. `None` if only the leader can tell, once those are committed.
    pub fn attributes(&mut self, number: u64) -> Option<Inode> {
        let inode = self.committed(number).filter(|_| self.cache.is_valid)?;
        let mut accepted = self.queue.of(number).filter(|entry| entry.is_accepted());
        match inode.is_directory() {
            true => match accepted.next_back() {
                // Another client may have changed its counts meanwhile.
                Some(Entry { role: Role::Name { lapses, .. }, .. }) if *lapses != self.lapses => None,
                last => last.into_iter().try_fold(inode, fold),
            },
            false => accepted.try_fold(inode, |inode, entry| fold(inode, entry).filter(|_| entry.deferred)),
        }
    }

    /// What a name leads to. `Some(None)` if it is known to be absent.
    pub fn name(&mut self, directory: u64, name: &[u8]) -> Option<Option<u64>> {
        self.cache.inode(directory)?;
        let has_name = |kind: &Kind| kind.places().any(|place| place.parent == directory && place.name == name);
        let last = self.queue.entries.iter().rfind(|it| it.is_name() && it.last_operation().is_some_and(has_name));
        match last {
            Some(entry) => Some(matches!(entry.last_operation(), Some(Kind::Create(_))).then(|| entry.inode())),
            // It comes and goes with the volume's snapshots, and no recall says so.
            None if directory == ROOT_INODE && name == SNAPSHOTS_DIRECTORY => {
                self.cache.name(directory, name).filter(|found| found.is_some_and(|it| !InodeId(it).is_in_snapshots()))
            }
            None => self.cache.name(directory, name),
        }
    }

    pub fn listing(&mut self, directory: u64, after: &[u8]) -> Option<Arc<Listing>> {
        self.cache.listing(directory, after).filter(|_| !self.queue.of(directory).any(Entry::is_name))
    }

    pub fn patches(&mut self, inode: u64, range: &Range<u64>) -> Patches {
        let (mut patches, is_alone) = (Patches::default(), self.is_dirty(inode) && self.deferral_time(inode).is_some());
        for writes in self.queue.of(inode).filter(|entry| entry.is_accepted()).filter_map(Entry::writes) {
            let mut rest = writes.bytes();
            for piece in &writes.pieces {
                let bytes = rest.split_off(..piece.length as usize).unwrap_or_default();
                patches.is_incomplete |= piece.append && !is_alone;
                let Some(offset) = piece.offset else { continue };
                patches.size = patches.size.max(offset + piece.length);
                let (start, end) = (offset.max(range.start), (offset + piece.length).min(range.end));
                if start < end {
                    let within = (start - offset) as usize..(end - offset) as usize;
                    patches.runs.push((start, Bytes::copy_from_slice(&bytes[within])));
                }
            }
        }
        patches
    }

    /// The time to give a change of this inode, if it may be deferred. It is the leader's, a little behind.
    fn deferral_time(&mut self, inode: u64) -> Option<u64> {
        let is_new = self.files.get(&inode).is_some_and(|file| file.created.is_some());
        let directory = self.queue.of(inode).find(|entry| is_new && entry.is_name()).map(|entry| entry.inodes[1]);
        let is_clear = self.queue.of(inode).all(|entry| entry.deferred || entry.is_pin_or_release());
        let may_defer = is_clear && !self.is_closing && self.cache.is_delegated(directory.unwrap_or(inode));
        let (time_ns, heard) = self.leader_time.filter(|_| may_defer)?;
        Some(time_ns + (self.now - heard).as_nanos() as u64)
    }

    /// Whether a write would be committed before any other client's.
    pub fn is_exclusive(&mut self, inode: u64) -> bool {
        self.attributes(inode).filter(is_plain).and(self.deferral_time(inode)).is_some()
    }

    pub fn can_defer_more(&self) -> bool {
        self.queue.entries.iter().filter(|entry| entry.deferred && entry.writes().is_none()).count() < MAX_DEFERRED
    }

    fn defer(&mut self, request: u64, role: Role, inodes: Vec<u64>, operations: Vec<Operation>) {
        let exclusive = matches!(role, Role::Name { exclusive: true, .. });
        let (due, log) = (self.now + if inodes.len() > 1 { NAMES_WAIT } else { WRITES_WAIT }, self.log.clone());
        let entry = self.push(role, inodes, operations);
        (entry.deferred, entry.due) = (true, due);
        let (position, inode) = (entry.position, entry.inode());
        entry.intents.push(log.record(|| {
            let (inodes, operations) = (entry.inodes.clone(), entry.operations.clone());
            Intent::Change(Change { position, request, inodes, operations, exclusive })
        }));
        self.record_outcome(request, inode);
        self.tick_by(due);
        if position.is_multiple_of(BATCH_ENTRIES as u64) {
            self.flush(Scope::Names);
        }
    }

    /// Creates a regular file, which must then be opened. If it was `exclusive` and fails, the mount is fenced.
    pub fn create(&mut self, request: u64, create: &Create, exclusive: bool) -> Option<Inode> {
        let place = create.place.as_ref().filter(|place| !place.name.is_empty() && self.can_defer_more())?;
        // One that has attributes may have a default ACL.
        let parent = self.attributes(place.parent).filter(|it| it.is_directory() && it.links > 0 && it.xattrs == 0)?;
        let time_ns = self.deferral_time(place.parent)?;
        self.name(place.parent, &place.name)?.is_none().then_some(())?;
        let (number, now) = (self.spare_inodes.next()?, Some(Timestamp::from_nanos(time_ns)));
        let file = Inode {
            number,
            mode: create.mode & MODE_BITS,
            uid: create.uid,
            gid: if parent.mode & SET_GROUP_ID != 0 { parent.gid } else { create.gid },
            links: 1,
            pool: parent.pool,
            accessed: now,
            modified: now,
            changed: now,
            created: now,
            ..Inode::default()
        };
        self.file(number).created = Some(file.clone());
        let operation = Operation { time_ns, ..Kind::Create(Create { number, ..create.clone() }).into() };
        let counts = Some((parent.links, parent.entries.map(|count| count + 1)));
        let role = Role::Name { exclusive, lapses: self.lapses, counts };
        self.defer(request, role, vec![number, place.parent], vec![operation]);
        Some(file)
    }

    /// Removes an empty directory, or a file that has one name and is not open. However late that is committed, it
    /// removes no file that another client has made, changed or opened.
    pub fn remove(&mut self, request: u64, remove: &Remove) -> Option<()> {
        let place = remove.place.as_ref()?;
        let number = self.name(place.parent, &place.name)?.filter(|number| !self.files.contains_key(number))?;
        let (file, parent) = (self.attributes(number)?, self.attributes(place.parent)?);
        let mut expect =
            Expect { place: Some(place.clone()), version: file.version, unpinned: true, ..Expect::default() };
        match file.kind() {
            FileKind::Regular if !remove.directory && file.links == 1 => {}
            // The removals that come before it change its version.
            FileKind::Directory if remove.directory && file.entries == Some(0) => expect.or_inode = number,
            _ => return None,
        }
        let time_ns =
            self.deferral_time(place.parent).and(self.deferral_time(number)).filter(|_| self.can_defer_more())?;
        let links = parent.links.saturating_sub(remove.directory.into());
        let counts = Some((links, parent.entries.map(|count| count.saturating_sub(1))));
        let role = Role::Name { exclusive: false, lapses: self.lapses, counts };
        let remove = Operation { time_ns, ..Kind::Remove(remove.clone()).into() };
        self.defer(request, role, vec![number, place.parent], vec![Kind::Expect(expect).into(), remove]);
        Some(())
    }

    /// Changes the mode, owner or times of a file that is open for writing, so that its `close` commits them.
    pub fn set_attributes(&mut self, change: &SetAttributes) -> Option<Inode> {
        let number = Some(change.inode).filter(|_| change.size.is_none() && change.pool.is_none())?;
        self.files.get(&number).filter(|file| file.writers > 0 && self.can_defer_more())?;
        let time_ns = self.attributes(number).filter(is_plain).and(self.deferral_time(number))?;
        let last = self.queue.of(number).next_back().map(|entry| entry.position);
        last.into_iter().for_each(|position| self.seal(position));
        let operation = Operation { time_ns, ..Kind::SetAttributes(change.clone()).into() };
        self.defer(0, Role::Attributes, vec![number], vec![operation]);
        self.attributes(number)
    }

    /// Takes up to a segment's worth of bytes, in runs with their offsets. `None` if the caller must wait.
    pub fn write(
        &mut self,
        request: u64,
        handle: u64,
        runs: &[(u64, &[u8])],
        options: WriteOptions,
    ) -> Result<Option<Acceptance>> {
        let inode = self.check_writer(handle)?;
        let length: usize = runs.iter().map(|(_, bytes)| bytes.len()).sum();
        let is_too_far = |(offset, bytes): &(u64, &[u8])| offset.saturating_add(bytes.len() as u64) > MAX_FILE_BYTES;
        if length > MAX_SEGMENT_BYTES as usize || runs.len() > MAX_PIECES || runs.iter().any(is_too_far) {
            return Err(Code::TooLarge.into());
        }
        if self.is_closing {
            return Err(Failure::unavailable("the volume is being closed"));
        }
        let memory = length.max(runs.len() * MIN_WRITE_MEMORY);
        if !self.is_confirmed()? || !self.make_space(memory) {
            return Ok(None);
        }
        let shown = self.attributes(inode);
        shown.iter().for_each(|file| self.note_pool(file));
        let (pool, session) = (self.file(inode).pool.clone(), self.terms.id);
        let most = length as u64 + runs.len() as u64 * GRANT_BYTES_A_WRITE;
        let is_granted = !options.sync && self.grants.balance(&pool) >= most;
        if !is_granted && options.is_write_back && self.ask_for_grant(&pool) {
            return Ok(None);
        }
        if !is_granted && !options.sync {
            // Their commits bring more.
            let is_spending =
                |entry: &Entry| entry.writes().is_some_and(|it| it.granted_to == session && it.pool == pool);
            if self.queue.entries.iter().any(is_spending) {
                self.make_due(is_spending);
                self.schedule();
                return Ok(None);
            }
        }
        let shown = shown.filter(|file| is_granted && is_plain(file));
        let time_ns = shown.as_ref().and_then(|_| self.deferral_time(inode)).unwrap_or(0);
        let WriteOptions { unprivileged_group, unchanged_since, .. } = options;
        if unchanged_since.is_some() && time_ns == 0 {
            return Err(Failure::conflict("another client could write first"));
        }
        let new = Writes {
            data: Data::Gathering(Vec::new()),
            pieces: Vec::new(),
            unprivileged_group,
            unchanged_since,
            time_ns,
            pool: pool.clone(),
            granted_to: if is_granted { session } else { 0 },
            memory: 0,
            is_inherited: false,
        };
        let (position, log) = (self.entry_for(inode, new, length, runs.len()), self.log.clone());
        let Some(Entry { role: Role::Write(writes), intents, waiter, due, request: own_request, .. }) =
            self.queue.get_mut(position)
        else {
            return Err(Code::Internal.into());
        };
        let (cost, end) = (writes.cost(), shown.filter(|_| time_ns != 0).map(|file| file.size));
        (writes.time_ns, writes.memory) = (time_ns, writes.memory + memory);
        writes.require_unchanged(unchanged_since);
        // Writing the same bytes to the same place again does no harm, so only an append needs its outcome kept.
        let request = if options.append { request } else { 0 };
        for &(offset, bytes) in runs {
            writes.add(if options.append { end } else { Some(offset) }, options.append, bytes);
            let offset = Some(offset).filter(|_| !options.append);
            let write =
                intents::Write { position, request, inode, offset, unprivileged_group, time_ns, unchanged_since };
            intents.extend((is_granted && log.is_kept()).then(|| log.record_with(|| Intent::Write(write), bytes)));
        }
        let (cost, is_full) = (writes.cost() - cost, writes.bytes().len() == MAX_SEGMENT_BYTES as usize);
        if is_full || !is_granted {
            *due = self.now;
        }
        let acceptance = if is_granted {
            self.grants.spend(&pool, cost);
            self.record_outcome(request, inode);
            Acceptance::Accepted
        } else {
            let (sender, answer) = oneshot::channel();
            (*waiter, *own_request) = (Some(sender), request);
            Acceptance::Through(answer)
        };
        if is_full || !is_granted {
            self.schedule();
        }
        Ok(Some(acceptance))
    }

    /// Says whether there is room now.
    fn make_space(&mut self, memory: usize) -> bool {
        let writes = || self.queue.entries.iter().filter_map(|entry| Some((entry.writes()?, entry.due <= self.now)));
        let used: usize = writes().map(|(writes, _)| writes.memory).sum();
        if used + memory <= self.write_window && writes().count() < MAX_WRITE_ENTRIES {
            return true;
        }
        // While much is under way, the rest may as well go on gathering.
        if writes().filter(|(_, is_due)| *is_due).map(|(writes, _)| writes.memory).sum::<usize>() < used.div_ceil(2) {
            self.flush(Scope::Accepted);
        }
        false
    }

    /// The position of the entry that takes the next bytes of a file.
    fn entry_for(&mut self, inode: u64, mut new: Writes, length: usize, pieces: usize) -> u64 {
        let kind = |it: &Writes| (it.granted_to, it.unprivileged_group, it.time_ns == 0);
        let last = self.queue.of(inode).rfind(|entry| !entry.is_pin_or_release());
        if let Some((entry, writes)) = last.and_then(|entry| Some((entry, entry.writes()?))) {
            let fits = writes.bytes().len() + length <= MAX_SEGMENT_BYTES as usize
                && writes.pieces.len() + pieces <= MAX_PIECES;
            if fits
                && matches!(writes.data, Data::Gathering(_))
                && kind(writes) == kind(&new)
                && writes.pool == new.pool
                && (writes.unchanged_since.is_some() || new.unchanged_since.is_none())
            {
                return entry.position;
            }
            // A stream of large writes will fill the segment, and growing towards that would copy it twice.
            if length >= LARGE_WRITE_BYTES && new.granted_to != 0 && self.queue.spare_bytes() < MAX_SPARE_BYTES {
                new.data = Data::Gathering(Vec::with_capacity(MAX_SEGMENT_BYTES as usize));
            }
            self.flush(Scope::Inode(inode));
        }
        let (deferred, due) = (new.time_ns != 0, self.now + WRITES_WAIT);
        self.tick_by(due);
        let entry = self.push(Role::Write(new), vec![inode], Vec::new());
        (entry.deferred, entry.due) = (deferred, due);
        entry.position
    }
}

#[cfg(test)]
mod tests {
    use tokio::time::Instant;
    use weft_core::limits::LEASE_TIME;
    use weft_core::proto::{Recalls, SessionId};

    use super::*;
    use crate::cached::intents::IntentLog;

    #[test]
    fn a_conditional_write_is_not_accepted_once_its_delegation_has_gone() {
        let mut engine = Engine::new(IntentLog::default(), Instant::now());
        engine.session_opened(SessionId { id: 1, ..SessionId::default() });
        engine.renewed(1, &Recalls::default(), Some(Instant::now() + LEASE_TIME));
        engine.open(2, 5, true, true).unwrap();
        let mut write = |unchanged_since| {
            let options = WriteOptions { unchanged_since, ..WriteOptions::default() };
            engine.write(0, 2, &[(0, b"page")], options).map(|it| it.is_some()).map_err(|it| it.code())
        };
        assert_eq!([write(Some(7)), write(None)], [Err(Code::Conflict), Ok(true)]);
    }
}
