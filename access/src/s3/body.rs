//! Request bodies: streamed into a file without a name, and checked before that gets one.

use std::collections::BTreeMap;
use std::io;
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use http::HeaderMap;
use s3s::checksum::ChecksumHasher;
use s3s::crypto::{Checksum, Md5};
use s3s::dto::StreamingBlob;
use s3s::{S3Result, TrailingHeaders, s3_error};
use tokio_stream::StreamExt;
use tokio_util::io::StreamReader;
use weft_client::Inode;

use super::bucket::{Bucket, Draft};
use super::error::refusal;
use super::object::Description;

/// A client that stalls holds a share of its volume's memory budget.
const IDLE_LIMIT: Duration = Duration::from_secs(20);
/// In the order of [`checksums`].
const CHECKSUM_HEADERS: [&str; 5] = [
    "x-amz-checksum-crc32",
    "x-amz-checksum-crc32c",
    "x-amz-checksum-crc64nvme",
    "x-amz-checksum-sha1",
    "x-amz-checksum-sha256",
];

pub struct Body<'a> {
    pub stream: Option<StreamingBlob>,
    pub length: Option<i64>,
    pub headers: &'a HeaderMap,
    pub trailers: Option<TrailingHeaders>,
}

/// By header name.
pub fn checksums(values: [Option<String>; 5]) -> BTreeMap<String, String> {
    CHECKSUM_HEADERS.into_iter().zip(values).filter_map(|(name, value)| Some((name.to_owned(), value?))).collect()
}

fn text(headers: &HeaderMap, name: &str) -> Option<String> {
    headers.get(name).map(|value| String::from_utf8_lossy(value.as_bytes()).into_owned())
}

impl Body<'_> {
    fn hasher(&self) -> S3Result<ChecksumHasher> {
        let trailer = text(self.headers, "x-amz-trailer").map(|name| name.to_ascii_lowercase());
        let is_sum = |name: &&str| {
            name.starts_with("x-amz-checksum-") && !["algorithm", "type", "mode"].iter().any(|end| name.ends_with(end))
        };
        let named =
            Vec::from_iter(self.headers.keys().map(|name| name.as_str()).chain(trailer.as_deref()).filter(is_sum));
        if let Some(unknown) = named.iter().find(|name| !CHECKSUM_HEADERS.contains(name)) {
            return Err(s3_error!(NotImplemented, "{unknown} is not supported"));
        }
        let [crc32, crc32c, crc64, sha1, sha256] = CHECKSUM_HEADERS.map(|name| named.contains(&name));
        Ok(ChecksumHasher {
            crc32: crc32.then(Checksum::new),
            crc32c: crc32c.then(Checksum::new),
            crc64nvme: crc64.then(Checksum::new),
            sha1: sha1.then(Checksum::new),
            sha256: sha256.then(Checksum::new),
        })
    }
}

impl Bucket {
    /// The file takes after `directory`.
    pub async fn receive(&self, directory: &Inode, mut body: Body<'_>, description: Description) -> S3Result<Draft> {
        let (mut md5, mut hasher, mut length, mut broken) = (Md5::new(), body.hasher()?, 0, None);
        let stream = body.stream.take().unwrap_or_else(|| s3s::Body::empty().into());
        // The time runs only while a chunk is asked for, and not while the request waits for its turn.
        let stream = futures::stream::unfold(stream, |mut stream| async {
            let chunk = tokio::time::timeout(IDLE_LIMIT, stream.next()).await.transpose()?;
            Some((chunk, stream))
        });
        let counted = stream.map(|chunk| {
            let chunk = chunk.map_err(|_| s3_error!(RequestTimeout)).and_then(|chunk| {
                chunk.map_err(|cause| {
                    s3_error!(IncompleteBody, "the body is cut short, or is not what was signed: {cause}")
                })
            });
            let bytes = chunk.map_err(|error| {
                broken = Some(error);
                io::Error::from(io::ErrorKind::InvalidData)
            })?;
            md5.update(&bytes);
            hasher.update(&bytes);
            length += bytes.len() as i64;
            Ok::<_, io::Error>(bytes)
        });
        let file = self.stage(directory, StreamReader::new(Box::pin(counted))).await;
        let file = broken.map_or(file, Err)?;
        let decoded = text(body.headers, "x-amz-decoded-content-length").and_then(|text| text.parse().ok());
        if decoded.or(body.length).is_some_and(|announced| announced != length) {
            return Err(s3_error!(IncompleteBody));
        }
        let (md5, sums) = (md5.finalize(), hasher.finalize());
        if text(body.headers, "content-md5").is_some_and(|given| given != BASE64_STANDARD.encode(md5)) {
            return Err(s3_error!(BadDigest, "the body does not match its Content-MD5"));
        }
        let checksums = checksums([
            sums.checksum_crc32,
            sums.checksum_crc32c,
            sums.checksum_crc64nvme,
            sums.checksum_sha1,
            sums.checksum_sha256,
        ]);
        let trailers = body.trailers.and_then(|trailers| trailers.take()).unwrap_or_default();
        let given = |name: &str| text(body.headers, name).or_else(|| text(&trailers, name));
        if let Some((name, _)) = checksums.iter().find(|(name, sum)| given(name).as_ref() != Some(sum)) {
            return Err(s3_error!(BadDigest, "the body does not match its {name}"));
        }
        let stamp = (&self.client.lookup(file.inode(), b"", false).await.map_err(refusal)?).into();
        Ok(Draft { file, description: Description { stamp, etag: weft_core::hex(&md5), checksums, ..description } })
    }
}
