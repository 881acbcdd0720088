//! The event log is for people.

use crate::support::*;

#[test]
fn events_give_sizes_with_units() {
    let cluster = Cluster::start(Spec::mirror());
    Ledger::store(&cluster, "/file", 1, MIB);
    cluster.ok(&["scrub"]);
    assert_mentions(&cluster.ok(&["events"]), &["scrubbed 2.00 MiB of pool main"]);
}
