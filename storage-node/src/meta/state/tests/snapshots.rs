//! The rules and the costs of snapshots and clones. What their trees hold is left to `snapshot_model`.

use std::cell::Cell;

use weft_core::limits::{MAX_CLONE_DEPTH, MAX_SNAPSHOTS};
use weft_core::proto::action::{CloneVolume, CreateSnapshot, DeleteVolume, Quota, RollBack};
use weft_core::proto::{Allocate, DiffRequest, Link, LookupRequest, SessionOptions, SetAttributes};

use super::*;
use crate::error::Error;

impl Bench {
    pub(super) fn snapshot(&mut self, name: &str) -> Result<(), Code> {
        let (volume, name) = name.split_once('@').unwrap();
        self.sequence += 1;
        let create = CreateSnapshot { volume: volume.into(), name: name.into(), request: self.sequence, period: 0 };
        self.act(action::Kind::CreateSnapshot(create))
    }

    pub(super) fn clone_from_snapshot(&mut self, volume: &str, snapshot: &str) -> Result<(), Code> {
        let clone = Some(Quota { volume: volume.into(), ..Quota::default() });
        self.act(action::Kind::CloneVolume(CloneVolume { clone, snapshot: snapshot.into() }))
    }

    pub(super) fn roll_back(&mut self, snapshot: &str, keep_as: &str) -> Result<(), Code> {
        self.act(action::Kind::RollBack(RollBack { snapshot: snapshot.into(), keep_as: keep_as.into(), request: 0 }))
    }

    pub(super) fn mutate_in(
        &mut self,
        volume: &str,
        operations: impl IntoIterator<Item = operation::Kind>,
    ) -> Result<Inode, Code> {
        let mutation = Mutation { volume: volume.into(), ..self.next_mutation(operations) };
        Ok(self.apply(Kind::Mutate(mutation))?.inode.unwrap())
    }

    pub(super) fn find(&self, volume: &str, path: &str) -> Result<Inode, Code> {
        let request = LookupRequest { volume: volume.into(), path: path.to_owned().into(), ..Default::default() };
        query::lookup(self, &request).map_err(|error| match error {
            Error::Failure(failure) => failure.code(),
            error => panic!("{error}"),
        })
    }

    fn delete_snapshot(&mut self, name: &str) -> Result<(), Code> {
        self.act(action::Kind::DeleteSnapshot(name.into()))
    }

    fn session_for(&mut self, volume: &str, caching: bool) -> u64 {
        let options = SessionOptions { caching, volume: volume.into(), ..Default::default() };
        self.apply(Kind::OpenSession(options)).unwrap().number
    }

    fn with_files(count: usize) -> Self {
        let mut bench = Self::new();
        for nth in 0..count {
            bench
                .mutate([create(in_root(&format!("f{nth}")), FileKind::Regular, IfExists::Fail), append(0, b"x")])
                .unwrap();
        }
        bench
    }

    /// The rows that the action, and the jobs that it starts, read and change.
    fn cost(&mut self, action: action::Kind) -> usize {
        struct Counting<'a>(&'a Rows, Cell<usize>);
        impl Source for Counting<'_> {
            fn read(&self, key: &[u8]) -> Result<Option<Vec<u8>>> {
                self.1.update(|rows| rows + 1);
                self.0.read(key)
            }

            fn read_range(&self, start: &[u8], end: &[u8], limit: usize) -> Result<Vec<Pair>> {
                self.0.read_range(start, end, limit).inspect(|pairs| self.1.update(|rows| rows + 1 + pairs.len()))
            }
        }
        let (mut next, mut cost) = (Some(Kind::Act(action.into())), 0);
        while let Some(kind) = next {
            let view = Counting(&self.rows, Cell::new(0));
            let mut txn = Txn::new(&view);
            crate::meta::state::apply(&mut txn, &self.command(kind.clone())).unwrap();
            cost += txn.into_changes().len() + view.1.get();
            self.apply(kind).unwrap();
            next = query::jobs(self, None, 1)
                .unwrap()
                .pop()
                .map(|job| Kind::Tidy(Tidy { subject: Some(Subject::Job(job)) }));
        }
        cost
    }
}

fn take(name: &str, request: u64) -> action::Kind {
    action::Kind::CreateSnapshot(CreateSnapshot {
        volume: DEFAULT_VOLUME.into(),
        name: name.into(),
        request,
        period: 0,
    })
}

