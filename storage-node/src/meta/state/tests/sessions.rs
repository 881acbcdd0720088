use weft_core::proto;
use weft_core::proto::operation::Kind::{Pin, PinNamed, Release};

use super::*;
use crate::meta::state::decode;

#[test]
fn a_repeated_mutation_applies_once_and_answers_the_same_even_when_space_has_run_out() {
    let mut bench = Bench::new();
    let file = bench.file("log");
    let mutation = bench.next_mutation([append(file, b"once")]);
    let first = bench.apply(Kind::Mutate(mutation.clone()));
    bench.free_space = FreeSpace::None;
    assert_eq!(bench.apply(Kind::Mutate(mutation.clone())), first);

    // Once the client has moved on, the reply is forgotten and a straggler is refused.
    bench.free_space = FreeSpace::Plenty;
    bench.mutate([append(file, b"!")]).unwrap();
    assert_eq!(bench.apply(Kind::Mutate(mutation)), Err(Code::Conflict));
    assert_eq!(bench.inode(file).unwrap().size, 5);
    assert_eq!(bench.all(&keys::replies()).unwrap().len(), 1);
}

#[test]
fn a_conditional_write_is_refused_only_after_another_writer_has_changed_the_bytes() {
    let mut bench = Bench::new();
    let inode = bench.file("file");
    let mut send = |writer, operation| {
        let mutation = Mutation { writer, ..bench.next_mutation([operation]) };
        bench.apply(Kind::Mutate(mutation)).map(|reply| reply.inode.unwrap().version)
    };
    let since = |version| {
        let (extent, unchanged_since) = (Some(Extent::inline(0, "x".into())), Some(version));
        operation::Kind::Write(Write { inode, extent, append: false, unchanged_since })
    };
    let set =
        |mode, size| operation::Kind::SetAttributes(proto::SetAttributes { inode, mode, size, ..Default::default() });
    let seen = send(2, append(inode, b"first")).unwrap();
    send(2, set(Some(0o600), None)).and(send(1, since(seen))).and(send(1, since(seen))).unwrap();
    let truncated = send(0, set(None, Some(2))).unwrap();
    assert_eq!(send(1, since(seen)), Err(Code::Conflict));
    // Nor does its own later write hide that.
    send(1, since(truncated)).unwrap();
    assert_eq!(send(1, since(seen)), Err(Code::Conflict));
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
    assert_eq!(query::child(&bench, VOLUME, InodeId::ROOT, b"new").unwrap(), None);
    bench.assert_consistent();
}

#[test]
fn a_pinned_file_outlives_its_name_until_the_last_release_or_the_end_of_the_session() {
    let mut bench = Bench::new();
    let (first, second) = (bench.file("first"), bench.file("second"));
    let nameless =
        bench.mutate([create(in_root(""), FileKind::Regular, IfExists::Fail), append(0, b"staged")]).unwrap();
    bench.mutate([Pin(first), Pin(first), Pin(second), unlink("first"), unlink("second"), Release(first)]).unwrap();
    let exists = |bench: &Bench| [first, second, nameless.number].map(|inode| bench.inode(inode).is_ok());
    assert_eq!(exists(&bench), [true; 3]);
    bench.mutate([Release(first)]).unwrap();
    assert_eq!(exists(&bench), [false, true, true]);
    bench.apply(Kind::CloseSession(bench.session)).unwrap();
    assert_eq!(exists(&bench), [false; 3]);
    assert_eq!(bench.mutate([create(in_root("late"), FileKind::Regular, IfExists::Fail)]), Err(Code::SessionExpired));
    bench.assert_consistent();
}

