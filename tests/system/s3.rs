//! The S3 gateway, through boto3. The cases are in `s3/`.

use crate::support::*;

const SPEC: Spec = Spec { file_system_extra: &["s3: {}"], ..Spec::mirror() };

fn passes(spec: Spec, cases: &str) -> Cluster {
    let cluster = Cluster::start(spec);
    Gateway::of(&cluster).boto3(cases);
    cluster
}

#[test]
fn objects_listings_and_rights() {
    passes(SPEC, "objects").assert_clean();
}

#[test]
fn multipart_uploads() {
    passes(SPEC, "uploads.Parts").assert_clean();
}

#[test]
fn abandoned_uploads_expire() {
    passes(Spec { file_system_extra: &["s3: {uploadExpiry: 2s}"], ..SPEC }, "uploads.Expiry");
}

#[test]
fn a_large_upload_outlives_a_server_in_bounded_memory() {
    let cluster = passes(Spec { file_system_extra: &["s3: {}"], ..Spec::new("raid5", 4) }, "uploads.Large");
    let peak = memory_of(cluster.pid("shared-s3"), "VmHWM").unwrap();
    assert!(peak < 512 * MIB, "the gateway held {peak} bytes of a 1 GiB object");
}