#[test]
fn no_cost_grows_with_the_files_that_are_not_concerned() {
    let costs = |files| {
        let mut bench = Bench::with_files(files);
        let clone = CloneVolume {
            clone: Some(Quota { volume: "clone".into(), ..Quota::default() }),
            snapshot: "default@a".into(),
        };
        let mut costs = vec![bench.cost(take("a", 1)), bench.cost(action::Kind::CloneVolume(clone))];
        bench.mutate([unlink("f0"), create(in_root("new"), FileKind::Regular, IfExists::Fail)]).unwrap();
        let order = RollBack { snapshot: "default@a".into(), keep_as: "b".into(), request: 2 };
        costs.push(bench.cost(action::Kind::RollBack(order)));
        // The snapshots on either side hold these too.
        bench.snapshot("default@c").unwrap();
        (1..files).for_each(|nth| drop(bench.mutate([unlink(&format!("f{nth}"))]).unwrap()));
        costs.extend(["default@c", "default@b"].map(|name| bench.cost(action::Kind::DeleteSnapshot(name.into()))));
        bench.assert_consistent();
        costs
    };
    assert_eq!(costs(5), costs(300));
}

#[test]
fn deleting_rolling_back_and_flattening_take_small_steps() {
    let mut bench = Bench::with_files(1000);
    bench.snapshot("default@a").unwrap();
    bench.clone_from_snapshot("clone", "default@a").unwrap();
    (0..1000).for_each(|nth| drop(bench.mutate([unlink(&format!("f{nth}"))]).unwrap()));
    bench.roll_back("default@a", "b").unwrap();
    assert_eq!(
        (bench.find("default", "/f1"), bench.delete_snapshot("default@a")),
        (Err(Code::Unavailable), Err(Code::Unavailable))
    );
    while bench.tidy() {}
    bench.delete_snapshot("default@a").and(bench.delete_snapshot("default@b")).unwrap();
    while bench.tidy() {}
    assert!(bench.most_changes < 800, "{}", bench.most_changes);
    let clone = query::volume(&bench, "clone").unwrap().id();
    assert_eq!([bench.tables(VOLUME), bench.tables(clone)], ["deinp", "deinp"]);
    assert_eq!(query::cluster(&bench).unwrap().inline_bytes, 2000);
    bench.assert_consistent();
}

#[test]
fn what_version_2_stored_can_be_snapshotted_and_cloned() {
    let mut bench = Bench::at_version(2, None);
    let (group, kept, open) = (bench.open_group().id, bench.file("kept"), bench.file("open"));
    bench
        .mutate([
            write(kept, whole(0, segment(group, 0, 100))),
            append(open, b"x"),
            operation::Kind::Pin(open),
            unlink("open"),
        ])
        .unwrap();
    assert_eq!(bench.snapshot("default@a"), Err(Code::Invalid));
    bench.apply(Kind::RaiseVersion(3)).unwrap();
    bench.snapshot("default@a").and(bench.clone_from_snapshot("clone", "default@a")).unwrap();
    bench.mutate([unlink("kept")]).unwrap();
    while bench.tidy() {}
    assert_eq!([bench.find("default@a", "/kept").unwrap().size, bench.find("clone", "/kept").unwrap().size], [100; 2]);
    let clone = query::volume(&bench, "clone").unwrap();
    assert_eq!((clone.inodes, clone.allocated_bytes), (2, 100), "the file that was only open is not the clone's");
    assert_eq!(bench.group(group).unwrap().live_bytes, 100);
    bench.assert_consistent();
}

#[test]
fn nothing_changes_a_snapshot_by_either_way_to_it() {
    let mut bench = Bench::with_files(1);
    assert_eq!(bench.find("default", "/.snapshots"), Err(Code::NotFound));
    bench.snapshot("default@a").unwrap();
    bench.session = bench.session_for("default", false);
    for (volume, root) in [("default@a", "/"), ("default", "/.snapshots/a/")] {
        let [directory, file] = ["", "f0"].map(|name| bench.find(volume, &format!("{root}{name}")).unwrap().number);
        let place = |name: &str| Some(Place::new(directory, name.as_bytes()));
        for operations in [
            vec![append(file, b"y")],
            vec![operation::Kind::Pin(file), append(0, b"y")],
            vec![operation::Kind::SetAttributes(SetAttributes { inode: file, mode: Some(0), ..Default::default() })],
            vec![create(place("new"), FileKind::Regular, IfExists::Fail)],
            vec![operation::Kind::Remove(weft_core::proto::Remove { place: place("f0"), directory: false })],
            vec![operation::Kind::Link(Link { inode: file, place: in_root("link"), if_exists: 0 })],
        ] {
            assert_eq!(bench.mutate_in(volume, operations), Err(Code::ReadOnly));
        }
        let pinned =
            bench.mutate_in(volume, [operation::Kind::PinNamed(place("f0").unwrap()), operation::Kind::Release(0)]);
        assert_eq!(pinned.unwrap().number, file);
    }
    assert_eq!(bench.find("default", "/.snapshots/a/../..").unwrap().number, ROOT_INODE);
    let real = bench.file(".snapshots");
    assert_eq!(bench.find("default", "/.snapshots").unwrap().number, real);
    assert_eq!(query::volumes(&bench).unwrap().len(), 1);
    bench.assert_consistent();
}

