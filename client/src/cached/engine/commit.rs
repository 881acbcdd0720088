//! Sends the queue's entries, and takes in what became of them. Every error after a change was accepted ends here.
//!
//! Entries that are ready together travel as one mutation, a *batch*. Its number in the session makes it apply once, so it
//! can be sent again after any doubt, and the intent log notes it first for a successor process. A refusal of a change
//! that a program was told had succeeded becomes a loss on its inode, which stays until an fsync(2) has reported it.

use std::time::Duration;

use bytes::Bytes;
use tokio::sync::oneshot;
use weft_core::limits::{MAX_INLINE_BYTES, MAX_MOUNT_INLINE_BYTES, MAX_PENDING_MUTATIONS};
use weft_core::proto::extent::Source;
use weft_core::proto::operation::Kind;
use weft_core::proto::{Extent, FileKind, FileMap, IfExists, Mutation, MutationReply, Operation, Segment};
use weft_core::{Code, Failure, Result};

use super::cache::{MapPage, Moment, Touched};
use super::locks::fenced;
use super::queue::{Answer, Call, Data, Entry, Role, Scope};
use super::{Action, Engine, Upload};
use crate::cached::intents::{Change, Intent, Receipt, Sent};

const RESERVED_INODES: u32 = 256;
/// After the metadata has had no room for bytes, they go to the data servers for this long.
const INLINE_PAUSE: Duration = Duration::from_secs(1);

/// A mutation that has been sent.
pub struct Batch {
    pub positions: Vec<u64>,
    pub mutation: Mutation,
    pub asked: Moment,
    /// An earlier process sent it. What is sent now is empty, and so gets that one's reply or uses its number up.
    pub is_inherited: bool,
    pub intent: Receipt,
}

/// The names that an operation touches, and what each leads to afterwards if that is certain.
fn touched_names<'a>(operation: &'a Kind, reply: Option<&MutationReply>) -> Vec<Touched<'a>> {
    let inode = reply.and_then(|reply| reply.inode.as_ref());
    let subject = inode.map(|inode| Some(inode.number));
    let outcomes = match operation {
        Kind::Create(create) if create.number != 0 => [Some(Some(create.number)), None],
        Kind::Remove(_) => [Some(None), None],
        // A rename between two names of one file leaves both.
        Kind::Rename(rename) => {
            let had_one_name = inode.is_some_and(|inode| inode.is_directory() || inode.links == 1);
            [(had_one_name && !rename.exchange).then_some(None), subject]
        }
        _ => [subject, None],
    };
    operation.places().zip(outcomes).map(|(place, now)| (place.parent, &place.name[..], now)).collect()
}

fn kinds(operations: &[Operation]) -> impl DoubleEndedIterator<Item = &Kind> {
    operations.iter().filter_map(|operation| operation.kind.as_ref())
}

impl Engine {
    /// Adds an entry that is due at once, for the caller to fill in.
    pub(super) fn push(&mut self, role: Role, inodes: Vec<u64>, operations: Vec<Operation>) -> &mut Entry {
        self.queue.last_position += 1;
        let (position, index) = (self.queue.last_position, self.queue.entries.len());
        self.queue.entries.push_back(Entry { position, operations, ..Entry::new(role, inodes, self.now, self.fences) });
        &mut self.queue.entries[index]
    }

    /// Dropping the answer takes the call back, unless it has been sent or insists.
    pub fn call(&mut self, request: u64, mut call: Call) -> Result<Answer> {
        let (operations, mut inodes) = (std::mem::take(&mut call.operations), std::mem::take(&mut call.inodes));
        if self.terms.read_only && kinds(&operations).any(|kind| !kind.is_for_readers()) {
            return Err(Code::ReadOnly.into());
        }
        inodes.extend(call.victim.into_iter().chain(kinds(&operations).flat_map(Kind::places).map(|it| it.parent)));
        for kind in kinds(&operations) {
            if let Kind::Rename(rename) = kind {
                self.timeouts.follow(rename);
            } else if kind.changes_bytes() && !matches!(kind, Kind::Allocate(allocate) if !allocate.punch_hole) {
                inodes.first().inspect(|&&inode| self.forget_served_pages(inode));
            }
        }
        // Or a surrender would wait for this call, which may wait for another mount.
        for &inode in &inodes {
            self.uncover(inode);
        }
        self.make_due(|entry| {
            entry.is_accepted() && (call.is_barrier || entry.inodes.iter().any(|inode| inodes.contains(inode)))
        });
        let (sender, answer) = oneshot::channel();
        let entry = self.push(Role::Call(call), inodes, operations);
        (entry.request, entry.waiter) = (request, Some(sender));
        self.schedule();
        Ok(answer)
    }

