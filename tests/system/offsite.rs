//! Backups of volumes to a real S3 server.

use std::collections::BTreeMap;

use serde_json::Value;
use weft_client::{Attributes, Client, FileKind, IfExists, Inode, Place, Timestamp};
use weft_core::proto::operation::Kind;
use weft_core::proto::{ACCESS_ACL, Allocate, Create, DEFAULT_ACL, ROOT_INODE, SetAttributes, Xattr};

use crate::s3::acl;
use crate::support::*;

/// By path: the inode without what a restore does not keep, its attributes, and its bytes.
type Tree = BTreeMap<Vec<u8>, (Inode, Vec<Xattr>, Vec<u8>)>;

async fn read_tree(client: Client) -> weft_core::Result<Tree> {
    let (mut tree, mut left) = (Tree::new(), vec![(Vec::new(), client.stat(b"/").await?)]);
    while let Some((path, inode)) = left.pop() {
        let mut after = inode.is_directory().then(bytes::Bytes::new);
        while let Some(name) = after {
            let page = client.read_directory(inode.number, &name).await?;
            after = page.next_after();
            left.extend(page.entries.into_iter().map(|it| ([&path[..], b"/", &it.name].concat(), it.inode.unwrap())));
        }
        let bytes = if inode.kind() == FileKind::Regular {
            client.open_inode(&inode).await?.read_to_end().await?
        } else {
            Vec::new()
        };
        let xattrs = client.xattrs(inode.number).await?;
        let kept = Inode {
            number: 0,
            parent: 0,
            version: 0,
            changed: None,
            created: None,
            small_writes: 0,
            rewrites: 0,
            writer: 0,
            written: 0,
            written_earlier: 0,
            ..inode
        };
        tree.insert(path, (kept, xattrs, bytes));
    }
    client.close().await;
    Ok(tree)
}

fn tree_of(cluster: &Cluster, volume: &str) -> Tree {
    cluster.block_on(read_tree(cluster.client().for_volume(volume))).unwrap()
}

#[track_caller]
fn assert_same(found: &Tree, expected: &Tree) {
    assert_eq!(Vec::from_iter(found.keys()), Vec::from_iter(expected.keys()));
    for (path, (found, expected)) in found.keys().zip(found.values().zip(expected.values())) {
        assert_eq!((&found.0, &found.1), (&expected.0, &expected.1), "{}", path.escape_ascii());
        assert!(found.2 == expected.2, "the bytes of {} differ", path.escape_ascii());
    }
}

fn id(backup: &Value) -> String {
    format!("{}@{}", backup["volume"].as_str().unwrap(), backup["name"].as_str().unwrap())
}

fn listed(bucket: &Bucket) -> Vec<String> {
    bucket.json(&bucket.sandbox, &["list"]).as_array().unwrap().iter().map(id).collect()
}

async fn make_every_kind_of_file(client: &Client) -> weft_core::Result<()> {
    let owned = |mode| Attributes { mode, uid: 5, gid: 6, modified: Some(Timestamp { seconds: -7, nanos: 8 }) };
    let directory = client.make_directory(&client.place(b"/team").await?, &owned(0o2770), IfExists::Fail).await?.number;
    let inside = |name: &[u8]| Place::new(directory, name);
    let file = client.put(&inside(b"large\xff"), &owned(0o4755), &content(0, 21 * MIB)[..]).await?;
    client.set_xattr(file.number, b"security.capability", Some(b"\0\x01")).await?;
    client.link(file.number, &client.place(b"/hard").await?, IfExists::Fail).await?;
    client.symlink(&inside(b"soft"), b"../hard", &owned(0o777), IfExists::Fail).await?;
    let sparse = client.create_file(&inside(b"sparse"), &owned(0), IfExists::Fail).await?;
    client.write_at(&sparse, 3 * MIB as u64, content(1, 9 * KIB).into()).await?;
    client
        .set_attributes(SetAttributes { inode: sparse.number, size: Some(5 * MIB as u64), ..Default::default() })
        .await?;
    client.set_xattr(sparse.number, ACCESS_ACL.as_bytes(), Some(&acl(0o660))).await?;
    let device =
        Create { place: Some(inside(b"device")), kind: FileKind::CharDevice.into(), device: 259, ..Default::default() };
    client.mutate(&[Kind::Create(device).into()]).await?;
    for nth in 0..40 {
        client
            .put(&inside(format!("small-{nth}").as_bytes()), &owned(0o600), &content(nth, nth as usize * 300)[..])
            .await?;
    }
    client.set_xattr(directory, DEFAULT_ACL.as_bytes(), Some(&acl(0o770))).await?;
    client.set_xattr(ROOT_INODE, b"user.colour", Some(b"")).await.map(drop)
}

