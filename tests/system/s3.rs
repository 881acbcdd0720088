//! The S3 gateway, through boto3. The cases are in `s3/`.

use weft_client::{Attributes, IfExists};
use weft_core::proto::operation::Kind;
use weft_core::proto::{Concatenate, Operation};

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
fn refusals_bodies_and_forms() {
    passes(SPEC, "protocol").assert_clean();
}

#[test]
fn real_programs_work_with_their_defaults() {
    passes(SPEC, "programs").assert_clean();
}

#[test]
fn objects_of_many_extents_are_copied_joined_and_downloaded_whole() {
    const EXTENT: usize = 4 * KIB;
    let cluster = Cluster::start(SPEC);
    let (gateway, client, noise) = (Gateway::of(&cluster), cluster.client().for_volume("bucket"), content(1, MIB));
    let starts = Vec::from_iter((0..4608).map(|nth| nth * 223));
    cluster.block_on(async {
        let (attributes, place) = (Attributes::default(), client.place(b"/noise").await.unwrap());
        let source = client.put(&place, &attributes, &noise[..]).await.unwrap().number;
        let shredded = client.place(b"/shredded").await.unwrap();
        let inode = client.create_file(&shredded, &attributes, IfExists::Fail).await.unwrap().number;
        let append = |start: &usize| {
            let (source_start, source_end) = (*start as u64, Some((start + EXTENT) as u64));
            Operation::from(Kind::Concatenate(Concatenate { inode, source, offset: None, source_start, source_end }))
        };
        for starts in starts.chunks(512) {
            client.mutate(&Vec::from_iter(starts.iter().map(append))).await.unwrap();
        }
    });
    cluster.write("shredded", Vec::from_iter(starts.iter().map(|start| &noise[*start..][..EXTENT])).concat());
    gateway.boto3("extents");
    cluster.assert_clean();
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
