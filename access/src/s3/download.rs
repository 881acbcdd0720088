//! Downloads, each of one version of its file.
//!
//! A mount can overwrite a file in place, which frees the old bytes. So a small range is read whole before the answer
//! starts, and a large one is read from a snapshot: a file without a name that shares the range's stored bytes.
//! A download that can have neither is refused before its answer starts.
//!
//! A download borrows the memory for whole segments from a reserve. While that is spent, it reads a small piece at a
//! time, and so never waits for a slow one.

use std::ops::Range;
use std::time::Duration;

use bytes::Bytes;
use s3s::dto::{self, StreamingBlob};
use s3s::{S3Result, s3_error};
use tokio::sync::{OwnedSemaphorePermit, mpsc};
use weft_client::{FileReader, Inode, StagedFile};
use weft_core::Code;
use weft_core::limits::MAX_SEGMENT_BYTES;

use super::bucket::Bucket;
use super::checksum::Checksums;
use super::conditions::Conditions;
use super::error::TRIES;
use super::key::Key;
use super::object::Object;
use super::share::version_taken;

/// A client that takes nothing for this long is dropped, so that it does not keep a snapshot for ever.
const STALL_LIMIT: Duration = Duration::from_secs(600);
const PIECE_BYTES: u64 = 256 << 10;
/// The segment that is being sent, and two that are read ahead.
const MAX_BORROWED_BYTES: u64 = 3 * MAX_SEGMENT_BYTES as u64;

/// What a request asks for of an object.
pub struct Selector<'a> {
    pub range: Option<dto::Range>,
    /// The range counts only if the object has this ETag.
    pub if_range: Option<&'a str>,
    pub part_number: Option<i32>,
}

#[derive(PartialEq, Eq)]
pub struct Selection {
    pub span: Range<u64>,
    pub is_partial: bool,
    /// Of these very bytes.
    pub checksums: Checksums,
    pub parts_count: Option<i32>,
}

impl Selector<'_> {
    pub fn select(&self, object: &Object) -> S3Result<Selection> {
        let (size, description) = (object.size(), &object.description);
        let whole =
            Selection { span: 0..size, is_partial: false, checksums: description.checksums.clone(), parts_count: None };
        // A date never counts, since a file can change twice within its second.
        let is_current = self.if_range.is_none_or(|etag| etag.trim_matches('"') == description.etag);
        match (self.range, self.part_number) {
            (Some(_), Some(_)) => {
                Err(s3_error!(InvalidRequest, "a request cannot have both a range and a part number"))
            }
            (Some(range), None) if is_current => {
                let span = range.check(size)?;
                Ok(Selection { is_partial: !span.is_empty(), span, checksums: Checksums::new(), ..whole })
            }
            (_, None) => Ok(whole),
            (None, Some(number)) => {
                let parts = description.parts.list(size, &description.checksums);
                if parts.is_empty() && number == 1 {
                    return Ok(Selection { is_partial: size > 0, ..whole });
                }
                let parts_count = Some(parts.len() as i32);
                let part = (1..).zip(parts).find(|(nth, _)| *nth == number);
                let (_, part) = part.ok_or_else(|| s3_error!(InvalidPart, "the object has no part {number}"))?;
                Ok(Selection {
                    is_partial: !part.range.is_empty(),
                    span: part.range,
                    checksums: part.checksums,
                    parts_count,
                })
            }
        }
    }
}

type Sender = mpsc::Sender<weft_core::Result<Bytes>>;

struct Download {
    /// For the whole range.
    reader: FileReader,
    permit: Option<OwnedSemaphorePermit>,
    /// Without one, the reader has all its bytes already.
    snapshot: Option<StagedFile>,
}

/// Says whether the client took it all.
async fn send_all(reader: &mut FileReader, sender: &Sender) -> weft_core::Result<bool> {
    reader.use_own_budget();
    while let Some(mut bytes) = reader.next().await? {
        while !bytes.is_empty() {
            let piece = bytes.split_to(bytes.len().min(PIECE_BYTES as usize));
            if sender.send_timeout(Ok(piece), STALL_LIMIT).await.is_err() {
                return Ok(false);
            }
        }
    }
    Ok(true)
}

