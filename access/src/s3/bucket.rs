//! Finding, publishing and deleting the objects of a volume, with the directories that their keys imply.

use std::ops::Range;

use s3s::{S3Result, dto, s3_error};
use tokio::io::AsyncRead;
use weft_client::{Attributes, Client, FileKind, FileReader, IfExists, Inode, Place, StagedFile};
use weft_core::proto::operation::Kind;
use weft_core::proto::{Create, Expect, Link, Operation, PREVIOUS_INODE, ROOT_INODE, Remove};
use weft_core::{Code, Failure};

use super::error::{TRIES, contended, if_present, refusal};
use super::key::{Key, split};
use super::object::{Conditions, Description, Object};

#[derive(Clone)]
pub struct Bucket {
    pub name: String,
    pub client: Client,
}

/// An object that nobody can see yet.
pub struct Draft {
    pub file: StagedFile,
    pub description: Description,
}

/// Whether another's change came between a look and the commit that relied on it.
pub fn is_race(failure: &Failure) -> bool {
    matches!(failure.code(), Code::NotFound | Code::Stale | Code::Conflict | Code::Exists)
}

pub fn removal(parent: u64, name: &[u8], directory: bool) -> Operation {
    Kind::Remove(Remove { place: Some(Place::new(parent, name)), directory }).into()
}

impl Bucket {
    pub async fn inode_at(&self, path: &str) -> S3Result<Option<Inode>> {
        if_present(self.client.lookup(ROOT_INODE, path.as_bytes(), false).await)
    }

    pub async fn directory_at(&self, path: &str) -> S3Result<Option<Inode>> {
        self.inode_at(&format!("{path}/")).await
    }

    pub async fn find(&self, key: Key<'_>) -> S3Result<Option<Object>> {
        let kind = if key.is_directory() { FileKind::Directory } else { FileKind::Regular };
        for _ in 0..TRIES {
            let Some(inode) = self.inode_at(key.path()).await?.filter(|inode| inode.kind() == kind) else {
                return Ok(None);
            };
            if let Some(object) = Object::load(&self.client, inode).await? {
                return Ok(Some(object).filter(|object| !(key.is_directory() && object.description.implied)));
            }
        }
        Err(contended())
    }

    pub async fn require(&self, key: Key<'_>, conditions: &Conditions) -> S3Result<Object> {
        let object = self.find(key).await?.ok_or_else(|| s3_error!(NoSuchKey))?;
        conditions.check_read(&object).map(|()| object)
    }

    /// A directory has no reader.
    pub async fn open(
        &self,
        key: Key<'_>,
        conditions: &Conditions,
        range: Option<&dto::Range>,
    ) -> S3Result<(Object, Range<u64>, Option<FileReader>)> {
        for _ in 0..TRIES {
            let object = self.require(key, conditions).await?;
            let span = range.map_or(Ok(0..object.size()), |range| range.check(object.size()))?;
            if key.is_directory() {
                return Ok((object, span, None));
            }
            let reader = if_present(self.client.open_range(&object.inode, span.start, span.end - span.start).await)?;
            if let Some(mut reader) = reader.filter(|reader| reader.inode().rewrites == object.inode.rewrites) {
                reader.use_own_budget();
                return Ok((object, span, Some(reader)));
            }
        }
        Err(contended())
    }

