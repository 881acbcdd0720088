//! A file without a name yet, for callers that build their own commit.

use tokio::io::AsyncRead;
use weft_core::Result;
use weft_core::proto::operation::Kind;
use weft_core::proto::{Create, FileKind, IfExists, Operation, Place, ROOT_INODE};

use crate::session::Held;
use crate::{Attributes, Client};

/// Dropping it, or a crash, frees its bytes.
pub struct StagedFile {
    client: Client,
    held: Option<Held>,
    inode: u64,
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
        let create = Create { pool: pool.into(), ..create };
        let held = self.stage(&create, source).await?;
        Ok(StagedFile { client: self.clone(), inode: held.inode.number, held: Some(held) })
    }
}

impl StagedFile {
    pub fn inode(&self) -> u64 {
        self.inode
    }

    /// Applies operations that give the file a name, and lets go of it. After a refusal it can be tried again.
    pub async fn commit(&mut self, mut operations: Vec<Operation>) -> Result<()> {
        operations.push(Kind::Release(self.inode).into());
        self.client.mutate(&operations).await?;
        self.held.take().into_iter().for_each(Held::forget);
        Ok(())
    }
}
