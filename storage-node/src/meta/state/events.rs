//! The event log: a ring of the latest things that an administrator would want to know.

use weft_core::proto::{DataServer, Event};

use super::{Machine, keys};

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

    pub(super) fn log_about(&mut self, server: &DataServer, event: Event) {
        self.log(Event { pool: server.pool.clone(), server: server.name.clone(), ..event });
    }
}
