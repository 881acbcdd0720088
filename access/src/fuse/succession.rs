//! Carrying on where a killed process stopped, with no change applied twice and no loss left untold.

use std::collections::HashMap;
use std::sync::Arc;

use futures::{StreamExt, TryStreamExt, stream};
use tokio::time::{Instant, sleep_until};
use weft_client::cached::{FileHandle, LOAN_SPAN};
use weft_client::{Client, Fate, Witness};
use weft_core::proto::Inode;
use weft_core::proto::operation::Kind;
use weft_core::{Code, Failure, Result};

use super::current;
use super::deferral::Deferred;
use super::handles::Opened;
use super::journal::{Journal, Record, Slot, Stakes};
use super::state::WeftFs;
use super::suspension::Resumed;

const RESUMED_AT_ONCE: usize = 64;

/// Locks and buffered writes belong to a file, so their loss must show on its other handles too.
fn break_handles(left: &mut [(Record, Slot)], resumed: Option<&Resumed>) {
    let mut lost = HashMap::<u64, Stakes>::new();
    for (record, _) in left.iter() {
        if let Record::Handle { inode, stakes, .. } = *record {
            let all = lost.entry(inode).or_default();
            let stakes =
                Stakes { locks: stakes.locks && !resumed.is_some_and(|it| it.keeps_locks_of(inode)), ..stakes };
            *all = Stakes { writes: all.writes || stakes.writes, locks: all.locks || stakes.locks };
        }
    }
    // The records that tell of the loss are overwritten last.
    left.sort_by_key(|(record, _)| matches!(record, Record::Handle { stakes, .. } if *stakes != Stakes::default()));
    for (record, slot) in left {
        if let Record::Handle { number, inode, writable, .. } = *record
            && (lost[&inode].locks || (lost[&inode].writes && writable))
        {
            *record = Record::Broken(number);
            slot.write(*record);
        }
    }
}

/// What an earlier process left.
pub struct Estate {
    left: Vec<(Record, Slot)>,
    /// Deferred changes that were either committed already, or are lost.
    refused: Vec<Deferred>,
    taken_over: Instant,
    resumed: Option<Resumed>,
}

/// Finds out what became of the changes that were sent, and commits those that were deferred. This comes first,
/// since the old session's delegations would hold up a new one's reads.
pub async fn finish_changes(client: &Client, journal: &Journal, mut left: Vec<(Record, Slot)>) -> Result<Estate> {
    let (taken_over, mut refused) = (Instant::now(), Vec::new());
    let settle = async |record: &mut Record, slot: &Slot| {
        if let Record::Request { unique, fate: Fate::Sent(id) } = *record {
            *record = Record::Request { unique, fate: client.settle(id).await? };
            slot.write(*record);
        }
        Ok::<_, Failure>(())
    };
    let settled = stream::iter(Vec::from_iter(left.iter_mut().map(|(record, slot)| settle(record, slot))));
    settled.buffer_unordered(RESUMED_AT_ONCE).try_collect::<()>().await?;

    for (position, change) in Deferred::gather(left.iter().map(|(record, _)| *record)) {
        let is_applied = client.replay(change.session, position, change.operations.clone()).await?;
        let (record, slot) =
            (Record::Request { unique: change.unique, fate: Fate::Applied(change.inode) }, journal.slot());
        slot.write(record);
        left.push((record, slot));
        refused.extend((!is_applied).then_some(change));
    }
    for (record, slot) in &mut left {
        match *record {
            // The new backlog uses the same positions.
            Record::Piece { .. } => slot.write(Record::Vacant),
            Record::Session(id) => client.abandon_delegations(id).await?,
            _ => {}
        }
    }
    if left.iter().any(|(record, _)| matches!(record, Record::Suspended(_))) {
        // Its leases cover what the kernel was lent, and the next recall is answered at once.
        sleep_until(taken_over + LOAN_SPAN).await;
    }
    let resumed = Resumed::from_journal(client, &left).await?;
    Ok(Estate { left, refused, taken_over, resumed })
}

