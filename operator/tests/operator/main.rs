//! The resources and the pure parts of the operator, with no cluster.

mod admission;
mod amounts;
mod crds;
mod fixtures;
mod manifests;
mod nodes;
mod objects;
mod recycle;
mod report;
mod rules;
