//! The parts of a pool's spec that say what load is, and when data moves. Their doc comments are what
//! `kubectl explain` prints.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use weft_core::proto::{self, LoadRule, rebalance::Mode};

use super::{Interval, Quantity};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub struct Load {
    /// What one read a second adds to a server's load.
    #[schemars(range(min = 0))]
    pub read_weight: f64,
    /// What one write a second adds.
    #[schemars(range(min = 0))]
    pub write_weight: f64,
    /// What one byte a second adds, read or written.
    #[schemars(range(min = 0))]
    pub byte_weight: f64,
    /// Traffic of this age counts a twentieth as much as new traffic. After moves, the next plan waits this long.
    pub window: Interval,
}

impl Default for Load {
    fn default() -> Self {
        Self { read_weight: 1.0, write_weight: 2.0, byte_weight: 0.00001, window: Interval::minutes(5) }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum RebalanceMode {
    Auto,
    Manual,
    Off,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub struct Rebalance {
    /// Auto moves data by itself, Manual only for `weft rebalance`, and Off never. Write "Off" in quotes.
    pub mode: RebalanceMode,
    /// By how much a move must raise the ratio of two servers' loads, the smaller over the larger: from 0 to 1.
    #[schemars(range(min = 0, max = 1))]
    pub threshold: f64,
    /// A server with less load than this is left alone.
    #[schemars(range(min = 0))]
    pub min_load: f64,
    /// A server that holds less than this gives none of it away for the sake of space.
    pub min_size: Quantity,
    /// How long a slot stays where it was moved to.
    pub cooldown: Interval,
    /// The bytes a second that moves may write. 0 turns the limit off.
    pub rate_limit: Quantity,
    /// The most moves that run at once, from 1 to 64.
    #[schemars(range(min = 1, max = 64))]
    pub concurrency: u32,
}

impl Default for Rebalance {
    fn default() -> Self {
        Self {
            mode: RebalanceMode::Auto,
            threshold: 0.1,
            min_load: 200.0,
            min_size: Quantity::mebibytes(256),
            cooldown: Interval::hours(1),
            rate_limit: Quantity::mebibytes(50),
            concurrency: 2,
        }
    }
}

impl From<&Load> for LoadRule {
    fn from(&Load { read_weight, write_weight, byte_weight, ref window }: &Load) -> Self {
        Self { read_weight, write_weight, byte_weight, window_ms: window.duration().as_millis() as u64 }
    }
}

impl From<&Rebalance> for proto::Rebalance {
    fn from(spec: &Rebalance) -> Self {
        let mode = match spec.mode {
            RebalanceMode::Auto => Mode::Auto,
            RebalanceMode::Manual => Mode::Manual,
            RebalanceMode::Off => Mode::Off,
        };
        Self {
            mode: mode.into(),
            threshold: spec.threshold,
            min_load: spec.min_load,
            min_bytes: spec.min_size.bytes(),
            cooldown_ms: spec.cooldown.duration().as_millis() as u64,
            rate: spec.rate_limit.bytes(),
            concurrency: spec.concurrency,
        }
    }
}
