//! The bounds that clients and servers agree on.

use std::time::Duration;

/// The bytes that one checksum covers. Part of the stored format.
pub const CELL_BYTES: u32 = 4096;
pub const MAX_SEGMENT_BYTES: u32 = 4 << 20;
pub const MAX_STRIPE_WIDTH: u32 = 20;
pub const MAX_PARITY: u32 = 2;
pub const MAX_GROUP_SEGMENTS: u32 = 4096;
/// A write up to this size rides in its metadata commit.
pub const MAX_INLINE_BYTES: u32 = 4096;
/// Likewise from a mount, whose programs wait for one small file after another.
pub const MAX_MOUNT_INLINE_BYTES: u32 = 64 << 10;
/// The small files whose maps can come along with another's.
pub const MAX_NEIGHBOURS: usize = 64;

/// Permission, set-id and sticky bits.
pub const MODE_BITS: u32 = 0o7777;
pub const SET_USER_ID: u32 = 0o4000;
pub const SET_GROUP_ID: u32 = 0o2000;

pub const MAX_NAME_BYTES: usize = 255;
pub const MAX_PATH_BYTES: usize = 4095;
pub const MAX_FILE_BYTES: u64 = i64::MAX as u64;
pub const MAX_XATTR_VALUE_BYTES: usize = 64 << 10;
/// The names and values of one inode's extended attributes together.
pub const MAX_XATTR_TOTAL_BYTES: usize = 256 << 10;

pub const MAX_MUTATION_BYTES: usize = 1 << 20;
/// How far a session's sequence numbers may run ahead of its oldest pending one.
pub const MAX_PENDING_MUTATIONS: u64 = 1024;
/// The extents that one mutation may copy, which is 16 GiB in whole segments. Every other volume waits meanwhile.
pub const MAX_COPIED_EXTENTS: usize = 4096;
pub const MAX_RESERVED_INODES: u32 = 1024;
pub const MAX_MESSAGE_BYTES: usize = 8 << 20;

/// How long a client may go on using its cache without hearing from the leader. It can hold up another's change
/// for that long, and after an election for [`LEASE_SLACK`] more.
pub const LEASE_TIME: Duration = Duration::from_secs(5);
/// How long before a renewal of leases the lead may last have been confirmed. Raft's heartbeats come more often, so a
/// recall costs no message to the followers. A new leader waits this much longer for a mount that it has not heard.
pub const LEASE_SLACK: Duration = Duration::from_millis(400);
/// The longest that a mount's kernel uses a name or attributes after it was given them.
pub const KERNEL_SPAN: Duration = Duration::from_millis(1500);
/// The most that a session is granted in one pool. It is more than a mount buffers.
pub const MAX_GRANT_BYTES: u64 = 32 << 20;
/// What a write takes from a grant beside its bytes, for its metadata.
pub const GRANT_BYTES_A_WRITE: u64 = 512;
/// The held and waiting locks of one file.
pub const MAX_FILE_LOCKS: usize = 4096;

/// A session ends when the leader has not heard from it for this long.
pub const SESSION_TIMEOUT: Duration = Duration::from_secs(30);
/// How long the leader holds the call of a mount at rest, which is all that keeps that mount's session.
pub const LISTEN_TIME: Duration = Duration::from_secs(10);

pub const MAX_SESSIONS: u64 = 65_536;
/// So that one tenant cannot use up the sessions of all.
pub const MAX_SESSIONS_PER_CREDENTIAL: u32 = 2048;
pub const MAX_CREDENTIALS: usize = 16_384;
pub const MAX_VOLUMES: usize = 4096;
/// Of one volume, with those that are deleted and still have clones.
pub const MAX_SNAPSHOTS: usize = 512;
/// The rest are for those that people take.
pub const MAX_SCHEDULED: u64 = MAX_SNAPSHOTS as u64 - 64;
/// How many snapshots a clone may read through, if it is a clone of a clone.
pub const MAX_CLONE_DEPTH: usize = 16;
pub const MAX_VOLUME_NAME_BYTES: usize = 128;
/// For each listening socket, if the limit on open files allows it. Further ones are closed at once.
pub const MAX_CONNECTIONS: usize = 8192;
/// The moves for balance that a pool may have waiting.
pub const MAX_PLANNED_MOVES: usize = 256;
/// The slots in one answer about a server.
pub const MAX_LISTED_SLOTS: usize = 1024;
