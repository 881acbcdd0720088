//! The session under which mutations apply exactly once, and open files outlive their names.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering};
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::Instant;
use weft_core::limits::SESSION_TIMEOUT;
use weft_core::proto::meta_client::MetaClient;
use weft_core::proto::operation::Kind;
use weft_core::proto::{Inode, Mutation, MutationReply, Operation, SessionOptions};
use weft_core::{Code, Failure, Result};

use crate::client::{Client, Shared};
use crate::succession::{Fate, MutationId, ResumePoint, tell_witness};

const KEEP_ALIVE_EVERY: Duration = Duration::from_secs(SESSION_TIMEOUT.as_secs() / 6);
const RETRY_PAUSE: Duration = Duration::from_millis(50);
const EXPIRY_MARGIN: Duration = Duration::from_secs(3);
const CLOSE_PATIENCE: Duration = Duration::from_secs(3);
/// More mutations than a process could still send while it ends.
const RESUME_GAP: u64 = 1 << 24;

#[derive(Default)]
pub(crate) struct Sessions {
    current: tokio::sync::Mutex<Option<Arc<Session>>>,
    /// Whether new sessions are opened for caching.
    pub caching: AtomicBool,
    /// As of the newest session. It changes whenever the metadata is restored.
    pub restored_at: AtomicU64,
}

pub(crate) struct Session {
    pub id: u64,
    ended: watch::Sender<bool>,
    /// Lock requests that are being taken out of their queues.
    pub withdrawals: watch::Sender<usize>,
    /// When the last renewal that the leader accepted was sent.
    renewed: Mutex<Instant>,
    numbers: Mutex<Numbers>,
}

/// What a mutation says of delegations.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Delegating {
    None,
    Wanted,
    /// It was deferred under delegations, and wants more.
    Deferred,
}

#[derive(Default)]
struct Numbers {
    last: u64,
    pending: BTreeSet<u64>,
}

/// A sequence number that is pending until this is dropped.
struct Turn<'a> {
    session: &'a Session,
    sequence: u64,
}

impl Session {
    /// Ends when the session has ended, or just before the leader could end it without this client's hearing.
    pub async fn endangered(&self) {
        let (mut ended, deadline) = (self.ended.subscribe(), || *self.renewed.lock() + SESSION_TIMEOUT - EXPIRY_MARGIN);
        while Instant::now() < deadline()
            && tokio::time::timeout_at(deadline(), ended.wait_for(|ended| *ended)).await.is_err()
        {}
    }

    pub fn has_ended(&self) -> bool {
        *self.ended.borrow()
    }

    /// Ends when every mutation that is pending now has been answered or given up on.
    pub async fn settled(&self) {
        let last = self.numbers.lock().last;
        while self.numbers.lock().pending.first().is_some_and(|&oldest| oldest <= last) {
            tokio::time::sleep(RETRY_PAUSE).await;
        }
    }

    /// Notes if a reply says that the session has expired.
    pub fn observe<T>(&self, reply: Result<T>) -> Result<T> {
        if reply.as_ref().is_err_and(|failure| failure.code() == Code::SessionExpired) {
            self.ended.send_replace(true);
        }
        reply
    }

    fn take_turn(&self) -> Turn<'_> {
        let mut numbers = self.numbers.lock();
        numbers.last += 1;
        let sequence = numbers.last;
        numbers.pending.insert(sequence);
        Turn { session: self, sequence }
    }
}

impl Turn<'_> {
    fn oldest_pending(&self) -> u64 {
        self.session.numbers.lock().pending.first().copied().unwrap_or(self.sequence)
    }
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        self.session.numbers.lock().pending.remove(&self.sequence);
    }
}

/// Keeps an inode alive, with or without a name, until this is dropped.
pub(crate) struct Held {
    client: Client,
    session: Weak<Session>,
    pub inode: Inode,
}

impl Held {
    pub fn is_in_force(&self) -> bool {
        self.session.upgrade().is_some_and(|session| !session.has_ended())
    }

    /// For when a mutation has already released the inode.
    pub fn forget(mut self) {
        self.session = Weak::new();
    }
}

