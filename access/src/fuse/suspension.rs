//! Keeping locks through a requested stop. They belong to the session, so the successor carries on in that.

use std::collections::{HashMap, HashSet};

use weft_client::Client;
use weft_client::cached::{LockOwner, SuspendedSession};
use weft_core::Result;

use super::journal::{Record, Slot};
use super::state::WeftFs;

/// The session of the last process, now this one's.
pub struct Resumed {
    pub session: SuspendedSession,
    /// The locks that go on, each with the number of its handle.
    kept: HashMap<LockOwner, u64>,
    files: HashSet<u64>,
}

impl Resumed {
    /// `None` if the last process did not suspend its session, or that has expired.
    pub async fn from_journal(client: &Client, left: &[(Record, Slot)]) -> Result<Option<Self>> {
        let (mut suspended, mut held, mut owners, mut unsettled) = (None, Vec::new(), Vec::new(), HashSet::new());
        for (record, slot) in left {
            match *record {
                Record::Suspended(point) => suspended = Some((point, slot)),
                Record::Held(inode) => held.push(inode),
                Record::LockOwner(owner, handle) => owners.push((owner, handle)),
                Record::Handle { inode, stakes, .. } if stakes.writes => drop(unsettled.insert(inode)),
                _ => {}
            }
        }
        let Some((point, slot)) = suspended else { return Ok(None) };
        let is_resumed = client.resume(point).await?;
        // From here on, a kill is like any other.
        slot.write(Record::Vacant);
        let session = SuspendedSession { point, held, lock_owners: owners.iter().map(|(owner, _)| *owner).collect() };
        // What was written under a lock must not be lost while the lock goes on.
        owners.retain(|(owner, handle)| *handle != 0 && !unsettled.contains(&owner.inode));
        let files = owners.iter().map(|(owner, _)| owner.inode).collect();
        Ok(is_resumed.then(|| Self { session, kept: owners.into_iter().collect(), files }))
    }

    pub fn keeps_locks_of(&self, inode: u64) -> bool {
        self.files.contains(&inode)
    }

    pub fn handle_of(&self, owner: &LockOwner) -> Option<u64> {
        self.kept.get(owner).copied()
    }
}

impl WeftFs {
    /// The last thing that a process does, with the journal out of service.
    pub async fn suspend_session(&self) {
        let Some(SuspendedSession { point, held, lock_owners }) = self.volume.suspend().await else { return };
        let files = self.files.all();
        // Such a handle must go on failing, which the successor can arrange only for its whole file.
        let lost: HashSet<_> =
            files.iter().filter(|it| it.handle.has_lost_locks()).map(|it| it.handle.inode()).collect();
        let intact = files.iter().filter(|file| !lost.contains(&file.handle.inode()));
        let handles: HashMap<_, _> =
            intact.flat_map(|file| file.handle.lock_owners().into_iter().map(|owner| (owner, file.number))).collect();
        let owners = lock_owners.into_iter().map(|it| Record::LockOwner(it, handles.get(&it).copied().unwrap_or(0)));
        for record in held.into_iter().map(Record::Held).chain(owners).chain([Record::Suspended(point)]) {
            self.journal.slot().write(record);
        }
    }
}