#[test]
fn another_file_system_restores_each_backup_from_the_bucket_alone() {
    let (bucket, cluster) = (Bucket::new(), Cluster::start(Spec::mirror()));
    let client = cluster.client();
    cluster.block_on(make_every_kind_of_file(&client)).unwrap();
    let _nameless = cluster.block_on(client.stage_file("", &Attributes::default(), &b"only open"[..])).unwrap();
    let (first_tree, first) = (tree_of(&cluster, "default"), bucket.json(&cluster, &["create", "default"]));
    let stored = |bucket: &Bucket| bucket.objects().iter().map(|(_, bytes)| bytes).sum::<u64>();
    let after_first = stored(&bucket);
    cluster.ok(&["mv", "/team", "/moved"]);
    cluster.ok(&["rm", "/moved/small-20"]);
    cluster.put("/moved/small-21", b"a secret in plain words");
    cluster.expect(0, &["append", "-", "/hard"], b"more");
    let (second_tree, second) = (tree_of(&cluster, "default"), bucket.json(&cluster, &["create", "default"]));
    assert!(after_first > 21 * MIB as u64 && stored(&bucket) - after_first < 10 * KIB as u64);
    for (path, _) in bucket.objects().iter().filter(|(path, _)| path.contains(second["name"].as_str().unwrap())) {
        assert!(!bucket.read(path).windows(8).any(|it| it == b"a secret" || it == b"small-21"), "{path}");
    }
    assert_eq!(cluster.json::<Vec<Value>>(&["snapshot", "list"]).len(), 1, "only the last backup's snapshot stays");
    drop(cluster);

    let cluster = Cluster::start(Spec::new("raid5", 3));
    assert_eq!(listed(&bucket), [id(&first), id(&second)]);
    bucket.expect(exit::IN_THE_WAY, &cluster, &["restore", &id(&first)]);
    bucket.expect(exit::NO_SPACE, &cluster, &["restore", &id(&first), "small", "--quota=1Mi"]);
    bucket.expect(exit::NOT_FOUND, &cluster, &["restore", "default@absent", "absent"]);
    bucket.expect(0, &cluster, &["create", "default", "--keep=1"]);
    bucket.expect(0, &cluster, &["restore", &id(&first), "first"]);
    bucket.expect(0, &bucket.sandbox, &["delete", &id(&first)]);
    bucket.expect(0, &cluster, &["restore", &id(&second), "second"]);
    assert_same(&tree_of(&cluster, "first"), &first_tree);
    assert_same(&tree_of(&cluster, "second"), &second_tree);
    assert_eq!(cluster.json::<Vec<Value>>(&["volume", "list"]).len(), 3);
    cluster.assert_clean();
    bucket.expect(0, &bucket.sandbox, &["delete", &id(&second)]);
    assert!(stored(&bucket) < 10 * KIB as u64);
}

#[test]
fn each_damaged_or_missing_object_is_named_and_gives_no_volume() {
    let (bucket, cluster) = (Bucket::new(), Cluster::start(Spec::mirror()));
    cluster.put("/old", &content(0, 100 * KIB));
    bucket.expect(0, &cluster, &["create", "default"]);
    cluster.put("/new", &content(1, 10 * KIB));
    let backup = id(&bucket.json(&cluster, &["create", "default"]));
    let objects =
        Vec::from_iter(bucket.objects().into_iter().map(|(path, _)| path).filter(|it| !it.ends_with("manifest")));
    assert_eq!(objects.len(), 6);
    for (nth, path) in objects.iter().enumerate() {
        let (good, other) = (bucket.read(path), bucket.read(&objects[(nth + 3) % 6]));
        let mut changed = good.clone();
        changed[good.len() / 2] ^= 1;
        for bad in [None, Some(changed), Some(other)] {
            bucket.replace(path, bad);
            for arguments in [&["verify", &backup][..], &["restore", &backup, "restored"]] {
                assert_mentions(
                    &String::from_utf8_lossy(&bucket.expect(exit::DAMAGED, &cluster, arguments).stderr),
                    &[path],
                );
            }
        }
        bucket.replace(path, Some(good));
    }
    assert_eq!(cluster.json::<Vec<Value>>(&["volume", "list"]).len(), 1);
    bucket.expect(0, &bucket.sandbox, &["verify", &backup]);

    let with = |name, value: &str, arguments: &[&str]| {
        bucket.command(&cluster, arguments).env(name, value).output().unwrap().status.code()
    };
    let other_key = "k".repeat(32);
    assert_eq!(with("WEFT_BACKUP_KEY", &other_key, &["verify", &backup]), Some(exit::DAMAGED));
    assert_eq!(with("WEFT_BACKUP_KEY", &other_key, &["create", "default", "--keep=1"]), Some(exit::DAMAGED));
    assert_eq!(with("WEFT_BACKUP_KEY", "short", &["list"]), Some(exit::USAGE));
    assert_eq!(with("AWS_SECRET_ACCESS_KEY", "wrong", &["list"]), Some(exit::DENIED));
    bucket.expect(0, &bucket.sandbox, &["verify", &backup]);
}

