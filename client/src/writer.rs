//! Writes files: whole from a stream, at their end, or at an offset.

use bytes::{BufMut, Bytes, BytesMut};
use tokio::io::{AsyncRead, AsyncReadExt};
use tokio::sync::OwnedSemaphorePermit;
use tokio::task::JoinSet;
use weft_core::limits::MAX_SEGMENT_BYTES;
use weft_core::proto::operation::Kind;
use weft_core::proto::{Concatenate, Extent, FileKind, IfExists, Inode, Link, Operation, PREVIOUS_INODE, Place, Write};
use weft_core::{Failure, Result};

use crate::session::Held;
use crate::{Attributes, Client};

/// Small enough that a tiny file costs little, and large enough to tell it from a larger one in one read.
const FIRST_READ_BYTES: usize = 64 << 10;

/// A segment's worth of input, or less at its end, with its share of the memory budget.
struct Chunk {
    bytes: Bytes,
    _budget: OwnedSemaphorePermit,
}

impl Chunk {
    fn is_last(&self) -> bool {
        self.bytes.len() < MAX_SEGMENT_BYTES as usize
    }
}

fn write(inode: u64, extent: Extent, append: bool) -> Operation {
    Kind::Write(Write { inode, extent: Some(extent), append }).into()
}

impl Client {
    /// Stores `source` as the file at `place`. Readers see the old file or the whole new one, whoever crashes.
    pub async fn put(
        &self,
        place: &Place,
        attributes: &Attributes,
        mut source: impl AsyncRead + Unpin,
    ) -> Result<Inode> {
        let first = self.next_chunk(&mut source, FIRST_READ_BYTES).await?;
        if first.is_last() {
            let create = Kind::Create(attributes.create(place, FileKind::Regular, IfExists::Replace));
            return self.commit_small(create, first, attributes.set_modified(PREVIOUS_INODE)).await;
        }
        let staged = self.stage(place, attributes, first, source).await?;
        let inode = staged.inode.number;
        let link = Link { inode, place: Some(place.clone()), if_exists: IfExists::Replace.into() };
        let mut operations = vec![Kind::Link(link).into(), Kind::Release(inode).into()];
        operations.extend(attributes.set_modified(inode));
        self.mutate(&operations).await.inspect(|_| staged.forget())
    }

    /// Adds `source` to the end of the file at `place`, in one piece. Creates the file if there is none.
    pub async fn append(
        &self,
        place: &Place,
        attributes: &Attributes,
        mut source: impl AsyncRead + Unpin,
    ) -> Result<Inode> {
        let open = Kind::Create(attributes.create(place, FileKind::Regular, IfExists::Keep));
        let first = self.next_chunk(&mut source, FIRST_READ_BYTES).await?;
        if first.is_last() {
            return self.commit_small(open, first, None).await;
        }
        let staged = self.stage(place, attributes, first, source).await?;
        let join = Concatenate { inode: PREVIOUS_INODE, source: staged.inode.number };
        self.mutate(&[open.into(), Kind::Concatenate(join).into()]).await
    }

    /// Overwrites part of a file. Each segment's worth is atomic, and all is durable on return.
    pub async fn write_at(&self, file: &Inode, mut offset: u64, mut bytes: Bytes) -> Result<Inode> {
        let mut inode = file.clone();
        while !bytes.is_empty() {
            let part = bytes.split_to(bytes.len().min(MAX_SEGMENT_BYTES as usize));
            let length = part.len() as u64;
            let commit = |extent| vec![write(file.number, extent, false)];
            inode = self.store_and_commit(&file.pool, offset, part, commit).await?;
            offset += length;
        }
        Ok(inode)
    }

    /// Opens a file and appends `chunk` to it, in a single commit.
    async fn commit_small(&self, open: Kind, chunk: Chunk, then: Option<Operation>) -> Result<Inode> {
        let commit = |extent: Option<Extent>| {
            let write = extent.map(|extent| write(PREVIOUS_INODE, extent, true));
            [Some(open.clone().into()), write, then.clone()].into_iter().flatten().collect::<Vec<_>>()
        };
        if chunk.bytes.is_empty() {
            return self.mutate(&commit(None)).await;
        }
        self.store_and_commit("", 0, chunk.bytes.clone(), |extent| commit(Some(extent))).await
    }

    /// Streams the input into a file that has no name yet, several segments at a time.
    async fn stage(
        &self,
        place: &Place,
        attributes: &Attributes,
        first: Chunk,
        mut source: impl AsyncRead + Unpin,
    ) -> Result<Held> {
        let create = attributes.create(&Place::new(place.parent, b""), FileKind::Regular, IfExists::Fail);
        let staged = self.mutate_and_hold(Kind::Create(create)).await?;
        let mut writes = JoinSet::new();
        let (mut chunk, mut offset) = (first, 0);
        loop {
            let (client, file) = (self.clone(), staged.inode.clone());
            let (length, last) = (chunk.bytes.len() as u64, chunk.is_last());
            writes.spawn(async move {
                let written = client.write_at(&file, offset, chunk.bytes.clone()).await;
                drop(chunk);
                written
            });
            if last {
                break;
            }
            offset += length;
            chunk = self.next_chunk(&mut source, MAX_SEGMENT_BYTES as usize).await?;
            while let Some(written) = writes.try_join_next() {
                written??;
            }
        }
        while let Some(written) = writes.join_next().await {
            written??;
        }
        Ok(staged)
    }

    async fn next_chunk(&self, source: &mut (impl AsyncRead + Unpin), expected: usize) -> Result<Chunk> {
        let limit = MAX_SEGMENT_BYTES as usize;
        let budget = self.shared.write_budget.clone().acquire_many_owned(MAX_SEGMENT_BYTES);
        let mut budget = budget.await.map_err(Failure::internal)?;
        let mut bytes = BytesMut::with_capacity(expected);
        while bytes.len() < limit {
            let room = limit - bytes.len();
            if bytes.len() == bytes.capacity() {
                bytes.reserve(room);
            }
            let read = source.read_buf(&mut (&mut bytes).limit(room)).await;
            if read.map_err(|error| Failure::internal(error).context("cannot read the input"))? == 0 {
                break;
            }
        }
        drop(budget.split(limit - bytes.len().max(FIRST_READ_BYTES)));
        Ok(Chunk { bytes: bytes.freeze(), _budget: budget })
    }
}
