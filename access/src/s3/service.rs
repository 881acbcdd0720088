//! Each S3 request as calls on a bucket. The guard has checked the caller's rights to it.

use std::ops::Range;

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use futures::TryStreamExt;
use http::{Extensions, HeaderMap, StatusCode};
use s3s::dto::{self, *};
use s3s::{S3, S3Request, S3Response, S3Result, s3_error};
use weft_client::FileReader;

use super::body::{Body, checksums};
use super::bucket::Bucket;
use super::key::Key;
use super::listing::{Query, encode, limit};
use super::object::{Conditions, Description, Object, timestamp};
use super::uploads::check_part_number;

const MAX_BATCH_KEYS: usize = 1000;

type Answer<T> = S3Result<S3Response<T>>;

fn header_map<'a>(headers: impl IntoIterator<Item = (&'a String, &'a String)>) -> HeaderMap {
    headers.into_iter().filter_map(|(name, value)| Some((name.parse().ok()?, value.parse().ok()?))).collect()
}

macro_rules! read_conditions {
    ($input:ident, $matches:ident, $differs:ident, $modified:ident, $unmodified:ident) => {
        Conditions {
            matches: $input.$matches,
            differs: $input.$differs,
            modified_since: $input.$modified,
            unmodified_since: $input.$unmodified,
        }
    };
    ($input:ident) => {
        read_conditions!($input, if_match, if_none_match, if_modified_since, if_unmodified_since)
    };
    (source of $input:ident) => {
        read_conditions!(
            $input,
            copy_source_if_match,
            copy_source_if_none_match,
            copy_source_if_modified_since,
            copy_source_if_unmodified_since
        )
    };
}

/// The answer to a GET or a HEAD, whose inputs and outputs have the same fields under different types.
macro_rules! read_answer {
    ($input:ident, $object:expr, $span:expr, $output:expr) => {{
        let (object, span): (Object, Range<u64>) = ($object, $span);
        let mut output = $output;
        (output.accept_ranges, output.content_length) = (Some("bytes".into()), Some((span.end - span.start) as i64));
        output.content_range =
            $input.range.map(|_| format!("bytes {}-{}/{}", span.start, span.end.saturating_sub(1), object.size()));
        (output.e_tag, output.last_modified, output.expires) =
            (Some(object.etag()), Some(object.modified()), $input.response_expires);
        let Description { mut headers, checksums, metadata, .. } = object.description;
        headers.entry("content-type".into()).or_insert_with(|| "application/octet-stream".into());
        headers.retain(|name, _| name != "expires" || output.expires.is_none());
        let overrides = [
            ("cache-control", $input.response_cache_control),
            ("content-disposition", $input.response_content_disposition),
            ("content-encoding", $input.response_content_encoding),
            ("content-language", $input.response_content_language),
            ("content-type", $input.response_content_type),
        ];
        headers.extend(overrides.into_iter().filter_map(|(name, value)| Some((name.to_owned(), value?))));
        headers.extend(checksums.into_iter().filter(|_| $input.checksum_mode.is_some() && $input.range.is_none()));
        output.metadata = Some(metadata);
        let status = output.content_range.is_some().then_some(StatusCode::PARTIAL_CONTENT);
        Ok(S3Response { status, ..S3Response::with_headers(output, header_map(&headers)) })
    }};
}

/// A failure breaks the connection off, so the client never takes a part for the whole.
fn stream_of(reader: FileReader) -> StreamingBlob {
    let (sender, mut receiver) = tokio::sync::mpsc::channel(1);
    tokio::spawn(async move {
        let mut reader = reader;
        while let Some(bytes) = reader.next().await.transpose() {
            let is_last = bytes.is_err();
            if sender.send(bytes).await.is_err() || is_last {
                break;
            }
        }
    });
    let bytes = futures::stream::poll_fn(move |task| receiver.poll_recv(task));
    StreamingBlob::wrap(bytes.inspect_err(|failure| tracing::warn!(%failure, "a download is cut short")))
}

pub struct Requests;

/// The one bucket that the caller's credential reaches.
fn own(extensions: &Extensions) -> S3Result<&Bucket> {
    extensions.get().ok_or_else(|| s3_error!(AccessDenied))
}

