//! Who may ask for what. The library has checked the signature by the time that `check` runs.

use http::Method;
use s3s::access::{S3Access, S3AccessContext};
use s3s::auth::{S3Auth, SecretKey};
use s3s::validation::NameValidation;
use s3s::{S3Result, s3_error};
use weft_core::path;
use weft_core::proto::Credential;

use super::bucket::Bucket;
use super::error::{if_present, refusal};
use super::query::{Query, header};
use super::{Gateway, served, signature};

/// Nothing is cached, so a revocation counts from the next request on.
#[derive(Clone)]
pub(super) struct Guard(pub Gateway);

impl Guard {
    pub async fn credential(&self, id: &str) -> S3Result<Credential> {
        if_present(self.0.admin.find_credential(id).await)?.ok_or_else(|| s3_error!(InvalidAccessKeyId))
    }

    /// The credential's bucket, if the request is within its rights.
    pub async fn admit(&self, credential: &Credential, bucket: Option<&str>, method: &Method) -> S3Result<Bucket> {
        let Credential { volume, volume_id, read_only, .. } = credential;
        if bucket.is_some_and(|bucket| bucket != volume) {
            return Err(s3_error!(AccessDenied, "this key is for the bucket {volume} alone"));
        }
        if *read_only && ![Method::GET, Method::HEAD].contains(method) {
            return Err(s3_error!(AccessDenied, "this key is read-only"));
        }
        let bucket = self.0.bucket(volume, *volume_id);
        // A session ties its changes to this volume, and not to a later one of the same name.
        bucket.client.open_session().await.map_err(refusal)?;
        Ok(bucket)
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
        let (headers, query, path) = (request.headers(), Query::of(request.uri()), request.s3_path());
        signature::check_coverage(headers, &query, path.as_object().is_some())?;
        let credential = self.credential(&signer.access_key).await?;
        let bucket = self.admit(&credential, path.get_bucket_name(), request.method()).await?;
        served::check(request.s3_op().name(), &query, headers)?;
        let owners = ["x-amz-expected-bucket-owner", "x-amz-source-expected-bucket-owner"];
        if owners.iter().filter_map(|name| header(headers, name)).any(|owner| owner != bucket.name) {
            return Err(s3_error!(AccessDenied, "the bucket's owner is {}", bucket.name));
        }
        let progress = request.extensions_mut().remove().unwrap_or_default();
        request.extensions_mut().insert(Bucket { progress, ..bucket });
        Ok(())
    }
}
