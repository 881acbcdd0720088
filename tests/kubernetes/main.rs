//! Weft on a real cluster, driven through `kubectl` and `helm`. docs/testing.md says how to run these.
//!
//! The tests share one installation of the chart, and `support/turn.rs` decides which run at once. A test that uses the
//! quickstart waits until that is healthy, and leaves it so. A test whose name starts with `slow_` is left out of
//! `make test-kubernetes`.

mod authority;
#[path = "../common/blocks.rs"]
mod blocks;
mod chart;
mod children;
mod claims;
mod data;
mod day_two;
mod deletion;
mod growth;
mod manifests;
mod manual;
mod mounts;
mod node_faults;
mod operator;
mod placement;
mod snapshots;
mod support;
mod swaps;
