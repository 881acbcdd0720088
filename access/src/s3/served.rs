//! What the gateway understands of each request.
//!
//! S3 tells its operations apart by query keys and headers, and gains new ones. The library takes a request with a key
//! that it does not know for the plain operation, so `DELETE key?annotation` would delete the object. This is therefore
//! a list of what is served, and everything else is refused before it has any effect.

use std::collections::HashSet;

use http::HeaderMap;
use s3s::{S3Error, S3Result, s3_error};

use super::checksum::Algorithm;
use super::query::Query;

/// A name that ends in a dash stands for all that start with it.
type Names = &'static [&'static str];

/// Signatures, and what SDKs add to any request.
const ANY_QUERY: Names = &[
    "AWSAccessKeyId",
    "Expires",
    "Signature",
    "X-Amz-Algorithm",
    "X-Amz-Content-Sha256",
    "X-Amz-Credential",
    "X-Amz-Date",
    "X-Amz-Expires",
    "X-Amz-Security-Token",
    "X-Amz-Signature",
    "X-Amz-SignedHeaders",
    "content-md5",
    "content-type",
    "x-amz-checksum-mode",
    "x-amz-request-payer",
    "x-amz-sdk-checksum-algorithm",
    "x-amz-te",
    "x-amz-user-agent",
    "x-id",
];
const ANY_HEADERS: Names = &[
    "x-amz-api-version",
    "x-amz-checksum-mode",
    "x-amz-content-sha256",
    "x-amz-date",
    "x-amz-expected-bucket-owner",
    "x-amz-request-payer",
    "x-amz-security-token",
    "x-amz-te",
    "x-amz-user-agent",
];
const READ_QUERY: Names = &[
    "partNumber",
    "response-cache-control",
    "response-content-disposition",
    "response-content-encoding",
    "response-content-language",
    "response-content-type",
    "response-expires",
    "versionId",
];
/// Presigners move these from the headers to the query.
const DESCRIBING_QUERY: Names = &["x-amz-acl", "x-amz-meta-", "x-amz-storage-class", "x-amz-tagging"];
const LIST_QUERY: Names = &["delimiter", "encoding-type", "prefix"];

const READ: Names = &["if-match", "if-modified-since", "if-none-match", "if-range", "if-unmodified-since", "range"];
const REPLACE: Names = &["if-match", "if-none-match"];
/// Some programs repeat these on each request of a multipart upload, where S3 ignores them.
const DESCRIBE: Names = &["x-amz-acl", "x-amz-meta-", "x-amz-storage-class", "x-amz-tagging"];
const CHECKSUMS: Names = &["x-amz-checksum-", "x-amz-sdk-checksum-algorithm"];
const CHUNKS: Names = &["x-amz-decoded-content-length", "x-amz-trailer"];
const COPY: Names = &[
    "x-amz-copy-source",
    "x-amz-copy-source-if-match",
    "x-amz-copy-source-if-modified-since",
    "x-amz-copy-source-if-none-match",
    "x-amz-copy-source-if-unmodified-since",
    "x-amz-source-expected-bucket-owner",
];
const DIRECTIVES: Names = &["x-amz-metadata-directive", "x-amz-object-annotation-directive", "x-amz-tagging-directive"];
const CHOOSE_CHECKSUM: Names = &["x-amz-checksum-algorithm", "x-amz-checksum-type", "x-amz-sdk-checksum-algorithm"];
/// No object is ever locked, so there is nothing to bypass.
const BYPASS: Names = &["x-amz-bypass-governance-retention"];
const LIST: Names = &["x-amz-optional-object-attributes"];

/// The CRC32 of no bytes. SDKs put it into a presigned URL, since they do not have the body yet.
const PLACEHOLDER: (&str, &str) = ("x-amz-checksum-crc32", "AAAAAA==");

