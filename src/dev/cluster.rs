//! The servers that the manifests ask for, with their configuration and certificates. All of it blocks.

use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result};
use serde_json::json;
use weft_core::access::Fingerprint;
use weft_core::config::{ClientConfig, Endpoint, ServerConfig, TlsFiles};
use weft_core::pki::{self, Authority, Role};
use weft_core::proto::FailureDomain;
use weft_core::rotation::{Certificates, Policy};
use weft_core::scope::Scope;
use weft_operator::api::FileSystemSpec;
use weft_operator::api::manifest::{self, Manifests};
use weft_operator::plan::{Desired, ordinal_in};

use super::disk::{Disk, Phase};
use super::layout::{self, Layout};
use super::ports::Ports;
use super::process::{Process, wait_until};
use crate::exit::Status;
use crate::output::local_name;

pub const MANIFESTS: &str = "manifests.yaml";
/// The process that does under `weft dev` what the operator does on Kubernetes.
pub const PLANNER: &str = "planner";
const START_TIMEOUT: Duration = Duration::from_secs(60);
/// Every authority that is trusted. The one that issues is the one whose key is there.
pub const AUTHORITY: &str = "tls/ca.crt";
const AUTHORITY_KEY: &str = "tls/ca.key";
/// OpenSSL accepts no wildcard directly below a top-level name, so buckets are below `s3.localhost`.
const GATEWAY_HOSTS: [&str; 4] = ["localhost", "127.0.0.1", "s3.localhost", "*.s3.localhost"];

#[derive(Clone)]
pub struct Server {
    pub name: String,
    /// `None` for a metadata server.
    pub pool: Option<String>,
    pub capacity_bytes: u64,
    /// The manifests no longer ask for it. It runs until it has been drained, and is then erased.
    pub surplus: bool,
}

#[derive(Clone)]
pub struct Cluster {
    pub layout: Layout,
    pub desired: Desired,
    /// The metadata servers come first.
    pub servers: Vec<Server>,
    pub ports: Ports,
    pub spec: FileSystemSpec,
}

/// The manifests that were last accepted in this directory.
pub fn stored_manifests(layout: &Layout) -> Result<Option<Manifests>> {
    let path = layout.state(MANIFESTS);
    layout::read(&path)?.map(|text| manifest::parse(text.as_bytes())).transpose().with_context(|| local_name(path))
}

fn tls_file(layout: &Layout, role: Role, extension: &str) -> PathBuf {
    layout.state(&format!("tls/{}.{extension}", role.word()))
}

pub fn tls_files(layout: &Layout, role: Role) -> TlsFiles {
    let [cert, key] = ["crt", "key"].map(|extension| (&tls_file(layout, role, extension)).into());
    TlsFiles { ca: (&layout.state(AUTHORITY)).into(), cert, key }
}

impl Cluster {
    pub fn load(layout: &Layout) -> Result<Self> {
        Self::new(layout, &stored_manifests(layout)?.ok_or_else(|| layout.never_started())?)
    }

    pub fn new(layout: &Layout, manifests: &Manifests) -> Result<Self> {
        let file_system = match &manifests.file_systems[..] {
            [only] => only,
            [] => return Err(Status::Usage.error("the manifests have no FileSystem; see examples/quickstart.yaml")),
            _ => return Err(Status::Usage.error("a directory runs one FileSystem; give each its own file and --dir")),
        };
        let mut desired = weft_operator::api::desired(file_system, &manifests.pools)?;
        for pool in &mut desired.pools {
            pool.config.set_failure_domain(FailureDomain::Pod);
        }
        let disks = Disk::names(layout)?;
        let tier = |set: String, wanted: Vec<String>, pool: Option<&str>, capacity_bytes| {
            let mut surplus = Vec::from_iter(
                disks.iter().filter_map(|name| ordinal_in(&set, name)).filter(|ordinal| *ordinal >= wanted.len()),
            );
            surplus.sort_unstable();
            let server = |name, surplus| Server { name, pool: pool.map(str::to_owned), capacity_bytes, surplus };
            let surplus = surplus.iter().map(|ordinal| server(weft_operator::names::server(&set, *ordinal), true));
            Vec::from_iter(wanted.into_iter().map(|name| server(name, false)).chain(surplus))
        };
        let spec = file_system.spec.clone();
        let mut servers =
            tier(file_system.set_name(), file_system.server_names(), None, spec.metadata_servers.storage.size.bytes());
        for pool in &manifests.pools {
            servers.extend(tier(
                pool.set_name(),
                pool.server_names(),
                Some(pool.name()),
                pool.spec.storage.size.bytes(),
            ));
        }
        Ok(Self { layout: layout.clone(), desired, servers, ports: Ports::load(layout)?, spec })
    }

