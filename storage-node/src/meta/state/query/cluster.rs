//! The cluster map: pools, servers, and what the planner has recorded of them.

use std::collections::BTreeMap;

use bytes::Bytes;
use weft_core::ids::ServerId;
use weft_core::proto::{
    ClusterRecord, DataServer, Note, PlannedMove, PoolConfig, PoolRecord, RaftApplied, Recycle, RetiredRecord,
};
use weft_core::{Code, Failure};

use crate::error::Result;
use crate::meta::state::{Source, View, keys};

pub fn applied(view: &impl Source) -> Result<RaftApplied> {
    Ok(view.get(&keys::applied())?.unwrap_or_default())
}

/// `None` before the founding.
pub fn find_cluster(view: &impl Source) -> Result<Option<ClusterRecord>> {
    view.get(&keys::cluster())
}

pub fn cluster(view: &impl Source) -> Result<ClusterRecord> {
    Ok(find_cluster(view)?.ok_or_else(|| Failure::unavailable("this member has no file system yet"))?)
}

pub fn ticket_key(view: &impl Source) -> Result<Option<Bytes>> {
    Ok(view.get(&keys::ticket_key())?.map(|secret| secret.value))
}

pub fn pool(view: &impl Source, name: &str) -> Result<PoolRecord> {
    let unknown = || Failure::new(Code::NotFound, format!("the file system has no pool '{name}'"));
    Ok(view.get(&keys::pools().named(name))?.ok_or_else(unknown)?)
}

pub fn pools(view: &impl Source) -> Result<Vec<PoolRecord>> {
    view.values(&keys::pools())
}

pub fn pool_configs(view: &impl Source) -> Result<Vec<PoolConfig>> {
    Ok(pools(view)?.into_iter().filter_map(|pool| pool.config).collect())
}

pub fn pool_config(view: &impl Source, name: &str) -> Result<PoolConfig> {
    Ok(pool(view, name)?.config.unwrap_or_default())
}

/// An empty name means the default pool.
pub fn pool_or_default(view: &impl Source, name: &str) -> Result<PoolConfig> {
    let default = cluster(view)?.default_pool;
    match [name, &default].into_iter().find(|name| !name.is_empty()) {
        Some(name) => pool_config(view, name),
        None => Err(Failure::unavailable("the file system has no default pool yet").into()),
    }
}

/// For upkeep: a file may name a pool that has since been removed.
pub fn pool_of_file(view: &impl Source, name: &str) -> Result<PoolConfig> {
    pool_or_default(view, if view.get(&keys::pools().named(name))?.is_some() { name } else { "" })
}

pub fn planned_moves(view: &impl Source, pool: &str) -> Result<Vec<PlannedMove>> {
    view.values(&keys::planned_moves(pool))
}

pub fn servers(view: &impl Source) -> Result<Vec<DataServer>> {
    view.values(&keys::servers())
}

pub fn retired(view: &impl Source, server: ServerId) -> Result<Option<RetiredRecord>> {
    view.get(&keys::retired().with(server))
}

/// When each data server or member that is away became so, in milliseconds, by its id.
pub fn outages(view: &impl Source) -> Result<BTreeMap<u64, u64>> {
    Ok(view.all(&keys::unreachable())?.iter().map(|row| (row.number(0), row.value.value)).collect())
}

/// The names that have no server since their disks were destroyed, and when that was, in milliseconds.
pub fn awaited(view: &impl Source) -> Result<Vec<(String, u64)>> {
    Ok(view.all(&keys::awaited())?.iter().map(|row| (text(&row.rest), row.value.value)).collect())
}

/// The names under which a disk was seen that must be kept.
pub fn foreign_disks(view: &impl Source) -> Result<Vec<String>> {
    Ok(view.all(&keys::foreign_disks())?.iter().map(|row| text(&row.rest)).collect())
}

fn text(name: &[u8]) -> String {
    String::from_utf8_lossy(name).into_owned()
}

pub fn recycles(view: &impl Source) -> Result<Vec<Recycle>> {
    view.values(&keys::recycles())
}

pub fn notes(view: &impl Source) -> Result<Vec<Note>> {
    Ok(view.get(&keys::notes())?.unwrap_or_default().notes)
}

/// The record of a data server that may join under this name, if it has one. Otherwise, why it may not.
pub fn admissible(view: &impl Source, id: ServerId, name: &str, pool_name: &str) -> Result<Option<DataServer>> {
    let known = view.get(&keys::servers().with(id))?;
    let refusal = if id.0 == 0 || name.is_empty() {
        "a server needs an id and a name".into()
    } else if view.get(&keys::retired().with(id))?.is_some() {
        "this disk was replaced, and is kept because it may hold the last copy of damaged data".into()
    } else if view.get(&keys::recycles().named(name))?.is_some() {
        format!("the disk of {name} is about to be destroyed")
    } else if let Some(known) = known.as_ref().filter(|known| known.pool != pool_name) {
        format!("this disk belongs to pool {}", known.pool)
    } else {
        return pool(view, pool_name).map(|_| known);
    };
    Err(Failure::conflict(refusal).into())
}
