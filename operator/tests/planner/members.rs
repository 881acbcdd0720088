use weft_core::proto::action::SetVoters;

use super::*;

impl World {
    fn wipe_member(&mut self, ordinal: usize, new_id: u64) {
        let name = format!("fs-meta-{ordinal}");
        self.observed
            .identities
            .insert(name.clone(), Identity { id: new_id, name, blank: true, ..Identity::default() });
        self.status().members[ordinal].up = false;
    }

    fn stop_member(&mut self, ordinal: usize, down_ms: u64) {
        self.observed.identities.remove(&format!("fs-meta-{ordinal}"));
        let member = &mut self.status().members[ordinal];
        (member.up, member.down_ms) = (false, down_ms);
    }
}

fn set_voters(ids: &[u64]) -> Kind {
    Kind::SetVoters(SetVoters { ids: ids.into(), expected: vec![1, 2, 3] })
}

#[test]
fn a_group_is_founded_only_when_every_member_is_empty_and_none_was_founded_before() {
    let mut world = World::healthy();
    (0..3).for_each(|ordinal| world.wipe_member(ordinal, 7 + ordinal as u64));
    world.observed.status = None;
    world.assert_waits(&["MetadataLost"]);

    world.environment.file_system = None;
    assert_eq!(Vec::from_iter(world.plan().bootstrap.unwrap().iter().map(|member| member.id)), [7, 8, 9]);
    world.observed.identities.get_mut("fs-meta-2").unwrap().blank = false;
    world.assert_waits(&["NoLeader"]);
    world.observed.identities.remove("fs-meta-2");
    world.assert_waits(&["Founding"]);
}

#[test]
fn a_wiped_member_joins_as_a_learner_and_takes_its_old_vote_once_it_has_caught_up() {
    let mut world = World::healthy();
    world.wipe_member(0, 7);
    let mut learner = MemberStatus { caught_up: false, ..member(7, "fs-meta-0", false) };
    assert_eq!(world.actions(), [Kind::AddLearner(learner.member.clone().unwrap())]);
    world.status().members.push(learner.clone());
    world.assert_waits(&[]);
    learner.caught_up = true;
    world.status().members[3] = learner;
    assert_eq!(world.actions(), [set_voters(&[2, 3, 7])]);
}

#[test]
fn a_lost_member_is_voted_out_before_its_disk_is_destroyed() {
    let (mut world, disk) = (World::healthy(), disk_of("fs-meta-1"));
    world.stop_member(1, TIMEOUT_MS);
    world.assert_waits(&[]);
    world.stop_member(1, TIMEOUT_MS + 1);
    assert_eq!(world.actions(), [Kind::BeginRecycle(disk.clone())]);
    world.status().recycles.push(disk.clone());
    assert_eq!((world.actions(), world.plan().recycle), (vec![set_voters(&[1, 3])], vec![]));
    world.status().members.remove(1);
    assert_eq!(world.plan().recycle, std::slice::from_ref(&disk));
    world.host("fs-meta-1").disk = Some("a new claim".into());
    assert_eq!((world.actions(), world.plan().recycle), (vec![Kind::FinishRecycle(disk)], vec![]));
}

#[test]
fn a_member_that_returns_before_it_is_voted_out_keeps_its_disk() {
    let mut world = World::healthy();
    world.status().recycles.push(disk_of("fs-meta-1"));
    assert_eq!((world.actions(), world.plan().recycle), (vec![Kind::FinishRecycle(disk_of("fs-meta-1"))], vec![]));
}

#[test]
fn healthy_members_are_replaced_one_at_a_time_and_only_while_all_are_well() {
    let mut world = World::healthy();
    world.host("fs-meta-0").replace_requested = true;
    world.host("fs-meta-1").replace_requested = true;
    assert_eq!(world.actions(), [Kind::BeginRecycle(disk_of("fs-meta-0"))]);
    world.stop_member(2, 1);
    world.assert_waits(&[]);
}

#[test]
fn a_disk_of_another_file_system_is_never_destroyed() {
    let mut world = World::healthy();
    world.status().members.remove(1);
    world.observed.identities.get_mut("fs-meta-1").unwrap().file_system = "cd".into();
    world.assert_waits(&["ForeignDisk"]);
    world.observed.identities.remove("fs-meta-1");
    world.assert_waits(&[]);
}

#[test]
fn a_member_whose_disk_went_with_its_node_is_given_up_at_once() {
    let mut world = World::healthy();
    world.host("fs-meta-2").disk_is_gone = true;
    world.assert_waits(&[]);
    world.observed.identities.remove("fs-meta-2");
    world.status().members[2].up = false;
    assert_eq!(world.actions(), [Kind::BeginRecycle(disk_of("fs-meta-2"))]);
}
