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
    /// Each slot's load, and when it was that.
    slots: HashMap<u64, (f64, Instant)>,
}

/// The time in which a load falls by a factor of e. A window is three of them.
fn time_constant(rule: &LoadRule) -> f64 {
    rule.window_ms.max(1) as f64 / 3000.0
}

fn decayed(rule: &LoadRule, (load, then): (f64, Instant), now: Instant) -> f64 {
    load * (-now.saturating_duration_since(then).as_secs_f64() / time_constant(rule)).exp()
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
        let known = slots.entry(slot).or_insert((0.0, now));
        *known = (decayed(rule, *known, now) + (call + rule.byte_weight * bytes as f64) / time_constant(rule), now);
    }

    /// The load goes with the slot at once, so that nobody plans to move it a second time.
    pub fn forget(&self, slot: u64) {
        self.0.lock().slots.remove(&slot);
    }

    fn slots(&self, now: Instant) -> Vec<Entry> {
        let Rates { rule, slots } = &mut *self.0.lock();
        slots.retain(|_, known| decayed(rule, *known, now) >= NEGLIGIBLE);
        slots.iter().map(|(&slot, known)| Entry { slot, load: decayed(rule, *known, now) }).collect()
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
}
