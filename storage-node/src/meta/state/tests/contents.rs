use std::collections::HashMap;

use proptest::prelude::*;
use weft_core::bitmap;
use weft_core::proto::action::Quota;
use weft_core::proto::command::Relocate;
use weft_core::proto::extent::Source::Inline;
use weft_core::proto::{Allocate, Concatenate, ReadMapRequest, SetAttributes};

use super::*;
use crate::meta::state::relocation;

/// Two files beside a model of them, and the bytes that data servers would hold.
struct Files {
    bench: Bench,
    group: u64,
    inodes: [u64; 2],
    model: [Vec<u8>; 2],
    segments: HashMap<u32, Vec<u8>>,
    /// A compaction that has copied its extents and not yet committed.
    copied: Option<Relocate>,
}

impl Files {
    fn store(&mut self, bytes: Vec<u8>) -> Segment {
        let segment = segment(self.group, self.segments.len() as u32, bytes.len());
        self.segments.insert(segment.index, bytes);
        segment
    }

    fn bytes_of(&self, extent: &Extent) -> Vec<u8> {
        match (&extent.source, extent.stored()) {
            (Some(Inline(bytes)), _) => bytes.to_vec(),
            (_, stored) => {
                let (segment, offset) = stored.unwrap();
                assert!(
                    !bitmap::contains(&self.bench.group(self.group).unwrap().dead, segment.index),
                    "live data is dead"
                );
                self.segments[&segment.index][offset as usize..][..extent.length as usize].to_vec()
            }
        }
    }

    fn read(&self, file: usize, start: usize) -> Vec<u8> {
        let mut bytes = Vec::new();
        loop {
            let (inode, offset) = (self.inodes[file], (start + bytes.len()) as u64);
            let request =
                ReadMapRequest { volume: DEFAULT_VOLUME.into(), inode, offset, length: u64::MAX, ..Default::default() };
            let map = query::read_map(&self.bench, &request, |_| true).unwrap();
            if map.end == offset {
                return bytes;
            }
            bytes.resize(map.end as usize - start, 0);
            for extent in &map.extents {
                bytes[extent.offset as usize - start..][..extent.length as usize]
                    .copy_from_slice(&self.bytes_of(extent));
            }
        }
    }

    fn step(&mut self, verb: u8, file: usize, offset: usize, bytes: Vec<u8>) {
        let inode = self.inodes[file];
        let operation = match verb {
            0..=5 => {
                let model = &mut self.model[file];
                model.resize(model.len().max(offset + bytes.len()), 0);
                model[offset..][..bytes.len()].copy_from_slice(&bytes);
                let offset = offset as u64;
                write(
                    inode,
                    if verb < 2 { Extent::inline(offset, bytes.into()) } else { whole(offset, self.store(bytes)) },
                )
            }
            6 => {
                self.model[file].resize(offset, 0);
                operation::Kind::SetAttributes(SetAttributes { inode, size: Some(offset as u64), ..Default::default() })
            }
            8 => {
                let model = &mut self.model[file];
                model.iter_mut().skip(offset).take(bytes.len() - 1).for_each(|byte| *byte = 0);
                let (offset, length) = (offset as u64, bytes.len() as u64 - 1);
                operation::Kind::Allocate(Allocate { inode, offset, length, punch_hole: true, keep_size: true })
            }
            7 if self.model[1 - file].len() < 500 => {
                self.model[file] = [&self.model[file][..], &self.model[1 - file]].concat();
                operation::Kind::Concatenate(Concatenate { inode, source: self.inodes[1 - file], ..Default::default() })
            }
            // So many pieces that the next change over them leaves cleared ranges.
            11 | 12 => {
                let model = &mut self.model[file];
                model.resize(model.len().max(offset + 200), 0);
                let places = (offset..offset + 200).step_by(usize::from(verb) - 10).zip(bytes.into_iter().cycle());
                let writes = places.map(|(offset, byte)| {
                    model[offset] = byte;
                    write(inode, Extent::inline(offset as u64, vec![byte].into()))
                });
                let size = operation::Kind::Allocate(Allocate {
                    inode,
                    offset: offset as u64,
                    length: 200,
                    ..Default::default()
                });
                let operations = Vec::from_iter(writes.chain([size]));
                return drop(self.bench.mutate(operations).unwrap());
            }
            13 => {
                self.bench.tidy();
                return;
            }
            14 => return self.bench.back_up(),
            15 => return self.bench.free_retained(VOLUME),
            _ => return self.compact(inode),
        };
        self.bench.mutate([operation]).unwrap();
    }

