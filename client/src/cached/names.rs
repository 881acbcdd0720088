//! Lookups, listings and attributes through the cache. What asks the leader about a directory first waits for the names
//! that are deferred in it.

use std::sync::Arc;

use bytes::Bytes;
use weft_core::ids::InodeId;
use weft_core::proto::{
    Inode, LookupReply, LookupRequest, ReadDirectoryRequest, SNAPSHOTS_DIRECTORY, VolumeUsage, Xattr,
};
use weft_core::{Code, Result, path};

use super::engine::{Moment, Scope};
use super::{Listing, Volume};

impl Volume {
    /// The inode, with every change that this mount has accepted for it.
    pub async fn stat(&self, number: u64) -> Result<Inode> {
        if let Some(inode) = self.engine(|engine| engine.attributes(number)) {
            return Ok(inode);
        }
        self.flush(Scope::Inode(number)).await?;
        self.committed(number).await
    }

    /// The inode, without the changes that are still in the queue.
    pub async fn committed(&self, number: u64) -> Result<Inode> {
        if let Some(inode) = self.engine(|engine| engine.committed(number)) {
            return Ok(inode);
        }
        self.ask_lookup(number, b"", false).await?.ok_or_else(|| Code::Stale.into())
    }

    /// What was last known of an inode that has been deleted.
    pub fn departed(&self, number: u64) -> Option<Inode> {
        self.engine(|engine| engine.cache.departed(number))
    }

    /// What a name leads to, if the cache knows. `Some(None)` if it is known to be absent.
    pub fn peek(&self, parent: u64, name: &[u8]) -> Option<Option<Inode>> {
        self.engine(|engine| {
            engine.name(parent, name)?.map_or(Some(None), |number| engine.attributes(number).map(Some))
        })
    }

    pub async fn lookup(&self, parent: u64, name: &[u8]) -> Result<Option<Inode>> {
        path::check_name(name)?;
        if let Some(known) = self.peek(parent, name) {
            return Ok(known);
        }
        if self.engine(|engine| engine.cache.note_miss(parent)) {
            self.fetch_listing(parent, b"", false).await?;
            if let Some(known) = self.peek(parent, name) {
                return Ok(known);
            }
        }
        match self.ask_lookup(parent, name, false).await? {
            Some(inode) if self.engine(|engine| engine.is_dirty(inode.number)) => {
                self.stat(inode.number).await.map(Some)
            }
            found => Ok(found),
        }
    }

    /// For a read that is about to go to the leader: the moment, the session, and `LookupRequest::leased_in`.
    /// `is_covered` says that a recall comes before the answer changes, so that the leases can stand in for a quorum.
    pub(super) fn begin_read(&self, inode: u64, is_covered: bool) -> (Moment, u64, u64) {
        let is_covered = is_covered && !InodeId(inode).is_in_snapshots();
        let (asked, session, term) = self.engine(|it| (it.cache.now(), it.session(), it.cache.leased_in()));
        let term = term.filter(|term| is_covered && *term == self.inner.servers.latest_term());
        (asked, session.unwrap_or(0), term.unwrap_or(0))
    }

    pub(super) async fn ask_lookup(&self, start: u64, name: &[u8], wants_delegations: bool) -> Result<Option<Inode>> {
        self.flush(Scope::NamesOf(start)).await?;
        let (asked, session, leased_in) = self.begin_read(start, name != SNAPSHOTS_DIRECTORY);
        let path = Bytes::copy_from_slice(name);
        let request = LookupRequest { start, path, session, wants_delegations, leased_in, ..LookupRequest::default() };
        let LookupReply { found, start } = match self.inner.servers.lookup(request).await {
            // That is the answer to a client without a session.
            Err(failure) if failure.code() == Code::NotFound => LookupReply::default(),
            reply => reply?,
        };
        self.engine(|engine| {
            let inode = found.and_then(|found| {
                engine.cache.keep(asked, &found);
                found.inode
            });
            if let Some(lease) = start.and_then(|start| engine.cache.keep(asked, &start)) {
                engine.cache.keep_name(lease, name, inode.as_ref().map(|inode| inode.number));
            }
            Ok(inode)
        })
    }

    /// The entries whose names sort after `after`. Going on by name neither skips nor repeats one that stays.
    pub async fn list(&self, directory: u64, after: &[u8]) -> Result<Arc<Listing>> {
        match self.engine(|engine| engine.listing(directory, after)) {
            Some(listing) => Ok(listing),
            None => self.fetch_listing(directory, after, false).await,
        }
    }

    pub(super) async fn fetch_listing(
        &self,
        inode: u64,
        after: &[u8],
        wants_delegations: bool,
    ) -> Result<Arc<Listing>> {
        self.flush(Scope::NamesOf(inode)).await?;
        let (asked, session, leased_in) = self.begin_read(inode, true);
        let (volume, from) = (String::new(), Bytes::copy_from_slice(after));
        let request = ReadDirectoryRequest { volume, inode, after: from, session, wants_delegations, leased_in };
        let page = self.inner.servers.read_directory(request).await?;
        Ok(self.engine(|engine| engine.cache.keep_listing(asked, after, page, wants_delegations)))
    }

    pub async fn xattrs(&self, number: u64) -> Result<Arc<[Xattr]>> {
        if self.committed(number).await?.xattrs == 0 {
            return Ok(Arc::default());
        }
        // A write takes a file's capabilities away as it is committed.
        let version = self.stat(number).await?.version;
        if let Some(xattrs) = self.engine(|engine| engine.cache.xattrs(version)) {
            return Ok(xattrs);
        }
        let reply = self.inner.servers.read_xattrs(number).await?;
        let xattrs: Arc<[Xattr]> = reply.xattrs.into();
        self.engine(|engine| engine.cache.keep_xattrs(reply.version, xattrs.clone()));
        Ok(xattrs)
    }

    pub async fn usage(&self, inode: u64) -> Result<VolumeUsage> {
        self.flush(Scope::Names).await?;
        self.inner.servers.read_usage(inode).await
    }

    /// Whether the kernel may keep these attributes for [`super::KERNEL_TIMEOUT`].
    pub fn give_attributes(&self, seen: &Inode) -> bool {
        self.engine(|engine| engine.give_attributes(seen))
    }

    /// Likewise for what a name leads to, or for its absence.
    pub fn give_name(&self, directory: u64, name: &[u8], seen: Option<u64>) -> bool {
        self.engine(|engine| engine.give_name(directory, name, seen))
    }
}
