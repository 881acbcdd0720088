//! Writes the certificates and configuration files. All of it blocks.

use anyhow::Result;
use weft_core::config::{ClientConfig, ServerConfig, TlsFiles};
use weft_core::pki::{Authority, Role};

use super::cluster::{Cluster, Server};
use super::layout::{self, Layout};

pub fn tls_files(layout: &Layout, role: Role) -> TlsFiles {
    let name = match role {
        Role::Meta => "meta",
        Role::Data => "data",
        Role::Admin => "admin",
    };
    let file = |name: &str| layout.state("tls").join(name);
    TlsFiles { ca: file("ca.crt"), cert: file(&format!("{name}.crt")), key: file(&format!("{name}.key")) }
}

/// Makes whatever is missing. A key is written before its certificate, so a certificate marks a finished pair.
pub fn issue_certificates(layout: &Layout, file_system: &str) -> Result<()> {
    let (cert_path, key_path) = (layout.state("tls/ca.crt"), layout.state("tls/ca.key"));
    let kept = layout::read(&cert_path)?.zip(layout::read(&key_path)?);
    let authority = match &kept {
        Some((cert, key)) => Authority::from_pem(cert, key)?,
        None => Authority::generate(file_system)?,
    };
    for role in [Role::Meta, Role::Data, Role::Admin] {
        let files = tls_files(layout, role);
        if kept.is_none() || !files.cert.exists() || !files.key.exists() {
            let material = authority.issue(role)?;
            layout::write(&files.key, &material.key)?;
            layout::write(&files.cert, &material.cert)?;
        }
    }
    if kept.is_none() {
        layout::write(&key_path, &authority.key_pem())?;
        layout::write(&cert_path, authority.cert_pem())?;
    }
    Ok(())
}

impl Cluster {
    /// Keeps the settings that the user has edited.
    pub fn write_client_config(&self) -> Result<()> {
        let path = self.layout.client_config();
        let fresh = ClientConfig::new(self.endpoints()?, tls_files(&self.layout, Role::Admin));
        let config = match ClientConfig::load(&path) {
            Ok(edited) => ClientConfig { metadata_servers: fresh.metadata_servers, tls: fresh.tls, ..edited },
            Err(_) => fresh,
        };
        layout::write(&path, &serde_yaml::to_string(&ClientConfig { cache_bytes: self.cache_bytes, ..config })?)
    }

    fn server_config(&self, server: &Server) -> Result<ServerConfig> {
        Ok(ServerConfig {
            listen: self.ports.address(&server.name)?,
            http_listen: None,
            data_dir: self.layout.disk(&server.name),
            capacity_bytes: server.capacity_bytes,
            tls: tls_files(&self.layout, if server.pool.is_some() { Role::Data } else { Role::Meta }),
            metadata_servers: self.endpoints()?,
            pool: server.pool.clone(),
        })
    }

    pub fn write_server_config(&self, server: &Server) -> Result<()> {
        layout::write(&self.layout.server_config(&server.name), &serde_yaml::to_string(&self.server_config(server)?)?)
    }

    /// Whether a running server must be restarted to follow the manifests and ports.
    pub fn is_outdated(&self, server: &Server) -> Result<bool> {
        let Ok(running) = ServerConfig::load(&self.layout.server_config(&server.name)) else { return Ok(true) };
        let mut wanted = self.server_config(server)?;
        // It hears of added metadata servers from the ones that it knows.
        wanted.metadata_servers.truncate(running.metadata_servers.len());
        Ok(wanted != running)
    }
}
