//! CSI's Node service. Staging only takes a Secret, and publishing mounts.

use std::collections::{HashMap, HashSet};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tonic::{Request, Response, Status};
use weft_client::{Client, ClientConfig};
use weft_core::csi::{self, Nothing, node_server, require};
use weft_core::path;

use super::connections::Access;
use super::mounts::{Mounts, Restrictions};
use super::pod_volume::PodVolume;
use super::staging::{Staged, Staging};
use super::{Answer, health, plain_status};

/// The kubelet tries again, and meanwhile shows the reason on the pod.
const REACH_SECONDS: u64 = 5;
const FIRST_ANSWER_TIMEOUT: Duration = Duration::from_secs(30);
const NO_SECRET: &str = "the kubelet has passed no Secret for this PersistentVolume. It passes that of \
    nodeStageSecretRef only for the first PersistentVolume with this volumeHandle on a node. Name the Secret in \
    nodePublishSecretRef instead. If no other PersistentVolume has this handle, scale its workloads to zero and back: \
    the kubelet passes the Secret again once no pod on this node has the volume, running or waiting";
const NO_ANSWER: &str = "the new mount does not answer; the log of the node's mounter says why";

pub struct Node {
    name: String,
    mounts: Arc<Mounts>,
    staging: Arc<Staging>,
    /// The paths that a call is working on.
    busy: Arc<Mutex<HashSet<String>>>,
}

/// A call's sole right to a path.
struct Turn(Arc<Mutex<HashSet<String>>>, String);

impl Drop for Turn {
    fn drop(&mut self) {
        self.0.lock().remove(&self.1);
    }
}

fn check_use(use_as: Option<csi::Use>) -> Result<csi::Use, Status> {
    let use_as = use_as.ok_or_else(|| Status::invalid_argument("the volume capability is missing"))?;
    use_as.why_unusable().map_or(Ok(use_as), |reason| Err(Status::invalid_argument(reason)))
}

fn check_path_request(request: Request<csi::PathRequest>) -> Result<csi::PathRequest, Status> {
    let request = request.into_inner();
    require("volume id", !request.id.is_empty())?;
    require("path", !request.path.is_empty()).map(|()| request)
}

fn check_volume(id: &str) -> Result<&str, Status> {
    let volume = csi::volume_of(id);
    path::check_volume_name(volume).map(|()| volume).map_err(|failure| Status::not_found(failure.message))
}

/// `None` if the call has no Secret. One without the key gives an empty text, which is refused as malformed.
fn config_in(mut secrets: HashMap<String, String>) -> Option<String> {
    (!secrets.is_empty()).then(|| secrets.remove(csi::CONFIG_KEY).unwrap_or_default())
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
    client.check_volume().await.map_err(|failure| plain_status(failure.context("cannot open the volume")))
}

impl Node {
    pub fn new(name: String, mounts: Arc<Mounts>) -> Self {
        Self { name, mounts, staging: Arc::default(), busy: Arc::default() }
    }

    fn turn(&self, key: &str) -> Result<Arc<Turn>, Status> {
        match self.busy.lock().insert(key.to_owned()) {
            true => Ok(Arc::new(Turn(self.busy.clone(), key.to_owned()))),
            false => Err(Status::aborted("an earlier call for this path has not ended")),
        }
    }

    /// The turn lasts until the work ends, even if the caller has given up.
    async fn blocking<T: Send + 'static>(
        &self,
        turn: impl Send + 'static,
        work: impl FnOnce(&Mounts, &Staging) -> Result<T, Status> + Send + 'static,
    ) -> Result<T, Status> {
        let (mounts, staging) = (self.mounts.clone(), self.staging.clone());
        let work = move || (work(&mounts, &staging), drop(turn)).0;
        tokio::task::spawn_blocking(work).await.map_err(|error| Status::internal(error.to_string()))?
    }

    /// A container runtime can map a mount's ids only after the FUSE process has answered.
    async fn answers(&self, turn: Arc<Turn>, volume: String, target: String) -> bool {
        let answer = self.blocking(turn, move |mounts, _| mounts.statistics(&volume, &target));
        matches!(tokio::time::timeout(FIRST_ANSWER_TIMEOUT, answer).await, Ok(Ok(Some(_))))
    }
}

fn done((): ()) -> Response<Nothing> {
    Response::new(Nothing {})
}

#[tonic::async_trait]
impl node_server::Node for Node {
    async fn node_stage_volume(&self, request: Request<csi::StageRequest>) -> Answer<Nothing> {
        let csi::StageRequest { id, staging_path, use_as, secrets, context } = request.into_inner();
        require("volume id", !id.is_empty())?;
        require("staging path", !staging_path.is_empty())?;
        check_use(use_as)?;
        let (volume, config, _turn) = (check_volume(&id)?, config_in(secrets), self.turn(&staging_path)?);
        // Once this call has succeeded, the kubelet would not read a corrected Secret.
        if let Some(config) = &config {
            check_reachable(volume, config).await?;
        }
        self.staging.stage(staging_path, config.map(|config| Staged { config, context }));
        Ok(done(()))
    }

