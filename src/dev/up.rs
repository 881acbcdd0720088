//! `weft dev up` and `down`.

use std::io::Read;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use rustix::process::{Signal, getegid, geteuid};
use serde_json::json;
use weft_client::{Client, ClientConfig};
use weft_core::proto::{ROOT_INODE, SetAttributes};
use weft_operator::api::Interval;
use weft_operator::api::manifest::{self, Manifests};

use super::cluster::{AUTHORITY, Cluster, MANIFESTS, PLANNER, stored_manifests};
use super::layout::{self, Layout};
use super::planner::NOTES;
use super::process::Process;
use super::{mount, ready};
use crate::admin::report::Report;
use crate::exit::Status;
use crate::output::{Format, local_name};

const QUICKSTART: &[u8] = include_bytes!("../../examples/quickstart.yaml");
const MAX_MANIFEST_BYTES: u64 = 16 << 20;

pub async fn up(
    layout: &Layout,
    file: Option<PathBuf>,
    mount_at: Option<PathBuf>,
    timeout: &Interval,
    format: Format,
) -> Result<()> {
    let given = layout
        .blocking(|layout| {
            // Bad manifests are refused before anything is created.
            let given = file.map(|file| read_manifests(layout, &file).with_context(|| local_name(file))).transpose()?;
            layout.create().map(|()| given)
        })
        .await?;
    let prepare = |layout: &Layout| {
        mount::tidy(layout)?;
        mount_at.map(|path| mount::prepare(layout, &path).with_context(|| local_name(path))).transpose()
    };
    let point = layout.locked(prepare).await?;
    let cluster = layout.locked(|layout| apply(layout, given)).await?;
    let status = ready::wait(&cluster, timeout).await?;
    if let Some(point) = point.clone() {
        adopt_root(layout).await?;
        layout.locked(move |layout| mount::start(layout, &point)).await?;
    }

    let config = layout.client_config().display().to_string();
    let endpoint = cluster
        .gateway()
        .map(|name| cluster.ports.address(&name))
        .transpose()?
        .map(|address| format!("https://{address}"));
    let authority = layout.state(AUTHORITY).display().to_string();
    let s3 = endpoint.as_ref().map(|endpoint| json!({"endpoint": endpoint, "caFile": authority}));
    let result = json!({"config": config, "mount": point, "s3": s3, "status": Report::from(&status)});
    let pools = cluster.desired.pools.iter().map(|pool| {
        let (name, geometry) = (&pool.config.name, pool.config.geometry.unwrap_or_default());
        format!("pool {name} ({geometry} on {} servers, {} spare)", pool.servers, pool.hot_spares)
    });
    let (name, pools) = (&cluster.desired.name, Vec::from_iter(pools).join(", "));
    let mounted = point.map(|point| format!(", and mounted at {}", local_name(point))).unwrap_or_default();
    let mut text = format!("# {name} is ready, with {pools}{mounted}\nexport WEFT_CONFIG={}\n", shell_word(&config));
    text.extend(
        endpoint.map(|endpoint| format!("# S3 is at {endpoint}, under the authority {}\n", local_name(authority))),
    );
    format.print(&result, text).await
}

/// A volume's root starts as the superuser's, where nobody else who mounts it could write.
async fn adopt_root(layout: &Layout) -> Result<()> {
    let (uid, gid) = (geteuid().as_raw(), getegid().as_raw());
    if uid == 0 {
        return Ok(());
    }
    let config = layout.blocking(|layout| Ok(ClientConfig::load(&layout.client_config())?)).await?;
    let client = Client::connect(&config).await?;
    if client.stat(b"/").await?.uid == 0 {
        let owner = SetAttributes { inode: ROOT_INODE, uid: Some(uid), gid: Some(gid), ..SetAttributes::default() };
        client.set_attributes(owner).await?;
    }
    client.close().await;
    Ok(())
}

