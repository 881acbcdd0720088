//! Changes, snapshots, clones, rollbacks, deletions and upkeep in a seeded order, against trees that are plainly copied.

use std::collections::HashMap;

use rand::rngs::StdRng;
use rand::seq::IteratorRandom;
use rand::{Rng, SeedableRng};
use weft_core::proto::command::Relocate;
use weft_core::proto::difference::Kind as Change;
use weft_core::proto::{self as proto, DiffRequest, LookupRequest, ReadDirectoryRequest};

use super::*;
use crate::meta::state::query::Owned;
use crate::meta::state::relocation;

#[derive(Clone, Debug, Default, PartialEq)]
struct Node {
    is_directory: bool,
    bytes: Vec<u8>,
    xattrs: BTreeMap<Bytes, Bytes>,
}

#[derive(Clone, Debug, Default, PartialEq)]
struct Tree {
    /// The root's path is empty.
    names: BTreeMap<String, u64>,
    nodes: BTreeMap<u64, Node>,
}

impl Tree {
    fn new() -> Self {
        let root = Node { is_directory: true, ..Node::default() };
        Self { names: [(String::new(), ROOT_INODE)].into(), nodes: [(ROOT_INODE, root)].into() }
    }

    fn place(&self, path: &str) -> Option<Place> {
        path.rsplit_once('/').map(|(parent, name)| Place::new(self.names[parent], name.as_bytes()))
    }

    fn bytes(&mut self, inode: u64) -> &mut Vec<u8> {
        &mut self.nodes.get_mut(&inode).unwrap().bytes
    }

    fn write(&mut self, inode: u64, offset: usize, data: &[u8]) {
        let bytes = self.bytes(inode);
        bytes.resize(bytes.len().max(offset + data.len()), 0);
        bytes[offset..][..data.len()].copy_from_slice(data);
    }

    fn at(&self, path: &str) -> Option<&Node> {
        self.names.get(path).map(|inode| &self.nodes[inode])
    }
}

struct Model {
    bench: Bench,
    random: StdRng,
    /// By VOLUME or VOLUME@NAME.
    trees: BTreeMap<String, Tree>,
    segments: HashMap<(u64, u32), Vec<u8>>,
    names: u32,
    /// How often each thing has happened.
    counts: BTreeMap<&'static str, u32>,
}

#[test]
fn every_tree_and_every_count_is_right_after_any_order_of_changes_and_in_the_end_all_is_freed() {
    let seeds = std::env::var("WEFT_MODEL_SEEDS").map_or(6, |count| count.parse().unwrap());
    let mut counts = BTreeMap::new();
    for seed in 0..seeds {
        println!("seed {seed}");
        let (bench, random, trees) = (Bench::new(), StdRng::seed_from_u64(seed), BTreeMap::new());
        let mut model = Model { bench, random, trees, segments: HashMap::new(), names: 0, counts };
        for step in 0..500 {
            model.step();
            if step % 20 == 0 {
                model.check();
            }
        }
        model.check();
        model.delete_everything();
        counts = model.counts;
    }
    let all =
        ["backup", "clone", "clone of a clone", "compaction of history", "diff", "flatten", "freed bytes", "rollback"];
    assert!(all.iter().all(|event| counts.get(event).is_some_and(|count| *count >= 3)), "{counts:?}");
}

impl Model {
    fn below(&mut self, limit: usize) -> usize {
        self.random.random_range(0..limit)
    }

    fn note(&mut self, event: &'static str) {
        *self.counts.entry(event).or_default() += 1;
    }

    fn new_name(&mut self) -> String {
        self.names += 1;
        format!("n{}", self.names)
    }

    fn any(&mut self, is_snapshot: bool) -> Option<String> {
        self.trees.keys().filter(|name| name.contains('@') == is_snapshot).choose(&mut self.random).cloned()
    }

    fn record(&self, name: &str) -> proto::VolumeRecord {
        query::find_volume(&self.bench, name).unwrap().unwrap()
    }

    /// As a client does, while the leader's upkeep goes on.
    fn insist<T>(&mut self, call: impl Fn(&mut Bench) -> Result<T, Code>) -> Result<T, Code> {
        loop {
            match call(&mut self.bench) {
                Err(Code::Unavailable) => assert!(self.advance(), "it waits for nothing"),
                result => return result,
            }
        }
    }

    /// Jobs run in any order.
    fn advance(&mut self) -> bool {
        let job = query::jobs(&self.bench, None, 100).unwrap().into_iter().choose(&mut self.random);
        let Some(job) = job.filter(|_| self.random.random_bool(0.7)) else { return self.bench.tidy() };
        if job.kind() == proto::job::Kind::Flatten {
            self.note("flatten");
        }
        self.bench.apply(Kind::Tidy(Tidy { subject: Some(Subject::Job(job)) })).is_ok()
    }

