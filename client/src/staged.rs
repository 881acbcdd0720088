//! A file without a name yet, for callers that build their own commit.

use tokio::io::AsyncRead;
use weft_core::Result;
use weft_core::proto::operation::Kind;
use weft_core::proto::{Create, FileKind, IfExists, Inode, Operation, Place, ROOT_INODE};

use crate::mutations::Held;
use crate::{Attributes, Client};

/// Dropping it, or a crash, frees its bytes.
pub struct StagedFile {
    client: Client,
    held: Option<Held>,
    created: Inode,
}

impl Client {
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

    /// An empty file, to hold on to another's bytes while they are read. It does not count against the quota.
    pub async fn stage_snapshot(&self) -> Result<StagedFile> {
        let create = Attributes::default().create(&Place::new(ROOT_INODE, b""), FileKind::Regular, IfExists::Fail);
        Ok(StagedFile::new(
            self,
            self.mutate_and_hold(Kind::Create(Create { snapshot: true, unmasked_mode: None, ..create })).await?,
        ))
    }
}

impl StagedFile {
    fn new(client: &Client, held: Held) -> Self {
        Self { client: client.clone(), created: held.inode.clone(), held: Some(held) }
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
        self.held.take().into_iter().for_each(Held::forget);
        Ok(())
    }
}