    pub fn server(&self, name: &str) -> Result<&Server> {
        self.servers.iter().find(|server| server.name == name).ok_or_else(|| {
            let known = self.names().join(", ");
            Status::NotFound.error(format!("no server is named {name:?}; there are {known}"))
        })
    }

    pub fn names(&self) -> Vec<String> {
        self.servers.iter().map(|server| server.name.clone()).collect()
    }

    pub fn process(&self, name: &str) -> Process {
        Process::new(&self.layout, name)
    }

    pub fn endpoints(&self) -> Result<Vec<Endpoint>> {
        let endpoint = |Server { name, .. }: &Server| {
            Ok(Endpoint { address: self.ports.address(name)?.to_string(), name: name.clone() })
        };
        self.servers.iter().filter(|server| server.pool.is_none()).map(endpoint).collect()
    }

    pub fn start_planner(&self) -> Result<()> {
        let planner = self.process(PLANNER);
        planner.start(|command| command.args(["dev", PLANNER, "--dir"]).arg(self.layout.root()))?;
        if planner.is_running()? { Ok(()) } else { Err(planner.ended()) }
    }

    /// Starts the named servers that are down, and returns once they listen. Then restarts, one at a time, those
    /// that run with an outdated configuration. The caller holds the directory's lock.
    pub fn start(&mut self, names: &[String]) -> Result<()> {
        self.renew_certificates()?;
        let (mut stopped, mut reserved) = (Vec::new(), Vec::new());
        for name in names {
            let server = self.server(name)?.clone();
            Disk::prepare(&self.layout, name)?;
            if server.surplus && Disk::load(&self.layout, name)?.is_some_and(|disk| disk.phase == Phase::Empty) {
                Disk::discard(&self.layout, name)?;
                self.servers.retain(|server| server.name != *name);
            } else if !self.process(name).is_running()? {
                reserved.push(self.ports.assign(name)?);
                stopped.push(server);
            }
        }
        self.ports.save(&self.layout)?;
        self.write_client_config()?;
        self.write_scrape_targets()?;
        stopped.iter().try_for_each(|server| self.launch(server))?;
        names
            .iter()
            .filter(|name| self.server(name).is_ok())
            .try_for_each(|name| Disk::enter(&self.layout, name, Phase::InUse))?;
        stopped.iter().try_for_each(|server| self.wait_for_port(&server.name))?;
        for server in &self.servers {
            let process = self.process(&server.name);
            if process.is_running()? {
                if self.is_outdated(server)? {
                    process.stop()?;
                    self.launch(server)?;
                    self.wait_for_port(&server.name)?;
                }
                self.write_server_config(server)?;
            }
        }
        Ok(())
    }

    /// Kills a server, erases its disk and starts it empty. The caller holds the directory's lock.
    pub fn replace_disk(&mut self, name: &str) -> Result<()> {
        Disk::enter(&self.layout, &self.server(name)?.name, Phase::Erasing)?;
        self.start(&[name.to_owned()])
    }

    fn launch(&self, server: &Server) -> Result<()> {
        self.write_server_config(server)?;
        self.process(&server.name).start(|command| {
            match server.pool {
                Some(_) => command.args(["data-server", "--advertise", "127.0.0.1"]),
                None => command.arg("meta-server"),
            };
            command.args(["--name", &server.name, "--node", &server.name]);
            command.arg("--server-config").arg(self.layout.server_config(&server.name))
        })
    }

    pub fn wait_for_port(&self, name: &str) -> Result<()> {
        let process = self.process(name);
        let listens = || if process.is_running()? { self.ports.is_listening(name) } else { Err(process.ended()) };
        if !wait_until(START_TIMEOUT, listens)? {
            let log = local_name(self.layout.log(name));
            return Err(Status::Unavailable.error(format!("{name} is running but does not listen; see {log}")));
        }
        Ok(())
    }
}

/// The configuration files.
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

/// The authority and the roles' certificates. The caller holds the directory's lock.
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

/// The S3 gateway of `spec.s3`. The caller holds the directory's lock.
impl Cluster {
    /// The names under which S3 programs reach the gateway.
    pub fn gateway_hosts(&self) -> Vec<String> {
        GATEWAY_HOSTS.map(String::from).into_iter().chain(self.spec.s3.iter().flat_map(|s3| s3.hosts.clone())).collect()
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