    /// The deepest directory on the way to `path` that exists, and the rest of the way.
    pub async fn nearest<'a>(&self, path: &'a str) -> S3Result<(Inode, &'a str)> {
        let mut known = path;
        loop {
            match self.directory_at(known).await? {
                Some(directory) => return Ok((directory, path[known.len()..].trim_start_matches('/'))),
                None if known.is_empty() => return Err(s3_error!(NoSuchBucket)),
                None => known = split(known).0,
            }
        }
    }

    /// New files take the owner, the permissions and the pool of `directory`.
    pub async fn stage(&self, directory: &Inode, source: impl AsyncRead + Unpin) -> S3Result<StagedFile> {
        let attributes =
            Attributes { mode: directory.mode & 0o666, uid: directory.uid, gid: directory.gid, modified: None };
        self.client.stage_file(&directory.pool, &attributes, source).await.map_err(refusal)
    }

    /// Makes the directories on the way to `path` that are missing. The last one gets `description`, if it is new.
    pub async fn make_directories(&self, path: &str, description: &Description) -> S3Result<Inode> {
        let mut races = 0;
        while races < TRIES {
            let (parent, rest) = self.nearest(path).await?;
            let Some(name) = rest.split('/').next().filter(|name| !name.is_empty()) else { return Ok(parent) };
            let Inode { mode, uid, gid, number, .. } = parent;
            let (place, kind, if_exists) =
                (Some(Place::new(number, name.as_bytes())), FileKind::Directory.into(), IfExists::Fail.into());
            let create = Kind::Create(Create { place, kind, mode, uid, gid, if_exists, ..Create::default() });
            let mark =
                if name == rest { description.store_on(PREVIOUS_INODE) } else { implied().store_on(PREVIOUS_INODE) };
            match self.client.mutate(&[create.into(), mark]).await {
                Ok(directory) if name == rest => return Ok(directory),
                Ok(_) => {}
                Err(failure) if is_race(&failure) => {
                    races += 1;
                    if if_present(self.client.lookup(number, name.as_bytes(), false).await)?
                        .is_some_and(|it| !it.is_directory())
                    {
                        return Err(refusal(Code::NotDirectory.into()));
                    }
                }
                Err(failure) => return Err(refusal(failure)),
            }
        }
        Err(contended())
    }

    /// The step that holds a commit to what the conditions were checked against.
    async fn guard(&self, key: Key<'_>, place: &Place, conditions: &Conditions) -> S3Result<Option<Operation>> {
        if !conditions.is_any() {
            return Ok(None);
        }
        let present = self.find(key).await?;
        conditions.check_write(present.as_ref())?;
        Ok(Some(
            Kind::Expect(Expect {
                place: Some(place.clone()),
                version: present.map_or(0, |it| it.inode.version),
                unheld: false,
            })
            .into(),
        ))
    }

    /// One try at giving a draft its key, in a commit that starts with `first`. False after a race.
    pub async fn try_publish(
        &self,
        key: Key<'_>,
        draft: &mut Draft,
        conditions: &Conditions,
        first: Vec<Operation>,
    ) -> S3Result<bool> {
        let commit = async {
            let place =
                Place::new(self.make_directories(key.directory(), &implied()).await?.number, key.name().as_bytes());
            let (inode, guard) = (draft.file.inode(), self.guard(key, &place, conditions).await?);
            let link = Kind::Link(Link { inode, place: Some(place), if_exists: IfExists::Replace.into() });
            let operations = guard.into_iter().chain(first).chain([draft.description.store_on(inode), link.into()]);
            match draft.file.commit(operations.collect()).await {
                Err(failure) if is_race(&failure) || failure.code() == Code::NotEmpty => Ok(false),
                committed => committed.map(|()| true).map_err(refusal),
            }
        };
        let published = commit.await;
        if !matches!(published, Ok(true)) {
            self.prune(key.directory()).await;
        }
        published
    }

    pub async fn publish(&self, key: Key<'_>, draft: &mut Draft, conditions: &Conditions) -> S3Result<()> {
        for _ in 0..TRIES {
            if self.try_publish(key, draft, conditions, Vec::new()).await? {
                return Ok(());
            }
        }
        Err(contended())
    }

    /// Makes a directory an object in its own right, which stays when it is empty.
    pub async fn publish_directory(
        &self,
        key: Key<'_>,
        description: Description,
        conditions: &Conditions,
    ) -> S3Result<Description> {
        for _ in 0..TRIES {
            let inode = self.make_directories(key.path(), &implied()).await?;
            let Some(present) = Object::load(&self.client, inode).await? else { continue };
            if let Err(refused) = conditions.check_write(Some(&present).filter(|it| !it.description.implied)) {
                self.prune(key.path()).await;
                return Err(refused);
            }
            let Inode { number, parent, version, .. } = present.inode;
            let description = Description { stamp: (&present.inode).into(), ..description.clone() };
            let unchanged =
                Kind::Expect(Expect { place: Some(Place::new(parent, key.name().as_bytes())), version, unheld: false });
            let guard = conditions.is_any().then(|| unchanged.into());
            match self.client.mutate(&Vec::from_iter(guard.into_iter().chain([description.store_on(number)]))).await {
                Err(failure) if is_race(&failure) => {}
                stored => return stored.map(|_| description).map_err(refusal),
            }
        }
        Err(contended())
    }

    /// Succeeds if there is no such object.
    pub async fn delete(&self, key: Key<'_>, conditions: &Conditions) -> S3Result<()> {
        for _ in 0..TRIES {
            let (Some(parent), Some(object)) = (self.directory_at(key.directory()).await?, self.find(key).await?)
            else {
                return conditions.check_write(None);
            };
            let guard = self.guard(key, &Place::new(parent.number, key.name().as_bytes()), conditions).await?;
            let commit =
                async |step| self.client.mutate(&Vec::from_iter(guard.clone().into_iter().chain([step]))).await;
            let removed = match commit(removal(parent.number, key.name().as_bytes(), key.is_directory())).await {
                // The keys below it stay, and it goes with the last of them.
                Err(failure) if failure.code() == Code::NotEmpty => {
                    commit(implied().store_on(object.inode.number)).await
                }
                removed => removed,
            };
            match removed {
                Err(failure) if is_race(&failure) => continue,
                removed => drop(removed.map_err(refusal)?),
            }
            self.prune(if key.is_directory() { key.path() } else { key.directory() }).await;
            return Ok(());
        }
        Err(contended())
    }

    /// Removes the implied directories that have become empty, from `path` upwards. One that stays does no harm.
    pub async fn prune(&self, mut path: &str) {
        while !path.is_empty() && self.remove_if_implied(path).await.unwrap_or(false) {
            path = split(path).0;
        }
    }

    /// Says whether it is gone.
    async fn remove_if_implied(&self, path: &str) -> S3Result<bool> {
        let Some(inode) = self.inode_at(path).await? else { return Ok(true) };
        let Some(Object { inode, description, .. }) = Object::load(&self.client, inode).await? else { return Ok(true) };
        if !inode.is_directory() || !description.implied {
            return Ok(false);
        }
        let name = split(path).1.as_bytes();
        let unchanged =
            Kind::Expect(Expect { place: Some(Place::new(inode.parent, name)), version: inode.version, unheld: false });
        Ok(self.client.mutate(&[unchanged.into(), removal(inode.parent, name, true)]).await.is_ok())
    }
}

fn implied() -> Description {
    Description { implied: true, ..Description::default() }
}
