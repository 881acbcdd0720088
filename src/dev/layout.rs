//! The files in a `weft dev` directory.

use std::fs::File;
use std::io::{ErrorKind, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

use crate::connect::CLIENT_CONFIG;
use crate::exit::Status;
use crate::output::local_name;

#[derive(Clone)]
pub struct Layout {
    root: PathBuf,
}

impl Layout {
    pub fn at(directory: &Path) -> Result<Self> {
        let root = std::path::absolute(directory).with_context(|| local_name(directory))?;
        if root.to_str().is_none() {
            return Err(Status::Usage.error(format!("{}: the path must be UTF-8, to go in YAML", local_name(root))));
        }
        Ok(Self { root })
    }

    pub fn root(&self) -> &Path {
        &self.root
    }

    pub fn client_config(&self) -> PathBuf {
        self.root.join(CLIENT_CONFIG)
    }

    pub fn disk(&self, server: &str) -> PathBuf {
        self.root.join(server)
    }

    pub fn pid_file(&self, process: &str) -> PathBuf {
        self.root.join(format!("{process}.pid"))
    }

    pub fn log(&self, process: &str) -> PathBuf {
        self.root.join(format!("logs/{process}.log"))
    }

    /// A file that only `weft dev` reads and writes.
    pub fn state(&self, name: &str) -> PathBuf {
        self.root.join("state").join(name)
    }

    pub fn server_config(&self, server: &str) -> PathBuf {
        self.state(&format!("servers/{server}.yaml"))
    }

    /// Blocks.
    pub fn create(&self) -> Result<()> {
        for path in [self.state("servers"), self.state("disks"), self.state("tls"), self.root.join("logs")] {
            std::fs::create_dir_all(&path).with_context(|| local_name(&path))?;
        }
        sync_directory(&self.state(""))?;
        sync_directory(&self.root)
    }

    pub fn never_started(&self) -> anyhow::Error {
        Status::NotFound.error(format!("{}: no file system is here; run `weft dev up`", local_name(&self.root)))
    }

    /// Runs file and process work off the async runtime.
    pub async fn blocking<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Self) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let layout = self.clone();
        tokio::task::spawn_blocking(move || work(&layout)).await?
    }

    /// Like `blocking`, while no other command and no planner changes the directory or its processes.
    pub async fn locked<T: Send + 'static>(&self, work: impl FnOnce(&Self) -> Result<T> + Send + 'static) -> Result<T> {
        self.blocking(|layout| {
            let path = layout.state("");
            let lock = match File::open(&path) {
                Err(error) if error.kind() == ErrorKind::NotFound => return Err(layout.never_started()),
                lock => lock.and_then(|lock| lock.lock().map(|()| lock)).with_context(|| local_name(&path))?,
            };
            let result = work(layout);
            drop(lock);
            result
        })
        .await
    }
}

/// `None` if there is no such file. Blocks.
pub fn read(path: &Path) -> Result<Option<String>> {
    match std::fs::read_to_string(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        text => text.map(Some).with_context(|| local_name(path)),
    }
}

/// The names in a directory that end in `suffix`, without it and sorted. Blocks.
pub fn stems(directory: &Path, suffix: &str) -> Result<Vec<String>> {
    let entries = match directory.read_dir() {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(Vec::new()),
        entries => entries.with_context(|| local_name(directory))?,
    };
    let mut stems = Vec::new();
    for entry in entries {
        stems.extend(entry?.file_name().to_str().and_then(|name| name.strip_suffix(suffix)).map(str::to_owned));
    }
    stems.sort();
    Ok(stems)
}

/// Replaces a file atomically and durably, unless it already has this text. Only its owner can read it. Blocks.
pub fn write(path: &Path, text: &str) -> Result<()> {
    if read(path).ok().flatten().as_deref() == Some(text) {
        return Ok(());
    }
    let directory = path.parent().unwrap_or(path);
    let replace = || -> std::io::Result<()> {
        let mut file = tempfile::NamedTempFile::new_in(directory)?;
        file.write_all(text.as_bytes())?;
        file.as_file().sync_all()?;
        file.persist(path).map(drop).map_err(|failed| failed.error)
    };
    replace().with_context(|| local_name(path))?;
    sync_directory(directory)
}

pub fn sync_directory(path: &Path) -> Result<()> {
    File::open(path).and_then(|directory| directory.sync_all()).with_context(|| local_name(path))
}
