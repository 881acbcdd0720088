//! Commands of every kind, chosen at random among what the state has, so that most of them take effect.

use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use weft_core::access::Fingerprint;
use weft_core::proto::action::{self as act, DeleteVolume, Quota};
use weft_core::proto::{self as proto, Lock, Recycle, SessionOptions, VolumeRecord, command};

use super::*;
use crate::meta::state::relocation;

struct Workload {
    bench: Bench,
    random: StdRng,
    version: u32,
}

pub fn run(version: u32, seed: u64, steps: usize) -> Bench {
    let bench = Bench::at_version(version, Some(Vec::new()));
    let mut workload = Workload { bench, random: StdRng::seed_from_u64(seed), version };
    workload.bench.act(action::Kind::SetDefaultPool("main".into())).unwrap();
    for step in 0..steps {
        match step % 6 {
            _ if step == steps * 9 / 10 => workload.restore(),
            0 => workload.administer(step / 6),
            1 => workload.maintain(step / 6),
            2 if version >= 3 && step > steps / 2 && step % 12 == 2 => workload.use_snapshots(step / 12),
            _ => workload.mutate(),
        }
    }
    workload.bench
}

#[test]
fn no_order_of_commands_finds_corruption_or_leaves_the_tables_at_odds() {
    for seed in 2..8 {
        let mut bench = run(APPLY_VERSION, seed, 700);
        bench.assert_consistent();
        while bench.tidy() {}
        bench.assert_consistent();
    }
}

impl Workload {
    fn below(&mut self, limit: u64) -> u64 {
        self.random.random_range(0..limit)
    }

    fn one_in(&mut self, count: u64) -> bool {
        self.below(count) == 0
    }

    fn any<T: Clone + Default>(&mut self, among: Vec<T>) -> T {
        among.choose(&mut self.random).cloned().unwrap_or_default()
    }

    fn volume(&mut self) -> VolumeRecord {
        self.any(query::volumes(&self.bench).unwrap())
    }

    fn server(&mut self) -> DataServer {
        self.any(query::servers(&self.bench).unwrap())
    }

    fn send(&mut self, kind: Kind) -> Option<Reply> {
        self.bench.apply(kind).ok()
    }

    fn new_segment(&mut self, volume: VolumeId, length: usize) -> Option<Segment> {
        let mut open = self.bench.values(&keys::groups()).unwrap();
        open.retain(|group| group.volume() == volume && !group.sealed);
        let group = if self.one_in(4) { 0 } else { self.any(open).id };
        let servers = query::servers(&self.bench).unwrap().into_iter().filter(DataServer::takes_data).map(|it| it.id);
        let servers = Vec::from_iter(servers).choose_multiple(&mut self.random, 3).copied().collect();
        let reserve = Reserve { volume: volume.0, pool: "main".into(), count: 2, group, geometry: GEOMETRY, servers };
        let reply = self.send(Kind::Reserve(reserve))?;
        Some(segment(reply.group?.id, reply.number as u32, length))
    }

    fn mutate(&mut self) {
        let volume = self.volume();
        let sessions = query::sessions(&self.bench).unwrap().into_iter().map(|(id, _)| id.0);
        let Some(session) = Some(self.any(sessions.filter(|id| *id > volume.id).collect())).filter(|id| *id > 0) else {
            return drop(self.send(Kind::OpenSession(SessionOptions::default())));
        };
        let operations = self.operations(&volume);
        let mut mutation = Mutation { session, volume: volume.name, ..self.bench.next_mutation(operations) };
        if self.version >= 3 {
            self.act_as_a_mount(&mut mutation);
        }
        self.bench.free_space =
            if self.one_in(25) { self.any(vec![FreeSpace::NotForInline, FreeSpace::None]) } else { FreeSpace::Plenty };
        self.bench.recalled = self.one_in(30).then(Recalled::default);
        if self.one_in(20) {
            self.send(Kind::Mutate(mutation.clone()));
        }
        self.send(Kind::Mutate(mutation));
        (self.bench.free_space, self.bench.recalled) = (FreeSpace::Plenty, None);
    }

