//! The requests that read one object.

use s3s::dto::*;
use s3s::{S3Request, S3Response, s3_error};

use super::{Answer, object, own};
use crate::s3::checksum::{type_of, with_checksums};
use crate::s3::conditions::Conditions;
use crate::s3::connection::Amendment;
use crate::s3::download::{Selection, Selector};
use crate::s3::key::Key;
use crate::s3::listing::limit;
use crate::s3::object::{Description, Object};
use crate::s3::query::{header, header_map};

// The inputs of GET and HEAD have the same fields under different types, and so do the outputs.

macro_rules! asked {
    ($request:ident) => {{
        let input = &$request.input;
        let conditions = Conditions {
            matches: input.if_match.clone(),
            differs: input.if_none_match.clone(),
            modified_since: input.if_modified_since.clone(),
            unmodified_since: input.if_unmodified_since.clone(),
        };
        let if_range = header(&$request.headers, "if-range");
        (Key::parse(&input.key)?, conditions, Selector { range: input.range, if_range, part_number: input.part_number })
    }};
}

macro_rules! read_answer {
    ($input:expr, $object:expr, $selection:expr, $output:expr) => {{
        let (input, object, mut output): (_, Object, _) = ($input, $object, $output);
        let Selection { span, is_partial, checksums, parts_count } = $selection;
        (output.accept_ranges, output.content_length) = (Some("bytes".into()), Some((span.end - span.start) as i64));
        output.content_range = is_partial.then(|| format!("bytes {}-{}/{}", span.start, span.end - 1, object.size()));
        (output.e_tag, output.last_modified) = (Some(object.etag()), Some(object.modified()));
        (output.expires, output.parts_count) = (input.response_expires, parts_count);
        if input.checksum_mode.is_some() && !checksums.is_empty() {
            output = with_checksums!(output, &checksums);
            output.checksum_type = type_of(&object.description.checksums);
        }
        let Description { mut headers, metadata, tags, .. } = object.description;
        output.metadata = Some(metadata);
        headers.entry("content-type".into()).or_insert_with(|| "application/octet-stream".into());
        headers.retain(|name, _| name != "expires" || output.expires.is_none());
        let more = [
            ("cache-control", input.response_cache_control),
            ("content-disposition", input.response_content_disposition),
            ("content-encoding", input.response_content_encoding),
            ("content-language", input.response_content_language),
            ("content-type", input.response_content_type),
            ("x-amz-tagging-count", tags.count().map(|count| count.to_string())),
        ];
        headers.extend(more.into_iter().filter_map(|(name, value)| Some((name.to_owned(), value?))));
        Ok(S3Response::with_headers(output, header_map(&headers)))
    }};
}

pub async fn get(request: S3Request<GetObjectInput>) -> Answer<GetObjectOutput> {
    let (key, conditions, selector) = asked!(request);
    let (object, selection, body) = own(&request)?.download(key, &conditions, &selector).await?;
    read_answer!(request.input, object, selection, GetObjectOutput { body, ..Default::default() })
}

pub async fn head(request: S3Request<HeadObjectInput>) -> Answer<HeadObjectOutput> {
    let (key, conditions, selector) = asked!(request);
    let object = own(&request)?.require(key, &conditions).await?;
    let selection = selector.select(&object)?;
    read_answer!(request.input, object, selection, HeadObjectOutput::default())
}

pub async fn attributes(request: S3Request<GetObjectAttributesInput>) -> Answer<GetObjectAttributesOutput> {
    let (input, object) = (&request.input, object(&request, &request.input.key).await?);
    let (sums, etag) = (&object.description.checksums, &object.description.etag);
    let mut output = GetObjectAttributesOutput { last_modified: Some(object.modified()), ..Default::default() };
    for name in input.object_attributes.iter().flat_map(|names| names.as_str().split(',')) {
        match name.trim() {
            ObjectAttributes::ETAG => output.e_tag = Some(object.etag()),
            ObjectAttributes::OBJECT_SIZE => output.object_size = Some(object.size() as i64),
            ObjectAttributes::STORAGE_CLASS => {
                output.storage_class = Some(StorageClass::from_static(StorageClass::STANDARD))
            }
            ObjectAttributes::OBJECT_PARTS => {
                output.object_parts = parts(&object, limit(input.max_parts)?, input.part_number_marker)
            }
            ObjectAttributes::CHECKSUM => {
                let typed = type_of(sums).map(|kind| Checksum { checksum_type: Some(kind), ..Default::default() });
                output.checksum = typed.map(|checksum| with_checksums!(checksum, sums));
            }
            other => return Err(s3_error!(InvalidArgument, "there is no attribute {other:?}")),
        }
    }
    let mut response = S3Response::new(output);
    // Here alone, S3 gives an ETag without quotes.
    response.extensions.insert(Amendment { from: format!("\"{etag}\""), to: etag.clone() });
    Ok(response)
}

fn parts(object: &Object, limit: usize, marker: Option<i32>) -> Option<GetObjectAttributesParts> {
    let all = object.description.parts.list(object.size(), &object.description.checksums);
    let total = Some(all.len() as i32).filter(|total| *total > 0)?;
    let mut later = (1..).zip(all).filter(|(number, _)| Some(*number) > marker).map(|(number, part)| {
        let size = Some((part.range.end - part.range.start) as i64);
        with_checksums!(ObjectPart { part_number: Some(number), size, ..Default::default() }, &part.checksums)
    });
    let parts = Vec::from_iter(later.by_ref().take(limit));
    Some(GetObjectAttributesParts {
        is_truncated: Some(later.next().is_some()),
        max_parts: Some(limit as i32),
        part_number_marker: marker.or(Some(0)),
        next_part_number_marker: parts.last().and_then(|part| part.part_number),
        parts: Some(parts),
        total_parts_count: Some(total),
    })
}
