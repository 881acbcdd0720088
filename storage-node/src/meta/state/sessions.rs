//! Sessions, and what each keeps: pins on inodes, which then outlive their names, and a grant.
//!
//! A grant is quota that is set aside for a mount, so that a write which it has accepted is not refused later. Every change
//! to it is a difference, so mutations that are under way together may apply in any order. A mount without a grant commits
//! each write before it answers, which is how a volume fills to its last byte.

use weft_core::ids::{InodeId, SessionId, VolumeId};
use weft_core::limits::{MAX_GRANT_BYTES, MAX_SESSIONS};
use weft_core::proto::command::FreeSpace;
use weft_core::proto::last_outcomes::Applied;
use weft_core::proto::{
    Empty, EndedSession, GrantChange, Inode, LastOutcomes, Mutation, Number, Reply, SessionOptions, SessionRecord,
    VolumeRecord,
};
use weft_core::{Code, Failure};

use super::{Machine, Txn, View, keys, query, subtract};
use crate::error::Result;

/// Of an ended session's locks, and of its pins.
const FILES_AT_ONCE: usize = 64;
/// A mount gets this part of the quota that is neither used nor granted to others.
const SHARES: u64 = 8;
/// With less than this left there are no grants, so that a whole segment never has to wait for one to come back.
const MIN_FREE_BYTES: u64 = 8 << 20;
/// Over all pools.
const MAX_SESSION_BYTES: u64 = 4 * MAX_GRANT_BYTES;

fn outcomes_slot(session: u64) -> u64 {
    session & 0xffff
}

/// The answer to a mutation whose session has ended. Of its inode, only the number is still known.
pub fn last_outcome(txn: &Txn, mutation: &Mutation) -> Result<Reply> {
    let known = txn.get(&keys::last_outcomes().with(outcomes_slot(mutation.session)))?.filter(|it| {
        it.session == mutation.session && it.volume == mutation.volume && it.oldest_pending <= mutation.sequence
    });
    let applied = known.ok_or(Code::SessionExpired)?.applied.into_iter().find(|it| it.sequence == mutation.sequence);
    let number = applied.ok_or(Code::NotApplied)?.inode;
    Ok(Reply { inode: Some(Inode { number, ..Inode::default() }), ..Reply::default() })
}

