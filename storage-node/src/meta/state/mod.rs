//! The metadata state machine. `apply` is deterministic: time and placement come in the command, and the only
//! I/O is through a [`View`].

pub mod audit;
mod credentials;
pub mod events;
mod extents;
mod groups;
mod inodes;
pub mod keys;
mod kv;
mod locks;
mod moves;
mod mutations;
mod names;
mod pools;
pub mod query;
mod recovery;
mod relocations;
mod repairs;
mod servers;
mod sessions;
#[cfg(test)]
pub mod tests;
mod volumes;

use std::collections::BTreeSet;

pub use groups::takes_reservations;
pub use kv::{Changes, Pair, Source, Txn, View, decode, encode, range_with_changes};
pub use locks::conflict;
pub use relocations::relocation;
use weft_core::proto::action::Quota;
use weft_core::proto::command::{Kind, Room};
use weft_core::proto::{ClusterRecord, Command, DEFAULT_VOLUME, Mutation, Reply, operation};
use weft_core::{Code, Failure};

use crate::error::{Error, Result};

/// The newest behaviour of `apply` that this build has. The one in force is in the cluster record.
pub const APPLY_VERSION: u32 = 2;
/// What founding puts in force, whichever build applies it. The leader raises it afterwards.
const FIRST_VERSION: u32 = 1;
/// More than these are not applied on the async runtime.
const FEW_OPERATIONS: usize = 32;

/// Applies one command to `txn`. A refusal is a reply and changes nothing; an error means that this member's
/// store cannot be trusted, and it must stop.
pub fn apply(txn: &mut Txn, command: &Command) -> Result<Reply> {
    let kind = command.kind.as_ref().ok_or_else(unknown_command)?;
    let result = match kind {
        Kind::Mutate(mutation) => mutations::mutate_once(txn, command, mutation),
        _ => Machine::run(txn, command, |machine| machine.dispatch(kind)),
    };
    into_reply(result)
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

/// The working state of one command.
struct Machine<'a> {
    txn: Txn<'a>,
    time_ns: u64,
    room: Room,
    cluster: ClusterRecord,
    /// Segments that lost a reference, as (volume, group, index). They die at the end of the command if none is
    /// left, so that an extent can be cut and put back.
    released: BTreeSet<(u64, u64, u32)>,
    /// The inodes that were saved.
    changed: BTreeSet<u64>,
    copied_extents: usize,
}

impl Machine<'_> {
    /// Keeps the changes of `work` only if it succeeds.
    fn run(outer: &mut Txn, command: &Command, work: impl FnOnce(&mut Machine) -> Result<Reply>) -> Result<Reply> {
        let before = outer.get(&keys::cluster())?.unwrap_or_default();
        check_version(before.version)?;
        if before.version == 0 && !matches!(command.kind, Some(Kind::Found(_))) {
            return Err(Failure::unavailable("the file system is being founded").into());
        }
        let mut machine = Machine {
            txn: Txn::new(outer),
            time_ns: command.time_ns,
            room: command.room(),
            cluster: before.clone(),
            released: BTreeSet::new(),
            changed: BTreeSet::new(),
            copied_extents: 0,
        };
        let reply = work(&mut machine)?;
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
            Kind::Mutate(_) => return Err(Code::Internal.into()),
            Kind::Found(file_system) => self.found(file_system)?,
            Kind::CloseSession(session) => self.close_session(*session)?,
            Kind::Act(action) => self.act(action)?,
            Kind::Register(register) => self.register(register)?,
            Kind::ForeignDisk(name) => self.note_foreign_disk(name)?,
            Kind::SetReachable(change) => self.set_reachable(change)?,
            Kind::SetAvailable(change) => self.set_available(change)?,
            Kind::Seal(group) => drop(self.seal(*group)?),
            Kind::Reap(_) => self.reap().and_then(|()| self.reap_volumes())?,
            Kind::TicketKey(key) => self.keep_ticket_key(key)?,
            Kind::CancelMove(cancel) => self.cancel_move(cancel)?,
            Kind::Swept(swept) => self.forget_sweeps(swept)?,
            Kind::EndMove(end) => self.end_move(end)?,
            Kind::RecordShards(shards) => self.record_shards(shards)?,
            Kind::AdvanceScrub(advance) => self.advance_scrub(advance)?,
            Kind::Relocate(relocate) => self.relocate(relocate)?,
            Kind::Defragmented(file) => self.forget_fragmentation(file)?,
            Kind::BeginRecovery(_) => self.begin_recovery()?,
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
