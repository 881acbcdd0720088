//! Measures the metadata that a small file takes, for docs/sizing.md.

#[path = "../tests/system/support/mod.rs"]
#[allow(dead_code, unused_imports)]
mod support;

#[allow(dead_code)]
mod harness;

use std::fs;
use std::path::Path;

use harness::{report, seconds};
use rocksdb::{
    BlockBasedOptions, BottommostLevelCompaction, CompactOptions, DB, DBCompressionType, IteratorMode, Options,
};
use support::{Cluster, KIB, MIB, Spec, content};

const SPEC: Spec = Spec { metadata_size: "16Gi", ..Spec::mirror() }.without_backups();
const MEMBER: &str = "shared-meta-0";
const FILES: usize = 50_000;
const FILES_A_DIRECTORY: usize = 50;
/// The column family of the state machine, and how its keys start if they belong to no volume.
const STATE: &str = "default";
const NO_VOLUME: [u8; 8] = [0; 8];
/// Weft leaves less inline data than this where it is.
const UNPACKED_BYTES: u64 = MIB as u64;

/// The names are partly random, since numbers alone would compress too well.
fn make_tree(root: &Path) {
    for nth in 0..FILES {
        let directory = root.join(format!("customer-{}", nth / FILES_A_DIRECTORY));
        fs::create_dir_all(&directory).unwrap();
        let name = format!("{:08x}-invoice-{nth:05}.pdf", rand::random::<u32>());
        fs::write(directory.join(name), content(nth as u64, rand::random_range(KIB..=8 * KIB))).unwrap();
    }
}

/// The bytes of a stopped member's rows that count against volumes, and those of its compacted state on the disk.
fn state_bytes(disk: &Path) -> (usize, usize) {
    // The server's compression and filters.
    let (mut options, mut table) = (Options::default(), BlockBasedOptions::default());
    table.set_bloom_filter(10.0, false);
    options.set_block_based_table_factory(&table);
    options.set_compression_type(DBCompressionType::Lz4);
    let families = [STATE, "log"].map(|name| (name, options.clone()));
    let database = DB::open_cf_with_opts(&options, disk.join("db"), families).unwrap();
    let mut compaction = CompactOptions::default();
    compaction.set_bottommost_level_compaction(BottommostLevelCompaction::Force);
    database.compact_range_opt(None::<&[u8]>, None::<&[u8]>, &compaction);

    let rows = database.iterator(IteratorMode::Start).map(Result::unwrap);
    let charged = rows.filter(|(key, _)| !key.starts_with(&NO_VOLUME)).map(|(key, value)| key.len() + value.len());
    let tables = database.live_files().unwrap().into_iter().filter(|file| file.column_family_name == STATE);
    (charged.sum(), tables.map(|file| file.size).sum())
}

fn main() {
    let cluster = Cluster::start(SPEC);
    println!("{FILES} files of 1 to 8 KiB, {FILES_A_DIRECTORY} to a directory, on raid1 with one metadata server");
    make_tree(&cluster.path("tree"));
    report("stored in, s", seconds(|| drop(cluster.ok(&["put", "-r", "tree", "/tree"]))));
    let status = cluster.wait_for_status("the inline data to be packed", |it| it.inline_bytes < UNPACKED_BYTES);
    report("the metadata disk with its log, MiB", status.server(MEMBER).used_bytes as f64 / MIB as f64);
    cluster.ok(&["dev", "down"]);
    let (charged, stored) = state_bytes(&cluster.disk(MEMBER));
    let for_each_file = |bytes: usize| (bytes as f64 - status.inline_bytes as f64) / FILES as f64;
    report("charged to the volume's share, bytes a file", for_each_file(charged));
    report("on the disk, compacted and without the log, bytes a file", for_each_file(stored));
}
