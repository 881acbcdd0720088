//! Open files: what keeps them alive, who is told of their losses, and fencing.
//!
//! An open file must outlive its name. While it is leased, a recall comes before any unlink, so opening costs no commit.
//! At that recall, or once it has been open for a moment, the session *pins* it.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use tokio::time::Instant;
use weft_core::ids::InodeId;
use weft_core::proto::Inode;
use weft_core::proto::operation::Kind;
use weft_core::{Code, Failure, Result};

use super::covers::Cover;
use super::locks::{LockOwner, OwnerId, fenced};
use super::pages::Pages;
use super::queue::{Call, Role, Scope};
use super::{Action, Engine};
use crate::cached::intents::{self, Intent, Receipt};

/// A lease protects an open file only while this mount answers, and a pin for its whole session.
const PINNED_AFTER: Duration = Duration::from_secs(1);
/// Long enough for the kernel to open what it has just looked up.
const KEPT_FOR: Duration = Duration::from_secs(2);
const MAX_RELEASES: usize = 1024;
/// A few mebibytes. Past this, every inode counts as having a loss.
const MAX_LOSSES: usize = 100_000;
/// Has the losses past that. No file has this number, so they are never cleared.
const ANY_INODE: u64 = 0;

/// It exists while the inode has handles, is kept or pinned, or has entries in the queue.
pub struct OpenFile {
    pub handles: BTreeSet<u64>,
    pub readers: usize,
    pub writers: usize,
    opened: Instant,
    kept_until: Instant,
    pub pins: Vec<Receipt>,
    /// It was deleted before it could be pinned, or was never created.
    pub is_gone: bool,
    /// While its creation is deferred.
    pub created: Option<Inode>,
    pub pool: String,
    pub locks: BTreeMap<OwnerId, LockOwner>,
    /// Of the only owner.
    pub cover: Option<Cover>,
    pub pages: Pages,
}

impl OpenFile {
    pub fn has_locks(&self) -> bool {
        self.locks.values().any(|owner| owner.may_hold)
    }

    pub fn may_have_dirty_pages(&self) -> bool {
        self.writers > 0 && self.pages.exist()
    }
}

pub struct Handle {
    pub state: intents::Handle,
    intent: Receipt,
}

/// Something that was accepted for an inode and never committed.
pub struct Loss {
    failure: Failure,
    /// No fsync(2) has reported it.
    is_untold: bool,
    /// Those that were open for writing then, and have not reported it from a sync.
    handles: BTreeSet<u64>,
    intent: Receipt,
}

impl Engine {
    pub(super) fn file(&mut self, inode: u64) -> &mut OpenFile {
        self.files.entry(inode).or_insert_with(|| OpenFile {
            handles: BTreeSet::new(),
            readers: 0,
            writers: 0,
            opened: self.now,
            kept_until: self.now,
            pins: Vec::new(),
            is_gone: false,
            created: None,
            pool: String::new(),
            locks: BTreeMap::new(),
            cover: None,
            pages: self.pages.reopen(inode),
        })
    }

    pub fn note_pool(&mut self, inode: &Inode) {
        self.files.get_mut(&inode.number).into_iter().for_each(|file| file.pool.clone_from(&inode.pool));
    }

    /// Says whether the file is leased. If not, it is safe only once [`Engine::is_pinned`] says so.
    pub fn open(&mut self, number: u64, inode: u64, readable: bool, writable: bool) -> Result<bool> {
        if writable && (self.terms.read_only || InodeId(inode).is_in_snapshots()) {
            return Err(Code::ReadOnly.into());
        }
        if !self.handles.contains_key(&number) {
            let state = intents::Handle { number, inode, readable, writable, ..intents::Handle::default() };
            self.add_handle(state, self.log.record(|| Intent::Handle(state)));
            self.log_version(inode);
        }
        Ok(self.protect(inode))
    }

    pub(super) fn add_handle(&mut self, state: intents::Handle, intent: Receipt) {
        let file = self.file(state.inode);
        if file.handles.insert(state.number) {
            file.readers += usize::from(state.readable);
            file.writers += usize::from(state.writable);
        }
        self.handles.insert(state.number, Handle { state, intent });
    }

    /// Like [`Engine::open`] for a moment, and without a handle.
    pub fn keep_briefly(&mut self, inode: u64) -> bool {
        self.file(inode).kept_until = self.now + KEPT_FOR;
        self.protect(inode)
    }

    fn protect(&mut self, inode: u64) -> bool {
        // The leader recalls nothing for this mount's own unlinks.
        let is_doomed = self.queue.of(inode).any(|entry| match &entry.role {
            Role::Call(Call { victim, .. }) => entry.sent && *victim == Some(inode),
            _ => entry.is_name() && matches!(entry.last_operation(), Some(Kind::Remove(_))),
        });
        // Nor does it for a file that has no name, and goes with its last pin.
        let Some(leased) = self.committed(inode).filter(|file| !is_doomed && file.links > 0) else {
            self.pin(inode);
            self.schedule();
            return false;
        };
        self.note_pool(&leased);
        self.note_opened_size(&leased);
        true
    }