    fn compact(&mut self, inode: u64) {
        if let Some(relocate) = self.copied.take() {
            self.bench.apply(Kind::Relocate(relocate)).unwrap();
            return;
        }
        let (mut bytes, mut relocations) = (Vec::new(), Vec::new());
        // Those in cleared ranges too, which must not come back.
        for extent in self.bench.values(&keys::extents(VOLUME).with(InodeId(inode))).unwrap() {
            let segment_offset = bytes.len() as u32;
            bytes.extend(self.bytes_of(&extent));
            relocations.push(relocation(owned(VOLUME, inode, extent), segment_offset));
        }
        self.copied =
            (!bytes.is_empty()).then(|| Relocate { volume: VOLUME.0, segment: Some(self.store(bytes)), relocations });
    }
}

proptest! {
    #![proptest_config(seeded(48))]

    #[test]
    fn writes_truncation_and_racing_compaction_agree_with_a_model(
        steps in prop::collection::vec((0u8..16, 0usize..2, 0usize..300, prop::collection::vec(1u8.., 1..160)), 1..40),
    ) {
        let mut bench = Bench::new();
        let (group, inodes) = (bench.open_group().id, [bench.file("a"), bench.file("b")]);
        let mut files = Files { bench, group, inodes, model: Default::default(), segments: HashMap::new(), copied: None };
        for (verb, file, offset, bytes) in steps {
            files.step(verb, file, offset, bytes);
            let start = offset.min(files.model[file].len());
            prop_assert_eq!(files.read(file, start), &files.model[file][start..]);
        }
        prop_assert_eq!([files.read(0, 0), files.read(1, 0)], files.model);
        let mut bench = files.bench;
        bench.assert_consistent();
        let mut tidied = bench.clone();
        while tidied.tidy() {}
        tidied.assert_consistent();
        prop_assert!(!tidied.tables(VOLUME).contains('c'));

        bench.mutate([unlink("a"), unlink("b")]).unwrap();
        while bench.tidy() {}
        bench.free_retained(VOLUME);
        bench.apply(Kind::Seal(group)).unwrap();
        prop_assert_eq!(bench.group(group), None);
        prop_assert_eq!(bench.tables(VOLUME), "i", "only the root directory is left");
    }
}

#[test]
fn sealing_kills_what_was_never_committed_and_refuses_it_afterwards() {
    let mut bench = Bench::new();
    let (file, group) = (bench.file("f"), bench.open_group().id);
    bench.mutate([write(file, whole(0, segment(group, 1, 10)))]).unwrap();
    bench.apply(Kind::Seal(group)).unwrap();
    let dead = bench.group(group).unwrap().dead;
    assert_eq!([0, 1, 2, 999].map(|index| bitmap::contains(&dead, index)), [true, false, true, true]);
    assert_eq!(bench.mutate([write(file, whole(10, segment(group, 2, 10)))]), Err(Code::Sealed));
    assert_eq!(bench.all(&keys::sweeps()).unwrap().len(), 3);
}

#[test]
fn a_dead_unreserved_or_misdescribed_segment_cannot_be_committed() {
    let mut bench = Bench::new();
    let (file, group) = (bench.file("f"), bench.open_group().id);
    bench.mutate([write(file, whole(0, segment(group, 0, 10))), write(file, whole(0, segment(group, 1, 10)))]).unwrap();
    for (extent, code) in [
        (whole(0, segment(group, 0, 10)), Code::Sealed),
        (whole(0, segment(group, 1000, 10)), Code::Invalid),
        (whole(0, segment(group, 1, 12)), Code::Invalid),
        (Extent::in_segment(0, 10, segment(group, 2, 10), 1), Code::Invalid),
        (whole(u64::MAX - 5, segment(group, 2, 10)), Code::TooLarge),
        (Extent { length: 9, ..Extent::inline(0, "x".into()) }, Code::Invalid),
    ] {
        assert_eq!(bench.mutate([write(file, extent.clone())]), Err(code), "{extent:?}");
    }
    bench.assert_consistent();
}

#[test]
fn a_large_file_is_freed_in_steps() {
    let mut bench = Bench::new();
    let file = bench.file("f");
    bench.mutate(vec![append(file, b"x"); 1200]).unwrap();
    bench.mutate([unlink("f")]).unwrap();
    for left in [1136, 624, 112, 0] {
        assert_eq!(bench.require(&keys::cluster()).unwrap().inline_bytes, left);
        assert_eq!(bench.first(&keys::untidy_files()).unwrap().is_some(), left > 0);
        bench.assert_consistent();
        bench.tidy();
    }
}

#[test]
fn the_audit_notices_the_loss_of_any_record_of_a_file() {
    let mut bench = Bench::new();
    let (file, group) = (bench.file("f"), bench.open_group().id);
    bench.mutate([write(file, whole(0, segment(group, 0, 10))), append(file, b"tail")]).unwrap();
    let vital: Vec<_> =
        bench.rows.0.keys().filter(|key| keys::volume_of(key) == Some(VOLUME) || b"GL".contains(&key[8])).collect();
    assert_eq!(vital.len(), 13);
    for key in vital {
        let mut damaged = bench.clone();
        damaged.rows.0.remove(key);
        assert!(!damaged.complaints().is_empty(), "{key:?}");
    }
}