/// The query keys and the headers of an operation.
fn understood(operation: &str) -> Option<(&'static [Names], &'static [Names])> {
    Some(match operation {
        "GetObject" | "HeadObject" => (&[READ_QUERY], &[READ]),
        "GetObjectAttributes" => (
            &[&["attributes", "versionId"]],
            &[&["x-amz-max-parts", "x-amz-object-attributes", "x-amz-part-number-marker"]],
        ),
        "GetObjectAcl" => (&[&["acl", "versionId"]], &[]),
        "PutObject" => (&[DESCRIBING_QUERY], &[REPLACE, DESCRIBE, CHECKSUMS, CHUNKS]),
        "PostObject" => (&[], &[DESCRIBE, CHECKSUMS]),
        "CopyObject" => (&[], &[REPLACE, DESCRIBE, COPY, CHOOSE_CHECKSUM, DIRECTIVES]),
        "DeleteObject" => (&[&["versionId"]], &[&["if-match"], BYPASS]),
        "DeleteObjects" => (&[&["delete"]], &[CHECKSUMS, BYPASS]),
        "GetObjectTagging" | "DeleteObjectTagging" => (&[&["tagging", "versionId"]], &[]),
        "PutObjectTagging" => (&[&["tagging", "versionId"]], &[CHECKSUMS]),

        "CreateMultipartUpload" => (&[&["uploads"], DESCRIBING_QUERY], &[DESCRIBE, CHOOSE_CHECKSUM]),
        "UploadPart" => (&[&["partNumber", "uploadId"]], &[DESCRIBE, CHECKSUMS, CHUNKS]),
        "UploadPartCopy" => (&[&["partNumber", "uploadId"]], &[DESCRIBE, COPY, &["x-amz-copy-source-range"]]),
        "CompleteMultipartUpload" => (&[&["uploadId"]], &[REPLACE, DESCRIBE, CHECKSUMS, &["x-amz-mp-object-size"]]),
        "AbortMultipartUpload" => (&[&["uploadId"]], &[]),
        "ListParts" => (&[&["max-parts", "part-number-marker", "uploadId"]], &[]),
        "ListMultipartUploads" => (&[LIST_QUERY, &["key-marker", "max-uploads", "upload-id-marker", "uploads"]], &[]),

        "ListObjects" => (&[LIST_QUERY, &["marker", "max-keys"]], &[LIST]),
        "ListObjectsV2" => {
            (&[LIST_QUERY, &["continuation-token", "fetch-owner", "list-type", "max-keys", "start-after"]], &[LIST])
        }
        "ListObjectVersions" => (&[LIST_QUERY, &["key-marker", "max-keys", "version-id-marker", "versions"]], &[LIST]),

        "ListBuckets" => (&[&["max-buckets", "prefix"]], &[]),
        "HeadBucket" => (&[], &[]),
        "CreateBucket" => (&[], &[CHECKSUMS, &["x-amz-acl", "x-amz-bucket-object-lock-enabled"]]),
        "GetBucketAccelerateConfiguration" => (&[&["accelerate"]], &[]),
        "GetBucketAcl" => (&[&["acl"]], &[]),
        "GetBucketCors" => (&[&["cors"]], &[]),
        "GetBucketEncryption" => (&[&["encryption"]], &[]),
        "GetBucketLifecycleConfiguration" => (&[&["lifecycle"]], &[]),
        "GetBucketLocation" => (&[&["location"]], &[]),
        "GetBucketLogging" => (&[&["logging"]], &[]),
        "GetBucketNotificationConfiguration" => (&[&["notification"]], &[]),
        "GetBucketOwnershipControls" => (&[&["ownershipControls"]], &[]),
        "GetBucketPolicy" => (&[&["policy"]], &[]),
        "GetBucketPolicyStatus" => (&[&["policyStatus"]], &[]),
        "GetBucketReplication" => (&[&["replication"]], &[]),
        "GetBucketRequestPayment" => (&[&["requestPayment"]], &[]),
        "GetBucketTagging" => (&[&["tagging"]], &[]),
        "GetBucketVersioning" => (&[&["versioning"]], &[]),
        "GetBucketWebsite" => (&[&["website"]], &[]),
        "GetObjectLockConfiguration" => (&[&["object-lock"]], &[]),
        "GetPublicAccessBlock" => (&[&["publicAccessBlock"]], &[]),
        _ => return None,
    })
}

