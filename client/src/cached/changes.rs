//! Changes to names and attributes, and the work of the commit queue.

use std::time::Duration;

use tokio::time::timeout;
use weft_core::proto::operation::Kind;
use weft_core::proto::{
    Create, Headroom, IfExists, Inode, Mutation, MutationReply, Operation, Place, Remove, SetAttributes,
};
use weft_core::{Code, Failure, Result};

use super::engine::{Answer, Call, Scope, Upload};
use super::{Volume, sleep_if_before};

/// So that an upload that gives up can say why.
const ANSWER_MARGIN: Duration = Duration::from_secs(2);

/// Whether a failure may pass, as an outage does.
pub(super) fn may_pass(failure: &Failure) -> bool {
    failure.is_transient() || failure.short_of_space
}

impl Volume {
    pub(super) async fn send(self, mutation: Mutation) {
        let result = loop {
            match self.inner.servers.mutate(&mutation).await {
                Err(failure) if may_pass(&failure) => {}
                result => break result,
            }
        };
        self.engine(|engine| engine.replied(mutation.session, mutation.sequence, result));
    }

    pub(super) async fn upload(self, upload: Upload) {
        let Upload { position, inode, pool, bytes, is_accepted, sealed_group } = upload;
        let store = async || {
            // A lookup can wait for another mount's surrender, and that for this one's.
            let pool = match &pool {
                Some(pool) => pool.clone(),
                None => self.committed(inode).await?.pool,
            };
            let servers = &self.inner.servers;
            match servers.store(&pool, &bytes, Headroom::None, sealed_group).await {
                Err(failure) if failure.code() == Code::NoSpace && is_accepted => {
                    self.engine(|engine| engine.pool_is_full(&pool));
                    servers.store(&pool, &bytes, Headroom::Granted, None).await
                }
                stored => stored,
            }
        };
        let result = loop {
            match store().await {
                Err(failure) if is_accepted && may_pass(&failure) && self.engine(|it| it.is_queued(position)) => {}
                result => break result,
            }
        };
        self.engine(|engine| {
            engine.write_window = self.inner.servers.write_window();
            engine.uploaded(position, result);
        });
    }

    /// A call that was sent goes on after this has given up, and later ones for its inodes wait for it.
    pub(super) async fn answer(&self, mut answer: Answer) -> Result<MutationReply> {
        let mut uploads = None;
        loop {
            match timeout(self.timeout() + ANSWER_MARGIN, &mut answer).await {
                Ok(reply) => return reply.map_err(Failure::internal)?,
                Err(_) => match self.engine(|engine| (engine.uploads(), engine.is_uploading())) {
                    (now, true) if uploads.replace(now) != Some(now) => {}
                    _ => return Err(self.no_answer()),
                },
            }
        }
    }

    async fn occupant(&self, place: &Option<Place>) -> Result<Option<u64>> {
        let Some(place) = place else { return Ok(None) };
        if let Some(known) = self.engine(|engine| engine.name(place.parent, &place.name)) {
            return Ok(known);
        }
        Ok(self.ask_lookup(place.parent, &place.name, false).await?.map(|inode| inode.number))
    }

    /// What an earlier process did for a request.
    async fn outcome(&self, request: u64, needs_attributes: bool) -> Option<Result<Inode>> {
        let number = self.inner.log.is_kept().then(|| self.engine(|engine| engine.outcome(request)))??;
        Some(if needs_attributes { self.applied_to(number).await } else { Ok(Inode { number, ..Inode::default() }) })
    }

    async fn applied_to(&self, number: u64) -> Result<Inode> {
        // For ESTALE, the kernel would make the call again as a new request.
        self.stat(number).await.map_err(|failure| match failure.code() {
            Code::Stale => Failure::internal("the change was made, and its file has gone since"),
            _ => failure,
        })
    }

