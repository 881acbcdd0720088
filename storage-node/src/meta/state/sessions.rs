//! Sessions, and the inodes that they keep alive without a name.

use weft_core::limits::MAX_SESSIONS;
use weft_core::proto::{Empty, Inode, Number, Reply, SessionOptions, SessionRecord, VolumeRecord};
use weft_core::{Code, Failure};

use super::{Machine, View, keys, query};
use crate::error::Result;

impl Machine<'_> {
    pub(super) fn open_session(&mut self, options: &SessionOptions) -> Result<Reply> {
        if self.cluster.sessions >= MAX_SESSIONS {
            return Err(Failure::new(Code::NoSpace, format!("the limit of {MAX_SESSIONS} sessions is reached")).into());
        }
        let SessionOptions { caching, volume, credential } = options.clone();
        self.cluster.sessions += 1;
        self.count_session(&credential, 1)?;
        let id = self.next_id();
        self.txn.put(
            &keys::sessions().with(id),
            &SessionRecord { caching, volume, credential, ..SessionRecord::default() },
        );
        Ok(Reply { number: id, ..Reply::default() })
    }

    pub(super) fn close_session(&mut self, session: u64) -> Result<()> {
        let Some(record) = self.txn.get(&keys::sessions().with(session))? else { return Ok(()) };
        self.count_session(&record.credential, -1)?;
        self.cluster.sessions -= 1;
        self.txn.delete(&keys::sessions().with(session));
        self.txn.delete_all(&keys::replies().with(session))?;
        self.drop_locks_of(session)?;
        for hold in self.txn.all(&keys::session_holds().with(session))? {
            let mut volume = query::volume_by_id(&self.txn, hold.number(0))?;
            self.let_go(&mut volume, session, hold.number(1))?;
            self.txn.put(&keys::volumes().named(&volume.name), &volume);
        }
        Ok(())
    }

    pub(super) fn hold(&mut self, volume: &VolumeRecord, session: u64, number: u64) -> Result<Inode> {
        let inode = query::inode(&self.txn, volume.id, number)?;
        let key = keys::session_holds().with(session).with(volume.id).with(number);
        let count = self.txn.get(&key)?.unwrap_or_default().value;
        self.txn.put(&key, &Number { value: count + 1 });
        self.txn.put(&keys::holders(volume.id).with(number).with(session), &Empty {});
        Ok(inode)
    }

    pub(super) fn release(&mut self, volume: &mut VolumeRecord, session: u64, number: u64) -> Result<Inode> {
        let inode = query::inode(&self.txn, volume.id, number)?;
        let key = keys::session_holds().with(session).with(volume.id).with(number);
        match self.txn.get(&key)?.unwrap_or_default().value {
            0 => {}
            1 => self.let_go(volume, session, number)?,
            count => self.txn.put(&key, &Number { value: count - 1 }),
        }
        Ok(inode)
    }

    fn let_go(&mut self, volume: &mut VolumeRecord, session: u64, number: u64) -> Result<()> {
        self.txn.delete(&keys::session_holds().with(session).with(volume.id).with(number));
        self.txn.delete(&keys::holders(volume.id).with(number).with(session));
        let inode = query::inode(&self.txn, volume.id, number)?;
        self.delete_if_unused(volume, &inode)
    }
}
