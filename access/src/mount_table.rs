//! The kernel's list of mounts. Reading it makes no call to a mount, which may be dead or stalled.

use std::ffi::OsString;
use std::io;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};

pub const FILE_SYSTEM_TYPE: &str = "fuse.weft";

#[derive(Debug, PartialEq, Eq)]
pub struct Mounted {
    pub point: PathBuf,
    /// The directory of the file system that is mounted.
    pub root: PathBuf,
    /// `MAJOR:MINOR`, which all mounts of one FUSE connection share.
    pub device: String,
    pub kind: String,
    pub source: String,
    /// Those of this mount, such as `ro`.
    pub options: Vec<String>,
}

impl Mounted {
    pub fn is_volume(&self) -> bool {
        self.kind == FILE_SYSTEM_TYPE
    }

    pub fn is_of(&self, volume: &str) -> bool {
        self.is_volume() && self.source == volume
    }
}

/// Blocks.
pub fn read() -> io::Result<Vec<Mounted>> {
    Ok(parse(&std::fs::read("/proc/self/mountinfo")?))
}

/// The path must be resolved.
pub fn topmost(table: Vec<Mounted>, point: &Path) -> Option<Mounted> {
    table.into_iter().rfind(|mounted| mounted.point == point)
}

/// The topmost mount at a resolved path, if that is a Weft volume. Blocks.
pub fn volume_at(point: &Path) -> io::Result<Option<Mounted>> {
    Ok(topmost(read()?, point).filter(Mounted::is_volume))
}

fn parse(table: &[u8]) -> Vec<Mounted> {
    let parse_line = |line: &[u8]| {
        let fields = Vec::from_iter(line.split(|&byte| byte == b' '));
        let text = |nth: usize| fields.get(nth).map(|field| String::from_utf8_lossy(field).into_owned());
        let separator = fields.iter().position(|field| *field == b"-")?;
        Some(Mounted {
            point: unescape(fields.get(4)?),
            root: unescape(fields.get(3)?),
            device: text(2)?,
            kind: text(separator + 1)?,
            source: text(separator + 2)?,
            options: text(5)?.split(',').map(str::to_owned).collect(),
        })
    };
    table.split(|&byte| byte == b'\n').filter_map(parse_line).collect()
}

/// The kernel writes white space and backslashes as a backslash and three octal digits.
fn unescape(field: &[u8]) -> PathBuf {
    let mut pieces = field.split(|&byte| byte == b'\\');
    let mut bytes = pieces.next().unwrap_or_default().to_vec();
    for (digits, rest) in pieces.filter_map(|piece| piece.split_at_checked(3)) {
        bytes.push(digits.iter().fold(0, |byte, digit| byte << 3 | digit & 7));
        bytes.extend(rest);
    }
    OsString::from_vec(bytes).into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_topmost_mount_counts_whatever_its_name() {
        let table = b"1 0 0:5 / /mnt rw - fuse.weft weft rw\n2 1 0:6 / /mnt rw - tmpfs tmpfs rw\n\
                      3 0 0:7 / /a\\040b\\134 ro,nodev shared:4 - fuse.weft logs rw\n";
        let at = |point| topmost(parse(table), Path::new(point));
        let logs = at("/a b\\").unwrap();
        assert!(logs.is_of("logs") && logs.device == "0:7" && logs.options == ["ro", "nodev"], "{logs:?}");
        assert!(!at("/mnt").unwrap().is_volume());
        assert_eq!(at("/a"), None);
    }
}
