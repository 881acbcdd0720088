//! CSI's Controller service, for one file system. The operator calls it in its own process, and it can
//! listen on a socket too.

use std::path::Path;

use tokio_stream::wrappers::ReceiverStream;
use tonic::{Request, Response, Status};
use weft_core::access::Fingerprint;
use weft_core::csi::identity_server::IdentityServer;
use weft_core::csi::{self, Capacity, Nothing, controller_server, require};
use weft_core::proto::VolumeStatus;
use weft_core::proto::action::{DeleteVolume, Kind, Quota};
use weft_core::{hex, path};

use weft_client::Admin;

use super::identity::Identity;
use super::socket::Socket;
use super::{Answer, Error, plain_status};

pub struct Controller(pub Admin);

/// Serves Identity and Controller on a Unix socket.
pub async fn run(admin: Admin, socket: &Path, shutdown: impl Future<Output = ()>) -> Result<(), Error> {
    let (mut socket, (accepted, connections)) = (Socket::new(socket), tokio::sync::mpsc::channel(1));
    let services = tonic::transport::Server::builder()
        .add_service(IdentityServer::new(Identity))
        .add_service(controller_server::ControllerServer::new(Controller(admin)));
    let result = tokio::select! {
        listened = socket.forward(accepted) => listened,
        served = services.serve_with_incoming(ReceiverStream::new(connections)) => served.map_err(Error::from),
        () = shutdown => Ok(()),
    };
    socket.close().await;
    result
}

/// A volume's id is its name in the file system, which not every CSI name can be.
fn volume_for(name: &str) -> String {
    path::check_volume_name(name)
        .map_or_else(|_| format!("csi-{}", hex(&Fingerprint::of(name.as_bytes()).0)), |()| name.into())
}

/// Zero is no quota.
fn quota_for(Capacity { least, most }: Capacity) -> Result<u64, Status> {
    match (u64::try_from(least), u64::try_from(most)) {
        (Ok(0), Ok(most)) => Ok(most),
        (Ok(least), Ok(most)) if most == 0 || least <= most => Ok(least),
        (Ok(_), Ok(_)) => Err(Status::out_of_range("the required capacity is above the limit")),
        _ => Err(Status::invalid_argument("a capacity cannot be negative")),
    }
}

impl Controller {
    async fn act(&self, action: Kind) -> Result<(), Status> {
        self.0.act(action).await.map(drop).map_err(plain_status)
    }

    async fn find(&self, id: &str) -> Result<VolumeStatus, Status> {
        let found =
            self.0.volumes().await.map_err(plain_status)?.into_iter().find(|volume| volume.name == csi::volume_of(id));
        found.ok_or_else(|| Status::not_found(format!("there is no volume {id:?}")))
    }
}

#[tonic::async_trait]
impl controller_server::Controller for Controller {
    async fn create_volume(&self, request: Request<csi::CreateRequest>) -> Answer<csi::Created> {
        let csi::CreateRequest { name, capacity, uses, mut parameters, source } = request.into_inner();
        require("name", !name.is_empty())?;
        require("list of capabilities", !uses.is_empty())?;
        let [pool, claim] =
            [csi::POOL_PARAMETER, csi::CLAIM_PARAMETER].map(|key| parameters.remove(key).unwrap_or_default());
        let obstacle = (uses.iter().find_map(csi::Use::obstacle))
            .or_else(|| source.map(|_| "a volume cannot be made from a snapshot or from another volume".into()))
            .or_else(|| parameters.keys().next().map(|key| format!("there is no parameter {key:?}")));
        if let Some(obstacle) = obstacle {
            return Err(Status::invalid_argument(obstacle));
        }
        let (id, bytes) = (volume_for(&name), quota_for(capacity.unwrap_or_default())?);
        // A root that all may write in serves any fsGroup, with no walk over the files.
        self.act(Kind::CreateVolume(Quota { volume: id.clone(), bytes, pool, claim, open_root: true })).await?;
        Ok(Response::new(csi::Created { volume: Some(csi::created::Volume { id, bytes: bytes as i64 }) }))
    }

    async fn delete_volume(&self, request: Request<csi::DeleteRequest>) -> Answer<Nothing> {
        let volume = request.into_inner().id;
        require("volume id", !volume.is_empty())?;
        self.act(Kind::DeleteVolume(DeleteVolume { volume, force: true })).await?;
        Ok(Response::new(Nothing {}))
    }

    async fn validate_volume_capabilities(&self, request: Request<csi::ValidateRequest>) -> Answer<csi::Validation> {
        let csi::ValidateRequest { id, uses } = request.into_inner();
        require("volume id", !id.is_empty())?;
        require("list of capabilities", !uses.is_empty())?;
        self.find(&id).await?;
        Ok(Response::new(match uses.iter().find_map(csi::Use::obstacle) {
            Some(message) => csi::Validation { confirmed: None, message },
            None => csi::Validation { confirmed: Some(csi::validation::Confirmed { uses }), message: String::new() },
        }))
    }

    async fn controller_get_capabilities(&self, _: Request<Nothing>) -> Answer<csi::Capabilities> {
        Ok(Response::new([csi::CREATES_AND_DELETES, csi::EXPANDS].into()))
    }

    async fn controller_expand_volume(&self, request: Request<csi::ExpandRequest>) -> Answer<csi::Expanded> {
        let csi::ExpandRequest { id, capacity } = request.into_inner();
        require("volume id", !id.is_empty())?;
        require("capacity range", capacity.is_some())?;
        let wanted = quota_for(capacity.unwrap_or_default())?;
        let VolumeStatus { name: volume, quota_bytes: present, .. } = self.find(&id).await?;
        // A volume without a quota is large enough already, and stays without one.
        if (1..wanted).contains(&present) {
            self.act(Kind::ResizeVolume(Quota { volume, bytes: wanted, ..Quota::default() })).await?;
        }
        Ok(Response::new(csi::Expanded { bytes: wanted.max(present) as i64 }))
    }
}
