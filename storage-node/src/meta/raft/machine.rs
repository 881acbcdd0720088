//! Feeds committed entries to the state machine.
//!
//! The applied state is itself the snapshot, so building one copies nothing: it only lets the log be cut.

use std::io;
use std::mem::take;
use std::sync::Arc;

use futures::{Stream, StreamExt};
use openraft::storage::{ApplyResponder, EntryResponder, RaftStateMachine};
use openraft::type_config::alias::{EntryOf, LogIdOf, SnapshotMetaOf, SnapshotOf, StoredMembershipOf};
use openraft::{EntryPayload, RaftSnapshotBuilder, Snapshot};
use parking_lot::Mutex;
use weft_core::proto::command::Kind;
use weft_core::proto::{Code, Command, Reply};

use super::checkpoints::Checkpoints;
use super::recent::RecentRows;
use super::snapshot::{SnapshotData, Spool};
use super::{Types, convert, on_disk};
use crate::error::Result;
use crate::meta::state::{self, Changes, Source, Txn, query, summary};
use crate::meta::store::{Database, Probe};

const ENTRIES_PER_WRITE: usize = 256;

type Responders = Vec<Option<ApplyResponder<Types>>>;

#[derive(Clone)]
pub struct StateMachine {
    database: Arc<Database>,
    recent: Arc<Mutex<RecentRows>>,
    checkpoints: Arc<Checkpoints>,
}

fn applied(view: &impl Source) -> Result<SnapshotMetaOf<Types>> {
    convert::applied(query::applied(view)?)
}

pub fn command_of(entry: &EntryOf<Types>) -> Option<&Command> {
    if let EntryPayload::Normal(command) = &entry.payload { Some(command) } else { None }
}

fn answer(responders: Responders, replies: Vec<Reply>) {
    for (responder, reply) in responders.into_iter().zip(replies) {
        if let Some(responder) = responder {
            responder.send(reply);
        }
    }
}

/// What the entries would change, and their replies.
pub fn replay(view: &impl Source, entries: &[EntryOf<Types>]) -> Result<(Changes, Vec<Reply>)> {
    let (mut txn, mut progress) = (Txn::new(view), applied(view)?);
    let mut replies = Vec::with_capacity(entries.len());
    for entry in entries {
        progress.last_log_id = Some(entry.log_id);
        replies.push(match &entry.payload {
            // The recalls were made among the leases of one term, and say nothing of another's.
            EntryPayload::Normal(Command { recalled: Some(recalled), .. })
                if recalled.term != entry.log_id.leader_id.term =>
            {
                Reply { failure: Some(Code::NotLeader.into()), ..Reply::default() }
            }
            EntryPayload::Normal(command) => state::apply(&mut txn, command)?,
            EntryPayload::Blank => Reply::default(),
            EntryPayload::Membership(membership) => {
                progress.last_membership = StoredMembershipOf::<Types>::new(Some(entry.log_id), membership.clone());
                Reply::default()
            }
        });
    }
    state::set_applied(&mut txn, &convert::applied_to_proto(&progress));
    Ok((txn.into_changes(), replies))
}

impl StateMachine {
    pub fn new(database: Arc<Database>, checkpoints: Arc<Checkpoints>) -> Self {
        Self { database, recent: Arc::default(), checkpoints }
    }

    /// Like `replay` on the latest state, with changes that are ready to be committed.
    fn work_out(&self, latest: &impl Source, entries: &[EntryOf<Types>]) -> Result<(Changes, Vec<Reply>)> {
        let mut recent = self.recent.lock();
        let state = recent.before(latest);
        let (changes, replies) = replay(&state, entries)?;
        Ok((summary::summed(&state, changes)?, replies))
    }

    /// `None` if that would take long, or need the disk.
    fn work_out_in_memory(&self, entries: &[EntryOf<Types>]) -> Option<(Changes, Vec<Reply>)> {
        if !state::are_brief(entries.iter().filter_map(command_of)) {
            return None;
        }
        let view = self.database.freeze();
        let probe = Probe::in_memory(&view);
        self.work_out(&probe, entries).ok().filter(|_| !probe.gave_up())
    }

