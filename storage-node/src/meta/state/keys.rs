//! Every table of the state machine. A key is a volume id, a table byte, and the parts that each comment names.
//! Volume 0 holds the cluster's own tables. This is the stored format: see docs/formats.md.

use weft_core::proto::{
    ClusterRecord, CredentialRecord, DamageRecord, DataServer, Empty, Event, Extent, GroupRecord, Inode, LockList,
    Notes, Number, PlannedMove, PoolRecord, RaftApplied, Recycle, Reply, RetiredRecord, SecretRecord, SegmentRecord,
    SessionRecord, SweepRecord, VolumeRecord, Xattr,
};

use super::kv::Key;

macro_rules! tables {
    ($($(#[$doc:meta])* $byte:literal $name:ident($($volume:ident)?) -> $value:ty;)*) => {
        $($(#[$doc])* pub fn $name($($volume: u64)?) -> Key<$value> {
            Key::new([$($volume,)? 0][0], $byte)
        })*
    };
}

tables! {
    /// How far Raft's log has been applied.
    b'A' applied() -> RaftApplied;
    /// The size of all other keys and values.
    b'B' metadata_bytes() -> Number;
    b'C' cluster() -> ClusterRecord;
    /// Group, segment index.
    b'D' damage() -> DamageRecord;
    /// Sequence number.
    b'E' events() -> Event;
    /// The name of a server under which a disk of another file system was seen.
    b'F' foreign_disks() -> Empty;
    /// Group.
    b'G' groups() -> GroupRecord;
    /// Session, volume, inode: how often the session holds it.
    b'H' session_holds() -> Number;
    /// The id of a credential.
    b'I' credentials() -> CredentialRecord;
    b'J' ticket_key() -> SecretRecord;
    /// Session, volume, inode: files on which the session holds or awaits a lock.
    b'K' session_locks() -> Empty;
    /// Server, slot: its group. Slots that are being filled are listed too.
    b'L' server_slots() -> Number;
    /// Pool, a zero byte, group.
    b'M' all_planned_moves() -> PlannedMove;
    b'N' notes() -> Notes;
    /// Group: those that are not sealed.
    b'O' open_groups() -> Empty;
    /// Name.
    b'P' pools() -> PoolRecord;
    /// Session, sequence number.
    b'Q' replies() -> Reply;
    /// Server name.
    b'R' recycles() -> Recycle;
    /// Server.
    b'S' servers() -> DataServer;
    /// Volume, inode: a deleted file that still has extents.
    b'T' trash() -> Empty;
    /// Server or metadata member: the time in milliseconds at which it became unreachable.
    b'U' unreachable() -> Number;
    /// Name. A volume that is being deleted has one that starts with a slash.
    b'V' volumes() -> VolumeRecord;
    /// Server, slot.
    b'W' sweeps() -> SweepRecord;
    /// Server.
    b'X' retired() -> RetiredRecord;
    /// Server name: the time in milliseconds at which its disk was destroyed, until it has a server again.
    b'Y' awaited() -> Number;
    /// Session.
    b'Z' sessions() -> SessionRecord;

    /// Group, segment index, inode, end of extent: who refers to a segment.
    b'b' references(volume) -> Empty;
    /// Directory, name: the inode.
    b'd' entries(volume) -> Number;
    /// Inode, end of extent. By the end, so that one forward scan finds the extent that covers an offset.
    b'e' extents(volume) -> Extent;
    /// Inode: the time in milliseconds of the last small write to a file that has had many.
    b'f' fragmented(volume) -> Number;
    /// Inode, session.
    b'h' holders(volume) -> Empty;
    /// Inode.
    b'i' inodes(volume) -> Inode;
    /// Inode.
    b'l' locks(volume) -> LockList;
    /// Inode, end of extent: the extents that are inline.
    b'n' inline_extents(volume) -> Empty;
    /// Inode, directory, name: the reverse of `entries`.
    b'p' parents(volume) -> Empty;
    /// Group, segment index.
    b's' segments(volume) -> SegmentRecord;
    /// Inode, name.
    b'x' xattrs(volume) -> Xattr;
}

/// Group.
pub fn planned_moves(pool: &str) -> Key<PlannedMove> {
    all_planned_moves().named(pool).named([0])
}

pub const DELETED_VOLUME_PREFIX: &str = "/";

pub fn deleted_volumes() -> Key<VolumeRecord> {
    volumes().named(DELETED_VOLUME_PREFIX)
}

/// The inode that a key of the table `inodes` names.
pub fn inode_number(key: &[u8]) -> Option<u64> {
    let (&table, number) = key.get(size_of::<u64>()..)?.split_first()?;
    (table == b'i').then_some(u64::from_be_bytes(number.try_into().ok()?))
}
