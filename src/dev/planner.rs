//! The planner's process: what the operator does with pods and claims, done with processes and directories.
//! It keeps nothing that matters in memory, so it can be killed at any moment.

use std::time::{Duration, Instant};

use anyhow::Result;
use serde_json::json;
use weft_backup::{Scheduler, Secret};
use weft_client::Admin;
use weft_core::net::{Dialer, Keyring};
use weft_core::pki::Role;
use weft_core::proto::{Health, Recycle, ServerRole};
use weft_operator::api::Backup;
use weft_operator::control_loop::{self, Outcome};
use weft_operator::plan::{Environment, Host};

use super::cluster::{Cluster, MANIFESTS, PLANNER, tls_files};
use super::disk::{Disk, Phase};
use super::layout::{self, Layout};
use super::ports::Ports;
use super::process::Process;
use crate::admin::report::data_servers;
use crate::exit::Status;
use crate::output::Format;

pub const FILE_SYSTEM_ID: &str = "file-system";
/// What the planner waits for, a line each. Without a leader, the cluster cannot tell.
pub const NOTES: &str = "notes";
/// It has a directory for each Secret, with a file for each key.
const SECRETS: &str = "secrets";
const ROUND_EVERY: Duration = Duration::from_millis(500);
/// While a file system is founded or a server is replaced, somebody is waiting.
const BRISK_ROUND_EVERY: Duration = Duration::from_millis(100);
/// Once a healthy file system has had no event for a while.
const RESTING_ROUND_EVERY: Duration = Duration::from_secs(2);
const REST_AFTER: Duration = Duration::from_secs(10);

pub async fn connect(cluster: &Cluster) -> Result<Admin> {
    let keyring = Keyring::follow(&tls_files(&cluster.layout, Role::Admin)).await?;
    Ok(Admin::with_dialer(Dialer(keyring), &cluster.endpoints()?)?)
}

pub async fn run(layout: &Layout) -> Result<()> {
    tracing::info!("planner started");
    let (mut planner, mut reported) = (Planner::load(layout).await?, Vec::new());
    let (mut last_change, mut backups) = ((None, Instant::now()), Scheduler::default());
    loop {
        let (pause, remarks) = match planner.round().await {
            Ok(outcome) => {
                planner.back_up(&mut backups, &outcome);
                let calm =
                    outcome.status.as_ref().filter(|it| it.health() == Health::Healthy && outcome.notes.is_empty());
                let last_event = calm.map(|status| status.last_event);
                if last_event.is_none() || last_event != last_change.0 {
                    last_change = (last_event, Instant::now());
                }
                let pause = match &outcome {
                    Outcome { acted: true, .. } => Duration::ZERO,
                    Outcome { file_system: None, .. } => BRISK_ROUND_EVERY,
                    Outcome { status: Some(status), notes, .. }
                        if notes.is_empty()
                            && data_servers(status).any(|(server, _)| server.role() == ServerRole::Leaving) =>
                    {
                        BRISK_ROUND_EVERY
                    }
                    _ if last_change.1.elapsed() > REST_AFTER => RESTING_ROUND_EVERY,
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
    certificates_checked: Option<Instant>,
}

impl Planner {
    async fn load(layout: &Layout) -> Result<Self> {
        let load = |layout: &Layout| Ok((layout::read(&layout.state(MANIFESTS))?, Cluster::load(layout)?));
        let (manifests, cluster) = layout.locked(load).await?;
        Ok(Self { admin: connect(&cluster).await?, cluster, manifests, certificates_checked: None })
    }

    fn back_up(&self, backups: &mut Scheduler, outcome: &Outcome) {
        let (spec, secrets) = (&self.cluster.spec, self.cluster.layout.root().join(SECRETS));
        if spec.paused {
            backups.stop();
        } else if outcome.status.as_ref().is_some_and(|status| !status.restored) {
            let secret = |name: String| async move {
                let directory = secrets.join(name);
                let read = move || {
                    Secret::new(|key| std::fs::read_to_string(directory.join(key)).ok())
                        .map_err(|failure| failure.context(directory.display()))
                };
                tokio::task::spawn_blocking(read).await?
            };
            if let Some(failure) =
                backups.tick(&self.admin, spec.backup.as_ref().map(Backup::plan), secret, Default::default)
            {
                tracing::warn!(%failure, "a backup failed, and will be tried again");
            }
        }
    }

    async fn round(&mut self) -> Result<Outcome> {
        let layout = self.cluster.layout.clone();
        let read = |layout: &Layout| Ok((layout::read(&layout.state(MANIFESTS))?, Ports::load(layout)?));
        let (manifests, ports) = layout.blocking(read).await?;
        if manifests != self.manifests || ports != self.cluster.ports {
            *self = Self::load(&layout).await?;
        }
        let cluster = self.cluster.clone();
        let check_every = (cluster.spec.security.certificate_lifetime.duration() / 16).min(Duration::from_secs(60));
        if self.certificates_checked.is_none_or(|checked| checked.elapsed() >= check_every) {
            layout.locked(|layout| Cluster::load(layout)?.renew_certificates()).await?;
            self.certificates_checked = Some(Instant::now());
        }
        let (environment, unfinished) = layout.locked(move |_| observe(&cluster)).await?;
        let outcome = control_loop::step(&self.admin, &self.cluster.desired, &environment).await;
        let planned_for = self.manifests.clone();
        let finish = move |layout: &Layout| {
            if layout::read(&layout.state(MANIFESTS))? == planned_for {
                layout::write(&layout.state(NOTES), &remarks(&outcome).join("\n"))?;
            }
            carry_out(layout, &outcome, &unfinished).map(|()| outcome)
        };
        layout.locked(finish).await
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