    fn commit(&self, changes: &Changes, index: u64) -> Result<()> {
        self.database.commit(changes)?;
        self.recent.lock().absorb(changes);
        if Checkpoints::is_due(index) { self.checkpoints.record(&self.database.freeze()) } else { Ok(()) }
    }

    async fn apply_batch(&self, entries: Vec<EntryOf<Types>>, responders: Responders) -> io::Result<()> {
        let (machine, is_awaited) = (self.clone(), responders.iter().any(Option::is_some));
        let Some(index) = entries.last().map(|entry| entry.log_id.index) else { return Ok(()) };
        // The log has the entries on a quorum's disks, so their authors need not wait for RocksDB and its thread.
        if is_awaited && let Some((changes, replies)) = self.work_out_in_memory(&entries) {
            let changes = Arc::new(changes);
            self.database.announce(changes.clone());
            answer(responders, replies);
            tokio::task::yield_now().await;
            return on_disk(&self.database, move |_| machine.commit(&changes, index)).await;
        }
        let replies = on_disk(&self.database, move |database| {
            let (changes, replies) = machine.work_out(&database.freeze(), &entries)?;
            let changes = Arc::new(changes);
            database.announce(changes.clone());
            machine.commit(&changes, index)?;
            // A member that is voted out applies nothing again, and must still know whose disk it has.
            if entries.iter().filter_map(command_of).any(|command| matches!(command.kind, Some(Kind::Found(_)))) {
                database.sync()?;
            }
            Ok(replies)
        });
        replies.await.map(|replies| answer(responders, replies))
    }
}

impl RaftSnapshotBuilder<Types> for StateMachine {
    type SnapshotData = SnapshotData;

    async fn build_snapshot(&mut self) -> io::Result<SnapshotOf<Types, SnapshotData>> {
        on_disk(&self.database, |database| {
            let view = database.freeze_written().uncached();
            Ok(Snapshot { meta: applied(&view)?, snapshot: SnapshotData::Local(view) })
        })
        .await
    }
}

impl RaftStateMachine<Types> for StateMachine {
    type SnapshotData = SnapshotData;
    type SnapshotBuilder = Self;

    async fn applied_state(&mut self) -> io::Result<(Option<LogIdOf<Types>>, StoredMembershipOf<Types>)> {
        let meta = self.build_snapshot().await?.meta;
        Ok((meta.last_log_id, meta.last_membership))
    }

    async fn apply<S>(&mut self, entries: S) -> io::Result<()>
    where
        S: Stream<Item = io::Result<EntryResponder<Types>>> + Unpin + Send,
    {
        let mut batches = entries.ready_chunks(ENTRIES_PER_WRITE);
        while let Some(batch) = batches.next().await {
            let (mut entries, mut responders) = (Vec::new(), Vec::new());
            for next in batch {
                let (entry, responder) = next?;
                let ends_batch = Checkpoints::is_due(entry.log_id.index);
                entries.push(entry);
                responders.push(responder);
                if ends_batch {
                    self.apply_batch(take(&mut entries), take(&mut responders)).await?;
                }
            }
            self.apply_batch(entries, responders).await?;
        }
        Ok(())
    }

    async fn get_snapshot_builder(&mut self) -> Self {
        self.clone()
    }

    async fn install_snapshot(&mut self, _: &SnapshotMetaOf<Types>, data: SnapshotData) -> io::Result<()> {
        *self.recent.lock() = RecentRows::default();
        on_disk(&self.database, |database| {
            let spool = match data {
                SnapshotData::Received(spool) => spool,
                SnapshotData::Local(view) => Spool::write(database, view.pages())?,
            };
            database.replace_state(spool.path())
        })
        .await
    }

    async fn get_current_snapshot(&mut self) -> io::Result<Option<SnapshotOf<Types, SnapshotData>>> {
        Ok(Some(self.build_snapshot().await?).filter(|snapshot| snapshot.meta.last_log_id.is_some()))
    }
}
