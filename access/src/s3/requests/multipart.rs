//! The requests of a multipart upload.

use std::time::SystemTime;

use s3s::dto::*;
use s3s::{S3Request, s3_error};

use super::writes::source_conditions;
use super::{Answer, answer, own};
use crate::s3::body::Body;
use crate::s3::bucket::Bucket;
use crate::s3::checksum::{Algorithm, Scheme, checksums_of, type_of, with_checksums};
use crate::s3::completion::Completion;
use crate::s3::conditions::Conditions;
use crate::s3::copy::parse_range;
use crate::s3::key::Key;
use crate::s3::listing::{common_prefix, encode, limit};
use crate::s3::object::{Description, timestamp};
use crate::s3::query::{Query, header};
use crate::s3::uploads::{Upload, check_part_number};

fn initiator(bucket: &Bucket) -> Option<Initiator> {
    let Owner { id, display_name } = bucket.owner();
    Some(Initiator { id, display_name })
}

fn standard() -> Option<StorageClass> {
    Some(StorageClass::from_static(StorageClass::STANDARD))
}

pub async fn create(request: S3Request<CreateMultipartUploadInput>) -> Answer<CreateMultipartUploadOutput> {
    let (bucket, input) = (own(&request)?, request.input.clone());
    let scheme = match (Algorithm::chosen(&request.headers), &input.checksum_type) {
        (None, Some(_)) => return Err(s3_error!(InvalidRequest, "a checksum type needs an algorithm")),
        (algorithm, kind) => algorithm.map(|algorithm| Scheme::new(algorithm, kind.as_ref())).transpose()?,
    };
    let description = Description::of_request(&request.headers, &Query::of(&request.uri), input.metadata)?;
    let id = bucket.begin_upload(Key::parse(&input.key)?.as_file()?, Description { scheme, ..description }).await?;
    answer(CreateMultipartUploadOutput {
        bucket: Some(input.bucket),
        key: Some(input.key),
        upload_id: Some(id),
        checksum_algorithm: scheme.map(|scheme| scheme.algorithm.name()),
        checksum_type: scheme.map(Scheme::kind),
        ..Default::default()
    })
}

pub async fn upload_part(mut request: S3Request<UploadPartInput>) -> Answer<UploadPartOutput> {
    let stream = request.input.body.take();
    let (bucket, input, body) = (own(&request)?, &request.input, Body::of(&request, stream)?);
    check_part_number(input.part_number)?;
    let key = Key::parse(&input.key)?.as_file()?;
    let (upload, directory) = (bucket.upload(key, &input.upload_id).await?, bucket.nearest(key.directory()).await?.0);
    let algorithm = upload.directory.description.scheme.map(|scheme| scheme.algorithm);
    let mut draft = bucket.receive(&directory, body, Description::default(), algorithm).await?;
    bucket.add_part(&upload, input.part_number, &mut draft).await?;
    let Description { etag, checksums, .. } = draft.description;
    answer(with_checksums!(UploadPartOutput { e_tag: Some(ETag::Strong(etag)), ..Default::default() }, &checksums))
}

pub async fn copy_part(request: S3Request<UploadPartCopyInput>) -> Answer<UploadPartCopyOutput> {
    let (bucket, input) = (own(&request)?, &request.input);
    check_part_number(input.part_number)?;
    let (from, to) = (bucket.source_key(&input.copy_source)?, Key::parse(&input.key)?.as_file()?);
    let range = input.copy_source_range.as_deref().map(parse_range).transpose()?;
    let upload = bucket.upload(to, &input.upload_id).await?;
    let mut draft = bucket.copy(from, &source_conditions!(input), range, to).await?;
    match upload.directory.description.scheme {
        Some(scheme) => bucket.add_checksum(&mut draft, scheme.algorithm).await?,
        None => draft.description.checksums.clear(),
    }
    bucket.add_part(&upload, input.part_number, &mut draft).await?;
    let Description { etag, checksums, .. } = draft.description;
    let (e_tag, last_modified) = (Some(ETag::Strong(etag)), Some(SystemTime::now().into()));
    let result = with_checksums!(CopyPartResult { e_tag, last_modified, ..Default::default() }, &checksums);
    answer(UploadPartCopyOutput { copy_part_result: Some(result), ..Default::default() })
}

pub async fn complete(mut request: S3Request<CompleteMultipartUploadInput>) -> Answer<CompleteMultipartUploadOutput> {
    let parts = request.input.multipart_upload.take().and_then(|upload| upload.parts).unwrap_or_default();
    let (bucket, input, conditions) = (own(&request)?, &request.input, Conditions::of_write(&request.headers)?);
    let (checksum_type, size) = (input.checksum_type.clone(), input.mpu_object_size);
    let completion = Completion { parts, checksums: checksums_of!(input), checksum_type, size };
    let key = Key::parse(&input.key)?.as_file()?;
    let Description { etag, checksums, .. } =
        bucket.complete_upload(key, &input.upload_id, &completion, &conditions).await?;
    let host = header(&request.headers, "host").unwrap_or_default();
    let output = CompleteMultipartUploadOutput {
        bucket: Some(input.bucket.clone()),
        key: Some(input.key.clone()),
        location: Some(format!("https://{host}{}", request.uri.path())),
        e_tag: Some(ETag::Strong(etag)),
        checksum_type: type_of(&checksums),
        ..Default::default()
    };
    answer(with_checksums!(output, &checksums))
}

