//! How long a read waits for one server before it asks the others for parity.
//!
//! When all disks are slow, more reads only add to their queues. So a server is late only once it has taken twice as
//! long as reads have of late, and twice as long as the others of its stripe.

use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

const MIN_DELAY: Duration = Duration::from_millis(300);

/// A moving average of the reads that any server has answered.
#[derive(Default)]
pub struct Hedging(Mutex<Duration>);

impl Hedging {
    pub(super) fn note_read(&self, time: Duration) {
        let mut average = self.0.lock();
        *average = (*average * 7 + time) / 8;
    }

    fn delay(&self) -> Duration {
        MIN_DELAY.max(*self.0.lock() * 2)
    }

    /// For one read of a stripe that has this many parity shards.
    pub fn timer(&self, parity: u32) -> HedgeTimer<'_> {
        let started = Instant::now();
        HedgeTimer { hedging: self, parity, started, due: started + self.delay() }
    }
}

pub struct HedgeTimer<'a> {
    hedging: &'a Hedging,
    parity: u32,
    started: Instant,
    pub due: Instant,
}

impl HedgeTimer<'_> {
    /// For when another server is asked.
    pub fn restart(&mut self) {
        self.due = Instant::now() + self.hedging.delay();
    }

    pub fn note_answer(&mut self) {
        self.due = self.due.max(Instant::now() + self.started.elapsed());
    }

    /// For when it is due: whether the servers that are pending are late. They are not if parity cannot stand in for all.
    pub fn expire(&mut self, pending: usize) -> bool {
        self.restart();
        pending <= self.parity as usize
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_read_waits_out_queues_on_all_servers_but_not_on_one() {
        let (hedging, slow) = (Hedging::default(), Duration::from_secs(1));
        let after = |times: [Duration; 4]| {
            times.repeat(10).into_iter().for_each(|time| hedging.note_read(time));
            hedging.delay()
        };
        assert!(after([slow; 4]) > slow);
        assert!(after([slow / 100, slow / 100, slow / 100, slow]) < slow);
        assert_eq!(after([slow / 100; 4]), MIN_DELAY);
    }

    #[tokio::test(start_paused = true)]
    async fn servers_are_late_at_twice_the_time_of_the_last_answer_and_only_as_many_as_parity_covers() {
        let (hedging, started) = (Hedging::default(), Instant::now());
        let mut timer = hedging.timer(1);
        timer.note_answer();
        assert_eq!(timer.due, started + MIN_DELAY);
        tokio::time::advance(MIN_DELAY).await;
        assert!(!timer.expire(2));
        tokio::time::advance(MIN_DELAY / 2).await;
        timer.note_answer();
        assert_eq!((timer.due, timer.expire(1)), (started + 3 * MIN_DELAY, true));
    }
}
