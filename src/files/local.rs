//! Writes into local directories through their descriptors, so that no symbolic link can redirect a copy.
//! Every function here blocks.

use std::fs::File;
use std::io::Result;
use std::os::fd::OwnedFd;
use std::path::Path;
use std::sync::Arc;

use rustix::fs::{self, AtFlags, Mode, OFlags, Timespec, Timestamps};
use rustix::io::Errno;
use weft_client::Inode;

#[derive(Clone)]
pub struct LocalDirectory(Arc<OwnedFd>);

impl LocalDirectory {
    /// Opens a directory that the user named, only to make entries in it.
    pub fn open(path: &Path) -> Result<Self> {
        Ok(Self(Arc::new(fs::open(path, OFlags::PATH | OFlags::DIRECTORY | OFlags::CLOEXEC, Mode::empty())?)))
    }

    /// Makes or opens a directory in this one. A symbolic link of that name is an error.
    pub fn subdirectory(&self, name: &[u8]) -> Result<Self> {
        let existed = match fs::mkdirat(&self.0, name, Mode::RWXU) {
            Ok(()) => false,
            Err(Errno::EXIST) => true,
            Err(error) => return Err(error.into()),
        };
        let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        let directory = fs::openat(&self.0, name, flags, Mode::empty())?;
        if existed {
            // An earlier copy may have left it read-only. If it is somebody else's, the writes will say so.
            let _ = fs::fchmod(&directory, Mode::from_raw_mode(fs::fstat(&directory)?.st_mode) | Mode::RWXU);
        }
        Ok(Self(Arc::new(directory)))
    }

    pub fn copy_attributes(&self, inode: &Inode) -> Result<()> {
        fs::fchmod(&self.0, Mode::from_raw_mode(inode.mode))?;
        Ok(fs::futimens(&self.0, &times(inode))?)
    }

    pub fn begin_file(&self) -> Result<(Temporary, File)> {
        let name = temporary_name();
        let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
        let file = fs::openat(&self.0, &name, flags, Mode::RUSR | Mode::WUSR)?;
        Ok((Temporary { directory: self.clone(), name: Some(name) }, file.into()))
    }

    pub fn symlink(&self, name: &[u8], inode: &Inode) -> Result<()> {
        let temporary = temporary_name();
        fs::symlinkat(&inode.symlink_target[..], &self.0, &temporary)?;
        let link = Temporary { directory: self.clone(), name: Some(temporary.clone()) };
        fs::utimensat(&self.0, &temporary, &times(inode), AtFlags::SYMLINK_NOFOLLOW)?;
        link.rename(name)
    }
}

/// An entry that is removed again unless it gets its real name.
pub struct Temporary {
    directory: LocalDirectory,
    name: Option<String>,
}

impl Temporary {
    pub fn finish_file(self, file: &File, name: &[u8], inode: &Inode) -> Result<()> {
        // The copy belongs to whoever fetches it, and must not run with that user's rights on another's say.
        let owner = fs::fstat(file)?;
        let mut mode = Mode::from_raw_mode(inode.mode);
        if (owner.st_uid, owner.st_gid) != (inode.uid, inode.gid) {
            mode -= Mode::SUID | Mode::SGID;
        }
        fs::fchmod(file, mode)?;
        fs::futimens(file, &times(inode))?;
        self.rename(name)
    }

    fn rename(mut self, to: &[u8]) -> Result<()> {
        if let Some(name) = &self.name {
            fs::renameat(&self.directory.0, name, &self.directory.0, to)?;
        }
        self.name = None;
        Ok(())
    }
}

impl Drop for Temporary {
    fn drop(&mut self) {
        if let Some(name) = &self.name {
            let _ = fs::unlinkat(&self.directory.0, name, AtFlags::empty());
        }
    }
}

fn temporary_name() -> String {
    format!(".weft-{:016x}.part", rand::random::<u64>())
}

fn times(inode: &Inode) -> Timestamps {
    let modified = inode.modified.unwrap_or_default();
    Timestamps {
        last_access: Timespec { tv_sec: 0, tv_nsec: fs::UTIME_OMIT },
        last_modification: Timespec { tv_sec: modified.seconds, tv_nsec: modified.nanos.into() },
    }
}
