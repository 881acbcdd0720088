//! Downloads, each of one version of its file.
//!
//! A mount can overwrite a file in place, which frees the old bytes. So a small range is read whole before the answer
//! starts, and a large one is read from a snapshot: a file without a name that shares the range's stored bytes.

use std::ops::Range;
use std::time::Duration;

use futures::TryStreamExt;
use s3s::dto::{self, StreamingBlob};
use s3s::{S3Result, s3_error};
use weft_client::{FileReader, Inode, StagedFile};
use weft_core::Code;
use weft_core::limits::MAX_SEGMENT_BYTES;

use super::bucket::Bucket;
use super::checksum::Checksums;
use super::conditions::Conditions;
use super::error::{TRIES, contended};
use super::key::Key;
use super::object::Object;
use super::share::version_taken;

/// A client that takes nothing for this long is dropped, so that it does not keep a snapshot for ever.
const STALL_LIMIT: Duration = Duration::from_secs(600);
const PIECE_BYTES: usize = 256 << 10;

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

struct Download {
    reader: FileReader,
    snapshot: Option<StagedFile>,
}

impl Download {
    /// A failure breaks the connection off, so the client never takes a part for the whole.
    fn into_stream(self) -> StreamingBlob {
        let (sender, mut receiver) = tokio::sync::mpsc::channel(1);
        let send = async move {
            let Self { mut reader, snapshot: _kept } = self;
            reader.use_own_budget();
            loop {
                let mut bytes = match reader.next().await {
                    Ok(bytes) => bytes?,
                    Err(failure) => return sender.send_timeout(Err(failure), STALL_LIMIT).await.ok(),
                };
                while !bytes.is_empty() {
                    sender.send_timeout(Ok(bytes.split_to(bytes.len().min(PIECE_BYTES))), STALL_LIMIT).await.ok()?;
                }
            }
        };
        tokio::spawn(send);
        let bytes = futures::stream::poll_fn(move |task| receiver.poll_recv(task));
        StreamingBlob::wrap(bytes.inspect_err(|failure| tracing::warn!(%failure, "a download is cut short")))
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
            let is_small = span.end - span.start <= MAX_SEGMENT_BYTES.into();
            let opened = match is_small && races == 0 {
                true => self.open_file(&object.inode, &span).await,
                false => match self.open_snapshot(&object.inode, &span).await {
                    // A volume that is nearly full can still be read. If the file is overwritten, the download breaks
                    // off.
                    Err(failure) if matches!(failure.code(), Code::QuotaExceeded | Code::NoSpace | Code::TooLarge) => {
                        self.open_file(&object.inode, &span).await
                    }
                    opened => opened,
                },
            };
            let taken = opened.as_ref().map(|it| it.as_ref().map(|(inode, _)| inode.clone())).map_err(Clone::clone);
            let selects_same = |now: &Object| selector.select(now).is_ok_and(|it| it.span == span);
            if let (Some(object), Ok(Some((_, download)))) =
                (version_taken(object, taken, conditions, selects_same)?, opened)
            {
                return selector.select(&object).map(|selection| (object, selection, Some(download.into_stream())));
            }
        }
        Err(contended())
    }

    async fn open_file(&self, file: &Inode, span: &Range<u64>) -> weft_core::Result<Option<(Inode, Download)>> {
        let reader = self.client.open_range(file, span.start, span.end - span.start).await?;
        Ok(Some((reader.inode().clone(), Download { reader, snapshot: None })))
    }

    async fn open_snapshot(&self, file: &Inode, span: &Range<u64>) -> weft_core::Result<Option<(Inode, Download)>> {
        // A snapshot counts against the quota, and a reader must not take the room that writers need.
        if span.end - span.start > self.client.usage(file.number).await?.free_bytes / 2 {
            return Err(Code::QuotaExceeded.into());
        }
        let snapshot = self.client.stage_snapshot().await?;
        let Some(taken) = self.share(&snapshot, file.number, span.clone()).await? else { return Ok(None) };
        let reader = self.client.read_range(snapshot.inode(), 0, span.end - span.start).await?;
        Ok(Some((taken, Download { reader, snapshot: Some(snapshot) })))
    }
}
