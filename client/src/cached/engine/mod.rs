//! The coherence engine: every decision of a mount, without I/O.
//!
//! For each inode it knows the capability held (`cache`), what the kernel was given (`timeouts`, `pages`), who has it
//! open (`files`) and what is dirty (`queue`). Calls, replies, recalls and ticks go in, and [`Action`]s come out. It
//! reads no clock, and writes only to the intent log, which is memory.
//!
//! Two mounts must never wait for each other. So the answer to a recall waits only for things that wait for no other
//! mount: pins, deferred changes, and the kernel, for a bounded time.

mod accept;
mod cache;
mod commit;
mod covers;
mod files;
mod grants;
mod locks;
mod pages;
mod queue;
mod takeover;
mod timeouts;

use std::collections::{BTreeMap, HashMap};
use std::ops::Range;
use std::time::Duration;

pub use accept::{Acceptance, Patches, WriteOptions};
use bytes::Bytes;
pub use cache::{Listed, Listing, MapPage, Moment};
pub use pages::PAGE_BYTES;
pub use queue::{Answer, Call, MAX_PIECES, Scope};
pub use timeouts::{KERNEL_TIMEOUT, Revocation};
use tokio::time::Instant;
use weft_core::proto::{Mutation, Recalls, SessionId};
use weft_core::{Code, Failure, Result};

use self::cache::Cache;
use self::files::{Handle, Loss, OpenFile};
use super::intents::{self, Intent, IntentLog, Receipt};

const TICK: Duration = Duration::from_secs(1);
/// Longer than the pause between two reports of traffic, so that all of it has been reported.
const REST_AFTER: Duration = Duration::from_secs(8);
/// Each process of a mount has this many of its session's sequence numbers.
const SEQUENCES_A_PROCESS: u64 = 1 << 40;

pub enum Action {
    /// Ends with [`Engine::uploaded`].
    Upload(Upload),
    /// Again and again, until there is an answer for [`Engine::replied`].
    Send(Mutation),
    /// The next [`Engine::tick`] is due earlier than the last one said.
    Rearm,
    /// The mount's rest is over, and it needs its leases again.
    Wake,
    /// Something that a call may be waiting for has happened.
    Progress,
}

pub struct Upload {
    pub position: u64,
    pub inode: u64,
    /// Known unless an earlier process accepted the bytes.
    pub pool: Option<String>,
    pub bytes: Bytes,
    /// Its writer has been answered, so it must not be given up.
    pub is_accepted: bool,
    /// The group that refused these bytes last time.
    pub sealed_group: Option<u64>,
}

/// What to do before a [`Recalls`] is acknowledged, and after.
pub struct Obedience {
    pub revocation: Revocation,
    /// See `WatchRequest::settled`.
    pub settled: Vec<u64>,
    /// Open files that must be pinned, since the change may be an unlink.
    pub pins: Vec<u64>,
    /// Files whose dirty pages must be written back, while it is known what they were filled from.
    pub write_back: Vec<u64>,
    /// Open files that may have changed unannounced. The acknowledgement does not wait for these.
    pub refresh: Vec<u64>,
}

/// A request of the kernel's that has had an effect, and has not been answered.
#[derive(Default)]
struct Unanswered {
    inode: Option<u64>,
    intents: Vec<Receipt>,
}

