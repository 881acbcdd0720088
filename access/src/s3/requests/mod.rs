//! Each S3 request as calls on a bucket. The guard has checked the caller's rights, and that the request is understood.

mod lists;
mod multipart;
mod reads;
mod writes;

use http::StatusCode;
use s3s::dto::{self, *};
use s3s::{S3, S3Error, S3ErrorCode, S3Request, S3Response, S3Result, s3_error};

use super::body::Document;
use super::bucket::Bucket;
use super::conditions::Conditions;
use super::key::Key;
use super::object::{Object, timestamp};
use super::tags::Tags;

type Answer<T> = S3Result<S3Response<T>>;

pub struct Requests;

/// The one bucket that the caller's credential reaches.
fn own<T>(request: &S3Request<T>) -> S3Result<&Bucket> {
    request.extensions.get().ok_or_else(|| s3_error!(AccessDenied))
}

async fn object<T>(request: &S3Request<T>, key: &str) -> S3Result<Object> {
    own(request)?.require(Key::parse(key)?, &Conditions::default()).await
}

fn answer<T>(output: T) -> Answer<T> {
    Ok(S3Response::new(output))
}

/// What S3 says of a feature that a bucket does not use.
fn not_configured<T>(code: &'static str) -> Answer<T> {
    let mut error = S3Error::with_message(S3ErrorCode::Custom(code.into()), "the bucket has no such configuration");
    error.set_status_code(StatusCode::NOT_FOUND);
    Err(error)
}

fn full_control(bucket: &Bucket) -> Option<Vec<Grant>> {
    let (Owner { id, display_name }, type_) = (bucket.owner(), Type::from_static(Type::CANONICAL_USER));
    let grantee = Some(Grantee { id, display_name, type_, email_address: None, uri: None });
    Some(vec![Grant { grantee, permission: Some(Permission::from_static(Permission::FULL_CONTROL)) }])
}

#[tonic::async_trait]
impl S3 for Requests {
    async fn get_object(&self, request: S3Request<GetObjectInput>) -> Answer<GetObjectOutput> {
        reads::get(request).await
    }

    async fn head_object(&self, request: S3Request<HeadObjectInput>) -> Answer<HeadObjectOutput> {
        reads::head(request).await
    }

    async fn get_object_attributes(
        &self,
        request: S3Request<GetObjectAttributesInput>,
    ) -> Answer<GetObjectAttributesOutput> {
        reads::attributes(request).await
    }

    async fn put_object(&self, request: S3Request<PutObjectInput>) -> Answer<PutObjectOutput> {
        writes::put(request).await
    }

    async fn copy_object(&self, request: S3Request<CopyObjectInput>) -> Answer<CopyObjectOutput> {
        writes::copy(request).await
    }

    async fn delete_object(&self, request: S3Request<DeleteObjectInput>) -> Answer<DeleteObjectOutput> {
        own(&request)?.delete(Key::parse(&request.input.key)?, &Conditions::of_write(&request.headers)?).await?;
        answer(Default::default())
    }

    async fn delete_objects(&self, request: S3Request<DeleteObjectsInput>) -> Answer<DeleteObjectsOutput> {
        writes::delete_many(request).await
    }

    async fn get_object_tagging(&self, request: S3Request<GetObjectTaggingInput>) -> Answer<GetObjectTaggingOutput> {
        let tag_set = object(&request, &request.input.key).await?.description.tags.into_set();
        answer(GetObjectTaggingOutput { tag_set, version_id: None })
    }

    async fn put_object_tagging(&self, request: S3Request<PutObjectTaggingInput>) -> Answer<PutObjectTaggingOutput> {
        Document::verify(&request.extensions, &request.headers)?;
        own(&request)?
            .set_tags(Key::parse(&request.input.key)?, &Tags::of_set(&request.input.tagging.tag_set)?)
            .await?;
        answer(Default::default())
    }

    async fn delete_object_tagging(
        &self,
        request: S3Request<DeleteObjectTaggingInput>,
    ) -> Answer<DeleteObjectTaggingOutput> {
        own(&request)?.set_tags(Key::parse(&request.input.key)?, &Tags::default()).await?;
        answer(Default::default())
    }

