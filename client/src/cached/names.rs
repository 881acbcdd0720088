//! Lookups, listings and attributes through the cache.

use std::sync::Arc;

use bytes::Bytes;
use weft_core::proto::{
    DirectoryPage, Inode, InodeRequest, Leased, LookupReply, LookupRequest, ReadDirectoryRequest, VolumeUsage, Xattr,
};
use weft_core::{Code, Result, path};

use super::Volume;
use super::metadata::{Listed, Listing};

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

    pub(super) async fn child(&self, parent: u64, name: &[u8]) -> Result<Option<Inode>> {
        path::check_name(name)?;
        if let Some(known) = self.inner.metadata.lock().child(parent, name) {
            return Ok(known);
        }
        if self.inner.metadata.lock().note_miss(parent) {
            self.fetch_listing(parent, b"", false).await?;
            if let Some(known) = self.inner.metadata.lock().child(parent, name) {
                return Ok(known);
            }
        }
        self.ask_lookup(parent, name).await
    }

    async fn ask_lookup(&self, start: u64, name: &[u8]) -> Result<Option<Inode>> {
        self.drain().await?;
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
        self.fetch_listing(directory, after, false).await
    }

    pub(super) async fn fetch_listing(
        &self,
        directory: u64,
        after: &[u8],
        wants_delegations: bool,
    ) -> Result<Arc<Listing>> {
        self.drain().await?;
        let (asked, volume) = (self.inner.metadata.lock().now(), self.client().volume());
        let request = ReadDirectoryRequest {
            volume,
            inode: directory,
            after: Bytes::copy_from_slice(after),
            session: self.session_id(),
            wants_delegations,
        };
        let DirectoryPage { entries, more, directory } =
            self.client().ask(request, |mut meta, request| async move { meta.read_directory(request).await }).await?;
        let (mut cache, directory) = (self.inner.metadata.lock(), directory.unwrap_or_default());
        let tenure = cache.keep_leased(asked, &directory);
        tenure.filter(|_| after.is_empty() && !more).inspect(|&tenure| cache.keep_complete(tenure));
        let entries = entries.into_iter().map(|entry| {
            let leased = Leased { inode: entry.inode, lease: entry.lease, delegated: entry.delegated };
            cache.keep_leased(asked, &leased);
            let inode = leased.inode.unwrap_or_default();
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
        self.drain().await?;
        self.client().usage(inode).await
    }

    /// What a name leads to, if the cache knows.
    pub fn peek(&self, parent: u64, name: &[u8]) -> Option<Inode> {
        self.inner.metadata.lock().child(parent, name).flatten()
    }
}