    async fn node_unstage_volume(&self, request: Request<csi::PathRequest>) -> Answer<Nothing> {
        let path = check_path_request(request)?.path;
        self.blocking(self.turn(&path)?, move |_, staging| staging.unstage(&path)).await.map(done)
    }

    async fn node_publish_volume(&self, request: Request<csi::PublishRequest>) -> Answer<Nothing> {
        let csi::PublishRequest { id, staging_path, target_path, use_as, read_only, secrets, context } =
            request.into_inner();
        require("volume id", !id.is_empty())?;
        require("target path", !target_path.is_empty())?;
        let use_as = check_use(use_as)?;
        require("staging path", !staging_path.is_empty())?;
        let volume = check_volume(&id)?.to_owned();
        let wanted = Restrictions { read_only: read_only || use_as.is_read_only(), no_exec: use_as.has_flag("noexec") };
        let turns = [self.turn(&staging_path)?, self.turn(&target_path)?];

        let (name, target) = (volume.clone(), target_path.clone());
        let prepare = self.blocking(turns.clone(), move |mounts, staging| {
            let target = Path::new(&target);
            let staged = staging.config_for(mounts, &staging_path, target, &context)?;
            if let Some(Err(error)) = PodVolume::at(target).map(|it| it.record_pod(&context)) {
                tracing::warn!(%error, "cannot record a pod's name");
            }
            Ok((staged, mounts.is_published(&name, target, wanted)?))
        });
        let (staged, is_published) = prepare.await?;
        // A kubelet that restarts publishes again, and a running pod's Secret may have changed since.
        if !is_published {
            let config = config_in(secrets).or(staged).ok_or_else(|| Status::failed_precondition(NO_SECRET))?;
            let group = use_as.group()?;
            check_reachable(&volume, &config).await?;
            let (access, target) = (Access { volume: volume.clone(), config, group }, target_path.clone());
            // An earlier try's question stays in the kernel until it is answered.
            let asking = self.turn(&format!("first answer of {target}")).map_err(|_| Status::unavailable(NO_ANSWER))?;
            let target_turn = turns[1].clone();
            self.blocking(turns, move |mounts, _| mounts.publish(&access, target.as_ref(), wanted)).await?;
            if !self.answers(asking, volume.clone(), target_path.clone()).await {
                // Or the next try would find it published, and the pod would start on a mount that hangs.
                self.blocking(target_turn, move |mounts, _| mounts.unpublish(&volume, &target_path)).await?;
                return Err(Status::unavailable(NO_ANSWER));
            }
        }
        Ok(done(()))
    }

    async fn node_unpublish_volume(&self, request: Request<csi::PathRequest>) -> Answer<Nothing> {
        let csi::PathRequest { id, path } = check_path_request(request)?;
        self.blocking(self.turn(&path)?, move |mounts, _| mounts.unpublish(csi::volume_of(&id), &path)).await.map(done)
    }

    async fn node_get_volume_stats(&self, request: Request<csi::PathRequest>) -> Answer<csi::Statistics> {
        let csi::PathRequest { id, path } = check_path_request(request)?;
        // A turn of its own, so that a stalled mount can still be unpublished.
        let turn = self.turn(&format!("statistics of {path}"))?;
        let found = self.blocking(turn, move |mounts, _| mounts.statistics(csi::volume_of(&id), &path)).await?;
        let entry = |unit, total: u64, free: u64, scale: u64| {
            let amount = |count: u64| i64::try_from(count.saturating_mul(scale)).unwrap_or(i64::MAX);
            csi::statistics::Entry {
                unit,
                total: amount(total),
                available: amount(free),
                used: amount(total.saturating_sub(free)),
            }
        };
        let (entries, message) = match &found {
            Some(it) => {
                let bytes = entry(csi::BYTES, it.f_blocks, it.f_bavail, it.f_frsize);
                (vec![bytes, entry(csi::INODES, it.f_files, it.f_ffree, 1)], "the mount answers")
            }
            // The kubelet drops an answer without usage.
            None => (vec![entry(csi::BYTES, 0, 0, 0)], health::ADVICE),
        };
        let condition = Some(csi::statistics::Condition { abnormal: found.is_none(), message: message.into() });
        Ok(Response::new(csi::Statistics { entries, condition }))
    }

    async fn node_get_capabilities(&self, _: Request<Nothing>) -> Answer<csi::Capabilities> {
        Ok(Response::new([csi::STAGES, csi::HAS_STATISTICS, csi::HAS_CONDITION, csi::TAKES_GROUP].into()))
    }

    async fn node_get_info(&self, _: Request<Nothing>) -> Answer<csi::NodeInfo> {
        Ok(Response::new(csi::NodeInfo { id: self.name.clone() }))
    }
}
