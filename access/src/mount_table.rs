//! Weft's mounts, as the kernel lists them. Reading the list makes no call to a mount, which may be dead or stalled.

use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

pub const FILE_SYSTEM_TYPE: &str = "fuse.weft";

#[derive(Debug, PartialEq, Eq)]
pub struct Mounted {
    /// `MAJOR:MINOR`, which all mounts of one FUSE connection share.
    pub device: String,
    pub source: String,
    /// Those of this mount, such as `ro`.
    pub options: Vec<String>,
}

/// The topmost mount at a resolved path, if that is a Weft volume. Blocks.
pub fn volume_at(point: &Path) -> io::Result<Option<Mounted>> {
    Ok(find(&std::fs::read("/proc/self/mountinfo")?, point))
}

fn find(table: &[u8], point: &Path) -> Option<Mounted> {
    let escape = |&byte: &u8| match byte {
        b' ' | b'\t' | b'\n' | b'\\' => format!("\\{byte:03o}").into_bytes(),
        _ => vec![byte],
    };
    let listed = Vec::from_iter(point.as_os_str().as_bytes().iter().flat_map(escape));
    let mut lines = table.rsplit(|&byte| byte == b'\n').map(|line| Vec::from_iter(line.split(|&byte| byte == b' ')));
    let fields = lines.find(|fields| fields.get(4).is_some_and(|path| *path == listed))?;
    let text = |nth: usize| fields.get(nth).map(|field| String::from_utf8_lossy(field).into_owned());
    let separator = fields.iter().position(|field| *field == b"-")?;
    let options = text(5)?.split(',').map(str::to_owned).collect();
    (text(separator + 1)? == FILE_SYSTEM_TYPE).then_some(Mounted {
        device: text(2)?,
        source: text(separator + 2)?,
        options,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_topmost_mount_counts_whatever_its_name() {
        let table = b"1 0 0:5 / /mnt rw - fuse.weft weft rw\n2 1 0:6 / /mnt rw - tmpfs tmpfs rw\n\
                      3 0 0:7 / /a\\040b\\134 ro,nodev shared:4 - fuse.weft logs rw\n";
        let logs = Mounted { device: "0:7".into(), source: "logs".into(), options: vec!["ro".into(), "nodev".into()] };
        assert_eq!(find(table, Path::new("/a b\\")), Some(logs));
        assert_eq!(find(table, Path::new("/mnt")), None);
        assert_eq!(find(table, Path::new("/a")), None);
    }
}
