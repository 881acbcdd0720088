//! Writes the configuration files. All of it blocks.

use anyhow::Result;
use serde_json::json;
use weft_core::config::{ClientConfig, ServerConfig};
use weft_core::pki::Role;

use super::certificates::tls_files;
use super::cluster::{Cluster, Server};
use super::layout;

impl Cluster {
    /// For Prometheus' `file_sd_configs`, with the labels that the chart's PodMonitor gives.
    pub fn write_scrape_targets(&self) -> Result<()> {
        let servers = self.servers.iter().map(|server| (server.name.clone(), server.pool.as_deref()));
        let targets = servers.chain(self.gateway().map(|name| (name, None))).filter_map(|(name, pool)| {
            let labels = json!({"namespace": "dev", "file_system": self.desired.name, "pod": name, "server_pool": pool.unwrap_or_default()});
            Some(json!({"targets": [self.ports.http_address(&name)?], "labels": labels}))
        });
        layout::write(
            &self.layout.root().join("prometheus.json"),
            &serde_json::to_string_pretty(&Vec::from_iter(targets))?,
        )
    }

    /// Keeps the settings that the user has edited.
    pub fn write_client_config(&self) -> Result<()> {
        let path = self.layout.client_config();
        let fresh = ClientConfig::new(self.endpoints()?, tls_files(&self.layout, Role::Admin));
        let config = match ClientConfig::load(&path) {
            Ok(edited) => ClientConfig { metadata_servers: fresh.metadata_servers, tls: fresh.tls, ..edited },
            Err(_) => fresh,
        };
        layout::write(
            &path,
            &serde_yaml::to_string(&ClientConfig { cache_bytes: self.spec.client.cache_size.bytes(), ..config })?,
        )
    }

    fn server_config(&self, server: &Server) -> Result<ServerConfig> {
        Ok(ServerConfig {
            listen: self.ports.address(&server.name)?,
            http_listen: self.ports.http_address(&server.name),
            data_dir: self.layout.disk(&server.name),
            capacity_bytes: server.capacity_bytes,
            tls: tls_files(&self.layout, if server.pool.is_some() { Role::Data } else { Role::Meta }),
            namespace: Some(self.scope()?.namespace),
            metadata_servers: self.endpoints()?,
            pool: server.pool.clone(),
            ticket_seconds: self.spec.security.ticket_lifetime.duration().as_secs(),
        })
    }

    pub fn write_server_config(&self, server: &Server) -> Result<()> {
        let text = self.trust_line() + &serde_yaml::to_string(&self.server_config(server)?)?;
        layout::write(&self.layout.server_config(&server.name), &text)
    }

    /// Whether a running server must be restarted to follow the manifests, ports and authorities.
    pub fn is_outdated(&self, server: &Server) -> Result<bool> {
        let Ok(mut running) = ServerConfig::load(&self.layout.server_config(&server.name)) else { return Ok(true) };
        let mut wanted = self.server_config(server)?;
        // It hears of added and removed metadata servers from the ones that it knows.
        running.metadata_servers.truncate(wanted.metadata_servers.len());
        wanted.metadata_servers.truncate(running.metadata_servers.len());
        Ok(wanted != running || !self.has_present_trust(&server.name)?)
    }
}
