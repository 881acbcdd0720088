//! Uploads from an HTML form, under a signed policy. The library would hold the file in memory, so these go around it.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::SystemTime;

use base64::prelude::{BASE64_STANDARD, Engine};
use bytes::Bytes;
use futures::{Stream, StreamExt, TryStreamExt};
use http::request::Parts;
use http::{HeaderMap, Method, StatusCode};
use hyper::body::Frame;
use s3s::dto::{PostResponse, Tagging, Timestamp};
use s3s::post_policy::{PostPolicy, PostPolicyCondition};
use s3s::xml::{Deserialize, Deserializer, Serialize, Serializer};
use s3s::{HttpResponse, S3Error, S3Result, StdError, s3_error};
use weft_core::proto::Credential;

use super::access::Guard;
use super::body::Body;
use super::conditions::Conditions;
use super::hosts::Hosts;
use super::key::{Key, MAX_KEY_BYTES};
use super::listing::escape;
use super::object::Description;
use super::query::{Query, header, header_map};
use super::served;
use super::signature::{SigningKey, verify_version_2};
use super::tags::Tags;

/// What is read of a form before its signature is known to be good. The parser reads ahead of the fields.
const MAX_UNSIGNED_BYTES: usize = 1 << 20;
const MAX_FIELDS_BYTES: usize = 64 << 10;
/// These say who signed, and nothing of the object.
const SIGNATURE_FIELDS: [&str; 5] =
    ["x-amz-algorithm", "x-amz-credential", "x-amz-date", "x-amz-security-token", "x-amz-signature"];

pub fn is_form(head: &Parts) -> bool {
    let content_type = header(&head.headers, "content-type").unwrap_or_default();
    head.method == Method::POST && content_type.trim().to_ascii_lowercase().starts_with("multipart/form-data")
}

fn malformed(cause: multer::Error) -> S3Error {
    s3_error!(MalformedPOSTRequest, "the form is malformed: {cause}")
}

/// The library also takes dates that are not ISO 8601, which S3 refuses.
fn parse_policy(encoded: &str) -> S3Result<PostPolicy> {
    let policy = PostPolicy::from_base64(encoded);
    let policy = policy.map_err(|cause| s3_error!(InvalidPolicyDocument, "the policy is malformed: {cause}"))?;
    let document: serde_json::Value =
        serde_json::from_slice(&BASE64_STANDARD.decode(encoded).unwrap_or_default()).unwrap_or_default();
    match document["expiration"].as_str().is_some_and(|date| date.contains('T')) {
        true => Ok(policy),
        false => Err(s3_error!(InvalidPolicyDocument, "the policy's expiration must be like 2030-01-31T12:00:00Z")),
    }
}

/// Those before the file, by their names in lower case.
#[derive(Default)]
struct Fields(BTreeMap<String, String>);

