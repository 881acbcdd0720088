//! What S3 knows of a file beyond its bytes, and the conditions that requests set on it.

use std::collections::{BTreeMap, HashMap};
use std::time::{Duration, UNIX_EPOCH};

use http::HeaderMap;
use s3s::dto::{ETag, ETagCondition, Timestamp};
use s3s::{S3Result, s3_error};
use serde::{Deserialize, Serialize};
use weft_client::{Client, Inode};
use weft_core::proto::operation::Kind;
use weft_core::proto::{Operation, SetXattr};

use super::error::if_present;

/// The extended attribute that holds a [`Description`], as JSON.
const DESCRIPTION: &[u8] = b"user.weft.s3";
const KEPT_HEADERS: [&str; 6] =
    ["cache-control", "content-disposition", "content-encoding", "content-language", "content-type", "expires"];
const MAX_METADATA_BYTES: usize = 2048;
/// The last second of the year 9999, after which no time can be written down.
const LAST_SECOND: i64 = 253_402_300_799;

/// It changes whenever the bytes of a file do, and is never that of another file.
#[derive(Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Stamp {
    pub inode: u64,
    pub size: u64,
    pub rewrites: u64,
}

impl From<&Inode> for Stamp {
    fn from(inode: &Inode) -> Self {
        Self { inode: inode.number, size: inode.size, rewrites: inode.rewrites }
    }
}

/// It is stored: add fields, and change none.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Description {
    /// `etag` and `checksums` hold while the file has this stamp. A mount can change it behind the gateway's back.
    pub stamp: Stamp,
    pub etag: String,
    /// By header name.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub checksums: BTreeMap<String, String>,
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub headers: BTreeMap<String, String>,
    #[serde(skip_serializing_if = "HashMap::is_empty")]
    pub metadata: HashMap<String, String>,
    /// The multipart upload that made the file.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub upload: Option<String>,
    /// On an upload's directory: the key that it is for.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub key: Option<String>,
    /// On a directory that was made only for the keys below it, and goes with the last of them.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub implied: bool,
}

impl Description {
    pub fn of_request(headers: &HeaderMap, metadata: Option<HashMap<String, String>>) -> S3Result<Self> {
        let metadata = metadata.unwrap_or_default();
        if metadata.iter().map(|(name, value)| name.len() + value.len()).sum::<usize>() > MAX_METADATA_BYTES {
            return Err(s3_error!(MetadataTooLarge));
        }
        let kept = KEPT_HEADERS.into_iter().filter_map(|name| {
            let mut value = headers.get(name)?.to_str().ok()?.to_owned();
            if name == "content-encoding" {
                value = Vec::from_iter(value.split(',').map(str::trim).filter(|coding| *coding != "aws-chunked"))
                    .join(", ");
            }
            (!value.is_empty()).then(|| (name.to_owned(), value))
        });
        Ok(Self { headers: kept.collect(), metadata, ..Self::default() })
    }

    pub fn store_on(&self, inode: u64) -> Operation {
        let value = Some(serde_json::to_vec(self).unwrap_or_default().into());
        Kind::SetXattr(SetXattr { inode, name: DESCRIPTION.into(), value, exists: None }).into()
    }
}

#[derive(Clone)]
pub struct Object {
    pub inode: Inode,
    pub description: Description,
    /// Whether the gateway has described it.
    pub is_described: bool,
}

/// The four conditional headers.
#[derive(Default)]
pub struct Conditions {
    pub matches: Option<ETagCondition>,
    pub differs: Option<ETagCondition>,
    pub modified_since: Option<Timestamp>,
    pub unmodified_since: Option<Timestamp>,
}

impl Object {
    /// `None` if it has been deleted meanwhile.
    pub async fn load(client: &Client, inode: Inode) -> S3Result<Option<Self>> {
        let xattrs = if inode.xattrs == 0 { Some(Vec::new()) } else { if_present(client.xattrs(inode.number).await)? };
        let Some(xattrs) = xattrs else { return Ok(None) };
        let stored = xattrs
            .iter()
            .find(|xattr| xattr.name == DESCRIPTION)
            .and_then(|xattr| serde_json::from_slice(&xattr.value).ok());
        let (is_described, stamp) = (stored.is_some(), Stamp::from(&inode));
        let mut description: Description = stored.unwrap_or_default();
        if description.stamp != stamp || description.etag.is_empty() {
            let etag = opaque_etag(stamp);
            description = Description { stamp, etag, checksums: BTreeMap::new(), upload: None, ..description };
        }
        Ok(Some(Self { inode, description, is_described }))
    }

    pub fn etag(&self) -> ETag {
        ETag::Strong(self.description.etag.clone())
    }

    pub fn size(&self) -> u64 {
        if self.inode.is_directory() { 0 } else { self.inode.size }
    }

    pub fn modified(&self) -> Timestamp {
        timestamp(self.inode.modified)
    }
}

/// For bytes whose MD5 is not known. The suffix tells programs not to take it for one.
pub fn opaque_etag(Stamp { inode, size, rewrites }: Stamp) -> String {
    format!("{inode:012x}{rewrites:08x}{size:012x}-1")
}

/// In whole seconds, as HTTP compares them.
pub fn timestamp(time: Option<weft_client::Timestamp>) -> Timestamp {
    (UNIX_EPOCH + Duration::from_secs(time.unwrap_or_default().seconds.clamp(0, LAST_SECOND) as u64)).into()
}

fn fits(condition: &ETagCondition, object: &Object) -> bool {
    condition.as_etag().is_none_or(|etag| etag.value() == object.description.etag)
}

impl Conditions {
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
            false => Err(s3_error!(NotModified)),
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
