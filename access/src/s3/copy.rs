//! Copies, which share their source's stored bytes.

use s3s::dto::{CopySource, Range};
use s3s::{S3ErrorCode, S3Result, s3_error};
use weft_client::Inode;
use weft_core::proto::Concatenate;
use weft_core::proto::operation::Kind;

use super::bucket::{Bucket, Draft};
use super::error::{TRIES, contended, if_present};
use super::key::Key;
use super::object::{Conditions, Description, Stamp, opaque_etag};

impl Bucket {
    /// The draft takes after `directory`, and has the description of its source.
    pub async fn copy(
        &self,
        source: &CopySource,
        conditions: &Conditions,
        range: Option<&str>,
        directory: &Inode,
    ) -> S3Result<Draft> {
        let key = match source {
            CopySource::Bucket { bucket, key, version_id }
                if **bucket == self.name && version_id.as_deref().is_none_or(|id| id == "null") =>
            {
                Key::parse(key)?.as_file()?
            }
            CopySource::Bucket { bucket, .. } if **bucket != self.name => {
                return Err(s3_error!(AccessDenied, "this key is for the bucket {} alone", self.name));
            }
            _ => return Err(s3_error!(NotImplemented, "a source must be a bucket and a key")),
        };
        let range = range
            .map(Range::parse)
            .transpose()
            .map_err(|_| s3_error!(InvalidArgument, "the source range is malformed"))?;
        for _ in 0..TRIES {
            let original = self.require(key, conditions).await.map_err(|error| match error.code() {
                S3ErrorCode::NotModified => s3_error!(PreconditionFailed),
                _ => error,
            })?;
            let span = range.as_ref().map_or(Ok(0..original.size()), |range| range.check(original.size()))?;
            let file = self.stage(directory, tokio::io::empty()).await?;
            let (inode, source) = (file.inode(), original.inode.number);
            let join =
                Concatenate { inode, source, offset: None, source_start: span.start, source_end: Some(span.end) };
            // The last step's inode is the answer, so this tells what the source was at that very moment.
            let steps = [Kind::Concatenate(join), Kind::Hold(source), Kind::Release(source)].map(Into::into);
            if if_present(self.client.mutate(&steps).await)?.is_some_and(|now| now.rewrites == original.inode.rewrites)
            {
                let stamp = Stamp { inode, size: span.end - span.start, rewrites: 0 };
                let whole = Description { stamp, upload: None, ..original.description };
                let part = Description { stamp, etag: opaque_etag(stamp), ..Description::default() };
                return Ok(Draft { file, description: if stamp.size == original.inode.size { whole } else { part } });
            }
        }
        Err(contended())
    }
}
