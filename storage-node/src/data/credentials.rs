//! The list of valid credentials that a data server keeps, so that a revocation outlives the metadata. All of it blocks.
//!
//! The server never acts on the list. A leader with restored metadata reads it back.

use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use parking_lot::Mutex;
use prost::Message;
use weft_core::Failure;
use weft_core::limits::MAX_CREDENTIALS;
use weft_core::proto::ValidCredentials;
use weft_core::stripe::checksum::crc32c;

use super::backups;
use crate::disk;
use crate::error::{Error, Result};

const FILE: &str = "credentials";
const FORMAT: u8 = 1;

pub struct Credentials {
    directory: PathBuf,
    writing: Mutex<()>,
}

impl Credentials {
    pub fn new(disk: &Path) -> Self {
        Self { directory: disk.join(backups::DIRECTORY), writing: Mutex::default() }
    }

    /// A damaged list counts as none, since what is left of it would revoke valid credentials.
    pub fn read(&self) -> Result<ValidCredentials> {
        let path = self.directory.join(FILE);
        let bytes = match std::fs::read(&path) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(ValidCredentials::default()),
            bytes => bytes.map_err(Error::at(&path))?,
        };
        let checked = bytes.split_last_chunk().filter(|(body, sum)| crc32c(body) == u32::from_le_bytes(**sum));
        let list = match checked.and_then(|(body, _)| body.split_first()) {
            Some((&FORMAT, list)) => ValidCredentials::decode(list).ok(),
            Some((&found, _)) if found > FORMAT => {
                let what = path.display().to_string();
                return Err(Error::NewerFormat { what, found: found.into(), known: FORMAT.into() });
            }
            _ => None,
        };
        Ok(list.unwrap_or_else(|| {
            tracing::warn!(path = %path.display(), "the list of credentials is damaged, and is ignored");
            ValidCredentials::default()
        }))
    }

    /// A list that arrives late, as from a deposed leader, changes nothing.
    pub fn keep(&self, list: &ValidCredentials) -> Result<()> {
        if list.ids.len() > MAX_CREDENTIALS {
            return Err(Failure::invalid("the list has too many credentials").into());
        }
        let _writing = self.writing.lock();
        // An equal one is written again, since the first try may have failed before its sync.
        if list.stamp < self.read()?.stamp {
            return Ok(());
        }
        let mut bytes = [&[FORMAT][..], &list.encode_to_vec()].concat();
        bytes.extend(crc32c(&bytes).to_le_bytes());
        disk::create_directory(&self.directory)?;
        disk::write_atomically(&self.directory.join(FILE), &bytes)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_latest_list_is_kept_and_a_damaged_one_is_never_believed() {
        let disk = tempfile::TempDir::new().unwrap();
        let list = |stamp, id: &str| ValidCredentials { stamp, ids: vec![id.into()] };
        let credentials = Credentials::new(disk.path());
        assert_eq!(credentials.read().unwrap(), ValidCredentials::default());
        for next in [list(1, "A"), list(3, "C"), list(2, "B")] {
            credentials.keep(&next).unwrap();
        }
        assert_eq!(Credentials::new(disk.path()).read().unwrap(), list(3, "C"));

        let path = credentials.directory.join(FILE);
        let good = std::fs::read(&path).unwrap();
        for nth in 0..good.len() {
            let mut flipped = good.clone();
            flipped[nth] ^= 2;
            for bad in [&flipped[..], &good[..nth]] {
                std::fs::write(&path, bad).unwrap();
                assert_eq!(credentials.read().unwrap(), ValidCredentials::default());
            }
        }
        credentials.keep(&list(2, "B")).unwrap();
        assert_eq!(credentials.read().unwrap(), list(2, "B"));
    }
}
