//! Every table of the state machine. A key is a volume id, a table byte, and the parts in brackets. Volume 0 holds the
//! cluster's own tables. This is the stored format: see docs/formats.md.

use weft_core::ids::{GroupId, InodeId, ServerId, SessionId, SlotId, VolumeId};
use weft_core::proto::{
    ClusterRecord, Credential, CredentialRecord, Cursor, DamageRecord, DataServer, Empty, EndedSession, EntryRecord,
    Event, Extent, GroupRecord, Inode, KeptRow, LastOutcomes, Lineage, LockList, Notes, Number, PlannedMove,
    PoolRecord, RaftApplied, Recycle, Reply, RetiredRecord, SecretRecord, SegmentRecord, SessionRecord, SnapshotRecord,
    Summary, SweepRecord, Untidy, VolumeRecord, Xattr,
};

use super::kv::Key;

/// The last part of a key, of any length.
pub enum Name {}
/// A segment's place in its group.
type Index = u32;
/// The offset in its file at which an extent ends.
type End = u64;
/// The snapshot for which an old row was kept, or zero for a volume's present row.
type KeptFor = u64;
/// See `KeptRow`.
type After = u64;
/// Snapshots are read like volumes, under ids of their own.
type SnapshotId = VolumeId;

/// The tables that make up a volume's tree, which snapshots keep and clones share.
pub(super) const TREE_TABLES: &[u8] = b"deiopx";
/// The tables whose rows go with a deleted volume. The others empty as extents, snapshots and segments go.
pub(super) const PURGED_TABLES: &[u8] = b"cdefhilopx";

macro_rules! parts {
    () => { () };
    ($first:ty $(, $rest:ty)*) => { ($first, parts!($($rest),*)) };
}