impl Fields {
    async fn read<'a>(form: &mut multer::Multipart<'a>) -> S3Result<(Self, multer::Field<'a>)> {
        let (mut fields, mut bytes) = (Self::default(), 0);
        while let Some(field) = form.next_field().await.map_err(malformed)? {
            let name = field.name().unwrap_or_default().to_ascii_lowercase();
            if name == "file" {
                // Some browsers send the whole path.
                let file_name = field.file_name().and_then(|path| path.rsplit(['/', '\\']).next()).unwrap_or_default();
                fields.0.entry("key".into()).and_modify(|key| *key = key.replacen("${filename}", file_name, 1));
                return Ok((fields, field));
            }
            let value = String::from_utf8(field.bytes().await.map_err(malformed)?.into());
            let value = value.map_err(|_| s3_error!(InvalidArgument, "the field {name:?} is not UTF-8"))?;
            bytes += name.len() + value.len();
            if bytes > MAX_FIELDS_BYTES {
                return Err(s3_error!(MaxPostPreDataLengthExceededError));
            }
            if fields.0.insert(name, value).is_some() {
                return Err(s3_error!(InvalidArgument, "the form has a field twice"));
            }
        }
        Err(s3_error!(IncorrectNumberOfFilesInPostRequest))
    }

    fn get(&self, name: &str) -> Option<&str> {
        self.0.get(name).map(String::as_str)
    }

    fn require(&self, name: &str) -> S3Result<&str> {
        self.get(name).ok_or_else(|| s3_error!(InvalidArgument, "the form needs the field {name} before its file"))
    }

    /// Either version of the signature covers the whole policy.
    async fn signer(&self, guard: &Guard) -> S3Result<Credential> {
        let policy = self.get("policy").ok_or_else(|| s3_error!(AccessDenied, "the form is not signed"))?;
        if let Some(signature) = self.get("x-amz-signature") {
            let (id, scope) = self.require("x-amz-credential")?.split_once('/').unwrap_or_default();
            if self.require("x-amz-algorithm")? != "AWS4-HMAC-SHA256" || !scope.ends_with("/s3/aws4_request") {
                return Err(s3_error!(InvalidArgument, "the form's algorithm or credential is malformed"));
            }
            let credential = guard.credential(id).await?;
            return SigningKey::new(&credential.secret, scope).verify(policy, signature).map(|()| credential);
        }
        let (signature, id) = (self.require("signature")?, self.require("awsaccesskeyid")?);
        let credential = guard.credential(id).await?;
        verify_version_2(&credential.secret, policy, signature).map(|()| credential)
    }

    /// Returns the sizes that the policy allows.
    fn check_policy(&self) -> S3Result<RangeInclusive<u64>> {
        let policy = parse_policy(self.require("policy")?)?;
        if policy.expiration <= Timestamp::from(SystemTime::now()) {
            return Err(s3_error!(AccessDenied, "the policy has expired"));
        }
        let (mut sizes, mut covered) = (0..=u64::MAX, vec!["awsaccesskeyid", "policy", "signature", "x-amz-signature"]);
        for condition in &policy.conditions {
            let given = |field| self.get(field).unwrap_or_default();
            let (field, holds) = match condition {
                PostPolicyCondition::Eq { field, value } => (field, given(field) == value),
                // A browser goes by the last of a list of types.
                PostPolicyCondition::StartsWith { field, prefix } if field == "content-type" => {
                    (field, given(field).split(',').all(|it| it.trim_start().starts_with(prefix)))
                }
                PostPolicyCondition::StartsWith { field, prefix } => (field, given(field).starts_with(prefix)),
                PostPolicyCondition::ContentLengthRange { min, max } => {
                    sizes = *min.max(sizes.start())..=*max.min(sizes.end());
                    continue;
                }
            };
            if !holds {
                return Err(s3_error!(AccessDenied, "the field {field:?} does not meet the policy"));
            }
            covered.push(field);
        }
        // A checksum can only make an upload fail.
        let is_free = |name: &str| name.starts_with("x-ignore-") || name.starts_with("x-amz-checksum-");
        match self.0.keys().find(|name| !covered.contains(&name.as_str()) && !is_free(name)) {
            Some(name) => Err(s3_error!(AccessDenied, "the policy has no condition on the field {name:?}")),
            None => Ok(sizes),
        }
    }

    /// The fields as the headers of a `PUT`.
    fn headers(&self) -> HeaderMap {
        let fields = self.0.iter().filter(|(name, _)| !SIGNATURE_FIELDS.contains(&name.as_str()));
        header_map(fields.map(|(name, value)| (if name == "acl" { "x-amz-acl" } else { name }, value)))
    }

    fn description(&self, headers: &HeaderMap) -> S3Result<Description> {
        let metadata =
            self.0.iter().filter_map(|(name, it)| Some((name.strip_prefix("x-amz-meta-")?.into(), it.clone())));
        let mut description = Description::of_request(headers, &Query::parse(""), Some(metadata.collect()))?;
        if let Some(document) = self.get("tagging") {
            let tagging = Tagging::deserialize(&mut Deserializer::new(document.as_bytes()));
            description.tags = Tags::of_set(&tagging.map_err(|_| s3_error!(MalformedXML))?.tag_set)?;
        }
        Ok(description)
    }

    fn answer(&self, bucket: &str, key: &str, location: &str, object: &Description) -> S3Result<HttpResponse> {
        let (etag, mut response) = (&format!("\"{}\"", object.etag), HttpResponse::new(s3s::Body::empty()));
        let redirect = self.get("success_action_redirect").or(self.get("redirect"));
        let redirect =
            redirect.filter(|url| url.parse::<http::Uri>().is_ok_and(|url| url.scheme().is_some())).map(|url| {
                let mut query = form_urlencoded::Serializer::new(String::new());
                let query = query.extend_pairs([("bucket", bucket), ("key", key), ("etag", etag)]).finish();
                format!("{url}{}{query}", if url.contains('?') { '&' } else { '?' })
            });
        *response.headers_mut() =
            header_map([("etag", etag.as_str()), ("location", redirect.as_deref().unwrap_or(location))]);
        response.headers_mut().extend(header_map(&object.checksums));
        *response.status_mut() = match self.get("success_action_status") {
            _ if redirect.is_some() => StatusCode::SEE_OTHER,
            Some("200") => StatusCode::OK,
            Some("201") => {
                let mut document = Vec::new();
                let mut writer = Serializer::new(&mut document);
                let written =
                    writer.decl().and_then(|()| PostResponse { location, bucket, key, etag }.serialize(&mut writer));
                written.map_err(S3Error::internal_error)?;
                *response.body_mut() = document.into();
                response.headers_mut().extend(header_map([("content-type", "application/xml")]));
                StatusCode::CREATED
            }
            _ => StatusCode::NO_CONTENT,
        };
        Ok(response)
    }
}

