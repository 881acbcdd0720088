//! Writes the certificates and configuration files. All of it blocks.

use anyhow::Result;
use serde_json::json;
use weft_core::config::{ClientConfig, ServerConfig, TlsFiles};
use weft_core::pki::{Authority, Role};

use super::cluster::{Cluster, Server};
use super::layout::{self, Layout};

pub const AUTHORITY: &str = "tls/ca.crt";
/// The names under which S3 programs reach the gateway.
const GATEWAY_HOSTS: [&str; 2] = ["localhost", "127.0.0.1"];

fn tls_file(layout: &Layout, role: Role, extension: &str) -> std::path::PathBuf {
    layout.state(&format!("tls/{}.{extension}", role.word()))
}

pub fn tls_files(layout: &Layout, role: Role) -> TlsFiles {
    let [cert, key] = ["crt", "key"].map(|extension| (&tls_file(layout, role, extension)).into());
    TlsFiles { ca: (&layout.state(AUTHORITY)).into(), cert, key }
}

impl Cluster {
    /// Makes whatever is missing or due. A key is written before its certificate, so a certificate marks a finished
    /// pair. The caller holds the directory's lock.
    pub fn renew_certificates(&self) -> Result<()> {
        let (cert_path, key_path) = (self.layout.state(AUTHORITY), self.layout.state("tls/ca.key"));
        let kept = layout::read(&cert_path)?.zip(layout::read(&key_path)?);
        let authority = match &kept {
            Some((cert, key)) => Authority::from_pem(cert, key)?,
            None => Authority::generate(&self.desired.name)?,
        };
        for role in Role::ALL {
            let hosts = if role == Role::Gateway { GATEWAY_HOSTS.map(String::from).into() } else { Vec::new() };
            let current = tls_files(&self.layout, role).read().ok();
            let lifetime = self.spec.security.certificate_lifetime.duration();
            let material = authority.renew(role, &hosts, lifetime, current.as_ref())?;
            layout::write(&tls_file(&self.layout, role, "key"), &material.key)?;
            layout::write(&tls_file(&self.layout, role, "crt"), &material.cert)?;
        }
        if kept.is_none() {
            layout::write(&key_path, &authority.key_pem())?;
            layout::write(&cert_path, authority.cert_pem())?;
        }
        Ok(())
    }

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
            metadata_servers: self.endpoints()?,
            pool: server.pool.clone(),
            ticket_seconds: self.spec.security.ticket_lifetime.duration().as_secs(),
        })
    }

    pub fn write_server_config(&self, server: &Server) -> Result<()> {
        layout::write(&self.layout.server_config(&server.name), &serde_yaml::to_string(&self.server_config(server)?)?)
    }

    /// Whether a running server must be restarted to follow the manifests and ports.
    pub fn is_outdated(&self, server: &Server) -> Result<bool> {
        let Ok(mut running) = ServerConfig::load(&self.layout.server_config(&server.name)) else { return Ok(true) };
        let mut wanted = self.server_config(server)?;
        // It hears of added and removed metadata servers from the ones that it knows.
        running.metadata_servers.truncate(wanted.metadata_servers.len());
        wanted.metadata_servers.truncate(running.metadata_servers.len());
        Ok(wanted != running)
    }
}
