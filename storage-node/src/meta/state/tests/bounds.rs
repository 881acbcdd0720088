//! No command's work grows with a file, a volume or a session.

use weft_core::proto::action::{DeleteVolume, Quota};
use weft_core::proto::operation::Kind::{Pin, SetLock};
use weft_core::proto::{Allocate, Lock, Rename, SetAttributes};

use super::*;

/// Rows. A step of tidying changes the most: two for each of 512 extents.
const SMALL_COMMAND: usize = 1100;
const PIECES: u64 = 12_000;

/// A file with one byte in every two.
fn sparse_file(bench: &mut Bench) -> u64 {
    let file = bench.file("f");
    bench.mutate((0..PIECES).map(|nth| write(file, Extent::inline(2 * nth, "x".into())))).unwrap();
    bench.most_changes = 0;
    file
}

fn truncate(inode: u64, size: u64) -> operation::Kind {
    operation::Kind::SetAttributes(SetAttributes { inode, size: Some(size), ..Default::default() })
}

fn punch(inode: u64, offset: u64, length: u64) -> operation::Kind {
    operation::Kind::Allocate(Allocate { inode, offset, length, punch_hole: true, keep_size: true })
}

fn visible(bench: &Bench, file: u64) -> usize {
    query::extents(bench, VOLUME, InodeId(file), 0, u64::MAX, usize::MAX).unwrap().len()
}

#[test]
fn truncation_holes_and_overwrites_take_effect_in_one_small_command() {
    let mut before = Bench::new();
    let (file, group) = (sparse_file(&mut before), before.open_group().id);
    let over_all = write(file, whole(0, segment(group, 0, 2 * PIECES as usize)));
    for (change, extents, allocated) in [
        (truncate(file, 0), 0, 0),
        (truncate(file, 20), 10, 10),
        (punch(file, 2, 2 * PIECES - 4), 2, 2),
        (over_all, 1, 2 * PIECES),
    ] {
        let mut bench = before.clone();
        let at_once = bench.mutate([change]).unwrap();
        assert_eq!(visible(&bench, file), extents);
        assert!((allocated..=at_once.size).contains(&at_once.allocated));
        while bench.tidy() {}
        assert_eq!((visible(&bench, file), bench.inode(file).unwrap().allocated), (extents, allocated));
        assert_eq!(bench.all(&keys::extents(VOLUME)).unwrap().len(), extents);
        assert!(bench.most_changes < SMALL_COMMAND, "{}", bench.most_changes);
        bench.assert_consistent();
    }
}

#[test]
fn a_writer_waits_rather_than_fail_for_quota_that_is_about_to_be_freed_or_pile_up_ranges() {
    let mut bench = Bench::new();
    let (file, other) = (sparse_file(&mut bench), bench.file("other"));
    let quota = Quota { volume: DEFAULT_VOLUME.into(), bytes: 2000, ..Default::default() };
    let mut limited = bench.clone();
    limited.act(action::Kind::ResizeVolume(quota)).unwrap();
    limited.mutate([punch(file, 0, 2 * PIECES)]).unwrap();
    assert_eq!(limited.mutate([append(other, b"x")]), Err(Code::Unavailable));
    while limited.tidy() {}
    limited.mutate([append(other, b"x")]).unwrap();

    bench.mutate([truncate(file, 0)]).unwrap();
    bench.mutate((100..1200).map(|nth| write(file, Extent::inline(10 * nth, "y".into())))).unwrap();
    assert_eq!(bench.mutate([truncate(file, 0)]), Err(Code::Unavailable));
    (0..2).for_each(|_| assert!(bench.tidy()));
    assert_eq!(visible(&bench, file), 1100);
    bench.mutate([truncate(file, 0)]).unwrap();
    bench.assert_consistent();
}

#[test]
fn a_session_with_many_files_ends_in_small_commands() {
    let mut bench = Bench::new();
    let lock = |inode| SetLock(weft_core::proto::SetLock { inode, lock: Some(Lock { mode: 1, ..Lock::default() }) });
    let nameless = || [create(in_root(""), FileKind::Regular, IfExists::Fail), append(0, b"x"), lock(0)];
    bench.mutate((0..1000).flat_map(|_| nameless())).unwrap();
    bench.most_changes = 0;
    bench.apply(Kind::CloseSession(bench.session)).unwrap();
    while bench.tidy() {}
    assert!(bench.most_changes < SMALL_COMMAND, "{}", bench.most_changes);
    assert_eq!((bench.all(&keys::inodes(VOLUME)).unwrap().len(), bench.tables(VOLUME)), (1, "i".into()));
    assert!(bench.first(&keys::session_locks()).unwrap().is_none());
    bench.assert_consistent();
}

