//! Multipart uploads. Each is a directory of parts, which one commit joins into the object and removes.

use std::collections::BTreeMap;

use s3s::crypto::{Checksum, Md5};
use s3s::dto::CompletedPart;
use s3s::{S3Result, s3_error};
use weft_client::{IfExists, Inode, Place};
use weft_core::proto::operation::Kind;
use weft_core::proto::{Concatenate, Expect, Link, Operation};
use weft_core::{Code, hex};

use super::body::checksums;
use super::bucket::{Bucket, Draft, is_race, removal};
use super::error::{TRIES, contended, if_present, refusal};
use super::key::{Key, UPLOADS};
use super::object::{Conditions, Description, Object, Stamp};

const MAX_PARTS: i32 = 10_000;
const MIN_PART_BYTES: u64 = 5 << 20;

pub struct Upload {
    pub id: String,
    pub directory: Object,
}

fn part_name(number: i32) -> String {
    format!("{number:05}")
}

pub fn check_part_number(number: i32) -> S3Result<()> {
    if (1..=MAX_PARTS).contains(&number) {
        Ok(())
    } else {
        Err(s3_error!(InvalidArgument, "a part's number is from 1 to {MAX_PARTS}"))
    }
}

impl Upload {
    pub fn key(&self) -> &str {
        self.directory.description.key.as_deref().unwrap_or_default()
    }

    fn removals<'a>(&self, parts: impl Iterator<Item = &'a String>) -> Vec<Operation> {
        let Inode { number, parent, .. } = self.directory.inode;
        parts
            .map(|name| removal(number, name.as_bytes(), false))
            .chain([removal(parent, self.id.as_bytes(), true)])
            .collect()
    }
}

impl Bucket {
    /// Ids sort by age.
    pub async fn begin_upload(&self, key: Key<'_>, description: Description) -> S3Result<String> {
        let id = format!("{:012x}{}", weft_core::now_ms(), hex(&rand::random::<[u8; 10]>()));
        let description = Description { key: Some(key.path().to_owned()), ..description };
        self.make_directories(&format!("{UPLOADS}/{id}"), &description).await.map(|_| id)
    }

    pub async fn upload(&self, key: Key<'_>, id: &str) -> S3Result<Upload> {
        let is_id = !id.is_empty() && id.len() <= 64 && id.bytes().all(|byte| byte.is_ascii_hexdigit());
        let inode = if is_id { self.directory_at(&format!("{UPLOADS}/{id}")).await? } else { None };
        let directory = Object::load(&self.client, inode.ok_or_else(|| s3_error!(NoSuchUpload))?).await?;
        let upload = directory.map(|directory| Upload { id: id.to_owned(), directory });
        upload.filter(|upload| upload.key() == key.path()).ok_or_else(|| s3_error!(NoSuchUpload))
    }

    async fn entries(&self, directory: u64) -> S3Result<Vec<(String, Inode)>> {
        let (mut entries, mut after) = (Vec::new(), Some(Default::default()));
        while let Some(name) = after {
            let name: bytes::Bytes = name;
            let page = if_present(self.client.read_directory(directory, &name).await)?.unwrap_or_default();
            after = page.next_after();
            entries.extend(
                page.entries
                    .into_iter()
                    .filter_map(|entry| Some((String::from_utf8(entry.name.into()).ok()?, entry.inode?))),
            );
        }
        Ok(entries)
    }

    pub async fn uploads(&self) -> S3Result<Vec<Upload>> {
        let Some(all) = self.directory_at(UPLOADS).await? else { return Ok(Vec::new()) };
        let described = self.describe_all(self.entries(all.number).await?).await?;
        let uploads = described.into_iter().map(|(id, directory)| Upload { id, directory });
        Ok(uploads.filter(|upload| upload.directory.inode.is_directory() && !upload.key().is_empty()).collect())
    }

    pub async fn parts(&self, upload: &Upload) -> S3Result<BTreeMap<String, Object>> {
        Ok(self.describe_all(self.entries(upload.directory.inode.number).await?).await?.into_iter().collect())
    }

    pub async fn add_part(&self, upload: &Upload, number: i32, draft: &mut Draft) -> S3Result<()> {
        let (inode, place) =
            (draft.file.inode(), Place::new(upload.directory.inode.number, part_name(number).as_bytes()));
        let link = Kind::Link(Link { inode, place: Some(place), if_exists: IfExists::Replace.into() });
        if_present(draft.file.commit(vec![draft.description.store_on(inode), link.into()]).await)?
            .ok_or_else(|| s3_error!(NoSuchUpload))
    }

