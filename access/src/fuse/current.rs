//! The request that a thread serves, which the library does not tell a handler: its header and its interrupt.

use std::any::Any;
use std::cell::RefCell;
use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::Notify;

/// The kernel sets this in the number of a request that it sends for a second time.
const RESENT: u64 = 1 << 63;

#[derive(Default)]
struct Request {
    unique: u64,
    opcode: u32,
    node: u64,
    interrupt: Arc<Notify>,
    kept: Vec<Box<dyn Any>>,
}

thread_local! {
    static CURRENT: RefCell<Request> = RefCell::default();
}

#[derive(Default)]
pub struct Interrupts {
    requests: Mutex<HashMap<u64, Arc<Notify>>>,
}

/// The request that this thread serves.
pub struct Current<'a>(&'a Interrupts, u64);

impl Interrupts {
    pub fn enter(&self, unique: u64, opcode: u32, node: u64) -> Current<'_> {
        let interrupt = Arc::new(Notify::new());
        self.requests.lock().insert(unique, interrupt.clone());
        CURRENT.set(Request { unique: unique & !RESENT, opcode, node, interrupt, kept: Vec::new() });
        Current(self, unique)
    }

    /// False if the request is not being served.
    pub fn deliver(&self, unique: u64) -> bool {
        self.requests.lock().get(&unique).map(|signal| signal.notify_one()).is_some()
    }
}

impl Drop for Current<'_> {
    fn drop(&mut self) {
        drop(CURRENT.with_borrow_mut(|request| std::mem::take(&mut request.kept)));
        self.0.requests.lock().remove(&self.1);
    }
}

/// The same each time that the request is sent.
pub fn unique() -> u64 {
    CURRENT.with_borrow(|request| request.unique)
}

pub fn opcode() -> u32 {
    CURRENT.with_borrow(|request| request.opcode)
}

/// As the kernel sent it. Handlers are given the inode number.
pub fn node() -> u64 {
    CURRENT.with_borrow(|request| request.node)
}

pub fn keep_until_answered(value: impl Any) {
    CURRENT.with_borrow_mut(|request| request.kept.push(Box::new(value)));
}

/// Ends once the request that this thread serves has been interrupted.
pub async fn interrupted() {
    let signal = CURRENT.with_borrow(|request| request.interrupt.clone());
    signal.notified().await;
    // For the next one that asks within the same request.
    signal.notify_one();
}