#[test]
fn an_interrupted_backup_is_invisible_and_goes_on_after_its_last_part() {
    let (mut bucket, cluster) =
        (Bucket::new(), Cluster::start_from(Spec::mirror(), Spec::mirror().yaml() + MIRROR_POOL));
    let bytes = content(0, 120 * MIB);
    cluster.put("/file", &bytes);
    // Its frozen servers keep the backup from ending before the kill.
    cluster.expect(0, &["put", "--pool", "mirror", "-", "/last"], &content(1, MIB));
    let each_mirror = |fault| ["mirror-data-0", "mirror-data-1"].into_iter().for_each(|it| cluster.dev(fault, it));
    each_mirror("freeze");
    let mut backup = bucket.command(&cluster, &["create", "default"]).spawn().unwrap();
    let first_part =
        || bucket.objects().into_iter().map(|(path, _)| path).filter(|path| path.contains("/part-00000000-"));
    wait_until("the first part", || first_part().count() > 0);
    backup.kill().and_then(|()| backup.wait()).unwrap();
    assert_eq!(listed(&bucket), [""; 0]);
    each_mirror("thaw");

    bucket.kill();
    bucket.expect(exit::UNAVAILABLE, &cluster, &["create", "default", "--timeout=1s"]);
    let backup = bucket.command(&cluster, &["create", "default", "--timeout=2m"]).spawn().unwrap();
    bucket.start();
    let output = backup.wait_with_output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    let backups = listed(&bucket);
    let resumed = format!("{}/part-00000000-", backups[0].split_once('@').unwrap().1);
    assert_eq!((backups.len(), bucket.objects().iter().filter(|(path, _)| path.contains(&resumed)).count()), (2, 1));
    bucket.expect(0, &cluster, &["restore", &backups[1], "restored"]);
    assert!(cluster.expect(0, &["cat", "--volume=restored", "/file"], b"").stdout == bytes);
}

#[test]
fn a_schedule_backs_up_every_volume_and_prunes_all_that_the_kept_backups_do_not_need() {
    let (bucket, mut cluster) = (Bucket::new(), Cluster::start(Spec::mirror()));
    std::fs::create_dir_all(cluster.path(".weft/secrets/backup")).unwrap();
    KEYS.iter().for_each(|(name, value)| cluster.write(&format!(".weft/secrets/backup/{name}"), format!("{value}\n")));
    cluster.ok(&["volume", "create", "team"]);
    let mut backup = bucket.spec();
    (backup["interval"], backup["keep"]) = ("1s".into(), 2.into());
    let extra = vec![&*format!("backup: {backup}").leak()].leak();
    cluster.update(Spec { file_system_extra: extra, ..Spec::mirror() });
    let of_team = || bucket.json(&bucket.sandbox, &["list", "team"]).as_array().unwrap().clone();
    // Each replaces all that the volume has, so chains end.
    for round in 1..=6 {
        cluster.expect(0, &["put", "--volume=team", "-", "/file"], &content(round as u64, MIB + round));
        wait_until("a backup of it", || of_team().last().is_some_and(|it| it["usedBytes"] == MIB + round));
    }
    wait_until("the pruning", || {
        of_team().len() == 2 && bucket.objects().iter().filter(|(_, bytes)| *bytes > MIB as u64).count() < 5
    });
    assert!(cluster.json::<Value>(&["volume", "list"])[0]["backedUp"].is_string());

    cluster.update(Spec::mirror());
    wait_until("the backups' snapshots to go", || cluster.ok(&["snapshot", "list"]).is_empty());
    listed(&bucket).iter().for_each(|backup| drop(bucket.expect(0, &bucket.sandbox, &["verify", backup])));
    bucket.expect(0, &cluster, &["restore", &id(of_team().last().unwrap()), "restored"]);
    assert_same(&tree_of(&cluster, "restored"), &tree_of(&cluster, "team"));
}

async fn cut_and_punch(client: &Client) -> weft_core::Result<()> {
    let (cut, punched) = (client.stat(b"/cut").await?.number, client.stat(b"/punched").await?.number);
    client.set_attributes(SetAttributes { inode: cut, size: Some(70_001), ..Default::default() }).await?;
    let hole = Allocate { inode: punched, offset: 50_001, length: 90_000, punch_hole: true, keep_size: true };
    client.mutate(&[Kind::Allocate(hole).into()]).await?;
    client.set_xattr(ROOT_INODE, b"user.colour", None).await.map(drop)
}

