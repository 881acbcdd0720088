//! The parts of the kernel's messages that are read or written without the library, which does not know them all.

use fuse_backend_rs::abi::fuse_abi::{FsOptions, NotifyOpcode, Opcode};
use weft_client::cached::Notice;

use super::ownership::Ownership;

pub const MAX_WRITE_BYTES: usize = 1 << 20;
/// A request's buffer, and a reply's.
pub const BUFFER_BYTES: usize = MAX_WRITE_BYTES + 8192;
pub const OPCODE_OFFSET: usize = 4;
pub const NODE_OFFSET: usize = 16;
pub const REQUEST_HEADER_BYTES: usize = 40;
const REPLY_HEADER_BYTES: usize = 16;
const PROTOCOL: (u32, u32) = (7, 40);

pub const SYNCFS: u32 = 50;
pub const TMPFILE: u32 = 51;
pub const NOTIFY_RESEND: i32 = 7;
/// The kernel sets this in the number of a request that it sends for a second time.
const RESENT: u64 = 1 << 63;
/// The user in a request that does not name its caller.
pub const UNKNOWN_CALLER: u32 = u32::MAX;

const SETXATTR_EXT: u64 = 1 << 29;
const DIRECT_IO_ALLOW_MMAP: u64 = 1 << 36;
const HAS_RESEND: u64 = 1 << 39;
/// From Linux 6.12 on.
const ALLOW_IDMAP: u64 = 1 << 40;
/// From Linux 7.4 on.
const HAS_SYNCFS: u64 = 1 << 44;
/// Linux has had all of these since 6.9.
const REQUIRED: u64 = SETXATTR_EXT | DIRECT_IO_ALLOW_MMAP | HAS_RESEND;

pub fn word<const N: usize>(bytes: &[u8], offset: usize) -> [u8; N] {
    bytes.get(offset..).and_then(<[u8]>::first_chunk).copied().unwrap_or([0; N])
}

pub fn u32_at(bytes: &[u8], offset: usize) -> u32 {
    u32::from_ne_bytes(word(bytes, offset))
}

pub fn u64_at(bytes: &[u8], offset: usize) -> u64 {
    u64::from_ne_bytes(word(bytes, offset))
}

#[derive(Clone, Copy, Default)]
pub struct Header {
    pub opcode: u32,
    pub unique: u64,
    pub node: u64,
    pub uid: u32,
    pub gid: u32,
    pub pid: u32,
    /// For a read: it is a program's own, and does not fill the page cache.
    pub is_direct: bool,
}

impl Header {
    pub fn of(request: &[u8]) -> Self {
        let [opcode, uid, gid, pid, read_flags] =
            [OPCODE_OFFSET, 24, 28, 32, REQUEST_HEADER_BYTES + 20].map(|offset| u32_at(request, offset));
        let [unique, node] = [8, NODE_OFFSET].map(|offset| u64_at(request, offset));
        // Only the page cache reads on nobody's behalf.
        let is_direct = read_flags & fuse_backend_rs::abi::fuse_abi::READ_LOCKOWNER != 0;
        Self { opcode, unique, node, uid, gid, pid, is_direct }
    }

    pub fn request(self) -> u64 {
        self.unique & !RESENT
    }

    pub fn is_resent(self) -> bool {
        self.unique & RESENT != 0
    }

    pub fn has_no_reply(self) -> bool {
        matches!(Opcode::from(self.opcode), Opcode::Forget | Opcode::BatchForget | Opcode::Interrupt)
    }

    /// Whether failing it with EINTR harms nothing. For a page, that would be a SIGBUS.
    pub fn only_looks(self) -> bool {
        use Opcode::*;
        match Opcode::from(self.opcode) {
            Read => self.is_direct,
            opcode => matches!(opcode, Lookup | Getattr | Readlink | Readdir | Readdirplus | Statfs),
        }
    }

    /// See `Operation::unprivileged_group`.
    pub fn unprivileged_group(self) -> Option<u32> {
        (!matches!(self.uid, 0 | UNKNOWN_CALLER)).then_some(self.gid)
    }

    pub fn operation_name(self) -> &'static str {
        match Opcode::from(self.opcode) {
            Opcode::Read => "read",
            Opcode::Write => "write",
            Opcode::Flush | Opcode::Fsync => "sync",
            Opcode::Lookup | Opcode::Getattr => "stat",
            Opcode::Readdir | Opcode::Readdirplus => "list",
            Opcode::Open | Opcode::Opendir => "open",
            Opcode::Create | Opcode::Mknod | Opcode::Mkdir | Opcode::Symlink | Opcode::Link => "create",
            Opcode::Unlink | Opcode::Rmdir => "remove",
            Opcode::Rename | Opcode::Rename2 => "rename",
            Opcode::Getlk | Opcode::Setlk | Opcode::Setlkw => "lock",
            _ => "other",
        }
    }
}

