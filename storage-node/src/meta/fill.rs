//! Fills the disk of a stopped, only member with a large state, for benchmarks. The commands go through `apply`, and
//! not through Raft. The data that the groups name does not exist.

use std::path::Path;
use std::sync::Arc;

use weft_core::ids::{ServerId, SlotId};
use weft_core::limits::MAX_SEGMENT_BYTES;
use weft_core::proto::action::{self, Quota};
use weft_core::proto::command::{Kind, Reserve, Swept, SweptList};
use weft_core::proto::{Command, Create, Extent, FileKind, Mutation, Place, ROOT_INODE, Reply, Write, operation};
use weft_core::stripe::Stripe;

use super::state::{self, Txn, query, summary};
use super::store::Database;
use crate::error::Result;

pub const FILES_A_DIRECTORY: u64 = 1000;
const SWEEPS_AT_ONCE: usize = 4096;

/// A volume with the directories `d0`, `d1` and so on, each with the files `f0`, `f1` and so on.
pub struct Volume {
    pub name: String,
    pub directories: u64,
    /// Each has one whole segment, in the file `large`.
    pub groups: u64,
}

struct Filler {
    database: Arc<Database>,
    session: u64,
    sequence: u64,
}

/// It blocks.
pub fn fill(disk: &Path, volumes: impl Iterator<Item = Volume>) -> Result<()> {
    let mut filler = Filler { database: Database::open_with_cache(disk, 256 << 20)?, session: 0, sequence: 0 };
    for volume in volumes {
        filler.apply(Kind::Act(
            action::Kind::CreateVolume(Quota { volume: volume.name.clone(), ..Quota::default() }).into(),
        ))?;
        filler.session = filler.apply(Kind::OpenSession(Default::default()))?.number;
        filler.add_files(&volume)?;
        filler.add_groups(&volume)?;
        filler.apply(Kind::CloseSession(filler.session))?;
    }
    filler.forget_sweeps()?;
    filler.database.sync()
}

fn create(parent: u64, name: String, kind: FileKind) -> operation::Kind {
    let place = Some(Place::new(parent, name.as_bytes()));
    operation::Kind::Create(Create { place, kind: kind.into(), mode: 0o755, ..Create::default() })
}

impl Filler {
    fn apply(&self, kind: Kind) -> Result<Reply> {
        let view = self.database.freeze();
        let (mut txn, command) =
            (Txn::new(&view), Command { time_ns: weft_core::now_ns(), kind: Some(kind), ..Command::default() });
        let mut reply = state::apply(&mut txn, &command)?;
        self.database.commit(&summary::summed(&view, txn.into_changes())?)?;
        reply.failure.take().map_or(Ok(reply), |refusal| Err(refusal.into()))
    }

    /// Returns the last operation's inode.
    fn mutate(&mut self, volume: &Volume, operations: impl IntoIterator<Item = operation::Kind>) -> Result<u64> {
        self.sequence += 1;
        let Self { session, sequence, .. } = *self;
        let (volume, operations) = (volume.name.clone(), operations.into_iter().map(Into::into).collect());
        let mutation =
            Mutation { session, sequence, oldest_pending: sequence, volume, operations, ..Mutation::default() };
        Ok(self.apply(Kind::Mutate(mutation))?.inode.map_or(0, |inode| inode.number))
    }

    fn add_files(&mut self, volume: &Volume) -> Result<()> {
        for number in 0..volume.directories {
            let directory = self.mutate(volume, [create(ROOT_INODE, format!("d{number}"), FileKind::Directory)])?;
            self.mutate(
                volume,
                (0..FILES_A_DIRECTORY).map(|file| create(directory, format!("f{file}"), FileKind::Regular)),
            )?;
        }
        Ok(())
    }

    fn add_groups(&mut self, volume: &Volume) -> Result<()> {
        let (view, inode) =
            (self.database.freeze(), self.mutate(volume, [create(ROOT_INODE, "large".into(), FileKind::Regular)])?);
        let (id, pool) = (query::volume(&view, &volume.name)?.id, query::pool_or_default(&view, "")?);
        let (servers, geometry) = (query::servers(&view)?, pool.geometry);
        for nth in 0..volume.groups as usize {
            let servers = servers.iter().cycle().skip(nth).take(geometry.unwrap_or_default().width() as usize);
            let servers = servers.map(|server| server.id).collect();
            let reserve = Reserve { volume: id, pool: pool.name.clone(), count: 1, group: 0, geometry, servers };
            let group = self.apply(Kind::Reserve(reserve))?.group.map_or(0, |group| group.id);
            let segment = Stripe::plan(group, 0, MAX_SEGMENT_BYTES as usize, geometry)?.segment();
            let extent = Some(Extent::in_segment(0, segment.length, segment, 0));
            self.mutate(
                volume,
                [operation::Kind::Write(Write { inode, extent, append: true, unchanged_since: None })],
            )?;
            self.apply(Kind::Seal(group))?;
        }
        Ok(())
    }

    /// The data servers have no such slots to be told about.
    fn forget_sweeps(&self) -> Result<()> {
        let view = self.database.freeze();
        for server in query::servers(&view)?.iter().map(|server| server.id) {
            for orders in query::sweeps(&view, ServerId(server), SlotId(0), usize::MAX)?.chunks(SWEEPS_AT_ONCE) {
                let slots = orders.iter().map(|&(slot, round)| Swept { server, slot: slot.0, round }).collect();
                self.apply(Kind::Swept(SweptList { slots }))?;
            }
        }
        Ok(())
    }
}