    pub(super) fn make_due(&mut self, chosen: impl Fn(&Entry) -> bool) {
        self.queue.entries.iter_mut().filter(|entry| chosen(entry)).for_each(|entry| entry.due = self.now);
    }

    /// Has these entries committed now. Returns the position to wait for, if there are any.
    pub fn flush(&mut self, scope: Scope) -> Option<u64> {
        let last = self.queue.entries.iter().rfind(|entry| scope.has(entry))?.position;
        // A creation waits for its file's bytes, to be one commit with them. Earlier names go with any later entry.
        self.make_due(|entry| scope.has(entry) && (!entry.is_name() || entry.position == last));
        self.schedule();
        Some(last)
    }

    pub fn has_flushed(&self, scope: Scope, through: u64) -> bool {
        !self.queue.entries.iter().take_while(|entry| entry.position <= through).any(|entry| scope.has(entry))
    }

    pub fn uploads(&self) -> u64 {
        self.queue.uploads
    }

    pub fn is_uploading(&self) -> bool {
        self.queue.entries.iter().filter_map(Entry::writes).any(|writes| matches!(writes.data, Data::Uploading(_)))
    }

    pub fn is_dirty(&self, inode: u64) -> bool {
        self.queue.of(inode).any(Entry::is_accepted)
    }

    /// Ends the gathering of an entry's writes.
    pub(super) fn seal(&mut self, position: u64) {
        let Some(Entry { role: Role::Write(writes), .. }) = self.queue.get_mut(position) else { return };
        let Data::Gathering(bytes) = &mut writes.data else { return };
        let bytes = Bytes::from(std::mem::take(bytes).into_boxed_slice());
        // The bytes must leave the metadata soon, which they cannot while their pool is full.
        let has_space = writes.granted_to != 0 || self.grants.balance(&writes.pool) > 0;
        let limit = if has_space { MAX_MOUNT_INLINE_BYTES } else { MAX_INLINE_BYTES };
        if bytes.len() <= limit as usize && self.inline_paused_until <= self.now {
            writes.data = Data::Stored(bytes.clone(), Extent::inline(0, bytes));
        } else {
            self.upload(position, bytes, None);
        }
    }

    fn upload(&mut self, position: u64, bytes: Bytes, sealed_group: Option<u64>) {
        let Some(entry) = self.queue.get_mut(position) else { return };
        let (inode, is_accepted) = (entry.inode(), entry.is_accepted());
        if let Role::Write(writes) = &mut entry.role {
            writes.data = Data::Uploading(bytes.clone());
            let pool = (!writes.is_inherited).then(|| writes.pool.clone());
            self.actions.push(Action::Upload(Upload { position, inode, pool, bytes, is_accepted, sealed_group }));
        }
    }

    pub fn is_queued(&self, position: u64) -> bool {
        self.queue.get(position).is_some()
    }

    pub fn uploaded(&mut self, position: u64, result: Result<Segment>) {
        match (result, self.queue.get_mut(position)) {
            (Ok(segment), Some(Entry { role: Role::Write(writes), .. })) => {
                if let Data::Uploading(bytes) = &writes.data {
                    writes.data = Data::Stored(bytes.clone(), Extent::in_segment(0, segment.length, segment, 0));
                }
                self.queue.uploads += 1;
            }
            (Ok(_), _) => {}
            (Err(failure), _) => self.fail(position, &failure),
        }
        self.schedule();
    }

    /// Why an entry that has not been sent never will be.
    fn reason_to_drop(&self, entry: &Entry) -> Option<Failure> {
        let has_no_caller = entry.waiter.as_ref().is_some_and(oneshot::Sender::is_closed);
        match &entry.role {
            _ if entry.sent || entry.is_pin_or_release() => None,
            Role::Call(call) if call.session.is_some_and(|own| Some(own) != self.session()) => {
                Some(Code::SessionExpired.into())
            }
            Role::Call(call) if call.insists => None,
            _ if entry.fences != self.fences => Some(fenced()),
            _ if has_no_caller => Some(Code::Interrupted.into()),
            Role::Call(Call { successor: Some(inode), .. }) => self.unreported_loss(*inode),
            _ => None,
        }
    }