pub(super) async fn upload(guard: &Guard, hosts: &Hosts, head: &Parts, body: s3s::Body) -> S3Result<HttpResponse> {
    served::check("PostObject", &Query::of(&head.uri), &head.headers)?;
    let (host, path) = (header(&head.headers, "host").unwrap_or_default(), head.uri.path().trim_matches('/'));
    let name = match hosts.bucket(host) {
        Some(bucket) if path.is_empty() => bucket,
        None if !path.is_empty() && !path.contains('/') => path,
        _ => return Err(s3_error!(MethodNotAllowed, "a form is sent to its bucket")),
    };
    let boundary =
        multer::parse_boundary(header(&head.headers, "content-type").unwrap_or_default()).map_err(malformed)?;
    let is_signed = Arc::new(AtomicBool::new(false));
    let mut form = multer::Multipart::new(rationed(body, is_signed.clone()), boundary);
    let (mut fields, file) = Fields::read(&mut form).await?;
    let credential = fields.signer(guard).await?;
    let bucket = guard.admit(&credential, Some(name), &head.method).await?;
    if fields.0.insert("bucket".into(), name.into()).is_some_and(|given| given != name) {
        return Err(s3_error!(AccessDenied, "the form is for another bucket"));
    }
    let (text, sizes, headers) = (fields.require("key")?, fields.check_policy()?, &fields.headers());
    if text.len() > MAX_KEY_BYTES {
        return Err(s3_error!(KeyTooLongError));
    }
    served::check("PostObject", &Query::parse(""), headers)?;
    let (key, description) = (Key::parse(text)?, fields.description(headers)?);

    is_signed.store(true, Ordering::Relaxed);
    let mut size = 0;
    let frames = file.map_err(malformed).and_then(|bytes| {
        size += bytes.len() as u64;
        std::future::ready(if size > *sizes.end() { Err(s3_error!(EntityTooLarge)) } else { Ok(Frame::data(bytes)) })
    });
    let body = Body { frames: frames.boxed(), length: None, headers };
    let draft = bucket.receive(&bucket.nearest(key.directory()).await?.0, body, description, None).await?;
    if !sizes.contains(&draft.description.stamp.size) {
        return Err(s3_error!(EntityTooSmall, "the file is smaller than the policy allows"));
    }
    let object = bucket.put(key, draft, &Conditions::default()).await?;
    let location = format!("https://{host}{}/{}", head.uri.path().trim_end_matches('/'), escape(text));
    fields.answer(name, text, &location, &object)
}

/// The parser keeps whatever precedes a field, so that is limited. It also takes all that is ready, and misses the
/// first boundary if the body ends in the same call. So it gets one piece, or the end, at a time.
fn rationed(body: s3s::Body, is_signed: Arc<AtomicBool>) -> impl Stream<Item = Result<Bytes, StdError>> {
    let pieces = futures::stream::unfold(body, |mut body| async {
        tokio::task::yield_now().await;
        Some((body.next().await?, body))
    });
    let mut read = 0;
    pieces.map(move |bytes| {
        read += bytes.as_ref().map_or(0, Bytes::len);
        let is_allowed = read <= MAX_UNSIGNED_BYTES || is_signed.load(Ordering::Relaxed);
        if is_allowed { bytes } else { Err("too much comes before the file".into()) }
    })
}