impl WeftFs {
    /// Takes up what the journal holds. A kill at any point leaves it fit for the next try.
    pub async fn inherit(&self, Estate { mut left, refused, taken_over, resumed: session }: Estate) -> Result<()> {
        break_handles(&mut left, session.as_ref());
        let resumed = stream::iter(Vec::from_iter(left.iter().map(|(record, _)| self.resume(*record))));
        let resumed: Vec<_> = resumed.buffered(RESUMED_AT_ONCE).try_collect().await?;
        if let Some(session) = &session {
            let handles = HashMap::<_, _>::from_iter(resumed.iter().filter_map(|resumed| match resumed {
                (Record::Handle { number, .. }, Some(handle)) => Some((*number, handle)),
                _ => None,
            }));
            self.volume.take_up(&session.session, |owner| handles.get(&session.handle_of(owner)?).copied()).await?;
        }
        // Only now, since the old session held the files without names.
        for (record, _) in &left {
            if let Record::Session(id) = record
                && session.as_ref().is_none_or(|it| it.session.point.session != *id)
            {
                // Its leases cover what the kernel was lent.
                sleep_until(taken_over + LOAN_SPAN).await;
                self.volume.client().end_session(*id).await?;
            }
        }
        self.journal.set_in_service(true);
        for ((record, handle), (_, slot)) in resumed.into_iter().zip(left) {
            match (record, handle) {
                (Record::Handle { number, inode, writable, restored_at, .. }, Some(mut handle)) => {
                    handle.restored_at = restored_at;
                    let locks = handle.relies_on_locks();
                    self.files.insert(Opened::new(number, handle, writable, locks, slot));
                    self.mappings.doubt(inode);
                }
                (Record::Handle { number, .. } | Record::Broken(number), _) => self.files.insert_broken(number, slot),
                (Record::Request { unique, fate }, _) => drop(self.fates.lock().insert(unique, (fate, slot))),
                (Record::Terms { direct_io }, _) => self.set_direct_io(direct_io),
                (Record::Session(_) | Record::Piece { .. } | Record::Vacant, _) => {}
                (Record::Suspended(_) | Record::Held(_) | Record::LockOwner(..), _) => {}
            }
        }
        for change in refused {
            self.report_if_lost(change).await?;
        }
        self.update_journal();
        Ok(())
    }

    async fn report_if_lost(&self, change: Deferred) -> Result<()> {
        let has_name = match self.volume.committed(change.inode).await {
            Err(failure) if failure.code() == Code::Stale => false,
            file => file?.links > 0,
        };
        let lost = match change.operations.last().and_then(|operation| operation.kind.as_ref()) {
            Some(Kind::Create(create)) if !has_name => create.place.as_ref(),
            Some(Kind::Remove(remove)) if has_name => remove.place.as_ref(),
            _ => None,
        };
        if let Some(place) = lost {
            tracing::warn!(directory = place.parent, "a deferred creation or unlink was lost");
            self.volume.spoil(place.parent);
            self.fates.lock().remove(&change.unique);
        }
        Ok(())
    }

    async fn resume(&self, record: Record) -> Result<(Record, Option<FileHandle>)> {
        match record {
            Record::Handle { inode, .. } => match self.volume.open_handle(inode).await {
                Err(failure) if failure.code() == Code::Stale => Ok((record, None)),
                handle => Ok((record, Some(handle?))),
            },
            _ => Ok((record, None)),
        }
    }

    /// Records what has changed without a request: the session, and writes that have become durable.
    pub fn update_journal(&self) {
        if self.journal.is_kept() {
            self.session_slot.write(Record::Session(self.volume.session_id()));
            self.files.all().iter().for_each(|file| file.leave_risk_if_safe());
        }
    }

    /// Applies the current request's change, unless an earlier process has.
    pub async fn change_once(&self, operation: Kind) -> Result<Inode> {
        self.change_once_through(operation, None).await
    }

    pub async fn change_once_through(&self, operation: Kind, file: Option<&FileHandle>) -> Result<Inode> {
        if !self.journal.is_kept() {
            return self.volume.change_witnessed(operation, file, None).await;
        }
        let unique = current::unique();
        let inherited = self.fates.lock().remove(&unique);
        let (fate, slot) = inherited.unwrap_or_else(|| (Fate::NotApplied, self.journal.slot()));
        let slot = Arc::new(slot);
        current::keep_until_answered(slot.clone());
        let unknown = || Failure::new(Code::SessionExpired, "a change may or may not have been made before a restart");
        match fate {
            Fate::NotApplied => {
                let witness: Witness = Arc::new(move |fate| slot.write(Record::Request { unique, fate }));
                self.volume.change_witnessed(operation, file, Some(witness)).await
            }
            Fate::Applied(number) if matches!(operation, Kind::Remove(_) | Kind::Rename(_)) => {
                Ok(Inode { number, ..Inode::default() })
            }
            // For ESTALE, the kernel would make the call again as a new request.
            Fate::Applied(number) => {
                self.volume.stat(number).await.map_err(|it| if it.code() == Code::Stale { unknown() } else { it })
            }
            Fate::Sent(_) => Err(unknown()),
        }
    }
}
