//! The request that a thread serves, which the library does not tell a handler: its header and its interrupt.

use std::cell::RefCell;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Notify;
use tokio::time::{Instant, sleep};

use super::wire::Header;

const KILL_CHECK_EVERY: Duration = Duration::from_millis(100);
/// Few programs expect EINTR from a file, so only a call that is stuck gets it.
const STUCK_AFTER: Duration = Duration::from_secs(1);

/// The right to read the next request.
pub trait Turn {
    /// Gives it to another thread. Returns what tells of the interrupt of the request with this number.
    fn pass(self: Arc<Self>, unique: u64) -> Arc<Notify>;
}

#[derive(Default)]
struct Request {
    header: Header,
    /// Set while this thread is the one that reads the device.
    turn: Option<Arc<dyn Turn>>,
    /// Set once it has passed that turn on, since only then can an interrupt be read.
    interrupt: Option<Arc<Notify>>,
}

thread_local! {
    static CURRENT: RefCell<Request> = RefCell::default();
}

/// Serves a request on the thread whose turn it is. Says whether it still has that turn.
pub fn serve(turn: Arc<dyn Turn>, header: Header, serve: impl FnOnce()) -> bool {
    CURRENT.set(Request { header, turn: Some(turn), interrupt: None });
    serve();
    CURRENT.take().turn.is_some()
}

/// Lets another thread read the next request. It must come before anything that waits.
pub fn pass_turn() {
    CURRENT.with_borrow_mut(|request| {
        if let Some(turn) = request.turn.take() {
            request.interrupt = Some(turn.pass(request.header.unique));
        }
    });
}

/// As the kernel sent it. Handlers are given the inode number in place of its node id.
pub fn header() -> Header {
    CURRENT.with_borrow(|request| request.header)
}

/// The same each time that the request is sent.
pub fn request() -> u64 {
    header().request()
}

/// Ends once the request's caller has had a signal.
pub async fn interrupted() {
    pass_turn();
    let signal = CURRENT.with_borrow(|request| request.interrupt.clone()).unwrap_or_default();
    signal.notified().await;
    // For the next one that asks within the same request.
    signal.notify_one();
}

/// `None` if the caller is in a PID namespace that this process does not see.
fn is_being_killed(pid: u32) -> Option<bool> {
    let status = std::fs::read_to_string(format!("/proc/{pid}/status")).ok()?;
    let pending = status.lines().find_map(|line| line.strip_prefix("SigPnd:"))?;
    // The kernel turns a fatal signal into SIGKILL for each thread.
    Some(u64::from_str_radix(pending.trim(), 16).ok()? & 1 << (libc::SIGKILL - 1) != 0)
}

/// Ends when the request should fail with EINTR. An interrupt does not say whether its signal is fatal, and a program
/// that lives on would take a change that has been sent for one that was not made.
pub async fn given_up() {
    let (header, stuck_at) = (header(), Instant::now() + STUCK_AFTER);
    interrupted().await;
    while !is_being_killed(header.pid).unwrap_or(header.only_looks() && stuck_at <= Instant::now()) {
        sleep(KILL_CHECK_EVERY).await;
    }
}
