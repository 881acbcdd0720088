//! Lists keys in S3's order, in which a directory sorts as its name and a slash: `a.txt` comes before `a/b`.

use std::collections::VecDeque;

use futures::{StreamExt, TryStreamExt, stream};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use s3s::dto::{self, CommonPrefix, EncodingType};
use s3s::{S3Result, s3_error};
use weft_client::{Client, FileKind, Inode};

use super::bucket::Bucket;
use super::error::if_present;
use super::key::{Key, MAX_KEY_BYTES, UPLOADS};
use super::object::Object;
use super::parts::Parts;

const MAX_KEYS: i32 = 1000;
const DESCRIBED_AT_ONCE: usize = 32;
const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'/').remove(b'-').remove(b'_').remove(b'.');

pub struct Listing<'a> {
    pub prefix: &'a str,
    pub delimiter: Option<&'a str>,
    pub after: &'a str,
    pub limit: usize,
}

#[derive(Default)]
pub struct Page {
    objects: Vec<(String, Object)>,
    prefixes: Vec<String>,
    /// Where the next page starts, if there is one.
    pub next: Option<String>,
}

pub fn limit(asked: Option<i32>) -> S3Result<usize> {
    usize::try_from(asked.unwrap_or(MAX_KEYS).min(MAX_KEYS))
        .map_err(|_| s3_error!(InvalidArgument, "a limit cannot be negative"))
}

pub fn escape(key: &str) -> String {
    utf8_percent_encode(key, ESCAPED).to_string()
}

pub fn encode(encoding: &Option<EncodingType>, text: &str) -> String {
    if encoding.is_some() { escape(text) } else { text.to_owned() }
}

/// The common prefix that stands for `key` in a listing, if one does.
pub fn common_prefix<'a>(key: &'a str, prefix: &str, delimiter: Option<&str>) -> Option<&'a str> {
    let delimiter = delimiter.filter(|it| !it.is_empty())?;
    Some(&key[..prefix.len() + key.strip_prefix(prefix)?.find(delimiter)? + delimiter.len()])
}

impl Page {
    pub fn len(&self) -> usize {
        self.objects.len() + self.prefixes.len()
    }

    pub fn contents(&self, encoding: &Option<EncodingType>, owner: Option<dto::Owner>) -> Vec<dto::Object> {
        let entry = |(key, object): &(String, Object)| dto::Object {
            key: Some(encode(encoding, key)),
            e_tag: Some(object.etag()),
            owner: owner.clone(),
            size: Some(object.size() as i64),
            last_modified: Some(object.modified()),
            storage_class: Some(dto::ObjectStorageClass::from_static(dto::ObjectStorageClass::STANDARD)),
            ..Default::default()
        };
        self.objects.iter().map(entry).collect()
    }

    pub fn common_prefixes(&self, encoding: &Option<EncodingType>) -> Vec<CommonPrefix> {
        self.prefixes.iter().map(|prefix| CommonPrefix { prefix: Some(encode(encoding, prefix)) }).collect()
    }
}

/// One directory of a walk.
struct Level {
    inode: u64,
    key: String,
    /// The name after which the next page starts, until the last has been read.
    after: Option<Vec<u8>>,
    page: VecDeque<(String, Inode)>,
    /// Directories whose names have come up, and whose keys sort later. The last one is due first.
    deferred: Vec<(String, Inode)>,
}

impl Level {
    /// Yields at least the entries that have keys from `start` on.
    async fn open(client: &Client, inode: u64, key: String, start: &str) -> S3Result<Self> {
        let name = start.strip_prefix(&key).and_then(|rest| rest.split('/').next()).unwrap_or_default();
        let mut level = Self { inode, key, after: Some(name.into()), page: VecDeque::new(), deferred: Vec::new() };
        // A page starts after a name. These are the earlier names whose keys may come later.
        let ends = name.bytes().enumerate().filter(|(_, byte)| *byte < b'/').map(|(end, _)| end).chain([name.len()]);
        for earlier in Vec::from_iter(ends.map(|end| &name.as_bytes()[..end])) {
            if weft_core::path::check_name(earlier).is_ok()
                && let Some(found) = if_present(client.lookup(inode, earlier, false).await)?
            {
                level.add(earlier, found);
            }
        }
        Ok(level)
    }

