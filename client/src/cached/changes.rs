//! Changes to names and attributes, and what they tell the cache.

use futures::FutureExt;
use futures::future::{BoxFuture, Shared, join_all};
use weft_core::Result;
use weft_core::proto::extent::Source;
use weft_core::proto::operation::Kind;
use weft_core::proto::{FileKind, IfExists, Inode, MutationReply, Operation, Place};

use super::metadata::{Moment, Touched};
use super::{FileHandle, Volume};
use crate::session::{Delegating, Session, leaves_doubt};
use crate::succession::{WITNESS, Witness};

pub type Change = Shared<BoxFuture<'static, Result<Inode>>>;

/// Records its change as abandoned if it is dropped first.
struct Waiting<'a>(&'a Volume, Option<Change>);

impl Drop for Waiting<'_> {
    fn drop(&mut self) {
        self.0.inner.abandoned.lock().extend(self.1.take());
    }
}

/// Marks an inode as losing its name, so that whoever opens it meanwhile holds it.
pub struct Doomed(Volume, u64);

impl Drop for Doomed {
    fn drop(&mut self) {
        let mut doomed = self.0.inner.doomed.lock();
        doomed.iter().position(|inode| *inode == self.1).map(|nth| doomed.swap_remove(nth));
    }
}

/// The name, if any, whose present file an operation may unlink.
fn victim(operation: &Kind) -> Option<&Place> {
    match operation {
        Kind::Remove(remove) if !remove.directory => remove.place.as_ref(),
        Kind::Rename(rename) if rename.if_exists() == IfExists::Replace && !rename.exchange => rename.to.as_ref(),
        Kind::Create(create) if create.if_exists() == IfExists::Replace => create.place.as_ref(),
        Kind::Link(link) if link.if_exists() == IfExists::Replace => link.place.as_ref(),
        _ => None,
    }
}

/// The names that an operation touches, and what each leads to afterwards if that is certain.
fn touched_names<'a>(operation: &'a Kind, reply: &MutationReply) -> Vec<Touched<'a>> {
    let subject = Some(reply.inode.as_ref().map(|inode| inode.number));
    let has_one_name = reply.inode.as_ref().is_some_and(|inode| inode.is_directory() || inode.links == 1);
    let places = match operation {
        Kind::Create(create) if create.number != 0 => vec![(&create.place, Some(Some(create.number)))],
        Kind::Create(create) => vec![(&create.place, subject)],
        Kind::Link(link) => vec![(&link.place, subject)],
        Kind::Remove(remove) => vec![(&remove.place, Some(None))],
        // A rename between two names of one file leaves both.
        Kind::Rename(rename) => {
            vec![(&rename.from, (has_one_name && !rename.exchange).then_some(None)), (&rename.to, subject)]
        }
        _ => Vec::new(),
    };
    places
        .into_iter()
        .filter_map(|(place, now)| place.as_ref().map(|place| (place.parent, &place.name[..], now)))
        .collect()
}

impl Volume {
    /// Applies one operation, after any buffered writes to its file. It runs to its end even if this is dropped.
    pub async fn change(&self, operation: Kind) -> Result<Inode> {
        self.change_witnessed(operation, None, None).await
    }

    /// A change `through` a handle is refused wherever a write through it would be.
    pub async fn change_witnessed(
        &self,
        operation: Kind,
        through: Option<&FileHandle>,
        witness: Option<Witness>,
    ) -> Result<Inode> {
        self.outlast_abandoned().await;
        let session = match through {
            Some(handle) => Some(handle.session_for_change().await?),
            None => None,
        };
        let volume = self.clone();
        let change =
            tokio::spawn(async move { volume.prepare_and_commit(operation, session.as_deref(), witness).await });
        let change = change.map(|joined| joined?).boxed().shared();
        let mut waiting = Waiting(self, Some(change.clone()));
        let result = change.await;
        waiting.1 = None;
        result
    }

    /// An interrupted truncate or unlink must not land on top of what the program does next.
    pub(super) async fn outlast_abandoned(&self) {
        let abandoned = self.inner.abandoned.lock().clone();
        if !abandoned.is_empty() {
            join_all(abandoned).await;
            self.inner.abandoned.lock().retain(|change| change.peek().is_none());
        }
    }