impl Machine<'_> {
    pub(super) fn open_session(&mut self, options: &SessionOptions) -> Result<Reply> {
        if self.cluster.sessions >= MAX_SESSIONS {
            return Err(Failure::new(Code::NoSpace, format!("the limit of {MAX_SESSIONS} sessions is reached")).into());
        }
        let SessionOptions { caching, volume, credential } = options.clone();
        self.cluster.sessions += 1;
        self.count_session(&credential, 1)?;
        let id = SessionId(self.next_id());
        self.txn.put(
            &keys::sessions().with(id),
            &SessionRecord { caching, volume, credential, ..SessionRecord::default() },
        );
        Ok(Reply { number: id.0, ..Reply::default() })
    }

    pub(super) fn close_session(&mut self, session: SessionId) -> Result<()> {
        let Some(record) = self.txn.get(&keys::sessions().with(session))? else { return Ok(()) };
        self.count_session(&record.credential, -1)?;
        subtract(&mut self.cluster.sessions, 1, "the number of sessions")?;
        if record.caching && !self.is_before_version_3() {
            self.end_grant(&record)?;
            self.keep_outcomes(session, record)?;
        }
        self.txn.delete(&keys::sessions().with(session));
        self.txn.delete_all(&keys::replies().with(session))?;
        self.release_some(session, EndedSession::default())
    }

    fn keep_outcomes(
        &mut self,
        id: SessionId,
        SessionRecord { volume, oldest_pending, .. }: SessionRecord,
    ) -> Result<()> {
        let replies = self.txn.all(&keys::replies().with(id))?;
        let applied = replies.iter().filter_map(|row| {
            row.value.inode.as_ref().map(|inode| Applied { sequence: row.number(0), inode: inode.number })
        });
        let outcomes = LastOutcomes { session: id.0, volume, oldest_pending, applied: applied.collect() };
        self.txn.put(&keys::last_outcomes().with(outcomes_slot(id.0)), &outcomes);
        Ok(())
    }

    pub(super) fn tidy_session(&mut self, session: SessionId) -> Result<()> {
        self.txn.get(&keys::ended_sessions().with(session))?.map_or(Ok(()), |left| self.release_some(session, left))
    }

    fn release_some(&mut self, session: SessionId, mut left: EndedSession) -> Result<()> {
        let limit = self.bound(FILES_AT_ONCE);
        let locked = self.txn.scan(&keys::session_locks().with(session), &left.next_lock, limit)?;
        for file in &locked {
            self.drop_locks(VolumeId(file.number(0)), InodeId(file.number(1)), session)?;
            left.next_lock = file.successor().into();
        }
        let pinned = self.txn.scan(&keys::session_pins().with(session), &left.next_pin, limit)?;
        for files in pinned.chunk_by(|one, next| one.number(0) == next.number(0)) {
            let mut volume = self.unpurged_volume(VolumeId(files[0].number(0)))?;
            for file in files {
                match &mut volume {
                    Some(volume) => self.let_go(volume, session, InodeId(file.number(1)))?,
                    None => self.txn.delete(&keys::session_pins().with(session).named(&file.rest)),
                }
                left.next_pin = file.successor().into();
            }
            if let Some(volume) = volume {
                self.save_volume(&volume);
                // The next may be a clone of it.
                self.keep_history_of(volume.id())?;
            }
        }
        match locked.len().max(pinned.len()) == limit {
            true => self.txn.put(&keys::ended_sessions().with(session), &left),
            false => self.txn.delete(&keys::ended_sessions().with(session)),
        }
        Ok(())
    }

    pub(super) fn pin(&mut self, volume: &VolumeRecord, session: SessionId, number: InodeId) -> Result<Inode> {
        let inode = query::inode(&self.view_for(number), volume.id(), number)?;
        // No file of a snapshot loses its name.
        if volume.id().is_snapshot() || number.is_in_snapshots() {
            return Ok(inode);
        }
        let key = keys::session_pins().with(session).with(volume.id()).with(number);
        let count = self.txn.get(&key)?.unwrap_or_default().value;
        self.txn.put(&key, &Number { value: count + 1 });
        self.txn.put(&keys::pinners(volume.id()).with(number).with(session), &Empty {});
        Ok(inode)
    }

    pub(super) fn release(&mut self, volume: &mut VolumeRecord, session: SessionId, number: InodeId) -> Result<Inode> {
        if number.is_in_snapshots() && !self.is_before_version_3() {
            // Its snapshot may have been deleted.
            return Ok(Inode { number: number.0, ..Inode::default() });
        }
        let inode = query::inode(&self.txn, volume.id(), number)?;
        let key = keys::session_pins().with(session).with(volume.id()).with(number);
        match self.txn.get(&key)?.unwrap_or_default().value {
            0 => {}
            1 => self.let_go(volume, session, number)?,
            count => self.txn.put(&key, &Number { value: count - 1 }),
        }
        Ok(inode)
    }

    fn let_go(&mut self, volume: &mut VolumeRecord, session: SessionId, number: InodeId) -> Result<()> {
        self.txn.delete(&keys::session_pins().with(session).with(volume.id()).with(number));
        self.txn.delete(&keys::pinners(volume.id()).with(number).with(session));
        let inode = self.txn.require(&keys::inodes(volume.id()).with(number))?;
        self.delete_if_unused(volume, &inode)
    }

    /// Returns how much of what the mutation spends the session did have.
    pub(super) fn spend_grant(
        &mut self,
        volume: &mut VolumeRecord,
        session: SessionId,
        change: Option<&GrantChange>,
    ) -> Result<u64> {
        let Some((change, record)) = change.zip(self.grantee(volume, session, change)?) else { return Ok(0) };
        let taken = change.spent.saturating_add(change.returned).min(record.granted_bytes);
        subtract(&mut volume.granted_bytes, taken, "a volume's granted bytes")?;
        let granted_bytes = record.granted_bytes - taken;
        self.txn.put(&keys::sessions().with(session), &SessionRecord { granted_bytes, ..record });
        Ok(change.spent.min(taken))
    }

    /// Returns what it has added.
    pub(super) fn top_up_grant(
        &mut self,
        volume: &mut VolumeRecord,
        session: SessionId,
        change: Option<&GrantChange>,
        grantable: u64,
    ) -> Result<u64> {
        let change = change.filter(|change| change.pool.is_some() && self.free_space != FreeSpace::None);
        let Some((change, record)) = change.zip(self.grantee(volume, session, change)?) else { return Ok(0) };
        let free = match volume.quota_bytes {
            0 => u64::MAX,
            quota => quota.saturating_sub(volume.used_bytes()).saturating_sub(volume.granted_bytes),
        };
        let share = if free < MIN_FREE_BYTES { 0 } else { free.saturating_add(record.granted_bytes) / SHARES };
        let more = share.min(grantable).saturating_sub(change.holding);
        let more = more.min(MAX_SESSION_BYTES - record.granted_bytes).min(free);
        volume.granted_bytes += more;
        let granted_bytes = record.granted_bytes + more;
        self.txn.put(&keys::sessions().with(session), &SessionRecord { granted_bytes, ..record });
        Ok(more)
    }

    pub(super) fn end_grant(&mut self, session: &SessionRecord) -> Result<()> {
        let Some(mut volume) = query::find_volume(&self.txn, &session.volume)? else { return Ok(()) };
        subtract(&mut volume.granted_bytes, session.granted_bytes, "a volume's granted bytes")?;
        self.save_volume(&volume);
        Ok(())
    }

    /// Only a mount has grants, since a volume cannot be deleted under one.
    fn grantee(
        &self,
        volume: &VolumeRecord,
        session: SessionId,
        change: Option<&GrantChange>,
    ) -> Result<Option<SessionRecord>> {
        if change.is_none() || self.is_before_version_3() || volume.id().is_snapshot() {
            return Ok(None);
        }
        Ok(query::session(&self.txn, session)?.filter(|record| record.caching && record.volume == volume.name))
    }
}
