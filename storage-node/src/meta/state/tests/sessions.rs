use weft_core::proto::operation::Kind::{Hold, Release};

use super::*;
use crate::meta::state::{decode, query};

#[test]
fn a_repeated_mutation_applies_once_and_answers_the_same_even_when_room_has_run_out() {
    let mut bench = Bench::new();
    let file = bench.file("log");
    let mutation = bench.next_mutation([append(file, b"once")]);
    let first = bench.apply(Kind::Mutate(mutation.clone()));
    bench.room = Room::None;
    assert_eq!(bench.apply(Kind::Mutate(mutation.clone())), first);

    // Once the client has moved on, the reply is forgotten and a straggler is refused.
    bench.room = Room::Plenty;
    bench.mutate([append(file, b"!")]).unwrap();
    assert_eq!(bench.apply(Kind::Mutate(mutation)), Err(Code::Conflict));
    assert_eq!(query::inode(&bench, VOLUME, file).unwrap().size, 5);
    assert_eq!(bench.all(&keys::replies()).unwrap().len(), 1);
}

#[test]
fn a_refusal_is_remembered_too() {
    let mut bench = Bench::new();
    let removal = bench.next_mutation([unlink("late")]);
    assert_eq!(bench.apply(Kind::Mutate(removal.clone())), Err(Code::NotFound));
    let creation = bench.next_mutation([create(in_root("late"), FileKind::Regular, IfExists::Fail)]);
    bench.apply(Kind::Mutate(Mutation { oldest_pending: removal.sequence, ..creation })).unwrap();
    assert_eq!(bench.apply(Kind::Mutate(removal)), Err(Code::NotFound));
}

#[test]
fn a_mutation_that_fails_halfway_leaves_nothing() {
    let mut bench = Bench::new();
    let operations = [create(in_root("new"), FileKind::Regular, IfExists::Fail), append(0, b"bytes"), unlink("absent")];
    assert_eq!(bench.mutate(operations), Err(Code::NotFound));
    assert_eq!(query::child(&bench, VOLUME, ROOT_INODE, b"new").unwrap(), None);
    bench.assert_consistent();
}

#[test]
fn a_held_file_outlives_its_name_until_the_last_release_or_the_end_of_the_session() {
    let mut bench = Bench::new();
    let (first, second) = (bench.file("first"), bench.file("second"));
    let nameless =
        bench.mutate([create(in_root(""), FileKind::Regular, IfExists::Fail), append(0, b"staged")]).unwrap();
    bench.mutate([Hold(first), Hold(first), Hold(second), unlink("first"), unlink("second"), Release(first)]).unwrap();
    let exists =
        |bench: &Bench| [first, second, nameless.number].map(|inode| query::inode(bench, VOLUME, inode).is_ok());
    assert_eq!(exists(&bench), [true; 3]);
    bench.mutate([Release(first)]).unwrap();
    assert_eq!(exists(&bench), [false, true, true]);
    bench.apply(Kind::CloseSession(bench.session)).unwrap();
    assert_eq!(exists(&bench), [false; 3]);
    assert_eq!(bench.mutate([create(in_root("late"), FileKind::Regular, IfExists::Fail)]), Err(Code::SessionExpired));
    bench.assert_consistent();
}

#[test]
fn without_room_nothing_grows_and_deletion_goes_on() {
    let mut bench = Bench::new();
    let file = bench.file("old");
    bench.room = Room::NotForInline;
    assert_eq!(bench.mutate([append(file, b"x")]), Err(Code::InlineFull));
    bench.room = Room::None;
    assert_eq!(bench.mutate([create(in_root("new"), FileKind::Directory, IfExists::Fail)]), Err(Code::NoSpace));
    assert_eq!(bench.mutate([append(file, b"x")]), Err(Code::NoSpace));
    bench.mutate([unlink("old")]).unwrap();
}

#[test]
fn newer_records_and_commands_stop_the_member_rather_than_being_skipped() {
    let message = decode::<Inode>(&[2, 0]).unwrap_err().to_string();
    assert!(message.contains("Inode has format 2"), "{message}");
    assert!(crate::meta::state::apply(&mut Txn::new(&Bench::new()), &Command::default()).is_err());
}