    fn is_in_use(&self, inode: u64) -> bool {
        self.files.get(&inode).is_some_and(|file| !file.handles.is_empty() || file.kept_until > self.now)
            || self.queue.of(inode).any(|entry| entry.is_accepted() || entry.writes().is_some())
    }

    pub(super) fn needs_pin(&self, inode: u64) -> bool {
        let is_released = || self.queue.of(inode).any(|entry| matches!(entry.last_operation(), Some(Kind::Release(_))));
        let is_new = || {
            self.queue
                .of(inode)
                .any(|entry| matches!(entry.last_operation(), Some(Kind::Create(it)) if it.number == inode))
        };
        self.files.get(&inode).is_some_and(|file| {
            !file.is_gone && !is_new() && (file.pins.is_empty() || is_released()) && self.is_in_use(inode)
        })
    }

    /// Says whether there is a pin to wait for.
    pub(super) fn pin(&mut self, inode: u64) -> bool {
        let last = self.queue.of(inode).rfind(|entry| entry.is_pin_or_release());
        if last.is_some_and(|entry| matches!(entry.role, Role::Pin)) {
            return true;
        }
        self.needs_pin(inode) && self.push(Role::Pin, vec![inode], vec![Kind::Pin(inode).into()]).position > 0
    }

    /// False while the pin is on its way.
    pub fn is_pinned(&self, inode: u64) -> Result<bool> {
        if self.files.get(&inode).is_some_and(|file| file.is_gone) {
            return Err(Code::Stale.into());
        }
        Ok(!self.queue.of(inode).any(|entry| matches!(entry.role, Role::Pin)))
    }

    /// With `is_unopened`, it is kept until its caller can open it.
    pub(super) fn pinned(&mut self, inode: u64, is_unopened: bool) {
        let (intent, kept_until) = (self.log.record(|| Intent::Pin(inode)), self.now + KEPT_FOR);
        self.add_pin(inode, intent, is_unopened.then_some(kept_until));
    }

    pub(super) fn add_pin(&mut self, inode: u64, intent: Receipt, kept_until: Option<Instant>) {
        let file = self.file(inode);
        file.pins.push(intent);
        file.kept_until = kept_until.unwrap_or(file.kept_until);
    }

    pub(super) fn let_go_if_unused(&mut self, inode: u64) {
        if !self.files.contains_key(&inode) || self.is_in_use(inode) || self.queue.of(inode).next().is_some() {
            return;
        }
        match self.file(inode).pins.len().min(MAX_RELEASES) {
            0 => self.files.remove(&inode).into_iter().for_each(|file| self.pages.close(inode, &file.pages)),
            pins => drop(self.push(Role::Release, vec![inode], vec![Kind::Release(inode).into(); pins])),
        }
    }

    pub(super) fn tend_files(&mut self) {
        let needs_care = |file: &OpenFile| file.handles.is_empty() || file.pins.is_empty();
        for inode in Vec::from_iter(self.files.iter().filter(|(_, file)| needs_care(file)).map(|(inode, _)| *inode)) {
            let file = &self.files[&inode];
            if self.now - file.opened > PINNED_AFTER && file.kept_until <= self.now && self.cache.is_valid {
                self.pin(inode);
            }
            self.let_go_if_unused(inode);
        }
    }

    /// For the last close(2) of a handle. Later calls for the file come after its unlocks.
    pub fn release(&mut self, number: u64) {
        let Some(state) = self.handles.get(&number).map(|handle| handle.state) else { return };
        self.unlock_owners(state.inode, |_, owner| owner.handle == number);
        let file = self.file(state.inode);
        file.handles.remove(&number);
        file.readers -= usize::from(state.readable);
        file.writers -= usize::from(state.writable);
        self.handles.remove(&number);
        self.forget_loss(state.inode, number, false);
        self.let_go_if_unused(state.inode);
        // The kernel writes a mapping's pages back after the descriptor was closed.
        if self.flush(Scope::Inode(state.inode)).is_none() && self.queue.of(state.inode).next().is_some() {
            self.schedule();
        }
    }

    pub fn handle(&self, number: u64) -> Result<intents::Handle> {
        let unknown = || Failure::new(Code::SessionExpired, "the file was opened under another release");
        self.handles.get(&number).map(|handle| handle.state).ok_or_else(unknown)
    }

    pub fn written_inodes(&self) -> Vec<u64> {
        self.files.iter().filter(|(_, file)| file.may_have_dirty_pages()).map(|(inode, _)| *inode).collect()
    }

