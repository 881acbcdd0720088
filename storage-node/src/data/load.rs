//! The load on each slot: a weighted rate of clients' calls, in which old ones count less and less.

use std::collections::HashMap;
use std::time::Instant;

use parking_lot::Mutex;
use weft_core::proto::LoadRule;
use weft_core::proto::hot_slots::Entry;
use weft_core::ticket::Operation;

/// A slot under this is forgotten.
const NEGLIGIBLE: f64 = 1e-3;

#[derive(Default)]
struct Rates {
    rule: LoadRule,
    /// Each slot's figures, and when they were that.
    slots: HashMap<u64, (Entry, Instant)>,
}

/// The time in which a load falls by a factor of e. A window is three of them.
fn time_constant(rule: &LoadRule) -> f64 {
    rule.window_ms.max(1) as f64 / 3000.0
}

fn decayed(rule: &LoadRule, (entry, then): (Entry, Instant), now: Instant) -> Entry {
    let kept = (-now.saturating_duration_since(then).as_secs_f64() / time_constant(rule)).exp();
    Entry { load: kept * entry.load, variance: kept * kept * entry.variance, ..entry }
}

#[derive(Default)]
pub struct Load(Mutex<Rates>);

impl Load {
    pub fn set_rule(&self, rule: LoadRule) {
        self.0.lock().rule = rule;
    }

    pub fn record(&self, slot: u64, operation: Operation, bytes: usize, now: Instant) {
        let Rates { rule, slots } = &mut *self.0.lock();
        let call = if operation == Operation::Read { rule.read_weight } else { rule.write_weight };
        let share = (call + rule.byte_weight * bytes as f64) / time_constant(rule);
        let known = slots.entry(slot).or_insert((Entry { slot, ..Entry::default() }, now));
        let Entry { load, variance, .. } = decayed(rule, *known, now);
        // The variance of a sum over random arrivals is estimated by the sum of the squares of its terms.
        *known = (Entry { slot, load: load + share, variance: variance + share * share }, now);
    }

    /// The load goes with the slot at once, so that nobody plans to move it a second time.
    pub fn forget(&self, slot: u64) {
        self.0.lock().slots.remove(&slot);
    }

    fn slots(&self, now: Instant) -> Vec<Entry> {
        let Rates { rule, slots } = &mut *self.0.lock();
        slots.retain(|_, known| decayed(rule, *known, now).load >= NEGLIGIBLE);
        slots.values().map(|known| decayed(rule, *known, now)).collect()
    }

    pub fn total(&self, now: Instant) -> f64 {
        self.slots(now).iter().fold(0.0, |sum, entry| sum + entry.load)
    }

    pub fn hottest(&self, limit: usize, now: Instant) -> Vec<Entry> {
        let mut slots = self.slots(now);
        slots.sort_by(|one, other| other.load.total_cmp(&one.load));
        slots.truncate(limit);
        slots
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use rand::rngs::StdRng;
    use rand::{Rng, SeedableRng};

    use super::*;

    #[test]
    fn a_steady_rate_is_the_load_and_a_window_leaves_a_twentieth() {
        let (load, start) = (Load::default(), Instant::now());
        load.set_rule(LoadRule { read_weight: 1.0, write_weight: 3.0, byte_weight: 0.01, window_ms: 10_000 });
        let at = |hundredths: u64| start + Duration::from_millis(10 * hundredths);
        for tick in 0..=5000 {
            load.record(1, Operation::Read, 100, at(tick));
            load.record(2, Operation::Write, 0, at(tick));
        }
        let hottest = Vec::from_iter(load.hottest(5, at(5000)).iter().map(|entry| (entry.slot, entry.load.round())));
        assert_eq!(hottest, [(2, 300.0), (1, 200.0)]);
        assert_eq!(load.total(at(6000)).round(), 25.0);
        load.forget(2);
        assert_eq!(load.total(at(6000)).round(), 10.0);
    }

    #[test]
    fn the_variance_foretells_how_much_random_reads_make_the_load_scatter() {
        const SAMPLES: usize = 2000;
        let (load, mut now, mut random) = (Load::default(), Instant::now(), StdRng::seed_from_u64(1));
        load.set_rule(LoadRule { read_weight: 2.0, window_ms: 3000, ..LoadRule::default() });
        let (mut scatter, mut foretold) = (0.0, 0.0);
        for _ in 0..SAMPLES {
            // Five reads a second on average, for two seconds.
            for _ in 0..200 {
                now += Duration::from_millis(10);
                if random.random_bool(0.05) {
                    load.record(1, Operation::Read, 0, now);
                }
            }
            let entry = load.hottest(1, now)[0];
            (scatter, foretold) = (scatter + (entry.load - 10.0).powi(2), foretold + entry.variance);
        }
        assert!((0.85..1.15).contains(&(scatter / foretold)), "{scatter} against {foretold}");
    }
}
