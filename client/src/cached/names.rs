//! Lookups, listings and attributes through the cache, and the changes that keep it true.

use std::sync::Arc;

use bytes::Bytes;
use futures::FutureExt;
use futures::future::{BoxFuture, Shared, join_all};
use weft_core::proto::operation::Kind;
use weft_core::proto::{
    DirectoryPage, IfExists, Inode, InodeRequest, LookupReply, LookupRequest, MutationReply, Operation, Place,
    ReadDirectoryRequest, VolumeUsage, Xattr,
};
use weft_core::{Code, Result, path};

use super::Volume;
use super::metadata::{Listed, Listing, Touched};
use crate::session::{Session, leaves_doubt};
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
struct Doomed(Volume, u64);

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
    let places = match operation {
        Kind::Create(create) => vec![(&create.place, subject)],
        Kind::Link(link) => vec![(&link.place, subject)],
        Kind::Remove(remove) => vec![(&remove.place, Some(None))],
        Kind::Rename(rename) => vec![(&rename.from, None), (&rename.to, subject)],
        _ => Vec::new(),
    };
    places
        .into_iter()
        .filter_map(|(place, now)| place.as_ref().map(|place| (place.parent, &place.name[..], now)))
        .collect()
}

impl Volume {
    /// The inode, with every write that this client has accepted for it.
    pub async fn stat(&self, number: u64) -> Result<Inode> {
        self.settle(number).await;
        self.committed(number).await
    }

    /// The inode, without the writes that are still buffered.
    pub async fn committed(&self, number: u64) -> Result<Inode> {
        if let Some(inode) = self.inner.metadata.lock().inode(number) {
            return Ok(inode);
        }
        self.ask_lookup(number, b"").await?.ok_or_else(|| Code::Stale.into())
    }

    pub async fn lookup(&self, parent: u64, name: &[u8]) -> Result<Inode> {
        let inode = self.child(parent, name).await?.ok_or(Code::NotFound)?;
        if self.settle(inode.number).await { self.committed(inode.number).await } else { Ok(inode) }
    }

    /// Commits the file's buffered writes, and says whether there were any. Their writers are told of a failure.
    async fn settle(&self, number: u64) -> bool {
        let Some(file) = self.open_file(number).filter(|file| file.is_dirty()) else { return false };
        let _ = file.flush().await;
        true
    }

    async fn child(&self, parent: u64, name: &[u8]) -> Result<Option<Inode>> {
        path::check_name(name)?;
        if let Some(known) = self.inner.metadata.lock().child(parent, name) {
            return Ok(known);
        }
        self.ask_lookup(parent, name).await
    }

    async fn ask_lookup(&self, start: u64, name: &[u8]) -> Result<Option<Inode>> {
        let (asked, path) = (self.inner.metadata.lock().now(), Bytes::copy_from_slice(name));
        let request =
            LookupRequest { volume: self.client().volume(), start, path, follow: false, session: self.session_id() };
        let LookupReply { found, start } =
            self.client().ask(request, |mut meta, request| async move { meta.lookup(request).await }).await?;
        let mut cache = self.inner.metadata.lock();
        let inode = found.and_then(|found| {
            cache.keep_leased(asked, &found);
            found.inode
        });
        if let Some(tenure) = start.and_then(|start| cache.keep_leased(asked, &start)) {
            cache.keep_name(tenure, name, inode.as_ref().map(|inode| inode.number));
        }
        Ok(inode)
    }

