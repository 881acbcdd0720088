//! `recover`: from a lost quorum to a file system that serves, in one command that can be run again.

use std::collections::BTreeSet;
use std::pin::pin;

use anyhow::{Context, Result};
use futures::TryStreamExt;
use serde::Serialize;
use weft_client::{Admin, RecoveryStep};
use weft_core::path::display;
use weft_core::proto::action::{AcceptRestore, Kind};
use weft_core::proto::{BackupInfo, DEFAULT_VOLUME, RestoreReport};

use super::watch::Watch;
use crate::exit::Status;
use crate::output::{Format, duration, remark, time_from_ms};

/// `weft fsck` names the rest.
const MAX_LISTED_FILES: usize = 10_000;

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Report {
    file_system: String,
    /// Both are absent for a backup that does not say when it was taken.
    backup_time: Option<String>,
    backup_age_seconds: Option<u64>,
    unreadable_files: BTreeSet<File>,
    more_unreadable_files: bool,
    revoked_credentials: Vec<Revoked>,
    accepted: bool,
}

#[derive(PartialEq, Eq, PartialOrd, Ord, Serialize)]
struct File {
    volume: String,
    path: String,
}

#[derive(Serialize)]
struct Revoked {
    id: String,
    volume: String,
}

impl std::fmt::Display for Report {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self.backup_time.as_ref().zip(self.backup_age_seconds) {
            Some((time, age)) => write!(formatter, "The metadata is as it was at {time}, {} ago.", duration(age))?,
            None => write!(formatter, "The metadata is as it was at the backup.")?,
        }
        writeln!(formatter, " Later changes are gone.")?;
        match self.unreadable_files.is_empty() {
            true => writeln!(formatter, "No file is known to be unreadable.")?,
            false => writeln!(formatter, "These files cannot be read in full:")?,
        }
        for File { volume, path } in &self.unreadable_files {
            match volume.as_str() {
                DEFAULT_VOLUME => writeln!(formatter, "  {path}")?,
                _ => writeln!(formatter, "  volume {volume}: {path}")?,
            }
        }
        if self.more_unreadable_files {
            writeln!(formatter, "  and more, which `weft fsck` names")?;
        }
        if !self.revoked_credentials.is_empty() {
            writeln!(formatter, "These credentials were revoked since, and stay revoked:")?;
        }
        for Revoked { id, volume } in &self.revoked_credentials {
            writeln!(formatter, "  {id} of volume {volume}")?;
        }
        if self.accepted { writeln!(formatter, "The restore is accepted, and repairs have resumed.") } else { Ok(()) }
    }
}

fn tell(step: RecoveryStep) {
    remark(match step {
        RecoveryStep::SettingAside(member) => format!("Setting the state of {member} aside"),
        RecoveryStep::Loading(backup) => format!("Loading {backup}"),
        RecoveryStep::Skipping(backup, failure) => format!("Skipping {backup}: {failure}"),
    });
}

pub async fn recover(admin: &Admin, watch: impl FnOnce() -> Watch, format: Format) -> Result<()> {
    let is_shown = format == Format::Text;
    let loaded = admin
        .regain_quorum(|step| {
            if is_shown {
                tell(step)
            }
        })
        .await?;
    let watch = watch();
    let status = watch.now().await?;
    if loaded.is_none() && !status.restored {
        return Err(Status::InTheWay.error("the metadata servers have a quorum, so there is nothing to recover"));
    }
    let restore = await_data_servers(admin, &watch, is_shown).await?;
    let backup = restore.backup.unwrap_or_default();
    let time_ms = Some(backup.time_ms).filter(|time| *time > 0);
    let (unreadable_files, more_unreadable_files) = unreadable_files(admin).await?;
    let accepted = match restore.blocked_reason.as_str() {
        "" => accept(admin, &watch, &backup).await,
        reason => Err(Status::Unavailable.error(reason)),
    };
    let report = Report {
        file_system: status.file_system,
        backup_time: time_ms.map(time_from_ms),
        backup_age_seconds: time_ms.map(|time| weft_core::now_ms().saturating_sub(time) / 1000),
        unreadable_files,
        more_unreadable_files,
        revoked_credentials: restore.revoked.into_iter().map(|it| Revoked { id: it.id, volume: it.volume }).collect(),
        accepted: accepted.is_ok(),
    };
    format.print(&report, report.to_string()).await?;
    accepted.context("the restore is not accepted, so nothing is repaired or freed yet")?;
    match report.unreadable_files.is_empty() {
        true => Ok(()),
        false => Err(Status::Damaged.error("the file system is back, but some files are lost; remove or replace them")),
    }
}

/// Ends when nothing holds up the acceptance, or the time is up. Either way the servers that are up have been examined.
async fn await_data_servers(admin: &Admin, watch: &Watch, is_shown: bool) -> Result<RestoreReport> {
    let mut told = String::new();
    loop {
        let report = admin.describe_restore().await?;
        if report.examined && report.blocked_reason.is_empty() {
            return Ok(report);
        }
        if is_shown && report.examined && report.blocked_reason != told {
            told = report.blocked_reason.clone();
            remark(format!("Waiting: {told}"));
        }
        if let Err(timed_out) = watch.pause().await {
            return if report.examined { Ok(report) } else { Err(timed_out) };
        }
    }
}

/// Also says whether there are more than are listed.
async fn unreadable_files(admin: &Admin) -> Result<(BTreeSet<File>, bool)> {
    let (mut reports, mut files) = (pin!(admin.lost_files().await?), BTreeSet::new());
    while let Some(report) = reports.try_next().await? {
        for finding in report.findings {
            let file = File { volume: finding.volume, path: display(&finding.path) };
            if files.len() == MAX_LISTED_FILES && !files.contains(&file) {
                return Ok((files, true));
            }
            files.insert(file);
        }
    }
    Ok((files, false))
}

/// Accepting frees all data that the restored metadata does not name, and so would spoil any newer backup.
async fn accept(admin: &Admin, watch: &Watch, restored: &BackupInfo) -> Result<()> {
    let servers = watch.now().await?.servers.into_iter().filter_map(|status| status.server);
    let servers = Vec::from_iter(servers.filter(|server| !server.displaced));
    if let Some(newer) = admin.newer_backup(restored, &servers).await? {
        return Err(Status::InTheWay.error(format!(
            "{newer} is newer. To use it, give every metadata server an empty disk and run `weft recover` again. \
             To do without it, run `weft restore --accept`"
        )));
    }
    Ok(admin.act(Kind::AcceptRestore(AcceptRestore { force: false })).await?)
}
