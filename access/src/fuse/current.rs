//! The request that a thread serves, which the library does not tell a handler: its opcode, node id and interrupt.

use std::cell::RefCell;
use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::Notify;

thread_local! {

    static CURRENT: RefCell<(u32, u64, Arc<Notify>)> = RefCell::default();
}

#[derive(Default)]
pub struct Interrupts {
    requests: Mutex<HashMap<u64, Arc<Notify>>>,
}

/// The request that this thread serves.
pub struct Current<'a>(&'a Interrupts, u64);

impl Interrupts {
    pub fn enter(&self, unique: u64, opcode: u32, node: u64) -> Current<'_> {
        let signal = Arc::new(Notify::new());
        self.requests.lock().insert(unique, signal.clone());
        CURRENT.set((opcode, node, signal));
        Current(self, unique)
    }

    /// False if the request is not being served.
    pub fn deliver(&self, unique: u64) -> bool {
        self.requests.lock().get(&unique).map(|signal| signal.notify_one()).is_some()
    }
}

impl Drop for Current<'_> {
    fn drop(&mut self) {
        self.0.requests.lock().remove(&self.1);
    }
}

pub fn opcode() -> u32 {
    CURRENT.with_borrow(|(opcode, ..)| *opcode)
}

/// As the kernel sent it. Handlers are given the inode number.
pub fn node() -> u64 {
    CURRENT.with_borrow(|(_, node, _)| *node)
}

/// Ends once the request that this thread serves has been interrupted.
pub async fn interrupted() {
    let signal = CURRENT.with_borrow(|(.., signal)| signal.clone());
    signal.notified().await;
    // For the next one that asks within the same request.
    signal.notify_one();
}
