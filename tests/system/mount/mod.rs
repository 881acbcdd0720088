//! Real kernel mounts, and the commands that share files with them. These tests need root and /dev/fuse.

mod caching;
mod coherence;
mod conformance;
mod harness;
mod lifecycle;
mod lock_command;
mod locks;
mod model;
mod moves;
mod outages;
mod placement;
mod posix;
mod programs;
mod transactions;