impl Drop for Held {
    fn drop(&mut self) {
        if let (Some(session), Ok(runtime)) = (self.session.upgrade(), tokio::runtime::Handle::try_current()) {
            let (client, release) = (self.client.clone(), Kind::Release(self.inode.number));
            runtime.spawn(async move { client.insist(&session, release).await });
        }
    }
}

impl Client {
    /// Applies the operations all together or not at all, and returns the inode that the last one acted on.
    pub async fn mutate(&self, operations: &[Operation]) -> Result<Inode> {
        Ok(self.mutate_in_any_session(operations, Delegating::None).await?.1.inode.unwrap_or_default())
    }

    /// Applies an operation that leaves its inode held by the session.
    pub(crate) async fn mutate_and_hold(&self, operation: Kind) -> Result<Held> {
        let client = self.clone();
        // It runs to its end, so that a hold whose caller has gone is released.
        let hold = async move {
            let (session, reply) = client.mutate_in_any_session(&[operation.into()], Delegating::None).await?;
            Ok(Held { client, session: Arc::downgrade(&session), inode: reply.inode.unwrap_or_default() })
        };
        tokio::spawn(hold).await?
    }

    /// Opens the session now, so that reads are reported to the metrics too.
    pub async fn open_session(&self) -> Result<()> {
        self.session().await.map(drop)
    }

    /// Ends the session, which frees unfinished files at once. Without this it times out.
    pub async fn close(&self) {
        let Some(session) = self.shared.sessions.current.lock().await.take() else { return };
        session.ended.send_replace(true);
        let request = self.shared.traffic.report(session.id);
        let close = |channel| async move { MetaClient::new(channel).close_session(request).await };
        if let Err(failure) = self.shared.link.call(CLOSE_PATIENCE, close).await {
            tracing::debug!(%failure, "the session is left to time out");
        }
    }

    pub(crate) async fn mutate_in_any_session(
        &self,
        operations: &[Operation],
        delegating: Delegating,
    ) -> Result<(Arc<Session>, MutationReply)> {
        for _ in 0..2 {
            let session = self.session().await?;
            let sends = AtomicU32::new(0);
            let reply = self.send_mutation(&session.take_turn(), operations, delegating, &sends).await;
            match reply {
                Err(failure) if failure.code() == Code::SessionExpired => {
                    // An earlier send may have applied, and its reply went with the session.
                    if sends.into_inner() > 1 {
                        return Err(failure.context("the change may or may not have been made"));
                    }
                }
                result => return Ok((session, result?)),
            }
        }
        Err(Code::SessionExpired.into())
    }

    /// Fails rather than move to a new session, for what relies on this one's locks.
    pub(crate) async fn mutate_in(&self, session: &Session, operations: &[Operation]) -> Result<MutationReply> {
        self.send_mutation(&session.take_turn(), operations, Delegating::None, &AtomicU32::new(0)).await
    }

    /// For giving something up: tries for as long as the session lasts. Returns the reply's `queued`.
    pub(crate) async fn insist(&self, session: &Session, operation: Kind) -> Result<bool> {
        Ok(self.insist_on_all(session, &[operation.into()], Delegating::None).await?.queued)
    }

    pub(crate) async fn insist_on_all(
        &self,
        session: &Session,
        operations: &[Operation],
        delegating: Delegating,
    ) -> Result<MutationReply> {
        let turn = session.take_turn();
        loop {
            match self.send_mutation(&turn, operations, delegating, &AtomicU32::new(0)).await {
                Err(failure) if failure.is_transient() && !session.has_ended() => {}
                reply => return reply,
            }
        }
    }

    async fn send_mutation(
        &self,
        turn: &Turn<'_>,
        operations: &[Operation],
        delegating: Delegating,
        sends: &AtomicU32,
    ) -> Result<MutationReply> {
        let session = turn.session;
        let mutation = || {
            sends.fetch_add(1, Ordering::Relaxed);
            Mutation {
                session: session.id,
                sequence: turn.sequence,
                oldest_pending: turn.oldest_pending(),
                volume: self.volume(),
                operations: operations.to_vec(),
                wants_delegations: delegating != Delegating::None,
                deferred: delegating == Delegating::Deferred,
            }
        };
        tell_witness(Fate::Sent(MutationId { session: session.id, sequence: turn.sequence }));
        let reply = session.observe(self.shared.link.mutate(self.shared.patience, mutation).await);
        match &reply {
            Ok(reply) => tell_witness(Fate::Applied(reply.inode.as_ref().map_or(0, |inode| inode.number))),
            Err(failure) if leaves_doubt(failure) => {}
            Err(_) => tell_witness(Fate::NotApplied),
        }
        reply
    }

