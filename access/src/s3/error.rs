//! The one place where failures become S3's errors.

use http::StatusCode;
use s3s::{S3Error, S3ErrorCode};
use weft_core::{Code, Failure};

pub fn refusal(failure: Failure) -> S3Error {
    let custom = |name: &'static str| S3ErrorCode::Custom(name.into());
    let (code, status) = match failure.code() {
        Code::NotFound | Code::Stale | Code::SymlinkLoop => (S3ErrorCode::NoSuchKey, None),
        Code::Invalid => (S3ErrorCode::InvalidArgument, None),
        Code::NameTooLong => (S3ErrorCode::KeyTooLongError, None),
        Code::TooLarge => (S3ErrorCode::EntityTooLarge, None),
        Code::Denied => (S3ErrorCode::AccessDenied, None),
        Code::Exists | Code::NotDirectory | Code::IsDirectory | Code::NotEmpty => {
            let message = "a key is a path, and one name cannot be both a file and a directory";
            return S3Error::with_message(S3ErrorCode::InvalidArgument, message);
        }
        Code::Conflict => (custom("ConditionalRequestConflict"), Some(StatusCode::CONFLICT)),
        Code::NoSpace | Code::InlineFull => (custom("InsufficientStorage"), Some(StatusCode::INSUFFICIENT_STORAGE)),
        Code::QuotaExceeded => (custom("QuotaExceeded"), Some(StatusCode::FORBIDDEN)),
        _ if failure.is_transient() => (S3ErrorCode::ServiceUnavailable, None),
        _ => {
            tracing::warn!(%failure, "a request fails");
            (S3ErrorCode::InternalError, None)
        }
    };
    let mut error = S3Error::with_message(code, failure.message);
    status.into_iter().for_each(|status| error.set_status_code(status));
    error
}

/// Turns the failures that say that nothing is at a path into `None`.
pub fn if_present<T>(result: weft_core::Result<T>) -> s3s::S3Result<Option<T>> {
    match result {
        Err(failure)
            if matches!(failure.code(), Code::NotFound | Code::Stale | Code::NotDirectory | Code::SymlinkLoop) =>
        {
            Ok(None)
        }
        result => result.map(Some).map_err(refusal),
    }
}

/// How often a step is tried that others' changes can undo.
pub const TRIES: usize = 16;

pub fn contended() -> S3Error {
    refusal(Failure::conflict("the key keeps being changed by others"))
}
