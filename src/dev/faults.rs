//! Failures on purpose.

use std::collections::BTreeSet;
use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;

use anyhow::{Context, Result, bail};
use rustix::process::Signal;
use serde_json::{Value, json};
use weft_client::Client;
use weft_core::Code;
use weft_core::path::display;
use weft_core::proto::ROOT_INODE;

use super::cluster::{Cluster, PLANNER};
use super::layout::Layout;
use crate::connect::load_config;
use crate::exit::Status;
use crate::output::Format;

#[derive(Clone, Copy)]
pub enum Fault {
    Kill,
    Start,
    Freeze,
    Thaw,
    Wipe,
}

/// Blocks. The caller holds the directory's lock.
pub fn inject(layout: &Layout, name: &str, fault: Fault) -> Result<Value> {
    let mut cluster = Cluster::load(layout)?;
    let is_gateway = cluster.gateway().is_some_and(|gateway| gateway == name);
    if name != PLANNER && !is_gateway {
        cluster.server(name)?;
    }
    let process = cluster.process(name);
    let signal = |signal| match process.signal(signal)? {
        true => Ok(()),
        false => bail!("{name} is not running; start it with `weft dev start {name}`"),
    };
    match fault {
        Fault::Kill => process.kill()?,
        Fault::Freeze => signal(Signal::STOP)?,
        Fault::Thaw => signal(Signal::CONT)?,
        Fault::Start if name == PLANNER => cluster.start_planner()?,
        Fault::Start if is_gateway => cluster.run_gateway()?,
        Fault::Start => cluster.start(&[name.to_owned()])?,
        Fault::Wipe if name == PLANNER || is_gateway => {
            return Err(Status::Usage.error(format!("the {name} has no disk")));
        }
        Fault::Wipe => cluster.replace_disk(name)?,
    }
    Ok(json!({"server": name, "pid": process.pid()?.map(|pid| pid.as_raw_nonzero().get())}))
}

pub async fn corrupt(layout: &Layout, name: String, file: Option<OsString>, format: Format) -> Result<()> {
    if layout.blocking(Cluster::load).await?.server(&name)?.pool.is_none() {
        return Err(Status::Usage.error(format!("{name} is a metadata server, and holds no shards")));
    }
    let file = file.as_ref().map(|file| file.as_bytes());
    let segments = match file {
        Some(file) => Some(segments_of(layout, file).await.with_context(|| display(file))?),
        None => None,
    };
    let wanted = move |group, index| segments.as_ref().is_none_or(|segments| segments.contains(&(group, index)));
    let disk = layout.disk(&name);
    let shards = layout.locked(move |_| Ok(weft_storage_node::data::corrupt(&disk, wanted)?)).await?;
    if shards == 0 {
        let of_file = file.map(|file| format!(" of {}", display(file))).unwrap_or_default();
        return Err(Status::NotFound.error(format!("{name} holds no intact shard{of_file}")));
    }
    let text = format!("Flipped a byte in {shards} {} on {name}\n", if shards == 1 { "shard" } else { "shards" });
    format.print(&json!({"server": name, "shards": shards}), text).await
}

/// The group and index of each segment that holds a part of the file.
async fn segments_of(layout: &Layout, path: &[u8]) -> Result<BTreeSet<(u64, u32)>> {
    let client = Client::connect(&load_config(Some(layout.client_config())).await?).await?;
    let file = client.lookup(ROOT_INODE, path, true).await?;
    if file.is_directory() {
        return Err(weft_core::Failure::from(Code::IsDirectory).into());
    }
    let (mut segments, mut offset) = (BTreeSet::new(), 0);
    while offset < file.size {
        let map = client.read_map(file.number, offset, file.size).await?;
        let stored = map.extents.iter().filter_map(|extent| extent.stored());
        segments.extend(stored.map(|(segment, _)| (segment.group, segment.index)));
        // A map that does not advance belongs to a file that has just been truncated.
        offset = if map.end > offset { map.end } else { file.size };
    }
    if segments.is_empty() {
        return Err(Status::NotFound.error("it has no shards: an empty or tiny file is kept in the metadata"));
    }
    Ok(segments)
}
