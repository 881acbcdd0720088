//! A state that contradicts itself stops the member. It is never an answer to a client.

use weft_core::proto::{Number, SegmentRecord};

use super::*;
use crate::meta::state::encode;

#[test]
fn a_missing_row_a_count_below_zero_and_a_record_without_its_parts_are_no_refusals() {
    let mut sound = Bench::new();
    let (file, group) = (sound.file("f"), sound.open_group());
    sound.mutate([write(file, whole(0, segment(group.id, 0, 10)))]).unwrap();
    let record = keys::segments(VOLUME).with(group.id()).with(0);
    let uncounted = SegmentRecord { references: 0, ..sound.require(&record).unwrap() };
    let entry = keys::entries(VOLUME).with(InodeId::ROOT).named("f");
    for (key, value) in [
        (record.as_bytes(), None),
        (record.as_bytes(), Some(encode(&uncounted))),
        (record.as_bytes(), Some(encode(&SegmentRecord { segment: None, ..uncounted }))),
        (keys::groups().with(group.id()).as_bytes(), None),
        (entry.as_bytes(), Some(encode(&Number { value: 999 }))),
    ] {
        let mut bench = sound.clone();
        bench.rows.commit(Changes::from([(key.to_vec(), value)]));
        let mutation = bench.next_mutation([unlink("f")]);
        let error = bench.rows.try_apply(&bench.command(Kind::Mutate(mutation))).unwrap_err();
        assert!(error.is_corruption(), "{error}");
    }
}

#[test]
fn reading_the_whole_state_notices_any_row_that_was_altered_lost_or_added() {
    let mut sound = Bench::new();
    sound.file("f");
    let is_whole = |rows: &Rows| summary::pages(rows).take(10).all(|page| page.is_ok());
    assert!(is_whole(&sound.rows));
    for (key, value) in sound.rows.0.iter().filter(|(key, _)| !b"Ba".contains(&key[8])) {
        let longer = |bytes: &Vec<u8>| [bytes, &[0][..]].concat();
        for change in [(key.clone(), Some(longer(value))), (key.clone(), None), (longer(key), Some(value.clone()))] {
            let mut rows = sound.rows.clone();
            rows.commit(Changes::from([change]));
            assert!(!is_whole(&rows), "{key:?}");
        }
    }
}
