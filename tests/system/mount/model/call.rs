//! The calls, and what a caller can observe of each.

use std::fs::{self, File, Metadata, Permissions};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::io::Result;
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

use rand::Rng;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rustix::fs::{CWD, FallocateFlags, Mode, OFlags, RenameFlags, XattrFlags};

use crate::mount::harness::{Errno, KIB, MIB, content, read_all, sys, tree};

/// Few, so that calls collide.
const PATHS: [&str; 12] = ["a", "b", "c", "a", "b", "d", "e", "d/a", "d/b", "d/e", "e/a", "d/e/a"];
const DIRECTORIES: [&str; 5] = ["d", "d", "e", "d/e", "c"];
const SLOTS: usize = 3;
const XATTR: &str = "user.note";

type Name = &'static str;

#[derive(Debug)]
pub enum Call {
    Open { slot: usize, path: Name, flags: OFlags },
    Close { slot: usize },
    Write { slot: usize, offset: u64, length: usize, seed: u64 },
    Read { slot: usize, offset: u64, length: usize },
    Truncate { slot: usize, length: u64 },
    Allocate { slot: usize, offset: u64, length: u64, flags: FallocateFlags },
    StatOpen { slot: usize },
    ReadWhole(Name),
    Stat(Name),
    List(Name),
    MakeDirectory(Name),
    RemoveDirectory(Name),
    Unlink(Name),
    Link(Name, Name),
    Symlink(Name, Name),
    Rename(Name, Name, RenameFlags),
    Chmod(Name, u32),
    SetXattr(Name, u64),
    GetXattr(Name),
}

fn amount(random: &mut StdRng) -> usize {
    let most = *[20, 5 * KIB, 5 * KIB, 200 * KIB, 200 * KIB, 3 * MIB].choose(random).unwrap();
    random.random_range(1..most)
}

impl Call {
    pub fn random(random: &mut StdRng) -> Self {
        let [path, other] = [(); 2].map(|()| *PATHS.choose(random).unwrap());
        let directory = *DIRECTORIES.choose(random).unwrap();
        let (slot, seed) = (random.random_range(0..SLOTS), random.random_range(0..1000));
        let (offset, length) = (amount(random) as u64 - 1, amount(random));
        let (create, punch) = (OFlags::CREATE, FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE);
        let opens = [OFlags::empty(), create, create, create | OFlags::EXCL, create | OFlags::TRUNC, OFlags::APPEND];
        let renames = [RenameFlags::empty(), RenameFlags::empty(), RenameFlags::NOREPLACE, RenameFlags::EXCHANGE];
        match random.random_range(0..100) {
            0..14 => Self::Open { slot, path, flags: *opens.choose(random).unwrap() },
            14..16 => Self::Close { slot },
            16..32 => Self::Write { slot, offset, length, seed },
            32..44 => Self::Read { slot, offset, length },
            44..48 => Self::Truncate { slot, length: offset },
            48..50 => Self::Allocate { slot, offset, length: length as u64, flags: punch },
            50 => Self::Allocate { slot, offset, length: length as u64, flags: FallocateFlags::empty() },
            51..55 => Self::StatOpen { slot },
            55..62 => Self::ReadWhole(path),
            62..68 => Self::Stat(path),
            68..70 => Self::List(""),
            70..72 => Self::List(directory),
            72..76 => Self::MakeDirectory(directory),
            76..79 => Self::RemoveDirectory(path),
            79..85 => Self::Unlink(path),
            85..87 => Self::Link(path, other),
            87 => Self::Symlink(path, other),
            88..94 => Self::Rename(path, other, *renames.choose(random).unwrap()),
            94..96 => Self::Chmod(path, random.random_range(0..0o1000)),
            96..98 => Self::SetXattr(path, seed),
            _ => Self::GetXattr(path),
        }
    }
}

fn digest(bytes: &[u8]) -> String {
    let mut hasher = DefaultHasher::new();
    bytes.hash(&mut hasher);
    format!("{} bytes, {:x}", bytes.len(), hasher.finish())
}