#[tonic::async_trait]
impl S3 for Requests {
    async fn list_buckets(&self, request: S3Request<ListBucketsInput>) -> Answer<ListBucketsOutput> {
        let bucket = own(&request.extensions)?;
        let creation_date = Some(timestamp(bucket.nearest("").await?.0.created));
        let listed = dto::Bucket { name: Some(bucket.name.clone()), creation_date, bucket_region: None };
        Ok(S3Response::new(ListBucketsOutput { buckets: Some(vec![listed]), ..Default::default() }))
    }

    async fn head_bucket(&self, request: S3Request<HeadBucketInput>) -> Answer<HeadBucketOutput> {
        own(&request.extensions)?.nearest("").await.map(|_| S3Response::new(Default::default()))
    }

    async fn get_bucket_location(&self, _: S3Request<GetBucketLocationInput>) -> Answer<GetBucketLocationOutput> {
        Ok(S3Response::new(Default::default()))
    }

    /// A key is only ever for a volume that exists.
    async fn create_bucket(&self, _: S3Request<CreateBucketInput>) -> Answer<CreateBucketOutput> {
        Err(s3_error!(BucketAlreadyOwnedByYou))
    }

    async fn get_object(
        &self,
        S3Request { input, extensions, .. }: S3Request<GetObjectInput>,
    ) -> Answer<GetObjectOutput> {
        let bucket = own(&extensions)?;
        let (object, span, reader) =
            bucket.open(Key::parse(&input.key)?, &read_conditions!(input), input.range.as_ref()).await?;
        read_answer!(input, object, span, GetObjectOutput { body: reader.map(stream_of), ..Default::default() })
    }

    async fn head_object(
        &self,
        S3Request { input, extensions, .. }: S3Request<HeadObjectInput>,
    ) -> Answer<HeadObjectOutput> {
        let object = own(&extensions)?.require(Key::parse(&input.key)?, &read_conditions!(input)).await?;
        let span = input.range.as_ref().map_or(Ok(0..object.size()), |range| range.check(object.size()))?;
        read_answer!(input, object, span, HeadObjectOutput::default())
    }

    async fn put_object(&self, request: S3Request<PutObjectInput>) -> Answer<PutObjectOutput> {
        let S3Request { input, extensions, headers, trailing_headers: trailers, .. } = request;
        let (bucket, key) = (own(&extensions)?, Key::parse(&input.key)?);
        let conditions = Conditions { matches: input.if_match, differs: input.if_none_match, ..Default::default() };
        let description = Description::of_request(&headers, input.metadata)?;
        let body = Body { stream: input.body, length: input.content_length, headers: &headers, trailers };
        let mut draft = bucket.receive(&bucket.nearest(key.directory()).await?.0, body, description).await?;
        let Description { etag, checksums, .. } = match key.as_file() {
            Err(_) if draft.description.stamp.size == 0 => {
                bucket.publish_directory(key, draft.description, &conditions).await?
            }
            file => bucket.publish(file?, &mut draft, &conditions).await.map(|()| draft.description)?,
        };
        Ok(S3Response::with_headers(
            PutObjectOutput { e_tag: Some(ETag::Strong(etag)), ..Default::default() },
            header_map(&checksums),
        ))
    }

    async fn copy_object(
        &self,
        S3Request { input, extensions, headers, .. }: S3Request<CopyObjectInput>,
    ) -> Answer<CopyObjectOutput> {
        let (bucket, key) = (own(&extensions)?, Key::parse(&input.key)?.as_file()?);
        let condition = |name: &str| {
            headers
                .get(name)
                .map(|value| {
                    ETagCondition::parse_http_header(value.as_bytes())
                        .map_err(|_| s3_error!(InvalidArgument, "{name} is malformed"))
                })
                .transpose()
        };
        let conditions =
            Conditions { matches: condition("if-match")?, differs: condition("if-none-match")?, ..Default::default() };
        let directory = bucket.nearest(key.directory()).await?.0;
        let mut draft = bucket.copy(&input.copy_source, &read_conditions!(source of input), None, &directory).await?;
        if input.metadata_directive.is_some_and(|directive| directive.as_str() == MetadataDirective::REPLACE) {
            let given = Description::of_request(&headers, input.metadata)?;
            (draft.description.headers, draft.description.metadata) = (given.headers, given.metadata);
        }
        bucket.publish(key, &mut draft, &conditions).await?;
        let (e_tag, last_modified) =
            (Some(ETag::Strong(draft.description.etag)), Some(std::time::SystemTime::now().into()));
        let copy_object_result = Some(CopyObjectResult { e_tag, last_modified, ..Default::default() });
        Ok(S3Response::new(CopyObjectOutput { copy_object_result, ..Default::default() }))
    }

