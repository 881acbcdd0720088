//! The session under which mutations apply exactly once, and open files outlive their names. A mount has its own.
//!
//! Each mutation has a sequence number, under which the state machine keeps its reply. So one that is sent again, also
//! to a new leader, gets the same answer. Each also names the oldest number that is still pending, and the replies
//! before that are dropped.

use std::collections::BTreeSet;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::Instant;
use weft_core::limits::SESSION_TIMEOUT;
use weft_core::{Code, Result};

pub(crate) const KEEP_ALIVE_EVERY: Duration = Duration::from_secs(SESSION_TIMEOUT.as_secs() / 6);
const EXPIRY_MARGIN: Duration = Duration::from_secs(3);

pub(crate) struct Session {
    pub id: u64,
    ended: watch::Sender<bool>,
    /// Lock requests that are being taken out of their queues.
    pub withdrawals: watch::Sender<usize>,
    /// When the last renewal that the leader accepted was sent.
    renewed: Mutex<Instant>,
    numbers: Mutex<Numbers>,
}

#[derive(Default)]
struct Numbers {
    last: u64,
    pending: BTreeSet<u64>,
}

/// A sequence number that is pending until this is dropped.
pub(crate) struct Turn<'a> {
    pub session: &'a Session,
    pub sequence: u64,
}

impl Session {
    /// `sent` is when it was asked for.
    pub fn new(id: u64, sent: Instant) -> Self {
        Self {
            id,
            ended: watch::Sender::new(false),
            withdrawals: watch::Sender::new(0),
            renewed: Mutex::new(sent),
            numbers: Mutex::default(),
        }
    }

    pub fn note_renewal(&self, sent: Instant) {
        *self.renewed.lock() = sent;
    }

    pub fn end(&self) {
        self.ended.send_replace(true);
    }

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

    /// Notes if a reply says that the session has expired.
    pub fn observe<T>(&self, reply: Result<T>) -> Result<T> {
        if reply.as_ref().is_err_and(|failure| failure.code() == Code::SessionExpired) {
            self.end();
        }
        reply
    }

    pub fn take_turn(&self) -> Turn<'_> {
        let mut numbers = self.numbers.lock();
        numbers.last += 1;
        let sequence = numbers.last;
        numbers.pending.insert(sequence);
        Turn { session: self, sequence }
    }
}

impl Turn<'_> {
    pub fn oldest_pending(&self) -> u64 {
        self.session.numbers.lock().pending.first().copied().unwrap_or(self.sequence)
    }
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        self.session.numbers.lock().pending.remove(&self.sequence);
    }
}
