//! Between openraft's types and ours, so that neither the wire nor the disk depends on openraft's version.

use std::collections::BTreeMap;

use openraft::type_config::alias::{EntryOf, LeaderIdOf, LogIdOf, SnapshotMetaOf, StoredMembershipOf, VoteOf};
use openraft::{EntryPayload, Membership};
use weft_core::proto::raft_entry::Payload;
use weft_core::proto::raft_membership::Voters;
use weft_core::proto::{Member, RaftApplied, RaftEntry, RaftLogId, RaftMembership, RaftVote};

use super::Types;
use crate::error::{Error, Result};
use crate::meta::state;

pub fn vote_to_proto(vote: &VoteOf<Types>) -> RaftVote {
    RaftVote { term: vote.leader_id.term, node: vote.leader_id.node_id, committed: vote.committed }
}

pub fn vote(vote: Option<RaftVote>) -> VoteOf<Types> {
    let RaftVote { term, node, committed } = vote.unwrap_or_default();
    VoteOf::<Types> { leader_id: LeaderIdOf::<Types> { term, node_id: node }, committed }
}

pub fn log_id_to_proto(id: LogIdOf<Types>) -> RaftLogId {
    RaftLogId { term: id.leader_id.term, node: id.leader_id.node_id, index: id.index }
}

pub fn log_id(id: RaftLogId) -> LogIdOf<Types> {
    LogIdOf::<Types>::new(LeaderIdOf::<Types> { term: id.term, node_id: id.node }, id.index)
}

fn membership_to_proto(membership: &Membership<u64, Member>) -> RaftMembership {
    let configs = membership.get_joint_config().iter().map(|ids| Voters { ids: ids.iter().copied().collect() });
    let members = membership.nodes().map(|(&id, member)| Member { id, ..member.clone() });
    RaftMembership { configs: configs.collect(), members: members.collect() }
}

fn membership(stored: RaftMembership) -> Result<Membership<u64, Member>> {
    if stored.configs.is_empty() {
        return Ok(Membership::default());
    }
    let configs = stored.configs.into_iter().map(|voters| voters.ids.into_iter().collect()).collect();
    // The id is kept only as the key, since openraft may make members without one.
    let members = stored.members.into_iter().map(|member| (member.id, Member { id: 0, ..member }));
    Membership::new(configs, BTreeMap::from_iter(members)).map_err(|_| Error::Damaged("a Raft membership".into()))
}

pub fn entry_to_proto(entry: EntryOf<Types>) -> RaftEntry {
    let payload = match entry.payload {
        EntryPayload::Blank => None,
        EntryPayload::Normal(command) => Some(Payload::Command(command)),
        EntryPayload::Membership(membership) => Some(Payload::Membership(membership_to_proto(&membership))),
    };
    RaftEntry { id: Some(log_id_to_proto(entry.log_id)), payload }
}

pub fn entry(entry: RaftEntry) -> Result<EntryOf<Types>> {
    let payload = match entry.payload {
        None => EntryPayload::Blank,
        // Storing it would drop the part that this version cannot decode.
        Some(Payload::Command(command)) if !state::is_known(&command) => return Err(state::unknown_command()),
        Some(Payload::Command(command)) => EntryPayload::Normal(command),
        Some(Payload::Membership(stored)) => EntryPayload::Membership(membership(stored)?),
    };
    Ok(EntryOf::<Types> { log_id: log_id(entry.id.unwrap_or_default()), payload })
}

pub fn applied_to_proto(meta: &SnapshotMetaOf<Types>) -> RaftApplied {
    RaftApplied {
        last: meta.last_log_id.map(log_id_to_proto),
        membership_id: meta.last_membership.log_id().map(log_id_to_proto),
        membership: Some(membership_to_proto(meta.last_membership.membership())),
    }
}

pub fn applied(applied: RaftApplied) -> Result<SnapshotMetaOf<Types>> {
    let membership = membership(applied.membership.unwrap_or_default())?;
    Ok(SnapshotMetaOf::<Types> {
        last_log_id: applied.last.map(log_id),
        last_membership: StoredMembershipOf::<Types>::new(applied.membership_id.map(log_id), membership),
    })
}

#[cfg(test)]
mod tests {
    use weft_core::proto::command::Kind;
    use weft_core::proto::{Command, Mutation, Operation, operation};

    use super::*;

    #[test]
    fn an_entry_with_an_operation_of_a_newer_version_is_not_taken() {
        let with = |operations| {
            let kind = Some(Kind::Mutate(Mutation { operations, ..Mutation::default() }));
            entry(RaftEntry { id: None, payload: Some(Payload::Command(Command { kind, ..Command::default() })) })
        };
        let known = Operation::from(operation::Kind::Pin(1));
        assert!(with(vec![known.clone()]).is_ok());
        assert!(matches!(with(vec![known, Operation::default()]), Err(Error::NewerFormat { .. })));
    }
}
