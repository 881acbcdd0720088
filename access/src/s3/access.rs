//! Who may ask for what. The library has checked the signature by the time that `check` runs.

use http::{HeaderMap, Method, Uri};
use percent_encoding::percent_decode_str;
use s3s::access::{S3Access, S3AccessContext};
use s3s::auth::{S3Auth, SecretKey};
use s3s::validation::NameValidation;
use s3s::{S3Result, s3_error};
use weft_core::path;
use weft_core::proto::Credential;

use super::Gateway;
use super::error::{if_present, refusal};

/// Headers that start like this ask for what the gateway cannot give. Ignoring them would be a false promise.
const UNSERVED_HEADERS: [&str; 7] = [
    "x-amz-server-side-encryption",
    "x-amz-copy-source-server-side-encryption",
    "x-amz-object-lock-",
    "x-amz-grant-",
    "x-amz-if-match-",
    "x-amz-write-offset-bytes",
    "x-amz-website-redirect-location",
];

/// Nothing is cached, so a revocation counts from the next request on.
#[derive(Clone)]
pub(super) struct Guard(pub Gateway);

impl Guard {
    async fn credential(&self, id: &str) -> S3Result<Credential> {
        if_present(self.0.admin.find_credential(id).await)?.ok_or_else(|| s3_error!(InvalidAccessKeyId))
    }
}

impl NameValidation for Guard {
    fn validate_bucket_name(&self, name: &str) -> bool {
        path::check_volume_name(name).is_ok()
    }
}

#[tonic::async_trait]
impl S3Auth for Guard {
    async fn get_secret_key(&self, access_key: &str) -> S3Result<SecretKey> {
        Ok(self.credential(access_key).await?.secret.into())
    }
}

#[tonic::async_trait]
impl S3Access for Guard {
    async fn check(&self, request: &mut S3AccessContext<'_>) -> S3Result<()> {
        let signer = request.credentials().ok_or_else(|| s3_error!(AccessDenied, "the request is not signed"))?;
        check_signed_headers(request.headers(), request.uri())?;
        let Credential { volume, volume_id, read_only, .. } = self.credential(&signer.access_key).await?;
        if request.s3_path().get_bucket_name().is_some_and(|bucket| bucket != volume) {
            return Err(s3_error!(AccessDenied, "this key is for the bucket {volume} alone"));
        }
        if read_only && ![Method::GET, Method::HEAD].contains(request.method()) {
            return Err(s3_error!(AccessDenied, "this key is read-only"));
        }
        if let Some(feature) = unserved_feature(request) {
            return Err(s3_error!(NotImplemented, "{feature} is not supported"));
        }
        let bucket = self.0.bucket(&volume, volume_id);
        // A session ties its changes to this volume, and not to a later one of the same name.
        bucket.client.open_session().await.map_err(refusal)?;
        request.extensions_mut().insert(bucket);
        Ok(())
    }
}

fn query(uri: &Uri, name: &str) -> Option<String> {
    let decode = |text| percent_decode_str(text).decode_utf8_lossy().into_owned();
    let pairs = uri.query()?.split('&').map(|pair| pair.split_once('=').unwrap_or((pair, "")));
    pairs.map(|(key, value)| (decode(key), decode(value))).find(|(key, _)| key == name).map(|(_, value)| value)
}

/// Otherwise whoever has a presigned URL could add headers that turn it into another request, such as a copy.
fn check_signed_headers(headers: &HeaderMap, uri: &Uri) -> S3Result<()> {
    let authorization = headers.get(http::header::AUTHORIZATION).and_then(|value| value.to_str().ok());
    let is_version_2 =
        query(uri, "Signature").is_some() || authorization.is_some_and(|text| !text.starts_with("AWS4-"));
    let signed = match query(uri, "X-Amz-Signature") {
        _ if is_version_2 => None,
        Some(_) => query(uri, "X-Amz-SignedHeaders"),
        None => authorization.and_then(|text| Some(text.split_once("SignedHeaders=")?.1.split(',').next()?.to_owned())),
    };
    let signed =
        signed.ok_or_else(|| s3_error!(InvalidRequest, "only Signature Version 4 (AWS4-HMAC-SHA256) is supported"))?;
    let matters = |name: &&str| name.starts_with("x-amz-") && *name != "x-amz-content-sha256";
    match headers.keys().map(|name| name.as_str()).filter(matters).find(|name| signed.split(';').all(|it| it != *name))
    {
        Some(name) => Err(s3_error!(AccessDenied, "the header {name} is not signed")),
        None => Ok(()),
    }
}

fn unserved_feature(request: &S3AccessContext<'_>) -> Option<String> {
    let header = request.headers().iter().find(|(name, value)| match name.as_str() {
        "x-amz-acl" => !matches!(value.as_bytes(), b"private" | b"bucket-owner-full-control"),
        "x-amz-tagging" => !value.is_empty(),
        name => UNSERVED_HEADERS.iter().any(|start| name.starts_with(start)),
    });
    let reads_part = request.method() != Method::PUT && query(request.uri(), "partNumber").is_some();
    (header.map(|(name, _)| format!("the header {name}")))
        .or_else(|| query(request.uri(), "versionId").filter(|id| id != "null").map(|_| "versionId".into()))
        .or_else(|| reads_part.then(|| "reading by partNumber".into()))
}
