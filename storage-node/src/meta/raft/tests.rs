use std::sync::Arc;

use openraft::storage::RaftStateMachine;
use openraft::testing::log::{StoreBuilder, Suite};
use openraft::type_config::alias::{EntryOf, LogIdOf};
use openraft::{EntryPayload, RaftSnapshotBuilder, StorageError};
use tempfile::TempDir;
use weft_core::proto::command::Kind;
use weft_core::proto::{Command, RaftLogId};

use super::log::LogStore;
use super::machine::StateMachine;
use super::snapshot::Spool;
use super::{Types, convert};
use crate::error::Error;
use crate::meta::database::Database;
use crate::meta::state::Pair;

struct Builder;

impl StoreBuilder<Types, LogStore, StateMachine, TempDir> for Builder {
    async fn build(&self) -> Result<(TempDir, LogStore, StateMachine), StorageError<Types>> {
        let directory = TempDir::new().unwrap();
        let database = Database::open(directory.path()).unwrap();
        Ok((directory, LogStore::new(database.clone()).unwrap(), StateMachine::new(database)))
    }
}

#[tokio::test]
async fn passes_the_storage_suite_of_openraft() {
    Suite::test_all(Builder).await.unwrap();
}

async fn with_sessions(directory: &TempDir, file_system: &str, sessions: usize) -> Arc<Database> {
    let database = Database::open(directory.path()).unwrap();
    let kinds =
        [Kind::Found(file_system.into())].into_iter().chain(vec![Kind::OpenSession(Default::default()); sessions]);
    let entries = kinds.zip(1..).map(|(kind, index)| {
        let log_id: LogIdOf<Types> = convert::log_id(RaftLogId { term: 1, node: 1, index });
        let payload = EntryPayload::Normal(Command { kind: Some(kind), ..Command::default() });
        Ok((EntryOf::<Types> { log_id, payload }, None))
    });
    StateMachine::new(database.clone()).apply(futures::stream::iter(entries)).await.unwrap();
    database
}

fn contents(database: &Arc<Database>) -> Vec<Pair> {
    database.freeze().pages().flat_map(Result::unwrap).collect()
}

#[tokio::test]
async fn a_snapshot_replaces_the_whole_state_with_that_of_its_moment() {
    let (first, second) = (TempDir::new().unwrap(), TempDir::new().unwrap());
    let (leader, follower) = (with_sessions(&first, "a", 3).await, with_sessions(&second, "b", 9).await);
    let snapshot = StateMachine::new(leader.clone()).build_snapshot().await.unwrap();
    let expected = contents(&leader);
    leader.db.put(b"\0later", b"x").unwrap();

    StateMachine::new(follower.clone()).install_snapshot(&snapshot.meta, snapshot.snapshot).await.unwrap();
    assert_eq!(contents(&follower), expected);
    drop(follower);
    assert_eq!(contents(&Database::open(second.path()).unwrap()), expected);
}

#[tokio::test]
async fn an_install_that_was_cut_short_is_finished_at_the_next_start() {
    let (first, second) = (TempDir::new().unwrap(), TempDir::new().unwrap());
    let (leader, follower) = (with_sessions(&first, "a", 3).await, with_sessions(&second, "b", 9).await);
    let spool = Spool::write(&follower, leader.freeze().pages()).unwrap();
    std::fs::rename(spool.path(), second.path().join("install.sst")).unwrap();
    drop(follower);
    assert_eq!(contents(&Database::open(second.path()).unwrap()), contents(&leader));
}

#[tokio::test]
async fn a_member_that_lost_half_of_its_disk_does_not_start() {
    let (first, second) = (TempDir::new().unwrap(), TempDir::new().unwrap());
    drop((with_sessions(&first, "a", 0).await, with_sessions(&second, "a", 0).await));
    std::fs::remove_dir_all(first.path().join("db")).unwrap();
    assert!(matches!(Database::open(first.path()), Err(Error::Store(_))));
    std::fs::remove_file(second.path().join("identity")).unwrap();
    assert!(matches!(Database::open(second.path()), Err(Error::Unusable { .. })));
}

#[tokio::test]
async fn rot_in_the_synced_log_stops_the_member_and_a_torn_tail_does_not() {
    for (synced, starts) in [(true, false), (false, true)] {
        let directory = TempDir::new().unwrap();
        let database = with_sessions(&directory, "a", 0).await;
        database.sync().unwrap();
        database.db.put(b"\0last", [7; 1000]).unwrap();
        if synced {
            database.sync().unwrap();
        }
        drop(database);
        let files = std::fs::read_dir(directory.path().join("db")).unwrap().map(|file| file.unwrap().path());
        let log = files.filter(|path| path.extension().is_some_and(|extension| extension == "log")).max().unwrap();
        let mut bytes = std::fs::read(&log).unwrap();
        *bytes.iter_mut().nth_back(500).unwrap() ^= 1;
        std::fs::write(&log, &bytes).unwrap();
        assert_eq!(Database::open(directory.path()).is_ok(), starts);
        assert!(starts || std::fs::read(&log).unwrap() == bytes, "the damaged log must be left for inspection");
    }
}
