//! The requests that put, copy and delete whole objects.

use std::time::SystemTime;

use s3s::dto::{self, *};
use s3s::{S3Request, s3_error};

use super::{Answer, answer, own};
use crate::s3::body::{Body, Document};
use crate::s3::checksum::{Algorithm, type_of, with_checksums};
use crate::s3::conditions::Conditions;
use crate::s3::key::Key;
use crate::s3::object::Description;
use crate::s3::query::Query;

const MAX_BATCH_KEYS: usize = 1000;

/// The inputs of both kinds of copy have these fields.
macro_rules! source_conditions {
    ($input:expr) => {
        $crate::s3::conditions::Conditions {
            matches: $input.copy_source_if_match.clone(),
            differs: $input.copy_source_if_none_match.clone(),
            modified_since: $input.copy_source_if_modified_since.clone(),
            unmodified_since: $input.copy_source_if_unmodified_since.clone(),
        }
    };
}

pub(super) use source_conditions;

pub async fn put(mut request: S3Request<PutObjectInput>) -> Answer<PutObjectOutput> {
    let (stream, metadata) = (request.input.body.take(), request.input.metadata.take());
    let (bucket, key, body) = (own(&request)?, Key::parse(&request.input.key)?, Body::of(&request, stream)?);
    let description = Description::of_request(&request.headers, &Query::of(&request.uri), metadata)?;
    let draft = bucket.receive(&bucket.nearest(key.directory()).await?.0, body, description, None).await?;
    let Description { etag, checksums, .. } = bucket.put(key, draft, &Conditions::of_write(&request.headers)?).await?;
    let (e_tag, checksum_type) = (Some(ETag::Strong(etag)), type_of(&checksums));
    answer(with_checksums!(PutObjectOutput { e_tag, checksum_type, ..Default::default() }, &checksums))
}

pub async fn copy(request: S3Request<CopyObjectInput>) -> Answer<CopyObjectOutput> {
    let (bucket, input, headers) = (own(&request)?, &request.input, &request.headers);
    let (from, to) = (bucket.source_key(&input.copy_source)?, Key::parse(&input.key)?.as_file()?);
    let given = Description::of_request(headers, &Query::of(&request.uri), input.metadata.clone())?;
    let (conditions, algorithm) = (Conditions::of_write(headers)?, Algorithm::chosen(headers));
    let replaces_metadata =
        input.metadata_directive.as_ref().is_some_and(|it| it.as_str() == MetadataDirective::REPLACE);
    let replaces_tags = input.tagging_directive.as_ref().is_some_and(|it| it.as_str() == TaggingDirective::REPLACE);
    let is_change = replaces_metadata || replaces_tags || algorithm.is_some() || input.storage_class.is_some();
    if from.path() == to.path() && !is_change {
        return Err(s3_error!(InvalidRequest, "a copy of an object onto itself must change something"));
    }
    let mut draft = bucket.copy(from, &source_conditions!(input), None, to).await?;
    if replaces_metadata {
        (draft.description.headers, draft.description.metadata) = (given.headers, given.metadata);
    }
    if replaces_tags {
        draft.description.tags = given.tags;
    }
    if let Some(algorithm) = algorithm {
        bucket.add_checksum(&mut draft, algorithm).await?;
    }
    bucket.publish(to, &mut draft, &conditions).await?;
    let Description { etag, checksums, .. } = draft.description;
    let (e_tag, last_modified) = (Some(ETag::Strong(etag)), Some(SystemTime::now().into()));
    let result = CopyObjectResult { e_tag, last_modified, checksum_type: type_of(&checksums), ..Default::default() };
    answer(CopyObjectOutput { copy_object_result: Some(with_checksums!(result, &checksums)), ..Default::default() })
}

pub async fn delete_many(request: S3Request<DeleteObjectsInput>) -> Answer<DeleteObjectsOutput> {
    Document::verify(&request.extensions, &request.headers)?;
    let (bucket, Delete { objects, quiet }) = (own(&request)?, request.input.delete.clone());
    if objects.len() > MAX_BATCH_KEYS {
        return Err(s3_error!(MalformedXML, "a batch has at most {MAX_BATCH_KEYS} keys"));
    }
    let (mut deleted, mut errors) = (Vec::new(), Vec::new());
    for ObjectIdentifier { key, e_tag, version_id, size, last_modified_time } in objects {
        let delete = async {
            if version_id.as_ref().is_some_and(|id| id != "null") || size.is_some() || last_modified_time.is_some() {
                return Err(s3_error!(NotImplemented, "only a key and an ETag can choose an object"));
            }
            let conditions = Conditions { matches: e_tag.map(ETagCondition::ETag), ..Default::default() };
            bucket.delete(Key::parse(&key)?, &conditions).await
        };
        match delete.await {
            Ok(()) if quiet == Some(true) => {}
            Ok(()) => deleted.push(DeletedObject { key: Some(key), version_id, ..Default::default() }),
            Err(error) => {
                let (code, message) = (Some(error.code().as_str().to_owned()), error.message().map(str::to_owned));
                errors.push(dto::Error { key: Some(key), code, message, version_id });
            }
        }
    }
    answer(DeleteObjectsOutput { deleted: Some(deleted), errors: Some(errors), request_charged: None })
}
