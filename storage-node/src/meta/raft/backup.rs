//! The state as a backup, and a new group from one.

use std::sync::Arc;

use openraft::Snapshot;
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Status, Streaming};
use weft_core::proto::command::{BeginBackup, Kind};
use weft_core::proto::raft_membership::Voters;
use weft_core::proto::{BackupInfo, BackupPage, Member, RaftApplied, RaftLogId, RaftMembership, RaftVote, backup_page};
use weft_core::{Code, Failure};

use super::snapshot::{SnapshotData, Spool};
use super::{Node, convert, log, machine};
use crate::error::{Result, blocking};
use crate::meta::state::{BackupLoader, Changes, Txn, query, summary};
use crate::meta::store::{Database, Frozen};

/// The entries after the last command are those of elections and changes of members.
const ENTRIES_SEARCHED_FOR_TIME: u64 = 32;

/// The state at one moment, ready to be sent any number of times.
pub struct Backup {
    view: Frozen,
    /// What the log would change beyond the view.
    unapplied: Changes,
    pub info: BackupInfo,
}

impl Backup {
    /// On the leader. From now on, the data that it names is retained.
    pub async fn take(node: &Node, exported: bool) -> weft_core::Result<Arc<Self>> {
        let _only_backup = node.taking_backup.lock().await;
        let cluster = node.read(query::cluster).await?;
        // Until every member is upgraded, nothing can be retained, and the backup states no position.
        let position = match cluster.version {
            ..3 => 0,
            _ => node.propose(Kind::BeginBackup(BeginBackup { exported })).await?.number,
        };
        let view = node.database.freeze().uncached();
        if position > 0 {
            node.propose(Kind::EndBackup(position)).await?;
        }
        let info = BackupInfo { file_system: cluster.file_system, position, time_ms: weft_core::now_ms() };
        Ok(Arc::new(Self { view, unapplied: Changes::new(), info }))
    }

    /// On any member.
    pub async fn of_member(node: &Node) -> weft_core::Result<Arc<Self>> {
        let database = node.database.clone();
        blocking(move || Self::of_disk(&database)).await?.ok_or_else(|| Failure::conflict("this member is empty"))
    }

    /// A follower applies a change only after the leader has acknowledged it, so this has the whole log. Its time is
    /// that of its last change, or zero if the log no longer has that. `None` without a file system. It blocks.
    pub fn of_disk(database: &Arc<Database>) -> Result<Option<Arc<Self>>> {
        let view = database.freeze().uncached();
        let next = query::applied(&view)?.last.map_or(0, |last| last.index + 1);
        let mut entries =
            log::read_entries(database, next.saturating_sub(ENTRIES_SEARCHED_FOR_TIME), u64::MAX, usize::MAX)?;
        let time_ms =
            entries.iter().rev().find_map(machine::command_of).map_or(0, |command| command.time_ns / 1_000_000);
        entries.retain(|entry| entry.log_id.index >= next);
        // The log may have been cut since the view was taken.
        if entries.first().is_some_and(|first| first.log_id.index != next) {
            entries.clear();
        }
        let (unapplied, mut state) = (summary::summed(&view, machine::replay(&view, &entries)?.0)?, Txn::new(&view));
        state.absorb(unapplied.clone());
        let Some(cluster) = query::find_cluster(&state)? else { return Ok(None) };
        let info = BackupInfo { file_system: cluster.file_system, position: cluster.last_id, time_ms };
        Ok(Some(Arc::new(Self { view, unapplied, info })))
    }

    /// Its pages, made as they are taken.
    pub fn stream(self: Arc<Self>) -> ReceiverStream<Result<BackupPage, Status>> {
        let (pages, stream) = mpsc::channel(2);
        tokio::task::spawn_blocking(move || {
            let send =
                |page| Ok(pages.blocking_send(Ok(page)).map_err(|_| Failure::unavailable("the caller hung up"))?);
            if let Err(error) = self.view.database().quarantine.watch(self.export(send)) {
                let failure =
                    if error.is_corruption() { Failure::new(Code::DataLost, error.to_string()) } else { error.into() };
                // Nobody is listening if this fails.
                let _ = pages.blocking_send(Err(failure.into()));
            }
        });
        ReceiverStream::new(stream)
    }

    fn export(&self, mut send: impl FnMut(BackupPage) -> Result<()>) -> Result<()> {
        let (mut state, mut info, mut number) = (Txn::new(&self.view), Some(self.info.clone()), 0);
        state.absorb(self.unapplied.clone());
        for page in summary::pages(&state) {
            let pairs =
                page?.into_iter().map(|(key, value)| backup_page::Pair { key: key.into(), value: value.into() });
            send(BackupPage { number, pairs: pairs.collect(), last: false, info: info.take() })?;
            number += 1;
        }
        send(BackupPage { number, pairs: Vec::new(), last: true, info })
    }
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
        let (mut number, mut loader, incomplete) =
            (0, BackupLoader::new(applied), || Failure::invalid("the backup is not whole"));
        loop {
            let page = incoming.message().await?.filter(|page| page.number == number).ok_or_else(incomplete)?;
            let last = page.last;
            let pairs = page.pairs.into_iter().map(|pair| (pair.key.to_vec(), pair.value.to_vec())).collect();
            sender
                .send(loader.adapt(pairs, page.info.as_ref())?)
                .await
                .map_err(|_| Failure::unavailable("the backup cannot be stored"))?;
            if last {
                return if loader.has_cluster() { Ok(()) } else { Err(Status::from(incomplete())) };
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