    /// Grants, access lists and the loss of privileges.
    fn act_as_a_mount(&mut self, mutation: &mut Mutation) {
        let (spent, returned, pool) = (self.below(100), self.below(2) << 30, self.one_in(2).then(|| "main".into()));
        mutation.grant = self.one_in(2).then_some(proto::GrantChange { spent, returned, pool, holding: 0 });
        mutation.writer = self.below(3);
        let (unprivileged_group, unchanged_since) = (self.one_in(2).then_some(5), self.one_in(4).then_some(0));
        let entries = [(0x01u16, 7u16), (0x02, 5), (0x04, 4), (0x10, 6), (0x20, 0)];
        let entries =
            entries.into_iter().flat_map(|(tag, bits)| [tag.to_le_bytes(), bits.to_le_bytes(), [9, 0], [0, 0]]);
        let acl = Vec::from_iter([2, 0, 0, 0].into_iter().chain(entries.flatten()));
        for operation in &mut mutation.operations {
            operation.unprivileged_group = unprivileged_group;
            if let Some(operation::Kind::Write(write)) = &mut operation.kind {
                write.unchanged_since = unchanged_since;
            }
            match &mut operation.kind {
                Some(operation::Kind::Create(create)) => create.unmasked_mode = Some(0o2777),
                Some(operation::Kind::SetAttributes(change)) => change.mode = self.one_in(3).then_some(0o4750),
                Some(operation::Kind::SetXattr(change)) => {
                    let names = [proto::ACCESS_ACL, proto::DEFAULT_ACL, "security.capability", "user.a"];
                    change.name = self.any(names.into()).into();
                    change.inode = if change.name == proto::DEFAULT_ACL { ROOT_INODE } else { change.inode };
                    change.value = change.value.take().map(|_| acl.clone().into());
                }
                _ => {}
            }
        }
    }

    fn operations(&mut self, volume: &VolumeRecord) -> Vec<operation::Kind> {
        use operation::Kind::*;
        let (directories, files): (Vec<_>, Vec<_>) =
            self.bench.values(&keys::inodes(volume.id())).unwrap().into_iter().partition(Inode::is_directory);
        let largest = files.iter().max_by_key(|file| file.allocated).map_or(0, |file| file.number);
        let [inode, source] = [(); 2].map(|()| self.any(files.clone()).number);
        let [place, to] =
            [(); 2].map(|()| Some(Place::new(self.any(directories.clone()).number, &[b'a' + self.below(5) as u8])));
        let (offset, length, flag, if_exists) =
            (self.below(120), 1 + self.below(120), self.one_in(2), self.below(3) as i32);
        let made = |place, kind: FileKind| proto::Create {
            place,
            kind: kind.into(),
            if_exists,
            mode: 0o2755,
            ..Default::default()
        };
        let lock = Lock {
            owner: self.below(3),
            mode: if_exists,
            first: offset,
            last: offset + length,
            ticket: self.below(3),
            ..Lock::default()
        };
        let or_access = (offset % 2 == 0).then(|| proto::Access { mode: 0o755, ..Default::default() });
        vec![match self.below(26) {
            0..=2 => return vec![Create(made(place, FileKind::Regular)), append(0, b"new")],
            3 => Create(made(place, FileKind::Directory)),
            4 => Create(proto::Create {
                number: if flag { volume.last_inode } else { 0 },
                snapshot: offset % 2 == 0,
                ..made(in_root(""), FileKind::Regular)
            }),
            5 => Link(proto::Link { inode, place, if_exists }),
            6 | 7 => Remove(proto::Remove { place, directory: self.one_in(5) }),
            8 => Rename(proto::Rename { from: place, to, if_exists, exchange: self.one_in(4) }),
            9 => write(inode, Extent::inline(offset, "inline".into())),
            10..=13 => match self.new_segment(volume.id(), length as usize) {
                Some(segment) => write(inode, whole(offset, segment)),
                None => ReserveInodes(1),
            },
            14 if self.one_in(2) => return vec![append(inode, b"x"); 150],
            14 | 15 => SetAttributes(proto::SetAttributes {
                inode: largest,
                size: Some(offset / 4),
                modified_now: flag,
                ..Default::default()
            }),
            16 => Concatenate(proto::Concatenate {
                inode,
                source,
                offset: flag.then_some(offset),
                source_start: 1,
                source_end: Some(length),
            }),
            17 => SetXattr(proto::SetXattr {
                inode,
                name: "user.a".into(),
                value: (if_exists > 0).then(|| "v".into()),
                exists: None,
            }),
            18 => {
                Allocate(proto::Allocate { inode: largest, offset, length, punch_hole: if_exists > 0, keep_size: flag })
            }
            19 => Pin(inode),
            20 => {
                if flag {
                    Release(inode)
                } else {
                    PinNamed(place.unwrap())
                }
            }
            21 | 22 => SetLock(proto::SetLock { inode, lock: Some(lock) }),
            23 => CancelLock(proto::CancelLock { inode, ticket: 1 }),
            24 => Expect(proto::Expect { place, version: 0, unpinned: flag, or_access, or_inode: 0 }),
            _ => ReserveInodes(2),
        }]
    }

