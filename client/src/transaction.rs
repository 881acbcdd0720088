//! Changes that are committed all at once or not at all: a transaction, or a staged file for a caller that builds its
//! own commit.

use tokio::io::AsyncRead;
use weft_core::Result;
use weft_core::proto::operation::Kind;
use weft_core::proto::{Create, Expect, FileKind, IfExists, Inode, Operation, Place, ROOT_INODE, Remove, Rename};

use crate::mutations::Pinned;
use crate::writer::{publish, splice};
use crate::{Attributes, Client};

/// Bytes are stored as they are given, in files without names. One metadata commit then applies every step in
/// order. Dropping the transaction, or a crash, frees them.
pub struct Transaction {
    client: Client,
    expectations: Vec<Operation>,
    steps: Vec<Operation>,
    staged: Vec<Pinned>,
}

/// Dropping it, or a crash, frees its bytes.
pub struct StagedFile {
    client: Client,
    pinned: Option<Pinned>,
    created: Inode,
}

impl Client {
    pub fn transaction(&self) -> Transaction {
        Transaction { client: self.clone(), expectations: Vec::new(), steps: Vec::new(), staged: Vec::new() }
    }

    /// Stores `source` in `pool`. An empty name means the pool of the root directory.
    pub async fn stage_file(
        &self,
        pool: &str,
        attributes: &Attributes,
        source: impl AsyncRead + Unpin,
    ) -> Result<StagedFile> {
        let create = attributes.create(&Place::new(ROOT_INODE, b""), FileKind::Regular, IfExists::Fail);
        // It must not inherit the default ACL of the root, where it does not belong.
        let create = Create { pool: pool.into(), unmasked_mode: None, ..create };
        Ok(StagedFile::new(self, self.stage(&create, source).await?))
    }

    /// An empty file, to keep another's bytes while they are read. It does not count against the quota.
    pub async fn stage_snapshot(&self) -> Result<StagedFile> {
        let create = Attributes::default().create(&Place::new(ROOT_INODE, b""), FileKind::Regular, IfExists::Fail);
        Ok(StagedFile::new(
            self,
            self.mutate_and_pin(Kind::Create(Create { snapshot: true, unmasked_mode: None, ..create })).await?,
        ))
    }
}

impl Transaction {
    /// Commits only if the file is at `version` before the first step. Zero means that it must be absent.
    pub fn expect(&mut self, place: &Place, version: u64) {
        self.expectations
            .push(Kind::Expect(Expect { place: Some(place.clone()), version, ..Expect::default() }).into());
    }

    /// Makes a new file in place of any other.
    pub async fn put(&mut self, place: &Place, attributes: &Attributes, source: impl AsyncRead + Unpin) -> Result<()> {
        let staged = self.client.stage(&attributes.create(place, FileKind::Regular, IfExists::Replace), source).await?;
        self.steps.extend(publish(&staged, place, attributes));
        self.staged.push(staged);
        Ok(())
    }

    /// Adds to the end of a file, which is made if it is absent.
    pub async fn append(
        &mut self,
        place: &Place,
        attributes: &Attributes,
        source: impl AsyncRead + Unpin,
    ) -> Result<()> {
        self.write(place, attributes, None, source).await
    }

    /// Overwrites part of a file, which is made if it is absent.
    pub async fn write_at(
        &mut self,
        place: &Place,
        attributes: &Attributes,
        offset: u64,
        source: impl AsyncRead + Unpin,
    ) -> Result<()> {
        self.write(place, attributes, Some(offset), source).await
    }

    async fn write(
        &mut self,
        place: &Place,
        attributes: &Attributes,
        offset: Option<u64>,
        source: impl AsyncRead + Unpin,
    ) -> Result<()> {
        let open = attributes.create(place, FileKind::Regular, IfExists::Keep);
        let staged = self.client.stage(&open, source).await?;
        self.steps.extend(splice(&staged, open, offset));
        self.staged.push(staged);
        Ok(())
    }

    pub fn rename(&mut self, from: &Place, to: &Place) {
        let (from, to) = (Some(from.clone()), Some(to.clone()));
        self.steps.push(Kind::Rename(Rename { from, to, if_exists: IfExists::Replace.into(), exchange: false }).into());
    }

    pub fn remove(&mut self, place: &Place) {
        self.steps.push(Kind::Remove(Remove { place: Some(place.clone()), directory: false }).into());
    }

    /// Fails with `Conflict`, and changes nothing, if an expectation does not hold.
    pub async fn commit(self) -> Result<()> {
        self.client.mutate(&[self.expectations, self.steps].concat()).await?;
        self.staged.into_iter().for_each(Pinned::forget);
        Ok(())
    }
}

impl StagedFile {
    fn new(client: &Client, pinned: Pinned) -> Self {
        Self { client: client.clone(), created: pinned.inode.clone(), pinned: Some(pinned) }
    }

    pub fn inode(&self) -> u64 {
        self.created.number
    }

    /// The file as it was when it was made, for [`Client::write_at`].
    pub fn created(&self) -> &Inode {
        &self.created
    }

    /// Applies operations that give the file a name, and lets go of it. After a refusal it can be tried again.
    pub async fn commit(&mut self, mut operations: Vec<Operation>) -> Result<()> {
        operations.push(Kind::Release(self.inode()).into());
        self.client.mutate(&operations).await?;
        self.pinned.take().into_iter().for_each(Pinned::forget);
        Ok(())
    }
}