#[test]
fn without_space_nothing_grows_and_deletion_goes_on() {
    let mut bench = Bench::new();
    let file = bench.file("old");
    bench.free_space = FreeSpace::NotForInline;
    assert_eq!(bench.mutate([append(file, b"x")]), Err(Code::InlineFull));
    bench.free_space = FreeSpace::None;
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

#[test]
fn every_build_founds_version_1_and_a_version_only_rises() {
    let mut bench = Bench::at_version(0, None);
    assert_eq!(bench.require(&keys::cluster()).unwrap().version, 1);
    for version in [2, 1] {
        bench.apply(Kind::RaiseVersion(version)).unwrap();
        assert_eq!(bench.require(&keys::cluster()).unwrap().version, 2);
    }
    let unknown = Command { kind: Some(Kind::RaiseVersion(APPLY_VERSION + 1)), ..Command::default() };
    assert!(crate::meta::state::apply(&mut Txn::new(&bench), &unknown).is_err());
}

#[test]
fn a_mutation_that_would_change_an_inode_that_was_not_recalled_can_be_sent_again() {
    let mut bench = Bench::new();
    let file = bench.file("f");
    let mutation = bench.next_mutation([unlink("f")]);
    bench.recalled = Some(Recalled { term: 1, inodes: vec![ROOT_INODE] });
    assert_eq!(bench.apply(Kind::Mutate(mutation.clone())), Err(Code::Unavailable));
    bench.recalled = Some(Recalled { term: 1, inodes: vec![ROOT_INODE, file] });
    assert_eq!(bench.apply(Kind::Mutate(mutation)).unwrap().changed, [ROOT_INODE, file]);
}

#[test]
fn an_expectation_notices_a_file_that_was_replaced_by_its_like() {
    let mut bench = Bench::new();
    let expect = |version| {
        operation::Kind::Expect(weft_core::proto::Expect { place: in_root("f"), version, ..Default::default() })
    };
    let replace = || create(in_root("f"), FileKind::Regular, IfExists::Replace);
    let first = bench.mutate([expect(0), replace()]).unwrap();
    assert_eq!(bench.mutate([expect(0), replace()]), Err(Code::Conflict));
    bench.mutate([expect(first.version), replace()]).unwrap();
    assert_eq!(bench.mutate([expect(first.version), replace()]), Err(Code::Conflict));
}

#[test]
fn a_quota_stops_growth_but_not_overwriting() {
    let mut bench = Bench::new();
    let file = bench.file("f");
    bench.mutate([append(file, b"12345")]).unwrap();
    bench
        .act(action::Kind::ResizeVolume(action::Quota {
            volume: DEFAULT_VOLUME.into(),
            bytes: 3,
            ..Default::default()
        }))
        .unwrap();
    assert_eq!(bench.mutate([append(file, b"6")]), Err(Code::QuotaExceeded));
    bench.mutate([write(file, Extent::inline(0, "abcde".into()))]).unwrap();
}

#[test]
fn a_pin_by_name_keeps_the_file_that_has_the_name() {
    let mut bench = Bench::new();
    let (named, file) = (|| PinNamed(in_root("file").unwrap()), bench.file("file"));
    assert_eq!(bench.mutate([named()]).unwrap().number, file);
    bench.mutate([unlink("file")]).unwrap();
    assert_eq!(bench.mutate([named()]), Err(Code::NotFound));
    assert_eq!(bench.inode(file).unwrap().number, file);
    bench.mutate([Release(file)]).unwrap();
    assert!(bench.inode(file).is_err());
    bench.assert_consistent();
}

#[test]
fn an_expectation_of_access_outlives_writes_and_no_change_of_rights() {
    use weft_core::proto::{ACCESS_ACL, Access, Expect, SetAttributes, SetXattr};
    let mut bench = Bench::new();
    let inode = bench.file("f");
    let Inode { uid, gid, mode, version, .. } = bench.inode(inode).unwrap();
    let or_access = Some(Access { uid, gid, mode, ..Access::default() });
    let expect = operation::Kind::Expect(Expect { place: in_root("f"), version, or_access, ..Expect::default() });
    let set =
        |mode, uid, gid| operation::Kind::SetAttributes(SetAttributes { inode, mode, uid, gid, ..Default::default() });
    // The owner, user 7, the group, the mask and the others.
    let entries = [
        (0x01, mode >> 6, u32::MAX),
        (0x02, 0, 7),
        (0x04, 0, u32::MAX),
        (0x10, mode >> 3, u32::MAX),
        (0x20, mode, u32::MAX),
    ];
    let words = entries.into_iter().flat_map(|(tag, rights, id)| [tag | (rights & 7) << 16, id]);
    let value = Some(Bytes::from_iter([2].into_iter().chain(words).flat_map(u32::to_le_bytes)));
    let acl = operation::Kind::SetXattr(SetXattr { inode, name: ACCESS_ACL.into(), value, exists: None });
    let directory = vec![unlink("f"), create(in_root("f"), FileKind::Directory, IfExists::Fail)];
    let changes = [set(Some(mode ^ 4), None, None), set(None, Some(9), None), set(None, None, Some(9)), acl];
    for change in changes.map(|change| vec![change]).into_iter().chain([directory]) {
        assert_eq!(bench.mutate(change.into_iter().chain([expect.clone()])), Err(Code::Conflict));
    }
    for change in [append(inode, b"more"), unlink("f"), create(in_root("f"), FileKind::Regular, IfExists::Fail)] {
        bench.mutate([change, expect.clone()]).unwrap();
    }
}

#[test]
fn an_expectation_of_an_inode_outlives_its_changes_and_not_its_replacement() {
    let mut bench = Bench::new();
    let make = || create(in_root("d"), FileKind::Directory, IfExists::Replace);
    let Inode { number, version, .. } = bench.mutate([make()]).unwrap();
    let expect = weft_core::proto::Expect { place: in_root("d"), version, or_inode: number, ..Default::default() };
    let child = create(Some(weft_core::proto::Place::new(number, b"f")), FileKind::Regular, IfExists::Fail);
    assert_eq!(bench.mutate([make(), operation::Kind::Expect(expect.clone())]), Err(Code::Conflict));
    assert!(bench.mutate([child, operation::Kind::Expect(expect)]).is_ok_and(|found| found.version > version));
}
