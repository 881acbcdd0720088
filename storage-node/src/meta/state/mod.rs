//! The metadata state machine: what is stored, how commands change it, and the questions that it answers.
//!
//! It does no I/O but through a [`Source`], and its keys are private: others ask through [`query`]. `apply` is
//! deterministic, because time and placement come in the command. It can fail in two ways. A *refusal* is an answer,
//! the same on every member, and changes nothing. *Corruption*, such as a missing row that another names, stops the
//! member.
//!
//! Every volume waits while a command is applied, so no command's work may grow with a file or a volume. A command
//! that ends something large only hides it, and [`Tidy`](weft_core::proto::command::Tidy) commands remove the rows.
//!
//! Members of two versions apply the same log during an upgrade. So what a version does never changes, down to the
//! words of its messages, and the recorded logs in `tests` check that.

mod acl;
pub mod audit;
mod backups;
mod clearing;
mod clones;
pub mod events;
mod extents;
mod groups;
mod history;
mod inodes;
mod jobs;
mod keys;
mod kv;
mod layers;
mod locks;
mod mutations;
mod names;
mod pools;
pub mod query;
mod records;
mod references;
mod repairs;
mod scan_budget;
mod servers;
mod sessions;
mod snapshots;
pub mod summary;
#[cfg(test)]
pub mod tests;
mod version_2;
mod view;
mod volumes;

use std::collections::BTreeSet;
use std::ops::Sub;

pub use backups::{BackupLoader, describe_backup};
pub use groups::{MAX_GROUP_BYTES, takes_reservations};
pub use keys::{group_of, inode_of};
pub use kv::{Changes, LAST_KEY, Page, Pair, Source, decode, encode, range_with_changes};
pub use locks::conflict;
pub use references::relocation;
use scan_budget::{MAX_PASSED_ROWS, ScanBudget};
pub use view::Txn;
use view::View;
use weft_core::ids::{GroupId, InodeId, SessionId, VolumeId};
use weft_core::proto::action::Quota;
use weft_core::proto::command::tidy::Subject;
use weft_core::proto::command::{FreeSpace, Kind};
use weft_core::proto::{ClusterRecord, Command, DEFAULT_VOLUME, Mutation, RaftApplied, Reply, job, operation};
use weft_core::{Code, Failure};

use crate::error::{Error, Result};

/// The newest behaviour of `apply` that this build has. The one in force is in the cluster record.
pub const APPLY_VERSION: u32 = 3;
/// What founding puts in force, whichever build applies it. The leader raises it afterwards.
const FIRST_VERSION: u32 = 1;
/// More than these are not applied on the async runtime.
const FEW_OPERATIONS: usize = 32;

/// Applies one command to `txn`. A refusal is a reply; an error means that this member must stop.
pub fn apply(txn: &mut Txn, command: &Command) -> Result<Reply> {
    let kind = command.kind.as_ref().ok_or_else(unknown_command)?;
    let result = match kind {
        Kind::Mutate(mutation) => mutations::mutate_once(txn, command, mutation),
        _ => Machine::run(txn, command, |machine| machine.dispatch(kind)),
    };
    into_reply(result)
}

pub fn set_applied(txn: &mut Txn, applied: &RaftApplied) {
    txn.put(&keys::applied(), applied);
}

/// False if decoding dropped what a newer version wrote. To refuse that in `apply` would part this member's state
/// from that of the members that know it.
pub fn is_known(command: &Command) -> bool {
    match &command.kind {
        Some(Kind::Mutate(mutation)) => mutation.operations.iter().all(|operation| operation.kind.is_some()),
        kind => kind.is_some(),
    }
}

pub fn unknown_command() -> Error {
    Error::NewerFormat { what: "a command in the Raft log".into(), found: APPLY_VERSION + 1, known: APPLY_VERSION }
}

fn check_version(found: u32) -> Result<()> {
    match found > APPLY_VERSION {
        true => Err(Error::NewerFormat { what: "the metadata".into(), found, known: APPLY_VERSION }),
        false => Ok(()),
    }
}

/// Whether applying these takes only a moment, as long as their reads are few and in memory.
pub fn are_brief<'a>(commands: impl IntoIterator<Item = &'a Command>) -> bool {
    let mut count = 0;
    commands.into_iter().all(|command| {
        let Some(Kind::Mutate(Mutation { operations, .. })) = &command.kind else { return false };
        count += operations.len().max(1);
        count <= FEW_OPERATIONS && !operations.iter().any(|it| matches!(it.kind, Some(operation::Kind::Concatenate(_))))
    })
}

fn into_reply(result: Result<Reply>) -> Result<Reply> {
    match result {
        Err(Error::Failure(failure)) => Ok(Reply { failure: Some(failure), ..Reply::default() }),
        result => result,
    }
}

/// Lowers a count that other rows justify.
fn subtract<N: Copy + Ord + Sub<Output = N>>(count: &mut N, amount: N, what: &str) -> Result<()> {
    invariant(amount <= *count, || format!("{what} would fall below zero"))?;
    *count = *count - amount;
    Ok(())
}

fn invariant(holds: bool, violation: impl FnOnce() -> String) -> Result<()> {
    if holds { Ok(()) } else { Err(Error::Corrupt(violation())) }
}

/// The working state of one command.
struct Machine<'a> {
    txn: Txn<'a>,
    time_ns: u64,
    free_space: FreeSpace,
    borrowable: u64,
    cluster: ClusterRecord,
    /// Segments that lost a reference. They die at the end of the command if none is left, so that an extent can be
    /// cut and put back.
    released: BTreeSet<(VolumeId, GroupId, u32)>,
    /// The inodes that were saved.
    changed: BTreeSet<InodeId>,
    /// The keys whose change is to show in snapshots too, since it only moves what they read.
    in_place: BTreeSet<Vec<u8>>,
    copied_extents: usize,
    measured_extents: usize,
    /// What the mutation has taken from its grant, and its writes have not yet used.
    prepaid: u64,
    /// See `Mutation::writer`.
    writer: u64,
}

