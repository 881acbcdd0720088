//! Publishing and deleting objects, with the directories that their keys imply.
//!
//! Each change looks at what is there, and commits on the condition that it still is. After a race it starts again.

use s3s::{S3Result, s3_error};
use weft_client::{FileKind, IfExists, Inode, Place, StagedFile};
use weft_core::proto::operation::Kind;
use weft_core::proto::{Create, Expect, Link, Operation, PREVIOUS_INODE, ROOT_INODE, Remove};
use weft_core::{Code, Failure};

use super::bucket::Bucket;
use super::conditions::Conditions;
use super::error::{TRIES, contended, refusal};
use super::key::Key;
use super::object::{Description, Object};
use super::permissions::Permissions;
use super::tags::Tags;

/// An object that nobody can see yet. Its inode is the one in the description's stamp.
pub struct Draft {
    /// Absent once an upload's directory keeps the inode alive.
    pub file: Option<StagedFile>,
    pub description: Description,
}

/// Whether another's change came between a look and the commit that relied on it.
pub fn is_race(failure: &Failure) -> bool {
    matches!(failure.code(), Code::NotFound | Code::Stale | Code::Conflict | Code::Exists)
}

/// False after a race.
pub fn committed<T>(outcome: weft_core::Result<T>) -> S3Result<bool> {
    match outcome {
        Err(failure) if is_race(&failure) => Ok(false),
        outcome => outcome.map(|_| true).map_err(refusal),
    }
}

pub fn removal(parent: u64, name: &str, directory: bool) -> Operation {
    Kind::Remove(Remove { place: Some(Place::new(parent, name.as_bytes())), directory }).into()
}

/// Version zero means that nothing has the name.
pub fn expectation(parent: u64, name: &str, version: u64) -> Operation {
    Kind::Expect(Expect { place: Some(Place::new(parent, name.as_bytes())), version, ..Expect::default() }).into()
}

pub fn new_directory(parent: u64, name: &str, &Permissions { uid, gid, mode, .. }: &Permissions) -> Operation {
    let (place, kind) = (Some(Place::new(parent, name.as_bytes())), FileKind::Directory.into());
    Kind::Create(Create { place, kind, mode, uid, gid, if_exists: IfExists::Fail.into(), ..Create::default() }).into()
}

/// Replaces the description and the tags of a directory.
fn redescribe(directory: &Object, description: &Description) -> Vec<Operation> {
    let untag = directory.description.tags.count().map(|_| Tags::default().store_on(directory.inode.number));
    untag.into_iter().chain(description.store_on(directory.inode.number)).collect()
}

impl Draft {
    /// Describes the file and gives it a name, in a commit that starts with `first`.
    pub async fn link(
        &mut self,
        bucket: &Bucket,
        first: Vec<Operation>,
        parent: u64,
        name: &str,
    ) -> weft_core::Result<()> {
        let (inode, place) = (self.description.stamp.inode, Some(Place::new(parent, name.as_bytes())));
        let link = Kind::Link(Link { inode, place, if_exists: IfExists::Replace.into() });
        let operations = [first, self.description.store_on(inode), vec![link.into()]].concat();
        match &mut self.file {
            Some(file) => file.commit(operations).await?,
            None => drop(bucket.client.mutate(&operations).await?),
        }
        self.file = None;
        Ok(())
    }
}

impl Bucket {
    /// Makes the directories on the way to `path` that are missing. Each takes after its parent.
    async fn make_directories(&self, path: &str) -> S3Result<Inode> {
        'again: for _ in 0..TRIES {
            let (mut directory, missing) = self.nearest(path).await?;
            for name in missing.split_terminator('/') {
                let Some(usual) = Permissions::of_new_entry_in(&self.client, &directory).await? else {
                    continue 'again;
                };
                let permissions = Permissions { mode: directory.mode & !0o777 | usual.mode, ..usual };
                let mut create = vec![new_directory(directory.number, name, &permissions)];
                if permissions.acl.is_some() {
                    create.extend(permissions.set_on(PREVIOUS_INODE));
                }
                let made =
                    self.client.mutate(&[create, Description::implied().store_on(PREVIOUS_INODE)].concat()).await;
                directory = match made {
                    Err(failure) if is_race(&failure) => match self.child(directory.number, name).await? {
                        Some(found) if found.is_directory() => found,
                        Some(_) => return Err(refusal(Code::NotDirectory.into())),
                        None => continue 'again,
                    },
                    made => made.map_err(refusal)?,
                };
            }
            return Ok(directory);
        }
        Err(contended())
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
            let directory = self.make_directories(key.directory()).await?;
            let occupant = self.child(directory.number, key.name()).await?;
            let replaced = occupant.as_ref().filter(|inode| inode.kind() == FileKind::Regular);
            match replaced {
                Some(file) if conditions.is_any() => match Object::load(&self.client, file.clone()).await? {
                    Some(present) => conditions.check_write(Some(&present))?,
                    None => return Ok(false),
                },
                // A link or a special file is no object, but a write that is only to create must not remove it.
                None if conditions.differs.is_some() && occupant.as_ref().is_some_and(|it| !it.is_directory()) => {
                    return Err(s3_error!(PreconditionFailed));
                }
                _ => conditions.check_write(None)?,
            }
            let usual = match replaced {
                Some(file) => Permissions::of(&self.client, file).await?,
                None => Permissions::of_new_entry_in(&self.client, &directory).await?.map(|it| it.within(0o666)),
            };
            let Some(usual) = usual else { return Ok(false) };
            // Without conditions only its rights matter. Otherwise a file that is written without pause could never be
            // replaced.
            let guard = Kind::Expect(Expect {
                place: Some(Place::new(directory.number, key.name().as_bytes())),
                version: occupant.map_or(0, |inode| inode.version),
                or_access: (!conditions.is_any()).then(|| usual.access()),
                ..Expect::default()
            });
            let permissions = draft.description.source.clone().into_iter().fold(usual, Permissions::limited_by);
            let first =
                [guard.into()].into_iter().chain(first).chain(permissions.set_on(draft.description.stamp.inode));
            committed(draft.link(self, first.collect(), directory.number, key.name()).await)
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