pub async fn list_parts(request: S3Request<ListPartsInput>) -> Answer<ListPartsOutput> {
    let (bucket, input, limit) = (own(&request)?, request.input.clone(), limit(request.input.max_parts)?);
    let upload = bucket.upload(Key::parse(&input.key)?, &input.upload_id).await?;
    let (scheme, after) = (upload.directory.description.scheme, input.part_number_marker.unwrap_or(0));
    let stored = bucket.parts(&upload, after, limit + 1).await?;
    let parts = Vec::from_iter(stored.iter().take(limit).map(|(number, it)| {
        let (e_tag, size, last_modified) = (Some(it.etag()), Some(it.size() as i64), Some(it.modified()));
        let part = Part { part_number: Some(*number), e_tag, size, last_modified, ..Default::default() };
        with_checksums!(part, &it.description.checksums)
    }));
    answer(ListPartsOutput {
        is_truncated: Some(stored.len() > limit),
        bucket: Some(input.bucket),
        key: Some(input.key),
        upload_id: Some(input.upload_id),
        max_parts: Some(limit as i32),
        part_number_marker: Some(after),
        next_part_number_marker: parts.last().and_then(|part| part.part_number),
        parts: Some(parts),
        checksum_algorithm: scheme.map(|scheme| scheme.algorithm.name()),
        checksum_type: scheme.map(Scheme::kind),
        initiator: initiator(bucket),
        owner: Some(bucket.owner()),
        storage_class: standard(),
        ..Default::default()
    })
}

pub async fn list_uploads(request: S3Request<ListMultipartUploadsInput>) -> Answer<ListMultipartUploadsOutput> {
    let (bucket, input, limit) = (own(&request)?, request.input.clone(), limit(request.input.max_uploads)?);
    let (prefix, encoding, uploads) =
        (input.prefix.as_deref().unwrap_or(""), &input.encoding_type, bucket.uploads().await?);
    // Each key, with its upload unless it is a common prefix.
    let mut entries = Vec::from_iter(uploads.iter().filter(|it| it.key().starts_with(prefix)).map(|upload| {
        common_prefix(upload.key(), prefix, input.delimiter.as_deref())
            .map_or((upload.key(), Some(upload)), |it| (it, None))
    }));
    let id = |upload: Option<&Upload>| upload.map(|upload| upload.id.clone());
    // Without an id, the marker comes after every upload of its key.
    let after = input.upload_id_marker.clone().filter(|id| !id.is_empty()).or(Some("~".into()));
    entries.retain(|(key, upload)| (*key, &id(*upload)) > (input.key_marker.as_deref().unwrap_or(""), &after));
    entries.sort_by_key(|(key, _)| *key);
    entries.dedup_by_key(|(key, upload)| (*key, id(*upload)));
    let is_truncated = Some(entries.len() > limit);
    entries.truncate(limit);
    let listed = entries.iter().filter_map(|(_, upload)| *upload).map(|it| MultipartUpload {
        key: Some(encode(encoding, it.key())),
        upload_id: Some(it.id.clone()),
        initiated: Some(timestamp(it.directory.inode.created)),
        checksum_algorithm: it.directory.description.scheme.map(|scheme| scheme.algorithm.name()),
        checksum_type: it.directory.description.scheme.map(Scheme::kind),
        initiator: initiator(bucket),
        owner: Some(bucket.owner()),
        storage_class: standard(),
    });
    let prefixes = entries.iter().filter(|(_, upload)| upload.is_none());
    let encoded = |text: &Option<String>| text.as_ref().map(|text| encode(encoding, text));
    answer(ListMultipartUploadsOutput {
        is_truncated,
        max_uploads: Some(limit as i32),
        uploads: Some(listed.collect()),
        common_prefixes: Some(prefixes.map(|(key, _)| CommonPrefix { prefix: Some(encode(encoding, key)) }).collect()),
        next_key_marker: entries.last().map(|(key, _)| encode(encoding, key)),
        next_upload_id_marker: entries.last().and_then(|(_, upload)| id(*upload)),
        prefix: encoded(&input.prefix),
        delimiter: encoded(&input.delimiter),
        key_marker: encoded(&input.key_marker),
        upload_id_marker: input.upload_id_marker,
        bucket: Some(input.bucket),
        encoding_type: input.encoding_type,
        request_charged: None,
    })
}
