//! The data servers of the cluster map, from registration to retirement.
//!
//! A server is known by its disk and not by its name, so a pod that returns with an empty disk is a new server. It joins as
//! a spare. Only retirement makes a disk disposable, and that is refused while the metadata names anything on it.

use weft_core::Failure;
use weft_core::ids::{GroupId, ServerId};
use weft_core::proto::action::{Kind, Replace, Retire};
use weft_core::proto::command::{Register, SetReachable};
use weft_core::proto::{
    Action, DataServer, Empty, Event, Number, Recycle, RetiredRecord, ServerRole, foreign_disk_message,
};

use super::events::{normal, warning};
use super::{Machine, View, keys, query};
use crate::error::Result;

const DISK_FAILED: &str = "its disk failed";
const DISPLACED: &str = "it came back with another disk";

impl Machine<'_> {
    pub(super) fn act(&mut self, action: &Action) -> Result<()> {
        match action.kind.as_ref().ok_or_else(|| Failure::invalid("unknown action"))? {
            kind if self.is_before_version_3() && kind.needs_version_3() => {
                return Err(Failure::invalid("unknown action").into());
            }
            kind if self.cluster.is_restored() && kind.waits_for_accepted_restore() => {
                return Err(Failure::conflict("the metadata was restored, and that is not yet accepted").into());
            }
            Kind::AcceptRestore(_) => self.accept_restore(),
            Kind::SetDefaultPool(pool) => self.cluster.default_pool.clone_from(pool),
            Kind::ConfigurePool(config) => self.configure_pool(config)?,
            Kind::StartScrub(pool) => self.start_scrub(pool)?,
            Kind::CreateVolume(quota) => self.create_volume(quota)?,
            Kind::ResizeVolume(quota) => self.resize_volume(quota)?,
            Kind::DeleteVolume(delete) => self.delete_volume(delete)?,
            Kind::CreateSnapshot(create) => self.create_snapshot(create)?,
            Kind::DeleteSnapshot(name) => self.delete_snapshot(name)?,
            Kind::RollBack(order) => self.roll_back(order)?,
            Kind::CloneVolume(order) => self.clone_volume(order)?,
            Kind::NoteBackup(note) => self.note_backup(note)?,
            Kind::SetSchedule(change) => self.set_schedule(change)?,
            Kind::AddCredential(credential) => self.add_credential(credential)?,
            Kind::RevokeCredential(id) => self.revoke_credential(id)?,
            Kind::MoveSlots(moves) => self.plan_moves(moves)?,
            Kind::RemovePool(pool) => self.remove_pool(pool)?,
            Kind::SetNotes(notes) => self.set_notes(notes)?,
            Kind::Activate(id) => self.activate(ServerId(*id))?,
            Kind::SetZone(change) => {
                let server = self.server(ServerId(change.server))?;
                self.save_server(&DataServer { zone: change.zone.clone(), ..server });
            }
            Kind::RequestReplacement(id) => {
                let server = self.server(ServerId(*id))?;
                if server.replace_reason.is_empty() {
                    self.save_server(&DataServer { replace_reason: "its replacement was asked for".into(), ..server });
                }
            }
            Kind::Replace(replace) => self.replace(replace)?,
            Kind::Retire(retire) => self.retire(retire)?,
            Kind::BeginRecycle(recycle) => self.begin_recycle(recycle)?,
            Kind::FinishRecycle(recycle) => {
                let key = keys::recycles().named(&recycle.name);
                if self.txn.get(&key)?.as_ref() == Some(recycle) {
                    self.txn.delete(&key);
                    self.txn.put(&keys::awaited().named(&recycle.name), &Number { value: self.now_ms() });
                }
            }
            Kind::Arrived(name) => self.txn.delete(&keys::awaited().named(name)),
            Kind::ExpectMembers(expected) => self.cluster.expected_members.clone_from(&expected.names),
            Kind::AddLearner(_) | Kind::RemoveLearner(_) | Kind::SetVoters(_) | Kind::HandOver(_) => {
                return Err(Failure::invalid("membership is changed through Raft itself").into());
            }
        }
        Ok(())
    }

    pub(super) fn server(&self, id: ServerId) -> Result<DataServer> {
        let unknown = || Failure::new(weft_core::Code::NotFound, format!("no data server has the id {:016x}", id.0));
        Ok(self.txn.get(&keys::servers().with(id))?.ok_or_else(unknown)?)
    }

    pub(super) fn save_server(&mut self, server: &DataServer) {
        self.txn.put(&keys::servers().with(server.id()), server);
    }

    /// Admits a new disk as a spare, or notes where a known one is now.
    pub(super) fn register(&mut self, register: &Register) -> Result<()> {
        let DataServer { id, name, pool, address, http_address, node, .. } =
            register.server.clone().unwrap_or_default();
        let known = query::admissible(&self.txn, ServerId(id), &name, &pool)?;
        let mut server =
            DataServer { id, name, pool, address, http_address, node, ..known.clone().unwrap_or_default() };
        self.displace_all(&server.name, id)?;
        self.txn.delete(&keys::foreign_disks().named(&server.name));
        self.txn.delete(&keys::awaited().named(&server.name));
        if std::mem::take(&mut server.displaced) && server.replace_reason == DISPLACED {
            server.replace_reason.clear();
        }
        if known.is_none() {
            self.log_about(&server, normal("Joined", format!("{} joined with an empty disk", server.name)));
        }
        let failed = server.has_failed_disk(&register.disk_failure);
        if !std::mem::replace(&mut server.disk_failed, failed) && failed {
            let message = format!("the disk of {} failed: {}", server.name, register.disk_failure);
            self.log_about(&server, warning("DiskFailed", message));
        }
        if server.disk_failed {
            server.replace_reason = DISK_FAILED.into();
        } else if server.replace_reason == DISK_FAILED {
            server.replace_reason.clear();
        }
        self.save_server(&server);
        Ok(())
    }

    pub(super) fn note_foreign_disk(&mut self, name: &str) -> Result<()> {
        self.displace_all(name, 0)?;
        self.txn.delete(&keys::recycles().named(name));
        self.txn.put(&keys::foreign_disks().named(name), &Empty {});
        self.log(Event { server: name.into(), ..warning("ForeignDisk", foreign_disk_message(name)) });
        Ok(())
    }

    /// Notes that the name no longer leads to any disk but `except`.
    fn displace_all(&mut self, name: &str, except: u64) -> Result<()> {
        for server in self.txn.values(&keys::servers())? {
            if server.name == name && server.id != except && !server.displaced {
                self.save_server(&DataServer { displaced: true, replace_reason: DISPLACED.into(), ..server });
            }
        }
        Ok(())
    }

    pub(super) fn set_reachable(&mut self, change: &SetReachable) -> Result<()> {
        let (key, name) = (keys::unreachable().with(change.id), &change.name);
        let event = match (self.txn.get(&key)?, change.reachable) {
            (Some(since), true) => {
                self.txn.delete(&key);
                let seconds = self.now_ms().saturating_sub(since.value) / 1000;
                normal("Reconnected", format!("{name} is back after {seconds} s"))
            }
            (None, false) => {
                self.txn.put(&key, &Number { value: self.now_ms() });
                warning("ConnectionLost", format!("{name} does not answer"))
            }
            _ => return Ok(()),
        };
        // Without a name, the leader only clears the mark of somebody who has left.
        if !name.is_empty() {
            self.log(Event { pool: change.pool.clone(), server: name.clone(), ..event });
        }
        Ok(())
    }

    fn activate(&mut self, id: ServerId) -> Result<()> {
        let server = self.server(id)?;
        if server.may_be_reinstated() {
            let message = format!("{} is back and its rebuild is held up, so it returns to service", server.name);
            self.log_about(&server, normal("Reinstated", message));
            self.abandon_moves_from(id)?;
        } else if !server.takes_data() {
            return Err(Failure::conflict(format!("{} has left service", server.name)).into());
        }
        self.save_server(&DataServer {
            role: ServerRole::Active.into(),
            leaving_since_ms: 0,
            leaving_bytes: 0,
            ..server
        });
        Ok(())
    }

    fn replace(&mut self, replace: &Replace) -> Result<()> {
        let mut server = self.server(ServerId(replace.server))?;
        if server.role() == ServerRole::Leaving {
            return Ok(());
        }
        let message = format!("{} is given up, because {}", server.name, replace.reason);
        self.log_about(&server, warning("DeclaredLost", message));
        if replace.spare != 0 {
            let spare = self.server(ServerId(replace.spare))?;
            if spare.role() != ServerRole::Spare || spare.pool != server.pool || spare.id == server.id {
                return Err(Failure::conflict(format!("{} is not a spare of {}", spare.name, server.pool)).into());
            }
            self.activate(spare.id())?;
            self.log_about(&server, normal("Swapped", format!("{} takes the place of {}", spare.name, server.name)));
        }
        server.set_role(ServerRole::Leaving);
        server.successor = replace.spare;
        server.leaving_since_ms = self.now_ms();
        for slot in self.txn.all(&keys::server_slots().with(server.id()))? {
            server.leaving_bytes += self.group(GroupId(slot.value.value))?.slot_bytes;
        }
        self.save_server(&server);
        Ok(())
    }

    /// The only way for a data server's disk to become disposable: it must hold nothing that the metadata names.
    fn retire(&mut self, retire: &Retire) -> Result<()> {
        let Some(server) = self.txn.get(&keys::servers().with(ServerId(retire.server)))? else { return Ok(()) };
        if server.role() != ServerRole::Leaving || self.txn.first(&keys::server_slots().with(server.id()))?.is_some() {
            return Err(Failure::conflict(format!("{} is still in use", server.name)).into());
        }
        self.forget_server(&server)?;
        let message = format!("all that {} held is now on other servers", server.name);
        self.log_about(&server, normal("Repaired", message));
        if !server.displaced && !server.keep_disk && !retire.disk.is_empty() {
            self.begin_recycle(&Recycle { name: server.name, disk: retire.disk.clone() })?;
        }
        Ok(())
    }

    pub(super) fn forget_server(&mut self, server: &DataServer) -> Result<()> {
        self.txn.delete(&keys::servers().with(server.id()));
        self.txn.delete(&keys::unreachable().with(server.id));
        self.txn.put(&keys::retired().with(server.id()), &RetiredRecord { keep_disk: server.keep_disk });
        self.txn.delete_all(&keys::sweeps().with(server.id()))
    }

    fn begin_recycle(&mut self, recycle: &Recycle) -> Result<()> {
        let name = &recycle.name;
        let in_use = self.txn.values(&keys::servers())?.iter().any(|server| server.name == *name && !server.displaced);
        if in_use || self.txn.get(&keys::foreign_disks().named(name))?.is_some() {
            return Err(Failure::conflict(format!("the disk of {name} must be kept")).into());
        }
        let key = keys::recycles().named(name);
        if self.txn.get(&key)?.as_ref() != Some(recycle) {
            self.txn.put(&key, recycle);
            let event = normal("Recycling", format!("the disk of {name} is destroyed, and it will return empty"));
            self.log(Event { server: name.clone(), ..event });
        }
        Ok(())
    }
}
