//! Open files, and the numbers by which the kernel names them.
//!
//! A handle's number is that of the request that opened it, which no other has in the connection's whole life.

use std::collections::HashMap;
use std::io;
use std::sync::Arc;

use parking_lot::Mutex;
use weft_client::cached::FileHandle;

use super::convert::errno;
use super::current;
use super::journal::{Record, Slot, Stakes};

pub struct Opened {
    pub handle: FileHandle,
    pub writable: bool,
    pub number: u64,
    slot: Slot,
    risk: Mutex<Risk>,
}

#[derive(Default)]
struct Risk {
    recorded: Stakes,
    /// Writes, syncs and lock requests that have not been answered.
    unanswered: usize,
}

struct Unanswered(Arc<Opened>);

impl Drop for Unanswered {
    fn drop(&mut self) {
        self.0.risk.lock().unanswered -= 1;
        self.0.leave_risk_if_safe();
    }
}

impl Opened {
    /// `locks` says whether it starts with locks, which an earlier process took.
    pub fn new(number: u64, handle: FileHandle, writable: bool, locks: bool, slot: Slot) -> Self {
        let recorded = Stakes { writes: false, locks };
        let opened = Self { handle, writable, number, slot, risk: Mutex::new(Risk { recorded, unanswered: 0 }) };
        opened.record(recorded);
        opened
    }

    fn record(&self, stakes: Stakes) {
        self.slot.write(Record::Handle {
            number: self.number,
            inode: self.handle.inode(),
            writable: self.writable,
            stakes,
            restored_at: self.handle.restored_at,
        });
    }

    /// Records that the current request makes this handle depend on the process's staying alive.
    pub fn enter_risk(self: &Arc<Self>, more: Stakes) {
        let mut risk = self.risk.lock();
        let stakes = Stakes { writes: risk.recorded.writes || more.writes, locks: risk.recorded.locks || more.locks };
        if std::mem::replace(&mut risk.recorded, stakes) != stakes {
            self.record(stakes);
        }
        risk.unanswered += 1;
        current::keep_until_answered(Unanswered(self.clone()));
    }

    /// A failure counts as told once the call has returned it, which is before the kernel has the answer.
    pub fn keep_risk_until_answered(self: &Arc<Self>) {
        self.enter_risk(Stakes::default());
    }

    /// Before the answer, so that a kill just after a successful sync breaks nothing.
    pub fn leave_risk_after_success(&self) {
        self.leave_risk(1);
    }

    pub fn leave_risk_if_safe(&self) {
        self.leave_risk(0);
    }

    fn leave_risk(&self, own_requests: usize) {
        let mut risk = self.risk.lock();
        let Stakes { writes, locks } = risk.recorded;
        let stakes = Stakes {
            writes: writes && self.handle.has_unsettled_writes(),
            locks: locks && self.handle.relies_on_locks(),
        };
        if risk.unanswered == own_requests && std::mem::replace(&mut risk.recorded, stakes) != stakes {
            self.record(stakes);
        }
    }
}

enum Entry {
    Open(Arc<Opened>),
    /// It lost writes or locks with an earlier process, and fails until it is closed.
    Broken {
        _record: Slot,
    },
}

#[derive(Default)]
pub struct Handles(Mutex<HashMap<u64, Entry>>);

impl Entry {
    fn opened(&self) -> Option<Arc<Opened>> {
        if let Self::Open(opened) = self { Some(opened.clone()) } else { None }
    }
}

impl Handles {
    pub fn insert(&self, opened: Opened) {
        self.0.lock().insert(opened.number, Entry::Open(Arc::new(opened)));
    }

    pub fn insert_broken(&self, number: u64, record: Slot) {
        self.0.lock().insert(number, Entry::Broken { _record: record });
    }

    pub fn get(&self, number: u64) -> io::Result<Arc<Opened>> {
        self.0.lock().get(&number).and_then(Entry::opened).ok_or_else(|| errno(libc::EIO))
    }

    pub fn remove(&self, number: u64) -> Option<Arc<Opened>> {
        self.0.lock().remove(&number)?.opened()
    }

    pub fn all(&self) -> Vec<Arc<Opened>> {
        self.0.lock().values().filter_map(Entry::opened).collect()
    }
}
