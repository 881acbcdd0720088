//! The generated contracts, and small conveniences on them.

#[allow(clippy::large_enum_variant)]
mod generated {
    tonic::include_proto!("weft.v1");
}

pub use generated::*;

/// The contracts, as an encoded `FileDescriptorSet`.
pub const DESCRIPTORS: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/descriptors"));

/// The inode number of every volume's root directory.
pub const ROOT_INODE: u64 = 1;

/// In an operation: the inode that the operation before it acted on.
pub const PREVIOUS_INODE: u64 = 0;

/// The extended attributes that hold POSIX ACLs, in the format of Linux.
pub const ACCESS_ACL: &str = "system.posix_acl_access";
pub const DEFAULT_ACL: &str = "system.posix_acl_default";

/// The volume that exists from the start.
pub const DEFAULT_VOLUME: &str = "default";

/// In a volume's root, unless that has a real entry of this name. Listings leave it out.
pub const SNAPSHOTS_DIRECTORY: &[u8] = b".snapshots";

pub fn foreign_disk_message(name: &str) -> String {
    format!(
        "{name} has a disk of another file system or pool, or one that may hold the last copy of damaged data; \
         it is refused and never erased, so give the server an empty one"
    )
}

impl Timestamp {
    pub fn from_nanos(nanos: u64) -> Self {
        Self { seconds: (nanos / 1_000_000_000) as i64, nanos: (nanos % 1_000_000_000) as u32 }
    }
}

impl Inode {
    pub fn is_directory(&self) -> bool {
        self.kind() == FileKind::Directory
    }

    /// Whether any but `writer` has changed its bytes since it had that version.
    pub fn is_written_by_another(&self, writer: u64, since: u64) -> bool {
        since < if self.writer == writer { self.written_earlier } else { self.written }
    }
}

impl Place {
    pub fn new(parent: u64, name: &[u8]) -> Self {
        Self { parent, name: bytes::Bytes::copy_from_slice(name) }
    }
}

impl DirectoryPage {
    /// The name after which the next page starts, unless this is the last.
    pub fn next_after(&self) -> Option<bytes::Bytes> {
        self.entries.last().filter(|_| self.more).map(|entry| entry.name.clone())
    }
}

impl Extent {
    pub fn end(&self) -> u64 {
        self.offset.saturating_add(self.length.into())
    }

    /// The segment that holds the bytes and where they start in it, unless they are inline.
    pub fn stored(&self) -> Option<(Segment, u32)> {
        match &self.source {
            Some(extent::Source::Stored(range)) => Some((range.segment?, range.offset)),
            _ => None,
        }
    }

    pub fn in_segment(offset: u64, length: u32, segment: Segment, segment_offset: u32) -> Self {
        let range = SegmentRange { segment: Some(segment), offset: segment_offset };
        Self { offset, length, source: Some(extent::Source::Stored(range)) }
    }

    pub fn inline(offset: u64, data: bytes::Bytes) -> Self {
        Self { offset, length: data.len() as u32, source: Some(extent::Source::Inline(data)) }
    }

    /// The part of a valid extent that lies between two file offsets, if any.
    pub fn clip(&self, start: u64, end: u64) -> Option<Self> {
        let (start, end) = (start.max(self.offset), end.min(self.end()));
        if start >= end {
            return None;
        }
        let (skip, length) = ((start - self.offset) as u32, (end - start) as u32);
        Some(match self.source.as_ref()? {
            extent::Source::Inline(data) => Self::inline(start, data.slice(skip as usize..(skip + length) as usize)),
            extent::Source::Stored(range) => Self::in_segment(start, length, range.segment?, range.offset + skip),
        })
    }
}

impl GroupLayout {
    /// Whether both lead to the same slots on the same servers, whatever their tickets.
    pub fn leads_where(&self, other: &Self) -> bool {
        let place = |slot: &SlotAddress| SlotAddress { ticket: Default::default(), ..slot.clone() };
        self.id == other.id && self.slots.iter().map(place).eq(other.slots.iter().map(place))
    }
}

impl From<operation::Kind> for Operation {
    fn from(kind: operation::Kind) -> Self {
        Self { kind: Some(kind), ..Self::default() }
    }
}

