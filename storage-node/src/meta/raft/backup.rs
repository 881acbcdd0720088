//! The state as a backup, and a new group from one.

use std::sync::Arc;

use openraft::Snapshot;
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Status, Streaming};
use weft_core::Failure;
use weft_core::proto::cluster_record::Recovery;
use weft_core::proto::raft_membership::Voters;
use weft_core::proto::{
    BackupPage, ClusterRecord, Member, RaftApplied, RaftLogId, RaftMembership, RaftVote, backup_page,
};

use super::snapshot::{SnapshotData, Spool};
use super::{convert, log, machine};
use crate::error::{Result, blocking};
use crate::meta::database::with_new_size;
use crate::meta::frozen::{Frozen, pages};
use crate::meta::node::Node;
use crate::meta::state::{APPLY_VERSION, Pair, Txn, View, decode, encode, keys};

/// The pages of a backup of this member's state, made as they are taken.
pub fn stream(node: Arc<Node>, with_log: bool) -> ReceiverStream<Result<BackupPage, Status>> {
    let (pages, stream) = mpsc::channel(2);
    tokio::spawn(async move {
        let sender = pages.clone();
        let send =
            move |page| Ok(sender.blocking_send(Ok(page)).map_err(|_| Failure::unavailable("the caller hung up"))?);
        if let Err(failure) = node.read_local(move |view| export(view, with_log, send)).await {
            let _ = pages.send(Err(failure.into())).await;
        }
    });
    ReceiverStream::new(stream)
}

/// A follower applies a change only after the leader has acknowledged it, so a lone survivor needs `with_log`. It blocks.
fn export(view: &Frozen, with_log: bool, mut send: impl FnMut(BackupPage) -> Result<()>) -> Result<()> {
    let mut state = Txn::new(view);
    if with_log {
        let next = view.get(&keys::applied())?.and_then(|applied| applied.last).map_or(0, |last| last.index + 1);
        let mut entries = log::read_entries(view.database(), next, u64::MAX, usize::MAX)?;
        // The log may have been cut since the view was taken.
        if entries.first().is_some_and(|first| first.log_id.index != next) {
            entries.clear();
        }
        state.absorb(with_new_size(view, machine::replay(view, &entries)?.0)?);
    }
    if state.get(&keys::cluster())?.is_none() {
        return Err(Failure::conflict("this member is empty").into());
    }
    let mut number = 0;
    for page in pages(&state) {
        let pairs = page?.into_iter().map(|(key, value)| backup_page::Pair { key: key.into(), value: value.into() });
        send(BackupPage { number, pairs: pairs.collect(), last: false })?;
        number += 1;
    }
    send(BackupPage { number, pairs: Vec::new(), last: true })
}

/// Puts the new group's position in place of the old one's, and marks the state as restored.
fn adapt(page: BackupPage, applied: &RaftApplied, adapted: &mut usize) -> Result<Vec<Pair>> {
    let mut pairs = Vec::from_iter(page.pairs.into_iter().map(|pair| (pair.key.to_vec(), pair.value.to_vec())));
    for (key, value) in &mut pairs {
        if key == keys::applied().as_bytes() {
            *value = encode(applied);
        } else if key == keys::cluster().as_bytes() {
            let cluster: ClusterRecord = decode(value)?;
            if cluster.version > APPLY_VERSION {
                return Err(Failure::invalid("the backup is from a newer version of Weft").into());
            }
            *value = encode(&ClusterRecord { recovery: Recovery::Loaded.into(), ..cluster });
        } else {
            continue;
        }
        *adapted += 1;
    }
    Ok(pairs)
}

/// Nothing changes unless the whole backup has arrived.
pub async fn load(node: &Arc<Node>, mut incoming: Streaming<BackupPage>) -> Result<(), Status> {
    let check_blank = async || match node.is_blank().await? {
        true => Ok(()),
        false => Err(Failure::conflict(format!("{} is not empty", node.name))),
    };
    check_blank().await?;
    // Clients that knew the old group follow only a later term.
    let (id, term) = (node.database.id, weft_core::now_ms());
    let mut member = Member { id, name: node.name.clone(), address: String::new() };
    member.address = node.peers.address(&member).into();
    let (last, configs) = (Some(RaftLogId { term, node: 0, index: 1 }), vec![Voters { ids: vec![id] }]);
    let applied =
        RaftApplied { last, membership_id: last, membership: Some(RaftMembership { configs, members: vec![member] }) };
    let meta = convert::applied(applied.clone())?;

    let ((sender, mut receiver), database) = (mpsc::channel(2), node.database.clone());
    let write = blocking(move || Spool::write(&database, std::iter::from_fn(|| receiver.blocking_recv().map(Ok))));
    let receive = async move {
        let (mut number, mut adapted, incomplete) = (0, 0, || Failure::invalid("the backup is not whole"));
        loop {
            let page = incoming.message().await?.filter(|page| page.number == number).ok_or_else(incomplete)?;
            let last = page.last;
            sender
                .send(adapt(page, &applied, &mut adapted)?)
                .await
                .map_err(|_| Failure::unavailable("the backup cannot be stored"))?;
            if last {
                return if adapted == 2 { Ok(()) } else { Err(Status::from(incomplete())) };
            }
            number += 1;
        }
    };
    let (received, spool) = tokio::join!(receive, write);
    received?;
    let snapshot = Snapshot { meta, snapshot: SnapshotData::Received(spool?) };
    check_blank().await?;
    let vote = convert::vote(Some(RaftVote { term, node: 0, committed: true }));
    let installed = node.raft.install_full_snapshot(vote, snapshot).await;
    Ok(installed.map(drop).map_err(|error| Failure::unavailable(error.to_string()))?)
}
