//! A client's operations, applied all together and exactly once.

use weft_core::ids::{InodeId, SessionId};
use weft_core::limits::MAX_PENDING_MUTATIONS;
use weft_core::proto::operation::Kind;
use weft_core::proto::{Command, Inode, Lock, Mutation, PREVIOUS_INODE, Reply, SessionRecord};
use weft_core::{Code, Failure};

use super::inodes::reserve_inodes;
use super::sessions::last_outcome;
use super::{Machine, Txn, View, into_reply, keys, query};
use crate::error::Result;

/// Applies the mutation unless it has been, and answers the same either way.
pub fn mutate_once(txn: &mut Txn, command: &Command, mutation: &Mutation) -> Result<Reply> {
    let session_key = keys::sessions().with(SessionId(mutation.session));
    let Some(session) = txn.get(&session_key)? else { return last_outcome(txn, mutation) };
    let reply_key = |sequence: u64| keys::replies().with(SessionId(mutation.session)).with(sequence);
    if let Some(reply) = txn.get(&reply_key(mutation.sequence))? {
        return Ok(reply);
    }
    let oldest_pending = session.oldest_pending.max(mutation.oldest_pending);
    match mutation.sequence.checked_sub(oldest_pending) {
        None => return Err(Failure::conflict("the client has already given up on this mutation").into()),
        Some(MAX_PENDING_MUTATIONS..) => return Err(Failure::unavailable("too many mutations are pending").into()),
        Some(_) => {}
    }
    let reply = into_reply(Machine::run(txn, command, |machine| machine.mutate(mutation, command)))?;
    if reply.failure.as_ref().is_some_and(Failure::is_transient) {
        return Ok(reply);
    }
    txn.put(&reply_key(mutation.sequence), &reply);
    if oldest_pending > session.oldest_pending {
        let stored_end = session.oldest_pending.saturating_add(MAX_PENDING_MUTATIONS);
        (session.oldest_pending..oldest_pending.min(stored_end)).for_each(|seen| txn.delete(&reply_key(seen)));
        txn.put(&session_key, &SessionRecord { oldest_pending, ..txn.require(&session_key)? });
    }
    Ok(reply)
}

/// The inodes that an operation would change.
fn targets(kind: &Kind, resolve: impl Fn(u64) -> InodeId) -> impl Iterator<Item = InodeId> {
    let inode = match kind {
        Kind::Link(link) => Some(link.inode),
        Kind::Write(write) => Some(write.inode),
        Kind::Concatenate(join) => Some(join.inode),
        Kind::SetAttributes(change) => Some(change.inode),
        Kind::SetXattr(change) => Some(change.inode),
        Kind::Allocate(allocate) => Some(allocate.inode),
        Kind::Create(_) | Kind::Remove(_) | Kind::Rename(_) | Kind::Expect(_) | Kind::ReserveInodes(_) => None,
        Kind::Pin(_) | Kind::PinNamed(_) | Kind::Release(_) | Kind::SetLock(_) | Kind::CancelLock(_) => None,
    };
    kind.places().map(|place| InodeId(place.parent)).chain(inode.map(resolve))
}