#[test]
fn a_repeat_is_answered_alike_and_what_is_in_use_or_in_the_way_is_refused() {
    let mut bench = Bench::with_files(2);
    assert_eq!(
        [take("a", 1), take("a", 1), take("a", 2), take("..", 3)].map(|it| bench.act(it)),
        [Ok(()), Ok(()), Err(Code::Exists), Err(Code::Invalid)]
    );
    let mounts = ["default", "default@a"].map(|volume| bench.session_for(volume, true));
    assert_eq!([bench.roll_back("default@a", "b"), bench.delete_snapshot("default@a")], [Err(Code::Conflict); 2]);
    mounts.into_iter().for_each(|mount| drop(bench.apply(Kind::CloseSession(mount)).unwrap()));
    let file = bench.mutate([operation::Kind::PinNamed(in_root("f0").unwrap())]).unwrap().number;
    assert_eq!(bench.roll_back("default@a", "b"), Err(Code::Conflict));
    let grown = bench.mutate([append(file, b"y"), operation::Kind::Release(file)]).unwrap();
    assert_eq!([bench.roll_back("default@a", "b"), bench.roll_back("default@a", "b")], [Ok(()); 2]);
    while bench.tidy() {}
    assert!(bench.inode(file).unwrap().rewrites > grown.rewrites);

    let clone = |bytes| CloneVolume {
        clone: Some(Quota { volume: "clone".into(), bytes, ..Quota::default() }),
        snapshot: "default@a".into(),
    };
    let results = [1, 2, 2, 3].map(|bytes| bench.act(action::Kind::CloneVolume(clone(bytes))));
    assert_eq!(results, [Err(Code::QuotaExceeded), Ok(()), Ok(()), Err(Code::Exists)]);
    bench.session = bench.session_for("clone", false);
    assert_eq!(bench.mutate_in("clone", [append(file, b"y")]), Err(Code::QuotaExceeded));
    bench.snapshot("clone@a").unwrap();
    bench.mutate_in("clone", [unlink("f1"), append(file, b"y"), unlink("f0")]).unwrap();
    assert_eq!(
        bench.act(action::Kind::DeleteVolume(DeleteVolume { volume: "clone".into(), force: false })),
        Err(Code::NotEmpty)
    );
}

#[test]
fn snapshots_and_the_depth_of_clones_have_limits() {
    let (mut bench, mut volume) = (Bench::new(), DEFAULT_VOLUME.to_owned());
    for depth in 1..=MAX_CLONE_DEPTH {
        let (snapshot, clone) = (format!("{volume}@a"), format!("c{depth}"));
        bench.snapshot(&snapshot).and(bench.clone_from_snapshot(&clone, &snapshot)).unwrap();
        volume = clone;
    }
    let deepest = format!("{volume}@a");
    assert_eq!(bench.snapshot(&deepest).and(bench.clone_from_snapshot("last", &deepest)), Err(Code::NoSpace));
    bench.delete_snapshot("c3@a").unwrap();
    while bench.tidy() {}
    bench.clone_from_snapshot("last", &deepest).unwrap();
    (1..MAX_SNAPSHOTS).for_each(|nth| bench.snapshot(&format!("default@s{nth}")).unwrap());
    assert_eq!(bench.snapshot("default@more"), Err(Code::NoSpace));
}

#[test]
fn a_diff_has_only_what_changed() {
    let mut bench = Bench::with_files(4);
    bench.snapshot("default@a").unwrap();
    let file = bench.find("default", "/f0").unwrap().number;
    bench
        .mutate([append(file, b"y"), unlink("f1"), create(in_root("f2"), FileKind::Regular, IfExists::Replace)])
        .unwrap();
    bench.mutate([create(in_root("new"), FileKind::Directory, IfExists::Fail)]).unwrap();
    bench.file("brief");
    bench.mutate([unlink("brief")]).and_then(|_| bench.snapshot("default@b")).unwrap();
    bench.mutate([unlink("f3")]).unwrap();
    let page =
        query::diff(&bench, &DiffRequest { old: "default@a".into(), new: "default@b".into(), cursor: Bytes::new() })
            .unwrap();
    let found = BTreeSet::from_iter(
        page.differences.iter().map(|it| format!("{:?} {}", it.kind(), weft_core::path::display(&it.path))),
    );
    assert_eq!(Vec::from_iter(found), ["Added /new", "Modified /", "Modified /f0", "Modified /f2", "Removed /f1"]);
}

