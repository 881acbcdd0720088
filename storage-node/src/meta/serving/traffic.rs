//! What clients have reported of their I/O during this term, by volume.

use std::collections::HashMap;

use parking_lot::Mutex;
use weft_core::limits::MAX_VOLUMES;
use weft_core::proto::{Traffic, VolumeRecord};

#[derive(Default)]
pub struct TrafficTotals(Mutex<HashMap<String, Traffic>>);

impl TrafficTotals {
    pub fn add(&self, volume: String, report: Traffic) {
        let mut totals = self.0.lock();
        if totals.len() < 2 * MAX_VOLUMES || totals.contains_key(&volume) {
            let total = totals.entry(volume).or_default();
            total.read_bytes = total.read_bytes.saturating_add(report.read_bytes);
            total.written_bytes = total.written_bytes.saturating_add(report.written_bytes);
            total.cache_hits = total.cache_hits.saturating_add(report.cache_hits);
            total.cache_misses = total.cache_misses.saturating_add(report.cache_misses);
        }
    }

    /// In the order of `volumes`. Those of other volumes are forgotten.
    pub fn of_volumes(&self, volumes: &[VolumeRecord]) -> Vec<Traffic> {
        let mut totals = self.0.lock();
        *totals = volumes.iter().filter_map(|volume| totals.remove_entry(&volume.name)).collect();
        volumes.iter().map(|volume| totals.get(&volume.name).copied().unwrap_or_default()).collect()
    }
}
