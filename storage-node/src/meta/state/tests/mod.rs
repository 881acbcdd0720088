//! The state machine over a map in memory.

mod contents;
mod locks;
mod names;
mod servers;
mod sessions;

use std::collections::BTreeMap;

use bytes::Bytes;
use proptest::test_runner::{Config, RngSeed};
use weft_core::Code;
use weft_core::proto::command::{Kind, Recalled, Register, Reserve, Room};
use weft_core::proto::{
    Command, Create, DEFAULT_VOLUME, DataServer, Empty, Extent, FileKind, Geometry, GroupRecord, IfExists, Inode,
    Mutation, Place, PoolConfig, ROOT_INODE, Reply, Segment, Write, action, operation,
};
use weft_core::stripe::Stripe;

use super::{Pair, Source, Txn, View, audit, keys};
use crate::error::Result;

const VOLUME: u64 = 1;
const GEOMETRY: Option<Geometry> = Some(Geometry { data: 2, parity: 1 });

fn seeded(cases: u32) -> Config {
    Config { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::with_cases(cases) }
}

/// A file system with one session, and a pool of the servers 1 to 4.
#[derive(Clone)]
pub struct Bench {
    pairs: BTreeMap<Vec<u8>, Vec<u8>>,
    room: Room,
    recalled: Option<Recalled>,
    session: u64,
    sequence: u64,
}

impl Source for Bench {
    fn read(&self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        Ok(self.pairs.get(key).cloned())
    }

    fn read_range(&self, start: &[u8], end: &[u8], limit: usize) -> Result<Vec<Pair>> {
        Ok(self
            .pairs
            .range(start.to_vec()..end.to_vec())
            .take(limit)
            .map(|(key, value)| (key.clone(), value.clone()))
            .collect())
    }
}

impl Bench {
    pub fn new() -> Self {
        let mut bench = Self { pairs: BTreeMap::new(), room: Room::Plenty, recalled: None, session: 0, sequence: 0 };
        bench.apply(Kind::Found("ab".into())).unwrap();
        bench.session = bench.apply(Kind::OpenSession(Default::default())).unwrap().number;
        let pool = PoolConfig { name: "main".into(), geometry: GEOMETRY, ..PoolConfig::default() };
        bench.act(action::Kind::ConfigurePool(pool)).unwrap();
        (1..=4).for_each(|id| bench.register(id, &format!("data-{id}")).unwrap());
        bench
    }

    fn apply(&mut self, kind: Kind) -> Result<Reply, Code> {
        let mut txn = Txn::new(self);
        let command = Command {
            time_ns: 1_500_000_000_123,
            room: self.room.into(),
            recalled: self.recalled.clone(),
            kind: Some(kind),
        };
        let reply = super::apply(&mut txn, &command).unwrap();
        for (key, value) in txn.into_changes() {
            match value {
                Some(value) => self.pairs.insert(key, value),
                None => self.pairs.remove(&key),
            };
        }
        reply.failure.as_ref().map(|failure| failure.code()).map_or(Ok(reply), Err)
    }

    fn act(&mut self, action: action::Kind) -> Result<(), Code> {
        self.apply(Kind::Act(action.into())).map(drop)
    }

    fn register(&mut self, id: u64, name: &str) -> Result<(), Code> {
        let server = DataServer { id, name: name.into(), pool: "main".into(), ..DataServer::default() };
        self.apply(Kind::Register(Register { server: Some(server), ..Register::default() })).map(drop)
    }

    fn next_mutation(&mut self, operations: impl IntoIterator<Item = operation::Kind>) -> Mutation {
        self.sequence += 1;
        Mutation {
            session: self.session,
            sequence: self.sequence,
            oldest_pending: self.sequence,
            volume: DEFAULT_VOLUME.into(),
            operations: operations.into_iter().map(Into::into).collect(),
            ..Mutation::default()
        }
    }

    fn mutate(&mut self, operations: impl IntoIterator<Item = operation::Kind>) -> Result<Inode, Code> {
        let mutation = self.next_mutation(operations);
        Ok(self.apply(Kind::Mutate(mutation))?.inode.unwrap())
    }

    fn file(&mut self, name: &str) -> u64 {
        self.mutate([create(in_root(name), FileKind::Regular, IfExists::Fail)]).unwrap().number
    }

    /// Opens a group on the servers 1 to 3.
    fn open_group(&mut self) -> GroupRecord {
        let servers = vec![1, 2, 3];
        let reserve =
            Reserve { volume: VOLUME, pool: "main".into(), count: 1000, group: 0, geometry: GEOMETRY, servers };
        self.apply(Kind::Reserve(reserve)).unwrap().group.unwrap()
    }

    fn group(&self, id: u64) -> Option<GroupRecord> {
        self.get(&keys::groups().with(id)).unwrap()
    }

    fn complaints(&self) -> Vec<String> {
        let mut complaints = Vec::new();
        let mut report = |complaint| {
            complaints.push(complaint);
            Ok(())
        };
        audit::audit(self, &mut report).unwrap();
        complaints
    }

    #[track_caller]
    fn assert_consistent(&self) {
        assert_eq!(self.complaints(), [""; 0]);
    }
}

fn in_root(name: &str) -> Option<Place> {
    Some(Place::new(ROOT_INODE, name.as_bytes()))
}

fn create(place: Option<Place>, kind: FileKind, if_exists: IfExists) -> operation::Kind {
    operation::Kind::Create(Create { place, kind: kind.into(), if_exists: if_exists.into(), ..Create::default() })
}

fn unlink(name: &str) -> operation::Kind {
    operation::Kind::Remove(weft_core::proto::Remove { place: in_root(name), directory: false })
}

fn write(inode: u64, extent: Extent) -> operation::Kind {
    operation::Kind::Write(Write { inode, extent: Some(extent), append: false })
}

fn append(inode: u64, bytes: &'static [u8]) -> operation::Kind {
    operation::Kind::Write(Write { inode, extent: Some(Extent::inline(0, Bytes::from_static(bytes))), append: true })
}

fn segment(group: u64, index: u32, length: usize) -> Segment {
    Stripe::plan(group, index, length, GEOMETRY).unwrap().segment()
}

fn whole(offset: u64, segment: Segment) -> Extent {
    Extent::in_segment(offset, segment.length, segment, 0)
}
