//! The parts of AWS's signatures that the library does not check: those of chunks and of forms, the lifetime of a
//! presigned URL, and that a signature covers all that matters.

use aws_lc_rs::{constant_time, hmac};
use base64::prelude::{BASE64_STANDARD, Engine};
use http::HeaderMap;
use s3s::{S3Result, s3_error};

use super::query::{Query, header};
use super::served;

const MAX_PRESIGNED_SECONDS: u64 = 7 * 24 * 3600;
/// How far the signer's clock may be ahead. The library allows the same for version 4.
const MAX_SKEW_SECONDS: u64 = 15 * 60;

/// A version 4 key, which is derived from a secret and a scope of the form `DATE/REGION/SERVICE/aws4_request`.
pub struct SigningKey(hmac::Key);

impl SigningKey {
    pub fn new(secret: &str, scope: &str) -> Self {
        let first = hmac::Key::new(hmac::HMAC_SHA256, format!("AWS4{secret}").as_bytes());
        let next = |key, part: &str| hmac::Key::new(hmac::HMAC_SHA256, hmac::sign(&key, part.as_bytes()).as_ref());
        Self(scope.split('/').fold(first, next))
    }

    pub fn verify(&self, text: &str, signature: &str) -> S3Result<()> {
        compare(&weft_core::hex(hmac::sign(&self.0, text.as_bytes()).as_ref()), signature)
    }
}

pub fn verify_version_2(secret: &str, text: &str, signature: &str) -> S3Result<()> {
    let key = hmac::Key::new(hmac::HMAC_SHA1_FOR_LEGACY_USE_ONLY, secret.as_bytes());
    compare(&BASE64_STANDARD.encode(hmac::sign(&key, text.as_bytes())), signature)
}

fn compare(right: &str, given: &str) -> S3Result<()> {
    constant_time::verify_slices_are_equal(right.as_bytes(), given.as_bytes())
        .map_err(|_| s3_error!(SignatureDoesNotMatch))
}

/// A field of a version 4 `Authorization` header.
pub fn authorization_field<'a>(headers: &'a HeaderMap, name: &str) -> Option<&'a str> {
    let fields = header(headers, "authorization")?.strip_prefix("AWS4-HMAC-SHA256")?;
    fields.split([',', ' ']).find_map(|field| field.strip_prefix(name)?.strip_prefix('='))
}

pub fn check_lifetime(query: &Query) -> S3Result<()> {
    let is_within = |name, limit| query.get(name).is_none_or(|it| it.parse::<u64>().is_ok_and(|it| it <= limit));
    let latest = weft_core::now_ms() / 1000 + MAX_PRESIGNED_SECONDS + MAX_SKEW_SECONDS;
    if is_within("X-Amz-Expires", MAX_PRESIGNED_SECONDS) && is_within("Expires", latest) {
        return Ok(());
    }
    Err(s3_error!(AccessDenied, "a presigned URL can be valid for at most seven days"))
}

/// Otherwise whoever has a presigned URL could add to it, and turn it into another request, such as a copy.
pub fn check_coverage(headers: &HeaderMap, query: &Query, is_for_object: bool) -> S3Result<()> {
    // boto3 presigns with version 2 unless it is told otherwise. That covers every `x-amz-` header.
    if query.has("Signature") && is_for_object && served::is_covered_by_version_2(query) {
        return Ok(());
    }
    let is_version_2 =
        query.has("Signature") || header(headers, "authorization").is_some_and(|it| it.starts_with("AWS "));
    let signed = match query.has("X-Amz-Signature") {
        _ if is_version_2 => None,
        true => query.get("X-Amz-SignedHeaders"),
        false => authorization_field(headers, "SignedHeaders"),
    };
    let signed =
        signed.ok_or_else(|| s3_error!(InvalidRequest, "this request needs Signature Version 4 (AWS4-HMAC-SHA256)"))?;
    let matters = |name: &&str| name.starts_with("x-amz-") && *name != "x-amz-content-sha256";
    match headers.keys().map(|name| name.as_str()).filter(matters).find(|name| signed.split(';').all(|it| it != *name))
    {
        Some(name) => Err(s3_error!(AccessDenied, "the header {name} is not signed")),
        None => Ok(()),
    }
}
