//! Certificates that last seconds.

use weft_core::pki::Facts;

use crate::support::*;

#[test]
fn certificates_renew_under_load_and_after_they_have_expired() {
    let spec =
        Spec { metadata_servers: 3, file_system_extra: &["security: {certificateLifetime: 8s}"], ..Spec::mirror() };
    let cluster = Cluster::start(spec);
    let expiry = || Facts::of_pem(&cluster.config().tls.read().unwrap().cert).unwrap().expires_ms;
    let await_time = |time| wait_until("a certificate to expire", || weft_core::now_ms() > time + 1000);
    let pids = || ["shared-meta-0", "main-data-0"].map(|name| cluster.pid(name));
    let (before, mut load) = (pids(), Load::start(&cluster));
    await_time(expiry());
    load.advance();

    // Every party has to make a new connection, with a certificate that it did not start with.
    for name in ["shared-meta-1", "main-data-1"] {
        cluster.dev("kill", name);
        cluster.dev("start", name);
        cluster.settle();
    }
    load.advance();
    let ledger = load.finish();
    ledger.verify(&cluster);
    assert_eq!(pids(), before);

    cluster.ok(&["dev", "down"]);
    await_time(expiry());
    cluster.ok(&["dev", "up"]);
    ledger.verify(&cluster);
    assert!(!cluster.log("planner").contains("PRIVATE KEY"));
}