    pub(crate) fn resume_point(&self, session: &Session) -> ResumePoint {
        let restored_at = self.shared.sessions.restored_at.load(Ordering::SeqCst);
        ResumePoint { session: session.id, sequence: session.numbers.lock().last + RESUME_GAP, restored_at }
    }

    /// Carries on in the caching session of a process that has ended. False if that session is over.
    pub async fn resume(&self, ResumePoint { session: id, sequence, restored_at }: ResumePoint) -> Result<bool> {
        let (sent, report) = (Instant::now(), self.shared.traffic.report(id));
        // After this, the leader refuses whatever that process may still have on the way.
        let fence =
            Mutation { session: id, sequence, oldest_pending: sequence, volume: self.volume(), ..Default::default() };
        let resumed = async {
            self.ask(report, |mut meta, report| async move { meta.keep_alive(report).await }).await?;
            self.ask(fence, |mut meta, fence| async move { meta.mutate(fence).await }).await
        };
        match resumed.await {
            Err(failure) if matches!(failure.code(), Code::SessionExpired | Code::Conflict) => return Ok(false),
            resumed => resumed?,
        };
        self.close().await;
        self.shared.sessions.caching.store(true, Ordering::Relaxed);
        *self.shared.sessions.current.lock().await = Some(self.start_session(id, restored_at, sequence, sent));
        Ok(true)
    }

    fn start_session(&self, id: u64, restored_at: u64, last_sequence: u64, renewed: Instant) -> Arc<Session> {
        self.shared.sessions.restored_at.store(restored_at, Ordering::SeqCst);
        let session = Arc::new(Session {
            id,
            numbers: Mutex::new(Numbers { last: last_sequence, pending: BTreeSet::new() }),
            ended: watch::Sender::new(false),
            withdrawals: watch::Sender::new(0),
            renewed: Mutex::new(renewed),
        });
        tokio::spawn(keep_alive(Arc::downgrade(&self.shared), Arc::downgrade(&session)));
        session
    }

    pub(crate) async fn session(&self) -> Result<Arc<Session>> {
        // The limit covers the wait for the lock, or calls would queue for a timeout each.
        let open = async {
            let mut current = self.shared.sessions.current.lock().await;
            if let Some(session) = current.as_ref().filter(|session| !session.has_ended()) {
                return Ok(session.clone());
            }
            let options = SessionOptions {
                caching: self.shared.sessions.caching.load(Ordering::Relaxed),
                volume: self.volume(),
                credential: String::new(),
            };
            let sent = Instant::now();
            let opened = self.ask(options, |mut meta, request| async move { meta.open_session(request).await }).await?;
            Ok(current.insert(self.start_session(opened.id, opened.restored_at, 0, sent)).clone())
        };
        let limit = self.shared.patience + Duration::from_secs(1);
        tokio::time::timeout(limit, open).await.map_err(|_| Failure::unavailable("no session could be opened"))?
    }
}

/// Whether a mutation that failed like this may have been applied all the same.
pub(crate) fn leaves_doubt(failure: &Failure) -> bool {
    failure.is_transient() || matches!(failure.code(), Code::SessionExpired | Code::Internal)
}

async fn keep_alive(shared: Weak<Shared>, session: Weak<Session>) {
    let mut pause = KEEP_ALIVE_EVERY;
    loop {
        tokio::time::sleep(pause).await;
        let (Some(shared), Some(session)) = (shared.upgrade(), session.upgrade()) else { return };
        let request = shared.traffic.report(session.id);
        let renew = |channel| async move { MetaClient::new(channel).keep_alive(request).await };
        let sent = Instant::now();
        match session.observe(shared.link.call(KEEP_ALIVE_EVERY, renew).await) {
            Ok(_) => (*session.renewed.lock(), pause) = (sent, KEEP_ALIVE_EVERY),
            Err(_) if session.has_ended() => return,
            Err(failure) if failure.code() == Code::Denied => return session.ended.send_modify(|ended| *ended = true),
            Err(_) => pause = RETRY_PAUSE,
        }
    }
}