    async fn delete_object(
        &self,
        S3Request { input, extensions, .. }: S3Request<DeleteObjectInput>,
    ) -> Answer<DeleteObjectOutput> {
        let conditions = Conditions { matches: input.if_match, ..Default::default() };
        own(&extensions)?.delete(Key::parse(&input.key)?, &conditions).await?;
        Ok(S3Response::new(Default::default()))
    }

    async fn delete_objects(
        &self,
        S3Request { input, extensions, .. }: S3Request<DeleteObjectsInput>,
    ) -> Answer<DeleteObjectsOutput> {
        if input.delete.objects.len() > MAX_BATCH_KEYS {
            return Err(s3_error!(MalformedXML, "a batch has at most {MAX_BATCH_KEYS} keys"));
        }
        let (bucket, mut deleted, mut errors) = (own(&extensions)?, Vec::new(), Vec::new());
        for ObjectIdentifier { key, e_tag, version_id, size, last_modified_time } in input.delete.objects {
            let delete = async {
                if version_id.is_some_and(|id| id != "null") || size.is_some() || last_modified_time.is_some() {
                    return Err(s3_error!(NotImplemented, "only a key and an ETag can choose an object"));
                }
                bucket
                    .delete(
                        Key::parse(&key)?,
                        &Conditions { matches: e_tag.map(ETagCondition::ETag), ..Default::default() },
                    )
                    .await
            };
            match delete.await {
                Ok(()) if input.delete.quiet == Some(true) => {}
                Ok(()) => deleted.push(DeletedObject { key: Some(key), ..Default::default() }),
                Err(error) => {
                    let (code, message) = (Some(error.code().as_str().to_owned()), error.message().map(str::to_owned));
                    errors.push(dto::Error { key: Some(key), code, message, version_id: None });
                }
            }
        }
        Ok(S3Response::new(DeleteObjectsOutput { deleted: Some(deleted), errors: Some(errors), request_charged: None }))
    }

    async fn list_objects(
        &self,
        S3Request { input, extensions, .. }: S3Request<ListObjectsInput>,
    ) -> Answer<ListObjectsOutput> {
        let (prefix, after, encoding) =
            (&input.prefix.unwrap_or_default(), &input.marker.unwrap_or_default(), &input.encoding_type);
        let limit = limit(input.max_keys)?;
        let page =
            own(&extensions)?.list(Query { prefix, delimiter: input.delimiter.as_deref(), after, limit }).await?;
        Ok(S3Response::new(ListObjectsOutput {
            name: Some(input.bucket),
            // Programs decode the prefix of the second version alone.
            prefix: Some(prefix.clone()),
            marker: Some(encode(encoding, after)),
            delimiter: input.delimiter.map(|text| encode(encoding, &text)),
            max_keys: Some(limit as i32),
            contents: Some(page.contents(encoding)),
            common_prefixes: Some(page.common_prefixes(encoding)),
            is_truncated: Some(page.next.is_some()),
            next_marker: page.next.map(|key| encode(encoding, &key)),
            encoding_type: input.encoding_type,
            request_charged: None,
        }))
    }