#[test]
fn changes_that_take_rows_away_are_restored_exactly_and_so_is_a_clone() {
    let (bucket, cluster) = (Bucket::new(), Cluster::start(Spec::mirror()));
    let check = |volume: &str, restored: &str, is_full: bool| {
        let backup = bucket.json(&cluster, &["create", volume]);
        assert_eq!(backup["full"], is_full, "{restored}");
        bucket.expect(0, &cluster, &["restore", &id(&backup), restored]);
        assert_same(&tree_of(&cluster, restored), &tree_of(&cluster, volume));
    };
    // It outweighs the changes, so that the chain goes on.
    cluster.put("/large", &content(0, 2 * MIB));
    cluster.put("/cut", &content(1, 200 * KIB));
    cluster.put("/punched", &content(2, 200 * KIB));
    let client = cluster.client();
    cluster.block_on(client.set_xattr(ROOT_INODE, b"user.colour", Some(b"red"))).unwrap();
    cluster.ok(&["snapshot", "create", "default@start"]);
    bucket.expect(0, &cluster, &["create", "default"]);

    cluster.block_on(cut_and_punch(&client)).unwrap();
    cluster.block_on(client.close());
    cluster.put("/later", &content(3, 10 * KIB));
    check("default", "changed", false);
    cluster.ok(&["snapshot", "rollback", "default@start"]);
    check("default", "rolled-back", false);

    cluster.ok(&["volume", "create", "clone", "--from=default@start"]);
    check("clone", "new-clone", true);
    let client = cluster.client().for_volume("clone");
    cluster.block_on(cut_and_punch(&client)).unwrap();
    cluster.block_on(client.close());
    check("clone", "changed-clone", false);
}

#[test]
fn a_schedule_counts_no_backup_to_another_place_and_an_outage_leaves_no_volume() {
    let (mut bucket, mut cluster) = (Bucket::new(), Cluster::start(Spec::mirror()));
    cluster.put("/file", &content(0, 64 * MIB));
    bucket.expect(0, &cluster, &["create", "default", "--prefix=other"]);
    std::fs::create_dir_all(cluster.path(".weft/secrets/backup")).unwrap();
    KEYS.iter().for_each(|(name, value)| cluster.write(&format!(".weft/secrets/backup/{name}"), format!("{value}\n")));
    let extra = vec![&*format!("backup: {}", bucket.spec()).leak()].leak();
    cluster.update(Spec { file_system_extra: extra, ..Spec::mirror() });
    let volumes = || cluster.json::<Vec<Value>>(&["volume", "list"]);
    wait_until("the scheduled backup", || listed(&bucket).len() == 1 && volumes()[0]["backedUp"].is_string());
    let (backup, scheduled) = (listed(&bucket).remove(0), volumes()[0]["backedUp"].clone());
    // The time is shown in seconds.
    std::thread::sleep(std::time::Duration::from_secs(1));
    bucket.expect(0, &cluster, &["create", "default", "--prefix=other"]);
    assert_eq!(volumes()[0]["backedUp"], scheduled);

    // Frozen data servers keep the restore from ending before the outage.
    let servers = cluster.fullest();
    cluster.dev_each("freeze", &servers);
    let restore = bucket.command(&cluster, &["restore", &backup, "restored", "--timeout=1s"]).spawn().unwrap();
    wait_until("the temporary volume", || volumes().len() == 2);
    bucket.kill();
    cluster.dev_each("thaw", &servers);
    assert_eq!(restore.wait_with_output().unwrap().status.code(), Some(exit::UNAVAILABLE));
    assert_eq!(volumes().len(), 1);
}

#[test]
fn restored_metadata_that_takes_a_link_of_a_chain_for_unfinished_harms_no_kept_backup() {
    let (bucket, cluster) = (Bucket::new(), Cluster::start(Spec::mirror()));
    cluster.put("/file", &content(0, MIB));
    bucket.expect(0, &cluster, &["create", "default"]);
    // This is the metadata as it was just before that backup ended.
    let note =
        weft_core::proto::action::NoteBackup { volume: "default".into(), last_ms: Some(0), ..Default::default() };
    let admin = cluster.block_on(weft_client::Admin::connect(&cluster.config())).unwrap();
    cluster.block_on(admin.act(weft_core::proto::action::Kind::NoteBackup(note))).unwrap();
    cluster.ok(&["backup", "metadata"]);
    bucket.expect(0, &cluster, &["create", "default", "--keep=1"]);
    let kept = listed(&bucket);
    assert_eq!(kept.len(), 1);

    cluster.wipe_members();
    cluster.ok(&["restore", "metadata"]);
    cluster.ok(&["restore", "--accept"]);
    cluster.settle();
    bucket.expect(0, &cluster, &["create", "default", "--full"]);
    bucket.expect(0, &cluster, &["verify", &kept[0]]);
}
