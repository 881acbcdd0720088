//! `volume credentials`.

use anyhow::Result;
use serde::Serialize;
use serde_json::json;
use weft_client::{Admin, ClientConfig};
use weft_core::proto::{Credential, action};

use crate::exit::Status;
use crate::output::{self, Format, table};

#[derive(clap::Args)]
pub struct Arguments {
    pub name: String,
    /// The new client may only read
    #[arg(long, group = "task")]
    read_only: bool,
    /// List the volume's clients instead
    #[arg(long, group = "task")]
    list: bool,
    /// Revoke this client instead
    #[arg(long, value_name = "ID", group = "task")]
    revoke: Option<String>,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Row {
    id: String,
    read_only: bool,
    created: String,
}

pub async fn run(admin: &Admin, config: &ClientConfig, arguments: Arguments, format: Format) -> Result<()> {
    let Arguments { name, read_only, list, revoke } = arguments;
    if let Some(id) = revoke {
        if admin.credentials(&name).await?.iter().all(|known| known.id != id) {
            return Err(Status::NotFound.error(format!("it has no credential {id:?}")));
        }
        admin.act(action::Kind::RevokeCredential(id.clone())).await?;
        return format.print(&json!({"revoked": id}), "").await;
    }
    if list {
        let row =
            |it: Credential| Row { id: it.id, read_only: it.read_only, created: output::time_from_ms(it.created_ms) };
        let rows = Vec::from_iter(admin.credentials(&name).await?.into_iter().map(row));
        let line = |it: &Row| {
            [it.id.clone(), if it.read_only { "read-only" } else { "read-write" }.into(), it.created.clone()]
        };
        return format.print(&rows, table(["ID", "RIGHTS", "CREATED"], rows.iter().map(line))).await;
    }
    let issued = admin.new_credential(&name, read_only, config.metadata_servers.clone()).await?;
    let issued = ClientConfig { cache_bytes: config.cache_bytes, ..issued };
    format.print(&issued, serde_yaml::to_string(&issued)?).await
}
