//! The state machine over a map in memory.

mod backups;
mod bounds;
mod contents;
mod corruption;
mod locks;
mod names;
pub mod recorded;
mod recovery;
mod servers;
mod sessions;
mod snapshot_model;
mod snapshots;
mod workload;

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use proptest::test_runner::{Config, RngSeed};
use weft_core::Code;
use weft_core::ids::{GroupId, InodeId, ServerId, VolumeId};
use weft_core::proto::command::tidy::{self, Subject};
use weft_core::proto::command::{Free, FreeSpace, Kind, Recalled, Register, Reserve, Tidy};
use weft_core::proto::{
    Command, Create, DEFAULT_VOLUME, DataServer, Empty, Extent, FileKind, Geometry, GroupRecord, IfExists, Inode,
    Mutation, Place, PoolConfig, ROOT_INODE, Reply, RetiredRecord, Segment, Write, action, operation,
};
use weft_core::stripe::Stripe;

use super::{APPLY_VERSION, Changes, Pair, Source, Txn, View, audit, keys, query, summary};
use crate::error::Result;

const VOLUME: VolumeId = VolumeId(1);
const GEOMETRY: Option<Geometry> = Some(Geometry { data: 2, parity: 1 });

pub fn seeded(cases: u32) -> Config {
    Config { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::with_cases(cases) }
}

#[derive(Clone, Default)]
pub struct Rows(pub BTreeMap<Vec<u8>, Vec<u8>>);

impl Source for Rows {
    fn read(&self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        Ok(self.0.get(key).cloned())
    }

    fn read_range(&self, start: &[u8], end: &[u8], limit: usize) -> Result<Vec<Pair>> {
        let pairs = self.0.range(start.to_vec()..).take_while(|(key, _)| key.as_slice() < end).take(limit);
        Ok(pairs.map(|(key, value)| (key.clone(), value.clone())).collect())
    }
}

impl Rows {
    pub fn commit(&mut self, changes: Changes) {
        for (key, value) in changes {
            match value {
                Some(value) => self.0.insert(key, value),
                None => self.0.remove(&key),
            };
        }
    }

    pub fn try_apply(&mut self, command: &Command) -> Result<(Reply, Changes)> {
        let mut txn = Txn::new(self);
        let reply = super::apply(&mut txn, command)?;
        let changes = summary::summed(self, txn.into_changes())?;
        self.commit(changes.clone());
        Ok((reply, changes))
    }

    pub fn apply(&mut self, command: &Command) -> (Reply, Changes) {
        self.try_apply(command).unwrap()
    }
}

/// A file system with one session, and a pool of the servers 1 to 4.
#[derive(Clone)]
pub struct Bench {
    rows: Rows,
    free_space: FreeSpace,
    borrowable: u64,
    recalled: Option<Recalled>,
    session: u64,
    sequence: u64,
    /// The most rows that one command has changed.
    most_changes: usize,
    /// Every command, if that is wanted.
    log: Option<Vec<Command>>,
}

impl Source for Bench {
    fn read(&self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        self.rows.read(key)
    }

    fn read_range(&self, start: &[u8], end: &[u8], limit: usize) -> Result<Vec<Pair>> {
        self.rows.read_range(start, end, limit)
    }
}

impl Bench {
    pub fn new() -> Self {
        Self::at_version(APPLY_VERSION, None)
    }

    fn at_version(version: u32, log: Option<Vec<Command>>) -> Self {
        let mut bench = Self {
            rows: Rows::default(),
            free_space: FreeSpace::Plenty,
            borrowable: 0,
            recalled: None,
            session: 0,
            sequence: 0,
            most_changes: 0,
            log,
        };
        bench.apply(Kind::Found("ab".into())).unwrap();
        bench.apply(Kind::RaiseVersion(version)).unwrap();
        bench.session = bench.apply(Kind::OpenSession(Default::default())).unwrap().number;
        let pool = PoolConfig { name: "main".into(), geometry: GEOMETRY, ..PoolConfig::default() };
        bench.act(action::Kind::ConfigurePool(pool)).unwrap();
        (1..=4).for_each(|id| bench.register(id, &format!("data-{id}")).unwrap());
        bench
    }