    async fn get_object_acl(&self, request: S3Request<GetObjectAclInput>) -> Answer<GetObjectAclOutput> {
        let bucket = object(&request, &request.input.key).await.and(own(&request))?;
        answer(GetObjectAclOutput { grants: full_control(bucket), owner: Some(bucket.owner()), request_charged: None })
    }

    async fn list_objects(&self, request: S3Request<ListObjectsInput>) -> Answer<ListObjectsOutput> {
        lists::objects(request).await
    }

    async fn list_objects_v2(&self, request: S3Request<ListObjectsV2Input>) -> Answer<ListObjectsV2Output> {
        lists::objects_v2(request).await
    }

    async fn list_object_versions(
        &self,
        request: S3Request<ListObjectVersionsInput>,
    ) -> Answer<ListObjectVersionsOutput> {
        lists::versions(request).await
    }

    async fn create_multipart_upload(
        &self,
        request: S3Request<CreateMultipartUploadInput>,
    ) -> Answer<CreateMultipartUploadOutput> {
        multipart::create(request).await
    }

    async fn upload_part(&self, request: S3Request<UploadPartInput>) -> Answer<UploadPartOutput> {
        multipart::upload_part(request).await
    }

    async fn upload_part_copy(&self, request: S3Request<UploadPartCopyInput>) -> Answer<UploadPartCopyOutput> {
        multipart::copy_part(request).await
    }

    async fn complete_multipart_upload(
        &self,
        request: S3Request<CompleteMultipartUploadInput>,
    ) -> Answer<CompleteMultipartUploadOutput> {
        multipart::complete(request).await
    }

    async fn abort_multipart_upload(
        &self,
        request: S3Request<AbortMultipartUploadInput>,
    ) -> Answer<AbortMultipartUploadOutput> {
        let (bucket, input) = (own(&request)?, &request.input);
        let upload = bucket.upload(Key::parse(&input.key)?, &input.upload_id).await?;
        if bucket.abort_upload(&upload, false).await? {
            answer(Default::default())
        } else {
            Err(s3_error!(NoSuchUpload))
        }
    }

    async fn list_parts(&self, request: S3Request<ListPartsInput>) -> Answer<ListPartsOutput> {
        multipart::list_parts(request).await
    }

    async fn list_multipart_uploads(
        &self,
        request: S3Request<ListMultipartUploadsInput>,
    ) -> Answer<ListMultipartUploadsOutput> {
        multipart::list_uploads(request).await
    }

    async fn list_buckets(&self, request: S3Request<ListBucketsInput>) -> Answer<ListBucketsOutput> {
        let (bucket, prefix) = (own(&request)?, request.input.prefix.clone());
        let creation_date = Some(timestamp(bucket.nearest("").await?.0.created));
        let listed = dto::Bucket { name: Some(bucket.name.clone()), creation_date, bucket_region: None };
        let buckets = Vec::from_iter(bucket.name.starts_with(prefix.as_deref().unwrap_or_default()).then_some(listed));
        answer(ListBucketsOutput {
            buckets: Some(buckets),
            owner: Some(bucket.owner()),
            prefix,
            continuation_token: None,
        })
    }

    async fn head_bucket(&self, request: S3Request<HeadBucketInput>) -> Answer<HeadBucketOutput> {
        own(&request)?.nearest("").await.and_then(|_| answer(Default::default()))
    }

    /// A key is only ever for a volume that exists.
    async fn create_bucket(&self, _: S3Request<CreateBucketInput>) -> Answer<CreateBucketOutput> {
        Err(s3_error!(BucketAlreadyOwnedByYou))
    }

    async fn get_bucket_acl(&self, request: S3Request<GetBucketAclInput>) -> Answer<GetBucketAclOutput> {
        let bucket = own(&request)?;
        answer(GetBucketAclOutput { grants: full_control(bucket), owner: Some(bucket.owner()) })
    }