    async fn list_objects_v2(
        &self,
        S3Request { input, extensions, .. }: S3Request<ListObjectsV2Input>,
    ) -> Answer<ListObjectsV2Output> {
        let resumed = input.continuation_token.as_ref().map(|token| {
            let key = BASE64_URL_SAFE_NO_PAD.decode(token).ok().and_then(|bytes| String::from_utf8(bytes).ok());
            key.ok_or_else(|| s3_error!(InvalidArgument, "the continuation token is not valid"))
        });
        let after = &resumed.transpose()?.max(input.start_after.clone()).unwrap_or_default();
        let (prefix, encoding, limit) =
            (&input.prefix.unwrap_or_default(), &input.encoding_type, limit(input.max_keys)?);
        let page =
            own(&extensions)?.list(Query { prefix, delimiter: input.delimiter.as_deref(), after, limit }).await?;
        Ok(S3Response::new(ListObjectsV2Output {
            name: Some(input.bucket),
            prefix: Some(encode(encoding, prefix)),
            start_after: input.start_after.map(|key| encode(encoding, &key)),
            delimiter: input.delimiter.map(|text| encode(encoding, &text)),
            max_keys: Some(limit as i32),
            key_count: Some(page.len() as i32),
            contents: Some(page.contents(encoding)),
            common_prefixes: Some(page.common_prefixes(encoding)),
            is_truncated: Some(page.next.is_some()),
            continuation_token: input.continuation_token,
            next_continuation_token: page.next.map(|key| BASE64_URL_SAFE_NO_PAD.encode(key)),
            encoding_type: input.encoding_type,
            request_charged: None,
        }))
    }

    async fn create_multipart_upload(
        &self,
        request: S3Request<CreateMultipartUploadInput>,
    ) -> Answer<CreateMultipartUploadOutput> {
        let CreateMultipartUploadInput { bucket, key, metadata, checksum_algorithm, .. } = request.input;
        let description = Description::of_request(&request.headers, metadata)?;
        let upload_id = Some(own(&request.extensions)?.begin_upload(Key::parse(&key)?.as_file()?, description).await?);
        Ok(S3Response::new(CreateMultipartUploadOutput {
            bucket: Some(bucket),
            key: Some(key),
            upload_id,
            checksum_algorithm,
            ..Default::default()
        }))
    }

    async fn upload_part(&self, request: S3Request<UploadPartInput>) -> Answer<UploadPartOutput> {
        let S3Request { input, extensions, headers, trailing_headers: trailers, .. } = request;
        let (bucket, key) = (own(&extensions)?, Key::parse(&input.key)?.as_file()?);
        check_part_number(input.part_number)?;
        let upload = bucket.upload(key, &input.upload_id).await?;
        let body = Body { stream: input.body, length: input.content_length, headers: &headers, trailers };
        let mut draft = bucket.receive(&bucket.nearest(key.directory()).await?.0, body, Description::default()).await?;
        bucket.add_part(&upload, input.part_number, &mut draft).await?;
        let Description { etag, checksums, .. } = draft.description;
        Ok(S3Response::with_headers(
            UploadPartOutput { e_tag: Some(ETag::Strong(etag)), ..Default::default() },
            header_map(&checksums),
        ))
    }

    async fn upload_part_copy(
        &self,
        S3Request { input, extensions, .. }: S3Request<UploadPartCopyInput>,
    ) -> Answer<UploadPartCopyOutput> {
        let (bucket, key) = (own(&extensions)?, Key::parse(&input.key)?.as_file()?);
        check_part_number(input.part_number)?;
        let (upload, directory) =
            (bucket.upload(key, &input.upload_id).await?, bucket.nearest(key.directory()).await?.0);
        let range = input.copy_source_range.as_deref();
        let mut draft = bucket.copy(&input.copy_source, &read_conditions!(source of input), range, &directory).await?;
        bucket.add_part(&upload, input.part_number, &mut draft).await?;
        let (e_tag, last_modified) =
            (Some(ETag::Strong(draft.description.etag)), Some(std::time::SystemTime::now().into()));
        let copy_part_result = Some(CopyPartResult { e_tag, last_modified, ..Default::default() });
        Ok(S3Response::new(UploadPartCopyOutput { copy_part_result, ..Default::default() }))
    }