    fn new_session(&mut self) {
        self.bench.apply(Kind::CloseSession(self.bench.session)).unwrap();
        self.bench.session = self.bench.apply(Kind::OpenSession(Default::default())).unwrap().number;
    }

    fn step(&mut self) {
        let volumes = self.trees.keys().filter(|name| !name.contains('@')).count();
        match (self.below(100), self.any(false), self.any(true)) {
            (_, None, _) => {
                let volume = self.new_name();
                self.bench
                    .act(action::Kind::CreateVolume(action::Quota { volume: volume.clone(), ..Default::default() }))
                    .unwrap();
                self.trees.insert(volume, Tree::new());
                self.new_session();
            }
            (0..8, Some(volume), _) => {
                let name = format!("{volume}@{}", self.new_name());
                self.insist(|bench| bench.snapshot(&name)).unwrap();
                self.trees.insert(name, self.trees[&volume].clone());
            }
            (8..14, _, Some(snapshot)) => self.delete_snapshot(snapshot),
            (14..18, _, Some(snapshot)) if volumes < 4 => {
                let name = self.new_name();
                self.bench.clone_from_snapshot(&name, &snapshot).unwrap();
                let depth = query::ancestry(&self.bench, self.record(&name).id()).unwrap().len();
                self.note(if depth > 2 { "clone of a clone" } else { "clone" });
                self.trees.insert(name, self.trees[&snapshot].clone());
                self.new_session();
            }
            (18..20, _, Some(snapshot)) => self.roll_back(&snapshot),
            (20..22, Some(volume), _) if volumes > 1 => self.delete_volume(&volume),
            (22..25, _, Some(snapshot)) => self.check_diff(&snapshot),
            (25..29, ..) => self.compact(),
            (29..42, ..) => _ = self.advance(),
            (43..46, _, Some(snapshot)) => self.check_changes(&snapshot),
            (42, ..) => self.bench.back_up(),
            (_, Some(volume), _) => self.change(&volume),
        }
    }

    fn delete_volume(&mut self, volume: &str) {
        self.bench
            .act(action::Kind::DeleteVolume(action::DeleteVolume { volume: volume.into(), force: true }))
            .unwrap();
        self.trees.retain(|name, _| name.split('@').next() != Some(volume));
    }

    fn delete_snapshot(&mut self, snapshot: String) {
        let (volume, name) = snapshot.split_once('@').unwrap();
        let mut promised = None;
        if self.random.random_bool(0.3) {
            while self.advance() {}
            let listed = query::list_snapshots(&self.bench, &self.record(volume), true).unwrap();
            let own = listed.iter().find(|it| it.name == name).filter(|it| it.clones == 0);
            promised = own.map(|it| self.named_bytes() - it.freed_bytes);
        }
        self.insist(|bench| bench.act(action::Kind::DeleteSnapshot(snapshot.clone()))).unwrap();
        self.trees.remove(&snapshot);
        if let Some(promised) = promised {
            while self.advance() {}
            assert_eq!(self.named_bytes(), promised);
            self.note("freed bytes");
        }
    }

    fn roll_back(&mut self, snapshot: &str) {
        let (volume, keep_as) = (snapshot.split_once('@').unwrap().0, self.new_name());
        if self.insist(|bench| bench.roll_back(snapshot, &keep_as)) == Err(Code::Conflict) {
            self.new_session();
            while self.advance() {}
            self.bench.roll_back(snapshot, &keep_as).unwrap();
        }
        let replaced = self.trees.insert(volume.into(), self.trees[snapshot].clone()).unwrap();
        self.trees.insert(format!("{volume}@{keep_as}"), replaced);
        self.note("rollback");
    }

    fn store(&mut self, volume: VolumeId, bytes: Vec<u8>) -> Segment {
        let open =
            self.bench.values(&keys::groups()).unwrap().into_iter().find(|it| it.volume() == volume && !it.sealed);
        let (group, servers) = (open.map_or(0, |group| group.id), vec![1, 2, 3]);
        let reserve = Reserve { volume: volume.0, pool: "main".into(), count: 1, group, geometry: GEOMETRY, servers };
        let reply = self.bench.apply(Kind::Reserve(reserve)).unwrap();
        let segment = segment(reply.group.unwrap().id, reply.number as u32, bytes.len());
        self.segments.insert((segment.group, segment.index), bytes);
        segment
    }