impl Download {
    async fn send(mut self, bucket: &Bucket, sender: &Sender) -> weft_core::Result<()> {
        if self.snapshot.is_none() || self.permit.is_some() {
            return send_all(&mut self.reader, sender).await.map(drop);
        }
        let file = self.reader.inode();
        let mut span = 0..file.size;
        while !span.is_empty() {
            let permit = bucket.borrow_for(&span);
            let left = span.end - span.start;
            let length = if permit.is_some() { left } else { left.min(PIECE_BYTES) };
            let mut reader = bucket.client.read_range(file.number, span.start, length).await?;
            if reader.inode().rewrites != file.rewrites {
                return Err(Code::Stale.into());
            }
            if !send_all(&mut reader, sender).await? {
                break;
            }
            span.start += length;
        }
        Ok(())
    }

    /// A failure breaks the connection off, so the client never takes a part for the whole.
    fn into_stream(self, bucket: Bucket) -> StreamingBlob {
        let (sender, mut receiver) = mpsc::channel(1);
        tokio::spawn(async move {
            if let Err(failure) = self.send(&bucket, &sender).await {
                tracing::warn!(%failure, "a download is cut short");
                let _ = sender.send_timeout(Err(failure), STALL_LIMIT).await;
            }
        });
        StreamingBlob::wrap(futures::stream::poll_fn(move |task| receiver.poll_recv(task)))
    }
}

impl Bucket {
    pub async fn download(
        &self,
        key: Key<'_>,
        conditions: &Conditions,
        selector: &Selector<'_>,
    ) -> S3Result<(Object, Selection, Option<StreamingBlob>)> {
        for races in 0..TRIES {
            let object = self.require(key, conditions).await?;
            let span = selector.select(&object)?.span;
            if span.is_empty() {
                return selector.select(&object).map(|selection| (object, selection, None));
            }
            let opened = self.open(&object.inode, &span, races > 0).await;
            // A snapshot counts against the quota only until an upgrade has put version 3 in force.
            if let Err(failure) = &opened
                && matches!(failure.code(), Code::NoSpace | Code::QuotaExceeded)
            {
                return Err(s3_error!(SlowDown, "no free space for this download; try later, or in ranges: {failure}"));
            }
            let taken = opened.as_ref().map(|it| it.as_ref().map(|(inode, _)| inode.clone())).map_err(Clone::clone);
            let selects_same = |now: &Object| selector.select(now).is_ok_and(|it| it.span == span);
            if let (Some(object), Ok(Some((_, download)))) =
                (version_taken(object, taken, conditions, selects_same)?, opened)
            {
                let body = download.into_stream(self.clone());
                return selector.select(&object).map(|selection| (object, selection, Some(body)));
            }
        }
        Err(s3_error!(SlowDown, "the object keeps being changed by others"))
    }

    /// What a reader of the range holds at most.
    fn borrow_for(&self, span: &Range<u64>) -> Option<OwnedSemaphorePermit> {
        self.buffers.borrow_for_download((span.end - span.start).min(MAX_BORROWED_BYTES) as u32)
    }

    /// With the file as it was at the moment that the bytes are of. `None` after a race.
    async fn open(
        &self,
        file: &Inode,
        span: &Range<u64>,
        is_busy: bool,
    ) -> weft_core::Result<Option<(Inode, Download)>> {
        let (length, permit) = (span.end - span.start, self.borrow_for(span));
        let fits_in_memory = length <= if permit.is_some() { MAX_SEGMENT_BYTES.into() } else { PIECE_BYTES };
        if fits_in_memory && !is_busy {
            let reader = self.client.open_range(file, span.start, length).await?;
            return Ok(Some((reader.inode().clone(), Download { reader, permit, snapshot: None })));
        }
        let snapshot = self.client.stage_snapshot().await?;
        let taken = match self.share(&snapshot, file.number, span.clone()).await {
            // The file was cut into more extents between the look at its map and the commit.
            Err(failure) if failure.code() == Code::TooLarge => None,
            taken => taken?,
        };
        let Some(taken) = taken else { return Ok(None) };
        let reader = self.client.read_range(snapshot.inode(), 0, length).await?;
        Ok(Some((taken, Download { reader, permit, snapshot: Some(snapshot) })))
    }
}
