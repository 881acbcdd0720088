//! Feeds committed entries to the state machine.
//!
//! The applied state is itself the snapshot, so building one copies nothing: it only lets the log be cut.

use std::io;
use std::sync::Arc;

use futures::{Stream, StreamExt};
use openraft::storage::{EntryResponder, RaftStateMachine};
use openraft::type_config::alias::{EntryOf, LogIdOf, SnapshotMetaOf, SnapshotOf, StoredMembershipOf};
use openraft::{EntryPayload, RaftSnapshotBuilder, Snapshot};
use weft_core::proto::{Code, Command, Reply};

use super::snapshot::{SnapshotData, Spool};
use super::{Types, convert, on_disk};
use crate::error::Result;
use crate::meta::database::{Database, Frozen};
use crate::meta::state::{self, Changes, Txn, View, keys};

const ENTRIES_PER_WRITE: usize = 256;

#[derive(Clone)]
pub struct StateMachine {
    database: Arc<Database>,
}

fn applied(view: &Frozen) -> Result<SnapshotMetaOf<Types>> {
    convert::applied(view.get(&keys::applied())?.unwrap_or_default())
}

fn apply_entries(database: &Arc<Database>, entries: Vec<EntryOf<Types>>) -> Result<Vec<Reply>> {
    let view = database.freeze();
    let (changes, replies) = replay(&view, entries)?;
    database.commit(&view, changes).map(|()| replies)
}

/// What the entries would change, and their replies.
pub fn replay(view: &Frozen, entries: Vec<EntryOf<Types>>) -> Result<(Changes, Vec<Reply>)> {
    let (mut txn, mut progress) = (Txn::new(view), applied(view)?);
    let mut replies = Vec::with_capacity(entries.len());
    for entry in entries {
        progress.last_log_id = Some(entry.log_id);
        replies.push(match entry.payload {
            // The recalls were made among the leases of one term, and say nothing of another's.
            EntryPayload::Normal(Command { recalled: Some(recalled), .. })
                if recalled.term != entry.log_id.leader_id.term =>
            {
                Reply { failure: Some(Code::NotLeader.into()), ..Reply::default() }
            }
            EntryPayload::Normal(command) => state::apply(&mut txn, &command)?,
            EntryPayload::Blank => Reply::default(),
            EntryPayload::Membership(membership) => {
                progress.last_membership = StoredMembershipOf::<Types>::new(Some(entry.log_id), membership);
                Reply::default()
            }
        });
    }
    txn.put(&keys::applied(), &convert::applied_to_proto(&progress));
    Ok((txn.into_changes(), replies))
}

impl StateMachine {
    pub fn new(database: Arc<Database>) -> Self {
        Self { database }
    }
}

impl RaftSnapshotBuilder<Types> for StateMachine {
    type SnapshotData = SnapshotData;

    async fn build_snapshot(&mut self) -> io::Result<SnapshotOf<Types, SnapshotData>> {
        on_disk(&self.database, |database| {
            let view = database.freeze();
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
            let (entries, responders): (Vec<_>, Vec<_>) = batch.into_iter().collect::<io::Result<_>>()?;
            let replies = on_disk(&self.database, |database| apply_entries(database, entries)).await?;
            for (responder, reply) in responders.into_iter().zip(replies) {
                if let Some(responder) = responder {
                    responder.send(reply);
                }
            }
        }
        Ok(())
    }

    async fn get_snapshot_builder(&mut self) -> Self {
        self.clone()
    }

    async fn install_snapshot(&mut self, _: &SnapshotMetaOf<Types>, data: SnapshotData) -> io::Result<()> {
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