    /// Returns the object's ETag.
    pub async fn complete_upload(
        &self,
        key: Key<'_>,
        id: &str,
        wanted: &[CompletedPart],
        conditions: &Conditions,
    ) -> S3Result<String> {
        for _ in 0..TRIES {
            let upload = self.upload(key, id).await;
            // The answer to an earlier try may have been lost.
            if upload.is_err()
                && let Some(done) = self.find(key).await?.filter(|it| it.description.upload.as_deref() == Some(id))
            {
                return Ok(done.description.etag);
            }
            let upload = upload?;
            let parts = self.parts(&upload).await?;
            let chosen = choose(&parts, wanted)?;
            let file = self.stage(&self.nearest(key.directory()).await?.0, tokio::io::empty()).await?;
            let stamp = Stamp { inode: file.inode(), size: chosen.iter().map(|part| part.size()).sum(), rewrites: 0 };
            let join = |part: &&Object| {
                Kind::Concatenate(Concatenate { inode: stamp.inode, source: part.inode.number, ..Default::default() })
                    .into()
            };
            let steps = chosen.iter().map(join).chain(upload.removals(parts.keys())).collect();
            let (etag, id) = (joint_etag(&chosen), Some(upload.id));
            let mut draft = Draft {
                file,
                description: Description { stamp, etag, upload: id, key: None, ..upload.directory.description },
            };
            if self.try_publish(key, &mut draft, conditions, steps).await? {
                self.prune(UPLOADS).await;
                return Ok(draft.description.etag);
            }
        }
        Err(contended())
    }

    /// Leaves an upload that has had a part since it was loaded.
    pub async fn abort_if_unchanged(&self, upload: &Upload) -> S3Result<()> {
        let Inode { number, parent, version, .. } = upload.directory.inode;
        let unchanged = Expect { place: Some(Place::new(parent, upload.id.as_bytes())), version, unheld: false };
        let removals = upload.removals(self.entries(number).await?.iter().map(|(name, _)| name));
        match self.client.mutate(&[vec![Kind::Expect(unchanged).into()], removals].concat()).await {
            Err(failure) if !is_race(&failure) => return Err(refusal(failure)),
            _ => self.prune(UPLOADS).await,
        }
        Ok(())
    }

    pub async fn abort_upload(&self, upload: &Upload) -> S3Result<()> {
        for _ in 0..TRIES {
            let parts = self.entries(upload.directory.inode.number).await?;
            match self.client.mutate(&upload.removals(parts.iter().map(|(name, _)| name))).await {
                Err(failure) if failure.code() == Code::NotEmpty => continue,
                Err(failure) if !is_race(&failure) => return Err(refusal(failure)),
                _ => self.prune(UPLOADS).await,
            }
            return Ok(());
        }
        Err(contended())
    }
}

fn choose<'a>(parts: &'a BTreeMap<String, Object>, wanted: &[CompletedPart]) -> S3Result<Vec<&'a Object>> {
    if wanted.is_empty() {
        return Err(s3_error!(MalformedXML, "an upload needs at least one part"));
    }
    if !wanted.is_sorted_by(|one, next| one.part_number < next.part_number) {
        return Err(s3_error!(InvalidPartOrder));
    }
    let find = |asked: &CompletedPart| {
        let (number, it) = (asked.part_number.unwrap_or(0), asked.clone());
        let sums = checksums([
            it.checksum_crc32,
            it.checksum_crc32c,
            it.checksum_crc64nvme,
            it.checksum_sha1,
            it.checksum_sha256,
        ]);
        let is_meant = |Object { description, .. }: &&Object| {
            it.e_tag.as_ref().is_some_and(|etag| etag.value() == description.etag)
                && sums.iter().all(|(name, sum)| description.checksums.get(name) == Some(sum))
        };
        parts
            .get(&part_name(number))
            .filter(is_meant)
            .ok_or_else(|| s3_error!(InvalidPart, "part {number} is missing, or is another"))
    };
    let chosen = wanted.iter().map(find).collect::<S3Result<Vec<_>>>()?;
    if chosen.iter().rev().skip(1).any(|part| part.size() < MIN_PART_BYTES) {
        return Err(s3_error!(EntityTooSmall, "each part but the last needs 5 MiB"));
    }
    Ok(chosen)
}

/// The MD5 of the parts' MD5s, and their number.
fn joint_etag(parts: &[&Object]) -> String {
    let digits = parts.iter().flat_map(|part| part.description.etag.as_bytes().chunks(2));
    let bytes = Vec::from_iter(digits.filter_map(|pair| u8::from_str_radix(str::from_utf8(pair).ok()?, 16).ok()));
    format!("{}-{}", hex(&Md5::checksum(&bytes)), parts.len())
}
