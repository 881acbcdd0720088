//! The three forms of a listing of objects.

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use s3s::dto::*;
use s3s::{S3Request, s3_error};

use super::{Answer, answer, own};
use crate::s3::listing::{Listing, encode, limit};

pub async fn objects(request: S3Request<ListObjectsInput>) -> Answer<ListObjectsOutput> {
    let (bucket, input) = (own(&request)?, request.input.clone());
    let (prefix, after) = (&input.prefix.unwrap_or_default(), &input.marker.unwrap_or_default());
    let (encoding, limit) = (&input.encoding_type, limit(input.max_keys)?);
    let page = bucket.list(Listing { prefix, delimiter: input.delimiter.as_deref(), after, limit }).await?;
    answer(ListObjectsOutput {
        name: Some(input.bucket),
        // Programs decode the prefix of the second version alone.
        prefix: Some(prefix.clone()),
        marker: Some(encode(encoding, after)),
        delimiter: input.delimiter.filter(|text| !text.is_empty()).map(|text| encode(encoding, &text)),
        max_keys: Some(limit as i32),
        contents: Some(page.contents(encoding, Some(bucket.owner()))),
        common_prefixes: Some(page.common_prefixes(encoding)),
        is_truncated: Some(page.next.is_some()),
        next_marker: page.next.map(|key| encode(encoding, &key)),
        encoding_type: input.encoding_type,
        request_charged: None,
    })
}

pub async fn objects_v2(request: S3Request<ListObjectsV2Input>) -> Answer<ListObjectsV2Output> {
    let (bucket, input) = (own(&request)?, request.input.clone());
    let resumed = input.continuation_token.as_ref().map(|token| {
        let key = BASE64_URL_SAFE_NO_PAD.decode(token).ok().and_then(|bytes| String::from_utf8(bytes).ok());
        key.ok_or_else(|| s3_error!(InvalidArgument, "the continuation token is not valid"))
    });
    let after = &resumed.transpose()?.max(input.start_after.clone()).unwrap_or_default();
    let (prefix, encoding, limit) = (&input.prefix.unwrap_or_default(), &input.encoding_type, limit(input.max_keys)?);
    let page = bucket.list(Listing { prefix, delimiter: input.delimiter.as_deref(), after, limit }).await?;
    answer(ListObjectsV2Output {
        name: Some(input.bucket),
        prefix: Some(encode(encoding, prefix)),
        start_after: input.start_after.map(|key| encode(encoding, &key)),
        delimiter: input.delimiter.filter(|text| !text.is_empty()).map(|text| encode(encoding, &text)),
        max_keys: Some(limit as i32),
        key_count: Some(page.len() as i32),
        contents: Some(page.contents(encoding, (input.fetch_owner == Some(true)).then(|| bucket.owner()))),
        common_prefixes: Some(page.common_prefixes(encoding)),
        is_truncated: Some(page.next.is_some()),
        continuation_token: input.continuation_token,
        next_continuation_token: page.next.map(|key| BASE64_URL_SAFE_NO_PAD.encode(key)),
        encoding_type: input.encoding_type,
        request_charged: None,
    })
}

/// As in a bucket that has never had versioning, each object has the one version `null`.
pub async fn versions(request: S3Request<ListObjectVersionsInput>) -> Answer<ListObjectVersionsOutput> {
    let (bucket, input) = (own(&request)?, request.input.clone());
    let (prefix, after) = (&input.prefix.unwrap_or_default(), &input.key_marker.unwrap_or_default());
    let (encoding, limit) = (&input.encoding_type, limit(input.max_keys)?);
    let page = bucket.list(Listing { prefix, delimiter: input.delimiter.as_deref(), after, limit }).await?;
    let version = |Object { key, e_tag, size, last_modified, owner, .. }| ObjectVersion {
        version_id: Some("null".into()),
        is_latest: Some(true),
        storage_class: Some(ObjectVersionStorageClass::from_static(ObjectVersionStorageClass::STANDARD)),
        key,
        e_tag,
        size,
        last_modified,
        owner,
        ..Default::default()
    };
    answer(ListObjectVersionsOutput {
        name: Some(input.bucket),
        prefix: Some(encode(encoding, prefix)),
        key_marker: Some(encode(encoding, after)),
        version_id_marker: Some(input.version_id_marker.unwrap_or_default()),
        delimiter: input.delimiter.filter(|text| !text.is_empty()).map(|text| encode(encoding, &text)),
        max_keys: Some(limit as i32),
        versions: Some(page.contents(encoding, Some(bucket.owner())).into_iter().map(version).collect()),
        common_prefixes: Some(page.common_prefixes(encoding)),
        is_truncated: Some(page.next.is_some()),
        next_version_id_marker: page.next.as_ref().map(|_| "null".into()),
        next_key_marker: page.next.map(|key| encode(encoding, &key)),
        encoding_type: input.encoding_type,
        ..Default::default()
    })
}
