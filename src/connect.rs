//! Finds the client configuration.

use std::path::{Path, PathBuf};

use anyhow::Result;
use weft_client::ClientConfig;

use crate::exit::Status;

/// Where `weft dev` keeps its files by default, and the name of the configuration among them.
pub const DEV_DIRECTORY: &str = ".weft";
pub const CLIENT_CONFIG: &str = "client.yaml";

/// Reads the given file, or else the one that `weft dev up` wrote in the working directory.
pub async fn load_config(path: Option<PathBuf>) -> Result<ClientConfig> {
    tokio::task::spawn_blocking(move || {
        let fallback = Path::new(DEV_DIRECTORY).join(CLIENT_CONFIG);
        let path = path.or(fallback.exists().then_some(fallback)).ok_or_else(|| {
            Status::Usage.error("no client configuration: pass --config FILE, set WEFT_CONFIG, or run `weft dev up`")
        })?;
        Ok(ClientConfig::load(&path)?)
    })
    .await?
}

/// Like `load_config`, for another volume if one is named.
pub async fn load_config_for(path: Option<PathBuf>, volume: Option<String>) -> Result<ClientConfig> {
    let config = load_config(path).await?;
    Ok(ClientConfig { volume: volume.unwrap_or(config.volume), ..config })
}
