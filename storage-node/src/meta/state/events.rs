//! The event log: a ring of the latest things that an administrator would want to know.

use weft_core::proto::{DataServer, Event};
use weft_core::units::size;

use super::{Machine, Source, View, keys};
use crate::error::Result;

const EVENTS_KEPT: u64 = 10_000;

pub fn normal(reason: &str, message: String) -> Event {
    Event { reason: reason.into(), message, ..Event::default() }
}

pub fn warning(reason: &str, message: String) -> Event {
    Event { warning: true, ..normal(reason, message) }
}

/// Up to `limit` events after the one with this number, as people read them.
pub fn after(view: &impl Source, sequence: u64, limit: usize) -> Result<Vec<Event>> {
    let rows = view.scan(&keys::events(), &sequence.saturating_add(1).to_be_bytes(), limit)?;
    Ok(rows.into_iter().map(|row| with_units(row.value)).collect())
}

/// Members of different versions must store the same message, so a scrub's has the exact number of bytes. Wording it
/// otherwise in `apply` would take a new version of the state machine, which rules out a rollback.
fn with_units(event: Event) -> Event {
    let reworded = || {
        let (bytes, rest) = event.message.strip_prefix("scrubbed ")?.split_once(" bytes ")?;
        Some(format!("scrubbed {} {rest}", size(bytes.parse().ok()?)))
    };
    Event { message: reworded().unwrap_or(event.message), ..event }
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
