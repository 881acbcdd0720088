//! Logs that record what each version of `apply` does. A file is a sequence of commands, each with its length in front,
//! and after it 8 bytes that hash its reply and the state that it left.
//!
//! If a test here fails, `apply` has changed, and members of two builds would drift apart. Put the change behind a new
//! version, and record a log for that. Never record a released version again.

use std::collections::HashSet;
use std::mem::discriminant;

use prost::Message;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::*;

fn path(version: u32) -> String {
    format!("{}/src/meta/state/tests/version-{version}.commands", env!("CARGO_MANIFEST_DIR"))
}

fn read(version: u32) -> Vec<(Command, u64)> {
    let (mut bytes, mut log) = (Bytes::from(std::fs::read(path(version)).unwrap()), Vec::new());
    while !bytes.is_empty() {
        log.push((Command::decode_length_delimited(&mut bytes).unwrap(), bytes::Buf::get_u64(&mut bytes)));
    }
    log
}

pub fn commands(version: u32) -> Vec<Command> {
    read(version).into_iter().map(|(command, _)| command).collect()
}

fn apply_and_hash(state: &mut Rows, command: &Command) -> u64 {
    let (reply, _) = state.apply(command);
    xxh3_64_with_seed(&reply.encode_to_vec(), summary::hash(state).unwrap().unwrap())
}

#[test]
fn every_recorded_command_still_has_the_same_reply_and_leaves_the_same_state() {
    for version in 2..=APPLY_VERSION {
        let mut state = Rows::default();
        for (nth, (command, hash)) in read(version).into_iter().enumerate() {
            assert_eq!(apply_and_hash(&mut state, &command), hash, "version {version}, command {nth}: {command:?}");
        }
    }
}

#[test]
fn the_hash_does_not_depend_on_how_commands_are_batched() {
    let (commands, mut singly, mut batched) = (commands(APPLY_VERSION), Rows::default(), Rows::default());
    for batch in commands.chunks(37) {
        let mut txn = Txn::new(&batched);
        for command in batch {
            assert_eq!(crate::meta::state::apply(&mut txn, command).unwrap(), singly.apply(command).0);
        }
        let changes = summary::summed(&batched, txn.into_changes()).unwrap();
        batched.commit(changes);
        assert_eq!(summary::hash(&batched).unwrap(), summary::hash(&singly).unwrap());
    }
}

#[test]
fn the_logs_have_every_kind_of_command_and_of_operation() {
    let contract = |file: &str| std::fs::read_to_string(format!("{}/../core/proto/{file}", env!("CARGO_MANIFEST_DIR")));
    let variants = |file, message: &str| {
        let text = contract(file).unwrap();
        let oneof = text.split(message).nth(1).unwrap().split("\n  oneof kind {").nth(1).unwrap().split('}').next();
        oneof.unwrap().lines().filter(|line| line.ends_with(';') && !line.contains("//")).count()
    };
    let kinds = Vec::from_iter((2..=APPLY_VERSION).flat_map(commands).filter_map(|command| command.kind));
    let (mut operations, mut actions) = (HashSet::new(), HashSet::new());
    for kind in &kinds {
        match kind {
            Kind::Mutate(it) => {
                operations.extend(it.operations.iter().filter_map(|it| it.kind.as_ref()).map(discriminant))
            }
            Kind::Act(action) => actions.extend(action.kind.as_ref().map(discriminant)),
            _ => {}
        }
    }
    assert_eq!(
        HashSet::<_>::from_iter(kinds.iter().map(discriminant)).len(),
        variants("state.proto", "message Command {")
    );
    assert_eq!(operations.len(), variants("meta.proto", "message Operation {"));
    // Four of them change the members, which Raft does itself.
    assert_eq!(actions.len() + 4, variants("admin.proto", "message Action {"));
}

#[test]
#[ignore = "records the log of the version in WEFT_RECORD_VERSION"]
fn record() {
    let version = std::env::var("WEFT_RECORD_VERSION").unwrap().parse().unwrap();
    let (mut state, mut file) = (Rows::default(), Vec::new());
    for command in workload::run(version, 1, 900).log.unwrap() {
        command.encode_length_delimited(&mut file).unwrap();
        file.extend(apply_and_hash(&mut state, &command).to_be_bytes());
    }
    std::fs::write(path(version), file).unwrap();
}