#[test]
fn a_small_mutation_cannot_ask_for_endless_work() {
    let mut bench = Bench::new();
    let double = operation::Kind::Concatenate(Concatenate::default());
    let start = [create(in_root("f"), FileKind::Regular, IfExists::Fail), append(0, b"x")];
    assert_eq!(bench.mutate(start.into_iter().chain(vec![double; 40])), Err(Code::TooLarge));
}

#[test]
fn a_snapshot_costs_no_quota_and_is_no_way_around_it() {
    let mut bench = Bench::new();
    let file = bench.file("f");
    bench.mutate([append(file, b"0123456789")]).unwrap();
    bench
        .act(action::Kind::ResizeVolume(Quota { volume: DEFAULT_VOLUME.into(), bytes: 10, ..Quota::default() }))
        .unwrap();
    let snapshot = |name| {
        operation::Kind::Create(Create {
            place: in_root(name),
            kind: FileKind::Regular.into(),
            snapshot: true,
            ..Create::default()
        })
    };
    let copy = |inode, source| operation::Kind::Concatenate(Concatenate { inode, source, ..Default::default() });
    let kept = bench.mutate([snapshot(""), copy(0, file)]).unwrap().number;
    bench.assert_consistent();

    let link = weft_core::proto::Link { inode: kept, place: in_root("named"), ..Default::default() };
    assert_eq!(bench.mutate([operation::Kind::Link(link)]), Err(Code::Invalid));
    assert_eq!(bench.mutate([append(kept, b"x")]), Err(Code::Invalid));
    assert_eq!(bench.mutate([snapshot("named"), copy(0, file)]), Err(Code::QuotaExceeded));
    assert_eq!(bench.mutate([copy(file, kept)]), Err(Code::QuotaExceeded));
    bench
        .mutate([unlink("f"), create(in_root("f"), FileKind::Regular, IfExists::Fail), append(0, b"abcdefghij")])
        .unwrap();
    bench.mutate([operation::Kind::Release(kept)]).unwrap();
    assert_eq!(query::volume(&bench, DEFAULT_VOLUME).unwrap().allocated_bytes, 10);
    bench.assert_consistent();
}

fn new_snapshot() -> operation::Kind {
    let (place, kind) = (in_root(""), FileKind::Regular.into());
    operation::Kind::Create(Create { place, kind, snapshot: true, ..Create::default() })
}

#[test]
fn only_snapshots_borrow_from_a_full_volume_and_they_repay_once_their_rows_are_gone() {
    let mut bench = Bench::new();
    let (small, large) = (bench.file("small"), bench.file("large"));
    bench.mutate([append(small, b"x")]).unwrap();
    bench.mutate(vec![append(large, b"x"); 100]).unwrap();
    let copy = |inode, source| operation::Kind::Concatenate(Concatenate { inode, source, ..Default::default() });
    let borrowed = |bench: &Bench| query::volume(bench, DEFAULT_VOLUME).unwrap().borrowed_bytes;
    assert_eq!(bench.mutate([new_snapshot(), copy(0, large)]).unwrap().borrowed_bytes, 0, "within the share");

    (bench.free_space, bench.borrowable) = (FreeSpace::None, 20_000);
    assert_eq!(bench.mutate([create(in_root(""), FileKind::Regular, IfExists::Fail)]), Err(Code::NoSpace));
    assert_eq!(bench.mutate([copy(small, small)]), Err(Code::NoSpace));
    let first = bench.mutate([new_snapshot(), copy(0, large)]).unwrap();
    assert_eq!(bench.mutate([new_snapshot(), copy(0, large)]), Err(Code::NoSpace));
    let second = bench.mutate([new_snapshot(), copy(0, small)]).unwrap();
    assert_eq!(borrowed(&bench), first.borrowed_bytes + second.borrowed_bytes);
    bench.assert_consistent();

    bench.mutate([operation::Kind::Release(second.number), operation::Kind::Release(first.number)]).unwrap();
    assert_eq!(borrowed(&bench), first.borrowed_bytes, "some of its extents wait to be tidied");
    while bench.tidy() {}
    assert_eq!(borrowed(&bench), 0);

    bench.mutate([new_snapshot(), copy(0, large)]).unwrap();
    bench.apply(Kind::CloseSession(bench.session)).unwrap();
    while bench.tidy() {}
    assert_eq!(borrowed(&bench), 0);
    bench.assert_consistent();
}

#[test]
fn version_2_lends_nothing() {
    let mut bench = Bench::at_version(2, None);
    (bench.free_space, bench.borrowable) = (FreeSpace::None, 20_000);
    assert_eq!(bench.mutate([new_snapshot()]), Err(Code::NoSpace));
}
