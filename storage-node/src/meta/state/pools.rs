//! Pools, their scrubs, and what the planner has to say.

use weft_core::Failure;
use weft_core::ids::GroupId;
use weft_core::proto::command::{AdvanceScrub, SetAvailable};
use weft_core::proto::{Event, Notes, PoolConfig, PoolRecord, Scrub};

use super::events::{normal, warning};
use super::{Machine, View, keys, query};
use crate::error::Result;

impl Machine<'_> {
    pub(super) fn configure_pool(&mut self, config: &PoolConfig) -> Result<()> {
        config.geometry.unwrap_or_default().check()?;
        if config.name.is_empty() {
            return Err(Failure::invalid("a pool needs a name").into());
        }
        let key = keys::pools().named(&config.name);
        // The first scheduled scrub is one interval after the pool was made.
        let scrub = Some(Scrub { finished_ms: self.now_ms(), ..Scrub::default() });
        let pool = self.txn.get(&key)?.unwrap_or(PoolRecord { scrub, ..PoolRecord::default() });
        self.txn.put(&key, &PoolRecord { config: Some(config.clone()), ..pool });
        Ok(())
    }

    pub(super) fn remove_pool(&mut self, name: &str) -> Result<()> {
        if self.txn.get(&keys::pools().named(name))?.is_none() {
            return Ok(());
        }
        for server in self.txn.values(&keys::servers())?.iter().filter(|server| server.pool == name) {
            // Sealing drops a group that has nothing committed.
            for slot in self.txn.all(&keys::server_slots().with(server.id()))? {
                if self.seal(GroupId(slot.value.value))?.is_some() {
                    return Err(Failure::conflict(format!("pool {name} holds data")).into());
                }
            }
        }
        for server in self.txn.values(&keys::servers())?.iter().filter(|server| server.pool == name) {
            self.forget_server(server)?;
        }
        self.txn.delete_all(&keys::planned_moves(name))?;
        self.txn.delete(&keys::pools().named(name));
        if self.cluster.default_pool == name {
            self.cluster.default_pool.clear();
        }
        self.log(normal("PoolRemoved", format!("pool {name} held no data, and was removed")));
        Ok(())
    }

    pub(super) fn set_available(&mut self, change: &SetAvailable) -> Result<()> {
        let (name, pool) = (&change.pool, query::pool(&self.txn, &change.pool)?);
        if pool.unavailable == change.available {
            self.txn.put(
                &keys::pools().named(name),
                &PoolRecord { unavailable: !change.available, changed_ms: self.now_ms(), ..pool },
            );
            let event = match change.available {
                true => normal("Available", format!("all data of pool {name} can be read again")),
                false => warning("Unavailable", format!("pool {name} has more servers down than its level survives")),
            };
            self.log(Event { pool: name.clone(), ..event });
        }
        Ok(())
    }

    /// Starts a pass from the beginning, so that it covers all that exists now.
    pub(super) fn start_scrub(&mut self, name: &str) -> Result<()> {
        let pool = query::pool(&self.txn, name)?;
        let Scrub { pass, finished_ms, .. } = pool.scrub.unwrap_or_default();
        let scrub =
            Scrub { pass: pass + 1, running: true, last_group: self.cluster.last_id, finished_ms, ..Scrub::default() };
        self.txn.put(&keys::pools().named(name), &PoolRecord { scrub: Some(scrub), ..pool });
        self.log(Event { pool: name.into(), ..normal("ScrubStarted", format!("scrubbing pool {name}")) });
        Ok(())
    }

    pub(super) fn advance_scrub(&mut self, advance: &AdvanceScrub) -> Result<()> {
        let (name, pool) = (&advance.pool, query::pool(&self.txn, &advance.pool)?);
        let mut scrub = advance.scrub.unwrap_or_default();
        if pool.scrub.is_none_or(|current| !current.running || current.pass != scrub.pass) {
            return Err(Failure::conflict("another scrub has started").into());
        }
        if !scrub.running {
            scrub.finished_ms = self.now_ms();
            let Scrub { checked_bytes, mended_shards, unmended_shards, skipped_slots, .. } = scrub;
            let message = format!(
                "scrubbed {checked_bytes} bytes of pool {name}: {mended_shards} shards mended, \
                 {unmended_shards} not mended, {skipped_slots} slots unreachable"
            );
            let warning = unmended_shards + skipped_slots > 0;
            self.log(Event { pool: name.clone(), warning, ..normal("ScrubFinished", message) });
        }
        self.txn.put(&keys::pools().named(name), &PoolRecord { scrub: Some(scrub), ..pool });
        Ok(())
    }

    pub(super) fn set_notes(&mut self, notes: &Notes) -> Result<()> {
        let before = self.txn.get(&keys::notes())?.unwrap_or_default();
        for note in notes.notes.iter().filter(|note| !before.notes.contains(note)) {
            self.log(Event { pool: note.pool.clone(), ..warning(&note.reason, note.message.clone()) });
        }
        self.txn.put(&keys::notes(), notes);
        Ok(())
    }
}
