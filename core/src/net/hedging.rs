//! How long a read waits for one server before it asks the others for parity.

use std::time::Duration;

use parking_lot::Mutex;

const MIN_DELAY: Duration = Duration::from_millis(300);

/// A moving average of the reads that any server has answered. When all disks are slow, more reads would only add to
/// their queues.
#[derive(Default)]
pub struct Hedging(Mutex<Duration>);

impl Hedging {
    pub(super) fn note_read(&self, time: Duration) {
        let mut average = self.0.lock();
        *average = (*average * 7 + time) / 8;
    }

    pub fn delay(&self) -> Duration {
        MIN_DELAY.max(*self.0.lock() * 2)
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
}
