//! Keeps the reader of `/dev/fuse` awake between requests that follow each other closely.
//!
//! Waking an idle processor takes longer than serving most requests, above all in a virtual machine. On a busy processor
//! it is the other way round: a sleeper runs as soon as it is woken, and a thread that yields waits out a time slice.

use std::fs::File;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rustix::event::{PollFd, PollFlags, Timespec, poll};

const POLL_TIME: Duration = Duration::from_micros(100);
/// A poll that takes this long has lost its processor to another program.
const TIME_SLICE: Duration = Duration::from_millis(2);
/// About what a poll that finds a request saves. The savings pay for lost time slices, such as to the mount's own uploads.
const WAKE_TIME: Duration = Duration::from_micros(20);
const MAX_SAVED: Duration = Duration::from_millis(30);
/// Once they are spent, polling pauses for this many times the loss, so that it costs a busy machine 1% at most.
const PAUSE_FACTOR: u32 = 100;
/// For a process that was stopped.
const MAX_PAUSE: Duration = Duration::from_secs(10);

#[derive(Default)]
pub struct Poller {
    saved: Mutex<Duration>,
    paused_until: Mutex<Option<Instant>>,
}

impl Poller {
    /// Returns once there is a request, or it is better to sleep. `last_wait` is how long the last one took to come.
    pub fn linger(&self, device: &File, since: Instant, last_wait: Duration) {
        if self.is_worthwhile(since, last_wait) {
            let is_empty = || poll(&mut [PollFd::new(device, PollFlags::IN)], Some(&Timespec::default())) == Ok(0);
            while since.elapsed() < POLL_TIME && is_empty() {
                std::thread::yield_now();
            }
            self.note_poll(since, since.elapsed());
        }
    }

    fn is_worthwhile(&self, now: Instant, last_wait: Duration) -> bool {
        last_wait < POLL_TIME && self.paused_until.lock().is_none_or(|until| until <= now)
    }

    fn note_poll(&self, since: Instant, time: Duration) {
        let saved = &mut *self.saved.lock();
        if time < POLL_TIME {
            *saved = MAX_SAVED.min(*saved + WAKE_TIME);
        } else if time >= TIME_SLICE {
            if time > *saved {
                *self.paused_until.lock() = Some(since + time + MAX_PAUSE.min(time * PAUSE_FACTOR));
            }
            *saved = saved.saturating_sub(time);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_polls_only_within_a_burst_and_not_for_a_while_after_it_lost_its_processor() {
        let (poller, now) = (Poller::default(), Instant::now());
        poller.note_poll(now, POLL_TIME * 2);
        assert_eq!([Duration::ZERO, POLL_TIME].map(|wait| poller.is_worthwhile(now, wait)), [true, false]);
        poller.note_poll(now, TIME_SLICE);
        let after = |slices| poller.is_worthwhile(now + TIME_SLICE * slices, Duration::ZERO);
        assert_eq!([PAUSE_FACTOR, PAUSE_FACTOR + 1].map(after), [false, true]);
    }

    #[test]
    fn what_polling_has_saved_pays_for_as_much_lost_time() {
        let (poller, now) = (Poller::default(), Instant::now());
        (0..TIME_SLICE.div_duration_f32(WAKE_TIME) as u32 + 1).for_each(|_| poller.note_poll(now, Duration::ZERO));
        let goes_on =
            [(); 2].map(|()| (poller.note_poll(now, TIME_SLICE), poller.is_worthwhile(now, Duration::ZERO)).1);
        assert_eq!(goes_on, [true, false]);
    }
}
