//! The S3 gateway, through boto3. The cases are in `s3/`.

use weft_client::{Attributes, Code, IfExists};
use weft_core::proto::operation::Kind;
use weft_core::proto::{ACCESS_ACL, Concatenate, DEFAULT_ACL, Operation, ROOT_INODE, SetAttributes};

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
fn stalled_downloads_take_bounded_memory() {
    let cluster = passes(SPEC, "downloads");
    let peak = memory_of(cluster.pid("shared-s3"), "VmHWM").unwrap();
    assert!(peak < 400 * MIB, "the gateway held {peak} bytes for 60 downloads");
}

#[test]
fn downloads_from_a_volume_with_full_metadata_are_whole_or_refused_up_front() {
    let cluster = Cluster::start(Spec { metadata_size: "16Mi", ..SPEC });
    let (gateway, client, data) = (Gateway::of(&cluster), cluster.client().for_volume("bucket"), content(1, 24 * MIB));
    cluster.block_on(async {
        for path in ["/truncated", "/overwritten"] {
            let place = client.place(path.as_bytes()).await.unwrap();
            client.put(&place, &Attributes::default(), &data[..]).await.unwrap();
        }
    });
    let fill = async |number: u64| {
        let place = client.place(format!("/filler-{number}").as_bytes()).await?;
        let file = client.create_file(&place, &Attributes::default(), IfExists::Fail).await?;
        client.set_xattr(file.number, b"user.filler", Some(&content(number, 60 * KIB))).await
    };
    let refusal = (0..100).find_map(|number| cluster.block_on(fill(number)).err()).unwrap();
    assert_eq!(refusal.code(), Code::NoSpace, "{refusal}");
    cluster.write("original", data);
    let inode = cluster.block_on(client.stat(b"/truncated")).unwrap().number;
    std::thread::scope(|scope| {
        // Neither S3 nor the command line can truncate.
        scope.spawn(|| {
            wait_until("the downloads to stall", || cluster.path("stalled").exists());
            let cut = SetAttributes { inode, size: Some(1), ..SetAttributes::default() };
            cluster.block_on(client.set_attributes(cut)).unwrap();
        });
        gateway.boto3("full");
    });
    cluster.assert_clean();
}

/// It gives user 7 the rights of the group's bits, and the owning group none.
pub fn acl(mode: u32) -> Vec<u8> {
    let entries = [(0x01, mode >> 6), (0x02, 6), (0x04, 0), (0x10, mode >> 3), (0x20, mode)];
    let words = entries.map(|(tag, rights)| [tag | (rights & 7) << 16, if tag == 0x02 { 7 } else { u32::MAX }]);
    [2].iter().chain(words.as_flattened()).flat_map(|word| word.to_le_bytes()).collect()
}

#[test]
fn a_mode_never_goes_without_its_acl() {
    let cluster = Cluster::start(SPEC);
    let (gateway, client) = (Gateway::of(&cluster), cluster.client().for_volume("bucket"));
    cluster.block_on(async {
        let with_mode = |mode| Attributes { mode, uid: 1, gid: 1, modified: None };
        for (path, mode, name) in
            [("/open", 0o777, None), ("/team", 0o770, Some(ACCESS_ACL)), ("/heirs", 0o777, Some(DEFAULT_ACL))]
        {
            let place = client.place(path.as_bytes()).await.unwrap();
            let directory = client.make_directory_in("", &place, &with_mode(mode), IfExists::Fail).await.unwrap();
            if let Some(name) = name {
                client.set_xattr(directory.number, name.as_bytes(), Some(&acl(0o770))).await.unwrap();
            }
        }
        let place = client.place(b"/open/shared").await.unwrap();
        let file = client.put(&place, &with_mode(0o660), &b"secret"[..]).await.unwrap();
        client.set_xattr(file.number, ACCESS_ACL.as_bytes(), Some(&acl(0o660))).await.unwrap();
        client.set_xattr(ROOT_INODE, DEFAULT_ACL.as_bytes(), Some(&acl(0o777))).await.unwrap();
    });
    gateway.rclone(&["copyto", "weft:bucket/open/shared", "weft:bucket/open/copy"]);
    cluster.write("new", "new");
    for key in ["open/shared", "open/new", "team/implied/new", "heirs/new"] {
        gateway.rclone(&["copyto", "new", &format!("weft:bucket/{key}")]);
    }
    let access = |path: &str| {
        cluster.block_on(async {
            let file = client.lookup(ROOT_INODE, path.as_bytes(), false).await.unwrap();
            let stored = client.xattrs(file.number).await.unwrap().into_iter().find(|it| it.name == ACCESS_ACL);
            (file.mode, stored.map(|it| it.value.to_vec()))
        })
    };
    for path in ["open/shared", "open/copy", "team/implied/new", "heirs/new"] {
        assert_eq!(access(path), (0o660, Some(acl(0o660))), "{path}");
    }
    assert_eq!(access("team/implied"), (0o770, Some(acl(0o770))));
    assert_eq!(access("open/new"), (0o666, None));
}

#[test]
#[ignore = "slow: make test-slow"]
fn slow_an_idle_connection_takes_no_request_that_it_will_not_answer() {
    passes(SPEC, "idle");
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
#[ignore = "slow: make test-slow"]
fn slow_a_large_upload_outlives_a_server_in_bounded_memory() {
    let cluster = passes(Spec { file_system_extra: &["s3: {}"], ..Spec::new("raid5", 4) }, "uploads.Large");
    let peak = memory_of(cluster.pid("shared-s3"), "VmHWM").unwrap();
    assert!(peak < 512 * MIB, "the gateway held {peak} bytes of a 1 GiB object");
}
