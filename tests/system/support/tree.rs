//! Compares and measures local trees.

use std::ffi::OsString;
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

pub fn names(directory: &Path) -> Vec<OsString> {
    let mut names = Vec::from_iter(directory.read_dir().unwrap().map(|entry| entry.unwrap().file_name()));
    names.sort();
    names
}

/// Compares names, kinds, modes, modification times, link targets and bytes. Returns the number of entries.
pub fn assert_same(original: &Path, copy: &Path) -> usize {
    let (one, other) = (original.symlink_metadata().unwrap(), copy.symlink_metadata().unwrap());
    let attributes = |metadata: &fs::Metadata| (metadata.mode(), metadata.mtime(), metadata.mtime_nsec());
    assert_eq!(attributes(&one), attributes(&other), "mode and time of {copy:?}");
    if one.is_symlink() {
        assert_eq!(original.read_link().unwrap(), copy.read_link().unwrap());
    } else if one.is_file() {
        assert!(fs::read(original).unwrap() == fs::read(copy).unwrap(), "the bytes of {copy:?} differ");
    } else {
        let entries = names(original);
        assert_eq!(entries, names(copy), "the names in {copy:?}");
        return 1 + entries.iter().map(|name| assert_same(&original.join(name), &copy.join(name))).sum::<usize>();
    }
    1
}

pub fn copy(from: &Path, to: &Path) {
    assert!(std::process::Command::new("cp").arg("-a").args([from, to]).status().unwrap().success());
}

/// The bytes that a tree takes on its disk. It may change meanwhile.
pub fn allocated_bytes(path: &Path) -> u64 {
    let entries = path.read_dir().into_iter().flatten().flatten();
    let own = path.symlink_metadata().map_or(0, |metadata| metadata.blocks() * 512);
    own + entries.map(|entry| allocated_bytes(&entry.path())).sum::<u64>()
}