impl operation::Kind {
    /// The names that it may add, remove or replace.
    pub fn places(&self) -> impl Iterator<Item = &Place> {
        let places = match self {
            Self::Create(Create { place, .. })
            | Self::Link(Link { place, .. })
            | Self::Remove(Remove { place, .. }) => [place, &None],
            Self::Rename(Rename { from, to, .. }) => [from, to],
            _ => [&None, &None],
        };
        places.into_iter().flatten()
    }

    /// Keeping a file open and locking it change nothing that a reader sees.
    pub fn is_for_readers(&self) -> bool {
        matches!(self, Self::Pin(_) | Self::PinNamed(_) | Self::Release(_) | Self::SetLock(_) | Self::CancelLock(_))
    }

    pub fn changes_bytes(&self) -> bool {
        matches!(
            self,
            Self::Write(_)
                | Self::Concatenate(_)
                | Self::Allocate(_)
                | Self::SetAttributes(SetAttributes { size: Some(_), .. })
        )
    }
}

impl FileMap {
    /// The extents, cut to a range.
    pub fn extents_in(&self, range: std::ops::Range<u64>) -> impl Iterator<Item = Extent> {
        let from = self.extents.partition_point(|extent| extent.end() <= range.start);
        self.extents[from..].iter().map_while(move |extent| extent.clip(range.start, range.end))
    }
}

impl VolumeRecord {
    /// What counts against the quota.
    pub fn used_bytes(&self) -> u64 {
        self.allocated_bytes.saturating_add(self.reserved_bytes)
    }
}

impl SnapshotRecord {
    pub fn used_bytes(&self) -> u64 {
        self.allocated_bytes.saturating_add(self.reserved_bytes)
    }
}

impl Schedule {
    pub fn periods(self) -> [(Period, u32); 3] {
        [(Period::Hourly, self.hourly), (Period::Daily, self.daily), (Period::Weekly, self.weekly)]
    }

    /// Whether a volume may keep this many snapshots.
    pub fn fits(&self) -> bool {
        self.periods().iter().map(|(_, kept)| u64::from(*kept)).sum::<u64>() <= crate::limits::MAX_SCHEDULED
    }
}

impl Period {
    pub fn as_word(self) -> &'static str {
        match self {
            Self::None => "manual",
            Self::Hourly => "hourly",
            Self::Daily => "daily",
            Self::Weekly => "weekly",
            Self::Backup => "backup",
            Self::Csi => "csi",
        }
    }
}

impl action::Kind {
    /// A member of an earlier version would not know it.
    pub fn needs_version_3(&self) -> bool {
        use action::Kind::*;
        matches!(
            self,
            CreateSnapshot(_) | DeleteSnapshot(_) | RollBack(_) | CloneVolume(_) | SetSchedule(_) | NoteBackup(_)
        )
    }
}

impl Usage {
    pub fn free_bytes(&self, headroom: Headroom) -> u64 {
        match headroom {
            Headroom::None => self.writable_bytes,
            Headroom::Granted => self.repair_bytes.saturating_sub(self.capacity_bytes / 20),
            Headroom::Upkeep => self.repair_bytes,
        }
    }
}

impl From<action::Kind> for Action {
    fn from(kind: action::Kind) -> Self {
        Self { kind: Some(kind) }
    }
}

impl std::fmt::Display for Command {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        // Commands carry file contents, which stay out of logs.
        write!(formatter, "command at {} ns", self.time_ns)
    }
}

impl ClusterStatus {
    pub fn has_server(&self, name: &str) -> bool {
        self.servers.iter().flat_map(|it| &it.server).any(|server| server.name == name)
    }

    /// The health that people see. The planner goes by `health`, since a lack of space must hold up no upgrade.
    pub fn shown_health(&self) -> Health {
        let refuses_writes = self.metadata_full || self.pools.iter().any(|pool| pool.full);
        if refuses_writes { self.health().min(Health::Degraded) } else { self.health() }
    }
}

impl Health {
    pub fn as_word(self) -> &'static str {
        match self {
            Self::Healthy => "healthy",
            Self::Degraded => "degraded",
            Self::Unavailable => "unavailable",
        }
    }
}
