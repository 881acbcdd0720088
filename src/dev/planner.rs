//! The planner's process: what the operator does with pods and claims, done with processes and directories.
//! It keeps nothing that matters in memory, so it can be killed at any moment.

use std::time::Duration;

use anyhow::Result;
use serde_json::json;
use weft_client::Admin;
use weft_core::pki::Role;
use weft_core::proto::Recycle;
use weft_operator::plan::{Environment, Host};
use weft_operator::steward::{self, Outcome};

use super::cluster::{Cluster, MANIFESTS, PLANNER};
use super::configure::tls_files;
use super::disk::{Disk, Phase};
use super::layout::{self, Layout};
use super::ports::Ports;
use super::process::Process;
use crate::exit::Status;
use crate::output::Format;

pub const FILE_SYSTEM_ID: &str = "file-system";
/// What the planner waits for, a line each. Without a leader, the cluster cannot tell.
pub const NOTES: &str = "notes";
const ROUND_EVERY: Duration = Duration::from_millis(500);
/// While a new file system has no leader, somebody is waiting for `weft dev up`.
const FOUNDING_ROUND_EVERY: Duration = Duration::from_millis(100);

pub async fn connect(cluster: &Cluster) -> Result<Admin> {
    let tls = cluster.layout.blocking(|layout| Ok(tls_files(layout, Role::Admin).read()?)).await?;
    Ok(Admin::new(&cluster.endpoints()?, &tls)?)
}

pub async fn run(layout: &Layout) -> Result<()> {
    tracing::info!("planner started");
    let (mut planner, mut reported) = (Planner::load(layout).await?, Vec::new());
    loop {
        let (pause, remarks) = match planner.round().await {
            Ok(outcome) => {
                let pause = match &outcome {
                    Outcome { acted: true, .. } => Duration::ZERO,
                    Outcome { file_system: None, .. } => FOUNDING_ROUND_EVERY,
                    _ => ROUND_EVERY,
                };
                (pause, remarks(&outcome))
            }
            Err(error) => (ROUND_EVERY, vec![format!("{error:#}")]),
        };
        for remark in remarks.iter().filter(|remark| !reported.contains(*remark)) {
            tracing::warn!("{remark}");
        }
        reported = remarks;
        tokio::time::sleep(pause).await;
    }
}

pub async fn step(layout: &Layout, format: Format) -> Result<()> {
    if layout.blocking(|layout| Process::new(layout, PLANNER).is_running()).await? {
        return Err(Status::InTheWay.error("the planner is running; stop it with `weft dev kill planner`"));
    }
    let outcome = Planner::load(layout).await?.round().await?;
    let recycled = Vec::from_iter(outcome.recycle.iter().map(|recycle| &recycle.name));
    let notes = remarks(&outcome);
    let mut text = String::from(if outcome.acted { "acted; `weft events` says how\n" } else { "" });
    text.extend(recycled.iter().map(|name| format!("recycled the disk of {name}\n")));
    text.extend(notes.iter().map(|note| format!("waiting: {note}\n")));
    let result = json!({"acted": outcome.acted, "recycled": recycled, "notes": notes});
    format.print(&result, if text.is_empty() { "nothing to do\n" } else { &text }).await
}

fn remarks(outcome: &Outcome) -> Vec<String> {
    let notes = outcome.notes.iter().map(|note| note.message.clone());
    notes.chain(outcome.error.iter().map(|failure| failure.message.clone())).collect()
}

struct Planner {
    cluster: Cluster,
    /// The text that `cluster` was made from.
    manifests: Option<String>,
    admin: Admin,
}

impl Planner {
    async fn load(layout: &Layout) -> Result<Self> {
        let load = |layout: &Layout| Ok((layout::read(&layout.state(MANIFESTS))?, Cluster::load(layout)?));
        let (manifests, cluster) = layout.locked(load).await?;
        Ok(Self { admin: connect(&cluster).await?, cluster, manifests })
    }

    async fn round(&mut self) -> Result<Outcome> {
        let layout = self.cluster.layout.clone();
        let read = |layout: &Layout| Ok((layout::read(&layout.state(MANIFESTS))?, Ports::load(layout)?));
        let (manifests, ports) = layout.blocking(read).await?;
        if manifests != self.manifests || ports != self.cluster.ports {
            *self = Self::load(&layout).await?;
        }
        let cluster = self.cluster.clone();
        let (environment, unfinished) = layout.locked(move |_| observe(&cluster)).await?;
        let outcome = steward::step(&self.admin, &self.cluster.desired, &environment).await;
        layout.locked(move |layout| carry_out(layout, &outcome, &unfinished).map(|()| outcome)).await
    }
}

/// The environment, and the servers whose disk replacement was interrupted.
fn observe(cluster: &Cluster) -> Result<(Environment, Vec<String>)> {
    let mut environment = Environment {
        file_system: layout::read(&cluster.layout.state(FILE_SYSTEM_ID))?,
        metadata_servers: cluster.endpoints()?,
        ..Environment::default()
    };
    let mut unfinished = Vec::new();
    for name in cluster.names() {
        let Some(disk) = Disk::load(&cluster.layout, &name)? else { continue };
        unfinished.extend((disk.phase != Phase::InUse).then(|| name.clone()));
        environment.hosts.insert(name, Host { disk: Some(disk.token), ..Host::default() });
    }
    Ok((environment, unfinished))
}

/// The directory was not locked while the plan was made, so each disk is looked at again.
fn carry_out(layout: &Layout, outcome: &Outcome, unfinished: &[String]) -> Result<()> {
    if let Some(id) = &outcome.file_system {
        layout::write(&layout.state(FILE_SYSTEM_ID), id)?;
    }
    layout::write(&layout.state(NOTES), &remarks(outcome).join("\n"))?;
    for name in unfinished {
        if Disk::load(layout, name)?.is_some_and(|disk| disk.phase != Phase::InUse) {
            tracing::info!(server = name, "finishing an interrupted replacement of a disk");
            Cluster::load(layout)?.start(std::slice::from_ref(name))?;
        }
    }
    for Recycle { name, disk: token } in &outcome.recycle {
        if Disk::load(layout, name)?.is_some_and(|disk| disk.token == *token) {
            tracing::info!(server = name, "recycling a disk");
            Cluster::load(layout)?.replace_disk(name)?;
        }
    }
    Ok(())
}
