//! The file that makes a disk a server. All of it blocks.

use std::collections::HashMap;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use weft_core::stripe::checksum::crc32c;

use crate::disk;
use crate::error::{Error, Result};

const FORMAT: u32 = 1;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct DiskIdentity {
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
        Self { kind, id: rand::random_range(1..=u64::MAX), file_system: String::new(), erase: false }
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
        let found = field("format")?.parse().map_err(|_| damaged())?;
        if found > FORMAT {
            return Err(Error::NewerFormat { what: path.display().to_string(), found, known: FORMAT });
        }
        if field("kind")? != kind {
            return Err(Error::Unusable {
                path: path.clone(),
                reason: format!("it belongs to a {} server", field("kind")?),
            });
        }
        let id = u64::from_str_radix(field("id")?, 16).map_err(|_| damaged())?;
        let identity = Self { kind, id, file_system: field("file-system")?.into(), erase: field("erase")? == "true" };
        if identity.to_text() != text {
            return Err(damaged());
        }
        Ok(Some(identity))
    }

    pub fn save(&self, directory: &Path) -> Result<()> {
        disk::write_atomically(&path(directory), self.to_text().as_bytes())
    }

    fn to_text(&self) -> String {
        let Self { kind, id, file_system, erase } = self;
        let fields = format!("format {FORMAT}\nkind {kind}\nid {id:016x}\nfile-system {file_system}\nerase {erase}\n");
        format!("{fields}crc32c {:08x}\n", crc32c(fields.as_bytes()))
    }
}
