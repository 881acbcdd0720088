//! When a new mounter may take an old one's place. An image whose FUSE processes cannot start must stop at the first
//! nodes, where the old mounter goes on serving.
//!
//! Each FUSE process says on its standard output whether it could open its volume, before it waits for the journal.
//! One that could is the proof. If the servers refuse them all or are away, the fault may be the image's or not. The
//! rollout then goes on, but only long after `helm upgrade --wait` has failed.

use std::collections::HashSet;
use std::time::Duration;

use parking_lot::Mutex;
use weft_core::{Code, Failure};

const OPENED: &str = "opened";
const TURNED_AWAY: &str = "refused or unavailable";
const BENEFIT_OF_THE_DOUBT_AFTER: Duration = Duration::from_mins(10);

/// The line with which a FUSE process tells its mounter of its first call to the servers.
pub fn report<T>(first_call: &Result<T, Failure>) -> &'static str {
    match first_call.as_ref().map_err(Failure::code) {
        Ok(_) => OPENED,
        Err(Code::Denied | Code::NotFound | Code::Unavailable) => TURNED_AWAY,
        Err(_) => "failed",
    }
}

#[derive(Default)]
pub(super) struct Readiness(Mutex<Evidence>);

#[derive(Default)]
struct Evidence {
    is_enough: bool,
    /// The ids of connections.
    turned_away: HashSet<u64>,
}

impl Readiness {
    pub fn note(&self, connection: u64, report: &str) {
        let mut evidence = self.0.lock();
        evidence.is_enough |= report == OPENED;
        if report == TURNED_AWAY && !evidence.is_enough {
            evidence.turned_away.insert(connection);
        }
    }

    /// For a mounter of this age that has these connections. Once true, it stays so.
    pub fn is_ready(&self, connections: &[u64], age: Duration) -> bool {
        let mut evidence = self.0.lock();
        let is_excused = |id| age >= BENEFIT_OF_THE_DOUBT_AFTER && evidence.turned_away.contains(id);
        evidence.is_enough |= connections.iter().all(is_excused);
        evidence.is_enough
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const LATE: Duration = BENEFIT_OF_THE_DOUBT_AFTER;

    fn after(outcomes: [Result<(), Code>; 2]) -> Readiness {
        let readiness = Readiness::default();
        (0..).zip(outcomes).for_each(|(id, it)| readiness.note(id, report(&it.map_err(Failure::from))));
        readiness
    }

    #[test]
    fn one_open_volume_is_enough_and_so_is_having_no_mounts() {
        assert!(after([Err(Code::Denied), Ok(())]).is_ready(&[0, 1], Duration::ZERO));
        let idle = Readiness::default();
        assert!(idle.is_ready(&[], Duration::ZERO) && idle.is_ready(&[0], Duration::ZERO));
    }

    #[test]
    fn servers_that_refuse_or_are_away_delay_a_rollout_and_a_failing_process_stops_it() {
        let turned_away = after([Err(Code::Denied), Err(Code::Unavailable)]);
        assert!(!turned_away.is_ready(&[0, 1], LATE / 2));
        assert!(!turned_away.is_ready(&[0, 1, 2], LATE), "one has said nothing");
        assert!(turned_away.is_ready(&[0, 1], LATE));
        assert!(!after([Err(Code::Denied), Err(Code::Internal)]).is_ready(&[0, 1], LATE));
    }
}
