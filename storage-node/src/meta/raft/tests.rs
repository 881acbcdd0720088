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
use crate::meta::state::{Changes, Pair, Source};
use crate::meta::store::Database;

struct Builder;

impl StoreBuilder<Types, LogStore, StateMachine, TempDir> for Builder {
    async fn build(&self) -> Result<(TempDir, LogStore, StateMachine), StorageError<Types>> {
        let directory = TempDir::new().unwrap();
        let database = Database::open(directory.path()).unwrap();
        Ok((directory, LogStore::new(database.clone()).unwrap(), StateMachine::new(database, Arc::default())))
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
    StateMachine::new(database.clone(), Arc::default()).apply(futures::stream::iter(entries)).await.unwrap();
    database
}

#[tokio::test]
async fn what_is_applied_after_a_snapshot_builds_on_the_snapshot() {
    let (first, second) = (TempDir::new().unwrap(), TempDir::new().unwrap());
    let (leader, follower) = (with_sessions(&first, "a", 9).await, with_sessions(&second, "a", 0).await);
    let open_session = |index| {
        let command = Command { kind: Some(Kind::OpenSession(Default::default())), ..Command::default() };
        let log_id = convert::log_id(RaftLogId { term: 1, node: 1, index });
        futures::stream::iter([Ok((EntryOf::<Types> { log_id, payload: EntryPayload::Normal(command) }, None))])
    };
    let [mut ahead, mut behind] =
        [&leader, &follower].map(|database| StateMachine::new(database.clone(), Arc::default()));
    behind.apply(open_session(2)).await.unwrap();
    let snapshot = ahead.build_snapshot().await.unwrap();
    behind.install_snapshot(&snapshot.meta, snapshot.snapshot).await.unwrap();
    for machine in [&mut ahead, &mut behind] {
        machine.apply(open_session(11)).await.unwrap();
    }
    assert_eq!(contents(&follower), contents(&leader));
}

fn contents(database: &Arc<Database>) -> Vec<Pair> {
    database.freeze().pages().flat_map(Result::unwrap).collect()
}

#[tokio::test]
async fn a_snapshot_replaces_the_whole_state_with_that_of_its_moment() {
    let (first, second) = (TempDir::new().unwrap(), TempDir::new().unwrap());
    let (leader, follower) = (with_sessions(&first, "a", 3).await, with_sessions(&second, "b", 9).await);
    let snapshot = StateMachine::new(leader.clone(), Arc::default()).build_snapshot().await.unwrap();
    let expected = contents(&leader);
    leader.db.put(b"\0later", b"x").unwrap();

    StateMachine::new(follower.clone(), Arc::default())
        .install_snapshot(&snapshot.meta, snapshot.snapshot)
        .await
        .unwrap();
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

fn write_ahead_log(directory: &TempDir) -> std::path::PathBuf {
    let files = std::fs::read_dir(directory.path().join("db")).unwrap().map(|file| file.unwrap().path());
    files.filter(|path| path.extension().is_some_and(|extension| extension == "log")).max().unwrap()
}

#[test]
fn announced_changes_are_read_at_once_and_a_snapshot_waits_until_they_are_written() {
    let directory = TempDir::new().unwrap();
    let database = Database::open(directory.path()).unwrap();
    let changes = |pairs: &[(u8, Option<u8>)]| {
        Changes::from_iter(pairs.iter().map(|&(key, value)| (vec![key], value.map(|value| vec![value]))))
    };
    let first_two = |view: &dyn Source| view.read_range(&[0], &[9], 2).unwrap();
    database.commit(&changes(&[(1, Some(1)), (2, Some(1)), (3, Some(1))])).unwrap();
    let (before, next) = (first_two(&database.freeze()), Arc::new(changes(&[(1, None), (2, Some(2))])));
    let after = [(vec![2], vec![2]), (vec![3], vec![1])];

    database.announce(next.clone());
    let announced = database.freeze();
    assert_eq!((announced.read(&[1]).unwrap(), first_two(&announced)), (None, after.to_vec()));
    assert_eq!(first_two(&database.freeze_written()), before);
    database.commit(&next).unwrap();
    assert_eq!(first_two(&database.freeze_written()), after);
    database.commit(&changes(&[(2, None), (3, None)])).unwrap();
    assert_eq!((first_two(&announced), first_two(&database.freeze())), (after.to_vec(), vec![]));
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
        let log = write_ahead_log(&directory);
        let mut bytes = std::fs::read(&log).unwrap();
        *bytes.iter_mut().nth_back(500).unwrap() ^= 1;
        std::fs::write(&log, &bytes).unwrap();
        assert_eq!(Database::open(directory.path()).is_ok(), starts);
        assert!(starts || std::fs::read(&log).unwrap() == bytes, "the damaged log must be left for inspection");
    }
}
