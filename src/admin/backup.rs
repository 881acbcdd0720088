//! `backup` and `restore`.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use serde_json::json;
use tokio::task::spawn_blocking;
use weft_client::{Admin, BackupError};
use weft_core::proto::action;

use super::watch::Watch;
use crate::exit::Status;
use crate::output::{Format, local_name, size};

#[derive(clap::Args)]
pub struct BackupArguments {
    /// A local file, or - for standard output. It holds secrets
    file: PathBuf,
    /// Take it from this metadata server alone, for when there is no leader
    #[arg(long, value_name = "SERVER")]
    member: Option<String>,
}

#[derive(clap::Args)]
pub struct RestoreArguments {
    /// A backup, or - for standard input
    #[arg(required_unless_present = "accept", conflicts_with_all = ["accept", "force"])]
    file: Option<PathBuf>,
    /// Resume repairs, and free all data that the restored metadata does not name
    #[arg(long)]
    accept: bool,
    /// Accept although data servers are away. What they hold may be lost
    #[arg(long, requires = "accept")]
    force: bool,
}

/// Exit codes go by the cause.
fn cause(error: BackupError) -> anyhow::Error {
    match error {
        BackupError::Cluster(failure) => failure.into(),
        BackupError::Local(error) => error.into(),
    }
}

pub async fn backup(admin: &Admin, BackupArguments { file, member }: BackupArguments, format: Format) -> Result<()> {
    if file == Path::new("-") {
        return admin.backup(member.as_deref(), tokio::io::stdout()).await.map(drop).map_err(cause);
    }
    let name = local_name(&file);
    if tokio::fs::metadata(&file).await.is_ok_and(|present| !present.is_file()) {
        return Err(Status::InTheWay.error(format!("{name} exists, and is not a regular file")));
    }
    let directory = file.parent().filter(|it| !it.as_os_str().is_empty()).unwrap_or(Path::new(".")).to_owned();
    let beside = directory.clone();
    let (draft, path) =
        spawn_blocking(|| tempfile::NamedTempFile::new_in(beside)).await?.with_context(|| name.clone())?.into_parts();
    let mut draft = tokio::fs::File::from_std(draft);
    let bytes = admin.backup(member.as_deref(), &mut draft).await.map_err(cause)?;
    // An earlier backup is replaced only by a whole one.
    draft.sync_all().await.with_context(|| name.clone())?;
    spawn_blocking(move || {
        path.persist(file).map_err(|it| it.error).and_then(|()| std::fs::File::open(directory)?.sync_all())
    })
    .await?
    .with_context(|| name.clone())?;
    format.print(&json!({"bytes": bytes}), format!("Wrote {} to {name}\n", size(bytes))).await
}

pub async fn restore(admin: &Admin, watch: Watch, arguments: RestoreArguments, format: Format) -> Result<()> {
    let restored = match &arguments.file {
        None => admin
            .act(action::Kind::AcceptRestore(action::AcceptRestore { force: arguments.force }))
            .await
            .map_err(BackupError::from),
        Some(file) if file == Path::new("-") => admin.restore(tokio::io::stdin()).await,
        Some(file) => admin.restore(tokio::fs::File::open(file).await.with_context(|| local_name(file))?).await,
    };
    restored.map_err(cause)?;
    let status = watch.now().await?;
    let text = match arguments.accept {
        true => "Repairs have resumed.\n",
        false => {
            "Restored. Once `weft status` shows every server, run `weft fsck`, and then `weft restore --accept`.\n"
        }
    };
    format.print(&json!({"fileSystem": status.file_system, "accepted": !status.restored}), text).await
}