macro_rules! tables {
    ($($(#[$doc:meta])* $byte:literal $name:ident($($volume:ident)?) [$($part:ty),*] -> $value:ty;)*) => {
        $($(#[$doc])* pub(super) fn $name($($volume: VolumeId)?) -> Key<$value, parts!($($part),*)> {
            Key::new([$($volume.0,)? 0][0], $byte)
        })*
    };
}

tables! {
    /// How far Raft's log has been applied.
    b'A' applied() [] -> RaftApplied;
    b'B' summary() [] -> Summary;
    b'C' cluster() [] -> ClusterRecord;
    b'D' damage() [GroupId, Index] -> DamageRecord;
    /// By sequence number.
    b'E' events() [u64] -> Event;
    /// The names of servers under which a disk of another file system was seen.
    b'F' foreign_disks() [Name] -> Empty;
    b'G' groups() [GroupId] -> GroupRecord;
    /// How often the session pins the inode.
    b'H' session_pins() [SessionId, VolumeId, InodeId] -> Number;
    b'I' credentials() [Name] -> CredentialRecord;
    b'J' ticket_key() [] -> SecretRecord;
    /// The files on which the session holds or awaits a lock.
    b'K' session_locks() [SessionId, VolumeId, InodeId] -> Empty;
    /// The slot's group. Slots that are being filled are listed too.
    b'L' server_slots() [ServerId, SlotId] -> Number;
    /// See `planned_moves`.
    b'M' all_planned_moves() [Name] -> PlannedMove;
    b'N' notes() [] -> Notes;
    /// Those that are not sealed.
    b'O' open_groups() [GroupId] -> Empty;
    b'P' pools() [Name] -> PoolRecord;
    /// By sequence number.
    b'Q' replies() [SessionId, u64] -> Reply;
    /// By the server's name.
    b'R' recycles() [Name] -> Recycle;
    b'S' servers() [ServerId] -> DataServer;
    b'T' untidy_files() [VolumeId, InodeId] -> Untidy;
    /// By the id of a data server or a member: the time in milliseconds at which it became unreachable.
    b'U' unreachable() [u64] -> Number;
    /// A volume that is being deleted has a name that starts with a slash.
    b'V' volumes() [Name] -> VolumeRecord;
    b'W' sweeps() [ServerId, SlotId] -> SweepRecord;
    b'X' retired() [ServerId] -> RetiredRecord;
    /// The time in milliseconds at which a server's disk was destroyed, until its name has a server again.
    b'Y' awaited() [Name] -> Number;
    b'Z' sessions() [SessionId] -> SessionRecord;
    /// The size of the volume's keys and values.
    b'a' volume_bytes() [VolumeId] -> Number;
    /// The references to a segment that are not in `references`. Kept inline extents are under group 0.
    b'b' other_references() [GroupId, Index, VolumeId, KeptFor, InodeId, End] -> Empty;
    /// The volumes that read from a snapshot.
    b'c' clones() [SnapshotId, VolumeId] -> Empty;
    /// By the three parts of a `Job`.
    b'j' jobs() [VolumeId, u64, SnapshotId] -> Cursor;
    b'l' lineages() [VolumeId] -> Lineage;
    /// The id of each snapshot that is not deleted, by its serial and by its name.
    b'm' snapshot_serials() [VolumeId, u32] -> Number;
    b'n' snapshot_names() [VolumeId, Name] -> Number;
    /// The name of each volume that is not deleted, from version 3 on.
    b'o' volume_names() [VolumeId, Name] -> Empty;
    /// Of caching sessions that have ended, by the lowest 16 bits of the id. So there is a bound, and nothing to tidy.
    b'q' last_outcomes() [u64] -> LastOutcomes;
    /// The segments that only backups name, in the order of their deaths.
    b'r' retained() [VolumeId, u64, GroupId, Index] -> Empty;
    b's' snapshots() [VolumeId, SnapshotId] -> SnapshotRecord;
    b't' snapshot_volumes() [SnapshotId] -> Number;
    /// Those of the last restored backup that had been revoked after it. Only the id and the volume are set.
    b'v' revoked_since_backup() [Name] -> Credential;
    b'z' ended_sessions() [SessionId] -> EndedSession;

    /// Which of the volume's present extents refer to a segment of its own groups.
    b'b' references(volume) [GroupId, Index, InodeId, End] -> Empty;
    /// The extents that end from the value to the key, both included, are no longer part of the file.
    b'c' cleared(volume) [InodeId, End] -> Number;
    /// The inode that has a name in a directory.
    b'd' entries(volume) [InodeId, Name] -> EntryRecord;
    /// By the end, so that one forward scan finds the extent that covers an offset.
    b'e' extents(volume) [InodeId, End] -> Extent;
    /// The time in milliseconds of the last small write to a file that has had many.
    b'f' fragmented(volume) [InodeId] -> Number;
    b'h' pinners(volume) [InodeId, SessionId] -> Empty;
    b'i' inodes(volume) [InodeId] -> Inode;
    /// See `kept`.
    b'j' history(volume) [Name] -> KeptRow;
    /// The keys in `history`, by the snapshots that read them.
    b'k' changes(volume) [KeptFor, After, Name] -> Empty;
    b'l' locks(volume) [InodeId] -> LockList;
    /// The length of the extents in `history`.
    b'm' kept_bytes(volume) [KeptFor, After] -> Number;
    b'n' inline_extents(volume) [InodeId, End] -> Empty;
    /// The inodes that only sessions keep alive, from version 3 on.
    b'o' nameless(volume) [InodeId] -> Empty;
    /// An inode, a directory, and its name there: the reverse of `entries`.
    b'p' parents(volume) [InodeId, InodeId, Name] -> Empty;
    b's' segments(volume) [GroupId, Index] -> SegmentRecord;
    b'x' xattrs(volume) [InodeId, Name] -> Xattr;
}

pub(super) fn planned_moves(pool: &str) -> Key<PlannedMove, parts!(GroupId)> {
    all_planned_moves().named(pool).followed_by([0])
}

/// The old versions of a row, whose key is given without its volume. No name has a zero byte, so they sort as keys do.
pub(super) fn kept(volume: VolumeId, row: &[u8]) -> Key<KeptRow, parts!(KeptFor)> {
    history(volume).named(row).followed_by([0])
}

/// The row and the snapshot in the rest of a key of `history`.
pub(super) fn split_kept(rest: &[u8]) -> Option<(&[u8], u64)> {
    let (row, kept_for) = rest.split_last_chunk()?;
    Some((row.strip_suffix(&[0])?, u64::from_be_bytes(*kept_for)))
}

/// The volume and the rest of a key in one of the `TREE_TABLES`.
pub(super) fn split_tree(key: &[u8]) -> Option<(VolumeId, &[u8])> {
    let row = key.get(size_of::<u64>()..).filter(|row| row.first().is_some_and(|it| TREE_TABLES.contains(it)))?;
    Some((volume_of(key)?, row))
}

pub(super) fn in_volume(volume: VolumeId, row: &[u8]) -> Vec<u8> {
    [&volume.0.to_be_bytes(), row].concat()
}

/// The key of an extent, without its volume.
pub(super) fn extent_row(inode: InodeId, end: End) -> Vec<u8> {
    [&b"e"[..], &inode.0.to_be_bytes(), &end.to_be_bytes()].concat()
}

/// The inode that a key without its volume starts with, if it is in this table, and what follows that.
pub(super) fn inode_in(table: u8, row: &[u8]) -> Option<(InodeId, &[u8])> {
    let (inode, rest) = row.strip_prefix(&[table])?.split_first_chunk()?;
    Some((InodeId(u64::from_be_bytes(*inode)), rest))
}

pub(super) const DELETED_VOLUME_PREFIX: &str = "/";

pub(super) fn deleted_volumes() -> Key<VolumeRecord, parts!(Name)> {
    volumes().followed_by(DELETED_VOLUME_PREFIX)
}

pub(super) fn deleted_volume(volume: VolumeId) -> Key<VolumeRecord> {
    deleted_volumes().named(volume.to_string())
}

/// The volume that a key belongs to, unless it is the cluster's.
pub(super) fn volume_of(key: &[u8]) -> Option<VolumeId> {
    key.first_chunk().copied().map(u64::from_be_bytes).filter(|&id| id != 0).map(VolumeId)
}

/// The number that a key has after `table`, if it is in that table and has nothing more.
fn only_number<T, P>(table: &Key<T, P>, key: &[u8]) -> Option<u64> {
    key.strip_prefix(table.as_bytes())?.try_into().ok().map(u64::from_be_bytes)
}

/// The inode whose record has this key.
pub fn inode_of(key: &[u8]) -> Option<InodeId> {
    let rest = key.get(size_of::<u64>()..)?.strip_prefix(b"i")?;
    rest.try_into().ok().map(u64::from_be_bytes).map(InodeId)
}

/// The group whose record has this key.
pub fn group_of(key: &[u8]) -> Option<GroupId> {
    key.get(size_of::<u64>()).filter(|&&table| table == b'G').and_then(|_| only_number(&groups(), key)).map(GroupId)
}
