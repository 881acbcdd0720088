//! Drives the real binary and real server processes on this machine.

mod command_line;
mod copies;
mod corruption;
mod dev;
mod drills;
mod durability;
mod levels;
mod members;
mod metadata;
mod mount;
mod planner;
mod rebuilds;
mod restraint;
mod space;
mod support;
mod swaps;
mod tls;
