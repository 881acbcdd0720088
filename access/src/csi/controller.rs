//! CSI's Controller service, for one file system. The operator calls it in its own process.

use tonic::{Request, Response, Status};
use weft_core::access::Fingerprint;
use weft_core::csi::{self, Capacity, Nothing, controller_server, require};
use weft_core::proto::VolumeStatus;
use weft_core::proto::action::{DeleteVolume, Kind, Quota};
use weft_core::{hex, path};

use weft_client::Admin;

type Answer<T> = Result<Response<T>, Status>;

pub struct Controller(pub Admin);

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
    async fn find(&self, id: &str) -> Result<VolumeStatus, Status> {
        let found = self.0.volumes().await?.into_iter().find(|volume| volume.name == id);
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
        self.0.act(Kind::CreateVolume(Quota { volume: id.clone(), bytes, pool, claim, open_root: true })).await?;
        Ok(Response::new(csi::Created { volume: Some(csi::created::Volume { id, bytes: bytes as i64 }) }))
    }

    async fn delete_volume(&self, request: Request<csi::DeleteRequest>) -> Answer<Nothing> {
        let volume = request.into_inner().id;
        require("volume id", !volume.is_empty())?;
        self.0.act(Kind::DeleteVolume(DeleteVolume { volume, force: true })).await?;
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
        let (wanted, present) = (quota_for(capacity.unwrap_or_default())?, self.find(&id).await?.quota_bytes);
        // A volume without a quota is large enough already, and stays without one.
        if (1..wanted).contains(&present) {
            self.0.act(Kind::ResizeVolume(Quota { volume: id, bytes: wanted, ..Quota::default() })).await?;
        }
        Ok(Response::new(csi::Expanded { bytes: wanted.max(present) as i64 }))
    }
}