    async fn prepare_and_commit(
        &self,
        operation: Kind,
        session: Option<&Session>,
        witness: Option<Witness>,
    ) -> Result<Inode> {
        let written = match &operation {
            Kind::SetAttributes(change) => Some(change.inode),
            Kind::Allocate(allocate) => Some(allocate.inode),
            Kind::Link(link) => Some(link.inode),
            // Programs that write a file and rename it count on the bytes being there first.
            Kind::Rename(rename) => self.occupant(rename.from.as_ref()).await?,
            _ => None,
        };
        if let Some(file) = written.and_then(|inode| self.open_file(inode)) {
            file.flush().await?;
        }
        let doomed = self.occupant(victim(&operation)).await?.map(|inode| self.doom(inode));
        if let Some(file) = doomed.as_ref().and_then(|doomed| self.open_file(doomed.1)) {
            file.hold_unless_gone().await?;
        }
        let makes_file = matches!(&operation, Kind::Create(create) if create.kind() == FileKind::Regular);
        let reservation = makes_file.then(|| self.inode_reservation()).flatten();
        let operations = Vec::from_iter(reservation.into_iter().chain([operation.into()]));
        WITNESS.scope(witness, self.commit(session, &operations)).await
    }

    pub(super) fn doom(&self, inode: u64) -> Doomed {
        self.inner.doomed.lock().push(inode);
        Doomed(self.clone(), inode)
    }

    async fn occupant(&self, place: Option<&Place>) -> Result<Option<u64>> {
        let Some(place) = place else { return Ok(None) };
        Ok(self.child(place.parent, &place.name).await?.map(|inode| inode.number))
    }

    /// Sends a mutation and brings the cache up to date with it. Must run to its end.
    pub(super) async fn commit(&self, session: Option<&Session>, operations: &[Operation]) -> Result<Inode> {
        self.drain().await?;
        let asked = self.inner.metadata.lock().now();
        let reply = match session {
            Some(session) => self.client().mutate_in(session, operations).await,
            None => {
                let last = operations.last().and_then(|operation| operation.kind.as_ref());
                let delegating = if matches!(last, Some(Kind::Create(_) | Kind::Remove(_))) {
                    Delegating::Wanted
                } else {
                    Delegating::None
                };
                self.client().mutate_in_any_session(operations, delegating).await.map(|(session, reply)| {
                    if reply.reserved_inode != 0 {
                        self.keep_reserved_inodes(session.id, reply.reserved_inode);
                    }
                    reply
                })
            }
        };
        self.absorb(asked, operations, reply)
    }

    pub(super) fn absorb(
        &self,
        asked: Moment,
        operations: &[Operation],
        reply: Result<MutationReply>,
    ) -> Result<Inode> {
        let reply = reply.inspect_err(|failure| {
            if leaves_doubt(failure) {
                self.inner.metadata.lock().doubt();
            }
        })?;
        let kinds = || operations.iter().filter_map(|operation| operation.kind.as_ref());
        let names = Vec::from_iter(kinds().flat_map(|kind| touched_names(kind, &reply)));
        let is_new = matches!(kinds().next_back(), Some(Kind::Create(create)) if create.if_exists() != IfExists::Keep);
        let empty_directory = reply.inode.as_ref().filter(|it| is_new && it.is_directory()).map(|it| it.number);
        self.inner.metadata.lock().absorb(asked, &reply, &names, empty_directory);

        // A leased inode is as this mutation left it, so a last write that is as long as the file is all of it.
        for file in reply.changed.iter().filter(|it| it.lease != 0).filter_map(|it| it.inode.as_ref()) {
            let last_write = kinds().rev().find_map(|kind| match kind {
                Kind::Write(write) if write.inode == file.number => Some(write.extent.as_ref()),
                _ => None,
            });
            if let Some(extent) = last_write.flatten().filter(|it| it.offset == 0 && u64::from(it.length) == file.size)
                && matches!(extent.source, Some(Source::Inline(_)))
            {
                self.keep_tiny_file(file, extent);
            }
        }
        Ok(reply.inode.unwrap_or_default())
    }
}
