//! The states that a member had before `weft recover` emptied it. All of it blocks.
//!
//! Each is a whole server directory under `set-aside/`, with a file `info` beside the rest. Files are only renamed, so
//! that takes no space and destroys nothing. They cannot be renamed under a running server: it leaves `next/info` and
//! starts again, and the start does the work, however often it is cut short.

use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use prost::Message;
use tokio::sync::Notify;
use weft_core::proto::{BackupInfo, KeptBackup};
use weft_core::{Code, Failure};

use crate::disk;
use crate::error::{Error, Result};

const DIRECTORY: &str = "set-aside";
const NEXT: &str = "next";
const INFO: &str = "info";

pub struct SetAside {
    directory: PathBuf,
    requested: Notify,
}

fn names_in(directory: &Path) -> Result<Vec<String>> {
    let entries = match std::fs::read_dir(directory) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(Vec::new()),
        entries => entries.map_err(Error::at(directory))?,
    };
    entries.map(|entry| Ok(entry.map_err(Error::at(directory))?.file_name().to_string_lossy().into_owned())).collect()
}

fn rename(from: &Path, to: &Path) -> Result<()> {
    std::fs::rename(from, to).map_err(Error::at(from))
}

impl SetAside {
    /// Empties the server's directory if that was requested. Nothing in it may be open yet.
    pub fn open(server: &Path) -> Result<Self> {
        let directory = server.join(DIRECTORY);
        let next = directory.join(NEXT);
        if next.join(INFO).try_exists().map_err(Error::at(&next))? {
            for name in names_in(server)?.iter().filter(|name| ![DIRECTORY, "lost+found"].contains(&name.as_str())) {
                rename(&server.join(name), &next.join(name))?;
            }
            disk::sync_directory(&next)?;
            disk::sync_directory(server)?;
            rename(&next, &directory.join(format!("{:016x}", rand::random::<u64>())))?;
            disk::sync_directory(&directory)?;
        }
        Ok(Self { directory, requested: Notify::new() })
    }

    /// The next start sets the present state aside. `info` is empty for a state without a file system.
    pub fn request(&self, info: &BackupInfo) -> Result<()> {
        disk::create_directory(&self.directory)?;
        disk::create_directory(&self.directory.join(NEXT))?;
        disk::write_atomically(&self.directory.join(NEXT).join(INFO), &info.encode_to_vec())?;
        self.requested.notify_one();
        Ok(())
    }

    /// Returns when the server must start again. Does not block.
    pub async fn requested(&self) {
        self.requested.notified().await;
    }

    pub fn list(&self) -> Result<Vec<KeptBackup>> {
        let mut kept = Vec::new();
        for name in names_in(&self.directory)?.into_iter().filter(|name| name != NEXT) {
            let path = self.directory.join(&name).join(INFO);
            let info = match std::fs::read(&path) {
                // Its removal was cut short.
                Err(error) if error.kind() == ErrorKind::NotFound => None,
                bytes => BackupInfo::decode(&bytes.map_err(Error::at(&path))?[..]).ok(),
            };
            kept.push(KeptBackup { name, info: info.filter(|info| !info.file_system.is_empty()) });
        }
        Ok(kept)
    }

    /// The server directory of one that is listed.
    pub fn path(&self, name: &str) -> Result<PathBuf> {
        match self.list()?.iter().any(|kept| kept.name == name && kept.info.is_some()) {
            true => Ok(self.directory.join(name)),
            false => Err(Failure::new(Code::NotFound, "no such state was set aside").into()),
        }
    }

    /// Those of other file systems stay.
    pub fn remove_all_of(&self, file_system: &str) -> Result<()> {
        let (own, others): (Vec<_>, Vec<_>) = self
            .list()?
            .into_iter()
            .partition(|kept| kept.info.as_ref().is_none_or(|it| it.file_system == file_system));
        for path in own.iter().map(|kept| self.directory.join(&kept.name)) {
            // First, so that half a state is never offered.
            disk::remove_file(&path.join(INFO))?;
            disk::remove_tree(&path)?;
        }
        if others.is_empty() {
            // This fails, as it should, if another request has come meanwhile.
            let _ = std::fs::remove_dir(&self.directory);
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::meta::store::Database;

    #[test]
    fn a_state_is_set_aside_whole_wherever_the_move_is_cut_short_and_goes_only_with_its_file_system() {
        let info = BackupInfo { file_system: "ab".into(), position: 7, time_ms: 1 };
        for moved in [&[][..], &["identity"], &["db", "synced"]] {
            let server = tempfile::TempDir::new().unwrap();
            let old = Database::open(server.path()).unwrap();
            let id = old.id;
            old.set_aside.request(&info).unwrap();
            drop(old);
            for name in moved {
                rename(&server.path().join(name), &server.path().join(DIRECTORY).join(NEXT).join(name)).unwrap();
            }

            let new = Database::open(server.path()).unwrap();
            new.set_aside.remove_all_of("cd").unwrap();
            let [kept] = &new.set_aside.list().unwrap()[..] else { panic!("one state must be kept") };
            assert!(new.id != id && kept.info == Some(info.clone()));
            assert_eq!(Database::open(&new.set_aside.path(&kept.name).unwrap()).unwrap().id, id);
            new.set_aside.path("..").unwrap_err();
            new.set_aside.remove_all_of("ab").unwrap();
            assert!(!server.path().join(DIRECTORY).exists());
        }
    }
}