    /// Publishes a received body, and returns its description. An empty one can make a directory.
    pub async fn put(&self, key: Key<'_>, mut draft: Draft, conditions: &Conditions) -> S3Result<Description> {
        match key.as_file() {
            Err(_) if draft.description.stamp.size == 0 => {
                self.publish_directory(key, draft.description, conditions).await
            }
            file => self.publish(file?, &mut draft, conditions).await.map(|()| draft.description),
        }
    }

    /// Makes a directory an object in its own right, which stays when it is empty.
    async fn publish_directory(
        &self,
        key: Key<'_>,
        description: Description,
        conditions: &Conditions,
    ) -> S3Result<Description> {
        for _ in 0..TRIES {
            let inode = self.make_directories(key.path()).await?;
            let Some(present) = Object::load(&self.client, inode).await? else { continue };
            if let Err(refused) = conditions.check_write(Some(&present).filter(|it| !it.description.implied)) {
                self.prune(key.path()).await;
                return Err(refused);
            }
            let description = Description { stamp: (&present.inode).into(), ..description.clone() };
            let guard =
                conditions.is_any().then(|| expectation(present.inode.parent, key.name(), present.inode.version));
            let operations = Vec::from_iter(guard.into_iter().chain(redescribe(&present, &description)));
            if committed(self.client.mutate(&operations).await)? {
                return Ok(description);
            }
        }
        Err(contended())
    }

    pub async fn set_tags(&self, key: Key<'_>, tags: &Tags) -> S3Result<()> {
        for _ in 0..TRIES {
            let object = self.require(key, &Conditions::default()).await?;
            let stays_untagged = tags.count().or(object.description.tags.count()).is_none();
            if stays_untagged || committed(self.client.mutate(&[tags.store_on(object.inode.number)]).await)? {
                return Ok(());
            }
        }
        Err(contended())
    }

    /// Succeeds if there is no such object.
    pub async fn delete(&self, key: Key<'_>, conditions: &Conditions) -> S3Result<()> {
        for _ in 0..TRIES {
            let Some((object, directories)) = self.locate(key).await? else { return conditions.check_write(None) };
            conditions.check_write(Some(&object))?;
            let parent = directories.last().map_or(ROOT_INODE, |parent| parent.number);
            let guard =
                Vec::from_iter(conditions.is_any().then(|| expectation(parent, key.name(), object.inode.version)));
            let commit = async |steps: Vec<Operation>| self.client.mutate(&[guard.clone(), steps].concat()).await;
            let removed = match commit(vec![removal(parent, key.name(), key.is_directory())]).await {
                // The keys below it stay, and it goes with the last of them.
                Err(failure) if failure.code() == Code::NotEmpty => {
                    commit(redescribe(&object, &Description::implied())).await
                }
                removed => removed,
            };
            if committed(removed)? {
                self.prune(if key.is_directory() { key.path() } else { key.directory() }).await;
                return Ok(());
            }
        }
        Err(contended())
    }

    /// Removes the implied directories that have become empty, from `path` upwards. One that stays does no harm.
    pub async fn prune(&self, path: &str) {
        let Ok((directories, _)) = self.walk(path).await else { return };
        let named = Vec::from_iter(directories.iter().map(|it| it.parent).zip(path.split('/')));
        for (parent, name) in named.into_iter().rev() {
            if !self.remove_if_implied(parent, name).await.unwrap_or(false) {
                break;
            }
        }
    }

    /// Says whether it is gone.
    async fn remove_if_implied(&self, parent: u64, name: &str) -> S3Result<bool> {
        let Some(inode) = self.child(parent, name).await? else { return Ok(true) };
        let Some(Object { inode, description, .. }) = Object::load(&self.client, inode).await? else { return Ok(true) };
        let removal = [expectation(parent, name, inode.version), removal(parent, name, true)];
        Ok(inode.is_directory() && description.implied && self.client.mutate(&removal).await.is_ok())
    }
}