    /// What cannot be a key is left out.
    fn add(&mut self, name: &[u8], inode: Inode) {
        let Ok(name) = str::from_utf8(name) else { return };
        let key = format!("{}{name}", self.key);
        if matches!(inode.kind(), FileKind::Regular | FileKind::Directory)
            && key != UPLOADS
            && key.len() <= MAX_KEY_BYTES
        {
            self.page.push_back((key, inode));
        }
    }

    async fn next(&mut self, client: &Client) -> S3Result<Option<(String, Inode)>> {
        loop {
            if self.page.is_empty()
                && let Some(after) = self.after.take()
            {
                let page = if_present(client.read_directory(self.inode, &after).await)?.unwrap_or_default();
                self.after = page.next_after().map(Vec::from);
                page.entries.into_iter().for_each(|entry| self.add(&entry.name, entry.inode.unwrap_or_default()));
                continue;
            }
            if let Some(due) = self.deferred.pop_if(|(key, _)| self.page.front().is_none_or(|(next, _)| **key < **next))
            {
                return Ok(Some(due));
            }
            match self.page.pop_front() {
                Some((key, inode)) if inode.is_directory() => self.deferred.push((key + "/", inode)),
                file => return Ok(file),
            }
        }
    }
}

impl Bucket {
    pub async fn list(&self, Listing { prefix, delimiter, after, limit }: Listing<'_>) -> S3Result<Page> {
        let (client, start) = (&self.client, prefix.max(after));
        let base = &prefix[..prefix.rfind('/').map_or(0, |slash| slash + 1)];
        let top = if limit > 0 && (base.is_empty() || Key::parse(base).is_ok()) {
            self.directory_at(base).await?
        } else {
            None
        };
        let (mut upcoming, mut levels) = (top.map(|inode| (base.to_owned(), inode)), Vec::<Level>::new());
        // Each key, with its inode unless it is a common prefix.
        let mut found: Vec<(String, Option<Inode>)> = Vec::new();
        while found.len() <= limit {
            let (key, inode) = match (upcoming.take(), levels.last_mut()) {
                (Some(entry), _) => entry,
                (None, Some(level)) => {
                    upcoming = level.next(client).await?;
                    levels.truncate(levels.len() - usize::from(upcoming.is_none()));
                    continue;
                }
                (None, None) => break,
            };
            let rest = key.strip_prefix(prefix);
            if rest.is_none() && *key > *prefix {
                break;
            }
            if let Some(common) = common_prefix(&key, prefix, delimiter) {
                if common > after && found.last().is_none_or(|(last, _)| last != common) {
                    found.push((common.to_owned(), None));
                }
                continue;
            }
            if inode.is_directory() && (*key > *start || start.starts_with(&key)) {
                levels.push(Level::open(client, inode.number, key.clone(), start).await?);
            }
            if rest.is_some() && *key > *after && self.is_listed(&inode).await? {
                found.push((key, Some(inode)));
            }
        }
        let next = (found.len() > limit).then(|| found[limit - 1].0.clone());
        found.truncate(limit);
        let prefixes = found.extract_if(.., |(_, inode)| inode.is_none()).map(|(key, _)| key).collect();
        let objects =
            self.describe_all(found.into_iter().filter_map(|(key, inode)| Some((key, inode?))).collect()).await?;
        Ok(Page { objects, prefixes, next })
    }

    /// Leaves out those that have been deleted meanwhile, and the tables of parts, which can be large.
    pub async fn describe_all(&self, named: Vec<(String, Inode)>) -> S3Result<Vec<(String, Object)>> {
        let (names, inodes): (Vec<_>, Vec<_>) = named.into_iter().unzip();
        let loads = stream::iter(inodes).map(|inode| Object::load(&self.client, inode));
        let lighten = |mut object: Object| {
            object.description.parts = Parts::default();
            object
        };
        let objects: Vec<_> = loads.buffered(DESCRIBED_AT_ONCE).map_ok(|it| it.map(lighten)).try_collect().await?;
        Ok(names.into_iter().zip(objects).filter_map(|(name, object)| Some((name, object?))).collect())
    }

    /// A directory is listed as an object only if it was put as one.
    async fn is_listed(&self, inode: &Inode) -> S3Result<bool> {
        if !inode.is_directory() {
            return Ok(true);
        }
        Ok(Object::load(&self.client, inode.clone())
            .await?
            .is_some_and(|it| it.is_described && !it.description.implied))
    }
}