/// Of a reply, or with `unique` zero and a positive code, of a notification.
pub fn reply_header(code: i32, unique: u64, body_bytes: usize) -> Vec<u8> {
    let length = (REPLY_HEADER_BYTES + body_bytes) as u32;
    [&length.to_ne_bytes()[..], &code.to_ne_bytes(), &unique.to_ne_bytes()].concat()
}

/// Two numbers of 32 bits, where the kernel has them side by side.
fn pair(first: u32, second: u32) -> [u8; 8] {
    word(&[first, second].map(u32::to_ne_bytes).concat(), 0)
}

pub fn notification(notice: &Notice) -> Vec<u8> {
    let (code, body) = match *notice {
        Notice::Attributes(inode) => (NotifyOpcode::InvalInode, [inode, u64::MAX, 0].map(u64::to_ne_bytes).concat()),
        Notice::Pages { inode, offset, length } => {
            (NotifyOpcode::InvalInode, [inode, offset, length].map(u64::to_ne_bytes).concat())
        }
        Notice::Name(ref place) => {
            let length = pair(place.name.len() as u32, 0);
            (NotifyOpcode::InvalEntry, [&place.parent.to_ne_bytes()[..], &length, &place.name, &[0]].concat())
        }
        Notice::LastByte { inode, offset, byte } => {
            (NotifyOpcode::Store, [&inode.to_ne_bytes()[..], &offset.to_ne_bytes(), &pair(1, 0), &[byte]].concat())
        }
    };
    [reply_header(code as i32, 0, body.len()), body].concat()
}

/// The reply to FUSE_INIT. It goes by the flags and not by the version, since distributions backport.
pub fn negotiate(init: &[u8], ownership: Ownership) -> Result<Vec<u8>, &'static str> {
    let [low, high] = [12, 16].map(|offset| u32_at(init, offset));
    let offered = u64::from(high) << 32 | u64::from(low);
    if offered & REQUIRED != REQUIRED {
        return Err("this kernel's FUSE is too old: a mount needs that of Linux 6.9 or later");
    }
    let wanted = FsOptions::ASYNC_READ
        | FsOptions::POSIX_LOCKS
        | FsOptions::FLOCK_LOCKS
        | FsOptions::EXPORT_SUPPORT
        | FsOptions::BIG_WRITES
        | FsOptions::DONT_MASK
        | FsOptions::POSIX_ACL
        | FsOptions::AUTO_INVAL_DATA
        | FsOptions::DO_READDIRPLUS
        | FsOptions::READDIRPLUS_AUTO
        | FsOptions::PARALLEL_DIROPS
        | FsOptions::MAX_PAGES
        | FsOptions::INIT_EXT;
    let flags =
        offered & (wanted.bits() | REQUIRED | HAS_SYNCFS | if ownership.allows_idmap { ALLOW_IDMAP } else { 0 });
    // The last close of a file counts as a background request too, and must not queue behind reads of pages.
    let (max_background, congestion_threshold, time_granularity_ns) = (512u16, 64u16, 1u32);
    // The kernel takes the lesser of this and the mount's own setting.
    let read_ahead = MAX_WRITE_BYTES as u32;
    let mut reply = [PROTOCOL.0, PROTOCOL.1, read_ahead, flags as u32].map(u32::to_ne_bytes).concat();
    reply.extend([max_background, congestion_threshold].map(u16::to_ne_bytes).concat());
    reply.extend([MAX_WRITE_BYTES as u32, time_granularity_ns].map(u32::to_ne_bytes).concat());
    reply.extend([(MAX_WRITE_BYTES / rustix::param::page_size()) as u16, 0].map(u16::to_ne_bytes).concat());
    reply.extend(((flags >> 32) as u32).to_ne_bytes());
    reply.resize(64, 0);
    Ok(reply)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn agreed(offered: u64) -> Option<u64> {
        let init = [7, 99, 0, offered as u32, (offered >> 32) as u32].map(u32::to_ne_bytes).concat();
        let reply = negotiate(&init, Ownership { group: None, allows_idmap: false }).ok()?;
        Some([(12, 0), (32, 32)].map(|(at, shift)| u64::from(u32_at(&reply, at)) << shift).iter().sum())
    }

    #[test]
    fn a_kernel_is_judged_by_its_flags_and_gets_none_that_it_did_not_offer() {
        assert_eq!([agreed(!HAS_RESEND), agreed(!DIRECT_IO_ALLOW_MMAP)], [None; 2]);
        assert_eq!(agreed(REQUIRED), Some(REQUIRED));
        assert_eq!(agreed(REQUIRED | HAS_SYNCFS | ALLOW_IDMAP), Some(REQUIRED | HAS_SYNCFS));
    }
}