fn shell_word(text: &str) -> String {
    match text.chars().all(|character| character.is_alphanumeric() || "/._-+".contains(character)) {
        true => text.to_owned(),
        false => format!("'{}'", text.replace('\'', r"'\''")),
    }
}

fn read_manifests(layout: &Layout, file: &Path) -> Result<Manifests> {
    let source: Box<dyn Read> =
        if file.as_os_str() == "-" { Box::new(std::io::stdin()) } else { Box::new(std::fs::File::open(file)?) };
    let mut bytes = Vec::new();
    if source.take(MAX_MANIFEST_BYTES + 1).read_to_end(&mut bytes)? as u64 > MAX_MANIFEST_BYTES {
        return Err(Status::Usage.error("too large to be a manifest"));
    }
    let manifests = manifest::parse(&bytes)?;
    Cluster::new(layout, &manifests).map(|_| manifests)
}

fn apply(layout: &Layout, given: Option<Manifests>) -> Result<Cluster> {
    let manifests = match (given, stored_manifests(layout)?) {
        (Some(given), Some(stored)) => refuse_removal(&given, &stored).and_then(|()| Ok(given.succeeding(&stored)?))?,
        (Some(only), None) | (None, Some(only)) => only,
        (None, None) => manifest::parse(QUICKSTART)?,
    };
    let mut cluster = Cluster::new(layout, &manifests)?;
    cluster.renew_certificates()?;
    layout::write(&layout.state(MANIFESTS), &manifests.to_yaml()?)?;
    // What the planner said of the earlier manifests no longer holds.
    layout::write(&layout.state(NOTES), "")?;
    let names = cluster.names();
    for name in names.iter().chain(&cluster.gateway()).map(String::as_str).chain([PLANNER]) {
        cluster.process(name).signal(Signal::CONT)?;
    }
    // The planner runs even if a server cannot, since it is what replaces that server.
    let started = cluster.start(&names);
    cluster.start_planner()?;
    started.and_then(|()| cluster.run_gateway())?;
    while cluster.renew_certificates()? {
        cluster.start(&[])?;
        cluster.run_gateway()?;
    }
    Ok(cluster)
}

fn refuse_removal(given: &Manifests, stored: &Manifests) -> Result<()> {
    let file_systems = stored.file_systems.iter().map(|old| old.name());
    if let Some(name) = file_systems.into_iter().find(|name| given.file_systems.iter().all(|new| new.name() != *name)) {
        let message =
            format!("metadata.name: this directory holds FileSystem {name}; keep that name, or use another --dir");
        return Err(Status::Usage.error(message));
    }
    match stored.pools.iter().find(|old| given.pools.iter().all(|new| new.name() != old.name())) {
        Some(pool) => Err(Status::Usage.error(format!(
            "StoragePool {} is missing from the manifests, and a pool cannot be removed; put it back",
            pool.name()
        ))),
        None => Ok(()),
    }
}

/// Returns the names of the processes that were running. It needs no manifests, which may be unreadable.
pub fn down(layout: &Layout) -> Result<Vec<String>> {
    let mut names = vec![PLANNER.to_owned()];
    names.extend(layout::stems(&layout.state("servers"), ".yaml")?);
    // The mount goes first, and needs the servers awake to flush. They are stopped even if it cannot be removed.
    names.iter().try_for_each(|name| Process::new(layout, name).signal(Signal::CONT).map(drop))?;
    let unmounted = mount::stop(layout);
    // All are asked at once, so that none has time to record the others as lost.
    let mut stopped = Vec::new();
    for name in &names {
        if Process::new(layout, name).ask_to_stop()? {
            stopped.push(name.clone());
        }
    }
    std::thread::scope(|scope| {
        let stops = Vec::from_iter(names.iter().map(|name| scope.spawn(|| Process::new(layout, name).stop())));
        stops.into_iter().try_for_each(|stop| stop.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
    })?;
    Ok(unmounted?.then(|| mount::MOUNT.to_owned()).into_iter().chain(stopped).collect())
}