#[test]
fn extents_that_a_clone_has_and_those_written_later_have_different_first_readers() {
    let mut bench = Bench::with_files(2);
    bench.snapshot("default@a").unwrap();
    bench.mutate([unlink("f1"), create(in_root("later"), FileKind::Regular, IfExists::Fail), append(0, b"x")]).unwrap();
    bench.clone_from_snapshot("clone", "default@a").unwrap();
    let mut all = query::inline_extents(&bench, VOLUME, InodeId(0), 9).unwrap();
    all.extend(query::kept_inline_extents(&bench, None, 9).unwrap());
    let snapshot = query::volume(&bench, "default@a").unwrap().id();
    assert_eq!(
        Vec::from_iter(all.iter().map(|it| query::first_reader(&bench, it).unwrap().unwrap())),
        [snapshot, VOLUME, snapshot]
    );
    let readers =
        |owned| Vec::from_iter(query::readers(&bench, owned).unwrap().into_iter().map(|it| it.name)).join(" ");
    assert_eq!(Vec::from_iter(all.iter().map(readers)), ["default default@a clone", "default", "default@a clone"]);
}

#[test]
fn a_name_with_a_nul_finds_no_old_version_of_another() {
    let mut bench = Bench::new();
    bench.snapshot("default@a").unwrap();
    bench.file("f");
    bench.snapshot("default@b").unwrap();
    bench.mutate([unlink("f")]).unwrap();
    for nuls in 0..8 {
        let path = format!("/f\0\x40{}", "\0".repeat(nuls));
        assert_eq!(bench.find("default@a", &path), Err(Code::NotFound));
    }
}

#[test]
fn a_change_that_passes_too_many_removed_rows_waits_until_its_clone_is_flattened() {
    let mut bench = Bench::new();
    let file = bench.file("file");
    (0..600).for_each(|_| drop(bench.mutate([append(file, b"x")]).unwrap()));
    bench.snapshot("default@a").and(bench.clone_from_snapshot("clone", "default@a")).unwrap();
    bench.session = bench.session_for("clone", false);
    let punch =
        || operation::Kind::Allocate(Allocate { inode: file, length: 600, punch_hole: true, ..Default::default() });
    bench.mutate_in("clone", [punch()]).unwrap();
    while bench.tidy() {}
    assert_eq!(bench.mutate_in("clone", vec![punch(); 250]), Err(Code::Unavailable));
    while bench.tidy() {}
    assert_eq!(bench.mutate_in("clone", vec![punch(); 250]).unwrap().allocated, 0);
    assert_eq!(bench.find("default@a", "/file").unwrap().allocated, 600);
    bench.assert_consistent();
}

#[test]
fn what_a_flattened_clone_has_of_its_origins_groups_is_lent() {
    let mut bench = Bench::new();
    let (group, file) = (bench.open_group().id, bench.file("file"));
    bench.mutate([write(file, whole(0, segment(group, 0, 100)))]).unwrap();
    bench.snapshot("default@a").and(bench.clone_from_snapshot("clone", "default@a")).unwrap();
    bench.delete_snapshot("default@a").unwrap();
    while bench.tidy() {}
    assert_eq!(bench.group(group).unwrap().clone_bytes, 100);
    bench.act(action::Kind::DeleteVolume(DeleteVolume { volume: "clone".into(), force: true })).unwrap();
    while bench.tidy() {}
    assert_eq!(bench.group(group).unwrap().clone_bytes, 0);
}

#[test]
fn a_mount_is_told_of_another_history_only_after_a_rollback_or_under_a_new_clone() {
    let mut bench = Bench::with_files(1);
    let starts = |bench: &Bench| ["default", "clone"].map(|name| query::history_start(bench, name).unwrap());
    bench.snapshot("default@a").and(bench.clone_from_snapshot("clone", "default@a")).unwrap();
    let before = starts(&bench);
    assert_eq!(before[0], 0, "a leader of version 2 says so too");
    bench.act(action::Kind::DeleteVolume(DeleteVolume { volume: "clone".into(), force: true })).unwrap();
    bench.clone_from_snapshot("clone", "default@a").and(bench.roll_back("default@a", "b")).unwrap();
    while bench.tidy() {}
    assert!(starts(&bench).iter().zip(before).all(|(now, before)| *now > before));
}