    fn change(&mut self, volume: &str) {
        use operation::Kind::*;
        let mut tree = self.trees[volume].clone();
        let mut pick = |tree: &Tree, is_directory: bool| {
            let fitting = tree.names.iter().filter(|(_, inode)| tree.nodes[inode].is_directory == is_directory);
            fitting.map(|(path, inode)| (path.clone(), *inode)).choose(&mut self.random)
        };
        let (file, (directory, _), (moved, _)) =
            (pick(&tree, false), pick(&tree, true).unwrap(), pick(&tree, true).unwrap());
        // Some names begin with others, which tries the order of the history's keys.
        let path = format!("{directory}/{}", ["a", "ab", "a\u{1}", "b"][self.below(4)]);
        let (place, is_free, offset) = (tree.place(&path), !tree.names.contains_key(&path), self.below(60));
        let data = Vec::from_iter((0..1 + self.below(40)).map(|_| self.random.random::<u8>()));
        let mut made = None;
        let operations = match (self.below(20), file) {
            (0..4, _) | (_, None) if is_free => {
                let kind = if self.below(3) == 0 { FileKind::Directory } else { FileKind::Regular };
                made = Some(Node { is_directory: kind == FileKind::Directory, ..Node::default() });
                vec![create(place, kind, IfExists::Fail)]
            }
            (4..9, Some((_, inode))) => {
                tree.write(inode, offset, &data);
                match self.below(3) {
                    0 => vec![write(inode, Extent::inline(offset as u64, data.into()))],
                    _ => vec![write(inode, whole(offset as u64, self.store(self.record(volume).id(), data)))],
                }
            }
            // More than are removed at once, or restored or copied in one step.
            (9, Some((_, inode))) if offset < 12 => {
                tree.bytes(inode).extend([b'x'; 140]);
                vec![append(inode, b"x"); 140]
            }
            (9 | 10, Some((_, inode))) => {
                tree.bytes(inode).resize(offset, 0);
                vec![SetAttributes(proto::SetAttributes { inode, size: Some(offset as u64), ..Default::default() })]
            }
            (11 | 12, Some((path, inode))) => {
                let remove = Remove(proto::Remove { place: tree.place(&path), directory: false });
                tree.names.remove(&path);
                if offset < 20 { vec![Pin(inode), remove] } else { vec![remove] }
            }
            (13, Some((_, inode))) if is_free => {
                tree.names.insert(path.clone(), inode);
                vec![Link(proto::Link { inode, place, if_exists: 0 })]
            }
            (14 | 15, Some((file, _))) if is_free => {
                let from = if offset < 30 || path.starts_with(&moved) { file } else { moved };
                let rename = Rename(proto::Rename { from: tree.place(&from), to: place, ..Default::default() });
                let renamed = |old: String| match old.strip_prefix(&from) {
                    Some(rest) if rest.is_empty() || rest.starts_with('/') => format!("{path}{rest}"),
                    _ => old,
                };
                tree.names = tree.names.into_iter().map(|(old, inode)| (renamed(old), inode)).collect();
                vec![rename]
            }
            (16, Some((_, inode))) => {
                let (name, xattrs) =
                    (Bytes::from(["user.a", "user.ab"][offset % 2]), &mut tree.nodes.get_mut(&inode).unwrap().xattrs);
                let value = xattrs.remove(&name).is_none().then(|| Bytes::from(data));
                xattrs.extend(value.clone().map(|value| (name.clone(), value)));
                vec![SetXattr(proto::SetXattr { inode, name, value, exists: None })]
            }
            (17, Some((path, inode))) => {
                let own = self.trees.iter().filter(|(name, _)| name.starts_with(&format!("{volume}@")));
                let Some((name, old)) = own.choose(&mut self.random) else { return };
                let Some(node) = old.at(&path).filter(|node| !node.is_directory && node.bytes.len() < 100) else {
                    return;
                };
                let source = self.bench.find(volume, &format!("/.snapshots/{}{path}", &name[volume.len() + 1..]));
                let Ok(source) = source.map(|inode| inode.number) else { return };
                tree.bytes(inode).clone_from(&node.bytes);
                let empty = SetAttributes(proto::SetAttributes { inode, size: Some(0), ..Default::default() });
                vec![empty, Concatenate(proto::Concatenate { inode, source, ..Default::default() })]
            }
            (18 | 19, _) if !moved.is_empty() => {
                let remove = [Remove(proto::Remove { place: tree.place(&moved), directory: true })];
                if tree.names.keys().any(|path| path.starts_with(&format!("{moved}/"))) {
                    return assert_eq!(
                        self.insist(|bench| bench.mutate_in(volume, remove.clone())),
                        Err(Code::NotEmpty)
                    );
                }
                tree.names.remove(&moved);
                remove.into()
            }
            _ => return,
        };
        let inode = self.insist(|bench| bench.mutate_in(volume, operations.clone())).unwrap().number;
        if let Some(node) = made {
            tree.names.insert(path, inode);
            assert_eq!(tree.nodes.insert(inode, node), None);
        }
        let named = BTreeSet::from_iter(tree.names.values());
        tree.nodes.retain(|inode, _| named.contains(inode));
        self.trees.insert(volume.into(), tree);
    }

