//! Carrying on where a killed process stopped, with no change applied twice and no loss left untold.

use std::collections::HashMap;
use std::sync::Arc;

use futures::{StreamExt, TryStreamExt, stream};
use weft_client::cached::FileHandle;
use weft_client::{Fate, Witness};
use weft_core::proto::Inode;
use weft_core::proto::operation::Kind;
use weft_core::{Code, Failure, Result};

use super::current;
use super::handles::Opened;
use super::journal::{Record, Slot, Stakes};
use super::state::WeftFs;

const RESUMED_AT_ONCE: usize = 64;

/// Locks and buffered writes belong to a file, so their loss must show on its other handles too.
fn break_handles(left: &mut [(Record, Slot)]) {
    let mut lost = HashMap::<u64, Stakes>::new();
    for (record, _) in left.iter() {
        if let Record::Handle { inode, stakes, .. } = *record {
            let all = lost.entry(inode).or_default();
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

impl WeftFs {
    /// Takes up what the journal holds. A kill at any point leaves it fit for the next try.
    pub async fn inherit(&self, mut left: Vec<(Record, Slot)>) -> Result<()> {
        break_handles(&mut left);
        let resumed = stream::iter(Vec::from_iter(left.iter().map(|(record, slot)| self.resume(*record, slot))));
        let resumed: Vec<_> = resumed.buffered(RESUMED_AT_ONCE).try_collect().await?;
        // Only now, since the old session held the files without names, and remembered the fates.
        for (record, _) in &left {
            if let Record::Session(id) = record {
                self.volume.client().end_session(*id).await?;
            }
        }
        self.journal.set_in_service(true);
        for ((record, handle), (_, slot)) in resumed.into_iter().zip(left) {
            match (record, handle) {
                (Record::Handle { number, inode, writable, .. }, Some(handle)) => {
                    self.files.insert(Opened::new(number, handle, writable, slot));
                    self.doubt_mapping(inode);
                }
                (Record::Handle { number, .. } | Record::Broken(number), _) => self.files.insert_broken(number, slot),
                (Record::Request { unique, fate }, _) => drop(self.fates.lock().insert(unique, (fate, slot))),
                (Record::Terms { direct_io }, _) => self.set_direct_io(direct_io),
                (Record::Session(_) | Record::Vacant, _) => {}
            }
        }
        self.update_journal();
        Ok(())
    }

    async fn resume(&self, record: Record, slot: &Slot) -> Result<(Record, Option<FileHandle>)> {
        match record {
            Record::Request { unique, fate: Fate::Sent(id) } => {
                let settled = Record::Request { unique, fate: self.volume.client().settle(id).await? };
                slot.write(settled);
                Ok((settled, None))
            }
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
        if !self.journal.is_kept() {
            return self.volume.change(operation).await;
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
                self.volume.change_witnessed(operation, Some(witness)).await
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
