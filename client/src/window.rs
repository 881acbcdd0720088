//! How many bytes of file data a client keeps in flight.
//!
//! A window has a floor that keeps the disks busy on a network without delay. On top of that come the bytes that the
//! network itself holds, which are the rate times the round trip. The round trip is the shortest of late, as in BBR,
//! since a longer one includes queues that a larger window would only lengthen.

use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Semaphore;
use tokio::time::Instant;

/// Parity and wire buffers come on top, up to three times as much. A mount's grant is no larger.
pub(crate) const WRITE_BYTES: RangeInclusive<usize> = 24 << 20..=32 << 20;
pub(crate) const READ_BYTES: RangeInclusive<usize> = 32 << 20..=64 << 20;
const RATE_INTERVAL: Duration = Duration::from_millis(250);
const DELAY_LIFETIME: Duration = Duration::from_secs(10);

pub struct Window {
    /// One for each byte.
    pub(crate) permits: Arc<Semaphore>,
    bounds: RangeInclusive<usize>,
    state: Mutex<State>,
}

struct State {
    size: usize,
    /// The shortest round trip, and when it ended.
    delay: Option<(Duration, Instant)>,
    bytes: usize,
    counted_since: Instant,
}

impl Window {
    pub fn new(bounds: RangeInclusive<usize>) -> Self {
        let state = State { size: *bounds.start(), delay: None, bytes: 0, counted_since: Instant::now() };
        Self { permits: Arc::new(Semaphore::new(state.size)), bounds, state: Mutex::new(state) }
    }

    pub(crate) fn size(&self) -> usize {
        self.state.lock().size
    }

    pub(crate) fn in_flight(&self) -> usize {
        self.size().saturating_sub(self.permits.available_permits())
    }

    /// Times a call that carries no file data.
    pub(crate) async fn timing<T, E>(&self, call: impl Future<Output = Result<T, E>>) -> Result<T, E> {
        let started = Instant::now();
        call.await.inspect(|_| self.note_round_trip(started.elapsed(), Instant::now()))
    }

    fn note_round_trip(&self, time: Duration, now: Instant) {
        let delay = &mut self.state.lock().delay;
        if delay.is_none_or(|(shortest, at)| time <= shortest || now - at > DELAY_LIFETIME) {
            *delay = Some((time, now));
        }
    }

    pub(crate) fn note_transfer(&self, bytes: usize, now: Instant) {
        let mut state = self.state.lock();
        state.bytes += bytes;
        let interval = now - state.counted_since;
        if interval < RATE_INTERVAL {
            return;
        }
        let in_network = state.delay.map_or(0.0, |(delay, _)| state.bytes as f64 * delay.div_duration_f64(interval));
        // Twice, because a window that limits the rate must be able to grow.
        let goal = self.bounds.start().saturating_add((2.0 * in_network) as usize).min(*self.bounds.end());
        self.permits.add_permits(goal.saturating_sub(state.size));
        // Permits that are in use are taken back at a later time.
        let size = goal.max(state.size - self.permits.forget_permits(state.size.saturating_sub(goal)));
        *state = State { size, bytes: 0, counted_since: now, ..*state };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: Duration = Duration::from_secs(1);

    /// The size after a second at this rate, with these round trips in milliseconds.
    fn size_after(window: &Window, rate: usize, round_trips: &[u64]) -> usize {
        let now = window.state.lock().counted_since + SECOND;
        round_trips.iter().for_each(|time| window.note_round_trip(Duration::from_millis(*time), now));
        window.note_transfer(rate, now);
        window.size()
    }

    #[test]
    fn it_follows_the_rate_times_the_shortest_recent_round_trip_within_its_bounds() {
        let window = Window::new(1000..=2000);
        assert_eq!(size_after(&window, 800, &[]), 1000);
        assert_eq!(size_after(&window, 800, &[500, 125, 250]), 1200);
        assert_eq!(size_after(&window, 80_000, &[]), 2000);
        assert_eq!(Vec::from_iter((0..10).map(|_| size_after(&window, 400, &[500])))[8..], [1100, 1400]);
        assert_eq!(window.permits.available_permits(), 1400);
    }

    #[test]
    fn it_shrinks_only_as_its_permits_come_back() {
        let window = Window::new(1000..=2000);
        assert_eq!(size_after(&window, 80_000, &[125]), 2000);
        let in_use = window.permits.try_acquire_many(1700).unwrap();
        assert_eq!(size_after(&window, 0, &[]), 1700);
        drop(in_use);
        assert_eq!((size_after(&window, 0, &[]), window.permits.available_permits()), (1000, 1000));
    }
}
