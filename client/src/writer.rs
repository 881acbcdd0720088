//! Writes files: whole from a stream, at their end, at an offset, or many in one commit.
//!
//! A whole file or an append becomes visible in one commit. Input of less than a segment goes into that commit
//! directly. More is first staged in a file without a name, which only the session pins, so a client that dies leaves
//! nothing behind.

use bytes::{BufMut, Bytes, BytesMut};
use tokio::io::{AsyncRead, AsyncReadExt};
use tokio::sync::OwnedSemaphorePermit;
use tokio::task::JoinSet;
use weft_core::limits::MAX_SEGMENT_BYTES;
use weft_core::proto::operation::Kind;
use weft_core::proto::{
    Concatenate, Create, Extent, FileKind, IfExists, Inode, Link, Operation, PREVIOUS_INODE, Place, Write,
};
use weft_core::{Code, Failure, Result};

use crate::mutations::Pinned;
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
    Kind::Write(Write { inode, extent: Some(extent), append, unchanged_since: None }).into()
}

/// Gives a staged file its name, in place of any other.
pub(crate) fn publish(staged: &Pinned, place: &Place, attributes: &Attributes) -> Vec<Operation> {
    let inode = staged.inode.number;
    let link = Link { inode, place: Some(place.clone()), if_exists: IfExists::Replace.into() };
    [Kind::Link(link).into(), Kind::Release(inode).into()].into_iter().chain(attributes.set_modified(inode)).collect()
}

/// Puts a staged file's bytes into the file that `open` names: at an offset, or at its end.
pub(crate) fn splice(staged: &Pinned, open: Create, offset: Option<u64>) -> Vec<Operation> {
    let source = staged.inode.number;
    let join = Concatenate { inode: PREVIOUS_INODE, source, offset, ..Concatenate::default() };
    [Kind::Create(open), Kind::Concatenate(join), Kind::Release(source)].map(Into::into).into()
}

/// A range of a file.
#[derive(Clone, Copy, Debug)]
pub struct Piece {
    pub inode: u64,
    pub offset: u64,
    pub length: u32,
}

impl Client {
    /// Stores `source` as the file at `place`. Readers see the old file or the whole new one, whoever crashes.
    pub async fn put(&self, place: &Place, attributes: &Attributes, source: impl AsyncRead + Unpin) -> Result<Inode> {
        self.put_in("", place, attributes, source).await
    }

    /// Like [`Client::put`], into `pool`. An empty name means the directory's pool.
    pub async fn put_in(
        &self,
        pool: &str,
        place: &Place,
        attributes: &Attributes,
        mut source: impl AsyncRead + Unpin,
    ) -> Result<Inode> {
        let create = Create { pool: pool.into(), ..attributes.create(place, FileKind::Regular, IfExists::Replace) };
        let first = self.next_chunk(&mut source, FIRST_READ_BYTES).await?;
        if first.is_last() {
            return self.commit_small(create, first, attributes.set_modified(PREVIOUS_INODE)).await;
        }
        let staged = self.stage_from(&create, first, source).await?;
        self.mutate(&publish(&staged, place, attributes)).await.inspect(|_| staged.forget())
    }

    /// Adds `source` to the end of the file at `place`, in one piece. Creates the file if there is none.
    pub async fn append(
        &self,
        place: &Place,
        attributes: &Attributes,
        mut source: impl AsyncRead + Unpin,
    ) -> Result<Inode> {
        let open = attributes.create(place, FileKind::Regular, IfExists::Keep);
        let first = self.next_chunk(&mut source, FIRST_READ_BYTES).await?;
        if first.is_last() {
            return self.commit_small(open, first, None).await;
        }
        let staged = self.stage_from(&open, first, source).await?;
        let mut operations = splice(&staged, open, None);
        // The reply is the inode of the last operation, which must be the file and not the staged copy.
        operations.push(Kind::Create(attributes.create(place, FileKind::Regular, IfExists::Keep)).into());
        self.mutate(&operations).await.inspect(|_| staged.forget())
    }

