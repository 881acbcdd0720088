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

/// The path of a PEM file, or the text itself. A relative path starts at the directory of the configuration file.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Pem(PathBuf);

impl<T: AsRef<Path> + ?Sized> From<&T> for Pem {
    fn from(path_or_text: &T) -> Self {
        Self(path_or_text.as_ref().to_owned())
    }
}

/// The text may be a key, which stays out of logs.
impl std::fmt::Debug for Pem {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        if self.text().is_some() { formatter.write_str("<PEM>") } else { self.0.fmt(formatter) }
    }
}

impl Pem {
    fn text(&self) -> Option<&str> {
        self.0.to_str().filter(|text| text.contains("-----") || text.contains('\n'))
    }

    fn read(&self) -> Result<String, ConfigError> {
        self.text().map_or_else(|| read(&self.0), |text| Ok(text.to_owned()))
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct TlsFiles {
    pub ca: Pem,
    pub cert: Pem,
    pub key: Pem,
}

impl From<&TlsMaterial> for TlsFiles {
    fn from(TlsMaterial { ca, cert, key }: &TlsMaterial) -> Self {
        Self { ca: ca.into(), cert: cert.into(), key: key.into() }
    }
}

impl TlsFiles {
    /// Reads the files, blocking.
    pub fn read(&self) -> Result<TlsMaterial, ConfigError> {
        Ok(TlsMaterial { ca: self.ca.read()?, cert: self.cert.read()?, key: self.key.read()? })
    }

    /// Whether it names no file.
    pub fn is_self_contained(&self) -> bool {
        [&self.ca, &self.cert, &self.key].iter().all(|pem| pem.text().is_some())
    }

    fn resolve_beside(&mut self, config_file: &Path) {
        for pem in [&mut self.ca, &mut self.cert, &mut self.key].into_iter().filter(|pem| pem.text().is_none()) {
            pem.0 = config_file.parent().unwrap_or(Path::new("")).join(&pem.0);
        }
    }
}

/// Unknown fields are ignored, so that an old server starts with the file that a newer operator wrote.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct ServerConfig {
    pub listen: SocketAddr,
    /// Serves `/healthz`, `/readyz` and `/metrics`, without TLS.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub http_listen: Option<SocketAddr>,
    pub data_dir: PathBuf,
    /// The server uses no more than this, even on a larger disk.
    pub capacity_bytes: u64,
    pub tls: TlsFiles,
    /// Where this was written for. A server that finds itself in another namespace is a copy, and does not start.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub namespace: Option<String>,
    pub metadata_servers: Vec<Endpoint>,
    /// The pool of a data server.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub pool: Option<String>,
    /// How long the tickets of a metadata server last.
    #[serde(default = "default_ticket_seconds")]
    pub ticket_seconds: u64,
}

fn default_ticket_seconds() -> u64 {
    120
}

/// What S3 programs sign their requests with.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct AccessKey {
    pub access_key_id: String,
    pub secret_access_key: String,
}

impl std::fmt::Debug for AccessKey {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.write_str(&self.access_key_id)
    }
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
    /// Comes with a volume credential, for S3 programs. Weft's own client checks news of the authority with it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub s3: Option<AccessKey>,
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
            s3: None,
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