    async fn complete_multipart_upload(
        &self,
        S3Request { input, extensions, .. }: S3Request<CompleteMultipartUploadInput>,
    ) -> Answer<CompleteMultipartUploadOutput> {
        if !checksums([
            input.checksum_crc32,
            input.checksum_crc32c,
            input.checksum_crc64nvme,
            input.checksum_sha1,
            input.checksum_sha256,
        ])
        .is_empty()
        {
            return Err(s3_error!(
                NotImplemented,
                "checksums are verified for each part, and not for the whole of them"
            ));
        }
        let parts = input.multipart_upload.and_then(|upload| upload.parts).unwrap_or_default();
        let conditions = Conditions { matches: input.if_match, differs: input.if_none_match, ..Default::default() };
        let key = Key::parse(&input.key)?.as_file()?;
        let e_tag =
            Some(ETag::Strong(own(&extensions)?.complete_upload(key, &input.upload_id, &parts, &conditions).await?));
        Ok(S3Response::new(CompleteMultipartUploadOutput {
            bucket: Some(input.bucket),
            key: Some(input.key),
            e_tag,
            ..Default::default()
        }))
    }

    async fn abort_multipart_upload(
        &self,
        S3Request { input, extensions, .. }: S3Request<AbortMultipartUploadInput>,
    ) -> Answer<AbortMultipartUploadOutput> {
        let bucket = own(&extensions)?;
        bucket.abort_upload(&bucket.upload(Key::parse(&input.key)?, &input.upload_id).await?).await?;
        Ok(S3Response::new(Default::default()))
    }

    async fn list_parts(
        &self,
        S3Request { input, extensions, .. }: S3Request<ListPartsInput>,
    ) -> Answer<ListPartsOutput> {
        let (bucket, limit) = (own(&extensions)?, limit(input.max_parts)?);
        let stored = bucket.parts(&bucket.upload(Key::parse(&input.key)?, &input.upload_id).await?).await?;
        let part = |(name, it): (String, Object)| Part {
            part_number: name.parse().ok(),
            e_tag: Some(it.etag()),
            size: Some(it.size() as i64),
            last_modified: Some(it.modified()),
            ..Default::default()
        };
        let mut later = stored.into_iter().map(part).filter(|part| part.part_number > input.part_number_marker);
        let parts = Vec::from_iter(later.by_ref().take(limit));
        Ok(S3Response::new(ListPartsOutput {
            is_truncated: Some(later.next().is_some()),
            bucket: Some(input.bucket),
            key: Some(input.key),
            upload_id: Some(input.upload_id),
            max_parts: Some(limit as i32),
            next_part_number_marker: parts.last().and_then(|part| part.part_number),
            parts: Some(parts),
            ..Default::default()
        }))
    }

    async fn list_multipart_uploads(
        &self,
        S3Request { input, extensions, .. }: S3Request<ListMultipartUploadsInput>,
    ) -> Answer<ListMultipartUploadsOutput> {
        if input.delimiter.is_some_and(|delimiter| !delimiter.is_empty()) {
            return Err(s3_error!(NotImplemented, "uploads cannot be listed with a delimiter"));
        }
        let (mut uploads, limit) = (own(&extensions)?.uploads().await?, limit(input.max_uploads)?);
        // Without an id, the marker comes after every upload of its key.
        let marker =
            (input.key_marker.as_deref().unwrap_or_default(), input.upload_id_marker.as_deref().unwrap_or("~"));
        uploads.retain(|it| {
            it.key().starts_with(input.prefix.as_deref().unwrap_or_default()) && (it.key(), &it.id[..]) > marker
        });
        uploads.sort_by(|one, other| one.key().cmp(other.key()));
        let listed = Vec::from_iter(uploads.iter().take(limit).map(|it| MultipartUpload {
            key: Some(it.key().to_owned()),
            upload_id: Some(it.id.clone()),
            initiated: Some(timestamp(it.directory.inode.created)),
            ..Default::default()
        }));
        Ok(S3Response::new(ListMultipartUploadsOutput {
            bucket: Some(input.bucket),
            is_truncated: Some(uploads.len() > limit),
            max_uploads: Some(limit as i32),
            next_key_marker: listed.last().and_then(|it| it.key.clone()),
            next_upload_id_marker: listed.last().and_then(|it| it.upload_id.clone()),
            uploads: Some(listed),
            ..Default::default()
        }))
    }
}