    /// Fails if the handle is fenced, or has a loss that it has not reported from a sync. Returns its inode.
    pub fn check_writer(&self, number: u64) -> Result<u64> {
        let intents::Handle { inode, fenced: is_fenced, .. } = self.handle(number)?;
        match self.losses.get(&inode).filter(|loss| loss.handles.contains(&number)) {
            _ if is_fenced => Err(fenced()),
            Some(loss) => Err(loss.failure.clone()),
            None => Ok(inode),
        }
    }

    pub fn record_loss(&mut self, inode: u64, failure: &Failure) {
        let failure = match failure.code() {
            Code::NoSpace | Code::QuotaExceeded | Code::Denied | Code::TooLarge => failure.clone(),
            _ => Failure::internal(format!("an earlier change was lost: {failure}")),
        };
        let inode = if self.losses.len() < MAX_LOSSES || self.files.get(&inode).is_some_and(|it| it.writers > 0) {
            inode
        } else {
            ANY_INODE
        };
        self.add_loss(inode, failure, self.log.record(|| Intent::Loss(inode)));
    }

    pub(super) fn add_loss(&mut self, inode: u64, failure: Failure, intent: Receipt) {
        let handles = self.files.get(&inode).into_iter().flat_map(|file| &file.handles);
        let handles = handles.copied().filter(|number| self.handles[number].state.writable).collect();
        self.losses.insert(inode, Loss { failure, is_untold: true, handles, intent });
    }

    pub(super) fn unreported_loss(&self, inode: u64) -> Option<Failure> {
        let too_many =
            || self.losses.contains_key(&ANY_INODE).then(|| Failure::internal("very many changes were lost"));
        self.losses.get(&inode).filter(|loss| loss.is_untold).map(|loss| loss.failure.clone()).or_else(too_many)
    }

    pub fn has_unreported_losses(&self) -> bool {
        self.losses.values().any(|loss| loss.is_untold)
    }

    /// For the end of an fsync(2), which reports a loss once. A directory has no handle.
    pub fn report_loss(&mut self, request: u64, inode: u64, handle: Option<u64>) -> Result<()> {
        let own = handle.map_or(Ok(inode), |number| self.check_writer(number));
        let result = own.and(self.unreported_loss(inode).map_or(Ok(()), Err));
        // A fenced handle always fails, so its failure tells nothing to the file's next user.
        let is_fenced = handle.and_then(|number| self.handles.get(&number)).is_some_and(|it| it.state.fenced);
        let intent = self.forget_loss(inode, handle.unwrap_or(0), !is_fenced);
        // Until the answer, or a request that is sent again would find nothing to report.
        if let Some(intent) = intent.filter(|_| request != 0 && self.log.is_kept()) {
            self.requests.entry(request).or_default().intents.push(intent);
        }
        result
    }

    /// For a file whose contents have been given up.
    pub fn forgive_loss(&mut self, inode: u64) {
        self.forget_loss(inode, 0, true);
    }

    fn forget_loss(&mut self, inode: u64, handle: u64, is_told: bool) -> Option<Receipt> {
        let loss = self.losses.get_mut(&inode)?;
        loss.handles.remove(&handle);
        loss.is_untold &= !is_told;
        (!loss.is_untold && loss.handles.is_empty()).then(|| self.losses.remove(&inode))?.map(|loss| loss.intent)
    }

    /// Programs on this mount believe that they have something to themselves, and they do not. So every handle that
    /// could write fails from now on, and nothing that is in the queue is committed.
    pub(super) fn fence(&mut self, reason: &str) {
        tracing::warn!("{reason}, so the files that are open for writing fail until they are opened again");
        self.fences += 1;
        for handle in self.handles.values_mut() {
            let has_locks = self.files.get(&handle.state.inode).is_some_and(OpenFile::has_locks) && !self.has_session;
            if handle.state.writable || has_locks {
                (handle.state.fenced, handle.state.lost_locks) = (true, handle.state.lost_locks || has_locks);
                handle.intent = self.log.record(|| Intent::Handle(handle.state));
            }
        }
        // A successor must not commit them either.
        self.queue.entries.iter_mut().for_each(|entry| entry.intents.clear());
        self.actions.push(Action::Progress);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cached::intents::IntentLog;

    #[test]
    fn a_loss_past_the_limit_is_still_reported_after_others_have_been() {
        let (mut engine, last) = (Engine::new(IntentLog::default(), Instant::now()), MAX_LOSSES as u64 + 1);
        (1..=last).for_each(|inode| engine.record_loss(inode, &Code::Denied.into()));
        assert!([1, 2, last].iter().all(|&inode| engine.report_loss(0, inode, None).is_err()));
    }
}
