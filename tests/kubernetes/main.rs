//! Weft on a real cluster, driven through `kubectl` and `helm`. docs/testing.md says how to run these.
//!
//! The tests share one installation of the chart and of the quickstart. Each waits until that is healthy, and leaves
//! it so. They run one at a time.

mod chart;
mod control_plane;
mod custom_resources;
mod in_process;
mod operator;
mod probe;
mod scenarios;
mod support;