    /// The entries whose names sort after `after`. Going on by name neither skips nor repeats one that stays.
    pub async fn list(&self, directory: u64, after: &[u8]) -> Result<Arc<Listing>> {
        if let Some(listing) = self.inner.metadata.lock().listing(directory, after) {
            return Ok(listing);
        }
        let (asked, volume) = (self.inner.metadata.lock().now(), self.client().volume());
        let request = ReadDirectoryRequest {
            volume,
            inode: directory,
            after: Bytes::copy_from_slice(after),
            session: self.session_id(),
        };
        let DirectoryPage { entries, more, directory } =
            self.client().ask(request, |mut meta, request| async move { meta.read_directory(request).await }).await?;
        let (mut cache, directory) = (self.inner.metadata.lock(), directory.unwrap_or_default());
        let tenure = cache.keep_leased(asked, &directory);
        let entries = entries.into_iter().map(|entry| {
            let inode = entry.inode.unwrap_or_default();
            cache.keep(asked, &inode, entry.lease);
            tenure.inspect(|&tenure| cache.keep_name(tenure, &entry.name, Some(inode.number)));
            Listed { name: entry.name[..].into(), inode: inode.number, kind: inode.kind() }
        });
        let listing = Arc::new(Listing { entries: entries.collect(), more });
        cache.keep_listing(directory.inode.unwrap_or_default().version, after, listing.clone());
        Ok(listing)
    }

    pub async fn xattrs(&self, number: u64) -> Result<Arc<[Xattr]>> {
        let inode = self.committed(number).await?;
        if inode.xattrs == 0 {
            return Ok(Arc::default());
        }
        if let Some(xattrs) = self.inner.metadata.lock().xattrs(inode.version) {
            return Ok(xattrs);
        }
        let request = InodeRequest { volume: self.client().volume(), inode: number };
        let reply =
            self.client().ask(request, |mut meta, request| async move { meta.read_xattrs(request).await }).await?;
        let xattrs: Arc<[Xattr]> = reply.xattrs.into();
        self.inner.metadata.lock().keep_xattrs(reply.version, xattrs.clone());
        Ok(xattrs)
    }

    pub async fn usage(&self, inode: u64) -> Result<VolumeUsage> {
        self.client().usage(inode).await
    }

    /// Applies one operation, after any buffered writes to its file. It runs to its end even if this is dropped.
    pub async fn change(&self, operation: Kind) -> Result<Inode> {
        self.change_witnessed(operation, None).await
    }

    pub async fn change_witnessed(&self, operation: Kind, witness: Option<Witness>) -> Result<Inode> {
        self.outlast_abandoned().await;
        let volume = self.clone();
        let change = tokio::spawn(async move { volume.prepare_and_commit(operation, witness).await });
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

    async fn prepare_and_commit(&self, operation: Kind, witness: Option<Witness>) -> Result<Inode> {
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
        let doomed = self.occupant(victim(&operation)).await?.map(|inode| {
            self.inner.doomed.lock().push(inode);
            Doomed(self.clone(), inode)
        });
        if let Some(file) = doomed.as_ref().and_then(|doomed| self.open_file(doomed.1)) {
            file.hold_unless_gone().await?;
        }
        WITNESS.scope(witness, self.commit(None, &[operation.into()])).await
    }

    async fn occupant(&self, place: Option<&Place>) -> Result<Option<u64>> {
        let Some(place) = place else { return Ok(None) };
        Ok(self.child(place.parent, &place.name).await?.map(|inode| inode.number))
    }

    /// Sends a mutation and brings the cache up to date with it. Must run to its end.
    pub(super) async fn commit(&self, session: Option<&Session>, operations: &[Operation]) -> Result<Inode> {
        let asked = self.inner.metadata.lock().now();
        let reply = match session {
            Some(session) => self.client().mutate_in(session, operations).await,
            None => self.client().mutate_in_any_session(operations).await.map(|(_, reply)| reply),
        };
        let mut cache = self.inner.metadata.lock();
        let reply = reply.inspect_err(|failure| {
            if leaves_doubt(failure) {
                cache.doubt();
            }
        })?;
        let kinds = operations.iter().filter_map(|operation| operation.kind.as_ref());
        cache.absorb(asked, &reply, &Vec::from_iter(kinds.flat_map(|kind| touched_names(kind, &reply))));
        Ok(reply.inode.unwrap_or_default())
    }
}
