//! The event log: a ring of the latest things that an administrator would want to know.

use weft_core::proto::{DataServer, Event};

use super::{Machine, View, keys};
use crate::error::Result;

const EVENTS_KEPT: u64 = 10_000;

pub fn normal(reason: &str, message: String) -> Event {
    Event { reason: reason.into(), message, ..Event::default() }
}

pub fn warning(reason: &str, message: String) -> Event {
    Event { warning: true, ..normal(reason, message) }
}

impl Machine<'_> {
    pub(super) fn log(&mut self, event: Event) {
        self.cluster.last_event += 1;
        let sequence = self.cluster.last_event;
        self.txn.put(&keys::events().with(sequence), &Event { sequence, time_ms: self.now_ms(), ..event });
        if let Some(oldest) = sequence.checked_sub(EVENTS_KEPT) {
            self.txn.delete(&keys::events().with(oldest));
        }
    }

    /// Readers remember the last number that they saw, which may be past those in a backup.
    pub(super) fn skip_events_to(&mut self, sequence: u64) -> Result<()> {
        // The ring does not reach across a gap, so what an earlier one left goes now.
        for old in self.txn.values(&keys::events())?.iter().rev().skip(EVENTS_KEPT as usize) {
            self.txn.delete(&keys::events().with(old.sequence));
        }
        self.cluster.last_event = self.cluster.last_event.max(sequence);
        Ok(())
    }

    pub(super) fn log_about(&mut self, server: &DataServer, event: Event) {
        self.log(Event { pool: server.pool.clone(), server: server.name.clone(), ..event });
    }
}
