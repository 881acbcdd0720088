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

/// The volume that exists from the start.
pub const DEFAULT_VOLUME: &str = "default";

impl Timestamp {
    pub fn from_nanos(nanos: u64) -> Self {
        Self { seconds: (nanos / 1_000_000_000) as i64, nanos: (nanos % 1_000_000_000) as u32 }
    }
}

impl Inode {
    pub fn is_directory(&self) -> bool {
        self.kind() == FileKind::Directory
    }
}

impl Place {
    pub fn new(parent: u64, name: &[u8]) -> Self {
        Self { parent, name: bytes::Bytes::copy_from_slice(name) }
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
        Self { kind: Some(kind), time_ns: 0 }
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

impl Health {
    pub fn as_word(self) -> &'static str {
        match self {
            Self::Healthy => "healthy",
            Self::Degraded => "degraded",
            Self::Unavailable => "unavailable",
        }
    }
}

pub fn foreign_disk_message(name: &str) -> String {
    format!(
        "{name} has a disk of another file system or pool, or one that may hold the last copy of damaged data; \
         it is refused and never erased, so give the server an empty one"
    )
}

impl DataServer {
    /// Whether new shards may be placed here.
    pub fn takes_data(&self) -> bool {
        self.role() != ServerRole::Leaving && !self.displaced && !self.disk_failed
    }

    /// Whether it was given up only for being away, and nobody has taken its place.
    pub fn may_be_reinstated(&self) -> bool {
        self.role() == ServerRole::Leaving && self.replace_reason.is_empty() && self.successor == 0
    }

    /// Given what the server reports now. A restart without the error clears it, until the server is leaving.
    pub fn has_failed_disk(&self, reported: &str) -> bool {
        !reported.is_empty() || (self.disk_failed && self.role() == ServerRole::Leaving)
    }

    /// Servers with the same domain may fail together. `None` while a server's zone is not known.
    pub fn domain(&self, kind: FailureDomain) -> Option<&str> {
        let domain = match kind {
            FailureDomain::Pod => &self.name,
            FailureDomain::Node => &self.node,
            FailureDomain::Zone => &self.zone,
        };
        (!domain.is_empty()).then_some(domain)
    }
}

impl ClusterRecord {
    /// Whether it is from a backup that has not been accepted.
    pub fn is_restored(&self) -> bool {
        self.recovery() != cluster_record::Recovery::None
    }
}

impl action::Kind {
    /// Whether it could lead to the loss of something that restored metadata does not know of.
    pub fn waits_for_accepted_restore(&self) -> bool {
        use action::Kind::*;
        matches!(self, Replace(_) | Retire(_) | BeginRecycle(_) | RemovePool(_) | MoveSlots(_) | StartScrub(_))
    }
}

/// The reasons that the metadata leader acts on.
impl Note {
    pub const RESTORED: &str = "MetadataRestored";
    pub const UNSEEN_SERVERS: &str = "ServersUnseen";
}
