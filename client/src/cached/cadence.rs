//! Notices a file that is synced after each write, as a database's log is. Gathering its writes would only delay them.

const ROUNDS_TO_BELIEVE: u8 = 2;

#[derive(Default)]
pub struct Cadence {
    writes_since_sync: u8,
    /// How many of the last syncs each followed exactly one write.
    lone_writes: u8,
}

impl Cadence {
    /// Returns whether a sync is expected next.
    pub fn note_write(&mut self) -> bool {
        self.writes_since_sync = self.writes_since_sync.saturating_add(1);
        self.writes_since_sync == 1 && self.lone_writes >= ROUNDS_TO_BELIEVE
    }

    pub fn note_sync(&mut self) {
        let was_lone = std::mem::take(&mut self.writes_since_sync) == 1;
        self.lone_writes = if was_lone { self.lone_writes.saturating_add(1) } else { 0 };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Takes `w` for a write and `s` for a sync, and capitalises the writes after which a sync is expected.
    fn expectations(calls: &str) -> String {
        let mut cadence = Cadence::default();
        let mark = |call| match call {
            'w' if cadence.note_write() => 'W',
            's' => {
                cadence.note_sync();
                's'
            }
            other => other,
        };
        calls.chars().map(mark).collect()
    }

    #[test]
    fn a_change_of_habit_costs_one_early_commit() {
        assert_eq!(expectations("wswswswswwwswswsws"), "wswsWsWsWwwswswsWs");
        assert_eq!(expectations("wwswwswwssssw"), "wwswwswwssssw");
    }

    #[test]
    fn long_runs_do_not_wrap_around() {
        assert_eq!(expectations(&"ws".repeat(600)).matches('W').count(), 598);
        assert_eq!(expectations(&format!("wsws{}", "w".repeat(600))).matches('W').count(), 1);
    }
}
