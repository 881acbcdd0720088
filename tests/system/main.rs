//! Drives the real binary and real server processes on this machine.

mod alerts;
mod balance;
mod certificates;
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
mod recovery;
mod restraint;
mod s3;
mod scaling;
mod space;
mod support;
mod swaps;
mod tenants;
mod tls;
mod volumes;
