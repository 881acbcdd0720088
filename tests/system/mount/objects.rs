//! A file is an object, and the reverse.

use super::harness::*;

#[test]
fn rclone_and_a_mount_see_the_same_tree() {
    on_cluster(Spec { file_system_extra: &["s3: {}"], ..Spec::mirror() }, |cluster| {
        let gateway = Gateway::of(cluster);
        let mount = Mounted::new(cluster, &["--config", cluster.path("OWN").to_str().unwrap()]);
        let tree = repository("storage-node/src");
        gateway.rclone(&["sync", tree.to_str().unwrap(), "weft:bucket/tree"]);
        gateway.rclone(&["check", tree.to_str().unwrap(), "weft:bucket/tree"]);
        shell(&mount.root, r#"diff -r "$1" tree; cp -r "$1" copy; rm -r tree/meta"#, &[&tree]);
        gateway.rclone(&["check", "--download", tree.to_str().unwrap(), "weft:bucket/copy"]);

        gateway.rclone(&["sync", tree.join("data").to_str().unwrap(), "weft:bucket/tree"]);
        shell(&mount.root, r#"diff -r "$1/data" tree"#, &[&tree]);
    });
}

#[test]
fn s3_widens_no_access_and_follows_no_link() {
    on_cluster(Spec { file_system_extra: &["s3: {}"], ..Spec::mirror() }, |cluster| {
        let gateway = Gateway::of(cluster);
        let mount = Mounted::new(cluster, &["--config", cluster.path("OWN").to_str().unwrap()]);
        gateway.with_mount(&mount.root).boto3("mounted");
    });
}