    /// Commits operations together, and returns the inode that the last acted on. The first says what they are about.
    /// A change `through` a handle is refused wherever a write through it would be.
    pub async fn change(&self, request: u64, operations: Vec<Operation>, through: Option<u64>) -> Result<Inode> {
        let kind = operations.first().and_then(|operation| operation.kind.clone()).ok_or(Code::Invalid)?;
        let needs_attributes = !matches!(kind, Kind::Remove(_) | Kind::Rename(_));
        if let Some(outcome) = self.outcome(request, needs_attributes).await {
            return outcome;
        }
        let mut call = Call { operations, ..Call::default() };
        match &kind {
            Kind::SetAttributes(change) => call.inodes.push(change.inode),
            Kind::SetXattr(change) => call.inodes.push(change.inode),
            Kind::Allocate(allocate) => call.inodes.push(allocate.inode),
            Kind::Link(link) => call.inodes.push(link.inode),
            Kind::Concatenate(join) => call.inodes.extend([join.inode, join.source]),
            Kind::Remove(remove) if !remove.directory => call.victim = self.occupant(&remove.place).await?,
            // Programs that write a file and rename it count on the bytes being there first.
            Kind::Rename(rename) => {
                let (source, target) = (self.occupant(&rename.from).await?, self.occupant(&rename.to).await?);
                call.inodes.extend(source.into_iter().chain(target));
                call.victim = target.filter(|_| rename.if_exists() == IfExists::Replace);
                call.successor = source.filter(|_| target.is_some());
            }
            _ => {}
        }
        let submit = |engine: &mut super::Engine| {
            through.map(|handle| engine.check_writer(handle)).transpose()?;
            engine.is_confirmed()?.then(|| engine.call(request, std::mem::take(&mut call))).transpose()
        };
        let inode = self.answer(self.until(submit).await?).await?.inode.unwrap_or_default();
        match &kind {
            Kind::SetAttributes(SetAttributes { size: Some(0), .. }) => self.engine(|it| it.forgive_loss(inode.number)),
            Kind::SetAttributes(SetAttributes { size: Some(size), .. }) => {
                self.engine(|it| it.note_own_growth(inode.number, *size))
            }
            Kind::Allocate(range) if !range.keep_size => {
                self.engine(|it| it.note_own_growth(inode.number, range.offset + range.length))
            }
            Kind::Rename(rename)
                if rename.from.as_ref().map(|it| it.parent) != rename.to.as_ref().map(|it| it.parent) =>
            {
                let end = self.engine(|it| kind.places().filter_map(|place| it.unleased_name_end(place)).max());
                futures::future::OptionFuture::from(end.map(sleep_if_before)).await;
            }
            _ => {}
        }
        // Of a change whose session has expired since, the leader remembers only the inode's number.
        if inode.version == 0 && needs_attributes { self.applied_to(inode.number).await } else { Ok(inode) }
    }

    /// Waits if too much is deferred already. `None` if it must be a [`Volume::change`].
    async fn defer<T>(&self, mut accept: impl FnMut(&mut super::Engine) -> Option<T>) -> Result<Option<T>> {
        match self.engine(|engine| (accept(engine), engine.can_defer_more())) {
            (None, false) => self.flush(Scope::Names).await.map(|()| self.engine(accept)),
            (accepted, _) => Ok(accepted),
        }
    }

    /// Creates a regular file that is about to be opened for writing, so that its `close` can report a failure.
    pub async fn create_to_write(&self, request: u64, create: Create, exclusive: bool) -> Result<Inode> {
        if let Some(outcome) = self.outcome(request, true).await {
            return outcome;
        }
        match self.defer(|engine| engine.create(request, &create, exclusive)).await? {
            Some(file) => Ok(file),
            None => self.change(request, vec![Kind::Create(create).into()], None).await,
        }
    }

    /// If it is deferred and then fails, so does the next [`Volume::sync_directory`].
    pub async fn remove(&self, request: u64, place: Place, directory: bool) -> Result<()> {
        if let Some(outcome) = self.outcome(request, false).await {
            return outcome.map(drop);
        }
        let (parent, remove) = (place.parent, Remove { place: Some(place), directory });
        let defer = || self.defer(|engine| engine.remove(request, &remove));
        let mut is_deferred = defer().await?.is_some();
        if self.engine(|engine| engine.cache.note_unlink(parent, is_deferred)) {
            self.fetch_listing(parent, b"", true).await?;
            is_deferred = defer().await?.is_some();
        }
        if !is_deferred {
            self.change(request, vec![Kind::Remove(remove).into()], None).await?;
        }
        Ok(())
    }

    pub async fn set_attributes(&self, request: u64, operation: Operation, through: Option<u64>) -> Result<Inode> {
        if let Some(Kind::SetAttributes(change)) = &operation.kind
            && let Some(inode) = self.engine(|engine| engine.set_attributes(change))
        {
            return Ok(inode);
        }
        self.change(request, vec![operation], through).await
    }

    /// Returns once the directory's names are durable. Reports a change that failed after it was accepted, once.
    pub async fn sync_directory(&self, request: u64, directory: u64) -> Result<()> {
        self.flush(Scope::Names).await?;
        self.engine(|engine| engine.report_loss(request, directory, None))
    }
}