    fn stored_extents(&self) -> Vec<Owned> {
        let mut all = Vec::new();
        for group in self.bench.values(&keys::groups()).unwrap() {
            for segment in query::segments(&self.bench, &group).unwrap() {
                let (place, mut last) = ((group.volume(), group.id(), segment.index), None);
                while let Some(next) = query::referrers(&self.bench, place, last.as_ref(), 1).unwrap().pop() {
                    all.push(last.insert(next).clone());
                }
            }
        }
        all
    }

    /// The bytes that any extent names.
    fn named_bytes(&self) -> u64 {
        let places = self.stored_extents().into_iter().flat_map(|Owned { extent, .. }| {
            let (segment, start) = extent.stored().unwrap();
            (start..start + extent.length).map(move |byte| (segment.group, segment.index, byte))
        });
        BTreeSet::from_iter(places).len() as u64 + query::cluster(&self.bench).unwrap().inline_bytes
    }

    fn compact(&mut self) {
        let mut all = self.stored_extents();
        all.extend(query::kept_inline_extents(&self.bench, None, 20).unwrap());
        for volume in query::volumes(&self.bench).unwrap() {
            all.extend(query::inline_extents(&self.bench, volume.id(), InodeId(0), 20).unwrap());
        }
        let Some(volume) = all.iter().choose(&mut self.random).map(|owned| owned.layer.volume) else { return };
        let record = query::volume_by_id(&self.bench, volume).unwrap();
        all.retain(|it| it.layer.volume == volume && (record.is_some() || it.layer.snapshot != 0));
        all.sort_by_key(|owned| (owned.layer, owned.inode, owned.extent.offset));
        if all.is_empty() || record.is_some_and(|volume| volume.rolling_back) {
            return;
        }
        if all.iter().any(|owned| owned.layer.snapshot != 0) {
            self.note("compaction of history");
        }
        let (mut bytes, mut relocations) = (Vec::new(), Vec::new());
        for owned in all {
            relocations.push(relocation(owned.clone(), bytes.len() as u32));
            bytes.extend(self.contents(&owned.extent));
        }
        // Others go on while the bytes are copied.
        if let Some(changed) = self.any(false) {
            self.change(&changed);
        }
        let segment = Some(self.store(volume, bytes));
        self.bench.apply(Kind::Relocate(Relocate { volume: volume.0, segment, relocations })).unwrap();
    }

    fn contents<'a>(&'a self, extent: &'a Extent) -> &'a [u8] {
        let Some((segment, start)) = extent.stored() else {
            let Some(proto::extent::Source::Inline(bytes)) = &extent.source else { panic!("{extent:?}") };
            return bytes;
        };
        let group = self.bench.group(segment.group).unwrap();
        let record = self.bench.require(&keys::segments(group.volume()).with(group.id()).with(segment.index)).unwrap();
        assert_eq!(record.died, 0);
        &self.segments[&(segment.group, segment.index)][start as usize..][..extent.length as usize]
    }

    /// What a client finds.
    fn read(&self, volume: &str, path: String, inode: Inode, tree: &mut Tree) {
        let (view, id) = (&self.bench, self.record(volume).id());
        let xattrs = query::xattrs(view, id, inode.id()).unwrap().into_iter().map(|it| (it.name, it.value)).collect();
        let mut node = Node { is_directory: inode.is_directory(), bytes: vec![0; inode.size as usize], xattrs };
        for extent in query::extents(view, id, inode.id(), 0, inode.size, usize::MAX).unwrap() {
            node.bytes[extent.offset as usize..extent.end() as usize].copy_from_slice(self.contents(&extent));
        }
        let list =
            |after| ReadDirectoryRequest { volume: volume.into(), inode: inode.number, after, ..Default::default() };
        let entries =
            if node.is_directory { query::read_directory(view, &list(Bytes::new())).unwrap().entries } else { vec![] };
        if let Some((first, rest)) = entries.split_first() {
            assert_eq!(query::read_directory(view, &list(first.name.clone())).unwrap().entries, rest);
        }
        for entry in entries {
            let find = LookupRequest {
                volume: volume.into(),
                start: inode.number,
                path: entry.name.clone(),
                ..Default::default()
            };
            assert_eq!(query::lookup(view, &find).ok(), entry.inode);
            self.read(volume, format!("{path}/{}", str::from_utf8(&entry.name).unwrap()), entry.inode.unwrap(), tree);
        }
        tree.names.insert(path, inode.id().with_serial(0).0);
        tree.nodes.insert(inode.id().with_serial(0).0, node);
    }

