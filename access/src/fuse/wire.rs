//! The parts of the kernel's messages that are read or written without the library.

use fuse_backend_rs::abi::fuse_abi::{FsOptions, Opcode};

use super::ownership::Ownership;

pub const MAX_WRITE_BYTES: usize = 1 << 20;
pub const NODE_OFFSET: usize = 16;
pub const REQUEST_HEADER_BYTES: usize = 40;
pub const READ_SIZE_OFFSET: usize = REQUEST_HEADER_BYTES + 16;
/// FUSE_NOTIFY_RESEND, from Linux 6.9 on.
pub const NOTIFY_RESEND: i32 = 7;
const PROTOCOL: (u32, u32) = (7, 39);
/// FUSE_DIRECT_IO_ALLOW_MMAP, from Linux 6.6 on.
const DIRECT_IO_ALLOW_MMAP: u64 = 1 << 36;
/// FUSE_ALLOW_IDMAP, from Linux 6.12 on.
const ALLOW_IDMAP: u64 = 1 << 40;
/// The user in a request that does not name its caller.
pub const UNKNOWN_CALLER: u32 = u32::MAX;

pub fn word<const N: usize>(bytes: &[u8], offset: usize) -> [u8; N] {
    bytes.get(offset..).and_then(<[u8]>::first_chunk).copied().unwrap_or([0; N])
}

pub fn operation_name(opcode: u32) -> &'static str {
    match Opcode::from(opcode) {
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

/// The reply to FUSE_INIT. It is made here because the library drops the flags that it does not know.
/// Also says whether files that bypass the page cache can be mapped.
pub fn negotiate(init: &[u8], ownership: Ownership) -> (Vec<u8>, bool) {
    let [read_ahead, low, high] = [8, 12, 16].map(|offset| u32::from_ne_bytes(word(init, offset)));
    let mut wanted = FsOptions::ASYNC_READ
        | FsOptions::POSIX_LOCKS
        | FsOptions::FLOCK_LOCKS
        | FsOptions::BIG_WRITES
        | FsOptions::AUTO_INVAL_DATA
        | FsOptions::DO_READDIRPLUS
        | FsOptions::READDIRPLUS_AUTO
        | FsOptions::PARALLEL_DIROPS
        | FsOptions::MAX_PAGES
        | FsOptions::INIT_EXT;
    wanted.set(FsOptions::DONT_MASK, ownership.applies_umask());
    let wanted = wanted.bits() | DIRECT_IO_ALLOW_MMAP | if ownership.allows_idmap { ALLOW_IDMAP } else { 0 };
    let flags = wanted & (u64::from(high) << 32 | u64::from(low));
    let (max_background, congestion_threshold, time_granularity_ns) = (16u16, 12u16, 1u32);
    let mut reply = [PROTOCOL.0, PROTOCOL.1, read_ahead, flags as u32].map(u32::to_ne_bytes).concat();
    reply.extend([max_background, congestion_threshold].map(u16::to_ne_bytes).concat());
    reply.extend([MAX_WRITE_BYTES as u32, time_granularity_ns].map(u32::to_ne_bytes).concat());
    reply.extend([(MAX_WRITE_BYTES / rustix::param::page_size()) as u16, 0].map(u16::to_ne_bytes).concat());
    reply.extend(((flags >> 32) as u32).to_ne_bytes());
    reply.resize(64, 0);
    (reply, flags & DIRECT_IO_ALLOW_MMAP != 0)
}