    /// Starts all that can start.
    pub(super) fn schedule(&mut self) {
        while let Some((position, failure)) =
            self.queue.entries.iter().find_map(|entry| Some((entry.position, self.reason_to_drop(entry)?)))
        {
            self.fail(position, &failure);
        }
        let due = self.queue.entries.iter().filter(|entry| entry.due <= self.now && entry.writes().is_some());
        Vec::from_iter(due.map(|entry| entry.position)).into_iter().for_each(|position| self.seal(position));
        let Some(session) = self.session() else { return };
        for positions in self.queue.ready(self.now) {
            if self.last_sequence + 1 - self.oldest_pending(session) < MAX_PENDING_MUTATIONS {
                self.send(session, positions);
            }
        }
    }

    fn oldest_pending(&self, session: u64) -> u64 {
        let oldest = self.batches.range((session, 0)..=(session, u64::MAX)).next();
        oldest.map_or(self.last_sequence + 1, |((_, sequence), _)| *sequence)
    }

    fn send(&mut self, session: u64, positions: Vec<u64>) {
        let entries = Vec::from_iter(positions.iter().filter_map(|&position| self.queue.get(position)));
        let Some(&first) = entries.first() else { return };
        let mut operations = Vec::new();
        let creates_file = |kind: &Kind| matches!(kind, Kind::Create(create) if create.kind() == FileKind::Regular);
        let created = entries.iter().filter_map(|entry| entry.last_operation()).rfind(|kind| creates_file(kind));
        if created.is_some() && self.spare_inodes.end - self.spare_inodes.start < u64::from(RESERVED_INODES / 2) {
            operations.push(Kind::ReserveInodes(RESERVED_INODES).into());
        }
        if let Role::Call(Call { victim: Some(victim), .. }) = first.role
            && self.needs_pin(victim)
        {
            operations.push(Kind::Pin(victim).into());
        }
        for entry in &entries {
            operations
                .extend(entry.writes().map_or_else(|| entry.operations.clone(), |it| it.operations(entry.inode())));
        }
        let writes = || entries.iter().filter_map(|entry| entry.writes());
        let spent = writes().filter(|writes| writes.granted_to == session).map(|writes| writes.cost()).sum();
        // A new file is about to be written, so its pool is worth a grant too.
        let directory = created.and_then(|kind| kind.places().next()).map(|place| place.parent);
        let grant_in = if let Role::Call(call) = &first.role { call.grant_in.clone() } else { None };
        let (is_urgent, pool) = (grant_in.is_some(), grant_in.or_else(|| Some(writes().next_back()?.pool.clone())));
        let pool = pool.or_else(|| Some(self.cache.inode(directory?)?.pool.clone()));
        let is_logged = first.is_accepted();
        let call = (!is_logged && self.log.is_kept()).then(|| Change {
            position: first.position,
            request: first.request,
            inodes: first.inodes.clone(),
            operations: if first.writes().is_some() { Vec::new() } else { operations.clone() },
            ..Change::default()
        });
        let wants_delegations = first.writes().is_some()
            || first.deferred
            || matches!(first.last_operation(), Some(Kind::Create(_) | Kind::Remove(_)));
        let deferred = first.deferred;

        positions.iter().for_each(|&position| self.queue.get_mut(position).into_iter().for_each(|it| it.sent = true));
        let oldest_pending = self.oldest_pending(session);
        self.last_sequence += 1;
        let sequence = self.last_sequence;
        let mutation = Mutation {
            session,
            sequence,
            oldest_pending,
            volume: String::new(),
            operations,
            wants_delegations,
            deferred,
            grant: self.grant_change(spent, pool, is_urgent),
            writer: self.writer,
        };
        let intent = self.log.record(|| Intent::Sent(Sent { session, sequence, positions: positions.clone(), call }));
        self.actions.push(Action::Send(mutation.clone()));
        let batch = Batch { positions, mutation, asked: self.cache.now(), is_inherited: false, intent };
        self.batches.insert((session, sequence), batch);
    }

