//! Names and attributes.

use bytes::Bytes;
use weft_core::proto::operation::Kind;
use weft_core::proto::{
    Create, DirectoryPage, FileKind, IfExists, Inode, InodeRequest, Link, LookupRequest, Operation, PREVIOUS_INODE,
    Place, ROOT_INODE, ReadDirectoryRequest, Remove, Rename, SetAttributes, SetXattr, TestLockRequest, Timestamp,
    VolumeUsage, Xattr,
};
use weft_core::{Code, Failure, Result, path};

use crate::Client;

/// What a new file starts with.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Attributes {
    pub mode: u32,
    pub uid: u32,
    pub gid: u32,
    /// Now, if absent.
    pub modified: Option<Timestamp>,
}

impl Attributes {
    pub(crate) fn create(&self, place: &Place, kind: FileKind, if_exists: IfExists) -> Create {
        Create {
            place: Some(place.clone()),
            kind: kind.into(),
            mode: self.mode,
            unmasked_mode: Some(self.mode),
            uid: self.uid,
            gid: self.gid,
            if_exists: if_exists.into(),
            ..Create::default()
        }
    }

    pub(crate) fn set_modified(&self, inode: u64) -> Option<Operation> {
        let change = SetAttributes { inode, modified: Some(self.modified?), ..SetAttributes::default() };
        Some(Kind::SetAttributes(change).into())
    }
}

impl Client {
    /// The inode at `path`. A symbolic link at its end is returned itself.
    pub async fn stat(&self, path: &[u8]) -> Result<Inode> {
        self.lookup(ROOT_INODE, path, false).await
    }

    /// The inode at `path` from the directory `start`, or `start` itself if the path is empty.
    pub async fn lookup(&self, start: u64, path: &[u8], follow: bool) -> Result<Inode> {
        let request = LookupRequest {
            volume: self.volume(),
            start,
            path: Bytes::copy_from_slice(path),
            follow,
            ..Default::default()
        };
        let reply = self.ask(request, |mut meta, request| async move { meta.lookup(request).await }).await?;
        Ok(reply.found.and_then(|found| found.inode).ok_or(Code::NotFound)?)
    }

    /// The directory and the name that `path` ends in. The name need not exist.
    pub async fn place(&self, path: &[u8]) -> Result<Place> {
        let (directory, name) =
            path::split_last(path).ok_or_else(|| Failure::invalid("the root directory cannot be used here"))?;
        path::check_name(name)?;
        let parent = self.lookup(ROOT_INODE, directory, true).await?;
        if !parent.is_directory() {
            return Err(Code::NotDirectory.into());
        }
        Ok(Place::new(parent.number, name))
    }

    /// A page of entries whose names sort after `after`. Start with an empty name.
    pub async fn read_directory(&self, inode: u64, after: &[u8]) -> Result<DirectoryPage> {
        let request = ReadDirectoryRequest {
            volume: self.volume(),
            inode,
            after: Bytes::copy_from_slice(after),
            ..Default::default()
        };
        self.ask(request, |mut meta, request| async move { meta.read_directory(request).await }).await
    }

    pub async fn make_directory(&self, place: &Place, attributes: &Attributes, if_exists: IfExists) -> Result<Inode> {
        self.make_directory_in("", place, attributes, if_exists).await
    }

    /// Makes a directory whose files go to `pool`. An empty name means the parent's pool.
    pub async fn make_directory_in(
        &self,
        pool: &str,
        place: &Place,
        attributes: &Attributes,
        if_exists: IfExists,
    ) -> Result<Inode> {
        self.create(
            Create { pool: pool.into(), ..attributes.create(place, FileKind::Directory, if_exists) },
            attributes,
        )
        .await
    }

    pub async fn create_file(&self, place: &Place, attributes: &Attributes, if_exists: IfExists) -> Result<Inode> {
        self.create(attributes.create(place, FileKind::Regular, if_exists), attributes).await
    }

    pub async fn symlink(
        &self,
        place: &Place,
        target: &[u8],
        attributes: &Attributes,
        if_exists: IfExists,
    ) -> Result<Inode> {
        let symlink_target = Bytes::copy_from_slice(target);
        let create = Create { symlink_target, ..attributes.create(place, FileKind::Symlink, if_exists) };
        self.create(create, attributes).await
    }

    async fn create(&self, create: Create, attributes: &Attributes) -> Result<Inode> {
        let mut operations = vec![Kind::Create(create).into()];
        operations.extend(attributes.set_modified(PREVIOUS_INODE));
        self.mutate(&operations).await
    }

    pub async fn link(&self, inode: u64, place: &Place, if_exists: IfExists) -> Result<Inode> {
        let link = Link { inode, place: Some(place.clone()), if_exists: if_exists.into() };
        self.mutate(&[Kind::Link(link).into()]).await
    }

    pub async fn rename(&self, from: &Place, to: &Place, if_exists: IfExists) -> Result<Inode> {
        let rename =
            Rename { from: Some(from.clone()), to: Some(to.clone()), if_exists: if_exists.into(), exchange: false };
        self.mutate(&[Kind::Rename(rename).into()]).await
    }

    pub async fn unlink(&self, place: &Place) -> Result<Inode> {
        self.mutate(&[Kind::Remove(Remove { place: Some(place.clone()), directory: false }).into()]).await
    }

    pub async fn remove_directory(&self, place: &Place) -> Result<Inode> {
        self.mutate(&[Kind::Remove(Remove { place: Some(place.clone()), directory: true }).into()]).await
    }

    pub async fn set_attributes(&self, change: SetAttributes) -> Result<Inode> {
        self.mutate(&[Kind::SetAttributes(change).into()]).await
    }

    /// The volume's size and free space, as far as the pool of `inode` allows.
    pub async fn usage(&self, inode: u64) -> Result<VolumeUsage> {
        let request = InodeRequest { volume: self.volume(), inode };
        self.ask(request, |mut meta, request| async move { meta.read_usage(request).await }).await
    }

    /// Fails unless the volume exists and this client may read it. A `stat` would also wait for any mount that has a
    /// delegation on the root, and so for the lease of one that has just been killed.
    pub async fn check_volume(&self) -> Result<()> {
        let request = TestLockRequest { volume: self.volume(), inode: ROOT_INODE, lock: None };
        self.ask(request, |mut meta, request| async move { meta.test_lock(request).await }).await.map(drop)
    }

    pub async fn xattrs(&self, inode: u64) -> Result<Vec<Xattr>> {
        let request = InodeRequest { volume: self.volume(), inode };
        Ok(self.ask(request, |mut meta, request| async move { meta.read_xattrs(request).await }).await?.xattrs)
    }

    /// Sets an extended attribute, or removes it if there is no value.
    pub async fn set_xattr(&self, inode: u64, name: &[u8], value: Option<&[u8]>) -> Result<Inode> {
        let change = SetXattr {
            inode,
            name: Bytes::copy_from_slice(name),
            value: value.map(Bytes::copy_from_slice),
            exists: None,
        };
        self.mutate(&[Kind::SetXattr(change).into()]).await
    }
}
