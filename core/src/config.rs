//! The YAML files that the operator and `weft dev` write for servers and clients.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::pki::TlsMaterial;
use crate::proto::DEFAULT_VOLUME;

#[derive(Debug, thiserror::Error)]
pub enum ConfigError {
    #[error("cannot read {path}: {cause}")]
    Read { path: PathBuf, cause: std::io::Error },
    #[error("{path} is not a valid configuration: {cause}")]
    Parse { path: PathBuf, cause: serde_yaml::Error },
}

/// A metadata server, and its `host:port`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Endpoint {
    pub name: String,
    pub address: String,
}

/// PEM files. Relative paths start at the directory of the configuration file.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct TlsFiles {
    pub ca: PathBuf,
    pub cert: PathBuf,
    pub key: PathBuf,
}

impl TlsFiles {
    /// Reads the files, blocking.
    pub fn read(&self) -> Result<TlsMaterial, ConfigError> {
        Ok(TlsMaterial { ca: read(&self.ca)?, cert: read(&self.cert)?, key: read(&self.key)? })
    }

    fn resolve_beside(&mut self, config_file: &Path) {
        for path in [&mut self.ca, &mut self.cert, &mut self.key] {
            *path = config_file.parent().unwrap_or(Path::new("")).join(&path);
        }
    }
}

/// Unknown fields are ignored, so that an old server starts with the file that a newer operator wrote.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct ServerConfig {
    pub listen: SocketAddr,
    /// Serves `/healthz` and `/readyz`, without TLS.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub http_listen: Option<SocketAddr>,
    pub data_dir: PathBuf,
    /// The server uses no more than this, even on a larger disk.
    pub capacity_bytes: u64,
    pub tls: TlsFiles,
    pub metadata_servers: Vec<Endpoint>,
    /// The pool of a data server.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub pool: Option<String>,
}

impl ServerConfig {
    /// Reads the file, blocking.
    pub fn load(path: &Path) -> Result<Self, ConfigError> {
        let mut config: Self = parse(path)?;
        config.tls.resolve_beside(path);
        Ok(config)
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct ClientConfig {
    pub metadata_servers: Vec<Endpoint>,
    pub tls: TlsFiles,
    #[serde(default = "default_volume")]
    pub volume: String,
    /// How long a call waits while too many servers are away, before it fails.
    #[serde(default = "default_timeout_seconds")]
    pub timeout_seconds: u64,
    /// The most file data that a mount keeps in memory.
    #[serde(default = "default_cache_bytes")]
    pub cache_bytes: u64,
}

fn default_volume() -> String {
    DEFAULT_VOLUME.to_owned()
}

fn default_timeout_seconds() -> u64 {
    60
}

fn default_cache_bytes() -> u64 {
    128 << 20
}

impl ClientConfig {
    pub fn new(metadata_servers: Vec<Endpoint>, tls: TlsFiles) -> Self {
        Self {
            metadata_servers,
            tls,
            volume: default_volume(),
            timeout_seconds: default_timeout_seconds(),
            cache_bytes: default_cache_bytes(),
        }
    }

    /// Reads the file, blocking.
    pub fn load(path: &Path) -> Result<Self, ConfigError> {
        let mut config: Self = parse(path)?;
        config.tls.resolve_beside(path);
        Ok(config)
    }
}

fn read(path: &Path) -> Result<String, ConfigError> {
    std::fs::read_to_string(path).map_err(|cause| ConfigError::Read { path: path.to_owned(), cause })
}

fn parse<T: DeserializeOwned>(path: &Path) -> Result<T, ConfigError> {
    let text = read(path)?;
    serde_yaml::from_str(text.trim_start_matches('\u{feff}'))
        .map_err(|cause| ConfigError::Parse { path: path.to_owned(), cause })
}
