//! Keys that are paths.

use s3s::{S3Result, s3_error};
use weft_core::path;

use super::error::refusal;

/// The directory in each volume's root that holds unfinished multipart uploads. No key reaches it.
pub const UPLOADS: &str = ".weft-uploads";
pub const MAX_KEY_BYTES: usize = 1024;

/// With a slash at its end, it names a directory.
#[derive(Clone, Copy)]
pub struct Key<'a>(&'a str);

impl<'a> Key<'a> {
    pub fn parse(text: &'a str) -> S3Result<Self> {
        let key = Self(text);
        if key.path().split('/').next() == Some(UPLOADS) {
            return Err(s3_error!(InvalidArgument, "the name {UPLOADS} is reserved"));
        }
        let checked = key.path().split('/').try_for_each(|name| path::check_name(name.as_bytes()));
        checked.map(|()| key).map_err(|failure| refusal(failure.context("a key must be a path")))
    }

    pub fn path(self) -> &'a str {
        self.0.strip_suffix('/').unwrap_or(self.0)
    }

    pub fn is_directory(self) -> bool {
        self.0.ends_with('/')
    }

    pub fn as_file(self) -> S3Result<Self> {
        if self.is_directory() {
            Err(s3_error!(InvalidArgument, "a key that ends in a slash is a directory, and has no data"))
        } else {
            Ok(self)
        }
    }

    pub fn directory(self) -> &'a str {
        split(self.path()).0
    }

    pub fn name(self) -> &'a str {
        split(self.path()).1
    }
}

/// The directory, which is empty for the root, and the name.
pub fn split(path: &str) -> (&str, &str) {
    path.rsplit_once('/').unwrap_or(("", path))
}
