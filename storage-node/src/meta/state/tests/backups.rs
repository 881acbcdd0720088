use weft_core::bitmap;
use weft_core::proto::command::RecordShards;

use super::*;

/// Writes a segment over the file's only one, and says which indexes the servers may now free.
fn overwrite(bench: &mut Bench, (file, group): (u64, u64), index: u32) -> Vec<u32> {
    bench.mutate([write(file, whole(0, segment(group, index, 10)))]).unwrap();
    bench.assert_consistent();
    dead(bench, group)
}

fn dead(bench: &Bench, group: u64) -> Vec<u32> {
    (0..10).filter(|index| bitmap::contains(&bench.group(group).unwrap().dead, *index)).collect()
}

#[test]
fn a_segment_that_a_backup_may_name_is_kept_until_it_is_freed_and_no_other_is() {
    let mut bench = Bench::new();
    let place = (bench.file("f"), bench.open_group().id);
    overwrite(&mut bench, place, 0);
    assert_eq!(overwrite(&mut bench, place, 1), [0]);
    let position = bench.apply(Kind::BeginBackup(Default::default())).unwrap().number;
    // The view is taken somewhere among these.
    assert_eq!([overwrite(&mut bench, place, 2), overwrite(&mut bench, place, 3)], [[0], [0]]);
    assert_eq!(bench.apply(Kind::EndBackup(position + 1)), Err(Code::Unavailable));
    bench.apply(Kind::EndBackup(position)).unwrap();
    assert_eq!([overwrite(&mut bench, place, 4), overwrite(&mut bench, place, 5)], [vec![0], vec![0, 4]]);

    let retained = query::retained(&bench, VOLUME, 0, 10).unwrap();
    assert!(retained.iter().all(|(died, _)| *died > position));
    assert_eq!(Vec::from_iter(retained.iter().map(|(_, it)| it.index)), [1, 2, 3]);
    assert_eq!(query::segments(&bench, &bench.group(place.1).unwrap()).unwrap().len(), 4, "rebuilds cover them");
    assert_eq!(bench.mutate([write(place.0, whole(0, segment(place.1, 1, 10)))]), Err(Code::Sealed));
    bench.free_retained(VOLUME);
    assert_eq!(dead(&bench, place.1), [0, 1, 2, 3, 4]);
    bench.assert_consistent();
}

#[test]
fn an_order_to_free_spares_a_segment_that_a_file_has() {
    let mut bench = Bench::new();
    let (file, group) = (bench.file("f"), bench.open_group().id);
    overwrite(&mut bench, (file, group), 0);
    bench
        .apply(Kind::Free(Free { segments: vec![weft_core::proto::command::free::Retained { group, index: 0 }] }))
        .unwrap();
    assert_eq!(dead(&bench, group), [0; 0]);
}

#[test]
fn what_an_earlier_version_stored_is_kept_for_the_backups_that_it_took() {
    let mut bench = Bench::at_version(2, None);
    let place = (bench.file("f"), bench.open_group().id);
    overwrite(&mut bench, place, 0);
    bench.apply(Kind::RaiseVersion(3)).unwrap();
    assert_eq!([overwrite(&mut bench, place, 1), overwrite(&mut bench, place, 2)], [vec![], vec![1]]);
}

#[test]
fn a_segment_past_repair_is_not_kept_for_a_backup() {
    let mut bench = Bench::new();
    let (file, group) = (bench.file("f"), bench.open_group());
    let lost = |index| {
        let slot = group.slots[0].id;
        Kind::RecordShards(RecordShards { group: group.id, slot, beyond_repair: vec![index], ..Default::default() })
    };
    bench.mutate([0, 1].map(|index| write(file, whole(10 * u64::from(index), segment(group.id, index, 10))))).unwrap();
    bench.back_up();
    bench.apply(lost(0)).unwrap();
    bench.mutate([unlink("f")]).unwrap();
    assert_eq!(dead(&bench, group.id), [0]);
    bench.apply(lost(1)).unwrap();
    assert_eq!((dead(&bench, group.id), bench.values(&keys::damage()).unwrap()), (vec![0, 1], vec![]));
    bench.assert_consistent();
}
