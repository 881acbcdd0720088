//! Who owns what a mount creates, and how a mount with a group lets that group's members share it.

use weft_core::proto::{Inode, ROOT_INODE};

const GROUP_READ: u32 = 0o040;
const GROUP_WRITE: u32 = 0o020;
/// The owner, group and mode that `weft volume create` gives a root.
const UNTOUCHED_ROOT: (u32, u32, u32) = (0, 0, 0o755);

#[derive(Clone, Copy)]
pub struct Ownership {
    /// It shares all that the mount creates.
    pub group: Option<u32>,
    /// Whether the kernel may map ids, for a user namespace. It then names the caller only in requests that create.
    pub allows_idmap: bool,
}

impl Ownership {
    /// A umask that lets the group read also lets it write. What a program makes private stays so.
    pub(super) fn new_mode(self, asked: u32, umask: u32) -> u32 {
        match self.group {
            Some(_) if umask & GROUP_READ == 0 => asked & !(umask & !GROUP_WRITE),
            _ => asked & !umask,
        }
    }

    /// Opens an untouched root to the group. That is not stored, since another mount may have another group.
    pub(super) fn present(self, inode: Inode) -> Inode {
        match self.group {
            Some(gid) if inode.number == ROOT_INODE && (inode.uid, inode.gid, inode.mode) == UNTOUCHED_ROOT => {
                Inode { gid, mode: inode.mode | GROUP_WRITE, ..inode }
            }
            _ => inode,
        }
    }
}