    pub fn replied(&mut self, session: u64, sequence: u64, result: Result<MutationReply>) {
        let Some(batch) = self.batches.remove(&(session, sequence)) else { return };
        let is_current = |engine: &Self| engine.session() == Some(session);
        if result.as_ref().is_err_and(|failure| matches!(failure.code(), Code::SessionExpired | Code::NotApplied)) {
            self.session_ended(session);
        }
        if is_current(self) {
            self.grant_changed(&batch.mutation, result.as_ref().ok());
        }
        match result {
            Ok(reply) if batch.is_inherited && reply.inode.as_ref().is_none_or(|inode| inode.number == 0) => {
                self.send_again(&batch, false);
            }
            Ok(reply) => {
                if is_current(self) {
                    self.absorb(&batch, &reply);
                }
                batch.positions.iter().for_each(|&position| self.succeed(position, &reply));
            }
            Err(failure) => self.refused(&batch, &failure),
        }
        // Last, so that a successor that finds any of the above missing does it again.
        drop(batch.intent);
        self.schedule();
    }

    fn send_again(&mut self, batch: &Batch, alone: bool) {
        for &position in &batch.positions {
            let Some(entry) = self.queue.get_mut(position) else { continue };
            (entry.sent, entry.alone, entry.due) = (false, entry.alone || alone, self.now);
            // The kernel sends its request again, or the next renewal asks for the pin again.
            if batch.is_inherited && !entry.is_accepted() {
                self.fail(position, &Code::NotApplied.into());
            }
        }
    }

    fn refused(&mut self, batch: &Batch, failure: &Failure) {
        let code = failure.code();
        if code == Code::InlineFull {
            self.inline_paused_until = self.now + INLINE_PAUSE;
        }
        if matches!(code, Code::SessionExpired | Code::Internal) {
            // It may have been applied, so it must not be sent again, and the cache may lack it.
            self.cache.forget_everything();
            return batch.positions.iter().for_each(|&position| self.fail(position, failure));
        }
        let (&[position], false) = (&batch.positions[..], code == Code::NotApplied) else {
            // One refusal fails a whole mutation, so each entry now gets its own.
            return self.send_again(batch, code != Code::NotApplied);
        };
        let Some(entry) = self.queue.get_mut(position) else { return };
        match (code, &mut entry.role) {
            (Code::InlineFull | Code::Sealed, Role::Write(writes)) => {
                if let Data::Stored(bytes, extent) = &writes.data {
                    let (bytes, group) = (bytes.clone(), extent.stored().map(|(segment, _)| segment.group));
                    self.upload(position, bytes, group);
                }
            }
            // With the delegation unbroken, whoever has the file open had it before the unlink, and is not misled.
            (Code::Locked, Role::Name { lapses, .. }) if *lapses == self.lapses => {
                for operation in &mut entry.operations {
                    if let Some(Kind::Expect(expect)) = &mut operation.kind {
                        expect.unpinned = false;
                    }
                }
            }
            // The pin that went with it may have come too late.
            (Code::Stale, Role::Call(call)) if call.victim.is_some() => call.victim = None,
            _ => return self.fail(position, failure),
        }
        self.send_again(batch, true);
    }

