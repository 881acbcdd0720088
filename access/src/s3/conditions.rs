//! The conditions that requests set on an object.

use http::HeaderMap;
use s3s::dto::{ETagCondition, Timestamp, TimestampFormat};
use s3s::{S3Error, S3Result, s3_error};

use super::object::Object;
use super::query::header_map;

#[derive(Default)]
pub struct Conditions {
    pub matches: Option<ETagCondition>,
    pub differs: Option<ETagCondition>,
    pub modified_since: Option<Timestamp>,
    pub unmodified_since: Option<Timestamp>,
}

fn fits(condition: &ETagCondition, object: &Object) -> bool {
    condition.as_etag().is_none_or(|etag| etag.value() == object.description.etag)
}

/// A cache needs these headers to renew its copy.
fn not_modified(object: &Object) -> S3Error {
    let kept =
        object.description.headers.iter().filter(|(name, _)| matches!(name.as_str(), "cache-control" | "expires"));
    let mut headers = header_map(kept);
    headers.extend(header_map([
        ("etag", format!("\"{}\"", object.description.etag)),
        ("last-modified", http_date(object)),
    ]));
    let mut error = s3_error!(NotModified);
    error.set_headers(headers);
    error
}

fn http_date(object: &Object) -> String {
    let mut text = Vec::new();
    let written = object.modified().format(TimestampFormat::HttpDate, &mut text);
    written.ok().and_then(|()| String::from_utf8(text).ok()).unwrap_or_default()
}

impl Conditions {
    /// Those of a request that replaces or deletes an object.
    pub fn of_write(headers: &HeaderMap) -> S3Result<Self> {
        let condition = |name: &str| {
            let parsed = headers.get(name).map(|value| ETagCondition::parse_http_header(value.as_bytes()));
            parsed.transpose().map_err(|_| s3_error!(InvalidArgument, "{name} is malformed"))
        };
        Ok(Self { matches: condition("if-match")?, differs: condition("if-none-match")?, ..Self::default() })
    }

    pub fn is_any(&self) -> bool {
        self.matches.is_some() || self.differs.is_some()
    }

    /// For a read. An ETag's condition overrides the date's.
    pub fn check_read(&self, object: &Object) -> S3Result<()> {
        let is_newer = |since: &Timestamp| object.modified() > *since;
        if !self
            .matches
            .as_ref()
            .map_or_else(|| !self.unmodified_since.as_ref().is_some_and(is_newer), |it| fits(it, object))
        {
            return Err(s3_error!(PreconditionFailed));
        }
        match self
            .differs
            .as_ref()
            .map_or_else(|| self.modified_since.as_ref().is_none_or(is_newer), |it| !fits(it, object))
        {
            true => Ok(()),
            false => Err(not_modified(object)),
        }
    }

    pub fn check_write(&self, present: Option<&Object>) -> S3Result<()> {
        match present {
            None if self.matches.is_some() => Err(s3_error!(NoSuchKey)),
            Some(object) if self.matches.as_ref().is_some_and(|it| !fits(it, object)) => {
                Err(s3_error!(PreconditionFailed))
            }
            Some(object) if self.differs.as_ref().is_some_and(|it| fits(it, object)) => {
                Err(s3_error!(PreconditionFailed))
            }
            _ => Ok(()),
        }
    }
}