    fn check(&self) {
        self.bench.assert_consistent();
        for (nth, (name, expected)) in self.trees.iter().enumerate() {
            let (volume, root) = match name.split_once('@') {
                Some((volume, snapshot)) if nth % 2 == 0 && !self.record(volume).rolling_back => {
                    (volume, format!("/.snapshots/{snapshot}"))
                }
                _ if self.record(name).rolling_back => continue,
                _ => (name.as_str(), "/".into()),
            };
            let mut found = Tree::default();
            self.read(volume, String::new(), self.bench.find(volume, &root).unwrap(), &mut found);
            assert_eq!(found, *expected, "{name}");
        }
    }

    fn check_diff(&mut self, old: &str) {
        let volume = old.split('@').next();
        let new =
            self.trees.keys().filter(|name| name.split('@').next() == volume).choose(&mut self.random).unwrap().clone();
        if self.record(&new).rolling_back {
            return;
        }
        let (mut request, mut found) =
            (DiffRequest { old: old.into(), new: new.clone(), cursor: Bytes::new() }, Vec::new());
        loop {
            let page = query::diff(&self.bench, &request).unwrap();
            found.extend(page.differences.iter().map(|it| (it.kind(), String::from_utf8(it.path.to_vec()).unwrap())));
            let Some(next) = page.next else { break };
            request.cursor = next;
        }
        let (old, new) = (&self.trees[old], &self.trees[&new]);
        for path in old.names.keys().chain(new.names.keys()).filter(|path| old.at(path) != new.at(path)) {
            let covers = |(kind, it): &(Change, String)| {
                it == path || (*kind != Change::Modified && path.starts_with(&format!("{it}/")))
            };
            assert!(found.iter().any(covers), "{path} is not among {found:?}");
        }
        for (kind, path) in found.iter().filter(|(_, path)| path != "/") {
            assert!(if *kind == Change::Removed { old } else { new }.at(path).is_some(), "{kind:?} {path}");
        }
        self.note("diff");
    }

    /// The rows of a full backup, with those of the changes laid over them, are those of a later full backup.
    fn check_changes(&mut self, snapshot: &str) {
        let volume = snapshot.split_once('@').unwrap().0;
        let all = query::snapshots(&self.bench, self.record(volume).id()).unwrap();
        let earlier =
            all.iter().take_while(|it| it.id <= self.record(snapshot).id).map(|it| format!("{volume}@{}", it.name));
        let base = Vec::from_iter(earlier).into_iter().choose(&mut self.random).unwrap();
        let lay = |mut rows: BTreeMap<_, _>, snapshot: &str, base: &str| {
            let mut request =
                proto::ChangesRequest { snapshot: snapshot.into(), base: base.into(), cursor: Bytes::new() };
            loop {
                let page = query::changes(&self.bench, &request).unwrap();
                for row in page.rows {
                    let key = (row.inode, format!("{:?}", row.key));
                    match row.value {
                        None => rows.remove(&key),
                        Some(value) => rows.insert(key, value),
                    };
                }
                let Some(next) = page.next else { return rows };
                request.cursor = next;
            }
        };
        assert_eq!(lay(lay(BTreeMap::new(), &base, ""), snapshot, &base), lay(BTreeMap::new(), snapshot, ""));
        self.note("backup");
    }

    fn delete_everything(&mut self) {
        while let Some(volume) = self.any(false) {
            self.delete_volume(&volume);
            (0..self.below(30)).for_each(|_| _ = self.advance());
            self.check();
        }
        self.new_session();
        while self.advance() {}
        for group in self.bench.values(&keys::groups()).unwrap() {
            while !query::retained(&self.bench, group.volume(), 0, 1).unwrap().is_empty() {
                self.bench.free_retained(group.volume());
            }
            self.bench.apply(Kind::Seal(group.id)).unwrap();
        }
        self.bench.assert_consistent();
        let is_left =
            |key: &&Vec<u8>| keys::volume_of(key).map_or(b"Gbcjlmnst".contains(&key[8]), |volume| volume != VOLUME);
        assert_eq!(self.bench.rows.0.keys().find(is_left), None);
    }
}