    /// Takes in a reply of the present session.
    fn absorb(&mut self, batch: &Batch, reply: &MutationReply) {
        let (operations, subject) = (&batch.mutation.operations, reply.inode.clone().unwrap_or_default());
        self.leader_time = Some((reply.time_ns, self.now));
        if reply.reserved_inode >= self.spare_inodes.end.max(1) {
            self.spare_inodes = reply.reserved_inode..reply.reserved_inode + u64::from(RESERVED_INODES);
        }
        for kind in kinds(operations) {
            match kind {
                Kind::Pin(inode) => self.pinned(*inode, false),
                Kind::PinNamed(_) => self.pinned(subject.number, true),
                Kind::Create(create) if create.place.as_ref().is_some_and(|place| place.name.is_empty()) => {
                    self.pinned(subject.number, true);
                }
                Kind::Release(inode) => drop(self.files.get_mut(inode).map(|file| file.pins.pop())),
                Kind::SetLock(set) => self.lock_applied(set, reply),
                _ => {}
            }
        }
        reply.deleted.iter().for_each(|&inode| self.forgive_loss(inode));
        if batch.is_inherited {
            return;
        }
        let touched = kinds(operations).enumerate().flat_map(|(nth, kind)| {
            // The reply has only the last operation's inode.
            touched_names(kind, Some(reply).filter(|_| nth + 1 == operations.len()))
        });
        let is_new =
            matches!(kinds(operations).next_back(), Some(Kind::Create(it)) if it.if_exists() != IfExists::Keep);
        let new_directory = (is_new && subject.is_directory()).then_some(subject.number);
        self.cache.absorb(batch.asked, reply, &Vec::from_iter(touched), new_directory);

        // A leased inode is as this mutation left it, so a last write that is as long as the file is all of it.
        for file in reply.changed.iter().filter(|it| it.lease != 0).filter_map(|it| it.inode.as_ref()) {
            self.note_size(file);
            let last_write = kinds(operations).rev().find_map(|kind| match kind {
                Kind::Write(write) if write.inode == file.number => Some(write.extent.as_ref()),
                _ => None,
            });
            if let Some(extent) = last_write.flatten().filter(|it| it.offset == 0 && u64::from(it.length) == file.size)
                && matches!(extent.source, Some(Source::Inline(_)))
            {
                let (inode, extents) = (Some(file.clone()), vec![extent.clone()]);
                let page = MapPage::new(FileMap { inode, extents, end: file.size, ..FileMap::default() }, self.now);
                self.cache.keep_map(0, &page, size_of::<MapPage>() + size_of::<Extent>() + extent.length as usize);
            }
        }
    }

    fn succeed(&mut self, position: u64, reply: &MutationReply) {
        let Some(mut entry) = self.queue.remove(position) else { return };
        let inode = entry.inode();
        if let Some(file) = self.files.get_mut(&inode).filter(|_| entry.is_name()) {
            file.created = None;
            // Without a lease, no recall would tell of its unlink. The directory's delegation protects it till then.
            if self.cache.inode(inode).is_none() && self.pin(inode) {
                self.queue.entries.back_mut().into_iter().for_each(|pin| pin.deferred = true);
            }
        }
        if entry.waiter.as_ref().is_none_or(|waiter| !waiter.is_closed()) {
            self.record_outcome(entry.request, reply.inode.as_ref().map_or(0, |inode| inode.number));
        }
        if let Some(waiter) = entry.waiter.take() {
            let _ = waiter.send(Ok(reply.clone()));
        }
        self.retire(entry);
    }

    pub(super) fn fail(&mut self, position: u64, failure: &Failure) {
        let Some(mut entry) = self.queue.remove(position) else { return };
        let inode = entry.inode();
        if let Some(writes) = entry.writes().filter(|writes| Some(writes.granted_to) == self.session()) {
            self.grants.to_return += writes.cost();
        }
        if entry.is_accepted() {
            tracing::warn!(inode, %failure, "a change was lost after it was accepted");
            // A file that was not unlinked has lost nothing.
            let is_unlink = matches!(entry.last_operation(), Some(Kind::Remove(_)));
            entry.inodes.iter().skip(is_unlink.into()).for_each(|&inode| self.record_loss(inode, failure));
            // Later bytes would leave a hole in place of the lost ones.
            let later = self.queue.of(inode).filter(|it| it.is_accepted() && !it.sent && it.position > position);
            Vec::from_iter(later.map(|it| it.position)).into_iter().rev().for_each(|later| self.fail(later, failure));
        }
        let is_gone = match entry.role {
            Role::Name { exclusive, .. } => {
                if exclusive && entry.fences == self.fences {
                    self.fence("a file that was created with O_EXCL could not be committed");
                }
                matches!(entry.last_operation(), Some(Kind::Create(_)))
            }
            Role::Pin | Role::Release => !matches!(failure.code(), Code::SessionExpired | Code::NotApplied),
            _ => false,
        };
        if let Some(file) = self.files.get_mut(&inode).filter(|_| is_gone) {
            (file.is_gone, file.created, file.pins) = (true, None, Vec::new());
        }
        if let Some(waiter) = entry.waiter.take() {
            let _ = waiter.send(Err(failure.clone()));
        }
        self.retire(entry);
    }

    fn retire(&mut self, Entry { inodes, intents, .. }: Entry) {
        drop(intents);
        inodes.into_iter().for_each(|inode| self.let_go_if_unused(inode));
        self.actions.push(Action::Progress);
    }
}
