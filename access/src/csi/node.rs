//! CSI's Node service.

use std::collections::HashSet;
use std::sync::Arc;

use parking_lot::Mutex;
use tonic::{Request, Response, Status};
use weft_client::{Client, ClientConfig};
use weft_core::csi::{self, Nothing, node_server, require};
use weft_core::path;

use super::mounts::{Mounts, Restrictions};

/// The kubelet tries again, and meanwhile shows the reason on the pod.
const REACH_SECONDS: u64 = 5;

pub type Answer<T> = Result<Response<T>, Status>;

pub struct Node {
    name: String,
    mounts: Arc<Mounts>,
    /// The paths that a call is working on.
    busy: Arc<Mutex<HashSet<String>>>,
}

struct Turn(Arc<Mutex<HashSet<String>>>, String);

impl Drop for Turn {
    fn drop(&mut self) {
        self.0.lock().remove(&self.1);
    }
}

fn check_use(use_as: Option<csi::Use>) -> Result<csi::Use, Status> {
    let use_as = use_as.ok_or_else(|| Status::invalid_argument("the volume capability is missing"))?;
    use_as.obstacle().map_or(Ok(use_as), |obstacle| Err(Status::invalid_argument(obstacle)))
}

fn check_path_request(request: Request<csi::PathRequest>) -> Result<csi::PathRequest, Status> {
    let request = request.into_inner();
    require("volume id", !request.id.is_empty())?;
    require("path", !request.path.is_empty()).map(|()| request)
}

/// Keeps a pod waiting while the storage is down, rather than starting it on a mount that hangs.
async fn check_reachable(volume: &str, config: &str) -> Result<(), Status> {
    // The parser's message could quote a key. And a Secret must not make the plugin read the node's files.
    let config = serde_yaml::from_str::<ClientConfig>(config).ok().filter(|config| config.tls.is_self_contained());
    let config = config.ok_or_else(|| {
        Status::invalid_argument(format!(
            "the Secret needs the output of `weft volume credentials` as {}",
            csi::CONFIG_KEY
        ))
    })?;
    let config = ClientConfig { volume: volume.to_owned(), timeout_seconds: REACH_SECONDS, ..config };
    let client = Client::connect(&config).await.map_err(|error| Status::invalid_argument(error.to_string()))?;
    Ok(client.stat(b"/").await.map(drop).map_err(|failure| failure.context("cannot open the volume"))?)
}

impl Node {
    pub fn new(name: String, mounts: Arc<Mounts>) -> Self {
        Self { name, mounts, busy: Arc::default() }
    }

    /// The turn lasts until the work ends, even if the caller has given up.
    async fn in_turn<T: Send + 'static>(
        &self,
        key: String,
        work: impl FnOnce(&Mounts) -> Result<T, Status> + Send + 'static,
    ) -> Result<T, Status> {
        if !self.busy.lock().insert(key.clone()) {
            return Err(Status::aborted("an earlier call for this path has not ended"));
        }
        let (turn, mounts) = (Turn(self.busy.clone(), key), self.mounts.clone());
        let work = move || (work(&mounts), drop(turn)).0;
        tokio::task::spawn_blocking(work).await.map_err(|error| Status::internal(error.to_string()))?
    }
}

fn done((): ()) -> Response<Nothing> {
    Response::new(Nothing {})
}

#[tonic::async_trait]
impl node_server::Node for Node {
    async fn node_stage_volume(&self, request: Request<csi::StageRequest>) -> Answer<Nothing> {
        let csi::StageRequest { id, staging_path, use_as, mut secrets } = request.into_inner();
        require("volume id", !id.is_empty())?;
        require("staging path", !staging_path.is_empty())?;
        check_use(use_as)?;
        path::check_volume_name(&id).map_err(|failure| Status::not_found(failure.message))?;
        let config = secrets.remove(csi::CONFIG_KEY).unwrap_or_default();
        check_reachable(&id, &config).await?;
        self.in_turn(staging_path.clone(), move |mounts| mounts.stage(&id, &staging_path, &config)).await.map(done)
    }

    async fn node_unstage_volume(&self, request: Request<csi::PathRequest>) -> Answer<Nothing> {
        let csi::PathRequest { id, path } = check_path_request(request)?;
        self.in_turn(path.clone(), move |mounts| mounts.unmount(&id, &path)).await.map(done)
    }

    async fn node_publish_volume(&self, request: Request<csi::PublishRequest>) -> Answer<Nothing> {
        let csi::PublishRequest { id, staging_path, target_path, use_as, read_only } = request.into_inner();
        require("volume id", !id.is_empty())?;
        require("target path", !target_path.is_empty())?;
        let use_as = check_use(use_as)?;
        require("staging path", !staging_path.is_empty())?;
        let wanted = Restrictions { read_only: read_only || use_as.is_read_only(), no_exec: use_as.has_flag("noexec") };
        self.in_turn(target_path.clone(), move |mounts| mounts.publish(&id, &staging_path, &target_path, wanted))
            .await
            .map(done)
    }

    async fn node_unpublish_volume(&self, request: Request<csi::PathRequest>) -> Answer<Nothing> {
        let csi::PathRequest { id, path } = check_path_request(request)?;
        self.in_turn(path.clone(), move |mounts| mounts.unpublish(&id, &path)).await.map(done)
    }

    async fn node_get_volume_stats(&self, request: Request<csi::PathRequest>) -> Answer<csi::Statistics> {
        let csi::PathRequest { id, path } = check_path_request(request)?;
        // A turn of its own, so that a stalled mount can still be unpublished.
        let found = self.in_turn(format!("statistics of {path}"), move |mounts| mounts.statistics(&id, &path)).await?;
        let entry = |unit, total: u64, free: u64, scale: u64| {
            let amount = |count: u64| i64::try_from(count.saturating_mul(scale)).unwrap_or(i64::MAX);
            csi::statistics::Entry {
                unit,
                total: amount(total),
                available: amount(free),
                used: amount(total.saturating_sub(free)),
            }
        };
        let bytes = entry(csi::BYTES, found.f_blocks, found.f_bavail, found.f_frsize);
        Ok(Response::new(csi::Statistics { entries: vec![bytes, entry(csi::INODES, found.f_files, found.f_ffree, 1)] }))
    }

    async fn node_get_capabilities(&self, _: Request<Nothing>) -> Answer<csi::Capabilities> {
        Ok(Response::new([csi::STAGES, csi::HAS_STATISTICS].into()))
    }

    async fn node_get_info(&self, _: Request<Nothing>) -> Answer<csi::NodeInfo> {
        Ok(Response::new(csi::NodeInfo { id: self.name.clone() }))
    }
}