/// The size and link count of a directory differ among file systems.
fn describe(metadata: Metadata) -> String {
    format!("{:o} {:?}", metadata.mode(), (!metadata.is_dir()).then(|| (metadata.len(), metadata.nlink())))
}

/// All that a tree holds.
pub fn snapshot(path: &Path) -> Vec<String> {
    let metadata = path.symlink_metadata().unwrap();
    let contents = match metadata.file_type() {
        kind if kind.is_dir() => tree::names(path).iter().flat_map(|name| snapshot(&path.join(name))).collect(),
        kind if kind.is_symlink() => vec![path.read_link().unwrap().display().to_string()],
        _ => vec![digest(&fs::read(path).unwrap())],
    };
    [vec![format!("{:?} {}", path.file_name(), describe(metadata))], contents].concat()
}

pub struct Caller {
    root: PathBuf,
    files: [Option<File>; SLOTS],
}

impl Caller {
    pub fn new(root: PathBuf) -> Self {
        Self { root, files: Default::default() }
    }

    pub fn sync(&self) {
        self.files.iter().flatten().for_each(|file| file.sync_data().unwrap());
    }

    pub fn make(&mut self, call: &Call) -> std::result::Result<String, Errno> {
        self.observe(call).map_err(|error| match Errno::from_io_error(&error).unwrap() {
            // POSIX allows either for a directory that is not empty.
            Errno::NOTEMPTY => Errno::EXIST,
            other => other,
        })
    }

    fn observe(&mut self, call: &Call) -> Result<String> {
        let at = |path: Name| self.root.join(path);
        let file = |slot: usize| self.files[slot].as_ref().ok_or(Errno::BADF);
        match *call {
            Call::Read { slot, offset, length } => {
                let mut bytes = vec![0; length];
                return file(slot)?.read_at(&mut bytes, offset).map(|count| digest(&bytes[..count]));
            }
            Call::StatOpen { slot } => return file(slot)?.metadata().map(describe),
            Call::ReadWhole(path) => return Ok(digest(&read_all(&File::open(at(path))?)?)),
            Call::Stat(path) => return at(path).symlink_metadata().map(describe),
            Call::List(path) => return at(path).read_dir().map(|_| format!("{:?}", tree::names(&at(path)))),
            Call::GetXattr(path) => {
                let mut value = [0; 8];
                rustix::fs::getxattr(at(path), XATTR, &mut value[..])?;
                return Ok(format!("{value:?}"));
            }
            Call::Open { slot, path, flags } => {
                let opened = rustix::fs::open(at(path), flags | OFlags::RDWR | OFlags::CLOEXEC, Mode::from(0o666))?;
                self.files[slot].replace(opened.into()).map_or(Ok(()), sys::close)?;
            }
            Call::Close { slot } => sys::close(self.files[slot].take().ok_or(Errno::BADF)?)?,
            Call::Write { slot, offset, length, seed } => file(slot)?.write_all_at(&content(seed, length), offset)?,
            Call::Truncate { slot, length } => file(slot)?.set_len(length)?,
            Call::Allocate { slot, offset, length, flags } => {
                rustix::fs::fallocate(file(slot)?, flags, offset, length)?
            }
            Call::MakeDirectory(path) => fs::create_dir(at(path))?,
            Call::RemoveDirectory(path) => fs::remove_dir(at(path))?,
            Call::Unlink(path) => fs::remove_file(at(path))?,
            Call::Link(from, to) => fs::hard_link(at(from), at(to))?,
            Call::Symlink(target, path) => std::os::unix::fs::symlink(target, at(path))?,
            Call::Rename(from, to, flags) => rustix::fs::renameat_with(CWD, at(from), CWD, at(to), flags)?,
            Call::Chmod(path, mode) => fs::set_permissions(at(path), Permissions::from_mode(mode))?,
            Call::SetXattr(path, value) => {
                rustix::fs::setxattr(at(path), XATTR, &value.to_le_bytes(), XattrFlags::empty())?
            }
        }
        Ok(String::new())
    }
}