pub struct Engine {
    pub cache: Cache,
    /// The most memory that accepted writes may take. The intent log has a copy of them.
    pub write_window: usize,
    actions: Vec<Action>,
    now: Instant,
    next_tick: Instant,
    log: IntentLog,
    /// Of the present session, or else of the last.
    terms: SessionId,
    /// The id of the mount's first session. See `Mutation::writer`.
    writer: u64,
    has_session: bool,
    session_intent: Receipt,
    last_sequence: u64,
    /// Why there can be no session for now, if waiting will not help.
    refusal: Option<Failure>,
    lease_end: Instant,
    last_used: Instant,
    is_resting: bool,
    /// How often the leases have run out, and how often the mount was fenced.
    lapses: u64,
    fences: u64,
    /// What the leader's clock said, and when that was heard.
    leader_time: Option<(u64, Instant)>,
    spare_inodes: Range<u64>,
    inline_paused_until: Instant,
    is_closing: bool,
    queue: queue::Queue,
    batches: BTreeMap<(u64, u64), commit::Batch>,
    grants: grants::Grants,
    timeouts: timeouts::Timeouts,
    pages: pages::PageCaches,
    /// By inode.
    files: BTreeMap<u64, OpenFile>,
    handles: BTreeMap<u64, Handle>,
    losses: HashMap<u64, Loss>,
    requests: HashMap<u64, Unanswered>,
}

impl Engine {
    fn new(log: IntentLog, now: Instant) -> Self {
        Self {
            cache: Cache::default(),
            write_window: *crate::window::WRITE_BYTES.start(),
            actions: Vec::new(),
            now,
            next_tick: now,
            log,
            terms: SessionId::default(),
            writer: 0,
            has_session: false,
            session_intent: Receipt::default(),
            last_sequence: 0,
            refusal: None,
            lease_end: now,
            last_used: now,
            is_resting: false,
            lapses: 0,
            fences: 0,
            leader_time: None,
            spare_inodes: 0..0,
            inline_paused_until: now,
            is_closing: false,
            queue: queue::Queue::default(),
            batches: BTreeMap::new(),
            grants: grants::Grants::default(),
            timeouts: timeouts::Timeouts::new(now),
            pages: pages::PageCaches::default(),
            files: BTreeMap::new(),
            handles: BTreeMap::new(),
            losses: HashMap::new(),
            requests: HashMap::new(),
        }
    }

    /// Comes before each event.
    pub fn advance(&mut self, now: Instant) {
        self.now = now;
        if self.cache.is_valid && now >= self.lease_end {
            self.cache.is_valid = false;
            self.lapses += 1;
        }
    }

    /// Comes after each event, and returns what to do.
    pub fn finish(&mut self) -> Vec<Action> {
        if std::mem::take(&mut self.cache.is_wanted) || !self.queue.entries.is_empty() {
            self.keep_awake();
        }
        std::mem::take(&mut self.actions)
    }

    pub fn keep_awake(&mut self) {
        self.last_used = self.now;
        if std::mem::take(&mut self.is_resting) {
            self.actions.push(Action::Wake);
        }
    }

    /// A mount at rest lets its leases run out, since to renew those of idle mounts is most of an idle leader's work.
    /// It keeps its cache and goes on obeying recalls, so one renewal makes the cache valid again.
    pub fn is_resting(&self) -> bool {
        self.is_resting
    }

    fn rest_if_idle(&mut self) {
        // Only a holder of leases is waited for when its mappings are to be refreshed.
        let needs_leases = |file: &OpenFile| file.readers > 0 || file.pins.is_empty() || !file.locks.is_empty();
        // Without valid leases it may be cut off, and calls may be waiting for its return.
        if self.now - self.last_used >= REST_AFTER && self.cache.is_valid && !self.files.values().any(needs_leases) {
            // Nor would it be waited for when another mount needs its grant.
            self.is_resting = self.grants.is_empty();
            drop(self.return_grants());
        }
    }

    /// Returns when the next one is due.
    pub fn tick(&mut self) -> Instant {
        self.timeouts.expire(self.now);
        self.tend_files();
        self.uncover_idle();
        self.rest_if_idle();
        self.schedule();
        self.next_tick = self.queue.next_due(self.now).map_or(self.now + TICK, |due| due.min(self.now + TICK));
        self.next_tick
    }

    fn tick_by(&mut self, due: Instant) {
        if due < self.next_tick {
            self.next_tick = due;
            self.actions.push(Action::Rearm);
        }
    }

    pub fn session(&self) -> Option<u64> {
        self.has_session.then_some(self.terms.id)
    }

