//! The file that makes a disk a server. All of it blocks.

use std::collections::HashMap;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use weft_core::stripe::checksum::crc32c;

use crate::disk;
use crate::error::{Error, Result};

/// The format of a kind of disk. From 2 on, a metadata server's disk may have a journal that its log needs.
fn format_of(kind: &str) -> u32 {
    if kind == "meta" { 2 } else { 1 }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct DiskIdentity {
    pub format: u32,
    /// `data` or `meta`.
    pub kind: &'static str,
    pub id: u64,
    /// Of a data server that has been admitted.
    pub file_system: String,
    /// The server was replaced, and the disk is to be emptied.
    pub erase: bool,
}

fn path(directory: &Path) -> PathBuf {
    directory.join("identity")
}

impl DiskIdentity {
    pub fn new(kind: &'static str) -> Self {
        let id = rand::random_range(1..=u64::MAX);
        Self { format: format_of(kind), kind, id, file_system: String::new(), erase: false }
    }

    pub fn load(directory: &Path, kind: &'static str) -> Result<Option<Self>> {
        let path = path(directory);
        let text = match std::fs::read_to_string(&path) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
            text => text.map_err(Error::at(&path))?,
        };
        let damaged = || Error::Damaged(path.display().to_string());
        let fields: HashMap<_, _> = text.lines().filter_map(|line| line.split_once(' ')).collect();
        let field = |name| fields.get(name).copied().ok_or_else(damaged);
        let format = field("format")?.parse().map_err(|_| damaged())?;
        let known = format_of(field("kind").unwrap_or(kind));
        if format > known {
            return Err(Error::NewerFormat { what: path.display().to_string(), found: format, known });
        }
        if field("kind")? != kind {
            return Err(Error::Unusable {
                path: path.clone(),
                reason: format!("it belongs to a {} server", field("kind")?),
            });
        }
        let id = u64::from_str_radix(field("id")?, 16).map_err(|_| damaged())?;
        let identity =
            Self { format, kind, id, file_system: field("file-system")?.into(), erase: field("erase")? == "true" };
        if identity.to_text() != text {
            return Err(damaged());
        }
        if format < known {
            let remedy = "start the previous release on it once, which converts it, or give the server an empty disk";
            return Err(Error::OlderFormat { what: path.display().to_string(), found: format, oldest: known, remedy });
        }
        Ok(Some(identity))
    }

    pub fn save(&self, directory: &Path) -> Result<()> {
        disk::write_atomically(&path(directory), self.to_text().as_bytes())
    }

    fn to_text(&self) -> String {
        let Self { format, kind, id, file_system, erase } = self;
        let fields = format!("format {format}\nkind {kind}\nid {id:016x}\nfile-system {file_system}\nerase {erase}\n");
        format!("{fields}crc32c {:08x}\n", crc32c(fields.as_bytes()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_metadata_disk_of_format_1_is_refused_by_name() {
        let directory = tempfile::TempDir::new().unwrap();
        DiskIdentity { format: 1, ..DiskIdentity::new("meta") }.save(directory.path()).unwrap();
        let message = DiskIdentity::load(directory.path(), "meta").unwrap_err().to_string();
        assert!(message.contains("has format 1") && message.contains("previous release"), "{message}");
    }
}