    async fn get_bucket_ownership_controls(
        &self,
        _: S3Request<GetBucketOwnershipControlsInput>,
    ) -> Answer<GetBucketOwnershipControlsOutput> {
        let object_ownership = ObjectOwnership::from_static(ObjectOwnership::BUCKET_OWNER_ENFORCED);
        let rules = vec![OwnershipControlsRule { object_ownership }];
        answer(GetBucketOwnershipControlsOutput { ownership_controls: Some(OwnershipControls { rules }) })
    }

    async fn get_bucket_policy_status(
        &self,
        _: S3Request<GetBucketPolicyStatusInput>,
    ) -> Answer<GetBucketPolicyStatusOutput> {
        answer(GetBucketPolicyStatusOutput { policy_status: Some(PolicyStatus { is_public: Some(false) }) })
    }

    async fn get_bucket_request_payment(
        &self,
        _: S3Request<GetBucketRequestPaymentInput>,
    ) -> Answer<GetBucketRequestPaymentOutput> {
        answer(GetBucketRequestPaymentOutput { payer: Some(Payer::from_static(Payer::BUCKET_OWNER)) })
    }

    async fn get_bucket_accelerate_configuration(
        &self,
        _: S3Request<GetBucketAccelerateConfigurationInput>,
    ) -> Answer<GetBucketAccelerateConfigurationOutput> {
        answer(Default::default())
    }

    async fn get_bucket_location(&self, _: S3Request<GetBucketLocationInput>) -> Answer<GetBucketLocationOutput> {
        answer(Default::default())
    }

    async fn get_bucket_logging(&self, _: S3Request<GetBucketLoggingInput>) -> Answer<GetBucketLoggingOutput> {
        answer(Default::default())
    }

    async fn get_bucket_notification_configuration(
        &self,
        _: S3Request<GetBucketNotificationConfigurationInput>,
    ) -> Answer<GetBucketNotificationConfigurationOutput> {
        answer(Default::default())
    }

    async fn get_bucket_versioning(&self, _: S3Request<GetBucketVersioningInput>) -> Answer<GetBucketVersioningOutput> {
        answer(Default::default())
    }

    async fn get_bucket_cors(&self, _: S3Request<GetBucketCorsInput>) -> Answer<GetBucketCorsOutput> {
        not_configured("NoSuchCORSConfiguration")
    }

    async fn get_bucket_encryption(&self, _: S3Request<GetBucketEncryptionInput>) -> Answer<GetBucketEncryptionOutput> {
        not_configured("ServerSideEncryptionConfigurationNotFoundError")
    }

    async fn get_bucket_lifecycle_configuration(
        &self,
        _: S3Request<GetBucketLifecycleConfigurationInput>,
    ) -> Answer<GetBucketLifecycleConfigurationOutput> {
        not_configured("NoSuchLifecycleConfiguration")
    }

    async fn get_bucket_policy(&self, _: S3Request<GetBucketPolicyInput>) -> Answer<GetBucketPolicyOutput> {
        not_configured("NoSuchBucketPolicy")
    }

    async fn get_bucket_replication(
        &self,
        _: S3Request<GetBucketReplicationInput>,
    ) -> Answer<GetBucketReplicationOutput> {
        not_configured("ReplicationConfigurationNotFoundError")
    }

    async fn get_bucket_tagging(&self, _: S3Request<GetBucketTaggingInput>) -> Answer<GetBucketTaggingOutput> {
        not_configured("NoSuchTagSet")
    }

    async fn get_bucket_website(&self, _: S3Request<GetBucketWebsiteInput>) -> Answer<GetBucketWebsiteOutput> {
        not_configured("NoSuchWebsiteConfiguration")
    }

    async fn get_object_lock_configuration(
        &self,
        _: S3Request<GetObjectLockConfigurationInput>,
    ) -> Answer<GetObjectLockConfigurationOutput> {
        not_configured("ObjectLockConfigurationNotFoundError")
    }

    async fn get_public_access_block(
        &self,
        _: S3Request<GetPublicAccessBlockInput>,
    ) -> Answer<GetPublicAccessBlockOutput> {
        not_configured("NoSuchPublicAccessBlockConfiguration")
    }
}
