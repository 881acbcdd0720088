use weft_core::proto::Recycle;
use weft_core::proto::action::Kind::{BeginRecycle, FinishRecycle};
use weft_core::proto::action::{Replace, Retire};
use weft_core::proto::command::{BeginMove, EndMove, RecordShards, Swept, SweptList};

use super::*;

/// A file on the servers 1 to 3, of which the first is being replaced.
fn replacing() -> (Bench, GroupRecord) {
    let mut bench = Bench::new();
    let (file, group) = (bench.file("f"), bench.open_group());
    bench.mutate([write(file, whole(0, segment(group.id, 0, 10)))]).unwrap();
    bench.act(action::Kind::Replace(Replace { server: 1, spare: 4, reason: String::new() })).unwrap();
    (bench, group)
}

impl Bench {
    fn begin_move(&mut self, group: u64, server: u64) -> Result<u64, Code> {
        let reply = self.apply(Kind::BeginMove(BeginMove { group, position: 0, server }))?;
        Ok(reply.group.unwrap().moving.unwrap().target.unwrap().id)
    }

    fn commit_move(&mut self, group: u64, slot: u64, lost: &[u32]) -> Result<(), Code> {
        self.apply(Kind::EndMove(EndMove { group, slot, commit: true, lost: lost.into() })).map(drop)
    }

    fn retire_first(&mut self) -> Result<(), Code> {
        self.act(action::Kind::Retire(Retire { server: 1, disk: "claim".into() }))
    }

    fn recycles(&self) -> Vec<Recycle> {
        self.values(&keys::recycles()).unwrap()
    }
}

#[test]
fn a_disk_becomes_disposable_only_after_its_last_slot_is_replaced() {
    let (mut bench, group) = replacing();
    let recycle = Recycle { name: "data-1".into(), disk: "claim".into() };
    assert_eq!(bench.begin_move(group.id, 2), Err(Code::Conflict));
    let slot = bench.begin_move(group.id, 4).unwrap();
    assert_eq!(
        (bench.retire_first(), bench.act(BeginRecycle(recycle.clone()))),
        (Err(Code::Conflict), Err(Code::Conflict))
    );
    bench.commit_move(group.id, slot, &[]).unwrap();
    bench.retire_first().unwrap();
    assert_eq!(bench.recycles(), std::slice::from_ref(&recycle));
    bench.assert_consistent();

    // Nothing may join on a disk that is about to be destroyed, and the old one never may.
    assert_eq!(bench.register(5, "data-1"), Err(Code::Conflict));
    bench.act(FinishRecycle(recycle)).unwrap();
    assert_eq!((bench.register(1, "data-1"), bench.register(5, "data-1")), (Err(Code::Conflict), Ok(())));
}

#[test]
fn retiring_a_wiped_server_spares_the_disk_that_has_its_name_now() {
    for foreign in [false, true] {
        let (mut bench, group) = replacing();
        match foreign {
            true => drop(bench.apply(Kind::ForeignDisk("data-1".into())).unwrap()),
            false => bench.register(5, "data-1").unwrap(),
        }
        let slot = bench.begin_move(group.id, 4).unwrap();
        bench.commit_move(group.id, slot, &[]).unwrap();
        bench.retire_first().unwrap();
        assert_eq!(
            bench.act(BeginRecycle(Recycle { name: "data-1".into(), disk: "claim".into() })),
            Err(Code::Conflict)
        );
        assert_eq!(bench.recycles(), []);
    }
}

#[test]
fn a_move_does_not_commit_to_a_target_that_was_abandoned_or_wiped() {
    let (mut bench, group) = replacing();
    let (abandoned, slot) = (bench.begin_move(group.id, 4).unwrap(), bench.begin_move(group.id, 4).unwrap());
    assert_eq!(bench.commit_move(group.id, abandoned, &[]), Err(Code::Conflict));
    bench.register(5, "data-4").unwrap();
    assert_eq!(bench.commit_move(group.id, slot, &[]), Err(Code::Conflict));
    assert_eq!(bench.group(group.id).unwrap().slots, group.slots);
    bench.assert_consistent();
}

#[test]
fn an_incomplete_rebuild_commits_only_once_the_old_disk_is_gone_and_never_erases_it() {
    let (mut bench, group) = replacing();
    let slot = bench.begin_move(group.id, 4).unwrap();
    assert_eq!(bench.commit_move(group.id, slot, &[0]), Err(Code::Conflict));
    bench.register(5, "data-1").unwrap();
    bench.commit_move(group.id, slot, &[0]).unwrap();
    assert!(bench.first(&keys::sweeps().with(ServerId(1))).unwrap().is_none());
    assert!(bench.require(&keys::damage().with(group.id()).with(0u32)).unwrap().beyond_repair);
    bench.retire_first().unwrap();
    assert!(bench.require(&keys::retired().with(ServerId(1))).unwrap().keep_disk);
}

#[test]
fn nothing_is_committed_to_a_server_that_has_left_service() {
    let (mut bench, group) = replacing();
    let file = bench.file("g");
    assert_eq!(bench.mutate([write(file, whole(0, segment(group.id, 1, 10)))]), Err(Code::Sealed));
}

#[test]
fn damage_is_forgotten_when_it_is_mended_or_its_segment_dies() {
    let (mut bench, group) = replacing();
    let report =
        |position: usize| RecordShards { group: group.id, slot: group.slots[position].id, ..Default::default() };
    let positions =
        |bench: &Bench| Vec::from_iter(bench.values(&keys::damage()).unwrap().iter().map(|bad| bad.positions));
    for position in [1, 2] {
        bench.apply(Kind::RecordShards(RecordShards { bad: vec![0, 7], ..report(position) })).unwrap();
    }
    assert_eq!(positions(&bench), [0b110]);
    bench.apply(Kind::RecordShards(RecordShards { mended: vec![0], ..report(1) })).unwrap();
    assert_eq!(positions(&bench), [0b100]);
    bench.mutate([unlink("f")]).unwrap();
    assert_eq!(positions(&bench), [0; 0]);
}

#[test]
fn an_old_receipt_does_not_clear_a_newer_order_to_sweep() {
    let (mut bench, group) = replacing();
    let receipt = |bench: &Bench| {
        let row = bench.first(&keys::sweeps()).unwrap().unwrap();
        Kind::Swept(SweptList {
            slots: vec![Swept { server: row.number(0), slot: row.number(1), round: row.value.round }],
        })
    };
    bench.apply(Kind::Seal(group.id)).unwrap();
    let old = receipt(&bench);
    bench.mutate([unlink("f")]).unwrap();
    for (receipt, left) in [(old, 3), (receipt(&bench), 2)] {
        bench.apply(receipt).unwrap();
        assert_eq!(bench.all(&keys::sweeps()).unwrap().len(), left);
    }
}