fn is_among(name: &str, lists: &[Names]) -> bool {
    let fits = |known: &&str| if known.ends_with('-') { name.starts_with(known) } else { name == *known };
    lists.iter().any(|names| names.iter().any(fits))
}

/// Other headers, such as those of proxies and of tracing, change nothing.
fn has_meaning(header: &str) -> bool {
    header.starts_with("x-amz-") || header.starts_with("if-") || matches!(header, "range" | "content-range")
}

/// Whether the value asks for no more than the gateway does anyway.
fn is_served(name: &str, value: &[u8]) -> bool {
    let is_algorithm = |name: &[u8]| str::from_utf8(name).ok().and_then(Algorithm::named).is_some();
    match name {
        "versionId" => value == b"null",
        "x-amz-acl" => matches!(value, b"" | b"private" | b"bucket-owner-read" | b"bucket-owner-full-control"),
        "x-amz-storage-class" => matches!(value, b"" | b"STANDARD"),
        "x-amz-bucket-object-lock-enabled" => value.eq_ignore_ascii_case(b"false"),
        "x-amz-metadata-directive" | "x-amz-tagging-directive" => matches!(value, b"COPY" | b"REPLACE"),
        // No object has annotations, so both come to the same.
        "x-amz-object-annotation-directive" => matches!(value, b"COPY" | b"EXCLUDE"),
        "x-amz-checksum-algorithm" | "x-amz-sdk-checksum-algorithm" => is_algorithm(value),
        "x-amz-checksum-type" => matches!(value, b"COMPOSITE" | b"FULL_OBJECT"),
        "x-amz-checksum-mode" => true,
        "x-amz-trailer" => str::from_utf8(value).ok().and_then(Algorithm::of_header).is_some(),
        // The library takes an empty header for an absent one, which would drop the condition.
        "if-match" | "if-none-match" | "x-amz-copy-source-if-match" | "x-amz-copy-source-range" => !value.is_empty(),
        _ => !name.starts_with("x-amz-checksum-") || Algorithm::of_header(name).is_some(),
    }
}

fn unserved(what: &str, name: &str, operation: &str) -> S3Error {
    s3_error!(NotImplemented, "{operation} with this {what} is not supported: {name:?}")
}

pub fn check(operation: &str, query: &Query, headers: &HeaderMap) -> S3Result<()> {
    let (keys, names) =
        understood(operation).ok_or_else(|| s3_error!(NotImplemented, "{operation} is not supported"))?;
    let mut seen = HashSet::new();
    for (key, value) in query.pairs().filter(|pair| *pair != PLACEHOLDER) {
        if !(is_among(key, &[ANY_QUERY]) || is_among(key, keys)) || !is_served(key, value.as_bytes()) {
            return Err(unserved("query parameter", key, operation));
        }
        if !seen.insert(key) {
            return Err(s3_error!(InvalidArgument, "the query has {key:?} twice"));
        }
    }
    for (name, value) in headers.iter().map(|(name, value)| (name.as_str(), value.as_bytes())) {
        if has_meaning(name) && !((is_among(name, &[ANY_HEADERS]) || is_among(name, names)) && is_served(name, value)) {
            return Err(unserved("header", name, operation));
        }
    }
    Ok(())
}

/// Whether a version 2 signature covers the whole query. It leaves out all keys but a fixed few.
pub fn is_covered_by_version_2(query: &Query) -> bool {
    let covered = &["AWSAccessKeyId", "Expires", "Signature", "content-md5", "content-type", "uploadId", "uploads"];
    query.pairs().all(|(key, _)| is_among(key, &[covered, READ_QUERY]))
}