    fn administer(&mut self, turn: usize) {
        use action::Kind::*;
        let (server, volume, name) = (self.server(), self.volume(), format!("v{}", self.below(3)));
        let recycle = self.any(query::recycles(&self.bench).unwrap());
        let leaving =
            query::servers(&self.bench).unwrap().into_iter().find(|server| !server.takes_data()).unwrap_or_default();
        let fingerprint = Fingerprint::of(&[self.below(3) as u8]);
        let group = self.any(self.bench.values(&keys::groups()).unwrap());
        let action = match turn % 23 {
            0 | 11 => {
                CreateVolume(Quota { volume: name, bytes: 2000 * self.below(2), open_root: true, ..Default::default() })
            }
            1 => ResizeVolume(Quota { volume: volume.name, bytes: 500 * self.below(8), ..Default::default() }),
            2 => DeleteVolume(self::DeleteVolume { volume: name, force: !self.one_in(4) }),
            3 => AddCredential(proto::Credential {
                id: fingerprint.credential_id(),
                volume: volume.name,
                fingerprint: fingerprint.0.to_vec().into(),
                secret: "s".repeat(32),
                ..Default::default()
            }),
            4 => RevokeCredential(fingerprint.credential_id()),
            5 => {
                let rebalance = Some(proto::Rebalance { mode: 2, ..Default::default() });
                let name = self.any(vec!["main", "other"]).into();
                ConfigurePool(PoolConfig { name, geometry: GEOMETRY, rebalance, ..PoolConfig::default() })
            }
            6 => RemovePool("other".into()),
            7 => Activate(server.id),
            8 => SetZone(act::SetZone { server: server.id, zone: "z".into() }),
            9 => RequestReplacement(server.id),
            10 => Replace(act::Replace {
                server: server.id,
                spare: if self.one_in(2) { self.server().id } else { 0 },
                reason: "test".into(),
            }),
            12 => Retire(act::Retire { server: leaving.id, disk: "disk".into() }),
            13 => BeginRecycle(Recycle { name: "gone".into(), disk: "disk".into() }),
            14 => FinishRecycle(recycle),
            15 => Arrived("gone".into()),
            16 => ExpectMembers(act::Names { names: vec![name] }),
            17 => StartScrub("main".into()),
            18 => SetNotes(proto::Notes { notes: vec![proto::Note { reason: name, ..Default::default() }] }),
            19 => {
                let slot = group.slots.first().map_or(0, |slot| slot.id);
                let planned = proto::PlannedMove { group: group.id, slot, target: server.id, reason: "load".into() };
                MoveSlots(act::Moves { pool: "main".into(), moves: vec![planned] })
            }
            20 => AcceptRestore(Default::default()),
            _ => {
                let _ = self.bench.register(10 + turn as u64, &format!("data-{}", self.random.random_range(1..12)));
                return;
            }
        };
        self.send(Kind::Act(action.into()));
    }

    fn use_snapshots(&mut self, turn: usize) {
        use action::Kind::*;
        let (volume, name, request) = (self.volume(), format!("s{turn}"), turn as u64);
        let snapshot =
            format!("{}@{}", volume.name, self.any(query::snapshots(&self.bench, volume.id()).unwrap()).name);
        let clone = Some(Quota { volume: format!("v{}", self.below(3)), ..Default::default() });
        let action = match turn % 8 {
            2 => CloneVolume(act::CloneVolume { clone, snapshot }),
            4 => RollBack(act::RollBack { snapshot, keep_as: name, request }),
            5 => SetSchedule(act::SetSchedule {
                volume: volume.name,
                schedule: Some(proto::Schedule { daily: 2, ..Default::default() }),
            }),
            6 => DeleteSnapshot(snapshot),
            7 => NoteBackup(act::NoteBackup { volume: volume.name, last_ms: Some(request), ..Default::default() }),
            _ => CreateSnapshot(act::CreateSnapshot { volume: volume.name, name, request, period: 0 }),
        };
        self.send(Kind::Act(action.into()));
        (0..4).for_each(|_| _ = self.bench.tidy());
    }