    /// With a retired server whose disk must be kept.
    pub fn with_kept_disk(&self, server: ServerId) -> Txn<'_> {
        let mut view = Txn::new(self);
        view.put(&keys::retired().with(server), &RetiredRecord { keep_disk: true });
        view
    }

    fn command(&self, kind: Kind) -> Command {
        let time_ns = 1_500_000_000_123 + self.log.as_ref().map_or(0, |log| log.len() as u64 * 1_000_000);
        Command {
            time_ns,
            free_space: self.free_space.into(),
            recalled: self.recalled.clone(),
            grantable: 1000,
            borrowable: self.borrowable,
            kind: Some(kind),
        }
    }

    fn apply(&mut self, kind: Kind) -> Result<Reply, Code> {
        let command = self.command(kind);
        let (reply, changes) = self.rows.apply(&command);
        self.most_changes = self.most_changes.max(changes.len());
        self.log.iter_mut().for_each(|log| log.push(command.clone()));
        reply.failure.as_ref().map(|failure| failure.code()).map_or(Ok(reply), Err)
    }

    /// One step of what the leader does in the background. Says whether there was anything to do.
    fn tidy(&mut self) -> bool {
        let file = query::untidy_file(self, Default::default()).unwrap();
        let subject = (file.map(|(volume, inode)| Subject::File(tidy::File { volume: volume.0, inode: inode.0 })))
            .or(query::ended_sessions(self, 1).unwrap().pop().map(|session| Subject::EndedSession(session.0)))
            .or(query::deleted_volumes(self, 1).unwrap().pop().map(|volume| Subject::DeletedVolume(volume.0)))
            .or(query::jobs(self, None, 1).unwrap().pop().map(Subject::Job));
        subject.is_some() && self.apply(Kind::Tidy(Tidy { subject })).is_ok()
    }

    fn back_up(&mut self) {
        let position = self.apply(Kind::BeginBackup(Default::default())).unwrap().number;
        self.apply(Kind::EndBackup(position)).unwrap();
    }

    fn free_retained(&mut self, volume: VolumeId) {
        let segments = query::retained(self, volume, 0, 256).unwrap().into_iter().map(|(_, segment)| segment).collect();
        self.apply(Kind::Free(Free { segments })).unwrap();
    }

    fn inode(&self, number: u64) -> Result<Inode> {
        query::inode(self, VOLUME, InodeId(number))
    }

    /// The tables in which the volume has rows.
    fn tables(&self, volume: VolumeId) -> String {
        let own = self.rows.0.keys().filter(|key| keys::volume_of(key) == Some(volume));
        BTreeSet::from_iter(own.map(|key| char::from(key[8]))).into_iter().collect()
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
            Reserve { volume: VOLUME.0, pool: "main".into(), count: 1000, group: 0, geometry: GEOMETRY, servers };
        self.apply(Kind::Reserve(reserve)).unwrap().group.unwrap()
    }

    fn group(&self, id: u64) -> Option<GroupRecord> {
        self.get(&keys::groups().with(GroupId(id))).unwrap()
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
        let mut recounted = self.rows.clone();
        recounted.commit(summary::recount(self).unwrap());
        assert!(recounted.0 == self.rows.0, "the running sums are not those of the rows");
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
    operation::Kind::Write(Write { inode, extent: Some(extent), ..Write::default() })
}

fn append(inode: u64, bytes: &'static [u8]) -> operation::Kind {
    operation::Kind::Write(Write {
        inode,
        extent: Some(Extent::inline(0, Bytes::from_static(bytes))),
        append: true,
        unchanged_since: None,
    })
}

fn segment(group: u64, index: u32, length: usize) -> Segment {
    Stripe::plan(group, index, length, GEOMETRY).unwrap().segment()
}

fn owned(volume: VolumeId, inode: u64, extent: Extent) -> query::Owned {
    query::Owned { layer: query::Layer::present(volume), inode: InodeId(inode), extent }
}

fn whole(offset: u64, segment: Segment) -> Extent {
    Extent::in_segment(offset, segment.length, segment, 0)
}