impl Machine<'_> {
    fn mutate(&mut self, mutation: &Mutation, command: &Command) -> Result<Reply> {
        let mut record = query::volume(&self.txn, &mutation.volume)?;
        if mutation.session < record.id().number() {
            return Err(Failure::denied(format!("volume {} was deleted, and this one is another", record.name)).into());
        }
        let (volume, session) = (&mut record, SessionId(mutation.session));
        self.writer = mutation.writer;
        self.prepaid = self.spend_grant(volume, session, mutation.grant.as_ref())?;
        let (last_inode, paid_for) = (volume.last_inode, volume.used_bytes().saturating_add(self.prepaid));
        let (mut previous, mut queued, mut owner_is_free) = (Inode::default(), false, false);
        let (committed_at, mut reserved_inode) = (self.time_ns, 0);
        for operation in &mutation.operations {
            self.time_ns = if operation.time_ns == 0 { committed_at } else { operation.time_ns.min(committed_at) };
            let resolve = |number| if number == PREVIOUS_INODE { previous.id() } else { InodeId(number) };
            let kind = operation.kind.as_ref().ok_or_else(|| Failure::invalid("unknown operation"))?;
            let is_frozen = |inode: InodeId| volume.id().is_snapshot() || inode.is_in_snapshots();
            if !self.is_before_version_3() && targets(kind, resolve).any(is_frozen) {
                return Err(Code::ReadOnly.into());
            }
            previous = match kind {
                Kind::Create(create) => self.create(volume, session, create)?,
                Kind::Link(link) => self.link(volume, resolve(link.inode), link)?,
                Kind::Remove(remove) => self.remove(volume, remove)?,
                Kind::Rename(rename) => self.rename(volume, rename)?,
                Kind::Write(write) => self.write(volume, resolve(write.inode), write)?,
                Kind::Concatenate(join) => self.concatenate(volume, resolve(join.inode), resolve(join.source), join)?,
                Kind::SetAttributes(change) => self.set_attributes(volume, resolve(change.inode), change)?,
                Kind::SetXattr(change) => self.set_xattr(volume, resolve(change.inode), change)?,
                Kind::Expect(expect) => self.expect(volume, session, expect)?,
                Kind::Allocate(allocate) => self.allocate(volume, resolve(allocate.inode), allocate)?,
                Kind::SetLock(set) => {
                    let inode = query::inode(&self.view_for(resolve(set.inode)), volume.id(), resolve(set.inode))?;
                    let lock = Lock { session: session.0, ..set.lock.unwrap_or_default() };
                    queued = self.set_lock(volume.id(), inode.id(), lock)?;
                    owner_is_free =
                        !self.is_before_version_3() && self.owner_is_free(volume.id(), inode.id(), &lock)?;
                    inode
                }
                Kind::CancelLock(cancel) => {
                    queued = self.cancel_lock(volume.id(), InodeId(cancel.inode), session, cancel.ticket)?;
                    query::inode(&self.view_for(InodeId(cancel.inode)), volume.id(), InodeId(cancel.inode))?
                }
                Kind::Pin(inode) => self.pin(volume, session, resolve(*inode))?,
                Kind::PinNamed(place) => {
                    let parent = InodeId(place.parent);
                    let found = match query::snapshot_child(&self.view_for(parent), volume.id(), parent, &place.name)? {
                        None => self.occupant(volume, place)?,
                        found => found,
                    };
                    self.pin(volume, session, found.ok_or(Code::NotFound)?.id())?
                }
                Kind::Release(inode) => self.release(volume, session, resolve(*inode))?,
                Kind::ReserveInodes(count) => {
                    reserved_inode = reserve_inodes(volume, *count)?;
                    previous
                }
            };
            self.drop_privileges(volume, &mut previous, operation)?;
        }
        self.time_ns = committed_at;
        if volume.used_bytes() > paid_for {
            self.check_quota(volume, 0)?;
        }
        let may_be_cached = |inode: &InodeId| {
            command.recalled.as_ref().is_some_and(|recalled| recalled.inodes.binary_search(&inode.0).is_err())
        };
        if self.changed.range(..=InodeId(last_inode)).any(may_be_cached) {
            return Err(Failure::unavailable("the files changed while their leases were recalled").into());
        }
        let granted = self.top_up_grant(volume, session, mutation.grant.as_ref(), command.grantable)?;
        self.save_volume(volume);
        Ok(Reply {
            inode: Some(previous),
            queued,
            reserved_inode,
            granted,
            owner_is_free,
            number: self.cluster.last_id,
            changed: self.changed.iter().map(|inode| inode.0).collect(),
            ..Reply::default()
        })
    }
}
