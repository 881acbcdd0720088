//! A server's directory, with the token that stands in for the uid of a volume claim. All of it blocks.

use std::path::PathBuf;

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};

use super::layout::{self, Layout};
use super::process::Process;
use crate::output::local_name;

/// Recorded before each step of a replacement, so that whoever comes next can finish an interrupted one.
#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Phase {
    InUse,
    /// No server may start on what is left.
    Erasing,
    /// Erased, and its server has yet to be started.
    Empty,
}

#[derive(Serialize, Deserialize)]
pub struct Disk {
    pub token: String,
    pub phase: Phase,
}

fn record(layout: &Layout, server: &str) -> PathBuf {
    layout.state(&format!("disks/{server}.json"))
}

impl Disk {
    fn new(phase: Phase) -> Self {
        Self { token: format!("{:032x}", rand::random::<u128>()), phase }
    }

    pub fn load(layout: &Layout, server: &str) -> Result<Option<Self>> {
        let path = record(layout, server);
        layout::read(&path)?.map(|text| serde_json::from_str(&text)).transpose().with_context(|| local_name(path))
    }

    /// The servers that have a disk.
    pub fn names(layout: &Layout) -> Result<Vec<String>> {
        layout::stems(&layout.state("disks"), ".json")
    }

    /// Forgets an erased disk, and its server with it.
    pub fn discard(layout: &Layout, server: &str) -> Result<()> {
        // The directory may be a mount point, and the configuration may be gone already.
        let _ = (std::fs::remove_dir(layout.disk(server)), std::fs::remove_file(layout.server_config(server)));
        std::fs::remove_file(record(layout, server)).with_context(|| local_name(record(layout, server)))
    }

    fn save(&self, layout: &Layout, server: &str) -> Result<()> {
        layout::write(&record(layout, server), &serde_json::to_string(self)?)
    }

    /// Keeps the token, and records the phase.
    pub fn enter(layout: &Layout, server: &str, phase: Phase) -> Result<()> {
        Self { phase, ..Self::load(layout, server)?.unwrap_or_else(|| Self::new(phase)) }.save(layout, server)
    }

    /// Makes the disk fit to start a server on, by erasing it if that was begun.
    pub fn prepare(layout: &Layout, server: &str) -> Result<()> {
        match Self::load(layout, server)?.map(|disk| disk.phase) {
            None => Self::new(Phase::InUse).save(layout, server),
            Some(Phase::InUse | Phase::Empty) => Ok(()),
            Some(Phase::Erasing) => {
                Process::new(layout, server).kill()?;
                let directory = layout.disk(server);
                // The directory itself stays, since it may be a mount point.
                let empty = || -> std::io::Result<()> {
                    std::fs::create_dir_all(&directory)?;
                    directory.read_dir()?.try_for_each(|entry| match entry? {
                        entry if entry.file_type()?.is_dir() => std::fs::remove_dir_all(entry.path()),
                        entry => std::fs::remove_file(entry.path()),
                    })
                };
                empty().with_context(|| format!("cannot erase {}", local_name(&directory)))?;
                layout::sync_directory(&directory)?;
                Self::new(Phase::Empty).save(layout, server)
            }
        }
    }
}