    /// Overwrites part of a file. Each segment's worth is atomic, and all is durable on return.
    pub async fn write_at(&self, file: &Inode, mut offset: u64, mut bytes: Bytes) -> Result<Inode> {
        let mut inode = file.clone();
        while !bytes.is_empty() {
            let part = bytes.split_to(bytes.len().min(MAX_SEGMENT_BYTES as usize));
            let length = part.len() as u64;
            let commit =
                |extent| async move { self.mutate(&[write(file.number, Extent { offset, ..extent }, false)]).await };
            inode = self.store_and_commit(async { Ok(file.pool.clone()) }, part, commit).await?;
            offset += length;
        }
        Ok(inode)
    }

    /// Opens a file and appends `chunk` to it, in a single commit.
    async fn commit_small(&self, open: Create, chunk: Chunk, then: Option<Operation>) -> Result<Inode> {
        let commit = |extent: Option<Extent>| {
            let write = extent.map(|extent| write(PREVIOUS_INODE, extent, true));
            let operations: Vec<_> =
                [Some(Kind::Create(open.clone()).into()), write, then.clone()].into_iter().flatten().collect();
            async move { self.mutate(&operations).await }
        };
        if chunk.bytes.is_empty() {
            return commit(None).await;
        }
        self.store_and_commit(self.pool_for(&open), chunk.bytes.clone(), |extent| commit(Some(extent))).await
    }

    /// The pool of the file that `create` would make or open.
    async fn pool_for(&self, create: &Create) -> Result<String> {
        let place = create.place.clone().unwrap_or_default();
        if !create.pool.is_empty() {
            return Ok(create.pool.clone());
        }
        if create.if_exists() == IfExists::Keep {
            match self.lookup(place.parent, &place.name, false).await {
                Err(failure) if failure.code() == Code::NotFound => {}
                existing => return Ok(existing?.pool),
            }
        }
        Ok(self.lookup(place.parent, b"", false).await?.pool)
    }

    /// Stores the input in a file without a name, in the pool that `create` would use.
    pub(crate) async fn stage(&self, create: &Create, mut source: impl AsyncRead + Unpin) -> Result<Pinned> {
        let first = self.next_chunk(&mut source, FIRST_READ_BYTES).await?;
        self.stage_from(create, first, source).await
    }

    /// Streams several segments at a time.
    async fn stage_from(&self, create: &Create, first: Chunk, mut source: impl AsyncRead + Unpin) -> Result<Pinned> {
        let place = create.place.as_ref().map(|place| Place::new(place.parent, b""));
        let create = Create { place, pool: self.pool_for(create).await?, ..create.clone() };
        let staged = self.mutate_and_pin(Kind::Create(create)).await?;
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
        let budget = self.shared.write_window.permits.clone().acquire_many_owned(MAX_SEGMENT_BYTES);
        let mut budget = budget.await.map_err(Failure::internal)?;
        let mut bytes = BytesMut::with_capacity(expected);
        while bytes.len() < limit {
            let remaining = limit - bytes.len();
            if bytes.len() == bytes.capacity() {
                bytes.reserve(remaining);
            }
            let read = source.read_buf(&mut (&mut bytes).limit(remaining)).await;
            if read.map_err(|error| Failure::internal(error).context("cannot read the input"))? == 0 {
                break;
            }
        }
        drop(budget.split(limit - bytes.len().max(FIRST_READ_BYTES)));
        Ok(Chunk { bytes: bytes.freeze(), _budget: budget })
    }

    /// The first of `count` numbers for `Create.number`, which must be used in their order.
    pub async fn reserve_inodes(&self, count: u32) -> Result<u64> {
        Ok(self.mutate_in_any_session(&[Kind::ReserveInodes(count).into()]).await?.1.reserved_inode)
    }

    /// Stores up to a segment's worth of bytes, which are those of the pieces one after another, in one commit.
    pub async fn write_pieces(&self, pool: &str, pieces: &[Piece], bytes: Bytes) -> Result<()> {
        let commit = |whole: Extent| async move {
            let (mut operations, mut start) = (Vec::<Operation>::new(), 0);
            for &Piece { inode, offset, length } in pieces {
                let part = whole.clip(start, start + u64::from(length)).filter(|part| part.length == length);
                let extent = Extent { offset, ..part.ok_or_else(|| Failure::invalid("a piece has no bytes"))? };
                operations.push(Kind::Write(Write { inode, extent: Some(extent), ..Write::default() }).into());
                start += u64::from(length);
            }
            self.mutate(&operations).await
        };
        self.store_and_commit(async { Ok(pool.to_owned()) }, bytes, commit).await.map(drop)
    }
}
