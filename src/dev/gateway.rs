//! The S3 gateway of `spec.s3`. All of it blocks, and the caller holds the directory's lock.

use anyhow::Result;
use weft_core::config::ClientConfig;
use weft_core::pki::Role;

use super::certificates::tls_files;
use super::cluster::Cluster;
use super::layout;

/// OpenSSL accepts no wildcard directly below a top-level name, so buckets are below `s3.localhost`.
const HOSTS: [&str; 4] = ["localhost", "127.0.0.1", "s3.localhost", "*.s3.localhost"];

impl Cluster {
    /// The names under which S3 programs reach the gateway.
    pub fn gateway_hosts(&self) -> Vec<String> {
        HOSTS.map(String::from).into_iter().chain(self.spec.s3.iter().flat_map(|s3| s3.hosts.clone())).collect()
    }

    fn gateway_name(&self) -> String {
        weft_operator::names::gateway(&self.desired.name)
    }

    /// The name of its process, if the manifests ask for one.
    pub fn gateway(&self) -> Option<String> {
        self.spec.s3.as_ref().map(|_| self.gateway_name())
    }

    /// Starts, restarts or stops the gateway, as the manifests say.
    pub fn run_gateway(&mut self) -> Result<()> {
        let name = self.gateway_name();
        let (process, path) = (self.process(&name), self.layout.server_config(&name));
        let Some(s3) = self.spec.s3.clone() else { return process.stop() };
        let mut options = vec![format!("--upload-expiry={}", s3.upload_expiry)];
        options.extend(self.gateway_hosts().iter().map(|host| format!("--host={host}")));
        let config = ClientConfig::new(self.endpoints()?, tls_files(&self.layout, Role::Gateway));
        // With the options in the file, comparing that tells whether the process is outdated.
        let text = format!("{}# {}\n{}", self.trust_line(), options.join(" "), serde_yaml::to_string(&config)?);
        if process.is_running()? && layout::read(&path)?.as_ref() == Some(&text) {
            return Ok(());
        }
        process.stop()?;
        let _reserved = self.ports.assign(&name)?;
        self.ports.save(&self.layout)?;
        self.write_scrape_targets()?;
        layout::write(&path, &text)?;
        let listen = format!("--listen={}", self.ports.address(&name)?);
        let probes = self.ports.http_address(&name).map(|address| format!("--http-listen={address}"));
        process
            .start(|command| command.args(["s3", &listen]).args(&options).args(probes).arg("--config").arg(&path))?;
        self.wait_for_port(&name)
    }
}
