//! Who may use an object through a mount. S3 knows no users, so it must never give one access to more than before.

use serde::{Deserialize, Serialize};
use weft_client::Inode;
use weft_core::proto::operation::Kind;
use weft_core::proto::{Operation, SetAttributes};

const GROUP: u32 = 0o070;
const OTHERS: u32 = 0o007;
const READ_BY_ALL: u32 = 0o044;
const GROUP_SEARCH: u32 = 0o010;
const OTHERS_SEARCH: u32 = 0o001;

/// It is stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Permissions {
    pub uid: u32,
    pub gid: u32,
    pub mode: u32,
}

impl Permissions {
    /// For what belongs to an unfinished upload.
    pub const PRIVATE_FILE: Self = Self { uid: 0, gid: 0, mode: 0o600 };
    pub const PRIVATE_DIRECTORY: Self = Self { uid: 0, gid: 0, mode: 0o700 };

    /// Without the set-id bits, which were not given for new contents.
    pub fn of(inode: &Inode) -> Self {
        Self { uid: inode.uid, gid: inode.gid, mode: inode.mode & 0o777 }
    }

    pub fn of_new_file_in(directory: &Inode) -> Self {
        Self { mode: directory.mode & 0o666, ..Self::of(directory) }
    }

    /// Less what `directory` keeps from those who cannot enter it.
    pub fn behind(self, directory: &Inode) -> Self {
        let others_enter = directory.mode & OTHERS_SEARCH != 0;
        let group_enters = if directory.gid == self.gid { directory.mode & GROUP_SEARCH != 0 } else { others_enter };
        let hidden = if others_enter { 0 } else { OTHERS } | if group_enters { 0 } else { GROUP };
        Self { mode: self.mode & !hidden, ..self }
    }

    fn is_public(self) -> bool {
        self.mode & READ_BY_ALL == READ_BY_ALL
    }

    /// For a file that would have these permissions, and holds the bytes of `source`. A private source keeps its owner.
    pub fn limited_by(self, source: Self) -> Self {
        let mode = self.mode & source.mode;
        match source.is_public() {
            true => Self { mode, ..self },
            false if source.gid == self.gid => Self { mode, ..source },
            // The source's group were among the others here.
            false => Self { mode: mode & (!GROUP | (self.mode & OTHERS) << 3), ..source },
        }
    }

    /// The limit for a file that holds the bytes of both. Private bytes of two owners are left to root.
    pub fn joined_with(self, other: Self) -> Self {
        let joined = self.limited_by(other);
        if self.is_public() || joined.uid == self.uid { joined } else { Self { uid: 0, ..joined } }
    }

    pub fn set_on(self, inode: u64) -> Operation {
        let (mode, uid, gid) = (Some(self.mode), Some(self.uid), Some(self.gid));
        Kind::SetAttributes(SetAttributes { inode, mode, uid, gid, ..SetAttributes::default() }).into()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn file(uid: u32, gid: u32, mode: u32) -> Permissions {
        Permissions { uid, gid, mode }
    }

    #[test]
    fn a_copy_has_no_reader_that_one_of_its_sources_lacks() {
        let reads = |file: Permissions, (uid, gid): (u32, u32)| {
            uid == file.uid || file.mode & if gid == file.gid { 0o040 } else { 0o004 } != 0
        };
        let files =
            [0o600, 0o640, 0o660, 0o644, 0o666].map(|mode| [file(1, 1, mode), file(2, 1, mode), file(2, 2, mode)]);
        let files = files.as_flattened();
        for (place, one, other) in
            files.iter().flat_map(|a| files.iter().flat_map(move |b| files.iter().map(move |c| (a, b, c))))
        {
            let copy = place.limited_by(one.joined_with(*other));
            for user in [(1, 1), (2, 1), (2, 2), (3, 1), (3, 2), (3, 3)].into_iter().filter(|user| reads(copy, *user)) {
                assert!(reads(*one, user) && reads(*other, user), "{user:?} reads {copy:?} of {one:?} and {other:?}");
            }
        }
    }
}
