//! The authority and the roles' certificates. All of it blocks, and the caller holds the directory's lock.

use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use anyhow::{Context, Result};
use weft_core::access::Fingerprint;
use weft_core::config::TlsFiles;
use weft_core::pki::{self, Authority, Role};
use weft_core::rotation::{Certificates, Policy};
use weft_core::scope::Scope;

use super::cluster::Cluster;
use super::layout::{self, Layout};
use crate::output::local_name;

/// Every authority that is trusted. The one that issues is the one whose key is there.
pub const AUTHORITY: &str = "tls/ca.crt";
const AUTHORITY_KEY: &str = "tls/ca.key";

fn tls_file(layout: &Layout, role: Role, extension: &str) -> PathBuf {
    layout.state(&format!("tls/{}.{extension}", role.word()))
}

pub fn tls_files(layout: &Layout, role: Role) -> TlsFiles {
    let [cert, key] = ["crt", "key"].map(|extension| (&tls_file(layout, role, extension)).into());
    TlsFiles { ca: (&layout.state(AUTHORITY)).into(), cert, key }
}

impl Cluster {
    /// The directory stands for the namespace, so that a copy of it is a file system of its own.
    pub fn scope(&self) -> Result<Scope> {
        let root = self.layout.root().canonicalize().with_context(|| local_name(self.layout.root()))?;
        let namespace = format!("dev-{}", weft_core::hex(&Fingerprint::of(root.as_os_str().as_bytes()).0[..8]));
        Ok(Scope { namespace, file_system: self.desired.name.clone() })
    }

    fn certificates(&self) -> Certificates {
        Certificates(Role::ALL.map(|role| tls_files(&self.layout, role).read().ok()))
    }

    /// The first line of the configuration of a process that starts now.
    pub fn trust_line(&self) -> String {
        format!("# trust {}\n", self.certificates().revision())
    }

    /// Whether a process last started with the present authorities.
    pub fn has_present_trust(&self, name: &str) -> Result<bool> {
        Ok(layout::read(&self.layout.server_config(name))?.is_some_and(|text| text.starts_with(&self.trust_line())))
    }

    /// Makes whatever is missing or due, and takes the next step towards a new authority if the key was removed.
    /// Says whether the running processes must be restarted for that.
    pub fn renew_certificates(&self) -> Result<bool> {
        let (bundle_path, key_path) = (self.layout.state(AUTHORITY), self.layout.state(AUTHORITY_KEY));
        let kept = layout::read(&bundle_path)?.zip(layout::read(&key_path)?).and_then(|(bundle, key)| {
            pki::certificates_in(&bundle).find_map(|cert| Authority::from_pem(&cert, &key).ok())
        });
        let authority = &kept.map_or_else(|| Authority::generate(&self.desired.name), Ok)?;
        let policy = Policy {
            authority,
            scope: &self.scope()?,
            lifetime: self.spec.security.certificate_lifetime.duration(),
            gateway_hosts: &self.gateway_hosts(),
        };
        let present = self.certificates();
        let next = present.advance(&policy, present.awaits_restarts(authority) && self.all_have_present_trust()?)?;
        for role in Role::ALL {
            let Some(material) = next.of(role) else { continue };
            layout::write(&bundle_path, &material.ca)?;
            if present.of(role).is_some_and(|old| old.key != material.key) {
                // A pair without its certificate is made again, so no interruption leaves one that does not match.
                let stale = tls_file(&self.layout, role, "crt");
                std::fs::remove_file(&stale).with_context(|| local_name(&stale))?;
            }
            layout::write(&tls_file(&self.layout, role, "key"), &material.key)?;
            layout::write(&tls_file(&self.layout, role, "crt"), &material.cert)?;
        }
        layout::write(&key_path, &authority.key_pem())?;
        Ok(!self.all_have_present_trust()?)
    }

    fn all_have_present_trust(&self) -> Result<bool> {
        for name in self.names().into_iter().chain(self.gateway()) {
            if self.process(&name).is_running()? && !self.has_present_trust(&name)? {
                return Ok(false);
            }
        }
        Ok(true)
    }
}
