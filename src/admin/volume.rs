//! `volume`.

use anyhow::{Context, Result};
use serde::Serialize;
use weft_client::Admin;
use weft_core::proto::{VolumeStatus, action};
use weft_operator::api::Quantity;

use crate::output::{Format, size, table};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Make an empty volume. It may exist already, with the same quota
    Create {
        name: String,
        /// The most file data that it may hold, such as 10Gi [default: no limit]
        #[arg(long, value_name = "QUANTITY")]
        quota: Option<Quantity>,
    },
    /// List the volumes, with their quotas and use
    List,
    /// Change a volume's quota
    Resize {
        name: String,
        /// The new quota, such as 20Gi, or 0 for no limit
        #[arg(value_name = "QUANTITY")]
        quota: Quantity,
    },
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Volume {
    name: String,
    quota_bytes: Option<u64>,
    used_bytes: u64,
    inodes: u64,
}

impl From<VolumeStatus> for Volume {
    fn from(VolumeStatus { name, quota_bytes, used_bytes, inodes }: VolumeStatus) -> Self {
        Self { name, quota_bytes: (quota_bytes > 0).then_some(quota_bytes), used_bytes, inodes }
    }
}

pub async fn run(admin: &Admin, command: Command, format: Format) -> Result<()> {
    let (name, quota, kind): (_, _, fn(_) -> _) = match command {
        Command::List => return list(admin, format).await,
        Command::Create { name, quota } => (name, quota, action::Kind::CreateVolume),
        Command::Resize { name, quota } => (name, Some(quota), action::Kind::ResizeVolume),
    };
    let quota = action::Quota { volume: name.clone(), bytes: quota.map_or(0, |quota| quota.bytes()) };
    admin.act(kind(quota)).await.with_context(|| format!("volume {name:?}"))?;
    let volume = admin.volumes().await?.into_iter().find(|volume| volume.name == name);
    format.print(&volume.map(Volume::from), "").await
}

async fn list(admin: &Admin, format: Format) -> Result<()> {
    let volumes = Vec::from_iter(admin.volumes().await?.into_iter().map(Volume::from));
    let row = |volume: &Volume| {
        let quota = volume.quota_bytes.map_or_else(|| "none".to_owned(), size);
        [volume.name.clone(), size(volume.used_bytes), quota, volume.inodes.to_string()]
    };
    format.print(&volumes, table(["NAME", "USED", "QUOTA", "INODES"], volumes.iter().map(row))).await
}