    fn maintain(&mut self, turn: usize) {
        let (server, volume, flag) = (self.server(), self.volume().id(), self.one_in(2));
        let group = self.any(self.bench.values(&keys::groups()).unwrap());
        let slot = self.any(group.slots.clone()).id;
        let kind = match turn % 16 {
            0 => Kind::OpenSession(SessionOptions {
                caching: self.version >= 3 && flag,
                volume: DEFAULT_VOLUME.into(),
                credential: String::new(),
            }),
            1 if flag => Kind::CloseSession(self.any(query::sessions(&self.bench).unwrap()).0.0),
            1 => Kind::LogEvent(proto::Event { reason: "Test".into(), ..Default::default() }),
            2 => Kind::SetReachable(command::SetReachable {
                id: server.id,
                name: server.name,
                pool: server.pool,
                reachable: flag,
            }),
            3 if flag => Kind::SetAvailable(command::SetAvailable { pool: "main".into(), available: self.one_in(2) }),
            3 => Kind::ForeignDisk("stranger".into()),
            4 => Kind::Seal(group.id),
            5 | 13 if self.version < 3 => Kind::Reap(Empty {}),
            5 | 13 => {
                self.bench.tidy();
                return;
            }
            6 => {
                let orders = self.bench.scan(&keys::sweeps(), &[], 5).unwrap().into_iter();
                let slots = orders.map(|row| command::Swept {
                    server: row.number(0),
                    slot: row.number(1),
                    round: row.value.round,
                });
                Kind::Swept(command::SweptList { slots: slots.collect() })
            }
            7 | 14 => {
                let planned = query::planned_moves(&self.bench, "main").unwrap().pop();
                let (group, server) = planned.map_or((group.id, server.id), |planned| (planned.group, planned.target));
                let begun = self.send(Kind::BeginMove(command::BeginMove { group, position: 0, server }));
                let slot = begun.and_then(|reply| reply.group?.moving?.target).map_or(0, |target| target.id);
                match self.below(5) {
                    0 => Kind::CancelMove(command::CancelMove { group, reason: "test".into(), pool: "main".into() }),
                    ending => Kind::EndMove(command::EndMove { group, slot, commit: ending > 1, lost: Vec::new() }),
                }
            }
            8 => {
                let [mended, bad, beyond_repair] = [(); 3].map(|()| vec![2 * self.below(3) as u32]);
                Kind::RecordShards(command::RecordShards {
                    group: group.id,
                    slot,
                    mended,
                    intact: Vec::new(),
                    bad,
                    beyond_repair,
                })
            }
            9 => {
                let scrub = query::pool(&self.bench, "main")
                    .unwrap()
                    .scrub
                    .map(|scrub| proto::Scrub { running: flag, ..scrub });
                Kind::AdvanceScrub(command::AdvanceScrub { pool: "main".into(), scrub })
            }
            10 => {
                let (mut end, extents) = (0, self.bench.scan(&keys::extents(volume), &[], 20).unwrap());
                let relocations = Vec::from_iter(extents.into_iter().map(|row| {
                    end += row.value.length;
                    relocation(owned(volume, row.number(0), row.value.clone()), end - row.value.length)
                }));
                let Some(segment) = self.new_segment(volume, end.max(1) as usize) else { return };
                Kind::Relocate(command::Relocate { volume: volume.0, segment: Some(segment), relocations })
            }
            11 => {
                let (inode, marked_ms) = self.any(query::fragmented(&self.bench, volume, InodeId(0), 9).unwrap());
                Kind::Defragmented(command::Defragmented { volume: volume.0, inode: inode.0, marked_ms })
            }
            12 if self.version >= 3 => return self.bench.back_up(),
            15 if self.version >= 3 => return self.bench.free_retained(volume),
            _ => Kind::TicketKey(proto::SecretRecord { value: vec![turn as u8; 32].into() }),
        };
        self.send(kind);
    }

    /// No command marks a state as restored, so these are refused or do nothing. The tests of recovery cover the rest.
    fn restore(&mut self) {
        self.send(Kind::BeginRecovery(Empty {}));
        self.send(Kind::SortStrays(command::Strays::default()));
        if self.version >= 3 {
            let revoked = query::valid_credentials(&self.bench).unwrap().ids.into_iter().take(1).collect();
            self.send(Kind::CheckCredentials(command::CheckCredentials { revoked, done: true }));
        }
        self.send(Kind::TicketKey(proto::SecretRecord { value: vec![1; 32].into() }));
    }
}