#[test]
fn a_deleted_volume_is_purged_in_one_pass_even_while_a_session_pins_a_file() {
    let mut bench = Bench::new();
    bench.act(action::Kind::CreateVolume(Quota { volume: "big".into(), ..Default::default() })).unwrap();
    let volume = query::volume(&bench, "big").unwrap().id();
    bench.session = bench.apply(Kind::OpenSession(Default::default())).unwrap().number;
    let reserve = Reserve {
        volume: volume.0,
        pool: "main".into(),
        count: 1000,
        group: 0,
        geometry: GEOMETRY,
        servers: vec![1, 2, 3],
    };
    let group = bench.apply(Kind::Reserve(reserve)).unwrap().group.unwrap().id;
    let file = |nth: u32| {
        let made = create(in_root(&nth.to_string()), FileKind::Regular, IfExists::Fail);
        [made, write(0, whole(0, segment(group, nth, 10))), append(0, b"tail")]
    };
    let mutation = bench.next_mutation((0..500).flat_map(file).chain([Pin(0)]));
    bench.apply(Kind::Mutate(Mutation { volume: "big".into(), ..mutation })).unwrap();
    bench.back_up();
    // References go with their extents, and segments with their references.
    let rows =
        bench.rows.0.keys().filter(|key| keys::volume_of(key) == Some(volume) && !b"bns".contains(&key[8])).count();

    bench.most_changes = 0;
    bench.act(action::Kind::DeleteVolume(DeleteVolume { volume: "big".into(), force: true })).unwrap();
    let mut steps = 0;
    while bench.tidy() {
        steps += 1;
        bench.assert_consistent();
    }
    assert_eq!(steps, rows / 256 + 1);
    assert_eq!(bench.tables(volume), "s", "a backup names its data");
    (0..2).for_each(|_| bench.free_retained(volume));
    bench.apply(Kind::CloseSession(bench.session)).unwrap();
    bench.apply(Kind::Seal(group)).unwrap();
    assert_eq!((bench.tables(volume), bench.group(group)), (String::new(), None));
    assert!(bench.first(&keys::session_pins()).unwrap().is_none() && bench.most_changes < SMALL_COMMAND);
    bench.assert_consistent();
}

#[test]
fn a_volume_is_found_by_its_id_until_it_is_deleted_whichever_version_made_it() {
    let mut bench = Bench::at_version(2, None);
    let create = |bench: &mut Bench, name: &str| {
        bench.act(action::Kind::CreateVolume(Quota { volume: name.into(), ..Default::default() })).unwrap();
        query::volume(bench, name).unwrap().id()
    };
    let delete = |bench: &mut Bench, name: &str| {
        bench.act(action::Kind::DeleteVolume(DeleteVolume { volume: name.into(), force: true })).unwrap();
    };
    let name = |bench: &Bench, id| query::volume_by_id(bench, id).unwrap().map(|volume| volume.name);
    let (old, gone) = (create(&mut bench, "team"), create(&mut bench, "gone"));
    delete(&mut bench, "gone");
    for version in [2, 3] {
        bench.apply(Kind::RaiseVersion(version)).unwrap();
        assert_eq!([name(&bench, old), name(&bench, gone)], [Some("team".into()), None]);
    }
    delete(&mut bench, "team");
    let new = create(&mut bench, "team");
    assert_eq!([name(&bench, old), name(&bench, new)], [None, Some("team".into())]);
    assert_eq!(bench.all(&keys::volume_names()).unwrap().len(), 2, "with the default volume");
}

#[test]
fn the_check_for_a_loop_gives_up_at_a_stated_depth() {
    let mut bench = Bench::new();
    let mut make = |parent, name: &[u8]| {
        bench.mutate([create(Some(Place::new(parent, name)), FileKind::Directory, IfExists::Fail)]).unwrap().number
    };
    make(ROOT_INODE, b"moved");
    let deep = (0..4095).fold(ROOT_INODE, |parent, _| make(parent, b"d"));
    let deeper = make(deep, b"d");
    let rename = |to| {
        operation::Kind::Rename(Rename { from: in_root("moved"), to: Some(Place::new(to, b"m")), ..Default::default() })
    };
    assert_eq!(bench.mutate([rename(deeper)]), Err(Code::NameTooLong));
    bench.mutate([rename(deep)]).unwrap();
}

#[test]
fn without_space_holes_and_locks_add_no_more_than_a_few_rows() {
    let mut bench = Bench::new();
    let file = bench.file("f");
    bench.mutate([append(file, b"0123456789")]).unwrap();
    bench.free_space = FreeSpace::None;
    assert_eq!(bench.mutate([punch(file, 4, 1)]), Err(Code::NoSpace));
    bench.mutate([punch(file, 0, 1)]).unwrap();
    let lock = |owner| {
        SetLock(weft_core::proto::SetLock { inode: file, lock: Some(Lock { owner, mode: 1, ..Lock::default() }) })
    };
    bench.mutate((0..16).map(lock)).unwrap();
    assert_eq!(bench.mutate([lock(16)]), Err(Code::NoSpace));
}
