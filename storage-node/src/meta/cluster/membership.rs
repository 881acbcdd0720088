//! Changes to the Raft group, as the planner asks for them.

use std::collections::BTreeSet;

use openraft::ChangeMembers;
use weft_core::proto::action::Kind;
use weft_core::proto::{Event, Member, command};
use weft_core::{Failure, Result};

use super::Cluster;
use crate::meta::state::{events, query};

fn refused(error: impl std::fmt::Display) -> Failure {
    Failure::conflict(format!("the members cannot be changed now: {error}"))
}

pub async fn change(Cluster { node, changing_members, .. }: &Cluster, change: Kind) -> Result<()> {
    let _only_change = changing_members.try_lock().map_err(|_| refused("another change is under way"))?;
    let before = node.metrics().membership_config;
    let voters: BTreeSet<_> = before.voter_ids().collect();
    match change {
        Kind::AddLearner(member) => {
            if node.read(query::recycles).await?.iter().any(|recycle| recycle.name == member.name) {
                return Err(refused(format!("the disk of {} is about to be destroyed", member.name)));
            }
            node.raft.add_learner(member.id, Member { id: 0, ..member }, false).await.map_err(refused)?;
        }
        Kind::RemoveLearner(id) => {
            node.raft.change_membership(ChangeMembers::RemoveNodes([id].into()), false).await.map_err(refused)?;
        }
        Kind::SetVoters(change) => {
            if voters != BTreeSet::from_iter(change.expected) {
                return Err(refused("the voters have changed"));
            }
            let wanted = BTreeSet::from_iter(change.ids);
            node.raft
                .change_membership(ChangeMembers::ReplaceAllVoters(wanted.clone()), false)
                .await
                .map_err(refused)?;
            let expected_names = node.read_local(query::cluster).await?.expected_members;
            for id in voters.symmetric_difference(&wanted) {
                let name = before.get_node(id).map(|member| member.name.clone()).unwrap_or_default();
                let event = match wanted.contains(id) {
                    true => events::normal("MemberAdded", format!("{name} has caught up, and votes")),
                    false => {
                        if expected_names.contains(&name) {
                            events::warning("DeclaredLost", format!("the old disk of {name} no longer votes"))
                        } else {
                            events::normal("MemberRemoved", format!("{name} is no longer wanted, and has left"))
                        }
                    }
                };
                node.propose(command::Kind::LogEvent(Event { server: name, ..event })).await?;
            }
        }
        Kind::HandOver(id) if voters.contains(&id) => node.raft.trigger().transfer_leader(id).await.map_err(refused)?,
        Kind::HandOver(_) => return Err(refused("only a voter can lead")),
        _ => return Err(Failure::invalid("not a change of members")),
    }
    Ok(())
}

/// Completes a joint change whose leader died between its two steps.
pub async fn finish_joint_change(Cluster { node, changing_members, .. }: &Cluster) -> Result<()> {
    let Ok(_only_change) = changing_members.try_lock() else { return Ok(()) };
    if let [_, wanted] = &node.metrics().membership_config.get_joint_config()[..] {
        node.raft.change_membership(ChangeMembers::ReplaceAllVoters(wanted.clone()), false).await.map_err(refused)?;
    }
    Ok(())
}