    /// Whether the leader has lately confirmed the session, so that nothing new is built on a dead one.
    pub fn is_confirmed(&self) -> Result<bool> {
        self.refusal.clone().map_or(Ok(self.cache.is_valid), Err)
    }

    pub fn session_opened(&mut self, terms: SessionId) {
        if self.terms.id != 0 && terms.restored_at != self.terms.restored_at {
            // What was written since that state is gone, and more would land beyond a hole or among older bytes.
            self.fence("the volume was restored, rolled back or replaced");
            self.forget_page_versions();
        }
        self.start_session(terms, 0);
        self.schedule();
    }

    fn start_session(&mut self, terms: SessionId, takeovers: u64) {
        let writer = if self.writer == 0 { terms.id } else { self.writer };
        self.session_intent = self.log.record(|| Intent::Session(intents::Session { terms, takeovers, writer }));
        (self.terms, self.writer, self.has_session, self.refusal) = (terms, writer, true, None);
        self.last_sequence = takeovers * SEQUENCES_A_PROCESS;
    }

    pub fn session_refused(&mut self, failure: Failure) {
        self.refusal = Some(failure).filter(|failure| matches!(failure.code(), Code::Denied | Code::NotFound));
        self.actions.push(Action::Progress);
    }

    /// A mount that had no lock loses nothing by this. It commits its queue in the next session.
    pub fn session_ended(&mut self, id: u64) {
        if self.session() != Some(id) {
            return;
        }
        (self.has_session, self.lease_end, self.spare_inodes) = (false, self.now, 0..0);
        self.advance(self.now);
        self.cache.forget_everything();
        self.grants = grants::Grants::default();
        self.lose_locks();
        self.files.values_mut().for_each(|file| file.pins.clear());
        self.actions.push(Action::Progress);
    }

    /// Takes in the answer to a renewal. The leases that it does not recall last until `lease_end`, if it renews.
    pub fn renewed(&mut self, session: u64, recalls: &Recalls, lease_end: Option<Instant>) -> Option<Obedience> {
        self.session().filter(|own| *own == session)?;
        let lease_end = lease_end.unwrap_or(self.lease_end);
        let may_have_missed = recalls.everything || !self.cache.is_valid;
        self.cache.obey(recalls);
        (self.lease_end, self.cache.is_valid) = (lease_end, self.now < lease_end);
        self.actions.push(Action::Progress);
        let mut open = Vec::from_iter(recalls.inodes.iter().copied().filter(|inode| self.files.contains_key(inode)));
        if recalls.everything {
            open = self.files.keys().copied().collect();
        }
        let obedience = Obedience {
            revocation: self.timeouts.revoke(recalls, self.now),
            settled: self.timeouts.settled(&recalls.inodes, self.now),
            write_back: open.iter().copied().filter(|inode| self.files[inode].may_have_dirty_pages()).collect(),
            pins: open.into_iter().filter(|&inode| self.pin(inode)).collect(),
            refresh: if may_have_missed { self.files.keys().copied().collect() } else { Vec::new() },
        };
        self.schedule();
        Some(obedience)
    }

    /// From now on every write is refused, and nothing is deferred.
    pub fn close(&mut self) {
        self.is_closing = true;
    }

    /// The inode that a request acted on, if an earlier process has done its work.
    pub fn outcome(&self, request: u64) -> Option<u64> {
        self.requests.get(&request)?.inode
    }

    fn record_outcome(&mut self, request: u64, inode: u64) {
        if request != 0 && self.log.is_kept() {
            let unanswered = self.requests.entry(request).or_default();
            unanswered.inode = Some(inode);
            unanswered.intents.push(self.log.record(|| Intent::Outcome(intents::Outcome { request, inode })));
        }
    }

    pub fn answered(&mut self, request: u64) {
        self.requests.remove(&request);
    }

    /// For when the kernel has sent again all that it will. The others were answered by an earlier process.
    pub fn forget_outcomes_but(&mut self, resent: &[u64]) {
        self.requests.retain(|request, _| resent.contains(request));
    }
}
