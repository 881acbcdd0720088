//! Rebuilds the engine from the intent log, and carries on in the same session.
//!
//! Each mutation that was sent is sent again with no operations. That gets the stored reply if it was applied, and
//! otherwise uses its number up, so that the original can no longer arrive late.

use std::collections::BTreeMap;

use tokio::time::Instant;
use weft_core::Failure;
use weft_core::proto::Mutation;
use weft_core::proto::operation::Kind;

use super::commit::Batch;
use super::locks::LockOwner;
use super::queue::{Call, Data, Entry, Role, Writes};
use super::{Action, Engine};
use crate::cached::intents::{self, Inherited, Intent, Outcome, Receipt, Sent};

impl Engine {
    pub fn take_over(mut inherited: Inherited, now: Instant) -> Self {
        let mut engine = Self::new(inherited.log.clone(), now);
        let (mut session, mut entries, mut sent, mut losses) =
            (None, BTreeMap::new(), Vec::<(Sent, _)>::new(), Vec::new());
        for (intent, bytes, receipt) in std::mem::take(&mut inherited.records) {
            match intent {
                Intent::Session(last) => session = Some((last, receipt)),
                Intent::Handle(state) => engine.add_handle(state, receipt),
                // Its open may be among the requests that come again.
                Intent::Pin(inode) => engine.add_pin(inode, receipt, Some(now + super::TICK * 2)),
                Intent::Lock(intents::LockOwner { inode, owner, flock, handle }) => {
                    let state = LockOwner { handle, may_hold: true, intent: receipt, ..LockOwner::default() };
                    engine.file(inode).locks.insert((owner, flock), state);
                }
                Intent::Cover(cover) => engine.inherit_cover(cover, receipt),
                Intent::Loss(inode) => losses.push((inode, receipt)),
                Intent::Change(change) => engine.inherit_change(&mut entries, change, receipt),
                Intent::Write(write) => engine.inherit_write(&mut entries, write, &bytes, receipt),
                Intent::Sent(mutation) => sent.push((mutation, receipt)),
                Intent::Outcome(Outcome { request, inode }) => engine.record_outcome(request, inode),
                Intent::Pages(pages) => engine.inherit_version(pages, receipt),
                Intent::Note(_) => {}
            }
        }
        for (inode, receipt) in losses {
            engine.add_loss(inode, Failure::internal("an earlier change was lost"), receipt);
        }
        sent.sort_by_key(|(mutation, _)| mutation.sequence);
        sent.into_iter().for_each(|(mutation, receipt)| engine.inherit_mutation(&mut entries, mutation, receipt));
        if let Some((last, _receipt)) = session {
            engine.writer = last.writer;
            engine.start_session(last.terms, last.takeovers + 1);
            engine.grants.is_unknown = true;
            engine.timeouts.inherit(now);
        }
        for entry in entries.values_mut() {
            if let Role::Write(writes) = &mut entry.role {
                writes.granted_to = engine.terms.id;
            }
        }
        let last_sent = engine.batches.values().flat_map(|batch| &batch.positions).max();
        engine.queue.last_position = entries.keys().next_back().max(last_sent).copied().unwrap_or(0);
        engine.queue.entries = entries.into_values().collect();
        engine.files.values_mut().for_each(|file| file.pages.inherit(file.writers > 0));
        engine.uncover_idle();
        engine.release_orphaned_locks();
        engine
    }

    /// Those of a handle whose release was under way.
    fn release_orphaned_locks(&mut self) {
        for inode in self.locked_inodes() {
            let handles = self.file(inode).handles.clone();
            self.unlock_owners(inode, |_, owner| !handles.contains(&owner.handle));
        }
    }

    fn new_entry(&self, position: u64, role: Role, inodes: Vec<u64>) -> Entry {
        Entry { position, ..Entry::new(role, inodes, self.now, self.fences) }
    }

    fn inherit_change(&mut self, entries: &mut BTreeMap<u64, Entry>, change: intents::Change, receipt: Receipt) {
        let role = match change.operations.last().and_then(|operation| operation.kind.as_ref()) {
            Some(Kind::SetAttributes(_)) => Role::Attributes,
            // The leases may have lapsed between the two processes.
            _ => Role::Name { exclusive: change.exclusive, lapses: u64::MAX, counts: None },
        };
        let entry = self.new_entry(change.position, role, change.inodes);
        self.record_outcome(change.request, entry.inode());
        entries.insert(
            change.position,
            Entry { operations: change.operations, deferred: true, intents: vec![receipt], ..entry },
        );
    }

    fn inherit_write(
        &mut self,
        entries: &mut BTreeMap<u64, Entry>,
        write: intents::Write,
        bytes: &[u8],
        receipt: Receipt,
    ) {
        let intents::Write { position, request, inode, offset, unprivileged_group, time_ns, unchanged_since } = write;
        let entry = entries.entry(position).or_insert_with(|| {
            let (data, pieces, pool) = (Data::Gathering(Vec::new()), Vec::new(), String::new());
            let writes = Writes {
                data,
                pieces,
                unprivileged_group,
                unchanged_since,
                time_ns,
                pool,
                granted_to: 0,
                memory: 0,
                is_inherited: true,
            };
            Entry { deferred: time_ns != 0, ..self.new_entry(position, Role::Write(writes), vec![inode]) }
        });
        if let Role::Write(writes) = &mut entry.role {
            writes.add(offset, offset.is_none(), bytes);
            writes.time_ns = time_ns;
            writes.require_unchanged(unchanged_since);
        }
        entry.intents.push(receipt);
        self.file(inode);
        self.record_outcome(request, inode);
    }

    fn inherit_mutation(&mut self, entries: &mut BTreeMap<u64, Entry>, sent: Sent, intent: Receipt) {
        let Sent { session, sequence, positions, call } = sent;
        // The leader may never have heard of that process's numbers, and takes none that is far ahead of its oldest.
        let oldest_pending =
            self.batches.range((session, 0)..(session, sequence)).next().map_or(sequence, |(it, _)| it.1);
        let probe = Mutation { session, sequence, oldest_pending, ..Mutation::default() };
        let mut mutation = probe.clone();
        if let Some(call) = call {
            let entry = self.new_entry(call.position, Role::Call(Call::default()), call.inodes);
            entries.insert(call.position, Entry { request: call.request, ..entry });
            mutation.operations = call.operations;
        }
        positions.iter().for_each(|position| entries.get_mut(position).into_iter().for_each(|entry| entry.sent = true));
        self.actions.push(Action::Send(probe));
        self.batches.insert(
            (session, sequence),
            Batch { positions, mutation, asked: self.cache.now(), is_inherited: true, intent },
        );
    }
}