impl Machine<'_> {
    /// Keeps the changes of `work` only if it succeeds.
    fn run(outer: &mut Txn, command: &Command, work: impl FnOnce(&mut Machine) -> Result<Reply>) -> Result<Reply> {
        let before = outer.get(&keys::cluster())?.unwrap_or_default();
        check_version(before.version)?;
        if before.version == 0 && !matches!(command.kind, Some(Kind::Found(_))) {
            return Err(Failure::unavailable("the file system is being founded").into());
        }
        // No clone is flattened until a recovery has begun.
        let is_bounded = !matches!(command.kind, Some(Kind::BeginRecovery(_)));
        let budget = ScanBudget::new(outer, if is_bounded { MAX_PASSED_ROWS } else { usize::MAX });
        let mut machine = Machine {
            txn: Txn::new(&budget),
            time_ns: command.time_ns,
            free_space: command.free_space(),
            borrowable: command.borrowable,
            cluster: before.clone(),
            released: BTreeSet::new(),
            changed: BTreeSet::new(),
            in_place: BTreeSet::new(),
            copied_extents: 0,
            measured_extents: 0,
            prepaid: 0,
            writer: 0,
        };
        let reply = work(&mut machine);
        if let Some(clone) = budget.to_flatten.get() {
            jobs::start(outer, clone, job::Kind::Flatten);
            return reply;
        }
        let reply = reply?;
        machine.keep_history()?;
        machine.bury_released()?;
        if machine.cluster != before {
            machine.txn.put(&keys::cluster(), &machine.cluster);
        }
        let changes = machine.txn.into_changes();
        outer.absorb(changes);
        Ok(reply)
    }

    fn dispatch(&mut self, kind: &Kind) -> Result<Reply> {
        match kind {
            Kind::OpenSession(options) => return self.open_session(options),
            Kind::Reserve(reserve) => return self.reserve(reserve),
            Kind::BeginMove(begin) => return self.begin_move(begin),
            Kind::BeginBackup(begin) => return Ok(self.begin_backup(begin)),
            Kind::Mutate(_) => return Err(Code::Internal.into()),
            Kind::Found(file_system) => self.found(file_system)?,
            Kind::CloseSession(session) => self.close_session(SessionId(*session))?,
            Kind::Act(action) => self.act(action)?,
            Kind::Register(register) => self.register(register)?,
            Kind::ForeignDisk(name) => self.note_foreign_disk(name)?,
            Kind::SetReachable(change) => self.set_reachable(change)?,
            Kind::SetAvailable(change) => self.set_available(change)?,
            Kind::Seal(group) => drop(self.seal(GroupId(*group))?),
            Kind::Reap(_) => self.reap()?,
            Kind::Tidy(tidy) => match tidy.subject.ok_or_else(unknown_command)? {
                Subject::File(file) => self.tidy_file(VolumeId(file.volume), InodeId(file.inode))?,
                Subject::EndedSession(session) => self.tidy_session(SessionId(session))?,
                Subject::DeletedVolume(volume) => self.purge_volume(VolumeId(volume))?,
                Subject::Job(job) => self.advance_job(job)?,
            },
            Kind::EndBackup(position) => self.end_backup(*position)?,
            Kind::Free(free) => self.free(free)?,
            Kind::TicketKey(key) => self.keep_ticket_key(key)?,
            Kind::CancelMove(cancel) => self.cancel_move(cancel)?,
            Kind::Swept(swept) => self.forget_sweeps(swept)?,
            Kind::EndMove(end) => self.end_move(end)?,
            Kind::RecordShards(shards) => self.record_shards(shards)?,
            Kind::AdvanceScrub(advance) => self.advance_scrub(advance)?,
            Kind::Relocate(relocate) => self.relocate(relocate)?,
            Kind::Defragmented(file) => self.forget_fragmentation(file)?,
            Kind::BeginRecovery(_) => self.begin_recovery()?,
            Kind::CheckCredentials(check) => self.check_credentials(check)?,
            Kind::SortStrays(found) => self.sort_strays(&found.strays)?,
            Kind::RaiseVersion(version) => self.raise_version(*version)?,
            Kind::LogEvent(event) => self.log(event.clone()),
        }
        Ok(Reply::default())
    }

    fn found(&mut self, file_system: &str) -> Result<()> {
        if self.cluster.version == 0 {
            self.cluster.version = FIRST_VERSION;
            self.cluster.file_system = file_system.to_owned();
            self.create_volume(&Quota { volume: DEFAULT_VOLUME.into(), ..Quota::default() })?;
            self.log(events::normal("Founded", format!("founded file system {file_system}")));
        }
        Ok(())
    }

    fn raise_version(&mut self, version: u32) -> Result<()> {
        check_version(version)?;
        if self.is_before_version_3() && version >= 3 {
            // The backups that exist were not announced.
            self.cluster.backed_up_below = self.next_id();
            query::volumes(&self.txn)?.iter().for_each(|volume| self.index_volume(volume));
            self.index_nameless()?;
        }
        self.cluster.version = self.cluster.version.max(version);
        Ok(())
    }

    fn next_id(&mut self) -> u64 {
        self.cluster.last_id += 1;
        self.cluster.last_id
    }

    fn now_ms(&self) -> u64 {
        self.time_ns / 1_000_000
    }
}
